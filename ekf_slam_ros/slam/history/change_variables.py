"""Gives the smoother a variable for each lasting change that the filter has found in a sensor's
readings. Least squares would otherwise spread the change over the path and the map again."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.slam.changes.kinds import KNOCKED, RESIZED
from ekf_slam_ros.smoothing.evidence import BiasPrior, Readings

_ANY_JUMP = 100.0  # m


def with_tag_sizes(points: Readings, scales: Sequence[float], biases: list[BiasPrior]) -> Readings:
    """Corrects the ranges by each landmark's scale. Where that is not 1, its relative error is a
    variable."""
    own = np.array(scales)[points.landmarks]
    if (own == 1).all():
        return points
    measured = points.measured / np.column_stack([own, np.ones(len(own))])
    anchors = points.mounts + (points.anchors - points.mounts) / own[:, None]
    points, tags = replace(points, measured=measured, anchors=anchors), points.landmarks + 1
    jacobians = (measured * (1.0, 0.0))[:, :, None]
    return _with_variables(points, tags * (own != 1), jacobians, RESIZED.stddev[0], biases)


def with_knocks(sightings: Readings, jumps: Array, biases: list[BiasPrior]) -> Readings:
    """The sensor's yaw before each knock is a variable. A reading's last value is an angle."""
    jacobian = np.eye(sightings.measured.shape[1])[:, -1:]
    return _with_variables(sightings, jumps, jacobian, KNOCKED.stddev[0], biases)


def with_jumps(fixes: Readings, jumps: Array, biases: list[BiasPrior]) -> Readings:
    """The offset of each jump is a variable, so that its fixes measure only the robot's motion."""
    return _with_variables(fixes, jumps, np.eye(2), _ANY_JUMP, biases)


def _with_variables(
    readings: Readings, groups: Array, jacobians: Array, stddev: float, biases: list[BiasPrior]
) -> Readings:
    """Readings with the same number in `groups`, other than 0, share a variable for each of the
    Jacobians' columns. Their priors are appended to `biases`."""
    if not groups.any():
        return readings
    (each, numbers), width = np.unique(groups, return_inverse=True), jacobians.shape[-1]
    columns = len(biases) + width * numbers[:, None] + np.arange(width)
    for group in each.tolist():
        biases += width * [BiasPrior(readings.sensor, "", 0.0, 0.0, stddev**2 if group else 0.0)]
    jacobians = np.broadcast_to(jacobians, (*readings.measured.shape, width))
    if readings.biases is not None and readings.bias_jacobians is not None:
        columns = np.hstack([readings.biases, columns])
        jacobians = np.concatenate([readings.bias_jacobians, jacobians], axis=2)
    return replace(readings, biases=columns, bias_jacobians=jacobians)
