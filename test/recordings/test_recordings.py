import numpy as np

from ekf_slam_ros.cli.main import main
from ekf_slam_ros.io.bags import open_bag
from ekf_slam_ros.io.detectors import ADAPTERS, Detector
from ekf_slam_ros.io.map_file import load_map
from ekf_slam_ros.io.robot_messages import read_fix
from ekf_slam_ros.pipeline.settings import SensorSettings
from ekf_slam_ros.report.scores import map_error, path_error, poses_at
from support.data import recording, replay_recording, table


def scores(name, result):
    folder = recording(name)
    return (
        path_error(result.trajectory, table(folder / "truth.csv")),
        map_error(result.map, load_map(folder / "true_map.yaml")),
    )


def test_woods(figure):
    result = replay_recording("woods", "woods")
    path, landmarks = scores("woods", result)
    assert len(result.map.landmarks) == 17
    assert figure("woods, path", path) <= 0.032
    assert figure("woods, map", landmarks) <= 0.02


def test_woods_localisation_with_no_initial_pose(figure):
    given = {"mode": "localization", "map.load": str(recording("woods") / "true_map.yaml")}
    rows = replay_recording("woods", "woods", given, without=["/initialpose"]).trajectory
    later, truth = rows[rows[:, 0] > rows[0, 0] + 5], table(recording("woods") / "truth.csv")
    assert figure("woods, localisation, no fit", path_error(later, truth, fit=False)) <= 0.04


def test_mrclam(figure):
    paths = []
    for name in ("mrclam6_robot1", "mrclam6_robot2", "mrclam6_robot3"):
        result = replay_recording(name, "mrclam")
        assert sorted(item.id for item in result.map.landmarks) == list(range(6, 21))
        path, landmarks = scores(name, result)
        paths.append(figure(f"{name}, path", path))
        figure(f"{name}, map", landmarks)
    assert figure("mrclam6, mean path", np.mean(paths)) <= 0.30


def test_husky_follows_its_gps_with_no_parameters(tmp_path, figure):
    path = recording("third_party/husky_gps.bag")
    assert main(["replay", str(path), "--out", str(tmp_path), "--no-report"]) == 0
    rows, datum = table(tmp_path / "trajectory.csv"), load_map(tmp_path / "map.yaml").datum
    with open_bag(path) as bag:
        fixes = [read_fix(message) for _, message in bag.messages(["/fix"])]
    fixes = [fix for fix in fixes if fix.stamp > rows[0, 0] + 60]
    track = poses_at(rows, np.array([fix.stamp for fix in fixes]))[:, :2]
    gaps = np.linalg.norm(
        track - [datum.to_map(f.latitude, f.longitude)[:2] for f in fixes], axis=1
    )
    assert np.isfinite(rows).all()
    assert figure("husky, median gap to GPS", np.median(gaps)) < 2.0


def test_a_real_fiducial_message():
    with open_bag(recording("third_party/fiducials_aruco_transforms.bag")) as bag:
        ((topic, message),) = bag.messages(list(bag.topics))
        (seen,) = ADAPTERS[bag.topics[topic].type](message, Detector("", SensorSettings()))
    assert (seen.ids[:2], seen.frame, seen.optical) == ([103, 100], "raspicam", True)
    assert np.allclose(seen.points[0], [-1.673, 0.392, 2.896], atol=1e-3)
