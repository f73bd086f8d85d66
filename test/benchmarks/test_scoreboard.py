import json

import numpy as np
import pytest

from ekf_slam_ros.cli.main import main as ekf_slam
from ekf_slam_ros.report.scores import confidently_wrong
from ekf_slam_ros.slam.inputs.mounts import Mounts
from scoring import cases, command
from scoring.board import harms, pooled, regressions, tables
from scoring.command import RECORD, TABLES, main

DEMO = ["--only", "simulated/demo", "--seeds", "1"]


def board(folder):
    return json.loads((folder / "scoreboard.json").read_text())


def test_ignoring_the_lever_arm_fails_against_the_sound_code(tmp_path, monkeypatch, capsys):
    assert main([*DEMO, "--out", str(tmp_path / "sound")]) == 0
    against = [*DEMO, "--against", str(tmp_path / "sound" / "scoreboard.json"), "--out"]
    assert main([*against, str(tmp_path / "again")]) == 0

    def over_the_base(*arguments, original=Mounts.frame_in_base):
        mount = original(*arguments).copy()
        mount[:2, 3] = 0.0
        return mount

    monkeypatch.setattr(Mounts, "frame_in_base", over_the_base)
    assert main([*against, str(tmp_path / "faulty")]) == 1
    assert "worse: simulated/demo: map went from" in capsys.readouterr().out


def test_a_folder_is_scored_with_its_own_parameters_and_a_refusal_is_a_row(tmp_path, monkeypatch):
    assert ekf_slam(["simulate", "long_step", "--out", str(tmp_path / "data" / "drive")]) == 0
    (tmp_path / "data" / "broken" / "bag").mkdir(parents=True)
    monkeypatch.setattr(cases, "DATA", tmp_path / "data")
    only = ["--only", "plain/*", "simulated/long_step", "--seeds", "1"]
    assert main([*only, "--out", str(tmp_path)]) == 0
    rows = board(tmp_path)
    assert rows["plain/broken"]["verdict"] == "refused"
    for figure in ("path", "map", "inside", "odometry"):
        assert rows["plain/drive"][figure] == pytest.approx(
            rows["simulated/long_step"][figure], rel=0.01
        )
    assert (tmp_path / "plain" / "drive" / "trajectory.csv").exists()


def test_seeds_are_pooled_with_the_worst_beside_the_mean():
    runs = [
        {"path": 1.0, "inside": 0.9, "verdict": "good"},
        {"path": 3.0, "inside": 0.5, "verdict": "bad"},
    ]
    expected = {"path": 2.0, "worst_path": 3.0, "inside": 0.7, "worst_inside": 0.5}
    assert pooled(runs) == expected | {"verdict": "bad"}


@pytest.mark.parametrize(
    ("change", "is_worse"),
    [
        ({"path": 1.04, "inside": 0.88, "seconds": 99.0}, False),
        ({"path": 0.1, "wrong": 0.0, "verdict": "good"}, False),
        ({"path": 1.06}, True),
        ({"path": float("nan")}, True),
        ({"path": None}, True),
        ({"worst_inside": 0.7}, True),
        ({"wrong": 0.02}, True),
        ({"verdict": "refused"}, True),
    ],
)
def test_what_counts_as_worse(change, is_worse):
    then = {"path": 1.0, "inside": 0.9, "worst_inside": 0.8, "wrong": 0.01, "verdict": "check"}
    now = {key: value for key, value in (then | change).items() if value is not None}
    assert len([*regressions({"row": now}, {"row": then | {"seconds": 1.0}})]) == is_worse


def test_confidently_wrong_is_both_far_and_many_deviations_off():
    cases = [(0.4, 0.01), (0.6, 0.01), (0.6, 0.13), (30.0, 5.9), (30.0, 6.1)]
    rows = np.array([[0, gap, 0, 0, s**2, 0, 0, s**2, 0, 1] for gap, s in cases])
    assert confidently_wrong(rows, np.zeros((2, 4))).tolist() == [False, True, False, True, False]


@pytest.mark.parametrize("text", ["", "[1]", '{"row": {"verdict": "fine"}}', '{"row": 3}'])
def test_a_spoilt_file_is_refused_before_any_run(text, tmp_path, monkeypatch, capsys):
    (tmp_path / "old.json").write_text(text)
    monkeypatch.setattr(command, "_scored", pytest.fail)
    with pytest.raises(SystemExit, match="2"):
        main(["--against", str(tmp_path / "old.json"), "--out", str(tmp_path)])
    assert "cannot read" in capsys.readouterr().err


def test_the_tables_show_the_recorded_figures():
    assert tables(json.loads(RECORD.read_text())) == TABLES.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("row", "change", "step"),
    [
        ("plain/a", {"smoothed_path": 1.1}, "smoothing path"),
        ("plain/a", {"odometry_map": 0.9}, "sightings map"),
        ("tuned/a", {"path": 1.15}, "tune path"),
        ("tuned/a", {"map": 1.15}, "tune map"),
        ("tuned/a", {"wrong": 0.003}, "tune wrong"),
    ],
)
def test_a_step_that_makes_it_worse_is_named_and_fails_unless_known(row, change, step):
    sound = {"path": 1.0, "smoothed_path": 1.0, "map": 1.0, "wrong": 0.0, "verdict": "good"}
    before = {"plain/a": sound | {"odometry_map": 2.0}, "tuned/a": sound | {"path": 1.08}}
    after = before | {row: before[row] | change}
    assert not harms(before)
    assert [*harms(after)] == [(row, step)]
    assert harms(after)[row, step] in regressions(after, before)
    assert not [*regressions(after, after)]
