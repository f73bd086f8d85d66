"""The noise parameters that a bag can inform, and the graph's variances under other values of
them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ekf_slam_ros.geometry.arrays import Array, Mask
from ekf_slam_ros.geometry.pose import as_complex
from ekf_slam_ros.models.motion import motion_variance
from ekf_slam_ros.models.quantities import FIXES, HEADINGS, POINTS, RANGES
from ekf_slam_ros.settings.definitions import ODOMETRY_NOISE, prefix_of
from ekf_slam_ros.slam.history.robot_log import RobotLog
from ekf_slam_ros.slam.inputs.planar_frame import MIN_VARIANCE
from ekf_slam_ros.smoothing.evidence import Evidence, Readings
from ekf_slam_ros.tuning.speeds import Speeds

Values = Mapping[str, float]
"""By dotted parameter name."""

STATED_FACTOR = "stated_factor"
"""A receiver's true standard deviation over its stated one. No parameter: the filter learns it."""

_BASIC = {
    POINTS: ("range_stddev", "bearing_stddev"),
    RANGES: ("range_stddev",),
    HEADINGS: ("yaw_stddev",),
    FIXES: ("wander_share", "wander_time"),
}
_MAX_SHARE = 0.999


class NoiseModel:
    """The logs' settings are those that the evidence was recorded with."""

    def __init__(self, evidence: Evidence, logs: Sequence[RobotLog], speeds: Speeds) -> None:
        steps, self._arcs = evidence.steps, speeds.arcs
        robots = steps.robots(steps.stamps[:-1])
        self._odometry: list[tuple[list[str], Mask, Array]] = []
        """For each robot whose noise is fitted: names, its steps, and their variance from
        glitches."""
        # With fixes alone, odometry drift cannot be told from the fixes' Gauss-Markov bias.
        has_landmarks = any(item.kind != FIXES for item in evidence.readings)
        for index, log in enumerate(logs):
            prefix, settings, own = prefix_of(log.name), log.settings, robots == index
            if has_landmarks and not (evidence.exact_path or settings.odometry.use_covariance):
                recorded = [getattr(settings.odometry, name) for name in ODOMETRY_NOISE]
                glitches = steps.variances[own] - _variances(
                    steps.arcs[own], recorded, steps.gyro[own]
                )
                names = [f"{prefix}odometry.{name}" for name in ODOMETRY_NOISE]
                self._odometry.append((names, own, glitches.clip(0)))
        basic = [name for names, _, _ in self._odometry for name in names]
        extras: dict[str, dict[str, float]] = {}
        for item in evidence.readings:
            basic += [f"{item.sensor}.{name}" for name in _BASIC[item.kind]]
            if item.kind == FIXES:
                scales = {STATED_FACTOR: item.sizes.any(), "position_stddev": not item.sizes.all()}
                basic += [f"{item.sensor}.{name}" for name, used in scales.items() if used]
                continue
            if item.kind in (POINTS, RANGES):
                name = f"{item.sensor}.range_stddev_per_meter"
                extras[name] = {name: 0.005}
            if item.kind == POINTS:
                name = f"{item.sensor}.lateral_stddev"
                extras[name] = {name: 0.01}
            name = f"{item.sensor}.persistent_share"
            extras[name] = {name: 0.4, f"{item.sensor}.persistent_travel": 0.5}
        self.basic = list(dict.fromkeys(basic))
        self.extras = extras
        """Groups of parameters that stay off unless the bag calls for them, with initial values."""

    def apply(self, evidence: Evidence, values: Values) -> Evidence:
        steps = replace(evidence.steps, variances=evidence.steps.variances.copy())
        for names, own, glitches in self._odometry:
            noise = [values[name] for name in names]
            steps.variances[own] = _variances(self._arcs[own], noise, steps.gyro[own]) + glitches
        readings = [self._readings(item, values) for item in evidence.readings]
        return replace(evidence, steps=steps, readings=readings)

    def _readings(self, readings: Readings, values: Values) -> Readings:
        def value(name: str) -> float:
            return values[f"{readings.sensor}.{name}"]

        kind, shape, sizes = readings.kind, readings.measured.shape, readings.sizes
        share, persistence = value("persistent_share"), value("persistent_travel")
        if kind == FIXES:
            share = np.clip(value("wander_share"), 1e-6, _MAX_SHARE)
            persistence = value("wander_time")
            stated = sizes * value(STATED_FACTOR) ** 2
            columns = [np.where(sizes > 0, stated, value("position_stddev") ** 2)] * 2
        elif kind == HEADINGS:
            columns = [np.full(len(sizes), value("yaw_stddev") ** 2)]
        else:
            ranges, bearing = readings.measured[:, 0], value("bearing_stddev")
            along = value("range_stddev") + value("range_stddev_per_meter") * ranges
            level = level_share(readings) ** 2
            columns = [level * along**2 + (1 - level) * (ranges * bearing) ** 2]
            columns += [bearing**2 + (value("lateral_stddev") / ranges) ** 2] * (kind == POINTS)
        variances = np.column_stack(columns).clip(MIN_VARIANCE)
        shares = np.full(shape, share)
        return replace(readings, variances=variances, shares=shares, persistence=persistence)


def _variances(arcs: Array, noise: Sequence[float], gyro: Array) -> Array:
    """The wheels' part of the variance, which is zero for a turn that a gyro measured."""
    variances = np.transpose(motion_variance(arcs.T, *noise))
    variances[:, 2] *= 1 - gyro[:, 1]
    return variances


def level_share(readings: Readings) -> Array:
    """Each ray's horizontal length over its length in space."""
    shortening = np.abs(as_complex(readings.anchors - readings.mounts))
    return (1 - shortening / readings.measured[:, 0]).clip(0, 1)
