"""Measurements linearised about the state, ready to be gated and fused."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ekf_slam_ros.filters.stochastic_map import StochasticMap
from ekf_slam_ros.geometry.arrays import Array, Indices


@dataclass
class Innovation:
    """Measured minus expected values of several measurements of equal size, stacked."""

    residual: Array
    """One row per measurement."""
    jacobian: Array
    """Of the flattened expected values, by the state's `rows` only."""
    rows: Indices
    noise: Array
    """Covariance of the flattened measurements."""
    spread: Array
    """H P H^T: the part of the residual's covariance that comes from the state."""

    @classmethod
    def of(
        cls, state: StochasticMap, residual: Array, jacobian: Array, rows: Indices, noise: Array
    ) -> "Innovation":
        """`rows` may repeat, as when two sightings are of one landmark."""
        spread = jacobian.dot(state.marginal(rows)).dot(jacobian.T)
        return cls(residual, jacobian, rows, noise, spread)

    @property
    def covariance(self) -> Array:
        return self.spread + self.noise

    def entries(self, measurements: Indices) -> Indices:
        """Where these measurements stand in the flattened residual, one row each."""
        size = self.residual.shape[1]
        return measurements[:, None] * size + np.arange(size)

    def select(self, measurements: Indices) -> "Innovation":
        """Only these measurements."""
        flat = self.entries(measurements).ravel()
        square = (flat[:, None], flat)
        return Innovation(
            self.residual[measurements],
            self.jacobian[flat],
            self.rows,
            self.noise[square],
            self.spread[square],
        )


def stack_jacobians(each: Array, pose_size: int = 3) -> Array:
    """A frame's Jacobian by (pose, first landmark, second landmark, ...).

    `each` holds every measurement's own Jacobian by (pose, its landmark).
    """
    count, size, width = each.shape
    shape, places = _stacking(count, size, width, pose_size)
    stacked = np.zeros(shape)
    stacked.put(places, each)
    return stacked


@lru_cache(maxsize=256)
def _stacking(count: int, size: int, width: int, shared: int) -> tuple[tuple[int, int], Indices]:
    which, row, column = np.indices((count, size, width))
    shape = count * size, shared + count * (width - shared)
    column = np.where(column < shared, column, column + which * (width - shared))
    return shape, (which * size + row) * shape[1] + column
