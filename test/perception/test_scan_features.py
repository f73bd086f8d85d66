import math
from types import SimpleNamespace

import numpy as np
import pytest

from ekf_slam_ros.errors import UnusableInputError
from ekf_slam_ros.geometry.pose import wrap
from ekf_slam_ros.io.messages.anonymous import read_laser_scan, read_point_cloud
from ekf_slam_ros.perception.scan import Scan
from ekf_slam_ros.perception.scan_features import extract, fit_lines
from ekf_slam_ros.settings.definitions import SensorSettings
from ekf_slam_ros.sim.bags import build_message
from ekf_slam_ros.sim.laser import Laser, cast
from ekf_slam_ros.sim.messages import scan_message
from ekf_slam_ros.slam.fusion.anonymous.scans import with_features

CORNERS = [(4, -2), (4, 3), (-3, 3), (-3, -2)]
ROOM = np.array([(CORNERS[i - 1], CORNERS[i]) for i in range(4)], dtype=float)
POSTS = np.array([(2.0, 0.5, 0.15), (-2.0, 0.0, 0.1)])  # the second straddles the seam
ALL = ("cylinders", "corners", "lines")
STEP = math.tau / 720


def features(ranges, first=-math.pi, step=STEP):
    found = extract(Scan(ranges, first, step, (0.05, 20.0)), ALL, 0.015, 0.5, (0.03, 0.4))
    return {
        kind: sorted(
            (point.real, point.imag, shape.size) for point, shape in found if shape.kind == kind
        )
        for kind in ("cylinder", "corner", "line")
    }


@pytest.mark.parametrize("trouble", ["none", "invalid returns", "reversed", "from zero", "overlap"])
@pytest.mark.parametrize("seed", range(3))
def test_a_room_with_two_posts(trouble, seed):
    random = np.random.default_rng(seed)
    first, step = {"reversed": (math.pi, -STEP), "from zero": (0.0, STEP)}.get(
        trouble, (-math.pi, STEP)
    )
    ranges = cast(first + step * np.arange(720 + (trouble == "overlap")), ROOM, POSTS)
    ranges += random.normal(0, 0.01, len(ranges))
    if trouble == "invalid returns":
        ranges[40:700:22] = np.resize([np.nan, np.inf, -np.inf, 0.0, 65.0, 0.01], 30)
    found = features(ranges, first, step)
    assert np.allclose(found["cylinder"], sorted(map(tuple, POSTS)), atol=0.03)
    assert np.allclose(sorted(np.round(found["corner"], 1)[:, :2].tolist()), sorted(CORNERS))
    assert all(
        min(abs(x - 4), abs(x + 3), abs(y - 3), abs(y + 2)) < 0.02 for x, y, _ in found["line"]
    )
    assert sum(2 * half for *_, half in found["line"]) > 22


def test_a_cylinder_partly_hidden_or_cut_by_the_view_is_left_out():
    angles = STEP * np.arange(100)
    posts = np.array([(2.0, 0.0, 0.2), (1.5, 0.6, 0.1), (2.6, 1.35, 0.25)])
    assert np.allclose(features(cast(angles, ROOM, posts), 0.0)["cylinder"], posts[1:2], atol=0.02)


def test_a_lines_covariance_matches_its_scatter():
    random, along = np.random.default_rng(0), np.linspace(0, 1.5, 25) ** 2
    walls = along + 1j * random.normal(2, 0.02, (2000, 25))
    fits = [fit_lines(points, [(0, 25)], 0.02)[0] for points in walls]
    offsets = [(fit.centre.imag - 2) ** 2 / fit.shape.offset_variance for fit in fits]
    angles = [(wrap(2 * fit.shape.direction) / 2) ** 2 / fit.shape.angle_variance for fit in fits]
    assert (np.mean(offsets), np.mean(angles)) == pytest.approx((1, 1), abs=0.2)


def test_any_ranges_give_finite_features():
    random, kinds = np.random.default_rng(0), set()
    for count in [0, 1, 2, 3, *random.integers(4, 800, 200)]:
        values = random.choice([np.nan, np.inf, 0, -1, 1, 1, 1, 1.1, 3, 3e38], count)
        held = np.repeat(values, random.integers(1, 30, count))[:count]
        message = scan_message(Laser(beams=360, max_range=20.0), 1.0, held)
        scan = read_laser_scan(build_message(message.type, message.fields))
        seen = with_features(scan, SensorSettings())
        assert np.isfinite(seen.points).all()
        kinds |= {shape.kind for shape in seen.shapes}
    assert {"line", "cylinder"} <= kinds


def cloud(width, data, big_endian=False, names=("x", "y", "radius")):
    stamp = SimpleNamespace(sec=1, nanosec=0)
    return SimpleNamespace(
        header=SimpleNamespace(stamp=stamp, frame_id="lidar"),
        height=1,
        width=width,
        fields=[SimpleNamespace(name=n, offset=4 * i, datatype=7) for i, n in enumerate(names)],
        is_bigendian=big_endian,
        point_step=16,
        row_step=16 * width,
        data=data,
    )


@pytest.mark.parametrize("order", "<>")
def test_a_cloud_gives_points_and_radii(order):
    data = np.array([(1, 2, 0.25, 9), (3, 4, np.nan, 9)], dtype=f"{order}f4").tobytes()
    seen = read_point_cloud(cloud(2, data, order == ">"))
    assert np.array_equal(seen.points, [(1, 2, 0), (3, 4, 0)])
    assert (seen.shapes[0].size, seen.shapes[1].kind) == (0.25, "point")


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (cloud(10**6, None), "too large"),
        (cloud(3, bytes(20)), "malformed"),
        (cloud(1, bytes(16), names="ab"), "malformed"),
    ],
)
def test_a_bad_cloud_is_refused_unread(message, reason):
    with pytest.raises(UnusableInputError) as caught:
        read_point_cloud(message)
    assert caught.value.reason == reason
