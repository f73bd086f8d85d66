"""How far the odometry can be trusted: its scale, turn scale and drift, as rows of the state."""

import math

import numpy as np

from ekf_slam_ros.filters.stochastic_map import Block, StochasticMap
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.models.motion import Motion
from ekf_slam_ros.settings.definitions import ODOMETRY_CALIBRATION, Settings
from ekf_slam_ros.slam.state.errors.rollback import Rollback

CALIBRATION_STDDEV = (0.05, 0.1, 0.01)
_MEMORY = 5000.0  # m over which the calibration may change by that much again
_AGEING_STEP = 5.0  # m
_DISTRUST_STEP = 10.0  # factor on the odometry's variance, each time it proves wrong
_MAX_DISTRUST = 1000.0
_DISTRUST_TIME = 10.0  # s


class Calibration:
    def __init__(self, state: StochasticMap, block: Block, settings: Settings) -> None:
        self._state, self._block, self._past = state, block, Rollback()
        self.distrust, self._unaged = 1.0, 0.0
        odometry = settings.odometry
        learning = settings.calibrate and bool(settings.sensors) and settings.mode != "mapping"
        stddev = np.maximum(CALIBRATION_STDDEV, (0, 0, odometry.yaw_per_meter / 3))
        self.prior_variance = np.square(odometry.calibration_stddev or stddev) * learning
        self.is_learning = bool(self.prior_variance.any())
        state.assign(block.span, np.array(odometry.calibration), np.diag(self.prior_variance))

    @property
    def values(self) -> Array:
        return self._state.values(self._block.rows)

    @values.setter
    def values(self, values: Array) -> None:
        state, rows = self._state.around(self._block.rows)
        state.mean[rows] = values

    @property
    def stddev(self) -> Array:
        return np.sqrt(self._state.marginal(self._block.rows).diagonal())

    def named(self) -> dict[str, float]:
        return dict(zip(ODOMETRY_CALIBRATION, self.values.tolist(), strict=True))

    def age(self, motion: Motion, start: float, end: float) -> None:
        self.distrust **= math.exp((start - end) / _DISTRUST_TIME)
        self._unaged += motion.distance
        if self._unaged >= _AGEING_STEP:
            aged, self._unaged = self._unaged / _MEMORY, 0.0
            self._state.add_variance(self._block, aged * self.prior_variance)
        self._past.record(end, motion.calibration)

    def suspect(self) -> None:
        """Trusts the odometry less for a while, and unlearns what it lately taught."""
        self.distrust = min(_DISTRUST_STEP * self.distrust, _MAX_DISTRUST)
        if (past := self._past.rewind()) is not None:
            self.values = past[1]
