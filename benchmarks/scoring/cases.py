"""The runs that the scoreboard makes, and the truth that each is held against."""

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ekf_slam_ros.cli.console import parameters_for, set_by_user
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.tangent_plane import TangentPlane
from ekf_slam_ros.io.bags.reader import Bag, open_bag
from ekf_slam_ros.io.maps.map_file import load_map
from ekf_slam_ros.io.text.params_file import read_parameters
from ekf_slam_ros.settings.live import LiveSettings
from ekf_slam_ros.sim.bags import MemoryBag
from ekf_slam_ros.sim.catalogue import NAMES, simulate_named
from ekf_slam_ros.sim.team import team_messages
from ekf_slam_ros.slam.inputs.stored_map import LandmarkMap
from ekf_slam_ros.tuning.tuner import tune

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("EKF_SLAM_DATA", ROOT.parent / "shared" / "data")).resolve()

_DATUM = TangentPlane(-33.8868, 151.1925)
"""Of a recording's truth, where its parameters give none."""

_EXAMPLES = "lego", "woods"
"""The example files that set more than the topics."""


@dataclass
class Truth:
    paths: dict[str, Array]
    """Rows of `t, x, y, yaw`, by robot. A heading may be NaN."""
    map: LandmarkMap | None
    datum: TangentPlane
    is_partial: bool = False
    """Whether there may be landmarks that the map lacks."""


Opened = tuple[Bag, LiveSettings, Truth]


class Case(Protocol):
    @property
    def row(self) -> str:
        """The seeds of one scenario share a row."""

    @property
    def folder(self) -> str: ...

    @property
    def is_real(self) -> bool: ...

    def open(self) -> AbstractContextManager[Opened]: ...


@dataclass(frozen=True)
class Recording:
    row: str
    bag: Path
    params: Path | None
    is_tuned: bool = False

    @property
    def folder(self) -> str:
        return self.row

    @property
    def is_real(self) -> bool:
        return self.bag.is_relative_to(DATA) and "faults" not in self.bag.relative_to(DATA).parts

    @contextmanager
    def open(self) -> Iterator[Opened]:
        home, before = _home_of(self.bag), Path.cwd()
        os.chdir(home)  # a folder's parameters name its files
        try:
            with open_bag(self.bag) as bag:
                arguments = Namespace(params=self.params, node=None, overrides=[])
                given, whole = set_by_user(arguments), parameters_for(bag, arguments)
                settings = LiveSettings(given, whole)
                if self.is_tuned:
                    settings = LiveSettings(tune(bag, whole, kept=given).parameters)
                yield bag, settings, replace(_truth(home, whole), is_partial=self.is_real)
        finally:
            os.chdir(before)


def _home_of(bag: Path) -> Path:
    """The folder with its truth and parameters. A ROS 1 file may lie in a folder `bag` there."""
    return bag.parents[1] if bag.parent.name == "bag" else bag.parent


def _truth(home: Path, parameters: dict[str, Any]) -> Truth:
    paths = {
        path.stem.removeprefix("truth").lstrip("_"): np.loadtxt(path, delimiter=",", skiprows=1)
        for path in sorted(home.glob("truth*.csv"))
    }
    if paths and not parameters.get("robots") and "" not in paths:  # one robot of a team
        paths = {"": paths[parameters["odometry.topic"].split("/")[1]]}
    survey = load_map(home / "true_map.yaml") if (home / "true_map.yaml").exists() else None
    datum = (survey and survey.datum) or _DATUM
    datum = TangentPlane(*parameters["datum"]) if parameters.get("datum") else datum
    return Truth(paths, survey, datum)


@dataclass(frozen=True)
class Simulation:
    scenario: str
    seed: int
    is_real = False

    @property
    def row(self) -> str:
        return f"simulated/{self.scenario}"

    @property
    def folder(self) -> str:
        return f"{self.row}/{self.seed}"

    @contextmanager
    def open(self) -> Iterator[Opened]:
        drives, parameters = simulate_named(self.scenario, self.seed)
        survey = next(iter(drives.values())).true_map()
        paths = {name: drive.truth for name, drive in drives.items()}
        truth = Truth(paths, survey, survey.datum or _DATUM)
        yield MemoryBag(team_messages(drives)), LiveSettings(parameters), truth


def recordings(tuned: bool) -> Iterator[Recording]:
    bags = [path for form in ("bag", "*.bag", "*.mcap.zstd") for path in DATA.rglob(form)]
    bags = [path for path in bags if not any(path.glob("*.bag"))]
    for bag in sorted(bags, key=lambda path: ("faults" in path.parts, path)):
        name = (_home_of(bag) if "bag" in bag.parts[-2:] else bag).relative_to(DATA).as_posix()
        own = _home_of(bag) / "params.yaml"
        params = own if own.exists() else None
        if params and not _has_its_map(params):
            continue
        yield Recording(f"plain/{name}", bag, params)
        if name in _EXAMPLES:
            example = ROOT / "config" / "examples" / f"{name}.yaml"
            yield Recording(f"example/{name}", bag, example)
        if tuned:
            yield Recording(f"tuned/{name}", bag, params, is_tuned=True)


def _has_its_map(params: Path) -> bool:
    """A second session may load what a replay of the first is to leave."""
    return (params.parent / read_parameters(params).get("map.load", "")).exists()


def gazebo_recordings(folder: Path = ROOT / "out" / "gazebo") -> Iterator[Recording]:
    """What `benchmarks/record_gazebo` has made, with each of its parameter files."""
    for params in sorted(folder.glob("*/*.yaml")):
        if params.name != "true_map.yaml":
            row = f"gazebo/{params.parent.name}/{params.stem}"
            yield Recording(row, params.with_name("bag"), params)


def simulations(seeds: range) -> Iterator[Simulation]:
    return (Simulation(name, seed) for name in NAMES for seed in seeds)
