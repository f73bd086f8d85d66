"""Applies a correction that turns one end of a long map by a large angle against the other.

A linear step moves each landmark along a tangent, which stretches the map. Here the positions form
a spanning tree. Each edge is rotated by its own angle, and its error with it.
"""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from ekf_slam_ros.filters.ekf import Ekf
from ekf_slam_ros.filters.stochastic_map import StochasticMap
from ekf_slam_ros.geometry.arrays import Array, Indices

_TINY = 1e-9  # m^2; to SciPy a weight of zero is no edge


class Tree:
    """The spanning tree whose edges have the least variance, from the best known position."""

    def __init__(self, state: StochasticMap) -> None:
        x = state.position_rows()
        joint = state.marginal(x) + state.marginal(x + 1)
        own = joint.diagonal()
        weights = np.triu((own + own[:, None] - 2 * joint).clip(0) + _TINY, 1)
        order, parents = breadth_first_order(minimum_spanning_tree(weights), own.argmin(), False)
        self._state, self._x = state, x[order]
        self._parents: Indices = order.argsort()[parents[order[1:]]]
        """Of all but the root. Each comes before its children."""

    def bend(self, ekf: Ekf, correction: Array, heading: int) -> None:
        """To first order the mean gains `correction`, in O(n^2). No edge turns by over twice as
        much as that heading's row: one that seems to is so short that it has only shifted."""
        state, x, most = self._state, self._x, 2 * abs(correction.item(heading))
        covariance, mean, rest = state.covariance, state.mean, correction.copy()
        edges, changes = self._edges(mean), self._edges(correction)
        angles = ((changes * edges.conj()).imag / (abs(edges) ** 2 + _TINY)).clip(-most, most)
        angles[0] = 0.0
        for rows in (mean[:, None], covariance, covariance.T):
            turned = self._positions(self._edges(rows) * np.exp(1j * angles)[:, None])
            rows[x], rows[x + 1] = turned.real, turned.imag
        linear = self._positions(1j * angles * edges)
        rest[x] -= linear.real
        rest[x + 1] -= linear.imag
        mean[heading], rest[heading] = mean[heading] + rest[heading], 0.0
        ekf.carry(state, rest)

    def _edges(self, rows: Array) -> Array:
        """Each position less its parent's, as a complex number; the root's as it is."""
        edges = rows[self._x] + 1j * rows[self._x + 1]
        edges[1:] -= edges[self._parents]
        return edges

    def _positions(self, edges: Array) -> Array:
        """The inverse, in place."""
        for child, parent in enumerate(self._parents.tolist(), 1):
            edges[child] += edges[parent]
        return edges
