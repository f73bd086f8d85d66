"""Outliers, late data, and finding the robot again."""

import math
from dataclasses import replace

import numpy as np
import pytest

from ekf_slam_ros.io.maps.map_file import save_map
from ekf_slam_ros.report.scores import coverage, map_error, nees, path_error
from ekf_slam_ros.sim.drive import START_TIME, simulate
from ekf_slam_ros.sim.messages import drive_messages
from ekf_slam_ros.sim.scenarios import SCENARIOS, Camera, circle
from ekf_slam_ros.slam.inputs.records import UNKNOWN_VARIANCE
from ekf_slam_ros.slam.inputs.stored_map import LandmarkMap
from support.runs import (
    GPS_ONLY,
    OUTDOORS,
    SMALL,
    carried,
    during,
    errors,
    largest_shift,
    positions,
    run,
    slipping,
    true_map_file,
    with_odometry_reset,
    with_outliers,
)

ELSEWHERE = replace(SMALL, start=(12.0, -7.0, 2.5))
LAPS = replace(SMALL, route=circle(6.0, laps=3, speed=1.5))


@pytest.mark.slow
def test_wrong_ids_and_thrown_fixes(figure):
    ratios = []
    for seed in range(6):
        drive = simulate(SCENARIOS["demo"], seed)
        clean, spoilt = run(drive), run(with_outliers(drive, seed))
        assert positions(spoilt).keys() == positions(clean).keys()
        assert map_error(spoilt.map, drive.true_map()) < 0.15
        ratios.append(
            path_error(spoilt.trajectory, drive.truth) / path_error(clean.trajectory, drive.truth)
        )
    assert figure("5% outliers, worst path error over the clean run's", max(ratios)) <= 1.3


@pytest.mark.parametrize("scenario", ["loop", "demo"])
def test_late_and_shuffled_sightings_give_the_same_map(scenario, figure):
    drive, random = simulate(SCENARIOS[scenario], 1), np.random.default_rng(1)
    messages = drive_messages(drive)
    for message in messages:
        message.arrival += random.uniform(0.05, 0.55) * (message.topic == "/detections")
    shift = largest_shift(run(drive, messages=messages), run(drive))
    assert figure(f"late sightings, largest landmark shift, {scenario}", shift) <= 0.02


def upset(kind, scenario, seed):
    """The drive, its messages, and when the trouble ends. It begins at 30 s."""
    drive = simulate(scenario, seed)
    if kind == "reset":
        return drive, with_odometry_reset(drive_messages(drive), 30.0), 30.0
    if kind == "carried":
        return carried(scenario, seed, 30.0, 8.0), None, 38.0
    duration = {"quick slip": 2.0, "slow slip": 15.0}[kind]
    return slipping(drive, 30.0, duration, 20.0), None, 30.0 + duration


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["reset", "quick slip", "slow slip", "carried"])
@pytest.mark.parametrize("senses", ["markers", "gps", "both"])
def test_recovers_within_ten_seconds(senses, kind, figure):
    both = replace(OUTDOORS, route=LAPS.route)
    scenario = {"markers": LAPS, "gps": GPS_ONLY, "both": both}[senses]
    worse = []
    for seed in range(5):
        calm = run(simulate(scenario, seed))
        drive, messages, over = upset(kind, scenario, seed)
        result = run(drive, messages=messages)
        window = over + 10, over + 15
        worse.append(errors(result, drive, *window).mean() - errors(calm, drive, *window).mean())
        if scenario.camera:
            assert positions(result).keys() == positions(calm).keys()
            truth = drive.true_map()
            assert map_error(result.map, truth) < map_error(calm.map, truth) + 0.03
    assert figure(f"recovery, worst excess error, {senses}, {kind}", max(worse)) <= 0.5


@pytest.mark.slow
def test_an_overconfident_filter_does_not_lock_itself_out():
    path_errors = []
    for seed in range(16):
        drive = simulate(replace(SCENARIOS["loop"], odometry_noise=(0.1, 0.05, 0.05, 0.1)), seed)
        too_sure = {f"odometry.{name}": 0.01 for name in ("along_per_meter", "across_per_meter")}
        too_sure |= {"odometry.yaw_per_meter": 0.005, "odometry.yaw_per_radian": 0.01}
        result = run(drive, too_sure | {"calibrate": False})
        path_errors.append(path_error(during(result.trajectory, 95), drive.truth))
        assert len(result.map.landmarks) == len(drive.landmarks)
    # These runs are chaotic: one or two in sixteen end over 1 m, and which ones is chance.
    assert np.mean(path_errors) < 0.6
    assert max(path_errors) < 2.0


def test_a_lone_landmark_ends_a_lock_out():
    lone = replace(SMALL, layout=lambda *_: np.array([[0.0, 6.0]]), route=circle(6.0, 2.5, 1.5))
    drive = slipping(simulate(lone, 0), 20.0, 0.5, 2.0)
    result = run(drive)
    last = result.trajectory[-1, 1:3]
    assert abs(np.linalg.norm(last - positions(result)[0]) - 6.0) < 0.2


@pytest.mark.parametrize("mode", ["slam", "localization"])
@pytest.mark.parametrize("start", [None, [13.0, -7.0, 2.5], [12.0, -7.0, 2.5 - math.pi], [0, 0, 0]])
def test_finds_itself_in_a_loaded_map(mode, start, tmp_path):
    drive = simulate(ELSEWHERE, 2)
    given = {"mode": mode, "map.load": true_map_file(drive, tmp_path), "initial_pose": start}
    result = run(drive, given)
    assert errors(result, drive, 2).max() < 0.2
    assert coverage(during(result.trajectory, 1.5), drive.truth) > 0.85


@pytest.mark.parametrize("start", [None, [3.0, -2.0, 2.0 - math.pi], [30.0, 0.0, 2.0]])
def test_gps_places_the_robot_and_the_map_it_made_meanwhile(start):
    drive = simulate(OUTDOORS, 3)
    result = run(drive, {"initial_pose": start})
    assert errors(result, drive, 20).max() < 2.5
    assert map_error(result.map, drive.true_map(), fit=False) < 2.5
    assert map_error(result.map, drive.true_map()) < 0.06


def test_gps_places_the_robot_in_a_loaded_map_with_a_datum(tmp_path):
    drive = simulate(OUTDOORS, 4)
    given = {"map.load": true_map_file(drive, tmp_path), "datum": None, "sensors": ["gps"]}
    result = run(drive, given)
    assert result.map.datum == drive.scenario.gps.datum
    assert errors(result, drive, 20).max() < 3.0


def test_waits_while_the_evidence_fits_many_places(tmp_path):
    """One point landmark leaves the robot anywhere on a circle; one marker pose does not."""
    drive = simulate(replace(ELSEWHERE, layout=lambda _, path: path[:1, :2] + 2.0), 0)
    given = {"mode": "localization", "map.load": true_map_file(drive, tmp_path, with_yaw=True)}
    assert (run(drive, given).trajectory[:, 4] >= UNKNOWN_VARIANCE).all()
    assert errors(run(drive, given | {"markers.use_yaw": True}), drive, 2, 4).max() < 0.4


def test_absolute_markers_far_apart_anchor_the_relative_ones(tmp_path):
    drive = simulate(replace(SCENARIOS["loop"], start=(5.0, 5.0, -1.0)), 0)
    known = [drive.true_map().landmarks[index] for index in (3, 9)]
    save_map(LandmarkMap(known), tmp_path / "two.yaml")
    result = run(drive, {"map.load": str(tmp_path / "two.yaml")})
    assert len(result.map.landmarks) == len(drive.landmarks)
    assert map_error(result.map, drive.true_map(), fit=False) < 0.3
    for before, after in zip(known, result.map.landmarks, strict=False):
        assert after.covariance is None
        assert np.array_equal(after.mean, before.mean)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["slam", "localization"])
def test_a_second_run_on_a_saved_map_stays_honest(mode, tmp_path, figure):
    scores, path = [], str(tmp_path / "map.yaml")
    for seed in range(12):
        first = simulate(replace(SMALL, route=circle(6.0, 0.5, 1.5), layout=None), seed)
        whole = simulate(SMALL, seed)
        first = simulate(
            replace(first.scenario, layout=lambda *_, w=whole: w.landmarks[:, :2]), seed
        )
        run(first, {"map.save": path})
        second = simulate(replace(SMALL, layout=first.scenario.layout), seed + 100)
        rows = during(run(second, {"map.load": path, "mode": mode}).trajectory, 3)
        scores.append(nees(rows, second.truth).mean() / 3)
    assert 0.5 < figure(f"NEES on a saved map, {mode}", np.mean(scores)) < 1.6


@pytest.mark.parametrize("start", [None, [12.0, -7.0, 2.5], [12.0, -7.0, -0.6]])
def test_ranges_to_beacons(start, tmp_path):
    drive = simulate(replace(ELSEWHERE, camera=Camera(max_range=15.0, every=5)), 0)
    drive.frames = [replace(f, poses=f.poses.copy()) for f in drive.frames]
    for frame in drive.frames:  # a radio gives no bearing
        frame.poses[:, 0, 3] = np.linalg.norm(frame.poses[:, :3, 3], axis=1)
        frame.poses[:, 1, 3] = 0.0
    given = {"map.load": true_map_file(drive, tmp_path), "markers.use_bearing": False}
    result = run(drive, given | {"initial_pose": start})
    assert errors(result, drive, 10).max() < 0.3
    assert result.trajectory[0, 0] == START_TIME
