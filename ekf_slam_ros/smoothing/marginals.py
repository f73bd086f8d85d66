"""Blocks of a sparse matrix's inverse, from its factors (Takahashi's recursion, by panels)."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from ekf_slam_ros.geometry.arrays import Array, Indices

_PANEL = 48  # columns


def inverse_blocks(factors: Any, blocks: Sequence[Indices]) -> list[Array]:
    """`factors` is SuperLU's `L D L^T` with no row pivoting; each block lists a few indices.

    Panels are taken last to first. Each one's part of the inverse follows from that on the rows
    below it, which its parent panel holds.
    """
    lower, pivots = factors.L, factors.U.diagonal()
    size = len(pivots)
    places = [factors.perm_c[block] for block in blocks]
    wanted: list[list[int]] = [[] for _ in range(0, size, _PANEL)]
    for index, block in enumerate(places):
        wanted[block.min() // _PANEL].append(index)

    fronts: list[Indices] = []
    inherited: list[list[Indices]] = [[places[index] for index in own] for own in wanted]
    parents: dict[int, int] = {}
    for panel, start in enumerate(range(0, size, _PANEL)):
        end = min(start + _PANEL, size)
        stored = lower.indices[lower.indptr[start] : lower.indptr[end]]
        fronts.append(np.unique(np.concatenate([np.arange(start, end), stored, *inherited[panel]])))
        if len(below := fronts[-1][end - start :]):
            parents[panel] = below[0] // _PANEL
            inherited[parents[panel]].append(below)

    children = Counter(parents.values())
    kept: dict[int, Array] = {}
    result = [np.zeros(0)] * len(blocks)
    for panel in reversed(range(len(fronts))):
        rows, start = fronts[panel], panel * _PANEL
        width = min(_PANEL, size - start)
        pointers = lower.indptr[start : start + width + 1]
        span, dense = slice(pointers[0], pointers[-1]), np.zeros((len(rows), width))
        columns = np.arange(width).repeat(np.diff(pointers))
        dense[rows.searchsorted(lower.indices[span]), columns] = lower.data[span]
        undo = solve_triangular(dense[:width], np.eye(width), lower=True, check_finite=False)
        inverse = np.empty((len(rows), len(rows)))
        inverse[:width, :width] = undo.T / pivots[start : start + width] @ undo
        if (parent := parents.get(panel)) is not None:
            at = fronts[parent].searchsorted(rows[width:])
            known = inverse[width:, width:] = kept[parent].take(at, 0).take(at, 1)
            gain = dense[width:] @ undo
            cross = inverse[width:, :width] = -known @ gain
            inverse[:width, width:] = cross.T
            inverse[:width, :width] -= gain.T @ cross
            children[parent] -= 1
            if not children[parent]:
                del kept[parent]
        if children[panel]:
            kept[panel] = inverse
        for index in wanted[panel]:
            at = rows.searchsorted(places[index])
            result[index] = inverse[at[:, None], at]
    return result
