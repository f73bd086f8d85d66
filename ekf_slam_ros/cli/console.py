"""What the commands share: warnings, the progress bar, and settings from the arguments."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ekf_slam_ros.diagnosis.findings import GOOD, HEADLINES
from ekf_slam_ros.io.bags.discovery import discover
from ekf_slam_ros.io.bags.reader import Bag
from ekf_slam_ros.io.bags.teams import team_parameters
from ekf_slam_ros.io.text.examples import examples
from ekf_slam_ros.io.text.params_file import parse_overrides, read_parameters

_CHOOSE_ONE = "topic", "type", "sensors", "odom_frame", "base_frame"
"""Parameters with which the user says what is to be read."""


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


def set_by_user(arguments: Namespace) -> dict[str, Any]:
    """`--params`, with `-p` on top. No remedy changes these."""
    return (
        file_parameters(arguments, lambda _: None) if arguments.params else {}
    ) | parse_overrides(arguments.overrides)


def progress(items: Iterable[Any], total: int) -> Iterable[Any]:
    return progress_bar(total, "msg", items)


def file_parameters(arguments: Namespace, say: Callable[[str], object] = warn) -> dict[str, Any]:
    """From `--params`, which may name an example."""
    path: Path = arguments.params
    path = path if path.exists() else examples().get(str(path), path)
    return read_parameters(path, arguments.node, say)


def parameters_for(bag: Bag, arguments: Namespace, takes_teams: bool = True) -> dict[str, Any]:
    """From `--params`, with `-p` on top, and from the bag's topics for what those leave unset."""
    given = file_parameters(arguments) if arguments.params else {}
    given |= parse_overrides(arguments.overrides)
    found = discover(bag, given, has_file=bool(arguments.params))
    if len(robots := found.team) > 1:
        is_free = takes_teams and not any(key.lower().endswith(_CHOOSE_ONE) for key in given)
        if is_free and (team := team_parameters(bag, robots)):
            print("these robots see each other, so they are run as a team")
            print(*(f"{name}: {value}" for name, value in team.items()), sep="\n")
            return team | given
        warn(f"using one robot of several; for all, pass -p 'robots:=[{', '.join(robots)}]'")
    for line in found.lines():
        print(line)
    return given | found.parameters
