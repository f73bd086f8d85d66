"""Errors that no measurement can show: of the base's heading, the clock and the overall scale."""

import numpy as np

from ekf_slam_ros.geometry.arrays import Array, Triple
from ekf_slam_ros.geometry.pose import as_complex, as_pairs
from ekf_slam_ros.pipeline.estimator import Estimator


def widen(covariances: Array, estimator: Estimator, poses: Array, speeds: Array | Triple) -> None:
    """Adds them to the covariance of one reported pose, or of many."""
    odometry = estimator.settings.odometry
    if odometry.heading_stddev:
        covariances[..., 2, 2] += odometry.heading_stddev**2
    if odometry.time_stddev:
        speeds = np.asarray(speeds)
        velocity = as_pairs(as_complex(speeds) * np.exp(1j * poses[..., 2]))
        late = odometry.time_stddev * np.concatenate([velocity, speeds[..., 2:]], axis=-1)
        covariances += late[..., None] * late[..., None, :]
    if odometry.scale_stddev and not estimator.anchored:
        stretch = odometry.scale_stddev * (poses[..., :2] - estimator.island.origin)
        covariances[..., :2, :2] += stretch[..., None] * stretch[..., None, :]
