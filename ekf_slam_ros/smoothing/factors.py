"""The graph's factors, linearised and whitened, many of a kind at a time.

A measurement z = h(x) + v with v ~ N(0, R) has the residual r = R^-½ (z - h(x)) and the Jacobian
J = R^-½ dh/dx. See Dellaert and Kaess, Factor Graphs for Robot Perception (2017), chapter 2.
"""

from dataclasses import dataclass

import numpy as np

from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import as_complex, as_pairs, difference, wrap
from ekf_slam_ros.models.gps import expect_fix
from ekf_slam_ros.models.line import expect_lines
from ekf_slam_ros.models.quantities import FIXES, HEADINGS, LINES, POINTS, RANGES
from ekf_slam_ros.models.sighting import (
    along_slant,
    expect_headings,
    expect_points,
    straight_residuals,
)
from ekf_slam_ros.models.teammate import teammate_residuals
from ekf_slam_ros.smoothing.evidence import Readings

LANDMARK_PARTS = {POINTS: (0, 1), RANGES: (0, 1), HEADINGS: (2,), LINES: (0, 1, 2), FIXES: ()}
_MIN_EDGE_VARIANCE = 1e-9  # a parked robot's is zero, which has no inverse
_MIN_STEP_VARIANCE = 1e-5  # of a unit Gauss-Markov process, between two readings


@dataclass
class Terms:
    """Factors whose cost after a step is `|residuals - jacobians @ step[columns]|^2`."""

    residuals: Array
    jacobians: Array
    columns: Indices
    nodes: Indices
    """The latest node that each factor involves, counted in time."""
    log_variance: float
    """The sum of log det R over the factors."""

    @property
    def squares(self) -> Array:
        return np.einsum("ij,ij->i", self.residuals, self.residuals)


def odometry_terms(
    poses: Array,
    moves: Array,
    by_calibration: Array,
    covariances: Array,
    columns: Indices,
    nodes: Indices,
) -> Terms:
    """The columns are those of a pose, the next pose and the calibration."""
    to_start = np.exp(-1j * poses[:-1, 2])
    predicted = np.diff(as_complex(poses)) * to_start
    residuals = difference(moves, np.column_stack([as_pairs(predicted), np.diff(poses[:, 2])]))
    jacobians = np.zeros((len(moves), 3, 6 + by_calibration.shape[2]))
    by_place = as_pairs(
        np.column_stack([-to_start, -1j * to_start, -1j * predicted, to_start, 1j * to_start])
    )
    jacobians[:, :2, :5] = by_place.transpose(0, 2, 1)
    jacobians[:, 2, 2], jacobians[:, 2, 5], jacobians[:, :, 6:] = -1.0, 1.0, -by_calibration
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
    """The columns are those of the pose, the landmark or the teammate's pose, any biases b, and
    any e in

        z = h(x) + B b + sqrt(s R) e + sqrt((1 - s) R) w

    where e is a Gauss-Markov error and w is white, both of unit variance, and s is `shares`.
    With `straight`, a point's residual is Cartesian, which stays linear far from the optimum.
    """
    is_static = readings.markers is None
    at, first_error = values[columns], 3 + (len(LANDMARK_PARTS[readings.kind]) if is_static else 3)
    linearise = _landmark_residuals if is_static else _teammate_residuals
    residuals, jacobians = linearise(readings, at[:, :3], at[:, 3:first_error], straight)
    if (by_biases := readings.bias_jacobians) is not None:
        biases = slice(first_error, first_error := first_error + by_biases.shape[2])
        residuals = residuals - np.einsum("kij,kj->ki", by_biases, at[:, biases])
        jacobians = np.concatenate([jacobians, by_biases], axis=2)
    if columns.shape[1] > first_error:
        persistent_stddevs = np.sqrt(readings.variances * readings.shares)
        residuals = residuals - persistent_stddevs * at[:, first_error:]
        by_error = persistent_stddevs[:, :, None] * np.eye(persistent_stddevs.shape[1])
        jacobians = np.concatenate([jacobians, by_error], axis=2)
    white_stddevs = np.sqrt(readings.variances * (1 - readings.shares))
    log_variance = 2 * float(np.log(white_stddevs).sum())
    return Terms(
        residuals / white_stddevs,
        jacobians / white_stddevs[:, :, None],
        columns,
        nodes,
        log_variance,
    )


def persistence_terms(values: Array, columns: Indices, nodes: Indices, apart: Array) -> Terms:
    """The Gauss-Markov process e' = a e + sqrt(1 - a²) w, with a = exp(-apart).

    The columns are those of e, the error at the landmark's previous reading, and of e'.
    """
    step_stddev = np.sqrt(np.maximum(-np.expm1(-2 * apart), _MIN_STEP_VARIANCE))
    jacobians = (
        np.column_stack([-np.sqrt(1 - step_stddev**2), np.ones(len(apart))]) / step_stddev[:, None]
    )
    residuals = -(jacobians * values[columns]).sum(axis=1, keepdims=True)
    return Terms(
        residuals, jacobians[:, None], columns, nodes, 2 * float(np.log(step_stddev).sum())
    )


def _teammate_residuals(
    readings: Readings, poses: Array, others: Array, straight: bool
) -> tuple[Array, Array]:
    assert readings.markers is not None
    parts = {POINTS: slice(2), RANGES: slice(1), HEADINGS: slice(2, 3)}[readings.kind]
    measured = np.ones((len(poses), 3))
    measured[:, parts] = readings.measured
    terms = poses, readings.anchors, others, readings.markers, measured
    residuals, jacobians = teammate_residuals(*terms, straight and readings.kind == POINTS)
    return residuals[:, parts], jacobians[:, parts]


def _landmark_residuals(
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
        rises = np.reshape(readings.rises, (-1, 1))
        slants, jacobians, _ = along_slant(expected[:, :1], jacobians[:, 0], rises)
        return measured - slants, jacobians[:, None]
    residuals = measured - expected
    residuals[:, -1] = wrap(residuals[:, -1])
    return residuals, jacobians
