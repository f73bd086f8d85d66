"""Poses in three dimensions, as 4 x 4 matrices, and their shadows on the plane."""

import math
from collections.abc import Sequence

import numpy as np
from transforms3d.quaternions import mat2quat, quat2mat

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import rotation

OPTICAL_IN_BODY = np.array([[0, 0, 1, 0], [-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 0, 1.0]])
"""A camera's optical axes (z forward, x right, y down) in its x-forward frame."""

_UPRIGHT = math.sin(math.radians(60))


def spatial_pose(position: Sequence[float] | Array, wxyz: Sequence[float] | Array) -> Array:
    """The matrix of a position and a quaternion of any non-zero length."""
    matrix = np.eye(4)
    matrix[:3, :3] = quat2mat(wxyz)
    matrix[:3, 3] = position
    return matrix


def from_planar(pose: Sequence[float] | Array) -> Array:
    """The matrix of `[x, y, yaw]`."""
    matrix = np.eye(4)
    matrix[:2, :2] = rotation(pose[2])
    matrix[:2, 3] = pose[:2]
    return matrix


def to_planar(matrix: Array) -> Array:
    """`[x, y, yaw]` of a matrix."""
    return np.array([matrix[0, 3], matrix[1, 3], math.atan2(matrix[1, 0], matrix[0, 0])])


def invert(matrix: Array) -> Array:
    """The opposite transform."""
    result = np.eye(4)
    result[:3, :3] = matrix[:3, :3].T
    result[:3, 3] = -result[:3, :3] @ matrix[:3, 3]
    return result


def blend(before: Array, after: Array, fraction: float) -> Array:
    """The pose `fraction` of the way between two nearby ones."""
    start, end = mat2quat(before[:3, :3]), mat2quat(after[:3, :3])
    end = end if start @ end >= 0 else -end
    position = before[:3, 3] + fraction * (after[:3, 3] - before[:3, 3])
    return spatial_pose(position, start + fraction * (end - start))


def headings(rotations: Array) -> Array:
    """Where each marker's x axis points on the ground; its z axis if x is near upright."""
    upright = np.abs(rotations[:, 2, 0]) > _UPRIGHT
    axes = np.where(upright[:, None], rotations[:, :2, 2], rotations[:, :2, 0])
    yaws: Array = np.arctan2(axes[:, 1], axes[:, 0])
    return yaws
