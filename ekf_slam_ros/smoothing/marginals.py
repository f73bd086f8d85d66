"""Blocks of a sparse matrix's inverse, from its factors (Takahashi's recursion, by panels)."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg.lapack import dtrtri

from ekf_slam_ros.geometry.arrays import Array, Indices

_PANEL = 48  # columns


def inverse_blocks(factors: Any, groups: Sequence[Indices]) -> list[Array]:
    """`factors` is SuperLU's `L D L^T` with no row pivoting. Each row of a group lists the few
    indices of one block, and the result stacks that group's blocks.

    Panels are taken last to first. Each one's part of the inverse follows from that on the rows
    below it, which its parent panel holds.
    """
    lower, pivots = factors.L, factors.U.diagonal()
    size = len(pivots)
    places = [factors.perm_c[group] for group in groups]
    wanted: list[list[tuple[int, Indices]]] = [[] for _ in range(0, size, _PANEL)]
    for group, blocks in enumerate(places):
        panels = blocks.min(axis=1, initial=size) // _PANEL
        order = panels.argsort()
        present, firsts = np.unique(panels[order], return_index=True)
        for panel, which in zip(present.tolist(), np.split(order, firsts[1:]), strict=False):
            wanted[panel].append((group, which))

    fronts: list[Indices] = []
    inherited = [[places[group][which].ravel() for group, which in own] for own in wanted]
    parents: dict[int, int] = {}
    for panel, start in enumerate(range(0, size, _PANEL)):
        end = min(start + _PANEL, size)
        stored = lower.indices[lower.indptr[start] : lower.indptr[end]]
        fronts.append(_distinct(np.concatenate([np.arange(start, end), stored, *inherited[panel]])))
        if len(below := fronts[-1][end - start :]):
            parents[panel] = below[0] // _PANEL
            inherited[parents[panel]].append(below)

    children = Counter(parents.values())
    kept: dict[int, Array] = {}
    result = [np.empty((*group.shape, group.shape[1])) for group in groups]
    in_front = np.zeros(size, dtype=int)
    for panel in reversed(range(len(fronts))):
        rows, start = fronts[panel], panel * _PANEL
        width = min(_PANEL, size - start)
        pointers = lower.indptr[start : start + width + 1]
        span, dense = slice(pointers[0], pointers[-1]), np.zeros((len(rows), width))
        columns = np.arange(width).repeat(np.diff(pointers))
        in_front[rows] = np.arange(len(rows))
        dense[in_front[lower.indices[span]], columns] = lower.data[span]
        undo = dtrtri(dense[:width], lower=True)[0]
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
        for group, which in wanted[panel]:
            at = in_front[places[group][which]]
            result[group][which] = inverse.take(at[:, :, None] * len(rows) + at[:, None])
    return result


def _distinct(indices: Indices) -> Indices:
    """As `np.unique`, which takes several times as long."""
    indices.sort()
    return np.asarray(indices[np.diff(indices, prepend=-1) > 0])
