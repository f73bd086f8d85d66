"""Plays a ROS 2 bag into the node. Takes the arguments of ekf_slam.launch.py too."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration, ThisLaunchFileDir

_DISCOVERY = "3"  # s for the node to start and find the player's topics


def generate_launch_description() -> LaunchDescription:
    node = PythonLaunchDescriptionSource([ThisLaunchFileDir(), "/ekf_slam.launch.py"])
    bag, rate = LaunchConfiguration("bag"), LaunchConfiguration("rate")
    play = ["ros2", "bag", "play", bag, "--rate", rate, "--delay", _DISCOVERY, "--clock", "40"]
    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description="The bag to play"),
            DeclareLaunchArgument("rate", default_value="1.0", description="Times real time"),
            IncludeLaunchDescription(node, launch_arguments=[("use_sim_time", "true")]),
            ExecuteProcess(cmd=play, output="screen"),
        ]
    )
