"""One Gaussian over robots, their calibration and the landmarks, and the layout of its rows."""

import math
from array import array
from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import lru_cache

import numpy as np
from scipy.linalg.blas import dgemm

from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import wrap

_GROWTH = 1.15  # BLAS works on whole columns of the buffer, so spare rows cost time
_ROUNDING = 1e-9  # share of a variance by which an update may overshoot zero
_NOWHERE = 1 << 40  # a row that no state has
_NO_SPAN, _NO_ROWS = slice(_NOWHERE, _NOWHERE), np.full(3, _NOWHERE)


class Block:
    """Consecutive rows of the state, or none while its submap is closed.

    A block with a `pivot` is `[x, y]` or `[x, y, yaw]` in the map. The pivot is the robot whose
    heading it turns with in the invariant filter; a robot is its own pivot.
    """

    __slots__ = ("pivot", "reach", "rows", "size", "span", "start", "used")

    def __init__(self, size: int, pivot: "Block | None" = None) -> None:
        self.size, self.pivot = size, pivot
        self.used = 0
        """The frame in which it was last needed."""
        self.reach = 0.0
        """How far the landmark extends from its position."""
        self.leave()

    def leave(self) -> None:
        self.start, self.span, self.rows = _NOWHERE, _NO_SPAN, _NO_ROWS

    def move_to(self, start: int) -> None:
        self.start, self.span = start, slice(start, start + self.size)
        self.rows = np.arange(start, start + self.size)


class StochasticMap:
    """The mean and covariance, in storage that grows geometrically and is changed in place."""

    def __init__(self, capacity: int = 0) -> None:
        self.size = 0
        self.settlings = self.compactions = 0
        """How often deferred work was done, and how often rows were moved."""
        self.auxiliary: Indices | None = None
        """A patch's auxiliary rows. They hold changes of a covariance, so a variance may be
        negative."""
        self.is_map_held = False
        """Whether landmarks count in every gain but are never corrected (Schmidt's filter)."""
        self.mount_yaws: dict[Block, list[Block]] = {}
        """By robot, the blocks that add to its heading to give its sensor's."""
        self._free = array("q")
        """The rows that belong to no landmark."""
        self._blocks: dict[int, Block] = {}
        """By first row, in that order."""
        self._spare: dict[tuple[int, Block | None], list[int]] = defaultdict(list)
        """By size and pivot, the first rows of released blocks. Their contents are never read."""
        self._mean = np.zeros(capacity)
        self._covariance = np.zeros((capacity, capacity), order="F")
        self._positions: dict[Block, array[int]] = defaultdict(lambda: array("q"))
        """By pivot, the rows that turn with it."""
        self._groups: list[tuple[int, Indices]] | None = None
        self._angles = np.zeros(0, dtype=int)

    @property
    def mean(self) -> Array:
        return self._mean[: self.size]

    @property
    def covariance(self) -> Array:
        return self._covariance[: self.size, : self.size]

    @property
    def blocks(self) -> Collection[Block]:
        return self._blocks.values()

    @property
    def angles(self) -> Indices:
        return self._angles

    @property
    def spare_rows(self) -> int:
        return sum(size * len(starts) for (size, _), starts in self._spare.items())

    def position_rows(self) -> Indices:
        """The row of each position's x, without the released ones."""
        return np.array([block.start for block in self._in_use() if block.pivot])

    def block_at(self, row: int) -> Block:
        while row not in self._blocks:
            row -= 1
        return self._blocks[row]

    def settle(self) -> None:
        """Does enough of the deferred work that `mean` may be written to."""

    def do_deferred_work(self, is_busy: bool) -> bool:
        """Does one frame's part of the deferred work, or if `is_busy` only what cannot wait. True
        if some is left."""
        return False

    def around(self, rows: Indices) -> tuple["StochasticMap", Indices]:
        """The map in which to update these rows (this one or a patch), and their indices in it."""
        return self, rows

    def values(self, rows: Indices) -> Array:
        """A copy of the mean of these rows."""
        return self._mean[rows]

    def value(self, row: int) -> float:
        """The mean of one non-landmark row."""
        return self._mean.item(row)

    def columns(self, rows: Indices) -> Array:
        """The covariance of the whole state with these rows."""
        return self._covariance.T.take(rows, 0).T[: self.size]

    def padded_rows(self, rows: Indices | list[int] | int) -> Array:
        """As `columns`, transposed, for a map that `around` returned. Zeros pad them to the
        buffer's length, so that whatever is computed from them fits `add_form` without a copy."""
        return self._covariance.T.take(rows, 0)

    def marginal(self, rows: Indices) -> Array:
        """The covariance of these rows."""
        if len(self._mean) > 20 * len(rows) + 300:
            return self._covariance[rows[:, None], rows]
        return self._covariance.T.take(rows, 0).take(rows, 1)

    def against(self, rows: Indices, others: Indices) -> tuple[Array, Array]:
        """The variances of these rows, and their covariance with each of a few `others`."""
        used = self._covariance[: self.size, : self.size]
        return used.diagonal().take(rows), used.T[others].take(rows, 1)

    def reserve(self, rows: int) -> None:
        """Makes room for that many more rows."""
        if (needed := self.size + rows) > len(self._mean):
            self._resize(int(min(needed * _GROWTH, needed * 1.04 + 80)) + 4)

    def add(self, size: int, pivot: Block | None = None) -> Block:
        """New rows. Those with a pivot must then be assigned; the others are zero."""
        self.allocate(block := Block(size, pivot))
        return block

    def allocate(self, block: Block) -> None:
        """Gives a block rows: released ones if it has a pivot, else at the end."""
        if block.pivot is not None and self._spare[block.size, block.pivot]:
            block.move_to(self._spare[block.size, block.pivot].pop())
            self._mean[block.span] = 0.0
            self._blocks[block.start] = block
        else:
            self._append(block)

    def add_positions(self, count: int, pivot: Block) -> Block:
        """Appends that many `[x, y]` pairs of zeros, as one block."""
        self._positions[pivot].extend((block := self.add(2 * count)).rows.tolist())
        self._groups = None
        return block

    def add_robot(self) -> Block:
        """Appends a robot's pose."""
        block = Block(3)
        block.pivot = block
        self._append(block)
        return block

    def release(self, block: Block) -> None:
        """Marginalises a landmark out, in O(1)."""
        self._blocks[block.start] = spare = Block(block.size, block.pivot)
        spare.move_to(block.start)
        self._spare[block.size, block.pivot].append(block.start)
        block.leave()

    def compact(self) -> None:
        """Closes the gaps that released blocks left, in O(n^2)."""
        self.settle()
        blocks = self._in_use()
        kept = np.concatenate([block.rows for block in blocks])
        size, columns = len(kept), self._covariance.T
        for new, old in enumerate(kept.tolist()):  # in place, as fresh memory costs five times more
            columns[new, :size] = columns[old].take(kept)
        self._mean[:size], self._mean[size:] = self._mean[kept], 0.0
        columns[size:] = columns[:size, size:] = 0.0
        self._blocks, self.size, self._angles = {}, 0, self._angles[:0]
        self.compactions += 1
        self._spare.clear()
        self._free = array("q")
        self._positions.clear()
        for block in blocks:
            self._append(block)
        if len(self._mean) > 1.5 * size:
            self._resize(size)

    def repivot(self, old: Block, new: Block) -> None:
        """Lets the landmarks that turn with one robot turn with another."""
        self.settle()
        self._positions.clear()
        for block in self.blocks:
            block.pivot = new if block.pivot is old is not block else block.pivot
            if block.pivot is not None:
                self._positions[block.pivot].extend((block.start, block.start + 1))
        for size in (2, 3):
            spare = self._spare.pop((size, old), [])
            self._spare[size, new] += spare
        self._groups = None

    def copy(self) -> "StochasticMap":
        """Copies the mean and the covariance, without the blocks."""
        other = StochasticMap()
        other._covariance, other._mean = self.covariance.copy("F"), self.mean.copy()
        other.size = self.size
        return other

    def assign(
        self,
        span: slice,
        value: Array,
        noise: Array,
        jacobian: Array | None = None,
        sources: Indices | None = None,
    ) -> None:
        """Sets rows to a function of the `sources` rows, or to a constant, plus noise, in O(n)."""
        size = len(value)
        rows = np.arange(span.start, span.stop)
        state, rows = self.around(rows if sources is None else np.concatenate([rows, sources]))
        span, covariance = slice(rows[0], rows[0] + size), state.covariance
        if jacobian is None or sources is None:
            cross, own = np.zeros((state.size, size)), noise
        else:
            cross = state.columns(rows[size:]).dot(jacobian.T)
            own = jacobian.dot(cross.take(rows[size:], 0)) + noise
        cross[span] = 0.5 * (own + own.T)
        covariance[:, span] = cross
        covariance[span] = cross.T
        state._mean[span] = value

    def advance(self, rows: Indices, value: Array, noise: Array, jacobian: Array) -> None:
        """As `assign`, where the sources are consecutive and start with the rows to set."""
        state, rows = self.around(rows)
        first, covariance = rows.item(0), state._covariance
        span, sources = slice(first, first + len(value)), slice(first, first + len(rows))
        cross = covariance[:, sources].dot(jacobian.T)
        cross[span] = jacobian.dot(cross[sources]) + noise
        covariance[span], covariance[:, span], state._mean[span] = cross.T, cross, value

    def assign_rows(
        self,
        rows: Indices,
        value: Array,
        noise: Array,
        jacobian: Array | None = None,
        sources: Indices | None = None,
    ) -> None:
        """As `assign`, for many rows anywhere in the state."""
        if jacobian is None or sources is None:
            self.settle()
            cross, own = np.zeros((self.size, len(rows))), noise
        else:
            cross = self.columns(sources).dot(jacobian.T)
            own = jacobian.dot(cross.take(sources, 0)) + noise
        cross[rows] = 0.5 * (own + own.T)
        self.set_rows(rows, value, cross)

    def set_rows(self, rows: Indices, value: Array, cross: Array) -> None:
        """Sets their mean, and their covariance with the whole state. Call `settle` first."""
        self._mean[rows] = value
        self._set_columns(rows, cross)

    def set_mean(self, rows: Indices, value: Array) -> None:
        """Leaves the covariance as it is."""
        state, rows = self.around(rows)
        state._mean[rows] = value

    def add_variance(self, rows: Indices, variances: Sequence[float] | Array) -> None:
        """Adds independent noise to these rows, which must differ."""
        state, rows = self.around(rows)
        state._covariance.T.ravel()[:: len(state._mean) + 1][rows] += variances

    def scale(self, rows: Indices, factors: Array) -> None:
        """Multiplies each of these rows, which must differ, by a factor."""
        state, rows = self.around(rows)
        columns = state._covariance.T.take(rows, 0) * factors[:, None]
        columns[:, rows] *= factors
        state._covariance.T[rows] = columns
        state._covariance[rows] = columns
        state._mean[rows] *= factors

    def is_valid_update(self, root: Array, correction: Array) -> bool:
        """Whether an update is finite, and P - root^T root has no negative variance. Both are
        padded as in `padded_rows`."""
        left = self._covariance.diagonal() - _margins(len(root)).dot(root * root)
        if self.auxiliary is not None:
            left[self.auxiliary] = 0.0
        is_positive = left.item(left.argmin()) >= -(_ROUNDING**2)
        return is_positive and math.isfinite(correction.dot(correction))

    def without_held(self, change: Array) -> Array:
        """A change of the mean, with zeros for the rows that are held."""
        if not self.is_map_held:
            return change
        free, result = np.array(self._free), np.zeros(len(change))
        result[free] = change[free]
        return result

    def add_form(self, factors: Array, weights: Array) -> None:
        """P += factors^T weights factors, in place. The covariance among held rows is unchanged.

        `weights` is a symmetric matrix, or its diagonal. `factors` may be padded.
        """
        used = factors[:, : self.size]
        weighed = weights.dot(used) if weights.ndim == 2 else weights[:, None] * used
        if self.is_map_held:
            free = np.array(self._free)
            before = self._covariance.T.take(free, 0)[:, : self.size]
            self._set_columns(free, (before + weighed.take(free, 1).T.dot(used)).T)
        elif len(factors):
            if factors.shape[1] < len(self._mean):
                factors = np.zeros((len(used), len(self._mean)))
                factors[:, : self.size] = used
            in_use = self._covariance[:, : self.size]
            dgemm(1.0, factors.T, weighed.T, 1.0, in_use, 0, 1, 1)  # B transposed, in place

    def shift(self, correction: Array) -> None:
        """Adds a correction, which may be padded, to the mean, and wraps the angles."""
        mean = self._mean
        mean[: len(correction)] += correction
        angles = mean.take(self._angles).tolist()
        if max(angles) > math.pi or min(angles) < -math.pi:
            mean[self._angles] = wrap(mean[self._angles])

    def positions_by_heading(self) -> list[tuple[int, Indices]]:
        """For each robot, its heading's row and the `[x, y]` row pairs that turn with it."""
        if self._groups is None:
            self._groups = [
                (robot.start + 2, np.array(rows).reshape(-1, 2))
                for robot, rows in self._positions.items()
            ]
        return self._groups

    def sensor_heading(self, heading: int) -> list[int]:
        """The rows whose sum is the heading of the sensor, given that of its robot."""
        rows = [heading]
        for block in self.mount_yaws.get(self._blocks[heading - 2], ()):
            rows += range(block.start, block.start + block.size)
        return rows

    def _in_use(self) -> list[Block]:
        spare = {start for starts in self._spare.values() for start in starts}
        return [block for block in self.blocks if block.start not in spare]

    def _append(self, block: Block) -> None:
        self.reserve(block.size)
        block.move_to(start := self.size)
        self._blocks[start], self.size = block, start + block.size
        if block.pivot is None or block.pivot is block:
            self._free.extend(range(start, self.size))
        if block.pivot is not None:
            self._positions[block.pivot].extend((start, start + 1))
            self._groups = None
            if block.size == 3:
                self._angles = np.append(self._angles, start + 2)

    def _set_columns(self, rows: Indices, cross: Array) -> None:
        self._covariance[: self.size, rows], self._covariance[rows, : self.size] = cross, cross.T

    def _resize(self, capacity: int) -> None:
        used, mean, covariance = slice(self.size), self._mean, self._covariance
        self._mean, self._covariance = np.zeros(capacity), np.zeros((capacity, capacity), order="F")
        self._mean[used], self._covariance[used, used] = mean[used], covariance[used, used]


@lru_cache(maxsize=256)
def _margins(count: int) -> Array:
    """Weights that sum `count` rows, less a margin for rounding."""
    return np.full(count, 1 - _ROUNDING)
