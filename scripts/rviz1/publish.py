"""Publishes what listen.py prints in ROS 1, field by field. All stamps become the present."""

import json
import sys
from typing import Any

import rospy
from roslib.message import get_message_class


def built(kind: str, fields: dict[str, Any]) -> Any:
    message = get_message_class(kind)()
    for name, own in zip(message.__slots__, message._slot_types, strict=True):
        if name == "stamp":
            message.stamp = rospy.Time.now()
        elif name not in fields or own in ("time", "duration"):
            continue
        elif "/" not in own:
            setattr(message, name, fields[name])
        elif own.endswith("[]"):
            setattr(message, name, [built(own[:-2], item) for item in fields[name]])
        else:
            setattr(message, name, built(own, fields[name]))
    if kind == "std_msgs/Header" and fields["frame_id"] == "map":
        message.stamp = rospy.Time(0) if not fields["stamp"]["sec"] else message.stamp
    return message


def main() -> None:
    rospy.init_node("ekf_slam_bridge", disable_signals=True)
    publishers = {}
    for topic, kind, fields in map(json.loads, sys.stdin):
        message = built(kind.replace("/msg/", "/"), fields)
        if topic not in publishers:
            publishers[topic] = rospy.Publisher(topic, type(message), latch=True, queue_size=100)
        publishers[topic].publish(message)


if __name__ == "__main__":
    main()
