"""A stochastic map whose updates touch only the landmarks near the robot, and are still exact.

This is the compressed filter (Guivant and Nebot, 2001). docs/reference/maths.md derives this form.
"""

from functools import partial

import numpy as np

from ekf_slam_ros.filters.deferred import DeferredUpdates
from ekf_slam_ros.filters.patch import Patch
from ekf_slam_ros.filters.stochastic_map import Block, StochasticMap
from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import wrap

# Rows that a patch may gain; by then its updates have cost about as much as a new one.
_GROWTH = 130
_PATCH_COST, _MAX_CREDIT = 12, 300  # in changes to the state, of which a frame makes about three
_SUSPENSION = 100  # changes; scans that are only matched make some tens between two frames


class CompressedMap(StochasticMap):
    """Reading `covariance` brings the whole map up to date, which costs O(n^2). `values`,
    `marginal`, `against` and `mean` are as exact, and leave the work deferred."""

    min_size_for_patch: float = 450
    """The state size from which a patch saves time."""

    def __init__(self) -> None:
        super().__init__()
        self._patch: Patch | None = None
        self._first_size = 0
        """The patch's size at the end of its first frame."""
        self._deferred = DeferredUpdates()
        self._current: Array | None = None
        self._credit = _MAX_CREDIT
        """Runs out where the view changes so fast that patches cost more than they save."""
        self._suspended_for = 0
        """How many more changes to the state are to be made without a patch."""

    @property
    def mean(self) -> Array:
        """To write to it, call `settle` first."""
        if self._patch is None:
            return self._mean[: self.size]
        if self._current is None:
            self._current = self._patch.mean(self.size)
            if len(self._angles) > 1:
                self._current[self._angles] = wrap(self._current[self._angles])
            self._current.flags.writeable = False
        return self._current

    @property
    def covariance(self) -> Array:
        self._catch_up()
        return self._stored

    @property
    def is_deferring(self) -> bool:
        return self._patch is not None or not self._deferred.is_clear

    @property
    def _stored(self) -> Array:
        return self._covariance[: self.size, : self.size]

    def settle(self) -> None:
        if (patch := self._patch) is None:
            return
        self._mean[: self.size], self._patch, self._current = self.mean, None, None
        self.settlings, self._first_size = self.settlings + 1, 0
        own, cross, factors, weights = patch.fold(self.size)
        self._deferred.add(self._stored, factors, weights)
        self._set_columns(own, cross.T)

    def do_deferred_work(self, is_busy: bool) -> bool:
        size = self._patch.state.size if self._patch else 0
        if size and not self._first_size:  # building the patch was enough work for this frame
            self._first_size = size
        elif size > self._first_size + _GROWTH:
            self.settle()
        elif not is_busy:
            self._deferred.advance(self._stored)
        return self._deferred.has_changes

    def suspend_patches(self) -> None:
        """Does without patches for the next frames."""
        self._suspended_for = max(self._suspended_for, _SUSPENSION)
        self._catch_up()

    def values(self, rows: Indices) -> Array:
        if self._patch is None:
            return self._mean[rows]
        places = self._patch.find(rows)
        return self.mean[rows] if places is None else self._patch.state.values(places)

    def value(self, row: int) -> float:
        if (patch := self._patch) is None:
            return self._mean.item(row)
        return patch.state.value(patch.places.item(row))

    def marginal(self, rows: Indices) -> Array:
        patch = self._patch
        if patch is not None and (places := patch.find(rows)) is not None:
            return patch.state.marginal(places)
        if self._deferred.is_clear:
            old = StochasticMap.marginal(self, rows)
        else:
            old = self._deferred.marginal(self._stored, rows)
        return old if patch is None else patch.marginal(rows, old)

    def against(self, rows: Indices, others: Indices) -> tuple[Array, Array]:
        if not self.is_deferring:
            return super().against(rows, others)
        old = partial(self._deferred.diagonal, self._stored)
        if self._patch is None:
            return old(rows), self._deferred.columns(self._stored, others).take(rows, 1)
        return self._patch.against(rows, others, old)

    def columns(self, rows: Indices) -> Array:
        self.settle()
        return self._old_columns(rows).T

    def around(self, rows: Indices) -> tuple[StochasticMap, Indices]:
        if (patch := self._patch) is None and self.size < self.min_size_for_patch:
            if not self._deferred.is_clear:
                self._catch_up()
            return self, rows
        self._current, self._credit = None, min(self._credit + 1, _MAX_CREDIT)
        if patch is not None and (places := patch.find(rows)) is not None:
            return patch.state, places
        if (patch := (patch and self._extended(patch, rows)) or self._new_patch(rows)) is None:
            self._catch_up()
            return self, rows
        return patch.state, patch.places[rows]

    def allocate(self, block: Block) -> None:
        if block.pivot is None:
            self.settle()
        super().allocate(block)
        self._current = None
        if self._patch is not None:
            self._patch.add(block)

    def add_form(self, factors: Array, weights: Array) -> None:
        if self._patch is not None or not self._deferred.is_clear:
            self._catch_up()
        super().add_form(factors, weights)

    def shift(self, correction: Array) -> None:
        self.settle()
        super().shift(correction)

    def compact(self) -> None:
        self._catch_up()
        super().compact()

    def _catch_up(self) -> None:
        self.settle()
        if not self._deferred.is_clear:
            self._deferred.finish(self._stored)

    def _old_columns(self, rows: Indices) -> Array:
        """These columns of the covariance as it was before the patch, transposed."""
        if self._deferred.is_clear:
            return super().columns(rows).T
        return self._deferred.columns(self._stored, rows)

    def _set_columns(self, rows: Indices, cross: Array) -> None:
        super()._set_columns(rows, cross)
        self._deferred.forget(rows)

    def _new_patch(self, rows: Indices) -> Patch | None:
        """A patch over these rows and all non-landmark rows; None if the whole map is to be
        used."""
        self.settle()
        robots = [*self._positions]
        self._suspended_for = max(self._suspended_for - 1, 0)
        if len(robots) != 1 or self.is_map_held or self._suspended_for:
            return None
        self._credit -= _PATCH_COST
        if self._credit < 0:
            self._suspended_for, self._credit = _MAX_CREDIT, 3 * _PATCH_COST
        rest = [block for block in self.blocks if block.pivot is None]
        patch = Patch(self, robots[0], rest, self.mean)
        self._patch = self._extended(patch, rows, [*robots, *rest])
        return self._patch

    def _extended(
        self, patch: Patch, rows: Indices, first: list[Block] | None = None
    ) -> Patch | None:
        """The patch with these rows added; None if it would be nearly as large as the map."""
        missing = rows[patch.places.take(rows) < 0].tolist()
        blocks = [*dict.fromkeys([*(first or ()), *map(self.block_at, missing)])]
        rows = np.concatenate([block.rows for block in blocks])
        if self.min_size_for_patch and patch.state.size + 4 * len(rows) > 0.7 * self.size:
            return None
        patch.take_in(blocks, rows, self._old_columns(rows))
        return patch
