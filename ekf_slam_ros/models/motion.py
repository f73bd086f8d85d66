"""Odometry as a motion model. docs/maths.md derives it.

The calibration is `[scale, turn scale, yaw drift per metre]`. A reported arc
`[forward, left, turn]` is taken to have really been

    [scale * forward, scale * left, turn scale * turn + yaw drift * forward]
"""

import math

import numpy as np

from ekf_slam_ros.geometry.arc import chord_factors, chord_slopes
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import wrap

PERFECT_CALIBRATION = (1.0, 1.0, 0.0)
_GAUSS_POINTS = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)


def motion_variance(
    arc: Array, along: float, across: float, yaw_per_meter: float, yaw_per_radian: float
) -> Array:
    """Variance gained along, across and in heading. It adds up, so the message rate is moot."""
    forward, left, turn = arc.tolist() if arc.ndim == 1 else arc.T  # floats are faster for one
    distance = abs(forward + 1j * left)
    yaw_variance = yaw_per_meter**2 * distance + yaw_per_radian**2 * abs(turn)
    return np.array([along**2 * distance, across**2 * distance, yaw_variance]).T


class Motion:
    """Any number of arcs, compounded into one step so that the filter predicts once.

    Every error on the way is booked as a shift of the plane and a turn about the motion's
    start. In those terms errors simply add, and plain floats do it faster than small arrays.
    """

    def __init__(self, calibration: Array) -> None:
        self.calibration: list[float] = calibration.tolist()
        self.distance = self.turning = 0.0
        self._end = (0.0, 0.0, 0.0)
        self._spread = (0.0,) * 6  # xx, xy, x-yaw, yy, y-yaw, yaw-yaw
        self._by_scale = 0j
        self._by_turn_scale = self._by_drift = (0j, 0.0)  # shift and turn

    @property
    def delta(self) -> Array:
        """The end, seen from the start."""
        return np.array(self._end)

    @property
    def drift(self) -> tuple[float, float]:
        """The variance of `delta`'s position, in the worse axis, and of its heading."""
        (x, y, _), (xx, _, x_yaw, yy, y_yaw, yaw) = self._end, self._spread
        return max(xx - 2 * y * x_yaw + y * y * yaw, yy + 2 * x * y_yaw + x * x * yaw), yaw

    def extend(self, reported: Array, variance: Array, steady: Array | None = None) -> None:
        """Adds one arc, as odometry reported it. Its noise enters evenly along it.

        The derivative by the calibration is taken at `steady`, the same arc without its noise.
        Taken at a noisy arc, it would teach the filter to shrink the noise by shrinking the scale.
        """
        forward, left, reported_turn = reported.tolist()
        driven, _, turned = (reported if steady is None else steady).tolist()
        scale, turn_scale, drift = self.calibration
        x, y, yaw = self._end
        start, turn = complex(x, y), turn_scale * reported_turn + drift * forward
        unscaled = complex(math.cos(yaw), math.sin(yaw)) * complex(forward, left)
        chord = unscaled * complex(*chord_factors(turn))
        end = start + scale * chord

        along, across, heading = variance.tolist()
        xx, xy, x_yaw, yy, y_yaw, yaw_yaw = self._spread
        for part in _GAUSS_POINTS:
            at = start + scale * part * unscaled * complex(*chord_factors(part * turn))
            cos, sin = math.cos(yaw + part * turn), math.sin(yaw + part * turn)
            xx += (along * cos * cos + across * sin * sin + heading * at.imag**2) / 2
            xy += ((along - across) * cos * sin - heading * at.real * at.imag) / 2
            yy += (along * sin * sin + across * cos * cos + heading * at.real**2) / 2
            x_yaw += heading * at.imag / 2
            y_yaw -= heading * at.real / 2
        self._spread = xx, xy, x_yaw, yy, y_yaw, yaw_yaw + heading

        by_turn = scale * unscaled * complex(*chord_slopes(turn)) - 1j * end
        self._by_scale += chord + (driven - forward) * complex(math.cos(yaw), math.sin(yaw))
        shift, angle = self._by_turn_scale
        self._by_turn_scale = shift + by_turn * turned, angle + turned
        shift, angle = self._by_drift
        self._by_drift = shift + by_turn * driven, angle + driven
        self._end = end.real, end.imag, yaw + turn
        self.distance += math.hypot(forward, left)
        self.turning += abs(reported_turn)

    def apply(self, base_in_map: Array) -> tuple[Array, Array, Array]:
        """The pose after the motion, its derivative by (pose, calibration), and added noise."""
        x, y, yaw = base_in_map.tolist()
        turn = complex(math.cos(yaw), math.sin(yaw))
        move = turn * complex(*self._end[:2])
        swing = 1j * move
        scale = turn * self._by_scale
        turned, driven = self._by_turn_scale[1], self._by_drift[1]
        turn_scale = turn * self._by_turn_scale[0] + swing * turned
        drift = turn * self._by_drift[0] + swing * driven
        xx, xy, x_yaw, yy, y_yaw, yaw_yaw = self._spread
        # fmt: off
        table = np.array([
            x + move.real, y + move.imag, wrap(yaw + self._end[2]),
            1.0, 0.0, swing.real, scale.real, turn_scale.real, drift.real,
            0.0, 1.0, swing.imag, scale.imag, turn_scale.imag, drift.imag,
            0.0, 0.0, 1.0, 0.0, turned, driven,
            turn.real, -turn.imag, swing.real, turn.imag, turn.real, swing.imag, 0.0, 0.0, 1.0,
            xx, xy, x_yaw, xy, yy, y_yaw, x_yaw, y_yaw, yaw_yaw,
        ])
        # fmt: on
        to_map, spread = table[21:30].reshape(3, 3), table[30:].reshape(3, 3)
        return table[:3], table[3:21].reshape(3, 6), to_map.dot(spread).dot(to_map.T)
