"""What the filter learns with nothing set, what it leaves alone, and what that costs."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from ekf_slam_ros.io.maps.map_file import save_map
from ekf_slam_ros.io.text.params_file import read_parameters
from ekf_slam_ros.io.text.params_writer import save_parameters
from ekf_slam_ros.models.quantities import RANGE_SCALE
from ekf_slam_ros.models.variance_components import VarianceComponents
from ekf_slam_ros.report.scores import confidently_wrong, coverage, map_error, nees, path_error
from ekf_slam_ros.settings.definitions import ODOMETRY_NOISE
from ekf_slam_ros.settings.parsing import effective_parameters, parse_settings
from ekf_slam_ros.sim.drive import simulate
from ekf_slam_ros.sim.messages import drive_messages
from ekf_slam_ros.sim.scenarios import (
    SCENARIOS,
    Camera,
    Gps,
    Scenario,
    beside_path,
    grid_field,
    scattered,
)
from ekf_slam_ros.slam.inputs.odometry.steady_speed import SteadySpeed
from ekf_slam_ros.slam.state.storing.learnt import starting_values
from support.bench import TAGS, Bench
from support.learning import (
    CORRIDORS,
    with_depth_for_range,
    with_focal_length_off,
    with_persistent_errors,
    with_ranges_bent,
)
from support.runs import SMALL, run, run_messages, true_map_file

DEFAULT_WHEELS = (0.1, 0.03, 0.05, 0.1)
EIGHTS = [(3.0, 1.0, 0.0), (9.0, 0.7, 0.7), (1.0, 0.0, 0.0), (2.0, 1.3, 0.0), (9.0, 0.7, -0.7)]
YARD = Scenario(
    [*EIGHTS, (3.0, 0.0, math.pi / 3)] * 4,
    scattered(40, (2.5, 0.0), 14.0),
    Camera(0.05, 0.01, fov=1.6, position=(0.2, 0.0, 0.0)),
)


def unset(drive, given=None):
    return run_messages(drive_messages(drive), {"sensors": ["markers"], **(given or {})})


def with_camera(scenario, **changes):
    return replace(scenario, camera=replace(scenario.camera, **changes))


def value(result, name):
    return result.summary["learnt"][name]["value"]


@pytest.mark.parametrize("seed", range(2))
def test_a_late_crooked_camera_that_gives_depth_is_learnt(seed):
    drive = with_depth_for_range(simulate(with_camera(YARD, late=0.15, askew=0.06), seed))
    result, fixed = unset(drive), unset(drive, {"markers.calibrate": False})
    assert value(result, "markers.time_offset") == pytest.approx(-0.15, abs=0.02)
    assert value(result, "markers.mount_correction") == pytest.approx([0, 0, 0.06], abs=0.01)
    assert value(result, "markers.range_curvature") == pytest.approx(-0.5, abs=0.06)
    assert not confidently_wrong(result.trajectory, drive.truth).any()
    # One run is one sample, whose share has a deviation of up to 0.22 about 0.95. The next test
    # holds the mean of twenty to 0.85.
    assert coverage(result.trajectory, drive.truth) > 0.75
    assert path_error(result.trajectory, drive.truth) < path_error(fixed.trajectory, drive.truth)
    assert not [name for name in fixed.summary["learnt"] if name.startswith("markers.")]


@pytest.mark.slow
def test_the_ellipse_of_a_late_crooked_camera_that_gives_depth_holds_the_truth(seeds, figure):
    """A run's poses share the errors of its map's frame and scale, so it is one sample, not 1,000.

    A share with a mean of 0.95 has a variance of at most 0.95 * 0.05. The mean of 20 runs then has
    a deviation of at most 0.049, and the bound lies two of those below 0.95.
    """
    world, inside = with_camera(YARD, late=0.15, askew=0.06), []
    for seed in seeds(20):
        drive = with_depth_for_range(simulate(world, seed))
        inside.append(coverage(unset(drive).trajectory, drive.truth))
    assert figure("a late, crooked depth camera, inside", np.mean(inside)) > 0.85


def test_what_is_set_is_taken_as_given_even_at_its_default():
    drive = simulate(with_camera(YARD, late=0.15, askew=0.06), 0)
    given = {"markers.time_offset": 0.0, "markers.mount": [0.2, 0, 0], "markers.range_stddev": 0.1}
    names = unset(drive, given | {"odometry.yaw_per_meter": 0.05}).summary["learnt"].keys()
    assert not names & {*given, "markers.mount_correction", "odometry.yaw_per_meter"}
    assert {"markers.bearing_stddev", "odometry.scale", "odometry.along_per_meter"} <= names
    assert not unset(drive, {"calibrate": False}).summary["learnt"]


def test_the_effective_parameters_say_what_is_learnt():
    settings = parse_settings({"markers.range_stddev": 0.3, "gps.calibrate": False})
    assert parse_settings(effective_parameters(settings)) == settings
    assert "bearing_stddev" in settings.sensor["markers"].learn
    assert "range_stddev" not in settings.sensor["markers"].learn
    assert not settings.sensor["gps"].learn


def test_a_survey_shows_the_scale_of_ranges_and_nothing_else_does(tmp_path):
    drive = simulate(YARD, 0)
    for frame in drive.frames:
        frame.poses[:, :3, 3] *= 1.03
    given = {"map.load": true_map_file(drive, tmp_path), "initial_pose": [0, 0, 0]}
    assert value(unset(drive, given), "markers.range_scale") == pytest.approx(1.03, abs=0.003)
    alone = unset(drive).summary["learnt"]["markers.range_scale"]
    assert alone == {"value": 1.0, "stddev": 0.03}


@pytest.mark.parametrize("scale", [0.93, 1.08])
def test_the_ellipse_allows_for_ranges_that_disagree_with_the_wheels(scale):
    drive = simulate(YARD, 0)
    for frame in drive.frames:
        frame.poses[:, :3, 3] *= scale
    rows = unset(drive).trajectory
    assert confidently_wrong(rows, drive.truth).mean() <= 0.01
    assert nees(rows[5:], drive.truth).mean() / 3 < 4  # over 12 if the ranges are just believed


@pytest.mark.parametrize("turn_scale", [0.7, 1.0])
def test_the_centre_of_rotation_is_learnt(turn_scale):
    drive = simulate(replace(YARD, calibration=(1.0, turn_scale, 0.0)), 0)
    drive.arcs[:, 1] += 0.2 * np.diff(np.unwrap(drive.truth[:, 3]), prepend=0.0)
    assert value(unset(drive), "odometry.rotation_centre") == pytest.approx(0.2, abs=0.04)


def test_a_late_receiver_is_learnt():
    route = [(4.0, speed, turn) for speed, turn in [(1, 0), (4, 0), (2, 0.4)]] * 15
    drive = simulate(Scenario(route, gps=Gps(white=0.02, wander=0.01)), 0)
    drive.fixes[:, 0] += 0.2
    result = run(drive)
    assert value(result, "gps.time_offset") == pytest.approx(-0.2, abs=0.03)


@pytest.mark.parametrize("factor", [0.2, 0.5, 3.0])
def test_white_noise_is_learnt(factor):
    drive = simulate(with_camera(YARD, range_stddev=0.1 * factor, bearing_stddev=0.03 * factor), 1)
    result = unset(drive)
    at_4_m = value(result, "markers.range_stddev")
    at_4_m += 4 * value(result, "markers.range_stddev_per_meter")
    assert at_4_m == pytest.approx(0.1 * factor, rel=0.3)
    assert value(result, "markers.bearing_stddev") == pytest.approx(0.03 * factor, rel=0.3)
    assert value(result, "markers.persistent_share") == 0


@pytest.mark.parametrize("per_meter", [0.0, -0.015, 0.015])
def test_ranges_that_err_by_their_square_are_learnt(per_meter):
    drive = with_ranges_bent(simulate(YARD, 0), per_meter)
    found = value(unset(drive), "markers.range_scale_per_meter")
    assert found == pytest.approx(per_meter, rel=0.3, abs=1e-9)


@pytest.mark.parametrize("ratio", [0.93, 1.0, 1.03])
def test_a_wrong_focal_length_is_learnt(ratio):
    """Unlearnt, these two make the map ten to twenty times worse."""
    drive = with_focal_length_off(simulate(YARD, 0), ratio)
    result = unset(drive)
    assert value(result, "markers.bearing_scale") - 1 == pytest.approx(ratio - 1, rel=0.2, abs=1e-9)
    assert map_error(result.map, drive.true_map()) < 0.04
    assert not result.summary["changes"]


@pytest.mark.slow
def test_a_learnt_focal_length_does_not_drift_on_a_long_straight():
    """There the map could shrink sideways, and its noise with it. Unchecked, it ends at 0.76."""
    beside = np.mgrid[-10:2500:4.0, -2:3:4.0].reshape(2, -1).T
    around = np.random.default_rng(0).uniform(-9, 9, (30, 2))
    route = [(math.tau / 0.5, 1.0, 0.5), (math.tau / 0.5, 1.0, -0.5), (7000.0, 0.3, 0.0)]
    camera = Camera(0.1, 0.03, fov=1.6, every=1)
    world = Scenario(route, lambda *_: np.vstack([around, beside]), camera, rate=2.0)
    result = unset(with_focal_length_off(simulate(world, 0), 0.92))
    assert value(result, "markers.bearing_scale") == pytest.approx(0.92, abs=0.025)


@pytest.mark.parametrize("seed", range(3))
def test_depth_for_range_is_not_taken_for_another_error_of_the_lens(seed):
    """On a circle, a landmark's range and its place in the view go together."""
    world = replace(
        with_camera(SMALL, fov=1.4, range_stddev=0.02, every=1), layout=beside_path(1.5, 37)
    )
    drive = with_depth_for_range(simulate(world, seed))
    result = run(drive)
    ratio = value(result, "markers.range_curvature") / value(result, "markers.range_scale")
    assert ratio == pytest.approx(-0.5, abs=0.05)
    assert abs(value(result, "markers.range_scale_per_meter")) < 0.005
    assert path_error(result.trajectory, drive.truth) < 0.7


@pytest.mark.parametrize("left", [0.0, -0.1])
def test_a_sensor_that_is_beside_its_stated_place_is_learnt(left):
    """Unlearnt, each turn on the spot is taken for a slip or for landmarks that roll."""
    drive = simulate(with_camera(YARD, fov=4.5), 2)
    for frame in drive.frames:
        frame.poses[:, 1, 3] -= left
    result = run_messages(drive_messages(drive), {"sensors": ["markers"]}, record=True)
    assert value(result, "markers.mount_correction")[1] == pytest.approx(left, rel=0.2, abs=1e-9)
    assert not result.summary["changes"]
    assert coverage(result.trajectory, drive.truth) > 0.85
    result.smooth()
    assert map_error(result.map, drive.true_map()) < 0.03


def test_good_wheels_are_learnt_beside_a_camera_whose_errors_persist():
    world = replace(YARD, odometry_noise=(0.01, 0.005, 0.005, 0.01))
    result = unset(with_persistent_errors(0, world))
    assert value(result, "markers.persistent_share") > 0.5
    assert 0.005 <= value(result, "odometry.yaw_per_meter") < 0.03
    assert 0.01 <= value(result, "odometry.along_per_meter") < 0.06


def test_poor_wheels_are_learnt():
    world = replace(YARD, odometry_noise=(0.2, 0.03, 0.05, 0.2))
    results = [unset(simulate(world, seed)) for seed in range(4)]
    for name in ("along_per_meter", "yaw_per_radian"):
        found = [value(result, f"odometry.{name}") for result in results]
        assert np.median(found) == pytest.approx(0.2, rel=0.3)


def test_errors_that_persist_are_not_taken_for_little_noise():
    result = unset(with_persistent_errors(0))
    assert value(result, "markers.persistent_share") > 0.5
    assert value(result, "markers.range_stddev") >= 1.5 * 0.05


def test_the_next_start_begins_where_this_one_ended(tmp_path):
    world = with_camera(replace(YARD, calibration=(1.04, 0.93, 0.0)), late=0.15, askew=0.06)
    first = unset(simulate(world, 0))
    path = tmp_path / "learnt.yaml"
    save_parameters(str(path), {"sensors": ["markers"]}, starting_values(first.robot), print)
    short = simulate(replace(world, route=world.route[:2]), 1)
    fresh, again = unset(short), unset(short, read_parameters(path))
    assert value(again, "markers.time_offset") == pytest.approx(-0.15, abs=0.03)
    assert again.summary["learnt"].keys() >= fresh.summary["learnt"].keys()
    errors = [path_error(r.trajectory, short.truth, fit=False) for r in (again, fresh)]
    assert errors[0] < errors[1] / 2


def test_a_misread_first_sighting_leaves_nothing():
    drive = simulate(SMALL, 0)
    clean, first = run(drive), drive.frames[0]
    first.ids[:2] = 999, first.ids[0]
    result = run(drive)
    assert {i.id for i in result.map.landmarks} == {i.id for i in clean.map.landmarks}
    assert len(result.robot.map.landmarks) == len(clean.map.landmarks)
    assert map_error(result.map, drive.true_map()) < 1.5 * map_error(clean.map, drive.true_map())


@pytest.mark.parametrize("seed", range(5))
def test_noise_is_no_change_of_speed_and_a_step_is(seed):
    speeds = np.random.default_rng(seed).normal(np.repeat([1.0, 2.0], 1000), 0.2)
    steady = SteadySpeed()
    held = np.array([(steady.follow(speed, 0.2, 0.1, True), steady.held)[1] for speed in speeds])
    assert len(set(held)) <= 12
    assert held[[999, 1999]] == pytest.approx([1.0, 2.0], abs=0.05)
    assert held[1005] > 1.5


@pytest.mark.parametrize("true", [0.1, 1.0, 5.0])
def test_a_noise_factor_is_seldom_too_small(true):
    found = []
    for squares in true * np.random.default_rng(0).normal(size=(100, 200)) ** 2:
        factor = VarianceComponents()
        for square in squares:
            factor.add(square, 1.0)
        found.append(factor.value() / true)
    assert 0.75 < np.percentile(found, 5) <= np.percentile(found, 95) < 1.6


@pytest.mark.slow
@pytest.mark.parametrize("speed", [0.0, 0.3])
def test_an_hour_parked_or_on_one_line_teaches_nothing_false(speed):
    beside = np.mgrid[2 : 12 + 3600 * speed : 4.0, -2:3:4.0].reshape(2, -1).T
    camera = Camera(0.1, 0.03, fov=1.6, every=1)
    world = Scenario([(3600.0, speed, 0.0)], lambda *_: beside, camera, rate=1.0)
    learnt = unset(simulate(replace(world, odometry_noise=DEFAULT_WHEELS), 0)).summary["learnt"]
    start = effective_parameters(parse_settings())
    for name, entry in learnt.items():
        change = np.ravel(entry["value"])[-1] - (start[name] or 0.0)
        is_noise = name.endswith(("_per_meter", "_per_radian", "stddev")) and "drift" not in name
        allowed = 0.2 * start[name] + 0.003 if is_noise else 3 * np.ravel(entry["stddev"])[-1]
        assert abs(change) <= min(allowed, 0.03), name


@pytest.mark.parametrize("lateral", [0.0, 0.05])
def test_a_lateral_error_is_told_from_a_bearings(lateral):
    drive = simulate(replace(YARD, layout=scattered(150, (2.5, 0.0), 14.0)), 0)
    random = np.random.default_rng(0)
    for frame in drive.frames:
        rays = frame.poses[:, 0, 3] + 1j * frame.poses[:, 1, 3]
        rays *= np.exp(1j * random.normal(0, lateral, len(rays)) / abs(rays))
        frame.poses[:, 0, 3], frame.poses[:, 1, 3] = rays.real, rays.imag
    result = unset(drive)
    found = result.summary["learnt"].get("markers.lateral_stddev", {"value": 0.0})["value"]
    assert found == pytest.approx(lateral, rel=0.35)
    assert value(result, "markers.bearing_stddev") == pytest.approx(0.01, rel=0.5)


def test_corrections_of_a_parked_robot_feign_no_evidence_on_its_cameras_yaw():
    """The wheels creep 6 m. Had the robot driven that, their noise would allow 0.012 rad.

    Turning with the base's heading, the filter claims 0.009. A creep of 0.6 m does not show that.
    """
    bench = Bench({"markers.range_stddev": 0.01, "markers.bearing_stddev": 0.003})
    for step, jitter in enumerate(np.random.default_rng(0).normal(0, 1e-4, (600, 3))):
        bench.odom((0.01 * step, 0, 0))
        if step % 50 < 20:
            bench.see(TAGS, jitter)
    assert bench.robot.biases["markers"].learnt()["mount_correction"][1][2] > 0.012


def test_a_submap_that_comes_back_is_no_survey(shrink_submaps):
    shrink_submaps()
    learnt = run(simulate(grid_field(400), 0)).summary["learnt"]["markers.range_scale"]
    assert learnt == {"value": 1.0, "stddev": 0.03}


@pytest.mark.slow
def test_a_proven_range_scale_stays_once_the_survey_is_left_behind(tmp_path, figure):
    beside = np.mgrid[2:2000:4.0, -2:3:4.0].reshape(2, -1).T
    camera = Camera(0.05, 0.01, max_range=7.0, every=1)
    drive = simulate(Scenario([(990.0, 2.0, 0.0)], lambda *_: beside, camera, rate=4.0), 0)
    for frame in drive.frames:
        frame.poses[:, :3, 3] *= 1.03
    survey = drive.true_map()
    save_map(replace(survey, landmarks=survey.landmarks[:4]), tmp_path / "survey.yaml")
    result = run(drive, {"map.load": str(tmp_path / "survey.yaml"), "initial_pose": [0, 0, 0]})
    found = result.summary["learnt"]["markers.range_scale"]
    error = abs(figure("a range scale of 1.03, 2 km on", found["value"]) - 1.03)
    assert error < min(0.006, 3 * found["stddev"])


def test_a_range_scale_that_nothing_shows_does_not_creep():
    """Each frame pulls at it. At this rate, a month at 30 Hz must move it by under 0.1%."""
    drive = simulate(grid_field(400), 0)
    robot = run(drive).robot
    creep = robot.state.value(robot.biases["markers"].opened[RANGE_SCALE].block.start) / len(
        drive.frames
    )
    assert abs(creep) * 30 * 86400 * 30 < 1e-3


@pytest.mark.parametrize(("spacing", "seed"), [(0.9, 1002), (0.5, 1014)])
def test_a_loop_that_closes_a_radian_off_keeps_its_shape(spacing, seed):
    """The second has submaps. A linear step leaves them 16 and 10 m off."""
    world = replace(CORRIDORS, layout=beside_path(spacing, 502.0), calibration=(1.02, 0.97, 0.0))
    drive = simulate(with_camera(world, late=0.1), seed)
    mapped = unset(drive).map
    assert map_error(mapped, drive.true_map()) < 6
    assert map_error(mapped, drive.true_map(), fit=False) < 15


@pytest.mark.slow
@pytest.mark.parametrize("askew", [0.0, 0.03])
def test_a_long_loop_of_many_landmarks(askew, first_seed, figure):
    """Mostly one marker in view, so the loop closes over tens of metres."""
    world = with_camera(replace(CORRIDORS, calibration=(1.02, 0.97, 0.0)), late=0.1, askew=askew)
    inside = []
    for seed in range(first_seed, first_seed + 3):
        drive = simulate(world, seed)
        result = unset(drive)
        rows, turned = result.trajectory, result.summary["learnt"]["markers.mount_correction"]
        # A fifth of the 558 are seen in fewer than the three frames that confirm a landmark.
        sightings = Counter(number for frame in drive.frames for number in frame.ids)
        confirmable = sum(count >= 3 for count in sightings.values())
        assert len(result.map.landmarks) > max(400, 0.95 * confirmable)
        # One marker in view leaves the loop's shape loose, by a metre or two even when smoothed,
        # and the mount's yaw by 0.009 rad. So both are held to three of their stated deviations.
        stated = math.sqrt(np.mean([item.covariance.trace() for item in result.map.landmarks]))
        assert map_error(result.map, drive.true_map(), fit=False) < 3 * stated
        assert abs(turned["value"][2] - askew) < 3 * turned["stddev"][2]
        assert not confidently_wrong(rows, drive.truth).any()
        assert path_error(rows[-40:], drive.truth, fit=False) < 3
        inside.append(coverage(rows, drive.truth))
    assert figure(f"a 500 m loop with nothing set, {askew} rad askew, inside", min(inside)) > 0.85


@pytest.mark.slow
def test_learning_costs_a_perfect_robot_little(first_seed, figure):
    """The odometry's scales and drift are learnt in both runs; test_tune has their cost.

    Those are unknowns with wide priors, so any estimator pays for them: here a tenth of the stated
    deviation. They also decorrelate the two runs' errors, so that the ratio of 30 pairs would
    scatter by 0.09, too much to hold to 1.1. Spike-and-slab rows should cost nothing, and are held.
    """
    world = with_camera(SCENARIOS["textbook"], range_stddev=0.1, bearing_stddev=0.03, every=2)
    world = replace(world, route=[(20.0, 1.0, 1 / 7), (10.0, 0.5, -0.3), (20.0, 1.0, 0.2)])
    as_given = {f"odometry.{k}": v for k, v in zip(ODOMETRY_NOISE, DEFAULT_WHEELS, strict=True)}
    as_given |= {"odometry.rotation_centre": 0.0, "markers.calibrate": False}
    scores = []
    for seed in range(first_seed, first_seed + 30):
        drive = simulate(replace(world, odometry_noise=DEFAULT_WHEELS), seed)
        on, off = (unset(drive, given).trajectory[5:] for given in ({}, as_given))
        errors = [path_error(rows, drive.truth) for rows in (on, off)]
        scores.append([*errors, nees(on, drive.truth).mean() / 3])
    on, off, consistency = np.mean(scores, axis=0)
    assert figure("a perfect robot, path error with learning over without", on / off) < 1.1
    assert 0.7 < figure("a perfect robot, NEES with learning", consistency) < 1.25
