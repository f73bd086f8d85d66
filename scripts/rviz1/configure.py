"""Prints an RViz 2 file as ROS 1's RViz reads it: FILE."""

import sys
from pathlib import Path
from typing import Any

import yaml


def translated(value: Any) -> Any:
    if isinstance(value, list):
        return [*map(translated, value)]
    if not isinstance(value, dict):
        return value
    own = {key: translated(item) for key, item in value.items()}
    if own.get("Class"):
        own["Class"] = "rviz/" + own["Class"].partition("/")[2]
    if "Topic" in own:
        key = "Marker Topic" if own["Class"] == "rviz/MarkerArray" else "Topic"
        own[key] = "/" + own.pop("Topic")["Value"]
    return own


if __name__ == "__main__":
    print(yaml.safe_dump(translated(yaml.safe_load(Path(sys.argv[1]).read_bytes()))))
