"""Finds a small pattern of points in a map, by the distances between them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.spatial import cKDTree

from ekf_slam_ros.association.chances import PRESENT
from ekf_slam_ros.geometry.arrays import Array, Indices, Mask
from ekf_slam_ros.geometry.pose import as_complex, as_pairs, quarter_turn, transform_points
from ekf_slam_ros.geometry.rigid_fit import rigid_fit

MIN_POINTS = 4
_SEARCHED = 12  # of the newest points
_BASES = 6  # pairs of the pattern tried against the map's pairs
_MAX_GUESSES = 4000
_REFINED = 12
_KEPT = 3
_REACH = 3.5  # deviations
_NO_GUESSES = np.zeros(0), np.zeros(0)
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


@dataclass
class Drift:
    """The most by which a pattern can have moved at one place, and turned."""

    place: complex
    move: float
    turn: float

    def allows(self, turns: Array, shifts: Array) -> Mask:
        moves = abs((turns - 1) * self.place + shifts)
        return np.asarray((moves <= self.move) & (abs(np.angle(turns)) <= self.turn))

    def reaches(self, ours: Array, theirs: Array, slack: float) -> Mask:
        """For each of theirs, whether it can carry any of ours there."""
        radii = self.move + self.turn * abs(ours - self.place) + slack
        return np.asarray((abs(theirs - ours[:, None]) <= radii[:, None]).any(axis=0))


def find_constellation(
    pattern: Array,
    stddev: float,
    points: Array,
    earlier: Sequence[Array] = (),
    search: bool = True,
    drift: Drift | None = None,
) -> list[Placement]:
    """The few likeliest places of a pattern, given oldest point first, among the points.

    `earlier` placements are tried too. Others are looked for within the `drift`, if one is given.
    """
    if min(len(pattern), len(points)) < MIN_POINTS:
        return []
    newest = as_complex(pattern[-_SEARCHED:])
    turns, shifts = _guesses(newest, stddev, as_complex(points), drift) if search else _NO_GUESSES
    if not (len(turns) or len(earlier)):
        return []
    tree, found = cKDTree(points), list[Placement]()
    guesses = _promising(turns, shifts, newest, stddev, tree)
    refined = [_refined(pose, pattern, stddev, points, tree) for pose in (*earlier, *guesses)]
    for placement in sorted(refined, key=lambda item: -len(item.ours)):
        pairs = set(zip(placement.ours, placement.theirs, strict=True))
        is_new = all(len(pairs & set(zip(p.ours, p.theirs, strict=True))) < 2 for p in found)
        if len(pairs) >= MIN_POINTS and is_new and len(found) < _KEPT:
            placement.score = _score(placement, pattern, stddev, points, tree)
            found.append(placement)
    return found


def _promising(
    turns: Array, shifts: Array, pattern: Array, stddev: float, tree: cKDTree
) -> list[Array]:
    if not 0 < len(turns) <= 25 * _MAX_GUESSES:
        return []
    turns, shifts = _sifted(turns, shifts, pattern, stddev, tree)
    moved = turns[:, None] * pattern + shifts[:, None]
    gaps = tree.query(as_pairs(moved), distance_upper_bound=2 * _REACH * stddev)[0]
    closeness = np.exp(-((gaps / (2 * stddev)) ** 2) / 2).sum(axis=1)
    best = np.argsort(-closeness)[:_REFINED]
    return [*np.column_stack([as_pairs(shifts[best]), np.angle(turns[best])])]


def _guesses(ours: Array, stddev: float, theirs: Array, drift: Drift | None) -> tuple[Array, Array]:
    """Every way to lay one of a few pairs of the pattern on an equally long pair of the map, as
    turns and shifts. All points are complex numbers."""
    tolerance = _REACH * stddev
    if drift is not None and len(theirs := theirs[drift.reaches(ours, theirs, tolerance)]) < 2:
        return _NO_GUESSES
    own = ours.tolist()
    spans = sorted(combinations(range(len(own)), 2), key=lambda p: abs(own[p[0]] - own[p[1]]))
    bases, uses = list[tuple[int, int]](), [0] * len(own)
    for start, end in spans[len(spans) // 2 :: -1]:  # the longest below the median
        if len(bases) < _BASES and uses[start] < 2 > uses[end]:  # that share few points
            bases.append((start, end))
            uses[start] += 1
            uses[end] += 1
    starts, ends = ours[np.array(bases).T]
    longest = abs(ends[0] - starts[0])
    edges = cKDTree(as_pairs(theirs)).query_pairs(longest + tolerance, output_type="ndarray")
    tails, heads = theirs[np.concatenate([edges, edges[:, ::-1]]).T]
    base, edge = (abs(abs(heads - tails) - abs(ends - starts)[:, None]) <= tolerance).nonzero()
    tails, heads, starts, ends = tails[edge], heads[edge], starts[base], ends[base]
    turns = np.exp(1j * np.angle((heads - tails) * (ends - starts).conj()))
    shifts = (heads + tails - turns * (starts + ends)) / 2
    kept = slice(None) if drift is None else drift.allows(turns, shifts)
    return turns[kept], shifts[kept]


def _sifted(
    turns: Array, shifts: Array, pattern: Array, stddev: float, tree: cKDTree
) -> tuple[Array, Array]:
    """At most `_MAX_GUESSES`: those that do best on three points of the pattern."""
    if len(turns) <= _MAX_GUESSES:
        return turns, shifts
    moved = turns[:, None] * pattern[-3:] + shifts[:, None]
    bound = 2 * _REACH * stddev
    gaps = np.minimum(tree.query(as_pairs(moved), distance_upper_bound=bound)[0], bound)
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
