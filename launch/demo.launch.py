"""The node beside the simulated robot of the `demo` scenario."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from ekf_slam_ros.ros.launching import share


def generate_launch_description() -> LaunchDescription:
    node = PythonLaunchDescriptionSource(share("launch", "ekf_slam.launch.py"))
    settings = {"params_file": share("config", "demo.yaml"), "use_sim_time": "true"}
    return LaunchDescription(
        [
            DeclareLaunchArgument("rviz", default_value="true", description="Start RViz too"),
            DeclareLaunchArgument("seed", default_value="0", description="Of the simulator"),
            DeclareLaunchArgument("speed", default_value="1.0", description="Times real time"),
            IncludeLaunchDescription(node, launch_arguments=settings.items()),
            Node(
                package="ekf_slam_ros",
                executable="ekf_slam_simulator",
                namespace=LaunchConfiguration("namespace"),
                parameters=[{name: LaunchConfiguration(name) for name in ("seed", "speed")}],
                output="screen",
            ),
        ]
    )
