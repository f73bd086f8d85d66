"""Teams: five real robots together, alone, without landmarks and tuned; and the simulated ones."""

import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.io.bags import open_bag
from ekf_slam_ros.io.map_file import load_map
from ekf_slam_ros.io.params_file import read_parameters
from ekf_slam_ros.io.replay import Result, replay
from ekf_slam_ros.io.trajectory import read_poses
from ekf_slam_ros.pipeline.parameters import parse_settings
from ekf_slam_ros.pipeline.records import UNKNOWN_VARIANCE
from ekf_slam_ros.report.scores import map_error, nees, path_error
from ekf_slam_ros.sim.bags import MemoryBag
from ekf_slam_ros.sim.team import TEAMS, simulate_team, team_messages
from ekf_slam_ros.tuning.tuner import tune

ROOT = Path(__file__).parents[1]
FOLDER = Path(os.environ.get("EKF_SLAM_DATA", ROOT.parent / "shared" / "data"), "mrclam6_team")
SEEDS = 20


def placed(result: Result) -> dict[str, Array]:
    return {k: r.trajectory[r.trajectory[:, 4] < UNKNOWN_VARIANCE] for k, r in result.runs.items()}


def real(label: str, parameters: Mapping[str, Any]) -> None:
    with open_bag(FOLDER / "bag") as bag:
        result = replay(bag, parse_settings(parameters), smooth=True)
    scores = []
    for name, run in result.runs.items():
        truth = read_poses(FOLDER / f"truth_{name}.csv")
        assert run.smoothed is not None
        scores.append([path_error(rows, truth) for rows in (run.trajectory, run.smoothed)])
    each, (mean, smoothed) = np.round(scores, 3)[:, 0], np.mean(scores, axis=0)
    landmarks, true_map = (
        result.estimator.world.snapshot().export(),
        load_map(FOLDER / "true_map.yaml"),
    )
    mapped = f"{map_error(landmarks, true_map):.3f} m" if landmarks.points else "none"
    seconds = result.summary["timings"]["replay_seconds"]
    print(
        f"{label}: paths {each}, mean {mean:.3f} m, smoothed {smoothed:.3f} m; "
        f"{len(landmarks.points)} landmarks, {mapped}; {seconds:.0f} s",
        flush=True,
    )


def simulated(name: str, changes: Mapping[str, Any]) -> None:
    scores = []
    for seed in range(SEEDS):
        drives = simulate_team(TEAMS[name], seed)
        settings = parse_settings({**TEAMS[name].parameters(), **changes})
        paths = placed(replay(MemoryBag(team_messages(drives)), settings))
        pairs = [(rows, drives[robot].truth) for robot, rows in paths.items()]
        scores.append([(path_error(*pair, fit=False), nees(*pair).mean() / 3) for pair in pairs])
    (errors, honesty), worst = np.mean(scores, axis=0).T.round(2), np.max(scores, axis=(0, 1))[0]
    print(
        f"{name} {changes or ''}: errors {errors}, worst {worst:.2f} m; NEES {honesty}", flush=True
    )


def main() -> None:
    given = read_parameters(ROOT / "config" / "examples" / "mrclam_team.yaml")
    real("together", given)
    for name in given["robots"]:
        real(f"{name} alone", given | {"robots": [name]})
    real("teammates only", given | {"markers.only_ids": ["none"]})
    real("dead reckoning", given | {"sensors": []})
    simulated("team", {})
    simulated("leapfrog", {})
    simulated("leapfrog", {"sensors": []})
    with open_bag(FOLDER / "bag") as bag:
        started = time.perf_counter()
        tuned = tune(bag, given).parameters
    real(f"tuned in {time.perf_counter() - started:.0f} s", tuned)


if __name__ == "__main__":
    main()
