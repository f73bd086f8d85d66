"""Headings that come with a position: another localiser's, and a receiver's course."""

from dataclasses import replace

import numpy as np
import pytest

from ekf_slam_ros.geometry.pose import poses_at, wrap
from ekf_slam_ros.io.messages.robot_messages import INITIAL_POSE
from ekf_slam_ros.report.scores import coverage
from ekf_slam_ros.sim.drive import START_TIME, simulate
from ekf_slam_ros.sim.messages import drive_messages
from ekf_slam_ros.slam.inputs.records import UNKNOWN_VARIANCE
from support.forms import ON_EARTH, PARKED, found, gps_fix_form, located
from support.runs import GPS_ONLY, OUTDOORS, SMALL, dropped, during, errors, run_messages

ELSEWHERE = replace(SMALL, start=(12.0, -7.0, 2.5), route=[*PARKED, *SMALL.route])
LOCALISER = {"sensors": ["markers", "amcl"], "amcl.type": INITIAL_POSE, "amcl.topic": "amcl_pose"}


@pytest.mark.parametrize("frame", ["map", "mocap"])
def test_absolute_poses_place_a_parked_robot_and_its_map_in_their_frame(frame):
    drive = simulate(ELSEWHERE, 0)
    messages = drive_messages(drive) + located(drive, 0, frame)
    result = run_messages(messages, LOCALISER, smooth=True)
    rows = during(result.trajectory, 1.0)
    assert errors(result, drive, 1.0).max() < 0.25
    assert np.abs(wrap(rows[:, 3] - poses_at(drive.truth, rows[:, 0])[:, 2])).max() < 0.15
    assert coverage(rows, drive.truth) > 0.85
    assert result.map.datum is None
    for item in result.map.landmarks:
        assert np.linalg.norm(item.mean - drive.landmarks[item.id, :2]) < 0.15
    smoothed = result.runs[""].smoothed
    assert np.abs(smoothed[:, 1:3] - poses_at(drive.truth, smoothed[:, 0])[:, :2]).max() < 0.2


def test_a_localiser_that_is_lost_for_a_moment_is_not_followed():
    drive = simulate(ELSEWHERE, 1)
    poses = located(drive, 1)
    for item in poses[40:44]:
        item.fields["pose"]["pose"]["position"]["x"] += 6.0
    result = run_messages(drive_messages(drive) + poses, LOCALISER)
    assert dropped(result, "/amcl_pose")["outlier"] >= 4
    assert errors(result, drive, 1.0).max() < 0.25


def test_fixes_and_absolute_poses_need_a_datum_between_them():
    drive = simulate(OUTDOORS, 2)
    messages, both = drive_messages(drive) + located(drive, 2), {"sensors": ["amcl", "gps"]}
    result = run_messages(messages, LOCALISER | both)
    assert dropped(result, "/gps/fix")["map has no datum"] > 200
    result = run_messages(messages, LOCALISER | both | ON_EARTH)
    assert result.summary["topics"]["/gps/fix"]["used"] > 200
    assert errors(result, drive, 3.0).max() < 0.4


@pytest.mark.parametrize("speed", [1.5, -1.5])
def test_a_course_gives_the_heading_within_seconds_in_reverse_too(speed):
    form = gps_fix_form(3, replace(GPS_ONLY, route=[*PARKED, (20.0, speed, 0.05)]))
    results = found(form.messages, ON_EARTH), found(drive_messages(form.drive), ON_EARTH)
    rows, plain = (own.trajectory[own.trajectory[:, 4] < UNKNOWN_VARIANCE] for own in results)
    assert START_TIME + 3 < rows[0, 0] < min(START_TIME + 6, plain[0, 0])
    assert np.abs(wrap(rows[:, 3] - poses_at(form.drive.truth, rows[:, 0])[:, 2])).max() < 0.25


@pytest.mark.parametrize(
    "edit", [{"position_covariance": np.full(9, np.nan)}, {"status": {"status": -2}}]
)
def test_a_good_fix_with_an_unknown_covariance_or_an_unset_status_is_used(edit):
    messages = drive_messages(drive := simulate(GPS_ONLY, 4))
    for item in messages:
        item.fields |= edit if item.topic == "/gps/fix" else {}
    assert errors(found(messages, ON_EARTH), drive, 40).max() < 3.5
