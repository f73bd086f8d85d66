"""Prints docs/parameters.md, from the definitions in ekf_slam_ros/settings/definitions.py."""

import math

from ekf_slam_ros.io.text.params_writer import yaml_value
from ekf_slam_ros.settings.definitions import (
    MapSettings,
    OdometrySettings,
    RobotSettings,
    SensorSettings,
    Settings,
    Spec,
)
from ekf_slam_ros.settings.parsing import specs

INTRODUCTION = """<!-- The output of: python scripts/write_parameter_reference.py -->
# Parameters

One ROS 2 parameter file, with the key `/**`, serves the node and `ekf-slam replay`. A misspelt
name is an error that suggests the right one. The block of a sensor left out of `sensors` is
ignored. Names may be in any letter case. Those marked *live* can be changed with `ros2 param set`.

Integers are accepted wherever numbers are. ROS's own parser refuses lists that mix the two, and
empty lists: write `[1.0, 0.5, 0.0]` and `[""]`."""
SECTIONS = {
    "General": ("", Settings()),
    "Odometry": ("odometry.", OdometrySettings()),
    "Map": ("map.", MapSettings()),
    "Each sensor": ("<name>.", SensorSettings()),
    "Each robot of a [team](teams.md)": ("<robot>.", RobotSettings()),
}


def allowed(spec: Spec) -> str:
    if spec.choices:
        return ", ".join(f"`{choice}`" for choice in spec.choices)
    if spec.length or spec.low == -math.inf:
        return spec.unit
    span = f"from {spec.low:g}" if spec.high == math.inf else f"{spec.low:g} to {spec.high:g}"
    return f"{span} {spec.unit}".strip()


def main() -> None:
    print(INTRODUCTION)
    for title, (prefix, block) in SECTIONS.items():
        print(f"\n## {title}\n\n| Name | Default | Values | Meaning |\n|---|---|---|---|")
        for name, spec in specs(block).items():
            if isinstance(block, RobotSettings) and name in specs(Settings):
                continue
            value = getattr(block, name)
            default = "unset" if value in (None, "", ()) else f"`{yaml_value(value)}`"
            meaning = spec.doc + (" (*live*)" if spec.live else "")
            print(f"| `{prefix}{name}` | {default} | {allowed(spec)} | {meaning} |")


if __name__ == "__main__":
    main()
