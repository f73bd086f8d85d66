"""One sensor's noise, and how long it persists, learnt from how its sightings disagree.

The evidence is Baarda's statistic w_i = (S^-1 v)_i / sqrt((S^-1)_ii) of the innovation v, weighted
by its redundancy (S^-1)_ii R_ii. The pose is left free, by adding H_pose H_pose^T to S, so an error
that the pose has followed still shows against the other landmarks in view. A lone sighting has
none, so it is taken with the filter's own S, and can only show that the noise is larger.
"""

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ekf_slam_ros.filters.innovation import Innovation
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.models.variance_components import Persistence, VarianceComponents
from ekf_slam_ros.settings.definitions import ALSO_SETS, SIGHTING_NOISE, SensorSettings

_MIN_OWN_SHARE = 0.25  # of w's variance that is the sensor's, and not the pose's or the landmark's
_NEW_VIEW = 0.2  # m and rad of travel between samples
_REST = 1 / 8  # frames left out between two pairs, for each sighting sampled so far,
_MAX_REST = 40  # and at most
_ENOUGH = 30  # samples with the pose left free, until which the others count too
_LEAST_BASE = 0.2  # of the near ranges' deviation, that is left at zero range
_USUAL_RANGES = 2.0, 5.0  # m, near and far, until a run has shown its own
_NEAR, _FAR, _BEARING, _LINE = range(4)
_PARTS = {"bearing_stddev": _BEARING, "line_stddev": _LINE}
_UNEQUAL = 4.0  # deviations between near and far bearings' variances, as the test is often repeated
_Row = tuple[int, float, float]  # its index, its w and its redundancy


class SightingNoise:
    def __init__(self, settings: SensorSettings) -> None:
        self._settings, self._learn = settings, settings.learn
        self._pose_free = [VarianceComponents() for _ in range(4)]
        self._pose_held = [VarianceComponents() for _ in range(4)]
        self._persistent = [VarianceComponents() for _ in range(4)]
        self._ranges = [[0.0, 0.0], [0.0, 0.0]]
        """The sum and the weight of the near ones, and of the far."""
        self._bearings = VarianceComponents(), VarianceComponents()
        self._inverse_squares = [[0.0, 0.0], [0.0, 0.0]]
        """The same of the bearings alone, with 1 / range² for the range."""
        self._resumed_lateral = 0.0
        self._persistence = Persistence()
        self._resumed_persistence: tuple[float, float] | None = None
        self._learnt_persistence: tuple[float, float] | None = None
        self._sampled_at, self._is_second = -math.inf, False
        self._sampled, self._rest = 0, 0.0
        self.is_white = False
        """Whether its noise is lowered with no margin."""
        self._values, self._ratios = dict[str, float](), [1.0] * 4

    @property
    def values(self) -> dict[str, float]:
        """The parameters that have changed."""
        if self._settings.learn is not self._learn:  # the user has just set one
            self._learn = self._settings.learn
            self._conclude()
        return self._values

    @property
    def has_walls(self) -> bool:
        """Each scan sees another piece of one, so pairs of their errors show nothing."""
        return self._pose_free[_LINE].count > 0

    @property
    def persistence(self) -> tuple[float, float]:
        """The share that persists, and over how much travel."""
        given = self._settings
        return self._learnt_persistence or (given.persistent_share, given.persistent_travel)

    def learnt(self) -> dict[str, tuple[float, float]]:
        """Values and deviations, by parameter."""
        found, now = dict[str, tuple[float, float]](), vars(self._settings) | self.values
        parts = {"range_stddev": _NEAR, "range_stddev_per_meter": _NEAR, **_PARTS}
        parts |= {"lateral_stddev": _BEARING} if "lateral_stddev" in self._values else {}
        for name, part in parts.items():
            best = max(self._pose_free[part], self._pose_held[part], key=lambda own: own.count)
            if best.count and ALSO_SETS.get(name, name) in self._learn:
                found[name] = now[name], now[name] * best.relative_stddev
        if "persistent_share" in self._learn:
            both = zip(self.persistence, self._persistence.stddevs(), strict=False)
            found |= dict(zip(("persistent_share", "persistent_travel"), both, strict=False))
        return found

    def to_keep(self) -> dict[str, float]:
        return dict(self.values)

    def resume(self, kept: Mapping[str, float]) -> None:
        """An earlier run's noise stands in for this one's first samples."""
        given = self._settings
        if "range_stddev" in kept and "range_stddev" in self._learn:
            for part, distance in zip((_NEAR, _FAR), _USUAL_RANGES, strict=True):
                stddev = kept["range_stddev"] + kept.get("range_stddev_per_meter", 0) * distance
                self._pose_held[part].resume((stddev / (self._given_range(distance) or 1)) ** 2)
                self._ranges[part] = [distance, 1.0]
        for name, part in _PARTS.items():
            if name in kept and name in self._learn:
                self._pose_held[part].resume((kept[name] / (getattr(given, name) or 1)) ** 2)
        self._resumed_lateral = kept.get("lateral_stddev", 0.0)
        if "persistent_share" in kept:
            travel = kept.get("persistent_travel", given.persistent_travel)
            self._resumed_persistence = kept["persistent_share"], travel
        if kept:
            self._conclude()

    def is_due(self, travel: float) -> bool:
        """Two frames in a row are sampled, whenever the view has changed."""
        self._rest -= 1
        is_due = self._is_second or (self._rest < 0 and travel - self._sampled_at >= _NEW_VIEW)
        return is_due and not set(SIGHTING_NOISE).isdisjoint(self._learn)

    def observe(
        self,
        innovation: Innovation,
        landmarks: Sequence[Hashable],
        ranges: Sequence[float],
        travel: float,
    ) -> None:
        """`ranges` has NaN for a line."""
        is_second, self._is_second, self._sampled_at = self._is_second, not self._is_second, travel
        self._sampled += (len(landmarks) - 1) * is_second
        self._rest = min(_REST * self._sampled, _MAX_REST)
        covariance, by_pose = innovation.covariance, innovation.jacobian[:, :3]
        if len(landmarks) == 1 or self._pose_free[_BEARING].count < _ENOUGH:
            self._add(_w_statistics(innovation, covariance, ranges), ranges, self._pose_held)
        if len(landmarks) > 1:
            rows = _w_statistics(innovation, covariance + by_pose.dot(by_pose.T), ranges)
            if not is_second:  # the second repeats the first one's errors
                self._add(rows, ranges, self._pose_free)
            errors = {(landmarks[i // 2], i % 2): w for i, w, _ in rows if ranges[i // 2] >= 0}
            self._persistence.add(errors, travel, is_second)
        if is_second:
            self._conclude()

    def observe_persistent(self, moments: Sequence[_Row], ranges: Sequence[float]) -> None:
        """Takes the state's estimates of the persistent errors, as `PersistentErrors.moments`. Most
        of such an error has left the innovations, so those alone would understate it."""
        rows = [(i, (square / mean) ** 0.5, mean) for i, square, mean in moments if mean > 0.05]
        if not self._is_second and not self.has_walls:
            self._add(rows, ranges, self._persistent)

    def _add(
        self, rows: list[_Row], ranges: Sequence[float], into: list[VarianceComponents]
    ) -> None:
        given, now, (near, far) = self._settings, self._values.get, self._ranges
        base = now("range_stddev", given.range_stddev)
        per_meter = now("range_stddev_per_meter", given.range_stddev_per_meter)
        bearing = now("bearing_stddev", given.bearing_stddev)
        lateral = now("lateral_stddev", given.lateral_stddev)
        for row, w, redundancy in rows:
            distance = ranges[row // 2]
            part = _FAR if distance * (near[1] + far[1]) > near[0] + far[0] else _NEAR
            if math.isnan(distance):
                ratio = self._ratios[part := _LINE]
            elif row % 2:
                ratio = math.hypot(bearing, lateral / distance) / (given.bearing_stddev or 1)
                if into is self._pose_free:
                    self._bearings[part].add(redundancy * (ratio * w) ** 2, redundancy, ratio**2)
                    self._inverse_squares[part][0] += redundancy / distance**2
                    self._inverse_squares[part][1] += redundancy
                part = _BEARING
            else:
                self._ranges[part][0] += redundancy * distance
                self._ranges[part][1] += redundancy
                ratio = (base + per_meter * distance) / (self._given_range(distance) or 1)
            into[part].add(redundancy * (ratio * w) ** 2, redundancy, ratio * ratio)

    def _given_range(self, distance: float) -> float:
        """The deviation that the settings give a range."""
        return self._settings.range_stddev + self._settings.range_stddev_per_meter * distance

    def _conclude(self) -> None:
        given, values = self._settings, dict[str, float]()
        margin = math.inf if self.has_walls else self._persistence.margin
        self.is_white = margin == 1
        self._ratios = ratios = [
            math.sqrt(max(free.value(margin), free.count < _ENOUGH and held.value(margin)))
            for free, held in zip(self._pose_free, self._pose_held, strict=True)
        ]
        for part, own in enumerate(self._persistent):
            if (factor := own.value(math.inf)) > 1:
                ratios[part] = max(ratios[part], factor**0.5)
        if "range_stddev" in self._learn and ratios[:2] != [1.0, 1.0]:
            near, far = (total / (weight or 1) for total, weight in self._ranges)
            low, high = ratios[0] * self._given_range(near), ratios[1] * self._given_range(far)
            slope = max(high - low, 0.0) / max(far - near, near / 2, 1e-3)
            level = math.hypot(low, high) / 2**0.5
            values["range_stddev"] = max(low - slope * near, _LEAST_BASE * low) if slope else level
            values["range_stddev_per_meter"] = max(high - values["range_stddev"], 0) / (far or 1)
        for name, part in _PARTS.items():
            ratios[part] = ratios[part] if name in self._learn else 1.0
            if ratios[part] != 1:
                values[name] = ratios[part] * getattr(given, name)
        if "bearing_stddev" in self._learn:
            values |= self._lateral(margin)
        start = found = given.persistent_share, given.persistent_travel
        if "persistent_share" in self._learn and not self.has_walls:
            found = self._persistence.estimate(*(self._resumed_persistence or start))
        if found != start:
            values["persistent_share"], values["persistent_travel"] = found
        self._values, self._learnt_persistence = values, (found if found != start else None)

    def _lateral(self, margin: float) -> dict[str, float]:
        """A landmark's width, or an error of the sensor's place, adds lateral² / range² to a
        bearing's variance. That is fitted if near bearings scatter more than far ones."""
        given, (near, far) = self._settings, self._bearings
        if min(near.count, far.count) < _ENOUGH:
            return {"lateral_stddev": self._resumed_lateral} if self._resumed_lateral else {}
        ratio = near.squares / near.count / (far.squares / far.count or 1)
        if ratio < math.exp(_UNEQUAL * math.sqrt(2 / near.count + 2 / far.count)):
            return {"lateral_stddev": 0.0} if given.lateral_stddev else {}
        low = far.value(margin) * given.bearing_stddev**2
        high = near.value(margin) * given.bearing_stddev**2
        at_near, at_far = (total / weight for total, weight in self._inverse_squares)
        slope = max(high - low, 0.0) / max(at_near - at_far, at_far)
        base = max(low - slope * at_far, low / 4)
        return {"bearing_stddev": base**0.5, "lateral_stddev": slope**0.5}


def _w_statistics(innovation: Innovation, covariance: Array, ranges: Sequence[float]) -> list[_Row]:
    """Of the rows that show the sensor's own error, but for a line's angle."""
    lower, failed = dpotrf(covariance, lower=1)
    if failed:
        return []
    whitener = dtrtri(lower, 1, 0, 1)[0]
    inverse, noise = whitener.T.dot(whitener), innovation.noise.diagonal()
    weighted, own = inverse.dot(innovation.residual.ravel()), (inverse * inverse).dot(noise)
    rows = np.array([weighted, own, inverse.diagonal(), noise]).T.tolist()
    return [
        (row, error / information**0.5, information * variance)
        for row, (error, own_variance, information, variance) in enumerate(rows)
        if own_variance >= _MIN_OWN_SHARE * information and information * variance >= 0.05
        if row % 2 == 0 or not math.isnan(ranges[row // 2])
    ]
