"""The one routine by which a measurement corrects the state, and the log of its innovations."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ekf_slam_ros.association.chances import SLIP_TIME
from ekf_slam_ros.association.gates import robustly_weighted
from ekf_slam_ros.filters.ekf import correct_only
from ekf_slam_ros.filters.innovation import Innovation, Linearisation
from ekf_slam_ros.geometry.pose import shift_jacobian
from ekf_slam_ros.models.quantities import FIXES, HEADINGS, POINTS, RANGES
from ekf_slam_ros.slam.state.robot import Robot

COURSES, TURNS_AT_REST, MOTIONS = "courses", "turns at rest", "motions"
"""Kinds of measurement that only the filter has: the robot's own heading, a gyro's reading, and
the motion between two scans."""

_COMPONENTS = {
    POINTS: ("range", "bearing"),
    RANGES: ("range",),
    HEADINGS: ("heading",),
    FIXES: ("east", "north"),
    COURSES: ("heading",),
    TURNS_AT_REST: ("turn at rest",),
}


@dataclass(slots=True)
class LogEntry:
    """Each of `READERS` gets it once, before the update is applied. It is not stored."""

    sensor: str
    kind: str
    innovation: Innovation
    weighted: Innovation | None
    """The innovation as it is to be fused, with robust weights; None if it was rejected."""


def update(
    robot: Robot,
    sensor: str,
    kind: str,
    measurement: Linearisation,
    is_robust: bool = True,
    holds_map: bool = False,
) -> bool:
    """Builds the innovation unless a gate has, weights it robustly, logs it and fuses it. With
    `holds_map` only the pose and the jumps under test are corrected. False, with nothing fused, if
    the result is invalid."""
    state = robot.state
    innovation = measurement.innovation(state)
    entry = LogEntry(
        sensor, kind, innovation, robustly_weighted(innovation) if is_robust else innovation
    )
    for read in READERS:
        read(robot, entry)
    assert entry.weighted is not None
    if holds_map:
        # Rows with a spike move nothing, and their evidence is consistent only if all gather it.
        spikes = [block for own in robot.biases.values() for block in own.spikes]
        return correct_only(state, entry.weighted, [robot.block, *robot.rows.jumps, *spikes])
    return robot.filter.correct(state, entry.weighted)


def refuse(robot: Robot, sensor: str, kind: str, innovation: Innovation) -> None:
    """Logs a measurement that has failed its gate."""
    entry = LogEntry(sensor, kind, innovation, None)
    for read in READERS:
        read(robot, entry)


def _keep_statistics(robot: Robot, entry: LogEntry) -> None:
    """Keeps the NIS and the innovations, for the verdict and the report."""
    if entry.weighted is None or entry.kind == MOTIONS:
        return
    if entry.kind not in (COURSES, TURNS_AT_REST):
        robot.fits[entry.sensor].add(entry.innovation)
    if robot.trace is not None:
        stamp, components = robot.waypoint.stamp, _COMPONENTS[entry.kind]
        robot.trace.add_innovation(stamp, entry.sensor, components, entry.innovation)


def _learn_odometry_noise(robot: Robot, entry: LogEntry) -> None:
    noise = robot.odometry_noise
    if entry.kind in (POINTS, MOTIONS) and entry.weighted and noise.is_learning and robot.may_learn:
        noise.observe(entry.weighted, robot.yaw, robot.noise[entry.sensor].has_walls)


def _test_for_slip(robot: Robot, entry: LogEntry) -> None:
    """If the wheels slip, the pose's covariance gains the distance that may have been lost."""
    if robot.is_exact or entry.kind not in (POINTS, RANGES, FIXES):
        return
    slip = robot.slip_detector.observe(entry.weighted or entry.innovation, bool(entry.weighted))
    if slip is None:
        return
    state, block, now, (error, back) = robot.state, robot.block, robot.waypoint.stamp, slip
    by_pose = shift_jacobian(back)  # distance never driven is no lever arm for the heading
    state.assign(block.span, robot.pose + back, np.outer(error, error), by_pose, block.rows)
    robot.calibration.slip(now)
    if robot.journal is not None:
        robot.journal.add_break(now - SLIP_TIME, now, error**2)
    entry.weighted = entry.weighted and entry.weighted.against(state)


READERS: tuple[Callable[[Robot, LogEntry], None], ...] = (
    _keep_statistics,
    _learn_odometry_noise,
    _test_for_slip,
)
