"""A Python program that was written for a release goes on working."""

import numpy as np
import pytest
from promises.interface import api

from ekf_slam_ros import Landmark, Pose, Slam, UserError


def test_every_name_keeps_its_signature(release):
    present = api()
    for name, released in release["api"].items():
        assert present[name]["kind"] == released["kind"], name
        fields, arguments = released.get("fields", []), released.get("arguments", [])
        assert present[name].get("fields", [])[: len(fields)] == fields, name
        now = present[name].get("arguments", [])
        assert len(now) >= len(arguments), name
        for old, new in zip(arguments, now, strict=False):
            assert old.items() <= new.items(), name
        for added in now[len(arguments) :]:
            assert "default" in added or added["kind"].startswith("VAR_"), name


def test_a_program_runs(files):
    slam = Slam(parameters=files / "robot.yaml")
    assert slam.pose is None
    slam = Slam({"datum": [48.0, 11.0, 500.0], "initial_pose": [0.0, 0.0, 0.0]})
    for step in range(11):
        stamp, x = 1.0 + 0.1 * step, 0.1 * step
        slam.add_odometry(stamp=stamp, x=x, y=0.0, yaw=0.0)
        slam.add_sightings(stamp, [("door", (6.0 - x, 1.0)), (7, (3.0 - x, -2.0, 0.0))])
    slam.add_fix(2.0, latitude=48.0, longitude=11.0, stddev=5.0, sensor="gps")
    pose, landmarks = slam.pose, {item.id: item for item in slam.landmarks}
    assert isinstance(pose, Pose)
    assert (pose.stamp, pose.x, pose.y, pose.yaw) == pytest.approx((2.0, 1.0, 0.0, 0.0), abs=0.02)
    assert isinstance(landmarks["door"], Landmark)
    assert (landmarks[7].x, landmarks[7].y) == pytest.approx((3.0, -2.0), abs=0.02)
    assert (np.shape(pose.covariance), np.shape(landmarks[7].covariance)) == ((3, 3), (2, 2))
    slam.save_map(path="saved.yaml")
    assert {item.id for item in Slam({"map.load": "saved.yaml"}).landmarks} == {"door", 7}
    with pytest.raises(UserError):
        Slam({"mode": "none of them"})
