"""What a saved map means in the sessions after it."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml

from ekf_slam_ros.geometry.tangent_plane import TangentPlane
from ekf_slam_ros.io.maps.export import export_map
from ekf_slam_ros.io.maps.map_file import load_map, save_map
from ekf_slam_ros.report.scores import confidently_wrong, coverage
from ekf_slam_ros.sim.drive import START_TIME, simulate
from ekf_slam_ros.sim.messages import drive_messages
from ekf_slam_ros.sim.scenarios import DATUM, SCENARIOS, Camera, Scenario, circle, slalom
from ekf_slam_ros.sim.team import simulate_team, team_messages
from support.learning import with_depth_for_range
from support.runs import SMALL, errors, run, run_messages
from support.teams import TRIO, changed, placed

LOOP = replace(SCENARIOS["loop"], route=circle(15.0, 1.1, 2.0), rate=5.0)
LOOP = replace(LOOP, camera=replace(LOOP.camera, every=1))
LAP = replace(SMALL, route=circle(6.0, 1.1, 1.5), rate=5.0)
UNSURE_START = {"initial_pose": [0.0, 0.0, 0.0], "initial_pose_stddev": [0.5, 0.5, 0.15]}
PARKED = [(2.0, 0.0, 0.0)]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "map.yaml"


def saved(result, path):
    save_map(result.map, path)
    return {"map.load": str(path)}


def again(drive, seed, **changes):
    """Another drive among the same landmarks."""
    return simulate(replace(drive.scenario, **changes), seed, drive.landmarks)


def too_long(drive):
    for frame in drive.frames:
        frame.poses[:, :3, 3] *= 1.03
    return drive


def deviation(result):
    return np.sqrt([item.covariance[:2, :2].trace() for item in result.map.landmarks]).mean()


def placed_after(result):
    rows = placed(result.trajectory)
    return rows[0, 0] - START_TIME if len(rows) else math.inf


@pytest.mark.parametrize("smooth", [False, True])
def test_a_map_keeps_its_uncertain_scale(smooth, path, seeds, figure):
    for seed in seeds(1):
        first = too_long(simulate(LOOP, seed))
        result, worst = run(first, smooth=smooth), 0.0
        for number, mode in enumerate(["slam", "localization"], 1):
            drive = too_long(again(first, seed + 100 * number))
            result = run(drive, saved(result, path) | {"mode": mode})
            worst = max(worst, confidently_wrong(placed(result.trajectory), drive.truth).mean())
        assert figure("confidently wrong in a map that is 3% too large", worst) <= 0.01


def test_wheels_that_are_off_do_not_spoil_a_map_whose_scale_was_borne_out(path):
    first = simulate(LAP, 0)
    given = saved(run(first), path)
    result = run(again(first, 1, calibration=(1.06, 1.0, 0.0)), given)
    assert result.map.common_errors.scale_stddev < 0.005


@pytest.mark.parametrize(
    ("always", "later", "smooth"),
    [
        ({}, {}, False),
        ({}, UNSURE_START, False),
        ({}, UNSURE_START, True),
        ({"markers.use_yaw": True}, {}, False),
        ({"markers.use_ids": False}, {}, False),
    ],
    ids=["found", "given", "smoothed", "headings", "no ids"],
)
def test_later_sessions_learn_nothing_of_where_the_map_lies(always, later, smooth, path):
    first = simulate(replace(LAP, start=(0.3, 0.0, 0.15)), 0)
    result = run(first, always | UNSURE_START, smooth=smooth)
    before = deviation(result)
    for seed in (1, 2):
        result = run(again(first, seed), always | later | saved(result, path), smooth=smooth)
    assert deviation(result) > 0.97 * before
    last = run(again(first, 3), always | later | saved(result, path) | {"mode": "localization"})
    assert last.trajectory[-1, 9] > 0.9 * 0.15**2


def without_a_line(path):
    path.write_text("".join(x for x in path.read_text().splitlines(True) if "id: 5," not in x))
    return path


def without_correlations(path):
    tree = yaml.safe_load(path.read_text())
    del tree["correlations"]
    path.write_text(yaml.safe_dump(tree))
    return path


def as_geojson(path):
    export_map(replace(load_map(path), datum=DATUM), path.with_suffix(".geojson"))
    return path.with_suffix(".geojson")


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("edit", [without_a_line, without_correlations, as_geojson])
def test_an_edited_map_stays_honest(edit, is_large, path, shrink_submaps):
    if is_large:
        shrink_submaps(rows=12, sizes=(3, 2), separators=2)
    first = simulate(replace(LAP, start=(0.7, -0.5, 0.2)), 0)
    saved(mapped := run(first, UNSURE_START), path)
    warnings, drive = [], again(first, 1)
    result = run(drive, {"map.load": str(edit(path))}, warn=warnings.append, inform=print)
    assert coverage(placed(result.trajectory), drive.truth) > 0.95
    assert 0.9 < deviation(result) / deviation(mapped) < 2
    assert len(warnings) == (edit is not without_a_line)


def in_namespaces(drive):
    """Each half of the landmarks counts from 0."""
    messages = drive_messages(drive)
    for message in messages:
        for marker in message.fields.get("markers", ()):
            half, marker["id"] = divmod(marker["id"], 10)
            marker["ns"] = ("east", "west")[half]
    return messages


def test_an_id_means_the_same_in_the_next_session(path):
    first = simulate(replace(LOOP, route=circle(15.0, 0.35, 2.0)), 0, _ring())
    given = saved(mapped := run(first, messages=in_namespaces(first)), path)
    assert all(isinstance(item.id, int) for item in mapped.map.landmarks)
    drive = again(first, 1, route=circle(15.0, 0.6, 2.0), start=(-10.6, 25.6, -0.75 * math.pi))
    result = run(drive, given, in_namespaces(drive))
    since = placed_after(result)
    assert errors(result, drive, since).max() < 2.0
    assert "west/7" in {item.id for item in result.map.landmarks}
    assert any("marker_namespaces" in note for note in result.summary["notes"])


def _ring():
    """Twenty landmarks whose two halves are alike."""
    angles = np.arange(20) * math.tau / 20 - 0.4
    radii = 15.0 + 3.0 * (-1) ** np.arange(20)
    return np.column_stack([radii * np.sin(angles), 15 - radii * np.cos(angles), 0 * angles])


ONE_TAG = Scenario(
    [(16.0, 1.0, 0.0)],
    lambda *_: np.array([(3.0, 1.0), (11.0, -1.5), (19.0, 1.0)]),
    Camera(0.05, 0.01, max_range=6.0, fov=2.0),
    rate=5.0,
)
OFFICE = replace(SCENARIOS["office"], route=[(4.0, 1.0, 0.0)], walkers=(), rate=5.0)
ORCHARD = replace(SCENARIOS["orchard"], route=[(9.0, 1.5, 0.0)], rate=5.0)


@pytest.fixture(scope="module", params=[ONE_TAG, OFFICE, ORCHARD], ids=["tag", "office", "orchard"])
def site(request, tmp_path_factory):
    first = simulate(request.param, 1)
    return first, saved(run(first), tmp_path_factory.mktemp("site") / "map.yaml")


@pytest.mark.parametrize("mode", ["slam", "localization"])
def test_sightings_confirm_the_last_pose(site, mode):
    first, given = site
    drive = again(first, 2, route=PARKED, start=tuple(first.truth[-1, 1:]))
    result = run(drive, given | {"mode": mode})
    assert placed_after(result) < 1.6
    last = load_map_of(given).last_poses[""]
    assert result.trajectory[-1, 1:4] == pytest.approx(last.pose, abs=0.15)
    assert coverage(placed(result.trajectory), drive.truth) == 1


def load_map_of(given):
    return load_map(Path(given["map.load"]))


@pytest.mark.parametrize(
    "move", [(-1.0, 0, 0), (-3.0, 0, 0), (-6.0, 0, 0), (-8.0, 0, 0), (0, 0, 0.5), (0, 0, math.pi)]
)
def test_a_robot_that_was_moved_fares_as_with_no_last_pose(site, move, path):
    first, given = site
    drive = again(first, 2, route=PARKED, start=tuple(first.truth[-1, 1:] + move))
    stored, paths = load_map_of(given), []
    for own in (stored, replace(stored, last_poses={})):
        save_map(own, path)
        paths.append(run(drive, {"map.load": str(path)}).trajectory)
    assert np.array_equal(*paths)


def test_the_last_pose_is_never_taken_without_sightings(site):
    first, given = site
    drive = again(first, 2, route=PARKED, start=tuple(first.truth[-1, 1:]))
    drive.frames, drive.scans = [], []
    assert placed_after(run(drive, given)) == math.inf


def test_each_of_a_team_starts_from_its_own_last_pose(path):
    team = changed(TRIO, "a", "b", "c", route=[(6.0, 1.0, 0.2)])
    drives = simulate_team(team, 0)
    given = saved(run_messages(team_messages(drives), team.parameters()), path)
    for name, drive in drives.items():
        team = changed(team, name, route=PARKED, start=tuple(drive.truth[-1, 1:]))
    said = []
    result = run_messages(
        team_messages(simulate_team(team, 0)), team.parameters() | given, inform=said.append
    )
    assert sum("last pose" in text for text in said) >= 2  # one may join another first
    for name, own in result.runs.items():
        assert own.robot.map is result.world.home
        assert own.trajectory[-1, 1:4] == pytest.approx(drives[name].truth[-1, 1:], abs=0.25)


def test_the_last_pose_goes_with_the_map_to_another_datum(path):
    first = simulate(ONE_TAG, 1)
    save_map(replace(run(first).map, datum=DATUM), path)
    other = TangentPlane(DATUM.latitude + 0.001, DATUM.longitude, DATUM.altitude)
    drive = again(first, 2, route=PARKED, start=tuple(first.truth[-1, 1:]))
    here = run(drive, {"map.load": str(path)})
    there = run(drive, {"map.load": str(path), "datum": [*vars(other).values()]})
    gap = there.trajectory[-1, 1:3] - here.trajectory[-1, 1:3]
    assert gap == pytest.approx(DATUM.pose_in(other)[:2], abs=0.01)


SOUND = Camera(0.05, 0.01, max_range=7.0, fov=2.0, position=(0.2, 0.0, 0.0))
ASKEW = Scenario(
    slalom(bends=4),
    lambda random, path: path[:: len(path) // 24, :2] + random.uniform(-4, 4, (25, 2)),
    replace(SOUND, late=0.1, askew=0.06),
    calibration=(1.0, 0.9, 0.0),
)
TRUE = {
    "markers.time_offset": (-0.1, 0.0, 0.02),
    "markers.mount_correction": (0.06, 0.0, 0.015),
    "odometry.turn_scale": (0.9, 1.0, 0.03),
}
"""For the askew robot and for a sound one, and the tolerance."""


def unset(drive, given):
    return run_messages(drive_messages(drive), {"sensors": ["markers"]} | given)


def values(result):
    return {k: np.ravel(entry["value"])[-1] for k, entry in result.summary["learnt"].items()}


@pytest.fixture(scope="module")
def taught(tmp_path_factory):
    first = simulate(ASKEW, 0)
    return first, saved(unset(first, {}), tmp_path_factory.mktemp("taught") / "map.yaml")


def test_what_was_learnt_starts_the_next_runs_and_is_applied_once(taught, path):
    first, given = taught
    for seed, route in enumerate([PARKED, slalom(bends=2), PARKED], 1):
        drive = again(first, seed, route=route)
        result = unset(drive, given)
        for name, (true, _, tolerance) in TRUE.items():
            assert values(result)[name] == pytest.approx(true, abs=tolerance), name
        assert coverage(placed(result.trajectory), drive.truth) > 0.9
        given = saved(result, path)
    assert result.summary["learnt"]["odometry.scale"]["stddev"] >= 0.05


def test_a_learnt_lens_keeps_the_map_at_its_size(path):
    first = with_depth_for_range(simulate(replace(ASKEW, camera=SOUND), 0))
    mapped = unset(first, {})
    result = unset(with_depth_for_range(again(first, 1, route=slalom(1))), saved(mapped, path))
    for name in ("markers.range_curvature", "markers.range_scale"):
        assert values(result)[name] == pytest.approx(values(mapped)[name], abs=0.02)
    assert values(result)["markers.range_curvature"] < -0.4
    assert not result.summary["topics"]["/detections"]["sightings"]["dropped"].get("outlier")


def test_what_the_user_sets_wins_over_what_was_learnt(taught):
    first, given = taught
    drive = again(first, 1, route=PARKED)
    own = {"odometry.turn_scale": 1.0, "markers.time_offset": 0.0, "markers.learn": ["time_offset"]}
    found = values(unset(drive, given | own))
    assert [found["odometry.turn_scale"], found["markers.time_offset"]] == pytest.approx([1, 0])
    assert found["markers.mount_correction"] > 0.04
    fixed = unset(drive, given | {"calibrate": False})
    assert fixed.summary["calibration"]["turn_scale"] == 1
    assert fixed.map.learnt == load_map_of(given).learnt


def test_a_mount_that_was_put_right_in_tf_is_not_corrected_again(taught):
    first, given = taught
    mended = replace(ASKEW.camera, askew=0.0, roll_pitch_yaw=(0.0, 0.0, 0.06))
    result = unset(again(first, 1, route=PARKED, camera=mended), given)
    assert values(result)["markers.mount_correction"] == 0


def test_another_robot_unlearns_what_the_map_holds(taught):
    first, given = taught
    drive = again(first, 1, camera=SOUND, calibration=(1.0, 1.0, 0.0))
    result = unset(drive, given | {"mode": "localization"})
    for name, (_, true, tolerance) in TRUE.items():
        assert values(result)[name] == pytest.approx(true, abs=tolerance), name
    assert not confidently_wrong(placed(result.trajectory), drive.truth).any()


def test_noise_that_rose_starts_the_next_run(path):
    noisy = replace(LAP, camera=Camera(0.25, 0.06, max_range=7.0, every=1))
    first = simulate(noisy, 0)
    given = saved(result := unset(first, {}), path)
    assert values(result)["markers.bearing_stddev"] > 0.045
    start = unset(again(first, 1, route=[(1.0, 0.0, 0.0)]), given)
    assert values(start)["markers.bearing_stddev"] > 0.045
    quiet = unset(again(first, 2, camera=SMALL.camera), given)
    assert values(quiet)["markers.bearing_stddev"] <= 0.03
