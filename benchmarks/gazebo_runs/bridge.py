"""Gazebo's messages as `ros_gz_bridge` converts them, on the topics of its configuration file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

from ekf_slam_ros.io.messages import message_fields as build
from ekf_slam_ros.io.messages.message_fields import Fields
from ekf_slam_ros.sim.messages import Message
from gazebo_runs.transport import Transport


def seconds(time: Any) -> float:
    return float(time.sec + time.nsec * 1e-9)


def _frame(header: Any, key: str = "frame_id") -> str:
    return next((item.value[0] for item in header.data if item.key == key), "").replace("::", "/")


def header(message: Any, frame: str = "") -> Fields:
    stamp = message.header.stamp
    frame = frame.replace("::", "/") or _frame(message.header)
    return build.header(stamp.sec * 1_000_000_000 + stamp.nsec, frame)


def _parts(value: Any, names: str = "xyz") -> Fields:
    return {name: getattr(value, name) for name in names}


def _pose(pose: Any) -> Fields:
    return {"position": _parts(pose.position), "orientation": _parts(pose.orientation, "xyzw")}


def _clock(message: Any) -> Fields:
    return {"clock": {"sec": message.sim.sec, "nanosec": message.sim.nsec}}


def _odometry(message: Any) -> Fields:
    twist = {"linear": _parts(message.twist.linear), "angular": _parts(message.twist.angular)}
    return {
        "header": header(message),
        "child_frame_id": _frame(message.header, "child_frame_id"),
        "pose": {"pose": _pose(message.pose)},
        "twist": {"twist": twist},
    }


def _transforms(message: Any) -> Fields:
    links = [
        build.transform(0, "", _frame(pose.header, "child_frame_id"), _pose(pose))
        | {"header": header(pose)}
        for pose in message.pose
    ]
    return {"transforms": links}


def _fix(message: Any) -> Fields:
    return {
        "header": header(message, message.frame_id),
        "status": {"status": 0},
        "latitude": message.latitude_deg,
        "longitude": message.longitude_deg,
        "altitude": message.altitude,
    }


def _logical_image(message: Any) -> Fields:
    models = [{"name": model.name, "pose": _pose(model.pose)} for model in message.model]
    return {"header": header(message), "pose": _pose(message.pose), "model": models}


def _imu(message: Any) -> Fields:
    fields: Fields = {"header": header(message), "orientation": _parts(message.orientation, "xyzw")}
    for name in ("angular_velocity", "linear_acceleration"):
        fields[name] = _parts(getattr(message, name))
    for name in ("orientation", "angular_velocity", "linear_acceleration"):
        if len(stated := getattr(message, f"{name}_covariance").data) == 9:
            fields[f"{name}_covariance"] = list(stated)
    return fields


def _scan(message: Any) -> Fields:
    limits = "angle_min", "angle_max", "range_min", "range_max"
    return {name: getattr(message, name) for name in limits} | {
        "header": header(message, message.frame),
        "angle_increment": message.angle_step,
        "ranges": list(message.ranges),
    }


def _camera_info(message: Any) -> Fields:
    return {
        "header": header(message),
        "height": message.height,
        "width": message.width,
        "distortion_model": "plumb_bob",
        "d": list(message.distortion.k),
        "k": list(message.intrinsics.k),
        "r": list(message.rectification_matrix),
        "p": list(message.projection.p),
    }


CONVERSIONS: dict[tuple[str, str], Callable[[Any], Fields]] = {
    ("gz.msgs.Clock", "rosgraph_msgs/msg/Clock"): _clock,
    ("gz.msgs.Odometry", "nav_msgs/msg/Odometry"): _odometry,
    ("gz.msgs.Pose_V", "tf2_msgs/msg/TFMessage"): _transforms,
    ("gz.msgs.NavSat", "sensor_msgs/msg/NavSatFix"): _fix,
    ("gz.msgs.LogicalCameraImage", "ros_gz_interfaces/msg/LogicalCameraImage"): _logical_image,
    ("gz.msgs.IMU", "sensor_msgs/msg/Imu"): _imu,
    ("gz.msgs.LaserScan", "sensor_msgs/msg/LaserScan"): _scan,
    ("gz.msgs.CameraInfo", "sensor_msgs/msg/CameraInfo"): _camera_info,
}


def entries(config: Path, direction: str) -> list[dict[str, str]]:
    found = yaml.safe_load(config.read_text(encoding="utf-8"))
    return [entry for entry in found if entry["direction"] == direction]


def forward(transport: Transport, config: Path, deliver: Callable[[Message], object]) -> None:
    """Passes on all that goes from Gazebo to ROS. A message's `arrival` is its stamp."""
    for entry in entries(config, "GZ_TO_ROS"):

        def handle(message: Any, entry: dict[str, str] = entry) -> None:
            topic, kind = entry["ros_topic_name"], entry["ros_type_name"]
            fields = CONVERSIONS[entry["gz_type_name"], kind](message)
            deliver(Message(seconds(message.header.stamp), topic, kind, fields))

        transport.subscribe(entry["gz_topic_name"], entry["gz_type_name"], handle)
