"""One sensor's biases, as rows of the state: those that `models.quantities` lists as `online`.

The rows are changes to the given values. A measurement is first corrected by their estimate, and
any later change of that estimate enters its residual linearly. The switch from spike to slab is a
linear step too, so on a long drive over new ground it is made before the evidence is significant.
"""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ekf_slam_ros.filters.ekf import Ekf
from ekf_slam_ros.filters.innovation import Linearisation
from ekf_slam_ros.filters.stochastic_map import Block
from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.models.quantities import (
    ABOUT_MEAN,
    BEARING_SCALE,
    MOUNT_Y,
    MOUNT_YAW,
    OF_LENSES,
    ONLINE_BIASES,
    POINTS,
    RANGE_CURVATURE,
    RANGE_SCALE,
    STEEP_POINTS,
    TILT,
    TIME_OFFSET,
    WITH_STDDEV,
    Quantity,
    parameter_of,
    uncentred,
)
from ekf_slam_ros.models.sighting import off_axis_term
from ekf_slam_ros.settings.definitions import SensorSettings
from ekf_slam_ros.slam.inputs.planar_frame import PlanarFrame
from ekf_slam_ros.slam.state.biases.bias import SIGNIFICANT, Bias, with_biases
from ekf_slam_ros.slam.state.biases.of_floor import Floor
from ekf_slam_ros.slam.state.biases.of_groups import Group, Slab
from ekf_slam_ros.slam.state.biases.of_landmarks import LandmarkBiases
from ekf_slam_ros.slam.state.biases.of_tilt import NEW_VIEW, Heights
from ekf_slam_ros.slam.state.errors.rows import RobotRows
from ekf_slam_ros.slam.state.landmark import Landmark

LENS_VIEW = 1.2  # rad to either side; a sensor that sees wider is no pinhole camera

_LINEAR_TURN = 0.15  # rad of heading error from a bias; more cannot be undone in one linear step
_SCALE_BIAS = RANGE_SCALE.stddev / 10
_LINEAR_CURVATURE = 0.1  # whose square, at the edge of a view, is a thousandth of a range
_LINEAR_TIME = 0.02  # s within which a robot keeps its speed, so that no stamp need be moved
_UNEVEN = 0.01  # rad; floors slope by that much, and a lens bends heights as much
_REVIEWS = 10  # the priors are compared whenever the frames have grown by one part in this many,
_RAREST = 10  # and at least every so many frames


class SensorBiases:
    def __init__(self, name: str, rows: RobotRows, settings: SensorSettings, ekf: Ekf) -> None:
        self._name, self._rows, self._state = name, rows, rows.state
        self._settings, self._filter, self._learn = settings, ekf, settings.learn
        self.opened: dict[Quantity, Bias] = {}
        """The sensor's biases that are being estimated."""
        self.of_landmarks = LandmarkBiases(name, rows, settings)
        self.heights, self.floor = Heights(), Floor(name, rows)
        self._kinds: set[str] = set()
        """The kinds of measurement seen so far."""
        self._resumed: dict[Hashable, float] = {}
        """What an earlier run found."""
        self.means = dict.fromkeys(ABOUT_MEAN, 0.0)
        """Each is taken about its mean, so that it leaves the ranges as long on average, and does
        not compete with the odometry's scale. Frames keep it, so it is replaced, never changed."""
        self._sums = dict.fromkeys(ABOUT_MEAN, 0.0)
        self._weight, self._travel, self._frames, self._due = 0.0, -math.inf, 0, 0
        self.unturned_yaw: float | None = None
        """The heading less the integrated held turn rate, at the last measurement."""
        self.frozen = 0
        """For how many more frames the biases are not updated."""
        self.slab_covariance: Array | None = None
        """The covariance that the pose would gain with the slabs, times their probability."""
        self._is_correlated = True

    def values(self) -> dict[Hashable, float]:
        """The changes to the given values, of all that are opened."""
        return {quantity: bias.value for quantity, bias in self.opened.items()}

    def has_seen(self, kind: str) -> bool:
        return kind in self._kinds

    @property
    def tilt(self) -> list[Bias]:
        """Those of its roll and pitch that are opened."""
        return [self.opened[item] for item in TILT if item in self.opened]

    @property
    def spikes(self) -> list[Block]:
        return [bias.block for bias in self._all() if bias.is_spike]

    @property
    def is_tilted(self) -> bool:
        return any(bias.value for bias in self.tilt)

    def rises(self) -> dict[Landmark, float]:
        """The heights above the sensor that its measurements depend on."""
        return self.heights.rises if self.is_tilted else self.floor.rises

    def size(self, quantity: Quantity) -> float:
        return bias.size if (bias := self.opened.get(quantity)) else 0.0

    @property
    def shift(self) -> float:
        """What to add to a stamp."""
        late = bias.value if (bias := self.opened.get(TIME_OFFSET)) else 0.0
        return late if abs(late) > _LINEAR_TIME else 0.0

    def learnt(self) -> dict[str, tuple[Any, Any]]:
        """Values and deviations under the slab, by parameter."""
        found: dict[str, tuple[Any, Any]] = {}
        values = self._as_parameters(self.values())
        for quantity, bias in self.opened.items():
            variance = bias.variance
            if quantity is RANGE_SCALE and bias.is_spike and not self._shows_scale(variance):
                variance = bias.slab
            elif bias.is_spike:
                variance = bias.with_slab(variance)
            variance += bias.held
            found[quantity.name] = values[quantity], math.sqrt(max(variance, 0.0))
        if MOUNT_YAW in self.opened:
            x, y, turned = self._settings.mount_correction or (0.0, 0.0, 0.0)
            (left, across), (yaw, stddev) = found.get(MOUNT_Y.name, (0.0, 0.0)), found["mount_yaw"]
            found["mount_correction"] = [x, y + left, turned + yaw], [0.0, across, stddev]
        found = {name: pair for name, pair in found.items() if name in self._settings.learn}
        return found | self.of_landmarks.learnt()

    def to_keep(self) -> dict[str, float]:
        """The values that differ from the given ones, as their parameters would state them."""
        tried = {item for item in ONLINE_BIASES if self._kinds.intersection(item.online)}
        changes = {k: v for k, v in self._resumed.items() if k not in tried} | self.values()
        kept = self.of_landmarks.to_keep()
        kept |= {name: self.means[item] for item, name in ABOUT_MEAN.items() if changes.get(item)}
        values = self._as_parameters(changes).items()
        return kept | {item.name: value for item, value in values if value != self._given(item)}

    def resume(self, kept: Mapping[str, float]) -> None:
        """Centres both priors on an earlier run's values. Call it before `open`."""
        for item in ONLINE_BIASES:
            if parameter_of(item) in self._learn and item.name in kept:
                self._resumed[item] = kept[item.name] - self._given(item)
        for item in filter(self._resumed.get, ABOUT_MEAN):
            self.means = self.means | {item: kept.get(ABOUT_MEAN[item], 0.0)}
            if RANGE_SCALE in self._resumed:
                self._resumed[RANGE_SCALE] += self._resumed[item] * self.means[item]
        self.of_landmarks.resume(kept)

    def open(self, kind: str) -> None:
        """Adds rows for the biases that this kind of measurement observes, if they are learnt."""
        settings = self._settings
        if settings.learn is not self._learn:  # the user has just set one
            self._learn = settings.learn
            for item in [own for own in self.opened if parameter_of(own) not in self._learn]:
                self._close(item)
        if kind in self._kinds:
            return
        given = dict(zip(WITH_STDDEV, settings.calibration_stddev or (), strict=False))
        for item in ONLINE_BIASES:
            stddev = given.get(item, item.stddev)
            is_new = kind in item.online and not self._kinds.intersection(item.online)
            if is_new and parameter_of(item) in self._learn and stddev:
                # Odometry noise biases the time offset and the scale, so both are tested again in
                # each run.
                is_spike = item not in given or item in (TIME_OFFSET, RANGE_SCALE)
                block, mean = self._rows.block(self._name, item), self._resumed.get(item, 0.0)
                self.opened[item] = Bias(item, self._state, block, stddev**2, mean, is_spike)
                if item is MOUNT_YAW:
                    self._rows.mount_yaws(self._name).append(block)
        self._kinds.add(kind)
        if kind == POINTS and any(self._resumed.get(item) for item in TILT):
            self.open(STEEP_POINTS)

    def watch_scale(self, is_moving: bool, is_correlated: bool) -> None:
        """Keeps the scales from drifting. Call it before a frame.

        A smaller world has less noise, which biases a scale by about its variance in each frame. On
        a straight, nothing else tells on that of the bearings.
        `is_correlated` says whether the map has kept its cross-covariance with the scale: a submap
        that is reopened without it would act as a survey.
        """
        self._is_correlated = is_correlated
        for item in (RANGE_SCALE, BEARING_SCALE) if is_moving else ():
            if (bias := self.opened.get(item)) and not bias.is_spike:
                bias.watch_drift(_SCALE_BIAS, self._filter)

    def review(self, pose: Block, spurious_offset: float) -> bool:
        """Compares each row's two priors, if that is due. Call it before a frame is corrected.

        A time offset under `spurious_offset` is no evidence.
        """
        self._frames += 1
        if self.frozen:
            self.frozen -= 1
            return False
        if self._frames < self._due or not self._all():
            return False
        self._due = self._frames + min(self._frames // _REVIEWS + 1, _RAREST)
        if late := self.opened.get(TIME_OFFSET):
            late.spurious = spurious_offset
        if (focal := self.opened.get(BEARING_SCALE)) and focal.is_spike and focal.variance > 0:
            focal.spurious = self._frames * focal.with_slab(focal.variance)  # see `watch_scale`
        for bias in self.of_landmarks.withdrawn():
            bias.take_spike(self._filter)
        self.heights.fuse(self.opened, self._filter)
        self.of_landmarks.compare(self._filter)
        while shown := self._tilt() or self._weigh(pose, self._all()):
            shown.take_slab(self._filter)
            if shown is self.opened.get(RANGE_CURVATURE):
                self._restart_lens_tests()
        return True

    def _restart_lens_tests(self) -> None:
        """A large curvature is undone only to first order. The rest would pass for evidence on the
        camera's other biases."""
        if abs((own := self.opened[RANGE_CURVATURE]).value - own.mean) > _LINEAR_CURVATURE:
            for item in OF_LENSES:
                if (other := self.opened.get(item)) and other.is_spike:
                    other.restart()

    def _tilt(self) -> Slab | None:
        """Roll and pitch, if they are jointly significant: a tilt may be about any axis."""
        if not (spikes := [bias for bias in self.tilt if bias.is_spike]):
            return None
        for bias in spikes:
            bias.spurious = _UNEVEN
        slab = Group(spikes).under(np.diag([bias.slab for bias in spikes]))
        is_shown = slab.log_odds >= SIGNIFICANT and math.hypot(*slab.estimates) > _UNEVEN
        return slab if is_shown or len(spikes) < len(self.tilt) else None

    def _weigh(self, pose: Block, biases: list[Bias]) -> Bias | None:
        """The bias that is next to take the slab. Also sets `slab_covariance`."""
        rows = np.array([*pose.rows.tolist(), *(bias.block.start for bias in biases)])
        covariance = self._state.marginal(rows)
        moments = self._state.values(rows).tolist()[3:], covariance.diagonal().tolist()[3:]
        weights, strongest, shown = [0.0] * len(biases), SIGNIFICANT, None
        for place, (bias, value, variance) in enumerate(zip(biases, *moments, strict=True)):
            if not bias.is_spike:
                bias.size = math.sqrt(max(value * value - 4 * variance, 0.0))
            elif variance > 0 and (bias.quantity is not RANGE_SCALE or self._shows_scale(variance)):
                log_odds, gain = bias.evidence(value, variance)
                weights[place] = (gain + (gain * (value - bias.mean)) ** 2) / (
                    1 + math.exp(-log_odds)
                )
                is_curved = gain * covariance.item(2, 3 + place) ** 2 > _LINEAR_TURN**2
                if is_curved and bias.quantity.opens_early:
                    log_odds = math.inf
                if log_odds >= strongest:
                    strongest, shown = log_odds, bias
        cross = covariance[:3, 3:]
        self.slab_covariance = (cross * weights).dot(cross.T) if any(weights) else None
        return shown

    def take_slab(self, quantity: Quantity) -> None:
        if (bias := self.opened.get(quantity)) and bias.is_spike:
            bias.take_slab(self._filter)
            self._due = 0

    def take_slab_if_likely(self, quantity: Quantity) -> bool:
        """At even odds, for a bias that would otherwise be taken for a change."""
        if not ((bias := self.opened.get(quantity)) and bias.is_spike and bias.variance > 0):
            return False
        if is_likely := bias.evidence(self._state.value(bias.block.start), bias.variance)[0] > 0:
            self.take_slab(quantity)
        return is_likely

    def decorrelate(self) -> None:
        """Keeps the biases' marginal, and drops their cross-covariance with the rest of the
        state."""
        if len(rows := np.array([bias.block.start for bias in self._all()])):
            self._state.assign_rows(rows, self._state.values(rows), self._state.marginal(rows))

    def note_views(self, frame: PlanarFrame, travel: float) -> None:
        """Updates `means`. Frames from one spot count as one."""
        if not (frame.ids and (lens := [item for item in OF_LENSES if item in self.opened])):
            return
        cosines, scale = frame.views[:, 0].tolist(), self.opened.get(RANGE_SCALE)
        if min(cosines) < math.cos(LENS_VIEW):
            for item in lens:
                self._close(item)
        elif scale and scale.is_spike and travel - self._travel > NEW_VIEW:
            self._travel, self._weight = travel, self._weight + len(cosines)
            ranges, off_axis = frame.measured[:, 0], off_axis_term(frame.views[:, 0])
            for item in lens:  # a loaded map was made with a resumed one's mean as it is
                if item.by_range and not self.opened[item].mean:
                    self._sums[item] += float((item.by_range(ranges, off_axis) / ranges).sum())
                    change = self._sums[item] / self._weight - self.means[item]
                    if abs(change) * item.stddev > _SCALE_BIAS:
                        self.opened[item].recentre(scale, change, self._filter)
                        self.means = self.means | {item: self.means[item] + change}

    def augmented(
        self, measurement: Linearisation, jacobian: Array, applied: Mapping[Hashable, float]
    ) -> Linearisation:
        """As `with_biases`, for the opened biases. The Jacobian is zero while they are frozen."""
        return with_biases(
            measurement, self.opened, 0 * jacobian if self.frozen else jacobian, applied
        )

    def placed(
        self,
        value: Array,
        by_rows: Array,
        rows: Indices,
        jacobian: Array,
        applied: Mapping[Hashable, float],
    ) -> tuple[Array, Array, Indices]:
        """As `augmented`, for a new landmark with this value and this Jacobian by `rows`."""
        result = self.augmented(Linearisation(-value, by_rows, rows, value[:0]), jacobian, applied)
        return -result.residual, result.jacobian, result.rows

    def as_if_known(self, measurement: Linearisation) -> Linearisation:
        is_other = ~np.isin(measurement.rows, [bias.block.start for bias in self._all()])
        residual, rows, noise = measurement.residual, measurement.rows, measurement.noise
        return Linearisation(residual, measurement.jacobian * is_other, rows, noise)

    def _all(self) -> list[Bias]:
        return [*self.opened.values(), *self.of_landmarks.biases.values()]

    def _given(self, quantity: Quantity) -> float:
        """A learnt yaw counts from the given mount."""
        return float(getattr(self._settings, quantity.name, 0.0))

    def _as_parameters(self, changes: Mapping[Hashable, float]) -> dict[Quantity, float]:
        values = uncentred(changes, self.means)
        return {item: self._given(item) + change for item, change in values.items()}

    def _shows_scale(self, variance: float) -> bool:
        """Whether a survey, RTK or another sensor observes the scale well enough to outweigh the
        bias that `watch_scale` describes."""
        with_slab = self.opened[RANGE_SCALE].with_slab(variance)
        return self._is_correlated and self._frames * with_slab < _SCALE_BIAS

    def _close(self, quantity: Quantity) -> None:
        """Fuses a bias as exactly zero, which also corrects what was mapped with it, and drops
        it."""
        block = self.opened.pop(quantity).block
        self._filter.constrain(self._state, block.rows, -self._state.values(block.rows), [1e-14])
        self._rows.clear(block)
