"""A stochastic map whose updates touch only the landmarks near the robot, and lose nothing.

This is the compressed filter (Guivant and Nebot, 2001). docs/maths.md derives this form of it.
"""

import numpy as np

from ekf_slam_ros.filters.patch import Patch
from ekf_slam_ros.filters.stochastic_map import Block, StochasticMap
from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import wrap

_NEARBY = 3.0  # landmarks in a patch, per one in view
_MIN_NEARBY = 16
_ASIDE = 10.0  # m ahead that count like one to the side or behind
_GROWTH = 90  # rows of new landmarks that a patch takes
_PATCH_COST, _MAX_CREDIT = 12, 300  # in changes to the state, of which a frame makes about three


class CompressedMap(StochasticMap):
    """Reading `covariance` brings the whole map up to date, which costs O(n^2). `values`,
    `marginal` and `mean` are as exact, and leave the work deferred."""

    worthwhile: float = 450
    """The rows from which a patch pays."""

    def __init__(self) -> None:
        super().__init__()
        self._patch: Patch | None = None
        self._current: Array | None = None
        self._reach = self._seen = 0.0
        """How far and how many landmarks have lately been in view."""
        self._credit = _MAX_CREDIT
        """Runs out where the view changes so fast that patches cost more than they save."""

    @property
    def mean(self) -> Array:
        """To write to it, call `settle` first."""
        if self._patch is None:
            return self._mean[: self.size]
        if self._current is None:
            self._current = self._patch.mean(self._mean[: self.size])
            self._current[self._angles] = wrap(self._current[self._angles])
            self._current.flags.writeable = False
        return self._current

    @property
    def covariance(self) -> Array:
        self.settle()
        return self._covariance[: self.size, : self.size]

    def settle(self) -> None:
        if (patch := self._patch) is None:
            return
        self._mean[: self.size], self._patch, self._current = self.mean, None, None
        self.settlings += 1
        slopes, (sizes, axes) = patch.slopes(np.arange(self.size)), patch.deferred()
        self.add_form(axes.T @ slopes.T, sizes)
        self._set_columns(*patch.cross(slopes))

    def values(self, rows: Indices) -> Array:
        if self._patch is None:
            return self._mean[rows]
        places = self._patch.find(rows)
        return self.mean[rows] if places is None else self._patch.state.values(places)

    def marginal(self, rows: Indices) -> Array:
        if self._patch is None:
            return super().marginal(rows)
        if (places := self._patch.find(rows)) is not None:
            return self._patch.state.marginal(places)
        return self._patch.marginal(rows, super().marginal(rows))

    def columns(self, rows: Indices) -> Array:
        self.settle()
        return super().columns(rows)

    def around(self, rows: Indices) -> tuple[StochasticMap, Indices]:
        self._current, self._credit = None, min(self._credit + 1, _MAX_CREDIT)
        patch = self._patch
        if patch is not None and patch.grown <= _GROWTH and (at := patch.find(rows)) is not None:
            return patch.state, at
        self.settle()
        if self.size < self.worthwhile or self.held_from is not None or self._credit < 0:
            return self, rows
        self._credit -= _PATCH_COST
        if self._credit < 0:
            self._credit = -_MAX_CREDIT
        self._patch = patch = self._new_patch(rows)
        return (self, rows) if patch is None else (patch.state, patch.places[rows])

    def seat(self, block: Block) -> None:
        if block.pivot is None:
            self.settle()
        super().seat(block)
        self._current = None
        if self._patch is not None:
            self._patch.add(block)

    def add_form(self, factors: Array, weights: Array) -> None:
        self.settle()
        super().add_form(factors, weights)

    def shift(self, correction: Array) -> None:
        self.settle()
        super().shift(correction)

    def _new_patch(self, rows: Indices) -> Patch | None:
        """Over these rows, all that are not landmarks, and the landmarks next to come in view."""
        every = [*self.blocks]
        robots = [block for block in every if block.pivot is block]
        if len(robots) != 1:
            return None
        starts = np.array([block.start for block in every])
        chosen = np.array([block.pivot in (None, block) for block in every])
        wanted = np.array([*set((starts.searchsorted(rows, "right") - 1).tolist())])
        wanted = wanted[~chosen[wanted]]
        x, y, yaw = self._mean[robots[0].span]
        rays = self._mean[starts] - x + 1j * (self._mean[(starts + 1) % self.size] - y)
        seeded = wanted[self._mean[starts[wanted]] != 0]  # a landmark just added is at the origin
        self._reach = max(0.9 * self._reach, np.abs(rays[seeded]).max(initial=0.0))
        self._seen = max(0.9 * self._seen, len(wanted))
        waits = np.where(chosen, np.inf, _drive_to_see(rays * np.exp(-1j * yaw), self._reach))
        chosen[waits.argsort()[: max(_MIN_NEARBY, int(_NEARBY * self._seen))]] = True
        chosen[wanted] = True
        blocks = [every[index] for index in np.flatnonzero(chosen)]
        if self.worthwhile and 4 * sum(block.size for block in blocks) > self.size:
            return None
        return Patch(self, blocks, robots[0])


def _drive_to_see(rays: Array, reach: float) -> Array:
    """About how far the robot drives before each comes in view, if it mostly goes straight."""
    ahead = rays.real.clip(0)
    return ahead + _ASIDE * (np.abs(rays - ahead) - reach).clip(0)
