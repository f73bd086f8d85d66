"""Stands in for `ros_gz_bridge` over DDS: python -m gazebo_runs.relay CONFIG..."""

import sys
from pathlib import Path
from typing import Any

import rclpy

from ekf_slam_ros.ros.messages import interface, make
from gazebo_runs.bridge import entries, forward
from gazebo_runs.transport import Transport


def main(configs: list[Path]) -> None:
    rclpy.init(args=[])
    node, transport = rclpy.create_node("relay"), Transport()
    publishers = {}
    for config in configs:
        for entry in entries(config, "GZ_TO_ROS"):
            topic = entry["ros_topic_name"]
            publishers[topic] = node.create_publisher(interface(entry["ros_type_name"]), topic, 10)
        forward(transport, config, lambda m: publishers[m.topic].publish(make(m.type, m.fields)))
        for entry in entries(config, "ROS_TO_GZ"):
            if entry["gz_type_name"] != "gz.msgs.Twist":
                raise SystemExit(f"{entry['gz_type_name']} cannot be sent to Gazebo")

            def drive(twist: Any, topic: str = entry["gz_topic_name"]) -> None:
                transport.drive(topic, twist.linear.x, twist.angular.z)

            kind = interface(entry["ros_type_name"])
            node.create_subscription(kind, entry["ros_topic_name"], drive, 10)
    rclpy.spin(node)


if __name__ == "__main__":
    main([*map(Path, sys.argv[1:])])
