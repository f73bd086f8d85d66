"""Plays a ROS 2 bag into the node. Takes the arguments of ekf_slam.launch.py too."""

from launch import LaunchContext, LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    IncludeLaunchDescription,
    OpaqueFunction,
)
from launch.launch_description_sources import PythonLaunchDescriptionSource

from ekf_slam_ros.ros.launching import play_command, share


def _play(context: LaunchContext) -> list[object]:
    given = context.launch_configurations
    return [ExecuteProcess(cmd=play_command(given["bag"], given["rate"]), output="screen")]


def generate_launch_description() -> LaunchDescription:
    node = PythonLaunchDescriptionSource(share("launch", "ekf_slam.launch.py"))
    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description="The bag to play"),
            DeclareLaunchArgument("rate", default_value="1.0", description="Times real time"),
            IncludeLaunchDescription(node, launch_arguments=[("use_sim_time", "true")]),
            OpaqueFunction(function=_play),
        ]
    )
