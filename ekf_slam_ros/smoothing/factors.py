"""The graph's factors, linearised and whitened, many of a kind at a time."""

from dataclasses import dataclass

import numpy as np

from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import as_complex, as_pairs, difference, wrap
from ekf_slam_ros.models.gps import expect_fix
from ekf_slam_ros.models.line import expect_lines
from ekf_slam_ros.models.sighting import expect_headings, expect_points, straight_residuals
from ekf_slam_ros.models.teammate import teammate_misfits
from ekf_slam_ros.smoothing.evidence import FIXES, HEADINGS, LINES, POINTS, RANGES, Readings

LANDMARK_PARTS = {POINTS: (0, 1), RANGES: (0, 1), HEADINGS: (2,), LINES: (0, 1, 2), FIXES: ()}
_MIN_EDGE_VARIANCE = 1e-9  # a parked robot's is zero, which has no inverse
_MIN_CHANGE = 1e-5  # of a persistent error's variance, between two readings


@dataclass
class Terms:
    """Factors whose cost after a step is `|residuals - jacobians @ step[columns]|^2`."""

    residuals: Array
    jacobians: Array
    columns: Indices
    nodes: Indices
    """The latest node that each factor involves, counted in time."""
    log_variance: float
    """The log-determinant of the covariance that was whitened away."""

    @property
    def squares(self) -> Array:
        return np.einsum("ij,ij->i", self.residuals, self.residuals)


def odometry_terms(
    poses: Array, moves: Array, slopes: Array, covariances: Array, columns: Indices, nodes: Indices
) -> Terms:
    """By (a pose, the next pose, the calibration)."""
    back = np.exp(-1j * poses[:-1, 2])
    seen = np.diff(as_complex(poses)) * back
    residuals = difference(moves, np.column_stack([as_pairs(seen), np.diff(poses[:, 2])]))
    jacobians = np.zeros((len(moves), 3, 6 + slopes.shape[2]))
    by_place = as_pairs(np.column_stack([-back, -1j * back, -1j * seen, back, 1j * back]))
    jacobians[:, :2, :5] = by_place.transpose(0, 2, 1)
    jacobians[:, 2, 2], jacobians[:, 2, 5], jacobians[:, :, 6:] = -1.0, 1.0, -slopes
    floor = _MIN_EDGE_VARIANCE + 1e-12 * np.einsum("kii->k", covariances)
    whiten = _whiteners(covariances + floor[:, None, None] * np.eye(3))
    whitened = np.einsum("kij,kj->ki", whiten, residuals)
    log_determinant = -2 * float(np.log(np.einsum("kii->ki", whiten)).sum())
    return Terms(whitened, whiten @ jacobians, columns, nodes, log_determinant)


def _whiteners(covariances: Array) -> Array:
    """The inverses of their Cholesky factors, in closed form: LAPACK is slow on 3 x 3 matrices."""
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = covariances.transpose(1, 2, 0)
    a = xx**-0.5
    yx, zx = xy * a, xz * a
    b = (yy - yx * yx) ** -0.5
    zy = (yz - zx * yx) * b
    c, zero = (zz - zx * zx - zy * zy) ** -0.5, np.zeros(len(a))
    rows = a, zero, zero, -yx * a * b, b, zero, (zy * yx * b - zx) * a * c, -zy * b * c, c
    return np.column_stack(rows).reshape(-1, 3, 3)


def reading_terms(
    readings: Readings, values: Array, columns: Indices, nodes: Indices, straight: bool
) -> Terms:
    """By (the pose, the landmark's parts or the teammate's pose, and any persistent errors).

    A persistent error is a variable of unit variance, scaled here by its reading's deviation.
    """
    is_static = readings.markers is None
    at, first_error = values[columns], 3 + (len(LANDMARK_PARTS[readings.kind]) if is_static else 3)
    misfits = _misfits if is_static else _teammate_misfits
    residuals, jacobians = misfits(readings, at[:, :3], at[:, 3:first_error], straight)
    if columns.shape[1] > first_error:
        sizes = np.sqrt(readings.variances * readings.shares)
        residuals = residuals - sizes * at[:, first_error:]
        by_error = sizes[:, :, None] * np.eye(sizes.shape[1])
        jacobians = np.concatenate([jacobians, by_error], axis=2)
    white = np.sqrt(readings.variances * (1 - readings.shares))
    log_variance = 2 * float(np.log(white).sum())
    return Terms(residuals / white, jacobians / white[:, :, None], columns, nodes, log_variance)


def persistence_terms(values: Array, columns: Indices, nodes: Indices, apart: Array) -> Terms:
    """Each error, by (its landmark's previous one, itself), as a Gauss-Markov process."""
    change = np.sqrt(np.maximum(-np.expm1(-2 * apart), _MIN_CHANGE))
    jacobians = np.column_stack([-np.sqrt(1 - change**2), np.ones(len(apart))]) / change[:, None]
    residuals = -(jacobians * values[columns]).sum(axis=1, keepdims=True)
    return Terms(residuals, jacobians[:, None], columns, nodes, 2 * float(np.log(change).sum()))


def _teammate_misfits(
    readings: Readings, poses: Array, others: Array, straight: bool
) -> tuple[Array, Array]:
    assert readings.markers is not None
    parts = {POINTS: slice(2), RANGES: slice(1), HEADINGS: slice(2, 3)}[readings.kind]
    measured = np.ones((len(poses), 3))
    measured[:, parts] = readings.measured
    terms = poses, readings.anchors, others, readings.markers, measured
    residuals, jacobians = teammate_misfits(*terms, straight and readings.kind == POINTS)
    return residuals[:, parts], jacobians[:, parts]


def _misfits(
    readings: Readings, poses: Array, landmarks: Array, straight: bool
) -> tuple[Array, Array]:
    kind, anchors, measured = readings.kind, readings.anchors, readings.measured
    if kind == POINTS and straight:
        return straight_residuals(poses, anchors, landmarks, measured)
    if kind == FIXES:
        expected, jacobians = expect_fix(poses, anchors, np.zeros(2))
        return measured - expected, jacobians[:, :, :3]
    if kind == HEADINGS:
        expected, jacobians = expect_headings(poses, landmarks[:, 0])
    else:
        expect = expect_lines if kind == LINES else expect_points
        expected, jacobians = expect(poses, anchors, landmarks)
    if kind == RANGES:
        return measured - expected[:, :1], jacobians[:, :1]
    residuals = measured - expected
    residuals[:, -1] = wrap(residuals[:, -1])
    return residuals, jacobians
