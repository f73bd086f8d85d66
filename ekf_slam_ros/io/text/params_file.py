"""ROS 2 parameter files, read without ROS."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.io.text.files import parse_yaml, read_text, untitled

NODE_NAME = "ekf_slam"
_KEY = "ros__parameters"


def read_parameters(path: Path) -> dict[str, Any]:
    """Our parameters by dotted name: the wildcard blocks, then the node's own on top."""
    blocks = dict(_node_blocks(parse_yaml(untitled(read_text(path)), path), ""))
    if not blocks:
        raise UserError(f"{path} has no parameters: they go under '/**:' and then '{_KEY}:'")
    wild = [node for node in blocks if node.endswith("*")]
    named = [node for node in blocks if node.rpartition("/")[2].lower() == NODE_NAME]
    ours = wild + named or list(blocks)
    if len(ours) > 1 and not wild + named:
        raise UserError(f"{path} has blocks for {', '.join(blocks)}, but none for {NODE_NAME}")
    parameters: dict[str, Any] = {}
    for node in ours:
        if not isinstance(blocks[node], dict | None):
            raise UserError(f"{path}: '{_KEY}' must hold names and values")
        parameters.update(_dotted(blocks[node] or {}, ""))
    return parameters


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Parameters from `name:=value` arguments, whose values are YAML."""
    parameters: dict[str, Any] = {}
    for assignment in assignments:
        name, separator, value = assignment.partition(":=")
        if not separator or not name.strip():
            raise UserError(f"-p takes name:=value, not '{assignment}'")
        parameters.update(_dotted({name.strip(): parse_yaml(value, f"-p {name}")}, ""))
    return parameters


def _node_blocks(tree: Any, node: str) -> Iterator[tuple[str, Any]]:
    for key, value in tree.items() if isinstance(tree, dict) else ():
        if str(key).lower() == _KEY:
            yield node, value
        else:
            yield from _node_blocks(value, f"{node}/{str(key).lstrip('/')}")


def _dotted(tree: dict[Any, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
