"""The part of a sighting's error that the landmark's next sighting repeats, as rows of the state.

Each is a first-order Gauss-Markov process of unit variance, e' = k e + w, whose k decays with
travel. A bounded pool of rows is lent to the landmarks in view, so their cost does not grow with
the map. The state holds z = e / c, where c is the product of the k so far. So a step only adds
variance to z, and no row of the covariance need be scaled.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ekf_slam_ros.filters.innovation import Linearisation, diagonal
from ekf_slam_ros.filters.stochastic_map import Block
from ekf_slam_ros.models.quantities import PERSISTENT_ERROR
from ekf_slam_ros.slam.state.errors.rows import RobotRows

POOL = 32
"""Landmarks at a time. The errors of further sightings in one frame count as independent."""

_DECAYED = 1e-3  # a c that is folded into the state; the variance of z then costs six digits


@dataclass(slots=True)
class _Slot:
    block: Block
    travel: float
    """The robot's travel at the slot's last use."""
    decay: float = 0.0
    """c, the product of the decay factors so far."""


class PersistentErrors:
    def __init__(self, rows: RobotRows) -> None:
        self._rows, self._state, self._count = rows, rows.state, 0
        self._slots: dict[Hashable, _Slot] = {}
        """From the longest unused to the latest."""

    def lend(
        self, keys: Sequence[Hashable], travel: float, reach: float
    ) -> tuple[list[int], list[float]]:
        """For each of up to `POOL` different keys, two rows as they are after that much travel, and
        the c of each row. `reach` is the correlation length."""
        slots = [self._slots.pop(key, None) for key in keys]
        rows: list[int] = []
        decays: list[float] = []
        gained: list[float] = []
        for key, slot in zip(keys, slots, strict=True):
            own = self._slots[key] = slot or self._spare(travel, reach, keys)
            kept = math.exp((own.travel - travel) / reach) if slot and travel > own.travel else 1.0
            own.travel, own.decay, first = travel, own.decay * kept, own.block.start
            fresh = 1 - kept * kept if slot else 1.0
            rows += first, first + 1
            decays += own.decay, own.decay
            gained += fresh, fresh
        touched = np.array(rows)
        if min(decays) < _DECAYED:
            self._state.scale(touched, np.array(decays))
            decays = [1.0] * len(rows)
            for key in keys:
                self._slots[key].decay = 1.0
        variances = [fresh / (decay * decay) for fresh, decay in zip(gained, decays, strict=True)]
        self._state.add_variance(touched, variances)
        return rows, decays

    def split(
        self,
        measurement: Linearisation,
        keys: Sequence[Hashable],
        share: float,
        travel: float,
        reach: float,
    ) -> Linearisation:
        """The measurement with that share of its noise moved into the state."""
        last = dict(zip(keys[:POOL], range(POOL), strict=False))
        size, noise = measurement.residual.shape[1], measurement.noise
        rows, decays = self.lend([*last], travel, reach)
        if size == 1:
            rows, decays = rows[::2], decays[::2]
        stddevs = np.sqrt(share * noise.diagonal())
        if len(last) == len(keys):
            jacobian, noise = diagonal(stddevs * decays), noise * (1 - share)
        else:
            entries = measurement.entries(np.array([*last.values()])).ravel()
            jacobian, white = diagonal(stddevs)[:, entries] * decays, np.ones(len(noise))
            white[entries] = math.sqrt(1 - share)
            noise = noise * white * white[:, None]
        errors = jacobian.dot(self._state.values(np.array(rows)))
        return measurement.extended(rows, jacobian, errors, noise)

    def moments(self, keys: Sequence[Hashable]) -> list[tuple[int, float, float]]:
        """For both errors of each key that has rows: its index among all the keys' errors, its
        estimate squared, and the mean of that under the model."""
        slots = {index: self._slots[key] for index, key in enumerate(keys) if key in self._slots}
        if not slots:
            return []
        rows = np.concatenate([own.block.rows for own in slots.values()])
        decays = np.repeat([own.decay**2 for own in slots.values()], 2)
        squares = self._state.values(rows) ** 2 * decays
        shown = 1 - self._state.marginal(rows).diagonal() * decays
        indices = [2 * index + part for index in slots for part in range(2)]
        return [*zip(indices, squares.tolist(), shown.tolist(), strict=True)]

    def _spare(self, travel: float, reach: float, wanted: Sequence[Hashable]) -> _Slot:
        """The longest unused slot, if its error has decayed or the pool is full. Else a new one."""
        key, oldest = next(iter(self._slots.items()), (None, None))
        if oldest is not None and key not in wanted:
            has_decayed = travel - oldest.travel > -math.log(_DECAYED) * reach
            if has_decayed or self._count == POOL:
                return _Slot(self._slots.pop(key).block, travel)
        self._count += 1
        return _Slot(self._rows.block(self._count, PERSISTENT_ERROR), travel)
