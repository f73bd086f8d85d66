"""Stands in for Nav2's localization_launch.py: the node in AMCL's place, and `map_server`."""

from launch import LaunchContext, LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    GroupAction,
    IncludeLaunchDescription,
    OpaqueFunction,
)
from launch.conditions import IfCondition
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node, SetRemap

from ekf_slam_ros.ros.launching import clock_parameters, require, share

_AS_AMCL = ("/tf", "tf"), ("/tf_static", "tf_static"), ("~/pose", "amcl_pose")


def _serve_map(context: LaunchContext) -> list[object]:
    given = context.launch_configurations
    if not given["map"]:
        return []
    require("nav2_map_server", "nav2_lifecycle_manager")
    common = {"namespace": given["namespace"], "output": "screen"}
    clock = clock_parameters(given["use_sim_time"])
    autostart = IfCondition(LaunchConfiguration("autostart")).evaluate(context)
    return [
        Node(
            package="nav2_map_server",
            executable="map_server",
            name="map_server",
            parameters=[{"yaml_filename": given["map"]}, *clock],
            **common,
        ),
        Node(
            package="nav2_lifecycle_manager",
            executable="lifecycle_manager",
            name="lifecycle_manager_localization",
            parameters=[{"autostart": autostart, "node_names": ["map_server"]}, *clock],
            **common,
        ),
    ]


def generate_launch_description() -> LaunchDescription:
    node = PythonLaunchDescriptionSource(share("launch", "ekf_slam.launch.py"))
    return LaunchDescription(
        [
            DeclareLaunchArgument("map", default_value="", description="An occupancy grid's YAML"),
            DeclareLaunchArgument("namespace", default_value="", description="The robot's"),
            DeclareLaunchArgument("use_sim_time", default_value="", description="Use /clock"),
            DeclareLaunchArgument("autostart", default_value="true", description="Of map_server"),
            OpaqueFunction(function=_serve_map),
            GroupAction([*(SetRemap(*pair) for pair in _AS_AMCL), IncludeLaunchDescription(node)]),
        ]
    )
