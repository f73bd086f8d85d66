"""The landmarks without ids that a sensor might see, as the robot expects them."""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ekf_slam_ros.association.dead_reckoning import Waypoint
from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.robot import Robot

_MAX_VIEW_SHARE = 0.2  # of the state; with more in view, the compressed filter saves nothing
_DEVIATIONS = 3.0  # beyond the sensor's reach, from which a landmark may yet be in view
_NO_WALLS = np.zeros(0, int), np.zeros(0, complex), np.zeros((0, 2))


@dataclass
class Nearby:
    landmarks: list[Landmark]
    in_base: Array
    """As complex numbers."""
    variances: Array
    """Of their positions relative to the robot, summed over both axes."""
    reach: float
    """How far the sensor sees."""
    walls: Indices
    """Which of them are lines."""
    to_line_frames: Array
    """For each line, the rotation from the base's frame to one whose x axis is its normal."""
    extents: Array
    mean_count: float = 0.0
    """The sightings per frame that a view all round would hold. Clutter is estimated from it."""


class Surroundings:
    """Finds the landmarks within the sensor's range, allowing for their uncertainty.

    In the compressed filter, the variance of a landmark outside the active region is expensive.
    So distant ones are excluded by their deviation when that region began, plus the drift since.
    """

    def __init__(self, robot: Robot) -> None:
        self._robot = robot
        self._known: tuple[object, Waypoint, Array] | None = None

    def nearby(self, reach: float, may_see: Callable[[Landmark], bool] | None = None) -> Nearby:
        robot, unnamed = self._robot, self._robot.map.anonymous()
        (x, y, yaw), mean = robot.pose.tolist(), robot.state.mean
        rays = _rays(mean, unnamed.rows, complex(x, y))
        gaps = abs(rays) - (unnamed.reach + reach if unnamed.has_lines else reach)
        near = self._shortlist(unnamed.rows, rays, gaps)
        variances = _variances(robot, unnamed.rows.take(near, 0), rays.take(near))
        kept = gaps.take(near) <= _DEVIATIONS * np.sqrt(variances)
        landmarks = unnamed.landmarks
        if may_see is not None:
            kept[kept] = [may_see(landmarks[index]) for index in near[kept].tolist()]
        near = near[kept]
        if 2 * len(near) > _MAX_VIEW_SHARE * robot.state.size:
            robot.state.suspend_patches()
        in_base = rays.take(near) * cmath.rect(1.0, -yaw)
        found = [landmarks[index] for index in near.tolist()], in_base, variances[kept]
        if not unnamed.has_lines:
            return Nearby(*found, reach, *_NO_WALLS)
        lines = near[walls := unnamed.is_line[near].nonzero()[0]]
        to_line_frames = np.exp(1j * (yaw - mean[unnamed.rows[lines, 0] + 2]))
        return Nearby(*found, reach, walls, to_line_frames, unnamed.extents.take(lines, 0))

    def _shortlist(self, rows: Indices, rays: Array, gaps: Array) -> Indices:
        robot, state = self._robot, self._robot.state
        if not state.is_deferring:
            return np.arange(len(rows))
        version = state.settlings, state.compactions, robot.epoch
        if self._known is None or self._known[0] != version or not robot.may_learn:
            deviations = np.zeros(state.size + 1)  # the last stands for all rows added later
            deviations[rows[:, 0]] = np.sqrt(_variances(robot, rows, rays))
            self._known = version, robot.waypoint, deviations
        _, then, deviations = self._known
        drift = math.sqrt(2 * robot.waypoint.drift_since(then, 0.0))
        bounds = deviations.take(rows[:, 0], mode="clip") + drift
        return (gaps <= _DEVIATIONS * bounds).nonzero()[0]


def variances_from_robot(robot: Robot, starts: Indices) -> Array:
    """Of the positions that start at these rows, relative to the robot, summed over both axes."""
    rows = starts[:, None] + (0, 1)
    return _variances(robot, rows, _rays(robot.state.mean, rows, complex(*robot.pose[:2])))


def _rays(mean: Array, rows: Indices, here: complex) -> Array:
    return mean.take(rows.ravel()).view(complex) - here


def _variances(robot: Robot, rows: Indices, rays: Array) -> Array:
    """The trace of J P J^T, with J the Jacobian of each position in the base's frame."""
    pose = robot.block.rows
    own, cross = robot.state.against(np.concatenate([rows.ravel(), pose]), pose)
    (xx, _, x_yaw), (_, yy, y_yaw), (_, _, yaw_yaw) = cross[:, -3:].tolist()
    with_yaw = np.ascontiguousarray(cross[2, :-3]).view(complex) - complex(x_yaw, y_yaw)
    variances = (rays.conj() * (0.5j * yaw_yaw * rays - with_yaw)).imag
    variances -= cross[0, :-3:2] + cross[1, 1:-3:2] - (xx + yy) / 2
    return np.maximum(own[:-3:2] + own[1:-3:2] + 2 * variances, 0.0)
