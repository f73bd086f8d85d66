"""The landmarks without ids that a sensor might see, as the robot expects them."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from ekf_slam_ros.association.dead_reckoning import Waypoint
from ekf_slam_ros.geometry.arrays import Array, Indices, Mask
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.robot import Robot

_WIDE_VIEW = 0.2  # of the state; the variances of so many cost more than a patch saves
_DEVIATIONS = 3.0  # beyond the sensor's reach, from which a landmark may yet be in view


@dataclass
class Nearby:
    landmarks: list[Landmark]
    in_base: Array
    """As complex numbers."""
    variances: Array
    """Of their positions relative to the robot, summed over both axes."""
    walls: Indices
    """Which of them are lines."""
    backs: Array
    """For each line, the turn that lays its normal on the base's x axis."""
    extents: Array
    reach: float
    """How far the sensor sees."""
    usual: float = 0.0
    """How many sightings its frames hold. One thin frame does not show an empty world."""


class Surroundings:
    """While a patch defers its work, the variance of a landmark outside it is dear. So those far
    off are ruled out by the deviation that they had when it began, and the drift since."""

    def __init__(self, robot: Robot) -> None:
        self._robot = robot
        self._known: tuple[object, Waypoint, Array] | None = None

    def nearby(self, reach: float) -> Nearby:
        robot, unnamed = self._robot, self._robot.map.anonymous()
        (x, y, yaw), mean = robot.pose.tolist(), robot.state.mean
        rays = _rays(mean, unnamed.starts, complex(x, y))
        gaps = abs(rays) - unnamed.reach - reach
        near = self._shortlist(unnamed.starts, rays, gaps).nonzero()[0]
        variances = _variances(robot, unnamed.starts[near], rays[near])
        kept = gaps[near] <= _DEVIATIONS * np.sqrt(variances)
        near, landmarks = near[kept], unnamed.landmarks
        if 2 * len(near) > _WIDE_VIEW * robot.state.size:
            robot.state.stay_whole()
        lines = near[walls := unnamed.is_line[near].nonzero()[0]]
        return Nearby(
            [landmarks[index] for index in near.tolist()],
            rays[near] * cmath.rect(1.0, -yaw),
            variances[kept],
            walls,
            np.exp(1j * (yaw - mean[unnamed.starts[lines] + 2])),
            unnamed.extents[lines],
            reach,
        )

    def _shortlist(self, starts: Indices, rays: Array, gaps: Array) -> Mask:
        robot, state = self._robot, self._robot.state
        if not state.is_deferring:
            return np.ones(len(starts), dtype=bool)
        version = state.settlings, state.compactions, robot.epoch
        if self._known is None or self._known[0] != version or not robot.may_learn:
            deviations = np.zeros(state.size + 1)  # rows that come later are mapped from here
            deviations[starts] = np.sqrt(_variances(robot, starts, rays))
            self._known = version, robot.waypoint, deviations
        _, then, deviations = self._known
        drift = math.sqrt(2 * robot.waypoint.drift_since(then, 0.0))
        return np.asarray(gaps <= _DEVIATIONS * (deviations.take(starts, mode="clip") + drift))


def variances_from_robot(robot: Robot, starts: Indices) -> Array:
    """Of the positions in these rows against it, summed over both axes."""
    return _variances(robot, starts, _rays(robot.state.mean, starts, complex(*robot.pose[:2])))


def _rays(mean: Array, starts: Indices, here: complex) -> Array:
    return mean.take(starts) + 1j * mean[1:].take(starts) - here


def _variances(robot: Robot, starts: Indices, rays: Array) -> Array:
    pose, count = robot.block.rows, len(starts)
    own, cross = robot.state.against(np.concatenate([starts, starts + 1, pose]), pose)
    (xx, _, x_yaw), (_, yy, y_yaw), (_, _, yaw_yaw) = cross[:, -3:].tolist()
    x, y, dx, dy = slice(count), slice(count, -3), rays.real, rays.imag
    with_yaw = cross[2]
    variances = own[x] + own[y] - 2 * (cross[0, x] + cross[1, y]) + (xx + yy)
    variances += dy * (yaw_yaw * dy + 2 * (with_yaw[x] - x_yaw))
    variances += dx * (yaw_yaw * dx - 2 * (with_yaw[y] - y_yaw))
    return np.maximum(variances, 0.0)
