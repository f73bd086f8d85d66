"""A small stochastic map over some blocks of a large one, with stand-ins for all the others.

Whatever is learnt of the blocks moves the other rows only through their old covariance with
them. So each other row changes by a fixed blend of a few stand-in rows, which the filter updates
like any landmark. Positions blend as complex numbers, so that the blend survives the invariant
filter's turns.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpstrf

from ekf_slam_ros.filters.stochastic_map import Block, StochasticMap
from ekf_slam_ros.geometry.arrays import Array, Indices

_NEGLIGIBLE = 1e-14  # variance, where the variances are scaled to about 1
_ROOM = 4096  # rows that may be added


class Patch:
    def __init__(self, whole: StochasticMap, blocks: Sequence[Block], robot: Block) -> None:
        rows = np.concatenate([block.rows for block in blocks])
        root, basis = _pivoted_root(own_covariance := whole.marginal(rows))
        rank, cross = len(basis), whole.columns(rows[basis])
        if rank:
            cross = dtrsm(1.0, root[basis], cross, side=1, lower=True, trans_a=1)
        cross[rows] = 0.0
        ((_, pairs),) = whole.positions_by_heading()
        is_other = np.ones(whole.size, dtype=bool)
        is_other[pairs] = is_other[rows] = False
        headings = np.flatnonzero(is_other)

        self.state = StochasticMap(len(rows) + (3 if len(headings) else 2) * rank + 24)
        self._robot = self.state.add_robot()
        own = [b for b in blocks if b is not robot]
        copies = [self.state.add(b.size, b.pivot and self._robot) for b in own]
        self.places = np.full(whole.size + _ROOM, -1)
        """Where each row of the whole stands here, or -1."""
        for block, copy in zip([robot, *own], [self._robot, *copies], strict=True):
            self.places[block.span] = copy.rows
        first, here = self.state.size, self.places[rows]
        self.state.add_positions(rank, self._robot)
        self.state.add(rank if len(headings) else 0)
        self._stand_ins = self.state.stand_ins = slice(first, self.state.size)

        self._slopes = np.zeros((whole.size + 1, self.state.size - first))
        x, y = pairs.T
        real, imaginary = slice(0, 2 * rank, 2), slice(1, 2 * rank, 2)
        self._slopes[x, real] = self._slopes[y, imaginary] = cross[x]
        self._slopes[y, real], self._slopes[x, imaginary] = cross[y], -cross[y]
        self.state.mean[here] = whole.mean[rows]
        covariance = self.state.covariance
        covariance[here[:, None], here] = own_covariance
        covariance[here, first : first + 2 * rank : 2] = root
        if len(headings):
            self._slopes[headings, 2 * rank :] = cross[headings]
            covariance[here, first + 2 * rank :] = root
        covariance[first:, :first] = covariance[:first, first:].T

    @property
    def grown(self) -> int:
        return int(self.state.size - self._stand_ins.stop)

    def deferred(self) -> tuple[Array, Array]:
        """The change of the stand-ins' covariance, as eigenvalues and vectors above rounding."""
        sizes, axes = np.linalg.eigh(self.state.covariance[self._stand_ins, self._stand_ins])
        kept = np.abs(sizes) > _NEGLIGIBLE * np.abs(sizes).max(initial=1.0)
        return sizes[kept], axes[:, kept]

    def add(self, block: Block) -> None:
        if self.places[block.start] < 0:
            self.places[block.span] = self.state.add(block.size, self._robot).rows
            self._slopes[block.span] = 0.0

    def find(self, rows: Indices) -> Indices | None:
        places = self.places.take(rows)
        return None if places.item(places.argmin()) < 0 else places

    def slopes(self, rows: Indices) -> Array:
        """Of rows of the whole by the stand-ins; zero for the patch's own."""
        return self._slopes.take(rows, 0, mode="clip")

    def mean(self, old: Array) -> Array:
        """Of the whole, from what it was."""
        mean, own = old.copy(), np.flatnonzero(self.places >= 0)
        mean[: len(self._slopes) - 1] += self._slopes[:-1] @ self.state.mean[self._stand_ins]
        mean[own] = self.state.mean[self.places[own]]
        return mean

    def marginal(self, rows: Indices, old: Array) -> Array:
        """Of any rows of the whole, from what it was."""
        places = self.places[rows]
        slopes, own = np.zeros((len(rows), self.state.size)), places >= 0
        slopes[:, self._stand_ins], slopes[own, places[own]] = self.slopes(rows), 1.0
        return old * np.outer(~own, ~own) + slopes @ self.state.covariance @ slopes.T

    def cross(self, slopes: Array) -> tuple[Indices, Array]:
        """The patch's rows of the whole, and the covariance of all rows with them."""
        own = np.flatnonzero(self.places >= 0)
        columns = self.state.columns(self.places[own])
        cross = slopes @ columns[self._stand_ins]
        cross[own] = columns[self.places[own]]
        return own, cross


def _pivoted_root(covariance: Array) -> tuple[Array, Indices]:
    """A root of the covariance, and the rows that determine all others. In those it is lower."""
    scales = np.sqrt(covariance.diagonal().clip(1e-200))[:, None]
    scaled = covariance / scales / scales.T * np.outer(scales > 1e-99, scales > 1e-99)
    lower, order, rank, _ = dpstrf(scaled, tol=_NEGLIGIBLE, lower=True)
    return scales * np.tril(lower)[order.argsort(), :rank], order[:rank] - 1
