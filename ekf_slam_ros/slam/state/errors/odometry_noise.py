"""The odometry's noise, learnt from how far sightings correct the pose over a stretch.

One frame's correction K v cannot tell that noise from the sensor's. But once the odometry's error
is much larger than that of a pose from one frame, sum(K v) is that error. Its expected variance is
sum(K S K^T), taken along the heading, across it, and for the heading. A sensor's persistent
errors only add to the corrections, so they make the estimate err on the safe side.
"""

import math
from collections.abc import Mapping

from ekf_slam_ros.filters.innovation import Innovation
from ekf_slam_ros.models.motion import Motion
from ekf_slam_ros.models.variance_components import VarianceComponents
from ekf_slam_ros.settings.definitions import ODOMETRY_NOISE, OdometrySettings

_MIN_SIGNAL = 3.0  # the corrections' variance over that of a pose from one frame
_BURST = 30  # stretches; each such run is followed by a longer rest,
_MAX_REST = 4  # of up to so many times its length
# A vehicle that is fast holds its course: at a car's speed, a small robot's heading noise would
# throw it sideways by half of gravity.
_LATERAL_ACCELERATION = 0.3  # m/s^2, over a second, that the odometry may miss
_MIN_YAW_PER_METER = 0.01  # rad
_COMPONENTS_BY_AXIS = ((0,), (1,), (2, 3))  # of `ODOMETRY_NOISE`: along, across and heading


class OdometryNoise:
    def __init__(self, settings: OdometrySettings) -> None:
        self._settings = settings
        self._estimators = {name: VarianceComponents() for name in ODOMETRY_NOISE}
        self._travel, self._corrections, self._expected = [0.0] * 4, [0.0] * 3, [0.0] * 3
        """In the present stretches: metres or radians, sum(K v), and its variance."""
        self._margin = 1.0
        self._frames = self._stretches = self._bursts = 0
        self._driven = self._elapsed = self._top_speed = 0.0
        self._conclude()

    @property
    def is_learning(self) -> bool:
        return bool(self._settings.learn) and not self._settings.use_covariance

    @property
    def change(self) -> tuple[float, ...] | None:
        """To the squares of `ODOMETRY_NOISE`, if any."""
        if self._settings.learn is not self._learn:  # the user has just set one
            self._conclude()
        return None if self._settings.use_covariance else self._change

    def learnt(self) -> dict[str, tuple[float, float]]:
        """Values and deviations, by parameter."""
        given, both = self._settings, zip(self._estimators.items(), self._stddevs, strict=True)
        return {
            name: (stddev, stddev * own.relative_stddev)
            for (name, own), stddev in both
            if name in given.learn and (own.count or stddev != getattr(given, name))
        }

    def to_keep(self) -> dict[str, float]:
        """The noise that has risen."""
        return {k: v for k, (v, _) in self.learnt().items() if v > getattr(self._settings, k)}

    def resume(self, kept: Mapping[str, float]) -> None:
        for name, estimator in self._estimators.items():
            if name in kept and name in self._settings.learn and getattr(self._settings, name):
                estimator.resume((kept[name] / getattr(self._settings, name)) ** 2)
        self._conclude()

    def drive(self, motion: Motion, elapsed: float, by_gyro: bool) -> None:
        self._driven, self._elapsed = self._driven + motion.end.real, self._elapsed + elapsed
        if self._elapsed >= 1.0:  # the second of `_LATERAL_ACCELERATION`
            if (speed := abs(self._driven) / self._elapsed) > self._top_speed:
                self._top_speed = speed
                self._conclude()
            self._driven = self._elapsed = 0.0
        if self._frames >= 0:  # not between two bursts
            travel, distance = self._travel, motion.distance
            travel[0] += distance
            travel[1] += distance
            if not by_gyro:
                travel[2] += distance
                travel[3] += motion.turning

    def observe(self, innovation: Innovation, yaw: float, of_walls: bool) -> None:
        """Takes a measurement that is about to be fused. The state has no rows for the persistent
        errors of walls, and a surplus of process noise stands in for them."""
        self._margin = math.inf if of_walls else self._margin
        self._frames += 1
        if self._frames <= 0 or (whitened := innovation.whitened()) is None:
            return
        root, jacobian = whitened[0].dot(innovation.with_pose), innovation.jacobian[:, :3]
        x, y, turn = whitened[1].dot(root).tolist()
        cos, sin = math.cos(yaw), math.sin(yaw)
        corrections = cos * x + sin * y, cos * y - sin * x, turn
        variances = _diagonal_in_base(root.T.dot(root).tolist(), cos, sin)
        weighted = jacobian.T / innovation.noise.diagonal()
        information = _diagonal_in_base(weighted.dot(jacobian).tolist(), cos, sin)
        enough, before = _MIN_SIGNAL * len(innovation.residual), self._stretches
        for axis in range(3):
            self._corrections[axis] += corrections[axis]
            self._expected[axis] += variances[axis]
            if self._expected[axis] * information[axis] > enough:
                self._end_stretch(axis)
        if self._stretches >= _BURST or (self._stretches > before and not self._bursts):
            self._conclude()
        if self._stretches >= _BURST:
            rest = min(self._bursts, _MAX_REST) * self._frames
            self._frames, self._stretches, self._bursts = -rest, 0, self._bursts + 1
            if rest:
                self._travel, self._corrections, self._expected = [0.0] * 4, [0.0] * 3, [0.0] * 3

    def _end_stretch(self, axis: int) -> None:
        """Each component gets its share of the corrections; the rest is the calibration's."""
        own = {i: self._travel[i] * self._stddevs[i] ** 2 for i in _COMPONENTS_BY_AXIS[axis]}
        whole = max(self._expected[axis], sum(own.values()))
        square = self._corrections[axis] ** 2 / self._expected[axis]
        for index, variance in own.items():
            if share := variance / whole:
                factor = self._factors[index]
                self._estimators[ODOMETRY_NOISE[index]].add(share * square * factor, share, factor)
            self._travel[index] = 0.0
        self._corrections[axis] = self._expected[axis] = 0.0
        self._stretches += 1

    def _conclude(self) -> None:
        self._learn = learn = self._settings.learn
        given = [getattr(self._settings, name) for name in ODOMETRY_NOISE]
        starts, estimators = given.copy(), self._estimators.items()
        if self._top_speed and "yaw_per_meter" in learn:
            limit = max(_LATERAL_ACCELERATION / self._top_speed**1.5, _MIN_YAW_PER_METER)
            starts[2] = min(starts[2], limit)
        self._factors = [own.value(self._margin) if k in learn else 1.0 for k, own in estimators]
        self._stddevs = [a * math.sqrt(b) for a, b in zip(starts, self._factors, strict=True)]
        change = tuple(a**2 - b**2 for a, b in zip(self._stddevs, given, strict=True))
        self._change = change if any(change) else None
        self.worst = max(self._factors)
        """The largest factor on a variance."""


def _diagonal_in_base(matrix: list[list[float]], cos: float, sin: float) -> tuple[float, ...]:
    """Of R^T M R, for a symmetric M over the pose and the rotation R by the heading."""
    (xx, xy, _), (_, yy, _), (_, _, yaw) = matrix
    along = cos * cos * xx + 2 * cos * sin * xy + sin * sin * yy
    return along, xx + yy - along, yaw
