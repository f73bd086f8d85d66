"""`tune` from the defaults on the real recordings, then `replay --smooth` with what it wrote."""

import numpy as np
import pytest

from ekf_slam_ros.cli.main import main
from ekf_slam_ros.io.bags.reader import open_bag
from ekf_slam_ros.io.maps.map_file import load_map
from ekf_slam_ros.io.text.params_file import read_parameters
from ekf_slam_ros.replay import replay
from ekf_slam_ros.report.scores import confidently_wrong, coverage, map_error, nees, path_error
from ekf_slam_ros.settings.parsing import parse_settings
from scoring.cases import recordings
from scoring.figures import score
from support.data import recording, table

pytestmark = pytest.mark.slow


def tuned_scores(name, folder):
    source = recording(name)
    assert main(["tune", str(source / "bag"), "--out", str(folder / "tuned.yaml")]) == 0
    with open_bag(source / "bag") as bag:
        result = replay(bag, parse_settings(read_parameters(folder / "tuned.yaml")), smooth=True)
    truth, rows = table(source / "truth.csv"), result.trajectory
    return (
        path_error(rows, truth),
        map_error(result.world.snapshot().export(), load_map(source / "true_map.yaml")),
        path_error(result.smoothed, truth),
        coverage(rows, truth),
        nees(rows, truth).mean() / 3,
    )


def test_tuned_recordings(tmp_path, figure):
    names = ("mrclam6_robot1", "mrclam6_robot2", "mrclam6_robot3")
    scores = np.array([tuned_scores(name, tmp_path) for name in names])
    for name, row in zip(names, scores, strict=True):
        for what, value in zip(("path", "map", "smoothed", "inside", "NEES"), row, strict=True):
            figure(f"tuned {name}, {what}", value)
    path, landmarks, smoothed = scores[:3, :3].mean(axis=0)
    assert figure("tuned mrclam6, path", path) <= 0.17
    assert figure("tuned mrclam6, map", landmarks) <= 0.06
    assert figure("tuned mrclam6, smoothed path", smoothed) <= 0.09
    assert figure("tuned recordings, inside the 95% ellipse", scores[:, 3].mean()) >= 0.85
    assert figure("tuned recordings, least NEES", scores[:, 4].min()) > 0.3
    # Driving alone gives robot 3 a path error of 0.115 m, and the fit 0.14 m. It must be refused.
    assert (scores[2, :3] <= (0.12, 0.085, 0.08)).all()
    assert scores[2, 3] >= 0.85


def test_tune_does_a_sparse_laser_no_harm(tmp_path):
    source, truth = recording("csail_raw") / "bag", table(recording("csail_raw") / "truth.csv")
    assert main(["tune", str(source), "--out", str(tmp_path / "tuned.yaml")]) == 0
    with open_bag(source) as bag:
        rows = replay(bag, parse_settings(read_parameters(tmp_path / "tuned.yaml"))).trajectory
    assert path_error(rows, truth) <= 1.5
    assert confidently_wrong(rows, truth).mean() <= 0.01


@pytest.mark.parametrize(
    ("name", "limit"), [("ceiling_tags_tilted", 0.02), ("mixed_tag_sizes", 0.2)]
)
def test_tune_keeps_the_robot_placed_and_its_landmarks_in_use(name, limit, tmp_path):
    recording(f"faults/{name}")
    row = f"tuned/faults/{name}"
    found = score(next(case for case in recordings(tuned=True) if case.row == row), tmp_path)
    assert found["verdict"] == "good"
    assert found["map"] < limit
