"""`ekf-slam compare`."""

import csv
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ekf_slam_ros.cli.console import file_parameters, parameters_for, progress_bar, warn
from ekf_slam_ros.errors import UserError
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.tangent_plane import TangentPlane
from ekf_slam_ros.io.bags.reader import Bag, open_bag
from ekf_slam_ros.io.text.params_file import parse_overrides
from ekf_slam_ros.io.text.truth import read_poses
from ekf_slam_ros.report.comparison import METHODS, Comparison, run_methods
from ekf_slam_ros.report.comparison_plots import comparison_figure
from ekf_slam_ros.settings.parsing import parse_settings
from ekf_slam_ros.sim.bags import MemoryBag
from ekf_slam_ros.sim.drive import simulate
from ekf_slam_ros.sim.messages import drive_messages
from ekf_slam_ros.sim.scenarios import SCENARIOS


def run(arguments: Namespace) -> None:
    if (path := Path(arguments.source)).exists():
        with open_bag(path) as bag:
            datum = parse_settings(
                parameters := parameters_for(bag, arguments, takes_teams=False)
            ).datum
            plane = TangentPlane(*datum) if datum else None
            truth = read_poses(arguments.truth, plane, warn) if arguments.truth else None
            _compare(bag, parameters, truth, arguments)
        return
    if arguments.source not in SCENARIOS:
        raise UserError(f"'{path}' is neither a bag nor one of {', '.join(SCENARIOS)}")
    drive = simulate(SCENARIOS[arguments.source], arguments.seed)
    given = file_parameters(arguments) if arguments.params else drive.scenario.parameters()
    parameters = given | parse_overrides(arguments.overrides)
    _compare(MemoryBag(drive_messages(drive)), parameters, drive.truth, arguments)


def _compare(
    bag: Bag, parameters: Mapping[str, Any], truth: Array | None, arguments: Namespace
) -> None:
    if parse_settings(parameters).robots:
        raise UserError("compare takes one robot; for a team, replay it with each 'filter'")
    out: Path = arguments.out
    out.mkdir(parents=True, exist_ok=True)
    with progress_bar(len(METHODS), "method") as bar:
        comparison = Comparison(run_methods(bag, parameters, bar.update), truth)
    table = comparison.table()
    with (out / "compare.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(table)
    comparison_figure(comparison).savefig(out / "compare.png", dpi=110)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for name, *cells in table:
        print(name.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), sep="  ")
    if truth is None:
        print("There is no --truth, so errors are taken against GraphSLAM's path.")
    print(f"wrote compare.csv and compare.png in {out}")
