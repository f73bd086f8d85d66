"""One node for a team, and RViz. With no `params_file`, it runs beside a simulated team."""

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription, OpaqueFunction
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from ekf_slam_ros.ros.launching import share


def _start(context: LaunchContext) -> list[object]:
    node = PythonLaunchDescriptionSource(share("launch", "ekf_slam.launch.py"))
    if LaunchConfiguration("params_file").perform(context):
        return [IncludeLaunchDescription(node)]
    settings = {"params_file": share("config", "team.yaml"), "use_sim_time": "true"}
    given = {name: LaunchConfiguration(name) for name in ("seed", "speed")}
    return [
        IncludeLaunchDescription(node, launch_arguments=settings.items()),
        Node(
            package="ekf_slam_ros",
            executable="ekf_slam_simulator",
            namespace=LaunchConfiguration("namespace"),
            parameters=[{"scenario": "team", **given}],
            output="screen",
        ),
    ]


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("params_file", default_value="", description="With `robots`"),
            DeclareLaunchArgument("use_sim_time", default_value="", description="Use /clock"),
            DeclareLaunchArgument("rviz", default_value="true", description="Start RViz too"),
            DeclareLaunchArgument("seed", default_value="0", description="Of the simulator"),
            DeclareLaunchArgument("speed", default_value="1.0", description="Times real time"),
            OpaqueFunction(function=_start),
        ]
    )
