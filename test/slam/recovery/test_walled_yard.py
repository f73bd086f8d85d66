"""What a skid-steer robot in Gazebo's yard brings, on our own quick simulator."""

import math
from dataclasses import replace

import numpy as np
import pytest

from ekf_slam_ros.report.scores import confidently_wrong, map_error
from ekf_slam_ros.sim.drive import simulate
from ekf_slam_ros.sim.laser import Laser, scan
from ekf_slam_ros.sim.scenarios import Camera, Gps, Scenario, rectangle
from support.runs import errors, run

POSTS = [(-1, -1.5), (2.5, -1.6), (6, -1.5), (11, -1), (11.7, 3.5), (9, 7), (3.5, 7), (-2.6, 6)]
POSTS += [(2, 2.8), (6.2, 2.1), (4, 3.5)]
ROOM = [(-4, -2.5), (13, -2.5), (13, 8), (-4, 8), (-4, -2.5)]
YARD = Scenario(
    rectangle(8.0, 2.0, laps=2, speed=0.8),
    lambda random, _: POSTS + random.uniform(-0.3, 0.3, (len(POSTS), 2)),
    laser=Laser(fov=1.5 * math.pi, max_range=20.0, every=1),
    walls=[ROOM],
)
DEFAULTS = {
    "laser.range_stddev": 0.1,
    "laser.bearing_stddev": 0.03,
    "odometry.along_per_meter": 0.1,
}


def teleported(scenario, seed, at, pose):
    """From that step on, the same wheels drive on from another pose."""
    drive = simulate(scenario, seed)
    after = simulate(replace(scenario, start=pose), seed, drive.landmarks)
    cut, later = drive.truth[at, 0], drive.truth[at, 0] - drive.truth[0, 0]
    count = len(drive.truth) - at
    drive.truth[at:, 1:], drive.arcs[at + 1 :] = after.truth[:count, 1:], after.arcs[1:count]
    drive.scans = drive.scans[:at] + [(t + later, beams) for t, beams in after.scans[:count]]
    frames = [replace(frame, stamp=frame.stamp + later) for frame in after.frames]
    drive.frames = [frame for frame in drive.frames if frame.stamp < cut - 1e-6] + frames
    fixes = after.fixes + np.array([later, 0, 0, 0])
    drive.fixes = np.concatenate([drive.fixes[drive.fixes[:, 0] < cut - 1e-6], fixes])
    return drive


@pytest.mark.parametrize("seed", range(3))
def test_the_line_where_the_scan_cuts_a_ramp_does_not_take_the_pose_along(seed):
    """A scanner that points 0.2° down meets a 5° ramp nearer by 4% of its distance."""
    drive = simulate(replace(YARD, route=[(12.0, 0.8, 0.0)]), seed)
    posts, random = np.column_stack([drive.landmarks[:, :2], [0.15] * 11]), np.random.default_rng(0)
    for index, (stamp, *pose) in enumerate(drive.truth):
        east = 13 - 0.04 * (13 - pose[0])
        walls = np.array([[ROOM[0], ROOM[1]], [ROOM[2], ROOM[3]], [(east, -2.5), (east, 8)]])
        drive.scans[index] = stamp, scan(YARD.laser, np.array(pose), walls, posts, random)
    assert errors(run(drive, DEFAULTS), drive).max() < 0.25  # the line slides by 0.38 m


@pytest.mark.parametrize("seed", range(8))
def test_a_robot_that_is_set_down_elsewhere_while_driving_knows_it(seed):
    """At first it is turned by a right angle and as far from a wall as before, which matches."""
    is_square, anywhere = seed < 4, np.random.default_rng(seed).uniform((0, 0, -3), (8, 5, 3))
    pose = (10.5, 0.0, math.pi / 2) if is_square else tuple(anywhere)
    drive = teleported(replace(YARD, route=YARD.route[:12]), seed, 380, pose)
    drive.truth, drive.arcs, drive.scans = drive.truth[:440], drive.arcs[:440], drive.scans[:440]
    result = run(drive, DEFAULTS)
    assert confidently_wrong(result.trajectory, drive.truth).sum() <= 5
    assert errors(result, drive)[-1] < 0.1 or not is_square


@pytest.mark.parametrize("seed", range(3))
def test_refused_fixes_speak_for_the_pose_that_markers_propose(seed):
    camera = Camera(0.1, 0.03, max_range=12.0, fov=1.4)
    scenario = replace(YARD, laser=None, camera=camera, gps=Gps(white=0.5, wander=0.0))
    drive = teleported(scenario, seed, 380, (8.0, 5.06, math.pi))
    result = run(drive)
    assert errors(result, drive, start=39.0, end=45.0).max() < 1.5
    assert map_error(result.map, drive.true_map()) < 0.1
