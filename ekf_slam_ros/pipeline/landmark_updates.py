"""The filter's side of a sighting: innovations against landmarks, and a landmark's first value."""

import math
from collections.abc import Sequence

import numpy as np

from ekf_slam_ros.filters.innovation import Innovation, stack_jacobians
from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import wrap
from ekf_slam_ros.models.line import expect_lines, place_line
from ekf_slam_ros.models.sighting import (
    expect_headings,
    expect_points,
    place_landmark,
    straight_residuals,
)
from ekf_slam_ros.perception.scan_features import CYLINDER, LINE
from ekf_slam_ros.pipeline.estimator import Estimator, Landmark
from ekf_slam_ros.pipeline.planar_frame import MIN_VARIANCE, PlanarFrame

_CURVED = 0.3  # share of the range; beyond it a residual is no longer linear in range and bearing


def point_innovation(
    estimator: Estimator,
    frame: PlanarFrame,
    sightings: Indices,
    landmarks: Sequence[Landmark],
    use_bearing: bool = True,
) -> Innovation:
    """Range and bearing, or range alone, of these sightings against these landmarks."""
    rows = np.array([(item.block.start, item.block.start + 1) for item in landmarks])
    if use_bearing:
        residual, jacobians = _point_terms(estimator, frame, sightings, rows)
        return _innovation(
            estimator, residual, jacobians, rows, frame.variances.take(sightings, 0)[:, :2]
        )
    expected, jacobians = expect_points(
        estimator.pose, frame.origins[sightings], estimator.state.mean[rows]
    )
    residual = frame.measured[sightings, :1] - expected[:, :1]
    return _innovation(estimator, residual, jacobians[:, :1], rows, frame.variances[sightings, :1])


def shape_innovation(
    estimator: Estimator, frame: PlanarFrame, sightings: Indices, landmarks: Sequence[Landmark]
) -> Innovation:
    """As `point_innovation`, where some of the landmarks may be lines."""
    lines = np.array([item.kind == LINE for item in landmarks])
    if not lines.any():
        return point_innovation(estimator, frame, sightings, landmarks)
    rows = np.array([item.block.start for item in landmarks])[:, None] + (0, 1, 2)
    rows[~lines, 2] = 0  # unused: its column of the Jacobian stays zero
    residual, jacobians = np.zeros((len(rows), 2)), np.zeros((len(rows), 2, 6))
    variances, walls = frame.variances[sightings, :2], sightings[lines]
    expected, jacobians[lines] = expect_lines(
        estimator.pose, frame.points[walls], estimator.state.mean[rows[lines]]
    )
    residual[lines] = np.column_stack(
        [-expected[:, 0], wrap(frame.measured[walls, 2] - expected[:, 1])]
    )
    variances[lines, 1] = frame.variances[walls, 2]
    if not lines.all():
        terms = _point_terms(estimator, frame, sightings[~lines], rows[~lines, :2])
        residual[~lines], jacobians[~lines, :, :5] = terms
    return _innovation(estimator, residual, jacobians, rows, variances)


def _point_terms(
    estimator: Estimator, frame: PlanarFrame, sightings: Indices, rows: Indices
) -> tuple[Array, Array]:
    origins, points = frame.origins.take(sightings, 0), estimator.state.mean[rows]
    measured = frame.measured.take(sightings, 0)[:, :2]
    expected, jacobians = expect_points(estimator.pose, origins, points)
    residual = measured - expected
    residual[:, 1] = wrap(residual[:, 1])
    pairs = zip(residual.tolist(), measured.tolist(), strict=True)
    if far := [i for i, ((a, b), (r, _)) in enumerate(pairs) if math.hypot(a / r, b) > _CURVED]:
        residual[far], jacobians[far] = straight_residuals(
            estimator.pose, origins[far], points[far], measured[far]
        )
    return residual, jacobians


def heading_innovation(
    estimator: Estimator, frame: PlanarFrame, sightings: Indices, landmarks: Sequence[Landmark]
) -> Innovation:
    """The headings of these sightings against those of these markers."""
    rows = np.array([item.block.start + 2 for item in landmarks])
    expected, jacobians = expect_headings(estimator.pose, estimator.state.mean[rows])
    residual = wrap(frame.measured[sightings, 2:] - expected)
    return _innovation(estimator, residual, jacobians, rows, frame.variances[sightings, 2])


def _innovation(
    estimator: Estimator, residual: Array, jacobians: Array, rows: Indices, variances: Array
) -> Innovation:
    touched = np.concatenate([estimator.robot.rows, rows.ravel()])
    noise = np.zeros((variances.size, variances.size))
    noise.ravel()[:: variances.size + 1] = variances.ravel()
    return Innovation.of(estimator.state, residual, stack_jacobians(jacobians), touched, noise)


def seed_landmark(
    estimator: Estimator, landmark: Landmark, frame: PlanarFrame, index: int, first_row: int = 0
) -> None:
    """Sets a landmark's rows, from `first_row` on, to what one sighting says."""
    size = min(landmark.block.size, 3 if frame.has_heading(index) else 2)
    value, by_pose, by_measured = place_landmark(
        estimator.pose, frame.origins[index], frame.measured[index, :size]
    )
    noise = by_measured * frame.variances[index, :size] @ by_measured.T
    part = slice(first_row, size)
    span = slice(landmark.block.start + first_row, landmark.block.start + size)
    estimator.state.assign(
        span, value[part], noise[part, part], by_pose[part], estimator.robot.rows
    )


def add_shaped_landmark(
    estimator: Estimator, frame: PlanarFrame, index: int, sensor: str
) -> Landmark:
    """Maps an anonymous sighting."""
    shape = frame.shapes[index]
    landmark = estimator.add_landmark(
        None, 3 if shape.kind == LINE else 2, estimator.waypoint.stamp
    )
    landmark.kind, landmark.sensor = shape.kind, sensor
    landmark.radius = shape.size if shape.kind == CYLINDER else math.nan
    if shape.kind != LINE:
        seed_landmark(estimator, landmark, frame, index)
        return landmark
    line, by_pose, by_measured = place_line(
        estimator.pose, frame.points[index], frame.measured[index, 2]
    )
    noise = by_measured * frame.variances[index, ::2] @ by_measured.T + MIN_VARIANCE * np.eye(3)
    estimator.state.assign(landmark.block.span, line, noise, by_pose, estimator.robot.rows)
    landmark.extent = -shape.size, shape.size
    return landmark
