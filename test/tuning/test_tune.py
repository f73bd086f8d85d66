import math
from dataclasses import replace

import numpy as np
import pytest

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.io.text.params_file import read_parameters
from ekf_slam_ros.io.text.params_writer import format_parameters
from ekf_slam_ros.report.scores import nees, path_error
from ekf_slam_ros.settings.parsing import parse_settings
from ekf_slam_ros.sim.bags import MemoryBag
from ekf_slam_ros.sim.drive import simulate
from ekf_slam_ros.sim.messages import drive_messages
from ekf_slam_ros.sim.scenarios import SCENARIOS, Gps, beside_path
from ekf_slam_ros.tuning.tuner import STAGES, tune
from support.learning import CORRIDORS, with_depth_for_range, with_persistent_errors
from support.runs import GPS_ONLY, SMALL, run, true_map_file


def tuned(drive, factor=1.0, **options):
    given = replace(drive.scenario, misjudged=factor).parameters()
    return tune(MemoryBag(drive_messages(drive)), given, **options)


def worst_noise(found, scenario):
    true = {k: v for k, v in scenario.parameters().items() if isinstance(v, float)}
    return max(abs(found[k] / v - 1) for k, v in true.items() if k != "markers.yaw_stddev")


@pytest.mark.slow
@pytest.mark.parametrize("factor", [10.0, 0.1])
def test_noise_time_offset_and_mount_are_recovered(factor, figure):
    scenario, ticks = SCENARIOS["miscalibrated"], []
    result = tuned(simulate(scenario, int(factor)), factor, tick=lambda: ticks.append(1))
    found, name = result.parameters, f"tune from {factor} times the noise"
    assert figure(f"{name}, worst noise", worst_noise(found, scenario)) < 0.25
    assert figure(f"{name}, time offset error", abs(found["markers.time_offset"] + 0.1)) < 0.02
    assert figure(f"{name}, mount error", abs(math.degrees(found["markers.mount"][2]) - 3)) < 0.5
    assert found["odometry.scale"] == pytest.approx(1.03, abs=0.015)
    assert found["markers.yaw_stddev"] == pytest.approx(0.05 * factor)
    assert not {"markers.range_offset", "markers.persistent_share"} & found.keys()
    assert any("overall scale" in question for question in result.unknown)
    assert len(ticks) == STAGES


@pytest.mark.slow
def test_a_long_loop_of_many_landmarks(figure):
    drive = simulate(CORRIDORS, 0)
    assert len(drive.landmarks) > 550
    worst = worst_noise(tuned(drive, 3.0).parameters, CORRIDORS)
    assert figure("tune on a 500 m loop, worst noise", worst) < 0.25


def test_one_circle_shows_neither_a_time_offset_nor_the_turn_scale():
    result = tuned(simulate(SMALL, 0))
    for name in ("markers.time_offset", "odometry.turn_scale"):
        assert name not in result.parameters
        assert any(question.startswith(name) for question in result.unknown)


def test_depth_for_range_is_found_and_removed():
    camera = replace(SMALL.camera, fov=1.4, range_stddev=0.02, every=1)
    drive = simulate(replace(SMALL, camera=camera, layout=beside_path(1.5, 37.0)), 0)
    drive = with_depth_for_range(drive)
    found = tuned(drive).parameters
    assert found["markers.range_curvature"] / found["markers.range_scale"] == pytest.approx(
        -0.5, abs=0.02
    )
    assert found["markers.range_stddev"] < 0.025


@pytest.mark.slow
def test_persistent_errors_are_learnt_and_make_the_covariance_honest(figure):
    drives = [with_persistent_errors(seed) for seed in range(16)]
    found = tuned(drives[0]).parameters
    assert found["markers.persistent_share"] == pytest.approx(0.8, abs=0.15)
    modelled = {"markers.persistent_share": 0.8, "markers.persistent_travel": 2.0}
    # One circle does not show the camera's place, whose variance would dilute both scores.
    known = {"map.confirm_frames": 1, "markers.mount_correction": [0.0, 0.0, 0.0]}
    scores = [
        np.mean([nees(run(d, given | known).trajectory, d.truth).mean() / 3 for d in drives])
        for given in (modelled, {"markers.persistent_share": 0.0})
    ]
    assert 0.7 < figure("NEES with persistent errors, modelled", scores[0]) < 1.3
    assert figure("NEES with persistent errors, ignored", scores[1]) > 1.3 * scores[0]


@pytest.mark.slow
def test_calibrating_costs_a_sound_robot_little_and_helps_a_poor_one(figure):
    ratios = []
    for calibration in ((1.0, 1.0, 0.0), (1.05, 0.9, 0.01)):
        world = replace(SCENARIOS["demo"], gps=None, rate=5.0, calibration=calibration)
        world = replace(world, camera=replace(world.camera, every=1), route=world.route[:6])
        errors = [
            [path_error(run(d, {"calibrate": on}).trajectory, d.truth) for on in (True, False)]
            for d in (simulate(world, seed) for seed in range(10))
        ]
        ratios.append(np.divide(*np.mean(errors, axis=0)))
    assert figure("path error with calibrate over without, sound robot", ratios[0]) < 1.15
    assert figure("path error with calibrate over without, poor robot", ratios[1]) < 0.9


def test_odometry_alone_is_refused_with_the_cause():
    with pytest.raises(UserError, match="nothing to compare the odometry with"):
        tuned(simulate(replace(SMALL, camera=None), 0))


@pytest.mark.parametrize("white", [0.5, 0.03])
def test_white_fixes_are_not_wander_and_smooth_ones_are_not_accurate(white):
    drive = simulate(replace(GPS_ONLY, gps=Gps(white, 0.0 if white > 0.1 else 0.3, stated=0.0)), 0)
    gps = parse_settings(tuned(drive).parameters).sensor["gps"]
    if white > 0.1:
        assert gps.position_stddev == pytest.approx(white, rel=0.25)
        assert gps.wander_share < 0.4
    else:
        assert gps.position_stddev >= 2.0


def test_a_sensor_that_the_bag_lacks_is_named_and_the_rest_is_tuned():
    given = {"sensors": ["markers", "gps", "rear"], "rear.topic": "rear/detections"}
    result = tune(MemoryBag(drive_messages(simulate(SMALL, 0))), given)
    assert result.parameters["markers.range_stddev"] == pytest.approx(0.05, rel=0.25)
    assert sum(text.startswith("anything about") for text in result.unknown) == 2


def test_a_correct_mount_stays_on_a_robot_that_turns_ahead_of_its_base():
    route = [(4.0, 1.0, 0.0), (5.0, 0.6, 0.6), (3.0, 0.2, -0.9), (6.0, 0.8, 0.8)] * 3
    drive = simulate(replace(SMALL, route=route, calibration=(1.0, 0.75, 0.0)), 0)
    drive.arcs[:, 1] += 0.15 * np.diff(np.unwrap(drive.truth[:, 3]), prepend=0.0)
    found = tuned(drive).parameters
    assert not {"markers.mount", "markers.mount_correction"} & found.keys()
    assert found["odometry.rotation_centre"] == pytest.approx(0.15, abs=0.04)


def test_a_bias_that_only_a_part_of_the_bag_has_is_not_kept():
    drive = simulate(replace(SMALL, camera=replace(SMALL.camera, range_stddev=0.02)), 0)
    for index, frame in enumerate(drive.frames):
        if index * 12 // len(drive.frames) % 3 != 1:
            rays = frame.poses[:, :3, 3]
            rays *= 1 + 0.1 / np.linalg.norm(rays, axis=1)[:, None]
    result = tuned(drive)
    assert "markers.range_offset" not in result.parameters
    assert any(text.startswith("markers.range_offset: a fit") for text in result.unknown)


SET_UPS = {
    "marker poses": {"markers.use_yaw": True},
    "no ids": {"markers.use_ids": False},
    "no calibration": {"calibrate": False},
    "mapping": {"mode": "mapping"},
    "localization": {"mode": "localization", "initial_pose": [0, 0, 0]},
    "beacons": {"mode": "localization", "initial_pose": [0, 0, 0], "markers.use_bearing": False},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SET_UPS)
def test_every_set_up_gives_a_file_with_the_range_noise(name, tmp_path):
    world = replace(SMALL, odometry_noise=(0, 0, 0, 0)) if name == "mapping" else SMALL
    drive = simulate(world, 3)
    given = replace(SMALL, misjudged=2.0).parameters() | SET_UPS[name]
    given |= {"map.load": true_map_file(drive, tmp_path)} if "initial_pose" in given else {}
    found = tune(MemoryBag(drive_messages(drive)), given).parameters
    (tmp_path / "tuned.yaml").write_text(format_parameters(found), encoding="utf-8")
    settings = parse_settings(read_parameters(tmp_path / "tuned.yaml"))
    assert settings.sensor["markers"].range_stddev == pytest.approx(0.05, rel=0.25)
    assert settings.mode == given.get("mode", "slam")
