"""Accuracy and honesty of a team's estimate, its smoothing and tuning, and its files."""

import json
from dataclasses import replace

import numpy as np
import pytest

from ekf_slam_ros.cli.main import main
from ekf_slam_ros.io.bags.reader import open_bag
from ekf_slam_ros.io.text.params_file import read_parameters
from ekf_slam_ros.io.text.truth import read_poses
from ekf_slam_ros.replay import replay
from ekf_slam_ros.report.scores import nees, path_error
from ekf_slam_ros.settings.parsing import parse_settings
from ekf_slam_ros.sim.bags import MemoryBag
from ekf_slam_ros.sim.scenarios import slalom
from ekf_slam_ros.sim.team import TEAMS, simulate_team, team_messages
from ekf_slam_ros.tuning.tuner import tune
from support.data import example, recording
from support.teams import CAMERA, TRIO, changed, placed, run_team


@pytest.mark.slow
def test_a_team_without_landmarks_is_honest_and_smoothing_helps(figure):
    scores = []
    team = changed(replace(TRIO, layout=None), *"abc", rate=5.0)
    for seed in range(12):
        result, drives = run_team(team, {"calibrate": False}, seed=seed, smooth=True)
        for name, run in result.runs.items():
            both, truth = (placed(run.trajectory), run.smoothed), drives[name].truth
            scores.append(
                [(nees(rows, truth).mean() / 3, path_error(rows, truth)) for rows in both]
            )
    (filtered, filter_error), (smoothed, smoothed_error) = np.mean(scores, axis=0)
    assert 0.6 < figure("team NEES, teammates alone", filtered) < 1.5
    assert 0.6 < figure("team NEES, teammates alone, smoothed", smoothed) < 1.5
    assert smoothed_error < filter_error


@pytest.mark.slow
def test_leapfrog_through_the_commands(tmp_path, figure):
    assert main(["simulate", "leapfrog", "--out", str(tmp_path)]) == 0
    command = ["replay", str(tmp_path / "bag"), "--params", str(tmp_path / "params.yaml"), "--out"]
    assert main([*command, str(tmp_path / "team"), "--smooth"]) == 0
    assert main([*command, str(tmp_path / "blind"), "-p", "sensors:=[]", "--no-report"]) == 0

    def error(folder, name="trajectory.csv"):
        truths = {robot: read_poses(tmp_path / f"truth_{robot}.csv") for robot in "abc"}
        return np.mean(
            [
                path_error(read_poses(tmp_path / folder / r / name), t, False)
                for r, t in truths.items()
            ]
        )

    assert figure("leapfrog over dead reckoning", error("team") / error("blind")) < 0.2
    assert error("team", "smoothed.tum") < 0.2 * error("blind")
    assert main(["init", str(tmp_path / "bag"), "--out", str(tmp_path / "init.yaml")]) == 0
    found = parse_settings(read_parameters(tmp_path / "init.yaml"))
    assert (found.robots, found.robot["c"].sensor["markers"].topic) == (
        ("a", "b", "c"),
        "detections",
    )
    summary = json.loads((tmp_path / "team" / "summary.json").read_text())
    assert ([*summary["robots"]], summary["landmarks"]) == (["a", "b", "c"], 0)
    assert '<table id="robots">' in (tmp_path / "team" / "report.html").read_text()


@pytest.mark.slow
def test_one_robots_gps_bounds_the_error_of_all():
    result, drives = run_team(TEAMS["team"])
    for name, run in result.runs.items():
        assert path_error(placed(run.trajectory), drives[name].truth, fit=False) < 2.0
        assert np.sqrt(run.trajectory[-1, 4] + run.trajectory[-1, 7]) < 1.2


@pytest.mark.slow
def test_tune_learns_each_robots_own_noise_and_timing():
    pair = replace(TRIO, members={name: TRIO.members[name] for name in "ab"})
    pair = changed(pair, "a", "b", route=slalom(bends=8), rate=5.0)
    pair = changed(
        pair, "b", camera=replace(CAMERA, range_stddev=0.15, late=0.1), start=(1.0, 2.0, 0.2)
    )
    given = {k: v for k, v in pair.parameters().items() if "_stddev" not in k}
    tuned = parse_settings(tune(MemoryBag(team_messages(simulate_team(pair, 0))), given).parameters)
    a, b = (own.sensor["markers"] for own in tuned.robot.values())
    assert np.allclose([a.range_stddev, b.range_stddev], [0.05, 0.15], rtol=0.25)
    assert np.allclose([a.time_offset, b.time_offset], [0.0, -0.1], atol=0.02)


@pytest.mark.slow
def test_five_real_robots(figure):
    folder = recording("mrclam6_team")
    with open_bag(folder / "bag") as bag:
        result = replay(bag, parse_settings(read_parameters(example("mrclam_team"))))
    errors = [
        path_error(run.trajectory, read_poses(folder / f"truth_{name}.csv"))
        for name, run in result.runs.items()
    ]
    assert figure("MRCLAM team, mean path error", np.mean(errors)) <= 0.15
    assert sorted(item.id for item in result.map.landmarks) == [*range(6, 21)]
