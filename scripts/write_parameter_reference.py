"""Prints docs/reference/parameters.md, from ekf_slam_ros/settings/definitions.py."""

import math

from ekf_slam_ros.io.text.params_writer import yaml_value
from ekf_slam_ros.settings.definitions import (
    GridSettings,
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

The node and the commands read a file by ROS's rules:

- Every block whose key fits the node's full name applies, and a later one overrides an earlier.
  `*` stands for one name and `**` for any number. `-p` goes on top.
- The commands read as `/ekf_slam`, or as the node given with `--node`. If nothing in the file is
  for `/ekf_slam`, they take the one node that it is written for, and say so. A node that finds
  nothing for itself warns, and runs on the defaults.
- `y`, `n`, `on` and `off` are booleans, and `010` is eight; quote them to mean text. `null` and
  `[]` unset a list or a name. Integers are accepted wherever numbers are.
- Aliases, `<<` and lists such as `[1, 0.5]` work, but ROS's own parser refuses them, so no other
  node can share such a file. The commands warn of that.

The node starts from its own `ros2 param dump`, and takes `ros2 param load` of it. A parameter that
is not live may only be set to the value that it has."""
SECTIONS = {
    "General": ("", Settings()),
    "Odometry": ("odometry.", OdometrySettings()),
    "Map": ("map.", MapSettings()),
    "Grid": ("grid.", GridSettings()),
    "Each sensor": ("<name>.", SensorSettings()),
    "Each robot of a [team](../teams.md)": ("<robot>.", RobotSettings()),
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
            value = getattr(block, name.replace(".", "_"))
            default = "unset" if value in (None, "", ()) else f"`{yaml_value(value)}`"
            meaning = spec.doc + (" (*live*)" if spec.live else "")
            print(f"| `{prefix}{name}` | {default} | {allowed(spec)} | {meaning} |")


if __name__ == "__main__":
    main()
