"""Gazebo Harmonic with the marker field and its rover, the bridge, the node and RViz."""

from pathlib import Path
from xml.etree import ElementTree

from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from ekf_slam_ros.ros.launching import require, share


def sensor_mounts(world: Path) -> list[Node]:
    """Static transforms to the sensors' scoped frames, which Gazebo does not publish."""
    nodes = []
    for model in ElementTree.parse(world).iter("model"):
        for link in model.iter("link"):
            parent = f"{model.get('name')}/{link.get('name')}"
            for sensor in link.iter("sensor"):
                names = ("x", "y", "z", "roll", "pitch", "yaw", "frame-id", "child-frame-id")
                pose = sensor.findtext("pose", "0 0 0 0 0 0").split()
                pairs = zip(names, [*pose, parent, f"{parent}/{sensor.get('name')}"], strict=True)
                nodes.append(
                    Node(
                        package="tf2_ros",
                        executable="static_transform_publisher",
                        arguments=[word for name, value in pairs for word in (f"--{name}", value)],
                    )
                )
    return nodes


def generate_launch_description() -> LaunchDescription:
    require("ros_gz_sim", "ros_gz_bridge", "tf2_ros")
    gazebo = Path(get_package_share_directory("ros_gz_sim"), "launch", "gz_sim.launch.py")
    world = Path(share("gazebo", "marker_field.sdf"))
    start = {"gz_args": ["-r ", LaunchConfiguration("gz_options"), f" {world}"]}
    return LaunchDescription(
        [
            DeclareLaunchArgument("rviz", default_value="true", description="Start RViz too"),
            DeclareLaunchArgument("gz_options", default_value="", description="-s: no window"),
            DeclareLaunchArgument(
                "params_file",
                default_value=share("config", "gazebo.yaml"),
                description="The node's parameter file",
            ),
            IncludeLaunchDescription(
                PythonLaunchDescriptionSource(str(gazebo)), launch_arguments=start.items()
            ),
            Node(
                package="ros_gz_bridge",
                executable="parameter_bridge",
                parameters=[{"config_file": share("gazebo", "bridge.yaml")}],
                output="screen",
            ),
            *sensor_mounts(world),
            IncludeLaunchDescription(
                PythonLaunchDescriptionSource(share("launch", "ekf_slam.launch.py")),
                launch_arguments=[("use_sim_time", "true")],
            ),
        ]
    )
