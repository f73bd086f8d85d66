"""The part of a sighting's error that the landmark's next sighting repeats, as rows of the state.

Each is a pair of unit variance that fades with travel. A fixed pool of them is lent to the
landmarks in view, so their cost does not grow with the map.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from ekf_slam_ros.filters.innovation import Innovation
from ekf_slam_ros.filters.stochastic_map import Block, StochasticMap
from ekf_slam_ros.geometry.arrays import Indices

POOL = 32
"""Landmarks at a time. The errors of further sightings in one frame count as independent."""


class PersistentErrors:
    def __init__(self, state: StochasticMap) -> None:
        self._state = state
        self._block: Block | None = None
        self._travel = np.zeros(POOL)
        self.forget()

    def seat(self) -> None:
        """Takes its rows, which a robot whose errors do not persist never needs."""
        if self._block is None:
            self._block = self._state.add(2 * POOL)
            self._state.add_variance(self._block, np.ones(2 * POOL))

    def forget(self) -> None:
        self._lent: dict[Hashable, int] = {slot: slot for slot in range(POOL)}
        """From the longest unused to the latest."""

    def rows(self, keys: Sequence[Hashable], travel: float, reach: float) -> Indices:
        """A pair for each of up to `POOL` different keys, as it is after that much travel."""
        self.seat()
        assert self._block is not None
        known = {key: self._lent.pop(key) for key in keys if key in self._lent}
        slots = np.array(
            [known[k] if k in known else self._lent.pop(next(iter(self._lent))) for k in keys]
        )
        self._lent.update(zip(keys, slots.tolist(), strict=True))
        kept = np.exp((self._travel[slots] - travel) / reach) * [key in known for key in keys]
        self._travel[slots] = travel
        rows = self._block.start + 2 * slots[:, None] + np.arange(2)
        self._state.fade(rows.ravel(), kept.repeat(2))
        return rows

    def split(
        self,
        innovation: Innovation,
        keys: Sequence[Hashable],
        share: float,
        travel: float,
        reach: float,
    ) -> Innovation:
        """The innovation with that share of its noise moved into the state."""
        last = dict(zip(keys[:POOL], range(POOL), strict=False))
        size = innovation.residual.shape[1]
        rows = self.rows([*last], travel, reach)[:, :size].ravel()
        entries = innovation.entries(np.array([*last.values()])).ravel()
        by_error = np.zeros((innovation.residual.size, len(rows)))
        deviations = np.sqrt(share * innovation.noise[entries, entries])
        by_error[entries, np.arange(len(rows))] = deviations
        white = np.ones(len(by_error))
        white[entries] = np.sqrt(1 - share)
        return Innovation.of(
            self._state,
            innovation.residual - by_error.dot(self._state.values(rows)).reshape(-1, size),
            np.concatenate([innovation.jacobian, by_error], axis=1),
            np.concatenate([innovation.rows, rows]),
            innovation.noise * white * white[:, None],
        )
