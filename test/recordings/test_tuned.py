"""`tune` from the defaults on the real recordings, then `replay --smooth` with what it wrote."""

import pytest

from ekf_slam_ros.cli.main import main
from ekf_slam_ros.io.bags.reader import open_bag
from ekf_slam_ros.io.maps.map_file import load_map
from ekf_slam_ros.io.text.params_file import read_parameters
from ekf_slam_ros.replay import replay
from ekf_slam_ros.report.scores import confidently_wrong, coverage, map_error, nees, path_error
from ekf_slam_ros.settings.parsing import parse_settings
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


def test_tune_brings_a_real_camera_nearer_the_truth(tmp_path, figure):
    """Driving alone gives 0.12 m. `benchmarks/scoreboard --tune` has the other recordings."""
    path, landmarks, smoothed, inside, consistency = tuned_scores("mrclam6_robot3", tmp_path)
    assert figure("tuned mrclam6_robot3, path", path) <= 0.11
    assert figure("tuned mrclam6_robot3, map", landmarks) <= 0.085
    assert figure("tuned mrclam6_robot3, smoothed path", smoothed) <= 0.08
    assert inside >= 0.85
    assert consistency > 0.3


def test_tune_does_a_sparse_laser_no_harm(tmp_path):
    source, truth = recording("csail_raw") / "bag", table(recording("csail_raw") / "truth.csv")
    assert main(["tune", str(source), "--out", str(tmp_path / "tuned.yaml")]) == 0
    with open_bag(source) as bag:
        rows = replay(bag, parse_settings(read_parameters(tmp_path / "tuned.yaml"))).trajectory
    assert path_error(rows, truth) <= 1.5
    assert confidently_wrong(rows, truth).mean() <= 0.01
