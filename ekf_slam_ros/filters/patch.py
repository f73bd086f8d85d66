"""The compressed filter's local state: some blocks of a large map, plus auxiliary rows.

An update of the blocks changes the other rows only through their old cross-covariance with the
blocks. So each other row changes by a fixed linear combination of a few auxiliary rows, which the
filter updates like any landmark. Positions combine as complex numbers, which commutes with the
invariant filter's rotation. A block that joins later adds auxiliary rows for the part of its
covariance that the existing ones do not explain, as in a Cholesky factorisation.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg.lapack import dpstrf, dtrtri

from ekf_slam_ros.filters.stochastic_map import Block, StochasticMap
from ekf_slam_ros.geometry.arrays import Array, Indices

_NEGLIGIBLE = 1e-14  # share of a row's variance
_ROOM = 4096  # rows that may be added


class _PatchState(StochasticMap):
    def __init__(self, whole: StochasticMap, robot: Block, places: Indices) -> None:
        super().__init__()
        self._whole, self._robot, self._places = whole, robot, places

    def sensor_heading(self, heading: int) -> list[int]:
        return [*map(self._places.item, self._whole.sensor_heading(self._robot.start + 2))]


class Patch:
    """`whole` is the full map, `mean` its current mean, and `rest` its non-landmark blocks."""

    def __init__(
        self, whole: StochasticMap, robot: Block, rest: Sequence[Block], mean: Array
    ) -> None:
        size = len(mean)
        self._old = np.append(mean, 0.0)
        """Like all arrays over the full map's rows, it has one extra entry for rows added later."""
        ((_, pairs),) = whole.positions_by_heading()
        x, y = pairs.T
        self._partners, self._kinds = np.arange(size + 1), np.zeros((3, size + 1))
        """Each row's factor on the real, the imaginary and the headings' auxiliary rows. For the
        imaginary ones a row uses its partner's coefficients: x those of y, and y those of x."""
        self._partners[x], self._partners[y] = y, x
        self._kinds[0, x] = self._kinds[0, y] = self._kinds[1, y] = 1.0
        self._kinds[1, x] = -1.0
        self._kinds[2, :size] = 1.0 - self._kinds[0, :size]
        if self._kinds[2].sum() == 1 + sum(block.size for block in rest):
            self._kinds = self._kinds[:2]
        self._coefficients, self._rank = np.empty((64, size + 1)), 0
        self._auxiliary = np.zeros((len(self._kinds), 0), dtype=int)

        self.places = np.full(size + _ROOM, -1)
        """For each row of the full map, its row in the patch, or -1."""
        self.state = _PatchState(whole, robot, self.places)
        self._robot = self.state.add_robot()
        self.places[robot.span] = self._robot.rows
        self._own = robot.rows
        """The rows of the full map that are in the patch."""

    def take_in(self, blocks: Sequence[Block], rows: Indices, columns: Array) -> None:
        """Adds blocks. `columns` is the old covariance of their `rows` with all; it is
        overwritten."""
        state, size, rank = self.state, len(self._old) - 1, self._rank
        old, jacobian, earlier = (
            columns.take(rows, 1),
            self._jacobian(rows),
            self._auxiliary.ravel(),
        )
        columns = columns[:, :size]
        if rank:
            columns -= self._coefficients[:rank].take(rows, 1).T @ self._coefficients[:rank, :size]
        self._add_coefficients(columns, rows, old.diagonal())
        self._allocate(blocks, self._rank - rank)
        self._own = (self.places >= 0).nonzero()[0]

        here, auxiliary = self.places[rows], self._auxiliary
        cross = jacobian.T.dot(state.columns(earlier).T)
        cross[:, here] = old + cross.take(earlier, 1).dot(jacobian)
        cross[:, auxiliary[::2]] += self._coefficients[: self._rank].take(rows, 1).T[:, None]
        state.set_rows(here, self._old[rows] + state.values(earlier).dot(jacobian), cross.T)

    def add(self, block: Block) -> None:
        """Adds a new block, which is about to be assigned."""
        if self.places[block.start] < 0:
            self.places[block.span] = self.state.add(block.size, self._robot).rows
            self._own = np.concatenate([self._own, block.rows])

    def find(self, rows: Indices) -> Indices | None:
        places = self.places.take(rows)
        return None if places.item(places.argmin()) < 0 else places

    def mean(self, size: int) -> Array:
        """The mean of the full map, which now has `size` rows."""
        changes = self.state.values(self._auxiliary).dot(self._coefficients[: self._rank])
        changes[1] = changes[1].take(self._partners)
        changes *= self._kinds
        mean = np.zeros(size + 1)
        mean[: len(self._old)] = sum(changes, self._old)
        mean[self._own] = self.state.values(self.places.take(self._own))
        return mean[:size]

    def marginal(self, rows: Indices, old: Array) -> Array:
        """The covariance of any rows of the full map, from their `old` one before the patch."""
        jacobian, is_other = self._by_state(rows)
        return old * np.outer(is_other, is_other) + jacobian.T @ self.state.covariance @ jacobian

    def against(
        self, rows: Indices, others: Indices, old: Callable[[Indices], Array]
    ) -> tuple[Array, Array]:
        """As `StochasticMap.against`, with `old` giving the variances before the patch. `others`
        must be in the patch."""
        places, at = self.places.take(rows), self.places.take(others)
        variances, cross = self.state.against(places, at)
        if len(far := (places < 0).nonzero()[0]):
            jacobian, auxiliary = self._jacobian(rows[far]), self._auxiliary.ravel()
            columns = self.state.columns(auxiliary).T
            weighted = columns.take(auxiliary, 1).dot(jacobian)
            variances[far] = old(rows[far]) + np.einsum("ij,ij->j", weighted, jacobian)
            cross[:, far] = columns.take(at, 1).T.dot(jacobian)
        return variances, cross

    def fold(self, size: int) -> tuple[Indices, Array, Array, Array]:
        """What to write back to the full map: the patch's rows, their covariance with all rows
        (transposed), and the factors and weights of the change in the other rows' covariance."""
        own, auxiliary, known = self._own, self._auxiliary.ravel(), len(self._old) - 1
        jacobian, columns = (
            self._jacobian(np.arange(known + 1)),
            self.state.columns(self.places[own]).T,
        )
        cross = np.empty((len(own), size))
        np.matmul(columns.take(auxiliary, 1), jacobian[:, :known], out=cross[:, :known])
        cross[:, own] = columns.take(self.places[own], 1)
        return own, cross, jacobian, self.state.marginal(auxiliary)

    def _jacobian(self, rows: Indices) -> Array:
        """The Jacobian of rows outside the patch by the auxiliary rows, transposed."""
        coefficients, kinds = (
            self._coefficients[: self._rank],
            self._kinds.take(rows, 1, mode="clip"),
        )
        jacobian = coefficients.take(rows, 1, mode="clip") * kinds[:, None]
        jacobian[1] = coefficients.take(self._partners.take(rows, mode="clip"), 1) * kinds[1]
        return jacobian.reshape(-1, len(rows))

    def _by_state(self, rows: Indices) -> tuple[Array, Array]:
        places = self.places[rows]
        jacobian, is_other = np.zeros((self.state.size, len(rows))), places < 0
        jacobian[self._auxiliary.ravel()] = self._jacobian(rows) * is_other
        jacobian[places[~is_other], ~is_other] = 1.0
        return jacobian, is_other

    def _add_coefficients(self, unexplained: Array, rows: Indices, variances: Array) -> None:
        """Whitens a basis of the unexplained columns, found by pivoted Cholesky factorisation."""
        scales = np.where(variances > 1e-200, variances, np.inf) ** -0.5
        scaled = unexplained.take(rows, 1) * scales * scales[:, None]
        if scaled.diagonal().max() <= _NEGLIGIBLE:
            return
        lower, order, rank, _ = dpstrf(scaled, tol=_NEGLIGIBLE, lower=True)
        basis, end = order[:rank] - 1, self._rank + rank
        whitener = np.tril(dtrtri(lower[:rank, :rank], lower=True)[0]) * scales[basis]
        if end > len(self._coefficients):
            self._coefficients = np.concatenate(
                [self._coefficients, np.empty((end, len(self._old)))]
            )
        self._coefficients[self._rank : end, :-1] = whitener.dot(unexplained[basis])
        self._coefficients[self._rank : end, -1], self._rank = 0.0, end

    def _allocate(self, blocks: Sequence[Block], rank: int) -> None:
        """Allocates rows for the blocks, and `rank` more auxiliary rows of each kind."""
        state, kinds = self.state, len(self._kinds)
        state.reserve(sum(block.size for block in blocks) + kinds * rank)
        for block in blocks:
            if block.pivot is not block:
                self.places[block.span] = state.add(block.size, block.pivot and self._robot).rows
        if rank:
            new = state.add_positions(rank, self._robot).rows.reshape(-1, 2).T
            new = np.vstack([new, state.add(rank).rows]) if kinds == 3 else new
            self._auxiliary = np.concatenate([self._auxiliary, new], axis=1)
            state.auxiliary = self._auxiliary.ravel()
