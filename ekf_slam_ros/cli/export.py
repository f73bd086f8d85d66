"""`ekf-slam export`."""

from argparse import Namespace

from ekf_slam_ros.cli.console import warn
from ekf_slam_ros.errors import UserError
from ekf_slam_ros.io.map_export import export_map
from ekf_slam_ros.io.map_keeper import MapKeeper
from ekf_slam_ros.pipeline.health import Health
from ekf_slam_ros.pipeline.parameters import parse_settings


def run(arguments: Namespace) -> None:
    if arguments.map.resolve() == arguments.out.resolve():
        raise UserError(f"that would replace {arguments.map}; use another --out")
    settings = parse_settings({"map.load": str(arguments.map), "datum": arguments.datum})
    landmark_map = MapKeeper(settings, Health(warn)).prior
    export_map(landmark_map, arguments.out)
    if landmark_map.lines and arguments.out.suffix.lower() == ".csv":
        warn(f"CSV holds points only, so {len(landmark_map.lines)} lines are left out")
    print(f"wrote {arguments.out}")
