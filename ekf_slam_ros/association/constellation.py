"""Finds a small pattern of points in a map, by the distances between them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.spatial import cKDTree

from ekf_slam_ros.association.chances import PRESENT
from ekf_slam_ros.geometry.arrays import Array, Indices, Mask
from ekf_slam_ros.geometry.pose import quarter_turn, transform_points
from ekf_slam_ros.geometry.rigid_fit import rigid_fit

MIN_POINTS = 4
_SEARCHED = 12  # of the newest points
_BASES = 6  # pairs of the pattern tried against the map's pairs
_MAX_GUESSES = 4000
_REFINED = 12
_KEPT = 3
_REACH = 3.5  # deviations
_SAMPLED = 60  # landmarks whose surroundings show what chance gives


@dataclass
class Placement:
    pattern_in_map: Array
    ours: Indices
    theirs: Indices
    score: float
    """Log-likelihood over the points' being new ones."""

    def covariance_at(self, place: Array, points: Array, stddev: float) -> Array:
        """Of a pose there that moves with the pattern."""
        arms = quarter_turn(points[self.theirs] - place)
        slopes = np.column_stack([np.tile(np.eye(2), (len(arms), 1)), arms.ravel()])
        return np.asarray(stddev**2 * np.linalg.inv(slopes.T @ slopes + 1e-9 * np.eye(3)))


def find_constellation(
    pattern: Array,
    stddev: float,
    points: Array,
    earlier: Sequence[Array] = (),
    search: bool = True,
    plausible: Callable[[Array, Array], Mask] | None = None,
) -> list[Placement]:
    """The few likeliest places of a pattern, given oldest point first, among the points.

    `earlier` placements are tried too. `plausible` sifts guesses, as complex turns and shifts.
    """
    if min(len(pattern), len(points)) < MIN_POINTS:
        return []
    tree, found = cKDTree(points), list[Placement]()
    guesses = _promising(pattern[-_SEARCHED:], stddev, points, tree, plausible) if search else []
    refined = [_refined(pose, pattern, stddev, points, tree) for pose in (*earlier, *guesses)]
    for placement in sorted(refined, key=lambda item: -len(item.ours)):
        pairs = set(zip(placement.ours, placement.theirs, strict=True))
        is_new = all(len(pairs & set(zip(p.ours, p.theirs, strict=True))) < 2 for p in found)
        if len(pairs) >= MIN_POINTS and is_new and len(found) < _KEPT:
            placement.score = _score(placement, pattern, stddev, points, tree)
            found.append(placement)
    return found


def _promising(
    pattern: Array,
    stddev: float,
    points: Array,
    tree: cKDTree,
    plausible: Callable[[Array, Array], Mask] | None,
) -> list[Array]:
    turns, shifts = _guesses(pattern, stddev, points, tree)
    if plausible is not None:
        kept = plausible(turns, shifts)
        turns, shifts = turns[kept], shifts[kept]
    if not 0 < len(turns) <= 25 * _MAX_GUESSES:
        return []
    turns, shifts = _sifted(turns, shifts, pattern, stddev, tree)
    moved = turns[:, None] * _complex(pattern) + shifts[:, None]
    gaps = tree.query(_planar(moved), distance_upper_bound=2 * _REACH * stddev)[0]
    closeness = np.exp(-((gaps / (2 * stddev)) ** 2) / 2).sum(axis=1)
    best = np.argsort(-closeness)[:_REFINED]
    return [*np.column_stack([_planar(shifts[best]), np.angle(turns[best])])]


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
            break
        pose = rigid_fit(pattern[ours], points[nearest[ours]])
    return Placement(pose, ours, nearest[ours], -math.inf)


def _score(
    placement: Placement, pattern: Array, stddev: float, points: Array, tree: cKDTree
) -> float:
    """Of the newest points, from wherever the robot is likeliest to have come onto the map."""
    moved, ours = transform_points(placement.pattern_in_map, pattern), placement.ours
    misfit = ((moved[ours] - points[placement.theirs]) ** 2).sum(axis=1) / stddev**2
    ratios = np.full(len(pattern), 1 - PRESENT)
    chance = _chance_density(moved, placement, stddev, points, tree)
    ratios[ours] += PRESENT * np.exp(-misfit / 2) / (math.tau * stddev**2 * chance)
    return float(np.logaddexp.reduce(np.log(ratios[::-1]).cumsum()) - math.log(len(pattern)))


def _chance_density(
    moved: Array, placement: Placement, stddev: float, points: Array, tree: cKDTree
) -> Array:
    """For each matched point, the density of landmarks there if it were on new ground.

    Planted rows repeat themselves. So this is how often the step to it from its neighbour leads
    from one landmark to another elsewhere in the map, and never less than at random.
    """
    ours, theirs = moved[placement.ours], placement.theirs
    neighbours = min(4, len(points) - 1)
    spacing = tree.query(points[theirs], neighbours + 1)[0][:, -1]
    density = neighbours / (math.pi * np.maximum(spacing, stddev) ** 2)
    steps = ours - ours[cKDTree(ours).query(ours, 2)[1][:, 1]]
    starts = points[tree.query(ours.mean(axis=0), min(_SAMPLED, len(points)))[1]]
    gaps, ends = tree.query(starts + steps[:, None])
    gaps[ends == theirs[:, None]] = math.inf
    for width in (stddev, _REACH * stddev):
        repeats = np.exp(-((gaps / width) ** 2) / 2).mean(axis=1) / (math.tau * width**2)
        density = np.maximum(density, repeats)
    return np.asarray(density)
