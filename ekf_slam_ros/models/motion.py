"""Odometry as a motion model. docs/reference/maths.md derives it.

The calibration is `[scale, turn scale, yaw drift per metre, drift per second, gyro's scale,
centre of rotation, sideways scale]`. A reported arc `[forward, left, turn]` is taken to have been

    [scale * forward, scale * sideways scale * left - centre * true turn, true turn]
    true turn = turn scale * turn + per metre * forward + per second * seconds

Where the turn is a gyro's, its scale stands for the turn scale, and there is no drift per metre.
"""

import cmath
import math
from collections.abc import Iterable, Sequence

import numpy as np

from ekf_slam_ros.geometry.arrays import Array, Number, Triple
from ekf_slam_ros.models.quantities import CALIBRATION

PERFECT_CALIBRATION = tuple(item.default for item in CALIBRATION)
CALIBRATED = len(PERFECT_CALIBRATION)
_SERIES_BELOW = 1e-3  # rad; under it a series is exact to rounding, and a quotient is not
_CLEAR = 4.0  # deviations
_APART = 1 / math.sqrt(3)  # the two points of the quadrature, as shares of an arc
_FIRST, _SECOND = (1 - _APART) / 2, (1 + _APART) / 2


def motion_variance(
    arc: Iterable[Number], along: float, across: float, yaw_per_meter: float, yaw_per_radian: float
) -> tuple[Number, Number, Number]:
    """The process noise along, across and in heading. It is linear in the distance and the turn, so
    it does not depend on the message rate."""
    forward, left, turn = arc
    distance = (forward * forward + left * left) ** 0.5
    turning = yaw_per_meter * yaw_per_meter * distance + yaw_per_radian * yaw_per_radian * abs(turn)
    return along * along * distance, across * across * distance, turning


def changed_variance(
    arc: Iterable[Number], variance: Iterable[Number], change: Sequence[float], by_gyro: Number
) -> tuple[Number, Number, Number]:
    """The variance after the squares of `motion_variance`'s four parameters change by `change`."""
    (forward, left, turn), (along, across, yaw) = arc, variance
    distance = (forward * forward + left * left) ** 0.5
    turning = (change[2] * distance + change[3] * abs(turn)) * (1 - by_gyro)
    return along + change[0] * distance, across + change[1] * distance, yaw + turning


class Motion:
    """Any number of arcs, compounded into one step so that the filter predicts once.

    Every error on the way is expressed as a translation of the plane and a rotation about the
    motion's start. In those terms errors simply add, and scalars are faster than arrays.
    """

    __slots__ = (
        "_by_centre",
        "_by_scale",
        "_by_sideways",
        "_covariance",
        "_shifts",
        "_turns",
        "calibration",
        "distance",
        "end",
        "left",
        "seconds",
        "turning",
        "yaw",
    )

    def __init__(self, calibration: Sequence[float]) -> None:
        self.calibration = calibration
        self.distance = self.turning = self.seconds = 0.0
        self.left = 0.0
        """The net sideways travel, as reported."""
        self.end, self.yaw = 0j, 0.0
        """The end pose, in the frame of the start."""
        self._covariance = 0.0, 0j, 0j, 0.0
        """(xx + yy) / 2, (xx - yy) / 2 + i xy, x-yaw + i y-yaw, and yaw-yaw."""
        self._by_scale = self._by_centre = self._by_sideways = 0j
        self._shifts, self._turns = [0j, 0j, 0j, 0j], [0.0, 0.0, 0.0, 0.0]
        """The Jacobian by the rest of the calibration."""

    @property
    def delta(self) -> Array:
        """The end pose, in the frame of the start."""
        return np.array([self.end.real, self.end.imag, self.yaw])

    @property
    def drift(self) -> tuple[float, float]:
        """The variance of `delta`'s position, in the worse axis, and of its heading."""
        even, uneven, _, yaw = self._covariance_at_end()
        return even + abs(uneven.real), yaw

    def extend(
        self,
        reported: Triple,
        variance: Triple,
        steady: Triple | None = None,
        seconds: float = 0.0,
        by_gyro: bool = False,
    ) -> None:
        """Adds one arc, as odometry reported it. Its noise enters evenly along it.

        The Jacobian by the calibration is taken at `steady`, the same arc without its noise.
        Taken at the noisy arc, it would correlate with the noise and bias the scale low.
        """
        forward, left, reported_turn = reported
        driven, strafed, turned = steady or reported
        scale, turn_scale, per_meter, per_second, gyro_scale, centre, aside = self.calibration
        turn = (
            gyro_scale * reported_turn
            if by_gyro
            else turn_scale * reported_turn + per_meter * forward
        )
        start, turn = self.end, turn + per_second * seconds
        facing = cmath.rect(1.0, self.yaw)
        unscaled, sideways = facing * complex(forward, aside * left), -1j * facing
        straight = scale * unscaled + sideways * (centre * turn)
        # `bent` is a unit arc's chord, (e^it - 1) / it, and `bend` its derivative. The noise is
        # integrated by Gauss-Legendre quadrature, at two points of the arc.
        if -_SERIES_BELOW < turn < _SERIES_BELOW:
            arc = 1j * turn
            bent, bend = (
                1 + arc * (1 / 2 + arc * (1 / 6 + arc / 24)),
                1j * (1 / 2 + arc * (1 / 3 + arc / 8)),
            )
            first, second = _FIRST + _FIRST**2 / 2 * arc, _SECOND + _SECOND**2 / 2 * arc
        else:
            bent = ((whole := cmath.rect(1.0, turn)) - 1) / (arc := 1j * turn)
            bend, part = (whole - bent) / turn, cmath.rect(1.0, _FIRST * turn)
            first, second = (part - 1) / arc, (whole / part - 1) / arc
        self.end = end = start + straight * bent
        first, second = start + straight * first, start + straight * second

        along, across, heading = variance
        even, uneven, with_yaw, yaw_yaw = self._covariance
        even += (along + across) / 2 + heading / 4 * (abs(first) ** 2 + abs(second) ** 2)
        uneven += cmath.rect((along - across) / 2 * math.cos(_APART * turn), 2 * self.yaw + turn)
        uneven -= heading / 4 * (first * first + second * second)
        with_yaw -= 0.5j * heading * (first + second)
        self._covariance = even, uneven, with_yaw, yaw_yaw + heading

        sideways *= bent
        by_turn = straight * bend - 1j * end + centre * sideways
        if left * left > _CLEAR**2 * across:  # `steady` lags, and this is not noise
            strafed = left
        noise = complex(forward - driven, aside * (left - strafed))
        self._by_scale += unscaled * bent - noise * facing
        self._by_centre += sideways * (turn + turned - reported_turn)
        self._by_sideways -= sideways * (scale * strafed)
        shifts, turns, own = self._shifts, self._turns, 3 if by_gyro else 0
        shifts[own] += by_turn * turned
        turns[own] += turned
        if not by_gyro:
            shifts[1] += by_turn * driven
            turns[1] += driven
        shifts[2] += by_turn * seconds
        turns[2] += seconds
        self.yaw += turn
        self.seconds += seconds
        self.left += left
        self.distance += math.hypot(forward, left)
        self.turning += abs(reported_turn)

    def apply(self, base_in_map: Array) -> tuple[Array, Array, Array]:
        """The pose after the motion, its Jacobian by (pose, calibration), and the added noise."""
        x, y, yaw = base_in_map.tolist()
        turn = cmath.rect(1.0, yaw)
        move = turn * self.end
        arm = 1j * move
        scale, centre, side = (
            turn * self._by_scale,
            turn * self._by_centre,
            turn * self._by_sideways,
        )
        (a, b, c, d), (p, q, r, s) = self._shifts, self._turns
        a, b, c, d = turn * a + arm * p, turn * b + arm * q, turn * c + arm * r, turn * d + arm * s
        even, uneven, with_yaw, yaw_yaw = self._covariance_at_end()
        uneven, with_yaw = uneven * turn * turn, with_yaw * turn
        # fmt: off
        table = np.array([
            x + move.real, y + move.imag, (yaw + self.yaw + math.pi) % math.tau - math.pi,
            1.0, 0.0, arm.real, scale.real, a.real, b.real, c.real, d.real, centre.real, side.real,
            0.0, 1.0, arm.imag, scale.imag, a.imag, b.imag, c.imag, d.imag, centre.imag, side.imag,
            0.0, 0.0, 1.0, 0.0, p, q, r, s, 0.0, 0.0,
            even + uneven.real, uneven.imag, with_yaw.real,
            uneven.imag, even - uneven.real, with_yaw.imag,
            with_yaw.real, with_yaw.imag, yaw_yaw,
        ])
        # fmt: on
        return table[:3], table[3:33].reshape(3, 10), table[33:].reshape(3, 3)

    def _covariance_at_end(self) -> tuple[float, complex, complex, float]:
        (even, uneven, with_yaw, yaw_yaw), arm = self._covariance, 1j * self.end
        halfway = with_yaw + arm * (yaw_yaw / 2)
        even += (arm.conjugate() * halfway).real
        return even, uneven + arm * halfway, with_yaw + arm * yaw_yaw, yaw_yaw
