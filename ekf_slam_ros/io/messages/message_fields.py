"""Outgoing messages as plain nested dictionaries, which rclpy and `rosbags` are filled from."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.spatial import quaternion_of

Fields = dict[str, Any]


def time(stamp_ns: int) -> Fields:
    seconds, nanoseconds = divmod(stamp_ns, 1_000_000_000)
    return {"sec": seconds, "nanosec": nanoseconds}


def header(stamp_ns: int, frame: str) -> Fields:
    return {"stamp": time(stamp_ns), "frame_id": frame}


def vector(values: Sequence[float] | Array) -> Fields:
    return dict(zip("xyz", map(float, values), strict=False))


def planar_pose(pose: Sequence[float] | Array) -> Fields:
    turn = {"z": math.sin(pose[2] / 2), "w": math.cos(pose[2] / 2)}
    return {"position": vector(pose[:2]), "orientation": turn}


def spatial_pose(matrix: Array) -> Fields:
    turn = dict(zip("wxyz", quaternion_of(matrix[:3, :3]).tolist(), strict=True))
    return {"position": vector(matrix[:3, 3]), "orientation": turn}


def transform(stamp_ns: int, parent: str, child: str, pose: Fields) -> Fields:
    """A `TransformStamped`, from the fields of a pose."""
    moved = {"translation": pose["position"], "rotation": pose["orientation"]}
    return {"header": header(stamp_ns, parent), "child_frame_id": child, "transform": moved}


def twist(speeds: Sequence[float] | Array) -> Fields:
    return {"linear": vector(speeds[:2]), "angular": {"z": float(speeds[2])}}


def covariance(planar: Array) -> Array:
    """The 36 values of a ROS covariance, from one over x, y and yaw."""
    full = np.zeros(36)
    full[[0, 1, 5, 6, 7, 11, 30, 31, 35]] = planar.ravel()
    return full
