"""What the commands share: warnings, the progress bar, and settings from the arguments."""

import sys
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ekf_slam_ros.io.bags.reader import Bag
from ekf_slam_ros.io.bags.topics import pick_by_type, robots_in
from ekf_slam_ros.io.text.examples import examples
from ekf_slam_ros.io.text.params_file import parse_overrides, read_parameters


def warn(text: str) -> None:
    tqdm.write(f"warning: {text}", file=sys.stderr)


def progress_bar(total: int, unit: str, items: Iterable[Any] | None = None) -> Any:
    """A bar on a terminal, and in a log a line every few seconds."""
    interval = 0.1 if sys.stderr.isatty() else 5.0
    return tqdm(items, total=total, unit=unit, mininterval=interval)


def progress(items: Iterable[Any], total: int) -> Iterable[Any]:
    return progress_bar(total, "msg", items)


def file_parameters(arguments: Namespace) -> dict[str, Any]:
    """From `--params`, which may name an example."""
    path: Path = arguments.params
    path = path if path.exists() else examples().get(str(path), path)
    return read_parameters(path, arguments.node, warn)


def parameters_for(bag: Bag, arguments: Namespace) -> dict[str, Any]:
    """From `--params`, or else from the bag's topics, with `-p` on top."""
    overrides = parse_overrides(arguments.overrides)
    if arguments.params:
        return file_parameters(arguments) | overrides
    if overrides.get("robots"):
        return overrides
    parameters = pick_by_type(bag.topics)
    if robots := robots_in(bag.topics):
        warn(f"using one robot of several; for all, pass -p 'robots:=[{', '.join(robots)}]'")
    for name, topic in parameters.items():
        if name.endswith(".topic") and name not in overrides:
            print(f"{name}: {topic} ({bag.topics[topic].type})")
    named = [name for name in ("markers", "gps") if f"{name}.topic" in parameters | overrides]
    return parameters | {"sensors": named} | overrides
