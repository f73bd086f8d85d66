"""A drive as the messages that a robot's drivers would send."""

from array import array
from dataclasses import dataclass

import numpy as np

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.tangent_plane import TangentPlane
from ekf_slam_ros.io.messages import message_fields as build
from ekf_slam_ros.io.messages.anonymous import LASER_SCAN, POSE_ARRAY
from ekf_slam_ros.io.messages.detectors import MARKER_ARRAY
from ekf_slam_ros.io.messages.message_fields import Fields
from ekf_slam_ros.io.messages.robot_messages import FIX, IMU, ODOMETRY, TRANSFORMS
from ekf_slam_ros.sim.drive import Drive, Frame, camera_in_base, integrate
from ekf_slam_ros.sim.laser import Laser

BASE = "base_link"
_SPHERE = 2


@dataclass
class Message:
    arrival: float
    topic: str
    type: str
    fields: Fields


def nanoseconds(stamp: float) -> int:
    return round(stamp * 1e6) * 1000


def drive_messages(drive: Drive) -> list[Message]:
    """In order of arrival."""
    camera, gps, stamps = drive.scenario.camera, drive.scenario.gps, drive.truth[:, 0].tolist()
    camera_frame = "camera_optical" if camera and camera.optical else "sensor"
    mounts = {}
    if camera:
        mounts[camera_frame] = build.spatial_pose(camera_in_base(camera, camera.optical))
    if gps:
        mounts["gps"] = build.planar_pose((*gps.antenna, 0.0))
    if laser := drive.scenario.laser:
        mounts["laser"] = build.planar_pose(laser.mount)
    if drive.scenario.gyro:
        mounts["imu"] = build.planar_pose((0.0, 0.0, 0.0))
    links = [build.transform(nanoseconds(stamps[0]), BASE, *mount) for mount in mounts.items()]
    messages = [Message(stamps[0], "/tf_static", TRANSFORMS, {"transforms": links})]

    poses, speeds = integrate(np.zeros(3), drive.arcs), drive.arcs * drive.scenario.rate
    for row, jump in drive.jumps.items():
        poses[row:, :2] += jump
    for stamp, pose, speed in zip(stamps, poses, speeds, strict=True):
        messages.append(odometry_message(stamp, pose.tolist(), speed.tolist()))
    sighted = marker_message if camera and camera.has_ids else pose_array_message
    messages += [sighted(frame, camera_frame) for frame in drive.frames]
    if laser:
        messages += [scan_message(laser, *scan) for scan in drive.scans]
    if gps:
        messages += [fix_message(gps.datum, *row) for row in drive.fixes.tolist()]
    middles = drive.truth[:, 0] - 0.5 / drive.scenario.rate
    messages += map(imu_message, middles[1:].tolist(), drive.turn_rates[1:].tolist())
    return sorted(messages, key=lambda message: message.arrival)


def imu_message(stamp: float, turn_rate: float) -> Message:
    fields = {
        "header": build.header(nanoseconds(stamp), "imu"),
        "orientation_covariance": [-1.0] + [0.0] * 8,
        "angular_velocity": {"z": turn_rate},
        "linear_acceleration": {"z": 9.81},
    }
    return Message(stamp, "/imu/data", IMU, fields)


def odometry_message(stamp: float, pose: list[float], speeds: list[float]) -> Message:
    fields = {
        "header": build.header(nanoseconds(stamp), "odom"),
        "child_frame_id": BASE,
        "pose": {"pose": build.planar_pose(pose)},
        "twist": {"twist": build.twist(speeds)},
    }
    return Message(stamp, "/odom", ODOMETRY, fields)


def marker_message(frame: Frame, frame_id: str) -> Message:
    look = {
        "type": _SPHERE,
        "scale": build.vector((0.2, 0.2, 0.2)),
        "color": {"g": 1.0, "a": 1.0},
        "lifetime": build.time(300_000_000),
    }
    markers = [
        {"header": build.header(nanoseconds(frame.stamp), frame_id), "id": key}
        | {"pose": build.spatial_pose(pose), **look}
        for key, pose in zip(frame.ids, frame.poses, strict=True)
    ]
    return Message(frame.stamp, "/detections", MARKER_ARRAY, {"markers": markers})


def pose_array_message(frame: Frame, frame_id: str) -> Message:
    poses = [{"position": build.vector(pose[:3, 3])} for pose in frame.poses]
    fields = {"header": build.header(nanoseconds(frame.stamp), frame_id), "poses": poses}
    return Message(frame.stamp, "/detections", POSE_ARRAY, fields)


def scan_message(laser: Laser, stamp: float, ranges: Array) -> Message:
    fields = {
        "header": build.header(nanoseconds(stamp), "laser"),
        "angle_min": float(laser.angles[0]),
        "angle_max": float(laser.angles[-1]),
        "angle_increment": laser.step,
        "range_min": 0.05,
        "range_max": laser.max_range,
        "ranges": array("f", ranges),
    }
    return Message(stamp, "/scan", LASER_SCAN, fields)


def fix_message(
    datum: TangentPlane, stamp: float, east: float, north: float, stddev: float
) -> Message:
    names = ("latitude", "longitude", "altitude")
    place = (0.0, 0.0, 0.0) if np.isnan(east) else datum.to_geodetic(east, north)
    fields = {
        "header": build.header(nanoseconds(stamp), "gps"),
        "status": {"status": 0, "service": 1},
        **dict(zip(names, place, strict=True)),
        "position_covariance": np.diag([1.0, 1.0, 4.0]).ravel() * stddev**2,
        "position_covariance_type": 2 if stddev else 0,
    }
    return Message(stamp, "/gps/fix", FIX, fields)
