"""The filter's side of a sighting: innovations against landmarks, and a landmark's first value."""

import math
from collections.abc import Sequence

import numpy as np

from ekf_slam_ros.filters.innovation import Innovation, stack_jacobians
from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import wrap
from ekf_slam_ros.models.sighting import (
    expect_headings,
    expect_points,
    place_landmark,
    straight_residuals,
)
from ekf_slam_ros.pipeline.estimator import Estimator, Landmark
from ekf_slam_ros.pipeline.planar_frame import PlanarFrame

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
    origins, points = frame.origins.take(sightings, 0), estimator.state.mean[rows]
    measured = frame.measured.take(sightings, 0)[:, :2]
    variances = frame.variances.take(sightings, 0)[:, :2]
    expected, jacobians = expect_points(estimator.pose, origins, points)
    residual = measured - expected
    residual[:, 1] = wrap(residual[:, 1])
    if not use_bearing:
        return _innovation(estimator, residual[:, :1], jacobians[:, :1], rows, variances[:, :1])
    pairs = zip(residual.tolist(), measured.tolist(), strict=True)
    if far := [i for i, ((a, b), (r, _)) in enumerate(pairs) if math.hypot(a / r, b) > _CURVED]:
        residual[far], jacobians[far] = straight_residuals(
            estimator.pose, origins[far], points[far], measured[far]
        )
    return _innovation(estimator, residual, jacobians, rows, variances)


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
