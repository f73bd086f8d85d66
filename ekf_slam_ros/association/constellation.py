"""Finds a small pattern of points in a map, by the distances between them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.spatial import cKDTree

from ekf_slam_ros.geometry.arrays import Array, Indices, Mask
from ekf_slam_ros.geometry.pose import transform_points
from ekf_slam_ros.geometry.rigid_fit import rigid_fit

MIN_POINTS = 4
_BASES = 6  # pairs of the pattern tried against the map's pairs
_MAX_GUESSES = 4000
_REFINED = 12
_REACH = 3.5  # deviations
_PRESENT = 0.7  # the chance that a point of the pattern is in the map at all
_CERTAIN = 7.0  # log-likelihood over chance, after allowing for the number of guesses
_LEAD = 5.0  # log-likelihood over any other placement


@dataclass
class Placement:
    pattern_in_map: Array
    ours: Indices
    theirs: Indices
    score: float


def find_constellation(
    pattern: Array,
    stddev: float,
    points: Array,
    plausible: Callable[[Array, Array], Mask] | None = None,
) -> Placement | None:
    """Where the pattern lies among the points; None unless one place is far the likeliest.

    `plausible` sifts guesses, given as complex turns and shifts.
    """
    if min(len(pattern), len(points)) < MIN_POINTS:
        return None
    tree = cKDTree(points)
    turns, shifts = _guesses(pattern, stddev, points, tree)
    if plausible is not None:
        kept = plausible(turns, shifts)
        turns, shifts = turns[kept], shifts[kept]
    if not 0 < len(turns) <= 25 * _MAX_GUESSES:
        return None
    turns, shifts = _sifted(turns, shifts, pattern, stddev, tree)
    moved = turns[:, None] * _complex(pattern) + shifts[:, None]
    gaps = tree.query(_planar(moved), distance_upper_bound=2 * _REACH * stddev)[0]
    closeness = np.exp(-((gaps / (2 * stddev)) ** 2) / 2).sum(axis=1)
    found = []
    for guess in np.argsort(-closeness)[:_REFINED]:
        pose = np.array([shifts[guess].real, shifts[guess].imag, np.angle(turns[guess])])
        found.append(_refined(pose, pattern, stddev, points, tree))
    best = max(found, key=lambda placement: placement.score)
    pairs = set(zip(best.ours, best.theirs, strict=True))
    rivals = [p for p in found if len(pairs & set(zip(p.ours, p.theirs, strict=True))) < 2]
    sure = best.score - math.log(1 + len(turns) / _BASES) >= _CERTAIN
    leads = all(rival.score < best.score - _LEAD for rival in rivals)
    return best if len(best.ours) >= MIN_POINTS and sure and leads else None


def is_repetitive(pattern: Array, stddev: float) -> bool:
    """Whether much of the pattern fits itself after a shift, as planted rows do."""
    steps = (pattern[:, None] - pattern)[~np.eye(len(pattern), dtype=bool)]
    repeats = cKDTree(steps).query_ball_point(steps, _REACH * stddev, return_length=True)
    return bool(repeats.max() >= len(pattern) / 3)


def _complex(points: Array) -> Array:
    return np.asarray(points[:, 0] + 1j * points[:, 1])


def _planar(values: Array) -> Array:
    return np.stack([values.real, values.imag], axis=-1)


def _guesses(pattern: Array, stddev: float, points: Array, tree: cKDTree) -> tuple[Array, Array]:
    """Every way to lay one of a few pairs of the pattern on an equally long pair of the map."""
    ours, theirs = _complex(pattern), _complex(points)
    spans = sorted(combinations(range(len(ours)), 2), key=lambda p: abs(ours[p[0]] - ours[p[1]]))
    bases: list[tuple[int, int]] = []
    for base in spans[len(spans) // 2 :: -1]:  # the longest below the median, sharing few points
        if len(bases) < _BASES and all(sum(i in other for other in bases) < 2 for i in base):
            bases.append(base)
    tolerance = _REACH * stddev
    longest = abs(ours[bases[0][0]] - ours[bases[0][1]])
    edges = tree.query_pairs(longest + tolerance, output_type="ndarray")
    edges = np.concatenate([edges, edges[:, ::-1]])
    vectors, middles = theirs[edges[:, 1]] - theirs[edges[:, 0]], theirs[edges].mean(axis=1)
    turns, shifts = [], []
    for start, end in bases:
        vector = ours[end] - ours[start]
        alike = np.abs(np.abs(vectors) - abs(vector)) <= tolerance
        turns.append(np.exp(1j * np.angle(vectors[alike] * vector.conjugate())))
        shifts.append(middles[alike] - turns[-1] * (ours[start] + ours[end]) / 2)
    return np.concatenate(turns), np.concatenate(shifts)


def _sifted(
    turns: Array, shifts: Array, pattern: Array, stddev: float, tree: cKDTree
) -> tuple[Array, Array]:
    """At most `_MAX_GUESSES`: those that do best on three points of the pattern."""
    if len(turns) <= _MAX_GUESSES:
        return turns, shifts
    moved = turns[:, None] * _complex(pattern[-3:]) + shifts[:, None]
    bound = 2 * _REACH * stddev
    gaps = np.minimum(tree.query(_planar(moved), distance_upper_bound=bound)[0], bound)
    kept = np.argsort(gaps.sum(axis=1))[:_MAX_GUESSES]
    return turns[kept], shifts[kept]


def _refined(pose: Array, pattern: Array, stddev: float, points: Array, tree: cKDTree) -> Placement:
    for reach in (2 * _REACH, _REACH, _REACH):
        gaps, nearest = tree.query(transform_points(pose, pattern))
        close = np.argsort(gaps)[: int((gaps <= reach * stddev).sum())]
        ours = close[np.unique(nearest[close], return_index=True)[1]]
        if len(ours) < 2:
            return Placement(pose, ours, nearest[ours], -math.inf)
        pose = rigid_fit(pattern[ours], points[nearest[ours]])
    moved, theirs = transform_points(pose, pattern[ours]), nearest[ours]
    neighbours = min(4, len(points) - 1)
    spacing = tree.query(points[theirs], neighbours + 1)[0][:, -1]
    density = neighbours / (math.pi * np.maximum(spacing, stddev) ** 2)
    misfit = ((moved - points[theirs]) ** 2).sum(axis=1) / stddev**2
    gains = np.log(_PRESENT / (math.tau * stddev**2 * density)) - misfit / 2
    # Two points fit by construction, all but for their distance.
    score = gains.sum() - 1.5 * gains.mean() + (len(pattern) - len(ours)) * math.log(1 - _PRESENT)
    return Placement(pose, ours, theirs, float(score))
