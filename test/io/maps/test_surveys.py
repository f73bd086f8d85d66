"""Each survey form gives the plain file's landmarks, or a refusal that names the cause."""

import math

import numpy as np
import pytest

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.geometry.tangent_plane import TangentPlane
from ekf_slam_ros.io.maps.map_file import load_map
from support.data import recording

DATUM = TangentPlane(-33.8868, 151.1925)
PLAIN = np.array([(0.0, 0.0), (1204.5, -3.25), (-17.5, 40.125)])
FOOT = 1200 / 3937


@pytest.fixture
def load(tmp_path):
    def load(text, datum=None):
        (path := tmp_path / "survey.csv").write_text(text, encoding="utf-8")
        load.warnings = []
        return load_map(path, load.warnings.append, datum)

    return load


def written(header, row):
    lines = []
    for n, (x, y) in enumerate(PLAIN.tolist(), 1):
        lat, lon, _ = DATUM.to_geodetic(x, y)
        lines.append(row(n, x, y, lat, lon))
    return "\n".join([header, *lines, ""])


def assert_plain(found):
    assert [item.id for item in found.landmarks] == [1, 2, 3]
    assert np.allclose([item.mean for item in found.landmarks], PLAIN, rtol=0, atol=1e-3)


def test_the_sample_surveys_agree():
    paths = [*recording("surveys").glob("*.csv")]
    assert len(paths) > 1
    for path in paths:
        assert len(load_map(path).landmarks) == 3
        assert_plain(load_map(path, datum=TangentPlane(-33.8868, 151.1925, 20.0)))


@pytest.mark.parametrize(
    ("header", "size"),
    [
        ("id,x [mm],y [mm]", 1e-3),
        ("ID,X(cm),Y(cm)", 1e-2),
        ("Name,x_mm,y_mm", 1e-3),
        ("Point ID,X mm,Y in mm", 1e-3),
        ("tag_id,x/km,y/km", 1e3),
        ('id,"x\n[in]","y\n[in]"', 0.0254),
        ("Point,Easting (ft),Northing (feet)", 0.3048),
        ("Pt,E (US survey feet),N_ftUS", FOOT),
        ('id,"x (m, map frame)",y (north)', 1),
        ("id,x,y\n,cm,cm", 1e-2),
        ("id,x,y\n-,[mm],[mm]", 1e-3),
        ("id,x,y\n#,mm,mm", 1e-3),
        ("# Units: millimetres\nid,x,y", 1e-3),
        ("# accuracy in mm\nid,x,y", 1),
        ("id x [mm] y [mm]", 1e-3),
        ("# id x y of the posts\nid,x,y", 1),
        ("#,x,y", 1),
        ("id,x,y\n-,-,-", 1),
        (",mm,mm\nid,x,y", 1e-3),
    ],
)
def test_names_and_units_are_read(header, size, load):
    gap = "," if "," in header else " "
    rows = written(header, lambda n, x, y, *_: gap.join(map(str, (n, x / size, y / size))))
    assert_plain(load(rows))


FORMS = {
    "id,x,y": lambda n, x, y, *_: f"{n},{x * 100} cm,{y * 100}cm",
    "id,x,y,unit": lambda n, x, y, *_: f"{n},{x * 1000},{y * 1000},mm",
    "id,x,y,note": lambda n, x, y, *_: f'{n},"{x:,}",{y},"gate\n\n# left\n9,1,2,""a"""',
    "id,x,y,unclosed": lambda n, x, y, *_: f'{n},{x},{y},"gate',
    "id,x,y,ditto": lambda n, x, y, *_: f'{n},{x},{y},"',
    "fid,N,E,Name,,": lambda n, x, y, *_: f"{n + 7},{y},{x},{n},,",
    "Name,Lat (WGS84),Long": lambda n, x, y, lat, lon: f"{n},{-lat}° S,E{lon}",
    "id,lat,N/S,lon,E/W": lambda n, x, y, lat, lon: f"{n},{-lat},S,{lon},E",
    "id,lat [rad],lon [rad]": lambda n, x, y, *place: (
        f"{n},{str([*map(math.radians, place)])[1:-1]}"
    ),
    "X,Y,id": lambda n, x, y, lat, lon: f"{lon},{lat},{n}",
    "id,x [deg],y [deg]": lambda n, x, y, lat, lon: f"{n},{lon},{lat}",
    "X,Y,id,lat,lon": lambda n, x, y, lat, lon: f"{lon},{lat},{n},{lat},{lon}",
    "id,x,y,lat,lon": lambda n, x, y, *_: f"{n},{x},{y},n/a,n/a",
    "id,E,N,lat,lon": lambda n, x, y, lat, lon: f"{n},{x + 333e3},{y + 6249e3},{lat},{lon}",
    "WKT,name": lambda n, x, y, lat, lon: f'"POINT ({lon} {lat})",{n}',
    "Name,Code,Easting,Northing,Longitude,Latitude,Easting RMS,Base latitude,Heading,PDOP": (
        lambda n, x, y, lat, lon: f"{n},,{x / FOOT + 2e6},{y / FOOT + 1e6},{lon},{lat},0.01,,77,1"
    ),
    "Name,Easting,Northing,Elevation,Longitude,Latitude": (
        lambda n, x, y, lat, lon: f"{n},,,,{lon},{lat}"
    ),
    "Name,Easting,Northing,Longitude,Latitude,CS name": (
        lambda n, x, y, *_: f"{n},{x / FOOT},{y / FOOT},,,Site (ftUS) + NAVD88 (m)"
    ),
}


@pytest.mark.parametrize("datum", [None, DATUM])
@pytest.mark.parametrize("header", FORMS)
def test_a_form_gives_the_plain_landmarks(header, datum, load):
    assert_plain(load(written(header, FORMS[header]), datum))


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("id;x;y\n1;1.204,5;3.250", (1204.5, 3250)),
        ("id;x;y\n1;1 204,5;-3,250", (1204.5, -3.25)),
        ("id;x;y\n1;1'204.5;3.250", (1204.5, 3.25)),
        ("id;x;y\n1;1,204;3,250\n2;120;0", (1.204, 3.25)),
        ("id,x_mm,y_mm\n1,1.204.500,-3.250", (1204.5, -3.25)),
        ("id,x,y\n1,1,2,\n2,3,4", (1, 2)),
        ("id\tx\ty\n1\t1.204\t17", (1.204, 17)),
        ('id,x,y\n1,"1,204",3.25', (1204, 3.25)),
        ('id,x [mm],y [mm]\n1,"1,204,500","-3,250"', (1204.5, -3.25)),
        ("id,x,y\n1,2.123456,1.654321", (2.123456, 1.654321)),
        ("id,x,y\n1,2.123456,1.654321\n2,2.423456,1.554321", (2.123456, 1.654321)),
        ("id,x,y\n1,0.012345,0.054321\n2,0.02,0.05", (0.012345, 0.054321)),
        ("id,x [m],y [m]\n1,11.568012,48.148612\n2,11.5681,48.1487", (11.568012, 48.148612)),
        ("id,x,y\n1,333000.5,6249000.5", (333000.5, 6249000.5)),
        ("id,x,y,yaw [deg]\n1,1,2,90", (1, 2, math.pi / 2)),
        ("id,x,y,yaw\n,m,m,gon\n1,1,2,100", (1, 2, math.pi / 2)),
        ("id,x,y,yaw\n1,1,2,22°30'", (1, 2, math.pi / 8)),
        ("id,x,y,theta\n1,1,2,7.5", (1, 2, 7.5)),
        ("id,x,y,azimuth_deg\n1,1,2,30", (1, 2, math.pi / 3)),
        ("id,x,y,heading (deg; clockwise from north)\n1,1,2,180", (1, 2, -math.pi / 2)),
        ("id,x,y,yaw\n1,1,2,null", (1, 2)),
    ],
)
def test_a_first_landmark_is(text, place, load):
    assert load(text).landmarks[0].mean == pytest.approx(place, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("id,x [px],y [px]\n1,1,2", "unknown unit 'px'"),
        ("id,x,y\n,px,px\n1,1,2", "px"),
        ("id,x_px,y_px\n1,1,2", "no header.*x_px"),
        ("id,x (north),y (east)\n1,1,2", "unknown unit 'north'"),
        ("id,x [0.1 mm],y [0.1 mm]\n1,1,2", "unknown unit"),
        ("id,x [s],y [s]\n1,1,2", "unit of time"),
        ("id,x [m],y [m]\n,mm,mm\n1,1,2", "conflicting units: m and mm"),
        ("id,x [mm],y\n1,1,2", "both 'x' and 'y'"),
        ("id,x,y\n1,1 mm,2 mm\n2,1,2", "only some cells"),
        ("id,x_mm,y_mm,radius\n1,1,2,50", "unit of 'radius'"),
        ("id,x,y\n1,-,-\n2,1,2", "line 2"),
        ("id,x [km],y [km]\n1,1e308,1", "line 2.*too large"),
        ("id,x,x,y\n1,1,2,3", "twice"),
        ('id,x,y\n1,"1,204",17', "line 2.*1.204 or 1204"),
        ("id;x [mm];y [mm]\n1;1.204;3.250", "ambiguous"),
        ("id;x;y\n1;1,5;2\n2;2.125;2", "line 3.*ambiguous"),
        ("id\tx\ty\n1\t1,204\t17", "ambiguous"),
        ("id,x,y,note\n1,0,0,\n2,1,204.5,-3.25,", "line 3.*thousands"),
        ('id,x,y,note\n1,0,0,"a\nb"\n2,1,', "line 4.*'y' is missing"),
        ("Point Name X Y Z\n1 2 3 4", "more words"),
        ("id,x,y\n1,11.568012,48.148612\n2,11.5681,48.1487", "look like degrees"),
        ("X,Y,id\n11.568012,48.148612,1", "look like degrees"),
        ("id,x,y,yaw\n1,1,2,90", "looks like degrees"),
        ("id,x,y,yaw [deg cw]\n1,1,2,90", "unknown unit"),
        ("id,x,y,yaw [grad]\n1,1,2,90", "unknown unit"),
        ("id,x,y,heading [deg]\n1,1,2,90", "ambiguous.*clockwise"),
        ("id,x,y,raduis,yaww\n1,1,2,,1", "did you mean 'yaw'"),
        ("id,lat,lon\n1,151.2,-33.9", "line 2.*not a latitude"),
        ("id,lat,lon\n1,-33.9,151.2\n2,0,0", "line 3.*1000 km"),
        ("id,lat,lon\n1,33.9E,15.2", "line 2.*'lat'"),
        ("id,lat (dd.mmss),lon (dd.mmss)\n1,33.5312,15.1133", "packed"),
        ("id,lat deg,lat min,lon deg,lon min\n1,33,53.2,15,11.5", "join degrees"),
        ("id,x,y" + "," * 1000, "limit of 1000 columns"),
    ],
)
def test_a_refusal_names_its_cause(text, words, load):
    with pytest.raises(UserError, match=words):
        load(text)


def test_a_datum_settles_what_x_and_y_are(load):
    assert_plain(load(written("id,x,y", lambda n, x, y, lat, lon: f"{n},{lat},{lon}"), DATUM))
    assert "y and x as longitude and latitude" in load.warnings[0]
    moved = written("id,x,y,lat,lon", lambda n, x, y, lat, lon: f"{n},{x + 1},{y},{lat},{lon}")
    assert_plain(load(moved, DATUM))
    assert load(moved).landmarks[0].mean[0] == 1
    with pytest.raises(UserError, match="UTM"):
        load("Name,Easting,Northing\n1,333000.5,6249000.5", DATUM)


@pytest.mark.parametrize(
    ("text", "ids", "words"),
    [
        ("id,x,y\n1,0,0\n#4,1,2\n# 5,1,2", [1], 'write "#4" in quotes'),
        ('id,x,y\n"#4",1,2\n# a remark', ["#4"], None),
        ("id,x,y\n#4,1,2\n#5,2,2", ["#4", "#5"], None),
        ("id,E,N\n1,333000,6249000", [1], "GPS"),
        ("id,lat,lon,Ellipsoidal height\n1,48,11,500\n2,48.01,11,500", [1, 2], "0.09 m"),
    ],
)
def test_what_is_left_unread_is_told(text, ids, words, load):
    assert [item.id for item in load(text).landmarks] == ids
    assert [words in warning for warning in load.warnings] == ([True] if words else [])


def test_mangled_surveys_give_a_map_or_a_message(load):
    random, outcomes = np.random.default_rng(0), set()
    pieces = [*"\"',;\n\t #°[(-.0eS\0", "", "mm", "9" * 30, "1e308", "nan"]
    for header, row in FORMS.items():
        for _ in range(25):
            text = [*written(header, row)]
            for place in random.integers(len(text), size=2):
                text[place] = pieces[random.integers(len(pieces))]
            try:
                outcomes.add(all(np.isfinite(i.mean).all() for i in load("".join(text)).landmarks))
            except UserError:
                outcomes.add("refused")
    assert outcomes == {True, "refused"}
