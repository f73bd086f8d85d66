"""Starts the real node in a process of its own, plays a drive to it, and records its poses."""

import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.io.messages.robot_messages import read_initial_pose
from ekf_slam_ros.io.text.trajectory import Trajectory
from ekf_slam_ros.ros.player import Player
from ekf_slam_ros.ros.running import ros_session
from ekf_slam_ros.sim.messages import Message

_STARTUP = 60.0  # s
_QUIET = 1.0  # s without a pose, after which the node has caught up


def drive_node(
    params: Path, messages: list[Message], speed: float, on_pose: Callable[[], object]
) -> Array:
    """The poses that the node published, as trajectory rows."""
    command = [sys.executable, "-m", "ekf_slam_ros", "node", "--ros-args"]
    command += ["--params-file", str(params), "-p", "use_sim_time:=true"]
    trajectory, heard = Trajectory(), [time.monotonic()]

    def record(message: Any) -> None:
        pose = read_initial_pose(message, lambda _: None)
        trajectory.add(pose.stamp, pose.pose, pose.covariance)
        heard[0] = time.monotonic()
        on_pose()

    with ros_session([]) as stop, subprocess.Popen(command) as process:
        try:
            node, executor = Node("simulator"), SingleThreadedExecutor()
            executor.add_node(node)
            node.create_subscription(PoseWithCovarianceStamped, "ekf_slam/pose", record, 1000)
            player = Player(node, messages)

            def wait(seconds: float) -> bool:
                executor.spin_once(timeout_sec=seconds)
                if stop.is_set():
                    raise KeyboardInterrupt
                if process.poll() is not None:
                    raise UserError(f"the node exited with status {process.returncode}")
                return False

            while not (player.is_heard() and node.count_publishers("ekf_slam/pose")):
                if wait(0.1) or time.monotonic() - heard[0] > _STARTUP:
                    raise UserError(
                        "the node did not show up on DDS; is loopback multicast blocked?"
                    )
            time.sleep(_QUIET)
            player.play(speed, wait)
            while time.monotonic() - heard[0] < _QUIET:
                wait(0.1)
        finally:
            process.terminate()
    return np.asarray(trajectory.rows())
