import logging
import math
import re
import subprocess
import sys

import numpy as np
import pytest

import ekf_slam_ros
from ekf_slam_ros import Slam, UserError
from ekf_slam_ros.sim.drive import integrate, simulate
from ekf_slam_ros.sim.scenarios import DATUM
from support.data import ROOT
from support.runs import OUTDOORS


def test_the_example_in_the_manual_runs_without_ros(tmp_path):
    (code,) = re.findall("```python\n(.*?)```", (ROOT / "docs/reference/api.md").read_text(), re.S)
    assert len(code.splitlines()) == 10
    setup = f"import sys; sys.modules['rclpy'] = None; sys.path.insert(0, {str(ROOT)!r})\n"
    said = subprocess.check_output([sys.executable, "-c", setup + code], cwd=tmp_path, text=True)
    assert float(said.split()[2]) == pytest.approx(4.95, abs=0.03)
    assert "[('door', 6.0, 1.0), (7, 3.0, -2.0)]" in said
    assert len(Slam({"map.load": str(tmp_path / "map.yaml")}).landmarks) == 2


def test_the_public_names_exist():
    assert all(getattr(ekf_slam_ros, name) for name in ekf_slam_ros.__all__)


def test_markers_and_gps_place_the_robot_on_the_earth():
    drive = simulate(OUTDOORS, 0)
    mounts = {"markers.mount": [0.2, 0.1, 0.0], "gps.mount": [-0.3, 0.1, 0.0]}
    slam, frames, fixes = Slam(OUTDOORS.parameters() | mounts), drive.frames, drive.fixes
    for step, pose in enumerate(integrate(np.zeros(3), drive.arcs)):
        slam.add_odometry(stamp := drive.truth[step, 0], *pose)
        if step % 2 == 0:
            frame, (_, east, north, stddev) = frames[step // 2], fixes[step // 2]
            slam.add_sightings(stamp, zip(frame.ids, frame.poses[:, :3, 3], strict=True))
            slam.add_fix(stamp, *DATUM.to_geodetic(east, north)[:2], stddev)
    assert math.dist((slam.pose.x, slam.pose.y), drive.truth[-1, 1:3]) < 2.0
    assert (slam.pose.covariance[0, 0] < 2, len(slam.landmarks)) == (True, 12)


def test_bad_values_are_logged_and_mistakes_raised(caplog):
    slam = Slam()
    assert slam.pose is None
    with caplog.at_level(logging.WARNING):
        slam.add_odometry(0.0, 0, 0, 0)
        slam.add_sightings(0.0, [(1, (math.nan, 0))])
        slam.add_odometry(0.1, math.inf, 0, 0)
        slam.add_odometry(math.nan, 0, 0, 0)
        slam.add_fix(0.1, 91.0, 0.0)
        slam.add_odometry(0.2, 0.1, 0, 0)
        assert slam.pose.x == pytest.approx(0.1)
    assert all(
        words in caplog.text for words in ("odometry: dropped", "gps: dropped", "markers: dropped")
    )
    for mistake in (
        lambda: Slam({"mod": 1}),
        lambda: slam.add_sightings(1, [], "front"),
        lambda: slam.add_sightings(1, [(1, (2,))]),
    ):
        with pytest.raises(UserError):
            mistake()
