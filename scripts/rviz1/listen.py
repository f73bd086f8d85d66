"""Prints the ROS 2 messages that RViz draws, one line of JSON each, for publish.py."""

import json
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import rclpy
from rclpy.executors import ExternalShutdownException

from ekf_slam_ros.ros.messages import LATCHED, interface

TOPICS = {
    "/ekf_slam/grid": "nav_msgs/msg/OccupancyGrid",
    "/ekf_slam/path": "nav_msgs/msg/Path",
    "/ekf_slam/landmarks": "visualization_msgs/msg/MarkerArray",
    "/ekf_slam/robots": "visualization_msgs/msg/MarkerArray",
    "/ekf_slam/rivals": "geometry_msgs/msg/PoseArray",
    "/ekf_slam/pose": "geometry_msgs/msg/PoseWithCovarianceStamped",
    "/tf": "tf2_msgs/msg/TFMessage",
}


def plain(value: Any) -> Any:
    if hasattr(value, "get_fields_and_field_types"):
        return {name: getattr(value, name) for name in value.get_fields_and_field_types()}
    return np.asarray(value).tolist()


def forward(topic: str, message: Any) -> None:
    print(json.dumps([topic, TOPICS[topic], message], default=plain), flush=True)


def main() -> None:
    rclpy.init()
    node = rclpy.create_node("rviz1_listener")
    for topic, kind in TOPICS.items():
        qos = 100 if topic == "/tf" else LATCHED
        node.create_subscription(interface(kind), topic, partial(forward, topic), qos)
    with suppress(ExternalShutdownException, KeyboardInterrupt):
        rclpy.spin(node)


if __name__ == "__main__":
    main()
