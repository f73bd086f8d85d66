"""Adapters for odometry, GPS, initial poses and transforms."""

from typing import Any

import numpy as np

from ekf_slam_ros.errors import UnusableInputError
from ekf_slam_ros.geometry.spatial import spatial_pose
from ekf_slam_ros.geometry.tangent_plane import on_earth
from ekf_slam_ros.io.messages import fields
from ekf_slam_ros.io.messages.fields import Note
from ekf_slam_ros.slam.inputs.health import NO_LOCK
from ekf_slam_ros.slam.inputs.records import MAX_MAGNITUDE, Fix, Odometry, PoseHint, Transform

ODOMETRY = "nav_msgs/msg/Odometry"
FIX = "sensor_msgs/msg/NavSatFix"
INITIAL_POSE = "geometry_msgs/msg/PoseWithCovarianceStamped"
TRANSFORMS = "tf2_msgs/msg/TFMessage"

PLANAR = np.ix_([0, 1, 5], [0, 1, 5])
"""Where x, y and yaw stand in a ROS 6 x 6 covariance."""

_MAX_FIX_VARIANCE = 1e6  # m^2


def read_odometry(message: Any, source: str, note: Note) -> Odometry:
    """Only the part named by `source` has to be valid."""
    speeds, stated = message.twist.twist, message.twist.covariance
    pose = twist = None
    try:
        pose = fields.planar_pose(message.pose.pose, note)
    except UnusableInputError:
        if source == "pose":
            raise
    try:
        twist = fields.finite("twist", (speeds.linear.x, speeds.linear.y, speeds.angular.z))
    except UnusableInputError:
        if source == "twist":
            raise
    planar = float(stated[0]), float(stated[7]), float(stated[35])
    variances = [v if 0 < v < MAX_MAGNITUDE else 0.0 for v in planar]
    frames = fields.frame(message.header.frame_id), fields.frame(message.child_frame_id)
    return Odometry(fields.stamp_ns(message.header), *frames, pose, twist, np.array(variances))


def read_fix(message: Any) -> Fix:
    status, latitude, longitude = message.status.status, message.latitude, message.longitude
    if status < 0:
        raise UnusableInputError("no fix", f"its status is {status}; a fix has 0 or more")
    if not on_earth(latitude, longitude):
        raise UnusableInputError("bad fix", f"{latitude}, {longitude} is not a place on Earth")
    if latitude == longitude == 0:
        raise UnusableInputError("no fix", NO_LOCK)
    covariance = np.array(message.position_covariance, dtype=float).reshape(3, 3)[:2, :2]
    stated = None
    if message.position_covariance_type != 0:
        fields.finite("covariance", covariance.ravel().tolist())
        if covariance.diagonal().max() > _MAX_FIX_VARIANCE:
            raise UnusableInputError("no fix", "it states an error of over a kilometre")
        if covariance.diagonal().min() > 0:
            stated = (covariance + covariance.T) / 2
            stated = stated if np.linalg.det(stated) > 0 else np.diag(stated.diagonal())
    altitude = message.altitude if abs(message.altitude) < 1e5 else np.nan
    header = message.header
    frame = fields.frame(header.frame_id)
    return Fix(fields.stamp(header), frame, latitude, longitude, altitude, stated)


def read_initial_pose(message: Any, note: Note) -> PoseHint:
    planar = np.array(message.pose.covariance, dtype=float).reshape(6, 6)[PLANAR]
    if np.isnan(planar).any():
        raise UnusableInputError("not finite", "its covariance holds NaN")
    planar = planar.clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)
    covariance = (planar + planar.T) / 2
    if np.linalg.eigvalsh(covariance)[0] < -1e-9 * max(1.0, covariance.trace()):
        raise UnusableInputError("bad covariance", "its covariance has a negative variance")
    pose = fields.planar_pose(message.pose.pose, note)
    header = message.header
    return PoseHint(fields.stamp(header), fields.frame(header.frame_id), pose, covariance)


def read_transform(stamped: Any, static: bool, note: Note) -> Transform:
    position = fields.finite("translation", fields.xyz(stamped.transform.translation))
    return Transform(
        None if static else fields.stamp(stamped.header),
        fields.frame(stamped.header.frame_id),
        fields.frame(stamped.child_frame_id),
        spatial_pose(position, fields.unit_quaternion(stamped.transform.rotation, note)),
    )
