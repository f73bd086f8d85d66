"""What the commands share: warnings, the progress bar, and settings from the arguments."""

import sys
from argparse import Namespace
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ekf_slam_ros.diagnosis.findings import GOOD, HEADLINES
from ekf_slam_ros.io.bags.discovery import Discovery, discover
from ekf_slam_ros.io.bags.reader import Bag
from ekf_slam_ros.io.bags.topics import robots_in
from ekf_slam_ros.io.text.examples import examples
from ekf_slam_ros.io.text.params_file import parse_overrides, read_parameters


def warn(text: str) -> None:
    tqdm.write(f"warning: {text}", file=sys.stderr)


def inform(text: str) -> None:
    tqdm.write(f"note: {text}", file=sys.stderr)


def progress_bar(total: int, unit: str, items: Iterable[Any] | None = None) -> Any:
    """Drawn only on a terminal."""
    return tqdm(items, total=total, unit=unit, disable=None)


def print_verdict(summary: Mapping[str, Any]) -> None:
    print(f"verdict: {summary['verdict']}. {HEADLINES[summary['verdict']]}")
    for finding in summary["findings"]:
        if finding["cause"] != "note" or finding["level"] != GOOD:  # those have been printed
            print(f"  [{finding['level']}] {finding['cause']}: {finding['text']}")


def set_by_user(arguments: Namespace) -> Collection[str] | None:
    """The parameters that no remedy may change; None for all, since a file means the same to the
    node as to us."""
    return None if arguments.params else parse_overrides(arguments.overrides).keys()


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
