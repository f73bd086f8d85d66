"""What the commands share: warnings, the progress bar, and settings from the arguments."""

import sys
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ekf_slam_ros.io.bags.discovery import Discovery, discover
from ekf_slam_ros.io.bags.reader import Bag
from ekf_slam_ros.io.bags.topics import robots_in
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
    found = discover(bag, overrides)
    if robots := robots_in(bag.topics):
        warn(f"using one robot of several; for all, pass -p 'robots:=[{', '.join(robots)}]'")
    describe(found, bag)
    return found.parameters | overrides


def describe(found: Discovery, bag: Bag) -> None:
    for name, value in found.parameters.items():
        if name.endswith(".topic") and value in bag.topics:
            print(f"{name}: {value} ({bag.topics[value].type})")
        elif name.endswith(".type"):
            print(f"{name}: {value}")
    for topic, reason in found.unused.items():
        print(f"not using {topic}: {reason}")
