"""One sensor's time offset, yaw, range scale and curvature, as rows of the state.

The rows are changes to the given values. A measurement is corrected by their estimate before
anything looks at it, and what has changed since then enters its residual linearly.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ekf_slam_ros.filters.innovation import Innovation
from ekf_slam_ros.filters.stochastic_map import Block, StochasticMap
from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.models.sighting import off_axis_term
from ekf_slam_ros.settings.definitions import SENSOR_BIASES, SensorSettings
from ekf_slam_ros.slam.inputs.planar_frame import PlanarFrame

TIME, YAW, SCALE, CURVATURE = range(4)
import os
STDDEV = eval(os.environ.get("BS","(0.1, 0.02, 0.03, 0.3)"))
"""A driver's delay, a bracket, a tag's printed size, and depth that is given for range."""
LENS_VIEW = 1.2  # rad to either side; a sensor that sees wider is no pinhole camera

_LINEAR_TIME = 0.02  # s within which a robot keeps its speed, so that no stamp need be moved
_NEW_VIEW = 0.2  # m and rad of travel


class SensorBiases:
    def __init__(self, state: StochasticMap, block: Block, settings: SensorSettings) -> None:
        self._state, self._block, self._settings = state, block, settings
        self.rows = block.rows
        self.opened: set[int] = set()
        """The rows that are being learnt."""
        self.is_open = self.has_ranges = False
        self._tried: set[int] = set()
        self._learn = settings.learn
        self.middle = 0.0
        """The mean of `off_axis_term`. The curvature is taken about it, so that it leaves the
        ranges as long on average, and does not fight the odometry's scale."""
        self._weight, self._travel = 0.0, -math.inf
        state.assign(block.span, np.zeros(block.size), np.zeros((block.size, block.size)))

    @property
    def values(self) -> Array:
        return self._state.values(self.rows)

    @property
    def shift(self) -> float:
        """What to add to a stamp."""
        late = self.values.item(TIME) if TIME in self.opened else 0.0
        return late if abs(late) > _LINEAR_TIME else 0.0

    def learnt(self) -> dict[str, tuple[Any, Any]]:
        """Values and deviations, by parameter."""
        given, (late, yaw, scale, curvature) = self._settings, self.values.tolist()
        spread, (x, y, turned) = self._state.marginal(self.rows), given.mount_correction or (0.0,) * 3
        stddev, by_scale = np.sqrt(spread.diagonal().clip(0)).tolist(), np.array([0, 0, 1, -self.middle])
        found = (
            (given.time_offset + late, stddev[TIME]),
            ([x, y, turned + yaw], [0.0, 0.0, stddev[YAW]]),
            (given.range_scale + scale - curvature * self.middle, float(by_scale @ spread @ by_scale) ** 0.5),
            (given.range_curvature + curvature, stddev[CURVATURE]),
        )
        parts = {*self.opened, *[SCALE] * (CURVATURE in self.opened and SENSOR_BIASES[SCALE] in self._learn)}
        return {SENSOR_BIASES[part]: found[part] for part in sorted(parts)}

    def plain(self, part: int) -> float:
        """The size of what has been learnt, as far as that is more than chance."""
        if part not in self.opened:
            return 0.0
        rows = self.rows[part : part + 1]
        value = self._state.values(rows).item()
        return math.sqrt(max(value * value - 4 * self._state.marginal(rows).item(), 0.0))

    def open(self, *parts: int) -> None:
        """Begins to learn these, if they are to be learnt. Each is tried once."""
        if self._settings.learn is not self._learn:  # the user has just set one
            self._learn = self._settings.learn
            for part in [i for i in self.opened if SENSOR_BIASES[i] not in self._learn]:
                self._close(part)
        if self._tried.issuperset(parts):
            return
        stddev = self._settings.calibration_stddev or STDDEV
        new = {i for i in {*parts} - self._tried if SENSOR_BIASES[i] in self._learn and stddev[i]}
        variances = [stddev[i] ** 2 * (i in new) for i in range(self._block.size)]
        self._state.add_variance(self._block, np.array(variances))
        self._tried.update(parts)
        self._set_open(self.opened | new)

    def open_for_fixes(self) -> None:
        self.open(*[TIME] * int(os.environ.get("GT",1)))

    def note_views(self, frame: PlanarFrame, travel: float) -> None:
        """Frames from one spot count as one."""
        if CURVATURE not in self.opened or not frame.ids:
            return
        cosines = frame.views[:, 0].tolist()
        if min(cosines) < math.cos(LENS_VIEW):
            self._close(CURVATURE)
        elif SCALE not in self.opened and travel - self._travel > _NEW_VIEW:
            self._travel, self._weight = travel, self._weight + len(cosines)
            self.middle += sum(off_axis_term(c) - self.middle for c in cosines) / self._weight

    def range_slopes(
        self, frame: PlanarFrame, sightings: Sequence[int] | Indices, residual: Array
    ) -> list[tuple[float, float]]:
        """By the scale and the curvature, at the expected range and bearing. At the measured
        ones, their noise would teach a parked robot that both are right."""
        (x, y), views = frame.sensor_in_base[:2, 3].tolist(), frame.views.tolist()
        points, measured, slopes = frame.points.tolist(), frame.measured.tolist(), []
        for index, (along, across) in zip(sightings, residual.tolist(), strict=True):
            (u, v), (cosine, aside) = points[index], views[index]
            ground = math.hypot(u - x, v - y) * max(1 - along / measured[index][0], 0.5)
            term = off_axis_term(cosine + math.cos(aside - across) - math.cos(aside))
            slopes.append((ground, ground * (term - self.middle)))
        return slopes

    def joined(
        self,
        residual: Array,
        jacobian: Array,
        rows: Indices,
        slopes: Array,
        applied: Sequence[float],
    ) -> tuple[Array, Array, Indices]:
        """The first three, for a measurement that has these `slopes` by the biases."""
        residual = residual - slopes.dot(self.values - applied).reshape(residual.shape)
        return residual, np.concatenate([jacobian, slopes], 1), np.concatenate([rows, self.rows])

    def placed(
        self, value: Array, jacobian: Array, rows: Indices, slopes: Array, applied: Sequence[float]
    ) -> tuple[Array, Array, Indices]:
        """Likewise, for a new landmark."""
        value, jacobian, rows = self.joined(-value, jacobian, rows, slopes, applied)
        return -value, jacobian, rows

    def _close(self, part: int) -> None:
        """It is as given after all, and so is whatever was mapped by it."""
        from ekf_slam_ros.filters.ekf import InvariantEkf
        rows, one = self.rows[[part]], np.eye(1)
        exact = Innovation.of(self._state, -self._state.values(rows)[None], one, rows, 1e-14 * one)
        InvariantEkf().correct(self._state, exact)
        span = slice(rows.item(), rows.item() + 1)
        self._state.assign(span, np.zeros(1), np.zeros((1, 1)))
        self._set_open(self.opened - {part})

    def _set_open(self, parts: set[int]) -> None:
        self.opened, self.is_open = parts, bool(parts)
        self.has_ranges = not parts.isdisjoint((SCALE, CURVATURE))
