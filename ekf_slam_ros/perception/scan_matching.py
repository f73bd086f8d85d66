"""The motion between two laser scans, by point-to-line ICP.

docs/reference/maths.md derives its noise.
"""

import cmath
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh
from scipy.spatial import cKDTree

from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import as_complex, as_pairs
from ekf_slam_ros.perception.scan import Runs

CORRELATION_LENGTH = 1.0
"""Metres of surface that share one error, about the size of furniture."""
_SPACING = 0.05  # m across the beams; two of them fit on a door's frame or a pillar
_STRAIGHT = 2.0  # beam deviations off the chord, which 95% of a flat surface's points stay within
_PARALLEL = math.cos(math.pi / 4)  # beyond it, a surface is nearer to square than to parallel
_OUTLIER = 3.0  # deviations, at which a residual keeps a quarter of its weight
_ANNEALING = 4.0  # by which each iteration divides the variance of the pose's error
_MAX_ITERATIONS = 16
_PERSON = 0.3  # m of surface; a direction that rests on less may rest on someone's back
_SIGNIFICANT = 3.0  # times the information that noise in the normals gives: two deviations
_MIN_POINTS = 10
_BASIN = 0.1  # rad of heading error that ICP overcomes: half a metre, at 5 m
_SEARCHED = 5.0  # deviations of the guess's heading, since odometry has heavy tails
_MAX_STARTS = 3
_MAX_POINTS = 1500  # of earlier scans, which is about ten of them
_SAMPLED = 50  # points, which give the share that fits to a tenth
_MIN_OVERLAP = 0.25  # of the points; at a wrong pose in a room, up to a fifth fit
_EVIDENCE = 0.5  # the log-likelihood ratio of a point that fits, given that its neighbours do
_AMBIGUOUS = 3.0  # log odds, under which the second best pose has over 5%


@dataclass
class Surfaces:
    """A scan's straight stretches, as evenly spaced points. Vectors are complex numbers."""

    points: Array
    normals: Array
    lengths: Array
    """From each point's one neighbour to the other."""
    variances: Array
    """Along the normals, from the uncertain motion since each point was seen."""

    @classmethod
    def of(cls, runs: Runs, step: float, stddev: float, axes: Array) -> "Surfaces | None":
        """`axes` is the 2 x 2 matrix that takes the scanner's x and y into the wanted frame. None
        if too little is straight."""
        edges = np.zeros(len(runs.points) + 1, dtype=int)
        edges[np.ravel(runs.spans)] = 1
        run = edges[:-1].cumsum()
        cell = (runs.ranges.cumsum() * (step / _SPACING)).astype(int) + run
        firsts = np.diff(cell, prepend=-1).nonzero()[0]
        counts = np.diff(firsts, append=len(cell))
        points = np.add.reduceat(runs.points, firsts) / counts
        (xx, xy), (yx, yy) = axes.tolist()
        points = points.real * complex(xx, yx) + points.imag * complex(xy, yy)
        starts, ends = np.array(runs.spans).T
        run = starts.searchsorted(firsts, "right") - 1
        run[firsts >= ends[run]] = -1
        chords = (points[2:] - points[:-2]) * math.copysign(1.0, xx * yy - xy * yx)
        lengths = abs(chords) + 1e-9
        normals = 1j * chords / lengths
        bulges = ((points[1:-1] - points[:-2]) * normals.conj()).real
        kept = (run[2:] == run[:-2]) & (run[2:] >= 0) & (abs(bulges) < _STRAIGHT * stddev)
        if kept.sum() < _MIN_POINTS:
            return None
        normals = np.convolve(1j * chords * kept, np.ones(3), "same")[kept]
        normals /= abs(normals) + 1e-9
        return cls(points[1:-1][kept], normals, lengths[kept], np.zeros(len(normals)))

    def joined(self, later: "Surfaces", pose: Array, covariance: Array, most: float) -> "Surfaces":
        """Both, in the frame of the later, which has this pose in ours. Our points are dropped once
        their variance exceeds `most`."""
        offsets = self.points - complex(pose.item(0), pose.item(1))
        jacobian = _jacobian(offsets, self.normals)
        variances = self.variances + (covariance.dot(jacobian) * jacobian).sum(axis=0)
        back, kept = cmath.rect(1.0, -pose.item(2)), (variances < most).nonzero()[0][-_MAX_POINTS:]
        ours = back * offsets, back * self.normals, self.lengths, variances
        theirs = later.points, later.normals, later.lengths, later.variances
        return Surfaces(*(np.concatenate([a[kept], b]) for a, b in zip(ours, theirs, strict=True)))

    @cached_property
    def tree(self) -> cKDTree:
        return cKDTree(as_pairs(self.points), balanced_tree=False)


@dataclass
class Match:
    """The measurement `root @ pose`, with unit noise."""

    pose: Array
    """Of the later scan in the earlier one's frame."""
    root: Array
    """The root of the information matrix, with one row for each direction that is observed."""
    overlap: float
    """The share of the points that fit."""
    score: float
    """The log of the posterior, up to a constant."""


@dataclass
class _Fit:
    """The pairs of points at which ICP has converged."""

    pose: Array
    nearest: Indices
    """Each point's partner in the key scan."""
    gaps: Array
    """To it, along its normal."""
    weights: Array
    score: float
    """The log of the posterior, up to a constant."""


def match(
    key: Surfaces, scan: Surfaces, guess: Array, covariance: Array, stddev: float
) -> Match | None:
    """The pose of `scan` in `key`, searched for within the guess's covariance. `stddev` is a
    surface's error. None if no direction is observed, or two poses fit about equally."""
    starts = _starts(key, scan, guess, covariance)
    fits = [_icp(key, scan, guess, covariance, start, stddev) for start in starts]
    if not (ranked := sorted(filter(None, fits), key=lambda fit: -fit.score)):
        return None
    best = ranked[0]
    for other in ranked[1:]:
        if abs(other.pose[2] - best.pose[2]) > _BASIN and best.score - other.score < _AMBIGUOUS:
            return None
    return _as_measurement(key, scan, best, stddev)


def _jacobian(arms: Array, normals: Array) -> Array:
    """Of the points' moves along these normals, by the pose. One column for each."""
    return np.array([normals.real, normals.imag, (arms.conj() * normals).imag])


def _starts(key: Surfaces, scan: Surfaces, guess: Array, covariance: Array) -> list[Array]:
    """Where ICP starts from: the guess, or if its heading is unsure, the headings about it at which
    most points lie near a parallel surface."""
    reach = min(_SEARCHED * math.sqrt(covariance.item(2, 2)), math.pi)
    if reach < 2 * _BASIN:
        return [guess]
    half = math.ceil(2 * reach / _BASIN)
    turns = np.linspace(-reach, reach, 2 * half + 1)
    poses = guess + np.outer(turns, covariance[2] / covariance[2, 2])
    some, facing = slice(None, None, len(scan.points) // _SAMPLED + 1), np.exp(1j * poses[:, 2:])
    moved = as_complex(poses)[:, None] + facing * scan.points[some]
    gaps, nearest = key.tree.query(as_pairs(moved))
    variances = max(covariance[0, 0], covariance[1, 1]) + (_BASIN / 4 * abs(scan.points[some])) ** 2
    is_parallel = (facing * scan.normals[some] * key.normals[nearest].conj()).real > _PARALLEL
    scores = (is_parallel * np.exp(-(gaps**2) / (2 * variances + _SPACING**2))).sum(axis=1)
    around = np.pad(scores, 1)
    peaks = ((scores > around[:-2]) & (scores >= around[2:])).nonzero()[0]
    return [*poses[peaks[np.argsort(-scores[peaks])[:_MAX_STARTS]]]]


def _icp(
    key: Surfaces, scan: Surfaces, guess: Array, covariance: Array, start: Array, stddev: float
) -> _Fit | None:
    """Gauss-Newton with the guess as a prior, and Geman-McClure weights whose scale shrinks from
    the guess's error to the surfaces' own."""
    prior, pose = np.linalg.inv(covariance), start.copy()
    unknown = min(covariance[2, 2], _BASIN**2 / 4) * abs(scan.points) ** 2
    unknown += max(covariance[0, 0], covariance[1, 1])
    for _ in range(_MAX_ITERATIONS):
        turn = cmath.rect(1.0, pose.item(2))
        arms = turn * scan.points
        moved = arms + complex(pose.item(0), pose.item(1))
        nearest = key.tree.query(as_pairs(moved))[1]
        normals = key.normals[nearest]
        gaps, variances = (key.points[nearest] - moved) * normals.conj(), stddev**2 + unknown
        beyond = np.maximum(abs(gaps.imag) - key.lengths[nearest] / 2, 0.0)
        weights = (1 + (gaps.real**2 + beyond**2) / (_OUTLIER**2 * variances)) ** -2
        weights *= (turn * scan.normals * normals.conj()).real > _PARALLEL
        jacobian = _jacobian(arms, normals)
        weighted, towards_guess = jacobian * (weights / variances), prior.dot(guess - pose)
        step = np.linalg.solve(
            weighted.dot(jacobian.T) + prior, weighted.dot(gaps.real) + towards_guess
        )
        if unknown.max() < stddev**2 and abs(step.dot(jacobian)).max() < stddev / 2:
            score = _EVIDENCE * weights.sum() - towards_guess.dot(guess - pose) / 2
            return _Fit(pose, nearest, gaps.real, weights, score)
        pose += step
        unknown /= _ANNEALING
    return None


def _as_measurement(key: Surfaces, scan: Surfaces, fit: _Fit, stddev: float) -> Match | None:
    """What the pairs say without the prior, in the directions that they observe.

    Noise in the normals of a corridor's walls gives spurious information along it. So the
    directions are the generalised eigenvectors of the information and of the least that counts.
    """
    if (overlap := float(fit.weights.mean())) < _MIN_OVERLAP:
        return None
    weights = fit.weights * np.minimum(scan.lengths / 2, 2 * _SPACING)
    turn = cmath.rect(1.0, fit.pose.item(2))
    theirs, ours = key.normals[fit.nearest], turn * scan.normals
    normals, variances = (theirs + ours) / 2, abs(theirs - ours) ** 2 / 4
    jacobian, by_normal = (_jacobian(turn * scan.points, own) for own in (normals, 1j * normals))
    spurious = (by_normal * (weights * variances)).dot(by_normal.T)
    least = _SIGNIFICANT * spurious + _PERSON * np.eye(3)
    ratios, axes = eigh((jacobian * weights).dot(jacobian.T), least, check_finite=False)
    if not (observed := ratios > 1).any():
        return None
    ratios, axes = ratios[observed], axes[:, observed]
    pose = fit.pose + axes.dot(axes.T.dot(jacobian.dot(weights * fit.gaps)) / ratios)
    variance = (stddev**2 + weights.dot(fit.gaps**2) / weights.sum()) * CORRELATION_LENGTH
    return Match(pose, (least.dot(axes) * np.sqrt(ratios / variance)).T, overlap, fit.score)
