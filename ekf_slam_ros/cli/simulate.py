"""`ekf-slam simulate`."""

import shutil
from argparse import Namespace
from pathlib import Path

from ekf_slam_ros.cli.console import progress
from ekf_slam_ros.errors import UserError
from ekf_slam_ros.io.maps.map_file import save_map
from ekf_slam_ros.io.text.params_writer import format_parameters
from ekf_slam_ros.io.text.trajectory import write_csv
from ekf_slam_ros.sim.bags import write_bag
from ekf_slam_ros.sim.catalogue import simulate_named
from ekf_slam_ros.sim.team import team_messages

_SIGNATURE = "Simulated:"


def run(arguments: Namespace) -> None:
    out: Path = arguments.out
    bag, params = out / "bag", out / "params.yaml"
    drives, parameters = simulate_named(arguments.scenario, arguments.seed)
    ours = params.is_file() and params.read_bytes().startswith(f"# {_SIGNATURE}".encode())
    if not ours and (bag.exists() or params.exists()):
        raise UserError(
            f"{out} holds a bag or parameters that are not simulated; use another --out"
        )
    out.mkdir(parents=True, exist_ok=True)
    shutil.rmtree(bag, ignore_errors=True)
    about = f"{_SIGNATURE} scenario {arguments.scenario}, seed {arguments.seed}."
    params.write_text(format_parameters(parameters, [about]), encoding="utf-8")
    messages = team_messages(drives)
    write_bag(bag, progress(messages, len(messages)))
    truths = {f"truth_{name}.csv" if name else "truth.csv": d.truth for name, d in drives.items()}
    for name, truth in truths.items():
        write_csv(out / name, truth)
    save_map(next(iter(drives.values())).true_map(), out / "true_map.yaml")
    print(f"wrote bag/, params.yaml, {', '.join(truths)} and true_map.yaml in {out}")
    print(f"try: ekf-slam replay {bag} --params {params} --out {out / 'result'}")
