"""The simulator as a live node, with the parameters `scenario`, `seed` and `speed`."""

import time
from collections.abc import Sequence
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from ekf_slam_ros.io.messages import message_fields as build
from ekf_slam_ros.io.messages.robot_messages import ODOMETRY, TRANSFORMS
from ekf_slam_ros.ros.player import Player
from ekf_slam_ros.ros.running import ros_session
from ekf_slam_ros.settings.definitions import Spec
from ekf_slam_ros.settings.values import checked
from ekf_slam_ros.sim.catalogue import simulate_named
from ekf_slam_ros.sim.messages import Message, nanoseconds
from ekf_slam_ros.sim.team import team_messages

SPEED = Spec(float, "Times real time", low=0.01, high=100)
_PATIENCE = 10.0  # s to wait for a listener on every topic


def run(argv: Sequence[str]) -> None:
    with ros_session(argv) as stop:
        node = Node("simulator")

        def parameter(name: str, default: Any, spec: Spec) -> Any:
            descriptor = ParameterDescriptor(description=spec.doc, dynamic_typing=True)
            return checked(name, node.declare_parameter(name, default, descriptor).value, spec)

        scenario = parameter("scenario", "demo", Spec(str, "The scenario's name"))
        drives, _ = simulate_named(
            scenario, parameter("seed", 0, Spec(int, "Of all randomness", low=0))
        )
        speed = parameter("speed", 1.0, SPEED)
        player = Player(node, _with_odometry_tf(team_messages(drives)))
        deadline = time.monotonic() + _PATIENCE
        while not (player.is_heard() or stop.wait(0.1) or time.monotonic() > deadline):
            pass
        stop.wait(1.0)  # the listeners may not yet have discovered us in turn
        player.play(speed, stop.wait)
        node.get_logger().info("the drive is over")


def _with_odometry_tf(messages: list[Message]) -> list[Message]:
    result = []
    for message in messages:
        result.append(message)
        if message.type == ODOMETRY:
            pose = message.fields["pose"]["pose"]
            frames = message.fields["header"]["frame_id"], message.fields["child_frame_id"]
            link = build.transform(nanoseconds(message.arrival), *frames, pose)
            result.append(Message(message.arrival, "/tf", TRANSFORMS, {"transforms": [link]}))
    return result
