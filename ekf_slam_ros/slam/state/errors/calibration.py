"""How far the odometry can be trusted: its scale, turn scale and drift, as rows of the state."""

import math

import numpy as np

from ekf_slam_ros.association.chances import CARRY_SPEED, CARRY_TURN, SLIP_TIME
from ekf_slam_ros.association.dead_reckoning import CREEP
from ekf_slam_ros.filters.stochastic_map import Block, StochasticMap
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.models.motion import Motion
from ekf_slam_ros.settings.definitions import ODOMETRY_CALIBRATION, Settings
from ekf_slam_ros.slam.state.errors.grip import LEAST
from ekf_slam_ros.slam.state.errors.rollback import Rollback

CALIBRATION_STDDEV = (0.05, 0.1, 0.01)
_MEMORY = 5000.0  # m over which the calibration may change by that much again
_AGEING_STEP = 5.0  # m
_DISTRUST_STEP = 10.0  # factor on the odometry's variance, each time it proves wrong
_MAX_DISTRUST = 1000.0
_DISTRUST_TIME = 10.0  # s
_CARRYING = np.diag([CARRY_SPEED, CARRY_SPEED, CARRY_TURN]) ** 2


class Calibration:
    def __init__(self, state: StochasticMap, block: Block, settings: Settings) -> None:
        self._state, self._block, self._past = state, block, Rollback()
        self.distrust, self._unaged = 1.0, 0.0
        self._gripping: tuple[float, float] | None = None
        """The scale's mean and variance, set aside while the wheels slip."""
        self._slipped_at = -math.inf
        odometry = settings.odometry
        learning = settings.calibrate and bool(settings.sensors) and settings.mode != "mapping"
        stddev = np.maximum(CALIBRATION_STDDEV, (0, 0, odometry.yaw_per_meter / 3))
        self.prior_variance = np.square(odometry.calibration_stddev or stddev) * learning
        self.is_learning = bool(self.prior_variance.any())
        self._start = np.array(odometry.calibration)
        state.assign(block.span, self._start, np.diag(self.prior_variance))

    @property
    def values(self) -> Array:
        return self._state.values(self._block.rows)

    @values.setter
    def values(self, values: Array) -> None:
        state, rows = self._state.around(self._block.rows)
        state.mean[rows] = values

    @property
    def stddev(self) -> Array:
        """Of the `lasting` values."""
        variances = self._state.marginal(self._block.rows).diagonal().copy()
        variances[0] = variances[0] if self._gripping is None else self._gripping[1]
        return np.sqrt(variances)

    @property
    def is_slipping(self) -> bool:
        return self._gripping is not None

    @property
    def lasting(self) -> Array:
        """The values, without what a slip has made of them."""
        values = self.values
        values[0] = values[0] if self._gripping is None else self._gripping[0]
        return values

    def named(self) -> dict[str, float]:
        return dict(zip(ODOMETRY_CALIBRATION, self.lasting.tolist(), strict=True))

    def age(self, motion: Motion, start: float, end: float) -> None:
        self.distrust **= math.exp((start - end) / _DISTRUST_TIME)
        self._unaged += motion.distance
        if self._unaged >= _AGEING_STEP:
            aged, self._unaged = self._unaged / _MEMORY, 0.0
            self._state.add_variance(self._block, aged * self.prior_variance)
        if self._gripping is None:
            self._past.record(end, motion.calibration)
        else:
            self._follow_slip(*self._gripping, start, end)

    def suspect(self) -> None:
        """Trusts the odometry less for a while, and unlearns what it lately taught."""
        self.distrust = min(_DISTRUST_STEP * self.distrust, _MAX_DISTRUST)
        if not self.is_slipping and (past := self._past.rewind()) is not None:
            self.values = past[1]

    def missed(self, motion: Motion, elapsed: float) -> Array:
        """The covariance of the motion that idle wheels may miss, once they have proved wrong.

        At the worst the robot is being carried, at a speed that lasts about a second.
        """
        idle = max(0.0, elapsed - motion.distance / CREEP)
        return idle * (self.distrust - 1) / _MAX_DISTRUST * _CARRYING

    def discount(self, factor: float) -> None:
        """Keeps only one part in that many of the information that it has gained."""
        if self.is_learning and not self.is_slipping:
            now, prior = self.stddev**2 + 1e-18, self.prior_variance + 1e-18
            variance = 1 / (1 / prior + np.maximum(1 / now - 1 / prior, 0) / factor)
            kept = (variance / now / factor).clip(0, 1)
            self.values = self._start + kept * (self.values - self._start)
            self._state.add_variance(self._block, np.maximum(variance - now, 0))

    def slip(self, now: float) -> None:
        """Sets the scale aside, as it was before, so that its row can follow the slip."""
        if self._gripping is None:
            if (past := self._past.rewind()) is not None:
                self.values = past[1]
            self._gripping = self.values[0], self.stddev[0] ** 2
        self._slipped_at = now
        self._set_scale(self.values[0], 1.0)

    def _follow_slip(self, usual: float, variance: float, start: float, end: float) -> None:
        """Any share of the distance may be lost, and it changes as fast as slips come and go."""
        lost, kept = self.values[0] - usual, math.exp(-abs(end - start) / SLIP_TIME)
        if -lost > LEAST * usual:
            self._slipped_at = end
        if end - self._slipped_at > SLIP_TIME:
            self._gripping = None
            self._set_scale(usual, variance)
        else:
            self._set_scale(usual + kept * lost, 1 - kept**2, kept)

    def _set_scale(self, value: float, noise: float, kept: float = 0.0) -> None:
        span, one = slice(self._block.start, self._block.start + 1), np.ones((1, 1))
        self._state.assign(span, value * one[0], noise * one, kept * one, self._block.rows[:1])
