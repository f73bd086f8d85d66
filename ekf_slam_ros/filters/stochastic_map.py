"""One Gaussian over robots, their calibration and the landmarks, and who owns which rows."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg.blas import dgemm

from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import wrap

_GROWTH = 1.3  # BLAS works on whole columns of the buffer, so spare rows cost time


@dataclass(eq=False)
class Block:
    """Consecutive rows of the state.

    A block with a `pivot` is `[x, y]` or `[x, y, yaw]` in the map. The pivot is the robot whose
    heading it turns with in the invariant filter; a robot is its own pivot.
    """

    start: int
    size: int
    pivot: "Block | None" = None
    span: slice = field(init=False)
    rows: Indices = field(init=False)

    def __post_init__(self) -> None:
        self.span = slice(self.start, self.start + self.size)
        self.rows = np.arange(self.start, self.start + self.size)


class StochasticMap:
    """The mean and covariance, in storage that grows geometrically and is changed in place."""

    def __init__(self, capacity: int = 0) -> None:
        self.size = 0
        self.stand_ins = slice(0)
        """Rows that hold changes of a covariance, and so may have negative variances."""
        self.held_from: int | None = None
        """Rows from here on count in every gain but are never corrected (Schmidt's filter)."""
        self._blocks: list[Block] = []
        self._mean = np.zeros(capacity)
        self._covariance = np.zeros((capacity, capacity), order="F")
        self._layout: tuple[list[tuple[int, Indices]], Indices] | None = None

    @property
    def mean(self) -> Array:
        return self._mean[: self.size]

    @property
    def covariance(self) -> Array:
        return self._covariance[: self.size, : self.size]

    def settle(self) -> None:
        """Does any work that was deferred, so that `mean` may be written to."""

    def around(self, rows: Indices) -> tuple["StochasticMap", Indices]:
        """The map in which to change these rows, and where they stand in it."""
        return self, rows

    def values(self, rows: Indices) -> Array:
        """A copy of the mean of these rows."""
        return self._mean[rows]

    def columns(self, rows: Indices) -> Array:
        """The covariance of the whole state with these rows."""
        return self._covariance.T.take(rows, 0).T[: self.size]

    def marginal(self, rows: Indices) -> Array:
        """The covariance of these rows."""
        if len(self._mean) > 20 * len(rows):
            return self._covariance[rows[:, None], rows]
        return self._covariance.T.take(rows, 0).take(rows, 1)

    def add(self, size: int, pivot: Block | None = None) -> Block:
        """Appends rows with zero mean and covariance."""
        if self.size + size > len(self._mean):
            self._move_to(int((self.size + size) * _GROWTH), self.mean, self.covariance)
        block = Block(self.size, size, pivot)
        self._blocks.append(block)
        self.size += size
        self._layout = None
        return block

    def add_robot(self) -> Block:
        """Appends a robot's pose."""
        block = self.add(3)
        block.pivot = block
        return block

    def remove(self, blocks: Collection[Block]) -> None:
        """Marginalises these blocks out. The others move up."""
        self.settle()
        self._blocks = [block for block in self._blocks if block not in blocks]
        kept = np.concatenate([block.rows for block in self._blocks])
        self._move_to(len(self._mean), self.values(kept), self.marginal(kept))
        self.size, self._layout = 0, None
        for block in self._blocks:
            if block.start != self.size:
                block.start = self.size
                block.__post_init__()
            self.size += block.size

    def assign(
        self,
        span: slice,
        value: Array,
        noise: Array,
        jacobian: Array | None = None,
        sources: Indices | None = None,
    ) -> None:
        """Sets rows to a noisy function of the `sources` rows, or of nothing, in O(n).

        Prediction, a new landmark and a given pose are all this one operation.
        """
        size = len(value)
        state, rows = self.around(
            np.r_[span]
            if sources is None
            else np.concatenate([np.arange(span.start, span.stop), sources])
        )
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

    def add_variance(self, block: Block, variances: Array) -> None:
        """Adds independent noise to a block's rows."""
        state, rows = self.around(block.rows)
        state._covariance[rows, rows] += variances

    def fade(self, rows: Indices, kept: Array) -> None:
        """One step of Gauss-Markov processes of unit variance, which keep that share of each."""
        state, rows = self.around(rows)
        state._mean[rows] *= kept
        state._covariance[rows] *= kept[:, None]
        state._covariance[:, rows] *= kept
        state._covariance[rows, rows] += 1 - kept**2

    def add_outer(self, left: Array, right: Array) -> None:
        """Adds the symmetric product `left @ right.T` to the covariance, but for held rows."""
        if (free := self.held_from) is not None:
            change = left @ right[:free].T
            self.covariance[:, :free] += change
            self.covariance[:free, free:] += change[free:].T
            return
        padded = np.zeros((len(self._mean), left.shape[1]), order="F")
        padded[: self.size] = left
        in_use = self._covariance[:, : self.size]
        dgemm(1.0, padded, right, 1.0, in_use, trans_b=True, overwrite_c=True)

    def shift(self, correction: Array) -> None:
        """Adds to the mean and wraps its angles."""
        self._mean[: self.size] += correction
        angles = self._rows_by_role()[1]
        if max(map(abs, self._mean[angles].tolist())) > math.pi:
            self._mean[angles] = wrap(self._mean[angles])

    def positions_by_heading(self) -> list[tuple[int, Indices]]:
        """For each robot, its heading's row and the `[x, y]` row pairs that turn with it."""
        return self._rows_by_role()[0]

    def _rows_by_role(self) -> tuple[list[tuple[int, Indices]], Indices]:
        if self._layout is None:
            pairs: dict[int, list[tuple[int, int]]] = {}
            angles: list[int] = []
            for block in self._blocks:
                if block.pivot is not None:
                    pair = (block.start, block.start + 1)
                    pairs.setdefault(block.pivot.start + 2, []).append(pair)
                    angles += range(block.start + 2, block.start + block.size)
            groups = [(heading, np.array(rows)) for heading, rows in pairs.items()]
            self._layout = groups, np.array(angles, dtype=int)
        return self._layout

    def _move_to(self, capacity: int, mean: Array, covariance: Array) -> None:
        self._mean, self._covariance = np.zeros(capacity), np.zeros((capacity, capacity), order="F")
        self._mean[: len(mean)], self._covariance[: len(mean), : len(mean)] = mean, covariance
