"""A small stochastic map over some blocks of a large one, with stand-ins for all the others.

Whatever is learnt of the blocks moves the other rows only through their old covariance with
them. So each other row changes by a fixed blend of a few stand-in rows, which the filter updates
like any landmark. Positions blend as complex numbers, so that the blend survives the invariant
filter's turns. A block that joins later brings stand-ins for what the earlier ones leave of it
unexplained, as in a Cholesky factorisation.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dpstrf, dtrtri

from ekf_slam_ros.filters.stochastic_map import Block, StochasticMap
from ekf_slam_ros.geometry.arrays import Array, Indices

_NEGLIGIBLE = 1e-14  # share of a row's variance
_ROOM = 4096  # rows that may be added


class Patch:
    """`rest` are the blocks that are no landmarks. `mean` is the whole's, as it is now."""

    def __init__(
        self, whole: StochasticMap, robot: Block, rest: Sequence[Block], mean: Array
    ) -> None:
        size = len(mean)
        self._old = np.append(mean, 0.0)
        """Like all arrays over the whole's rows, it ends in one that stands for any later."""
        ((_, pairs),) = whole.positions_by_heading()
        x, y = pairs.T
        self._partners, self._kinds = np.arange(size + 1), np.zeros((3, size + 1))
        """How a row takes the real, the imaginary and the headings' stand-ins. It takes the second
        by its partner's blend."""
        self._partners[x], self._partners[y] = y, x
        self._kinds[0, x] = self._kinds[0, y] = self._kinds[1, y] = 1.0
        self._kinds[1, x] = -1.0
        self._kinds[2, :size] = 1.0 - self._kinds[0, :size]
        if self._kinds[2].sum() == 1 + sum(block.size for block in rest):
            self._kinds = self._kinds[:2]
        self._blends, self._rank = np.empty((64, size + 1)), 0
        self._stand_ins = np.zeros((len(self._kinds), 0), dtype=int)

        self.state = StochasticMap()
        self._robot = self.state.add_robot()
        self.places = np.full(size + _ROOM, -1)
        """Where each row of the whole stands here, or -1."""
        self.places[robot.span] = self._robot.rows
        self._own = robot.rows
        """Those that stand here."""

    def take_in(self, blocks: Sequence[Block], rows: Indices, columns: Array) -> None:
        """`columns` has the old covariance of each of their `rows` with all, and is used up."""
        state, size, rank = self.state, len(self._old) - 1, self._rank
        old, slopes, earlier = columns.take(rows, 1), self._slopes(rows), self._stand_ins.ravel()
        columns = columns[:, :size]
        if rank:
            columns -= self._blends[:rank].take(rows, 1).T @ self._blends[:rank, :size]
        self._add_blends(columns, rows, old.diagonal())
        self._seat(blocks, self._rank - rank)
        self._own = (self.places >= 0).nonzero()[0]

        here, stand_ins = self.places[rows], self._stand_ins
        cross = slopes.T.dot(state.columns(earlier).T)
        cross[:, here] = old + cross.take(earlier, 1).dot(slopes)
        cross[:, stand_ins[::2]] += self._blends[: self._rank].take(rows, 1).T[:, None]
        state.set_rows(here, self._old[rows] + state.values(earlier).dot(slopes), cross.T)

    def add(self, block: Block) -> None:
        """A new one, which is about to be assigned."""
        if self.places[block.start] < 0:
            self.places[block.span] = self.state.add(block.size, self._robot).rows
            self._own = np.concatenate([self._own, block.rows])

    def find(self, rows: Indices) -> Indices | None:
        places = self.places.take(rows)
        return None if places.item(places.argmin()) < 0 else places

    def mean(self, size: int) -> Array:
        """Of the whole, which has that many rows by now."""
        changes = self.state.values(self._stand_ins).dot(self._blends[: self._rank])
        changes[1] = changes[1].take(self._partners)
        changes *= self._kinds
        mean = np.zeros(size + 1)
        mean[: len(self._old)] = sum(changes, self._old)
        mean[self._own] = self.state.values(self.places.take(self._own))
        return mean[:size]

    def marginal(self, rows: Indices, old: Array) -> Array:
        """Of any rows of the whole, from what it was."""
        slopes, is_other = self._by_state(rows)
        return old * np.outer(is_other, is_other) + slopes.T @ self.state.covariance @ slopes

    def against(self, rows: Indices, others: Indices, old: Array) -> tuple[Array, Array]:
        """As `StochasticMap.against`, from the `old` variances. The `others` must be here."""
        places, at = self.places.take(rows), self.places.take(others)
        variances, cross = self.state.against(places, at)
        if len(far := (places < 0).nonzero()[0]):
            slopes, stand_ins = self._slopes(rows[far]), self._stand_ins.ravel()
            columns = self.state.columns(stand_ins).T
            spread = columns.take(stand_ins, 1).dot(slopes)
            variances[far] = old[far] + np.einsum("ij,ij->j", spread, slopes)
            cross[:, far] = columns.take(at, 1).T.dot(slopes)
        return variances, cross

    def fold(self, size: int) -> tuple[Indices, Array, Array, Array]:
        """The patch's rows of the whole, and their covariance with all rows, one to a row. Then the
        change among the others, as the `Backlog` takes it."""
        own, stand_ins, known = self._own, self._stand_ins.ravel(), len(self._old) - 1
        slopes, columns = self._slopes(np.arange(known + 1)), self.state.columns(self.places[own]).T
        cross = np.empty((len(own), size))
        np.matmul(columns.take(stand_ins, 1), slopes[:, :known], out=cross[:, :known])
        cross[:, own] = columns.take(self.places[own], 1)
        return own, cross, slopes, self.state.marginal(stand_ins)

    def _slopes(self, rows: Indices) -> Array:
        """Of rows outside, by the stand-ins: one of those to a row."""
        blends, kinds = self._blends[: self._rank], self._kinds.take(rows, 1, mode="clip")
        slopes = blends.take(rows, 1, mode="clip") * kinds[:, None]
        slopes[1] = blends.take(self._partners.take(rows, mode="clip"), 1) * kinds[1]
        return slopes.reshape(-1, len(rows))

    def _by_state(self, rows: Indices) -> tuple[Array, Array]:
        places = self.places[rows]
        slopes, is_other = np.zeros((self.state.size, len(rows))), places < 0
        slopes[self._stand_ins.ravel()] = self._slopes(rows) * is_other
        slopes[places[~is_other], ~is_other] = 1.0
        return slopes, is_other

    def _add_blends(self, unexplained: Array, rows: Indices, variances: Array) -> None:
        """Whitens those of the columns that determine the rest."""
        scales = np.where(variances > 1e-200, variances, np.inf) ** -0.5
        scaled = unexplained.take(rows, 1) * scales * scales[:, None]
        if scaled.diagonal().max() <= _NEGLIGIBLE:
            return
        lower, order, rank, _ = dpstrf(scaled, tol=_NEGLIGIBLE, lower=True)
        basis, end = order[:rank] - 1, self._rank + rank
        whitener = np.tril(dtrtri(lower[:rank, :rank], lower=True)[0]) * scales[basis]
        if end > len(self._blends):
            self._blends = np.concatenate([self._blends, np.empty((end, len(self._old)))])
        self._blends[self._rank : end, :-1] = whitener.dot(unexplained[basis])
        self._blends[self._rank : end, -1], self._rank = 0.0, end

    def _seat(self, blocks: Sequence[Block], rank: int) -> None:
        """Gives rows to the blocks, and to that many more stand-ins of each kind."""
        state, kinds = self.state, len(self._kinds)
        state.reserve(sum(block.size for block in blocks) + kinds * rank)
        for block in blocks:
            if block.pivot is not block:
                self.places[block.span] = state.add(block.size, block.pivot and self._robot).rows
        if rank:
            new = state.add_positions(rank, self._robot).rows.reshape(-1, 2).T
            new = np.vstack([new, state.add(rank).rows]) if kinds == 3 else new
            self._stand_ins = np.concatenate([self._stand_ins, new], axis=1)
            state.stand_ins = self._stand_ins.ravel()
