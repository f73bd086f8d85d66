"""Maps that outgrow the state, against the same drives through the exact filter."""

import math
from dataclasses import replace

import numpy as np
import pytest

from ekf_slam_ros.filters.conditional import Layout
from ekf_slam_ros.filters.submaps import Submaps
from ekf_slam_ros.geometry.pose import poses_at, transform_points
from ekf_slam_ros.geometry.rigid_fit import rigid_fit
from ekf_slam_ros.io.maps.map_file import load_map, save_map
from ekf_slam_ros.report.scores import map_error, nees, path_error
from ekf_slam_ros.sim.drive import simulate
from ekf_slam_ros.sim.scenarios import DATUM, Camera, Gps, Scenario, around_path, circle, grid_field
from ekf_slam_ros.slam.inputs.records import UNKNOWN_VARIANCE
from ekf_slam_ros.slam.recovery import patterns
from support.runs import carried, errors, largest_shift, run, true_map_file

FIELD = grid_field(256)
RING = Scenario(
    circle(50.0, laps=1.3, speed=2.0),
    lambda random, path: around_path(200, 4.0)(random, path[: round(len(path) / 1.3)]),
    Camera(0.03, 0.005, max_range=7.0, every=1),
    rate=3.0,
)
CASES = {
    "ids": (FIELD, {}),
    "no ids": (FIELD, {"markers.use_ids": False}),
    "headings": (FIELD, {"markers.use_yaw": True}),
    "textbook": (FIELD, {"filter": "ekf"}),
    "unscented": (FIELD, {"filter": "ukf"}),
    # That mode takes the odometry as exact. Drift would have each run remap other landmarks.
    "mapping": (replace(FIELD, odometry_noise=(0.0,) * 4), {"mode": "mapping"}),
    "persistent errors": (FIELD, {"markers.persistent_share": 0.3}),
    "GPS": (replace(FIELD, gps=Gps(), start=(0.0, 0.0, 0.0)), {}),
    "GPS that comes late": (replace(FIELD, gps=Gps(outages=((0.0, 200.0),))), {}),
    "a loop": (RING, {}),
    "a loop without ids": (RING, {"markers.use_ids": False}),
}


def deviations(result):
    return np.sqrt([item.covariance.trace() for item in result.map.landmarks])


def shape_deviation(result):
    """Of the whole map, less that of its rigid fit."""
    local = result.robot.map
    blocks = [item.block for item in local.exported_landmarks()]
    mean, covariance = local.submaps.atlas.joint(blocks)
    rigid = Layout([block.size for block in blocks]).rigid_jacobian(np.zeros(3), mean)
    return math.sqrt(covariance.trace() - (np.linalg.pinv(rigid) @ covariance @ rigid).trace())


def shape_error(result, drive):
    """Laid on the truth by the path first, or the far side of a ring pairs with the wrong trees."""
    rows = result.trajectory[result.trajectory[:, 4] < UNKNOWN_VARIANCE]
    fit = rigid_fit(rows[:, 1:3], poses_at(drive.truth, rows[:, 0])[:, :2])
    laid = [replace(item, mean=transform_points(fit, item.mean[:2])) for item in result.map.points]
    return map_error(replace(result.map, landmarks=laid), drive.true_map())


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_submaps_lose_little(case, shrink_submaps, figure):
    scenario, given = CASES[case]
    drive = simulate(scenario, 1)
    exact = run(drive, given)
    shrink_submaps()
    ours = run(drive, given)
    assert not exact.robot.map.submaps.all
    assert max(submap.level for submap in ours.robot.map.submaps.all) > 0
    assert ours.robot.state.size < 0.75 * exact.robot.state.size
    assert abs(len(ours.map.landmarks) - len(exact.map.landmarks)) <= 1
    ratio = shape_error(ours, drive) / shape_error(exact, drive)
    assert figure(f"map error with submaps over that without, {case}", ratio) < 1.25
    apart = math.dist(ours.trajectory[-1, 1:3], exact.trajectory[-1, 1:3])
    # An unbiased estimate differs from the efficient one with a covariance of P - P_efficient
    # (Hausman, 1978). So a deviation that is 6% wider lets them part by a third of one, as an RMS.
    least, wider = (result.robot.pose_covariance[:2, :2].trace() for result in (exact, ours))
    expected = math.sqrt(max(wider - least, 0.0))
    assert apart < np.clip(3 * expected, 0.5 * math.sqrt(least), math.sqrt(least)) + 0.02
    assert 0.8 < shape_deviation(ours) / shape_deviation(exact) < 1.25
    # A closed submap is stored relative to its separator, so it forgets how tightly the first
    # frames tied its landmarks to the origin. That loosens the heading of the whole map and not
    # its shape, and it counts most on a ring, all of which lies on one side of the start.
    widest = 1.6 if case == "a loop" else 1.25
    assert 0.8 < deviations(ours).mean() / deviations(exact).mean() < widest


@pytest.mark.slow
def test_the_covariance_stays_honest_over_many_laps(shrink_submaps, figure):
    shrink_submaps(rows=60, sizes=(6, 4))
    laps = replace(
        RING,
        route=circle(20.0, 6, 2.0),
        layout=lambda random, path: around_path(80, 4.0)(random, path[: len(path) // 6]),
        rate=2.0,
    )
    scores = []
    for drive in (simulate(laps, seed) for seed in range(8)):
        rows = run(drive, {"calibrate": False}).trajectory
        scores.append(nees(rows[len(rows) // 2 :], drive.truth).mean() / 3)
    assert 0.5 < figure("NEES over six laps of submaps", np.mean(scores)) < 2


def test_a_robot_carried_to_a_closed_submap_finds_itself(shrink_submaps):
    shrink_submaps()
    drive = carried(replace(RING, route=circle(50.0, 1.5, 2.0)), 0, start=130.0, duration=60.0)
    result = run(drive)
    assert result.summary["events"]["relocalised"] == 1
    assert errors(result, drive, 200.0).max() < 2 * errors(result, drive, 0.0, 130.0).max()


@pytest.fixture
def saved(shrink_submaps, tmp_path):
    shrink_submaps()
    first = run(simulate(replace(FIELD, gps=Gps()), 0))
    save_map(first.map, tmp_path / "map.yaml")
    return first, tmp_path / "map.yaml"


def test_a_saved_map_comes_back_whole(saved):
    first, path = saved
    assert load_map(path, pytest.fail).submaps is not None
    drive = simulate(FIELD, 5)
    again = run(drive, {"map.load": str(path), "mode": "localization"})
    assert largest_shift(again, first) < 1e-9
    assert np.allclose(deviations(again), deviations(first), rtol=1e-3)
    assert again.robot.state.size < 350
    assert path_error(again.trajectory[10:], drive.truth) < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("ids", [True, False])
def test_mapping_goes_on_from_a_saved_map(saved, ids, tmp_path):
    first, path = saved
    drive = simulate(FIELD, 5)
    given = {"initial_pose": [0.0, 0.0, 0.0], "initial_pose_stddev": [0.8, 0.8, 0.05]}
    again = run(drive, given | {"map.load": str(path), "markers.use_ids": ids}, smooth=ids)
    assert len(again.map.landmarks) == 256
    assert map_error(again.map, drive.true_map()) < 0.9 * map_error(first.map, drive.true_map())
    assert deviations(again).mean() > 0.6 * deviations(first).mean()  # the frame is no surer
    save_map(again.map, tmp_path / "again.yaml")
    assert len(load_map(tmp_path / "again.yaml", pytest.fail).landmarks) == 256


def test_submaps_keep_their_place_under_another_datum(saved):
    first, path = saved
    datum = [DATUM.latitude + 0.01, DATUM.longitude + 0.5, DATUM.altitude]
    given = {"map.load": str(path), "mode": "localization", "datum": datum}
    moved = run(simulate(replace(FIELD, route=FIELD.route[:1]), 0), given)
    assert largest_shift(moved, first) > 1e4
    assert map_error(moved.map, first.map) < 1e-6
    assert np.allclose(deviations(moved), deviations(first), rtol=1e-3)


def test_a_map_with_all_its_correlations_is_cut_into_submaps(shrink_submaps, tmp_path):
    first = run(simulate(FIELD, 0))
    save_map(first.map, tmp_path / "map.yaml")
    shrink_submaps()
    again = run(
        simulate(FIELD, 5), {"map.load": str(tmp_path / "map.yaml"), "mode": "localization"}
    )
    assert again.robot.state.size < 350
    assert largest_shift(again, first) < 1e-9
    assert np.allclose(deviations(again)[20:], deviations(first)[20:], rtol=0.2, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("ids", [True, False])
@pytest.mark.parametrize("mode", ["slam", "localization"])
def test_a_large_survey_stays_exact(mode, ids, shrink_submaps, tmp_path):
    drive = simulate(RING, 2)
    given = {"map.load": true_map_file(drive, tmp_path), "mode": mode, "markers.use_ids": ids}
    exact = run(drive, given)
    shrink_submaps()
    result = run(drive, given)
    assert result.robot.state.size < 250
    assert errors(result, drive, 15.0).max() < 1.1 * errors(exact, drive, 15.0).max() < 0.2
    surveyed = [item for item in result.map.landmarks if item.covariance is None]
    assert map_error(replace(result.map, landmarks=surveyed), drive.true_map(), fit=False) == 0
    assert len(surveyed) == 200 >= len(result.map.landmarks) - 2


def test_a_map_too_large_to_search_says_so(shrink_submaps, monkeypatch, tmp_path):
    shrink_submaps()
    monkeypatch.setattr(patterns, "MAX_SEARCHED", 100)
    drive = simulate(replace(RING, route=circle(50.0, 0.3, 2.0)), 2)
    result = run(drive, {"map.load": true_map_file(drive, tmp_path), "markers.use_ids": False})
    assert any("is not searched" in note for note in result.summary["notes"])


def test_smoothing_covers_closed_submaps(shrink_submaps):
    drive = simulate(FIELD, 0)
    exact = run(drive, smooth=True)
    shrink_submaps()
    ours = run(drive, smooth=True)
    assert largest_shift(ours, exact) < 2e-3


def test_submaps_begin_by_themselves():
    drive = simulate(grid_field(900), 0)
    result = run(drive)
    assert len(result.map.landmarks) == 900
    assert result.robot.state.size < 1.2 * Submaps.max_open
    assert map_error(result.map, drive.true_map()) < 0.03
    assert math.isfinite(deviations(result).max())
