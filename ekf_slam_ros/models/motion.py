"""Odometry as a motion model. docs/maths.md derives it.

The calibration is `[scale, turn scale, yaw drift per metre]`. A reported arc
`[forward, left, turn]` is taken to have really been

    [scale * forward, scale * left, turn scale * turn + yaw drift * forward]
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ekf_slam_ros.geometry.arc import arc_jacobian, arc_to_pose, chord_factors
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import compose, compose_jacobians

PERFECT_CALIBRATION = (1.0, 1.0, 0.0)
_GAUSS_POINTS = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)


def motion_variance(
    arc: Array, along: float, across: float, yaw_per_meter: float, yaw_per_radian: float
) -> Array:
    """Variance gained along, across and in heading. It adds up, so the message rate is moot."""
    distance, turn = math.hypot(arc[0], arc[1]), abs(arc[2])
    yaw_variance = yaw_per_meter**2 * distance + yaw_per_radian**2 * turn
    return np.array([along**2 * distance, across**2 * distance, yaw_variance])


def _spread_along(arc: Array, end: Array, variance: Array) -> Array:
    """Covariance of an arc's end when noise enters evenly along it (Gauss quadrature)."""
    forward, left, turn = arc.tolist()
    end_x, end_y, _ = end.tolist()
    along, across, yaw = (variance / len(_GAUSS_POINTS)).tolist()
    xx = xy = yy = x_yaw = y_yaw = 0.0
    for part in _GAUSS_POINTS:
        ahead, aside = chord_factors(part * turn)
        swing_x = part * (aside * forward + ahead * left) - end_y
        swing_y = end_x - part * (ahead * forward - aside * left)
        cos, sin = math.cos(part * turn), math.sin(part * turn)
        xx += along * cos**2 + across * sin**2 + yaw * swing_x**2
        xy += (along - across) * cos * sin + yaw * swing_x * swing_y
        yy += along * sin**2 + across * cos**2 + yaw * swing_y**2
        x_yaw += yaw * swing_x
        y_yaw += yaw * swing_y
    return np.array([[xx, xy, x_yaw], [xy, yy, y_yaw], [x_yaw, y_yaw, variance[2]]])


@dataclass
class Motion:
    """Any number of arcs, compounded into one step so that the filter predicts once."""

    calibration: Array
    delta: Array = field(default_factory=lambda: np.zeros(3))
    covariance: Array = field(default_factory=lambda: np.zeros((3, 3)))
    by_calibration: Array = field(default_factory=lambda: np.zeros((3, 3)))
    distance: float = 0.0

    def extend(self, reported: Array, variance: Array) -> None:
        """Adds one arc, as odometry reported it, to the end."""
        forward, left, turn = reported.tolist()
        arc_by_calibration = np.array([[forward, 0, 0], [left, 0, 0], [0, turn, forward]])
        arc = arc_by_calibration @ self.calibration
        step = arc_to_pose(arc)
        by_before, by_step = compose_jacobians(self.delta, step)
        self.delta = compose(self.delta, step)
        self.covariance = (
            by_before @ self.covariance @ by_before.T
            + by_step @ _spread_along(arc, step, variance) @ by_step.T
        )
        self.by_calibration = (
            by_before @ self.by_calibration + by_step @ arc_jacobian(arc) @ arc_by_calibration
        )
        self.distance += math.hypot(forward, left)

    def apply(self, base_in_map: Array) -> tuple[Array, Array, Array]:
        """The pose after the motion, its derivative by (pose, calibration), and added noise."""
        by_pose, by_delta = compose_jacobians(base_in_map, self.delta)
        jacobian = np.concatenate([by_pose, by_delta @ self.by_calibration], axis=1)
        return compose(base_in_map, self.delta), jacobian, by_delta @ self.covariance @ by_delta.T
