"""The node over DDS on a map of 1,024 landmarks, beside an rclpy node that only relays: [SECONDS].

Odometry comes at 100 Hz and detections at 30 Hz, while the robot drives the grid of `speed.py`
again. A pose's delay runs from publishing the odometry to receiving the pose. Needs ROS.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
from clock_cost import cpu_seconds
from quota import held_to
from rclpy.executors import SingleThreadedExecutor
from rclpy.serialization import deserialize_message, serialize_message

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.io.maps.map_file import save_map
from ekf_slam_ros.io.messages import fields
from ekf_slam_ros.io.messages.detectors import MARKER_ARRAY
from ekf_slam_ros.io.messages.robot_messages import INITIAL_POSE as POSE
from ekf_slam_ros.io.messages.robot_messages import ODOMETRY
from ekf_slam_ros.io.text.params_writer import format_parameters
from ekf_slam_ros.replay import Result, replay
from ekf_slam_ros.ros.messages import LATCHED, interface, make
from ekf_slam_ros.settings.parsing import parse_settings
from ekf_slam_ros.sim.bags import MemoryBag
from ekf_slam_ros.sim.drive import simulate
from ekf_slam_ros.sim.messages import Message, drive_messages
from ekf_slam_ros.sim.scenarios import grid_field

FIELD = grid_field(1024)
DRAWINGS = {"landmarks": MARKER_ARRAY, "path": "nav_msgs/msg/Path"}


def relay(topic: str, kind: str) -> None:
    """It takes that topic too, and does nothing with it."""
    rclpy.init()
    node, pose = rclpy.create_node("ekf_slam"), interface(POSE)()
    publisher = node.create_publisher(interface(POSE), "~/pose", 10)

    def answer(odometry: Any) -> None:
        pose.header = odometry.header
        publisher.publish(pose)

    node.create_subscription(interface(ODOMETRY), "/odom", answer, 500)
    node.create_subscription(interface(kind), topic, lambda _: None, 500)
    rclpy.spin(node)


def second_drive(seconds: float) -> list[Message]:
    assert FIELD.camera is not None
    route = FIELD.route[: 2 + 2 * int(seconds / 60)]
    fast = replace(FIELD, rate=300.0, route=route, camera=replace(FIELD.camera, every=10))
    messages = drive_messages(simulate(fast, 1))
    kept = [m for m in messages if m.topic == "/odom"][::3]
    kept += [m for m in messages if m.topic == "/detections"]
    kept.sort(key=lambda message: message.arrival)
    return [m for m in kept if m.arrival < kept[0].arrival + seconds]


def keep_to_this_machine() -> None:
    os.environ |= {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": "92"}


def replayed(messages: list[Message], parameters: dict[str, Any]) -> Result:
    return replay(MemoryBag(messages), parse_settings(parameters))


def ours(parameters: dict[str, Any], folder: Path) -> list[str]:
    """The command that starts ours."""
    (path := folder / "params.yaml").write_text(format_parameters(parameters))
    return ["-m", "ekf_slam_ros", "node", "--ros-args", "--params-file", str(path)]


def relay_beside(messages: list[Message]) -> tuple[list[str], list[Message]]:
    """The command that starts the relay, and those of the messages that it takes."""
    kept = [message for message in messages if message.topic != "/tf_static"]
    sensor = next(message for message in kept if message.topic != "/odom")
    return [__file__, "relay", sensor.topic, sensor.type], kept


def measure(
    command: list[str], messages: list[Message], is_watched: bool = False, share: float = 0.0
) -> tuple[str, Array]:
    """A report, and the poses as `t, x, y, yaw`. The node is held to that `share` of a core."""
    node, executor = rclpy.create_node("robot"), SingleThreadedExecutor()
    executor.add_node(node)
    sent: dict[bytes, float] = {}
    delays: list[float] = []
    reports: list[Any] = []
    poses: list[bytes] = []

    def listen(kind: str, topic: str, callback: Callable[[Any], None], raw: bool = True) -> None:
        node.create_subscription(interface(kind), topic, callback, 1000, raw=raw)

    def spin_until(moment: float) -> None:
        while (left := moment - time.monotonic()) > 0:
            executor.spin_once(left)

    def hear(raw: bytes) -> None:
        delays.append(time.monotonic() - sent[raw[4:12]])
        poses.append(raw)

    listen(POSE, "/ekf_slam/pose", hear)
    listen("diagnostic_msgs/msg/DiagnosticArray", "/diagnostics", reports.append, raw=False)
    for name, kind in DRAWINGS.items() if is_watched else ():
        listen(kind, f"/ekf_slam/{name}", lambda _: None)
    kinds = {message.topic: message.type for message in messages}
    publishers = {
        topic: node.create_publisher(
            interface(kind), topic, LATCHED if topic == "/tf_static" else 100
        )
        for topic, kind in kinds.items()
    }
    packets = [serialize_message(make(message.type, message.fields)) for message in messages]
    with subprocess.Popen([sys.executable, *command], stderr=subprocess.DEVNULL) as process:
        try:
            deadline = time.monotonic() + 60.0
            while unread := [t for t, p in publishers.items() if not p.get_subscription_count()]:
                if process.poll() is not None or time.monotonic() > deadline:
                    raise SystemExit(f"{command} did not subscribe to {unread}")
                spin_until(time.monotonic() + 0.1)
            spin_until(time.monotonic() + 2.0)
            used, started = cpu_seconds(process.pid), time.monotonic()
            with held_to(process.pid, share) if share else nullcontext():
                for message, packet in zip(messages, packets, strict=True):
                    spin_until(started + message.arrival - messages[0].arrival)
                    if message.topic == "/odom":
                        sent[packet[4:12]] = time.monotonic()  # those bytes are its stamp
                    publishers[message.topic].publish(packet)
                load = (cpu_seconds(process.pid) - used) / (time.monotonic() - started)
                spin_until(time.monotonic() + 2.0)
        finally:
            process.kill()
    node.destroy_node()
    median, most, worst = 1000 * np.percentile(delays, [50, 99, 100])
    counts = [v for s in reports[-1].status for v in s.values] if reports else []
    fused = [
        f"{sum(int(v.value) for v in counts if v.key == key)} {key}" for key in ("received", "used")
    ]
    heard = [deserialize_message(raw, interface(POSE)) for raw in poses]
    rows = [(fields.stamp(m.header), *fields.planar_pose(m.pose.pose, print)) for m in heard]
    return (
        f"{len(delays)} of {len(sent)} poses; delay {median:.1f} ms, 99% {most:.1f} ms, worst "
        f"{worst:.0f} ms; {load:.0%} of one core"
    ) + f"; of {len(messages)} messages {', '.join(fused)}" * bool(reports), np.array(rows)


def main(seconds: str = "90") -> None:
    keep_to_this_machine()
    parameters, messages = FIELD.parameters(), second_drive(float(seconds))
    mapped = replayed(drive_messages(simulate(FIELD, 0)), parameters).map
    rclpy.init()
    with tempfile.TemporaryDirectory() as folder:
        save_map(mapped, Path(folder, "map.yaml"))
        parameters |= {"map.load": f"{folder}/map.yaml", "initial_pose": [0.0, 0.0, 0.0]}
        parameters |= {"markers.mount": [0.0, 0.0, 0.0], "initial_pose_stddev": [0.1, 0.1, 0.05]}
        command = ours(parameters, Path(folder))
        print("ekf_slam:", measure(command, messages)[0], flush=True)
        print("ekf_slam, with map and path drawn:", measure(command, messages, True)[0], flush=True)
    print("relay:", measure(*relay_beside(messages))[0])


if __name__ == "__main__":
    relay(*sys.argv[2:]) if sys.argv[1:2] == ["relay"] else main(*sys.argv[1:])
