import os
import signal
import time
from contextlib import suppress

import numpy as np
import pytest
import yaml

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.geometry.tangent_plane import TangentPlane
from ekf_slam_ros.io.maps.map_file import load_map, save_map
from ekf_slam_ros.io.maps.prior import load_prior
from ekf_slam_ros.io.maps.store import MapStore
from ekf_slam_ros.settings.parsing import parse_settings
from ekf_slam_ros.slam.inputs.health import Health
from ekf_slam_ros.slam.inputs.stored_map import LandmarkMap, MappedLandmark
from support.numerics import random_covariance

IDS = [0, -3, 2**40, "no", "tag: 7, {x}", "é\n#", "1e3", None, None]
TYPED = "landmarks:\n  - {id: 7, x: 1.5, y: -2.0}\n  - {id: gate, x: 4, y: 5e-1, yaw: 1.57}\n"


def random_map(seed, count):
    random = np.random.default_rng(seed)
    ids, sizes = [*IDS, *range(1, count)][:count], random.integers(2, 4, count)
    joint = random_covariance(random, sizes[1:].sum())
    joint, ends = (joint + joint.T) / 2, np.cumsum(sizes[1:])
    own = [None] + [joint[e - s : e, e - s : e] for e, s in zip(ends, sizes[1:], strict=True)]
    means = [random.normal(size=size) for size in sizes]
    return LandmarkMap(
        list(map(MappedLandmark, ids, means, own)), TangentPlane(-33.9, 151.2, 20), joint
    )


def assert_same(one, other):
    assert one.datum == other.datum
    assert np.array_equal(one.joint_covariance, other.joint_covariance)
    for a, b in zip(one.landmarks, other.landmarks, strict=True):
        assert (a.id, type(a.id)) == (b.id, type(b.id))
        assert np.array_equal(a.mean, b.mean)
        assert np.array_equal(a.covariance, b.covariance)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "map.yaml"


@pytest.mark.parametrize("count", [3, 12, 80])
def test_a_map_survives_save_and_load_exactly(count, path):
    for seed in range(3):
        save_map(random_map(seed, count), path)
        assert_same(load_map(path), random_map(seed, count))
    assert len(list(path.parent.iterdir())) == 1
    assert yaml.safe_load(path.read_text())["landmarks"][1]["id"] == -3


def test_a_map_of_format_version_1_opens_whole(path):
    path.write_text(
        "# ekf_slam_ros map\nformat_version: 1\n"
        "datum: {latitude: 1.5, longitude: -2.5, altitude: 3.0}\nlandmarks:\n"
        "  - {id: 7, x: 1.0, y: 2.0, covariance: [2.0, 0.0, 0.0, 2.0]}\n"
        "  - {x: 3.0, y: 4.0, covariance: [2.0, 0.0, 0.0, 2.0]}\n"
        "correlations: {base64: AAAAAAAAAEAAAAAAAAAAAAAAAAAAAABAAAAAAAAA8D8AAAAAAAAAAAAAAAAAAABA"
        "AAAAAAAAAAAAAAAAAADwPwAAAAAAAAAAAAAAAAAAAEA=}\n# end of map\n"
    )
    own = 2 * np.eye(2)
    landmarks = [MappedLandmark(7, [1, 2], own), MappedLandmark(None, [3, 4], own)]
    joint = np.kron([[2, 1], [1, 2]], np.eye(2))
    assert_same(load_map(path), LandmarkMap(landmarks, TangentPlane(1.5, -2.5, 3.0), joint))


def test_an_empty_map_still_has_its_list(path):
    save_map(LandmarkMap(), path)
    assert yaml.safe_load(path.read_text()) == {"format_version": 2, "landmarks": []}
    assert load_map(path).landmarks == []


def test_a_saved_map_cut_anywhere_is_refused(path):
    save_map(random_map(0, 4), path)
    whole = path.read_bytes()
    for length in range(len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(UserError, match=r"map\.yaml"):
            load_map(path)


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ("{id: 9, x: .nan, y: 0}", r"entry 3 \(id 9\).*'x'"),
        ("{id: 9, x: 1}", "id 9.*'y' is missing"),
        ("{id: 7, x: 1, y: 1}", "id 7.*twice"),
        ("{id: 9, x: 1,5, y: 1}", "id 9.*decimals"),
        ("{id: 9, x: 1, y: 1, covarience: [1, 0, 0, 1]}", "did you mean 'covariance'"),
        ("{id: 9, x: 1, y: 1, covariance: [1, 2, 2, 1]}", "id 9.*negative"),
        ("{id: 9, x: 1, y: 1, covariance: [1, 1]}", "id 9.*4 numbers"),
        ("{id: 9, x: 1, y", "line [45].*id: 9"),
        ("[" * 100, "nested"),
        ("{id: 9, x: 1, y: 1}\nformat_version: 3", "format_version 3"),
    ],
)
def test_a_bad_entry_is_named(entry, words, path):
    path.write_text(f"{TYPED}  - {entry}\n")
    with pytest.raises(UserError, match=words):
        load_map(path)


def test_mangled_files_give_a_map_or_a_message(path):
    random = np.random.default_rng(0)
    save_map(random_map(0, 4), path)
    whole, outcomes = path.read_bytes(), set()
    for _ in range(400):
        data = bytearray(whole)
        for place in random.integers(len(data), size=2):
            data[place] = random.choice(list(b"{}[]:,&*!?-\n \xff\x000e"))
        path.write_bytes(data)
        try:
            outcomes.add(all(np.isfinite(item.mean).all() for item in load_map(path).landmarks))
        except UserError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.yaml", TYPED),
        ("a.yaml", TYPED.replace("x:", "X:").replace("landmarks", "Landmarks")),
        ("a.csv", "id,x,y,yaw\n7,1.5,-2,\ngate,4,0.5,1.57\n"),
        ("a.CSV", "Site survey;;\n\nID; X (m); Y (m);Yaw\n7;1,5;-2\n;;\ngate;4;0,5;1,57\n"),
    ],
)
def test_maps_load_as_people_save_them(name, text, encoding, tmp_path):
    (tmp_path / name).write_bytes(text.replace("\n", "\r\n").encode(encoding))
    expected = [MappedLandmark(7, [1.5, -2]), MappedLandmark("gate", [4, 0.5, 1.57])]
    assert_same(load_map(tmp_path / name), LandmarkMap(expected))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("id,x,y\n", "no landmarks"),
        ("id,x\n7,1\n", "no header row"),
        ("id,x,y\n7,1,5,2,5\n", "line 2.*semicolons"),
        ("id,x,y\n7,1,2\nTotal,1,2\n", "line 3.*totals"),
    ],
)
def test_a_doubtful_survey_is_refused_with_its_cause(text, words, tmp_path):
    (tmp_path / "a.csv").write_bytes(text.encode("cp1252"))
    with pytest.raises(UserError, match=words):
        load_map(tmp_path / "a.csv")


def prior(**parameters):
    named = {name.replace("_", "."): value for name, value in parameters.items()}
    return load_prior(parse_settings(named), Health())


def test_places_stay_on_the_earth_under_another_datum(tmp_path, path):
    plane = TangentPlane(60.0, 5.0, 0.0)
    rows = [f"{n},{lat},{lon}" for n in range(3) for lat, lon, _ in [plane.to_geodetic(50 * n, 10)]]
    (tmp_path / "a.csv").write_text("\n".join(["id,latitude,longitude", *rows]))
    surveyed = prior(map_load=str(tmp_path / "a.csv"))
    assert np.allclose([i.mean for i in surveyed.landmarks], [(0, 0), (50, 0), (100, 0)], atol=0.01)
    save_map(surveyed, path)
    for source in (path, tmp_path / "a.csv"):
        moved = prior(map_load=str(source), datum=[60.0, 5.0, 0.0])
        assert np.allclose(moved.landmarks[2].mean, (100, 10), atol=1e-3)


def test_a_stored_map_is_not_traded_for_an_empty_one_nor_a_broken_one_overwritten(path):
    path.write_text(TYPED + "  - {id: 9")
    with pytest.raises(UserError):
        prior(map_load=str(path), map_save=str(path))
    assert "left" in MapStore(path).save(LandmarkMap()).text
    assert path.read_text() == TYPED + "  - {id: 9"


def kill_while_saving(maps, path, fraction):
    """Save `maps` in turn in a child, and kill it `fraction` of a save after the first is done.

    The child's own first save is the measure of time, whatever the machine's load.
    """
    reader, writer = os.pipe()
    started = time.perf_counter()
    if (child := os.fork()) == 0:
        with suppress(BaseException):
            for turn in range(1000):
                save_map(maps[turn % 2], path)
                os.write(writer, b".")
        os._exit(1)
    os.close(writer)
    assert os.read(reader, 1)
    time.sleep(fraction * (time.perf_counter() - started))
    os.kill(child, signal.SIGKILL)
    assert os.waitpid(child, 0)[1] == signal.SIGKILL
    os.close(reader)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_hundred_kills_during_saves_never_break_the_map(path):
    maps, random, seen = [random_map(seed, 60) for seed in (0, 1)], np.random.default_rng(0), set()
    for run in range(100):
        kill_while_saving(maps if run % 2 else maps[::-1], path, random.uniform(0, 2))
        loaded = load_map(path, pytest.fail)
        which = int(np.array_equal(loaded.joint_covariance, maps[1].joint_covariance))
        assert_same(loaded, maps[which])
        seen.add(which)
    assert seen == {0, 1}


def test_typed_lines_and_signatures(path):
    path.write_text(
        "landmarks:\n  - {x: 1, y: 2, radius: 0.2}\n  - {x: 3, y: 4, kind: corner}\n"
        "lines:\n  - {start: [0, 5], end: [4, 5]}\n"
    )
    trunk, corner, wall = load_map(path).landmarks
    assert (trunk.kind, trunk.radius, corner.kind, wall.covariance) == (
        "cylinder",
        0.2,
        "corner",
        None,
    )
    assert np.allclose([*wall.mean, *wall.extent], [2, 5, np.pi / 2, -2, 2])
    save_map(load_map(path), path)
    (line,) = yaml.safe_load(path.read_text())["lines"]
    assert np.allclose([line["angle"], line["distance"], *line["end"]], [np.pi / 2, 5, 4, 5])
    path.write_text("landmarks: []\nlines: [{start: [1, 1], end: [1, 1]}]")
    with pytest.raises(UserError, match="line entry 1"):
        load_map(path)
