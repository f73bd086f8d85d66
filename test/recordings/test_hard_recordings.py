"""Recordings on which a filter is easily wrong and sure of itself."""

from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

from ekf_slam_ros.geometry.pose import poses_at, wrap
from ekf_slam_ros.io.bags.reader import open_bag
from ekf_slam_ros.io.maps.map_file import save_map
from ekf_slam_ros.io.messages.robot_messages import FIX, read_fix
from ekf_slam_ros.io.text.params_file import read_parameters
from ekf_slam_ros.replay import replay
from ekf_slam_ros.report.scores import confidently_wrong, path_error
from ekf_slam_ros.settings.parsing import parse_settings
from ekf_slam_ros.slam.inputs.records import UNKNOWN_VARIANCE
from scoring.cases import Recording
from scoring.figures import about, score
from support.data import recording
from support.recover import largest_jump, near, scored

pytestmark = pytest.mark.slow

TWIN_PATHS = {  # m, on the same drive without the trouble
    "carried_one_marker": 0.27,
    "pinned_wheels": 0.24,
    "stale_sighting": 0.29,
    "visual_odometry_jumps": 0.10,
    "frozen_fix": 0.89,
    "zeros_before_lock": 0.89,
    "zeros_mid_run": 0.89,
}
TWIN_MAP = 0.08
ONE_MARKER = 36.0  # s until the carried robot sees a second


def case(name):
    folder = recording(name)
    params = folder / "params.yaml"
    bag = next((folder / "bag").glob("*.bag"), folder / "bag")
    return Recording(name, bag, params if params.exists() else None)


def replayed(name, every=1):
    """With the folder's own parameters, if any, and one fix in that many."""
    with case(name).open() as (bag, settings, truth):
        fixes = count()
        kept = [
            (topic, message)
            for topic, message in bag.messages(list(bag.topics))
            if bag.topics[topic].type != FIX or next(fixes) % every == 0
        ]
        thinned = SimpleNamespace(
            topics=bag.topics,
            damage=None,
            messages=lambda topics: [item for item in kept if item[0] in topics],
        )
        result = replay(thinned, settings, trace=True)
    path = truth.paths[""]
    return result, about(result.map.datum or truth.datum, path, truth.datum), truth.map


def carries(result, truth):
    """From the first to the last time that the robot moved while its wheels stood."""
    wheels = result.robot.trace.odometry.rows()
    steps = [
        np.diff(rows, axis=0) for rows in (wheels[:, 1:3], poses_at(truth, wheels[:, 0])[:, :2])
    ]
    told, real = np.linalg.norm(steps, axis=2)
    stamps = wheels[1:, 0][(told == 0) & (real > 0.01)]
    return [(stamps[0], stamps[-1])] if len(stamps) else []


@pytest.mark.parametrize("name", TWIN_PATHS)
def test_a_recorded_fault_ends_near_its_twin(name, figure):
    result, truth, survey = replayed(f"faults/{name}")
    scores = scored(result, truth, survey, carries(result, truth), ONE_MARKER)
    assert figure(f"faults/{name}, path", scores.path) <= near(TWIN_PATHS[name])
    assert figure(f"faults/{name}, map", scores.map) <= near(TWIN_MAP)
    assert figure(f"faults/{name}, confidently wrong", scores.wrong) <= 0.01
    assert scores.placed == 1


def test_noisy_speeds_feign_no_time_offset():
    assert replayed("faults/bag_forms")[0].summary["learnt"]["markers.time_offset"]["value"] == 0


def test_no_false_loop():
    result, truth, _ = replayed("faults/false_loop")
    assert largest_jump(result.trajectory, truth) < 0.5
    assert confidently_wrong(result.trajectory, truth).mean() <= 0.01


def test_a_turtlebot_among_tags(tmp_path):
    assert score(case("tb3_tags"), tmp_path)["map"] <= 0.10


@pytest.mark.parametrize(
    ("name", "limit"),
    [("csail_raw", 0.25), ("labyrinth", 0.2), ("comma_phone", None), ("monza", None)],
)
def test_with_nothing_set_the_ellipse_holds_the_truth(name, limit, tmp_path):
    found = score(case(name), tmp_path)
    # The receivers of `monza` differ by 0.2 m along the track, which no sensor shows. It met 1.05
    # only while the speedometer's dropouts lost distance, and so hid a part of that.
    assert found["path"] <= (limit or (1.1 if name == "monza" else 1.05) * found["fixes"])
    assert found["inside"] >= 0.85
    assert found["wrong"] <= 0.01


def test_two_lasers_raise_no_doubt_and_the_next_session_finds_itself(tmp_path, figure):
    found = score(case("jarvis_circle"), tmp_path)
    assert found["verdict"] == "good"
    assert found["path"] <= 0.0212  # of the better laser alone
    with case("jarvis_circle").open() as (bag, settings, _):
        save_map((first := replay(bag, settings)).map, path := tmp_path / "map.yaml")
    with open_bag(case("jarvis_again").bag) as bag:
        given = read_parameters(recording("jarvis_again") / "params.yaml")
        again = replay(bag, parse_settings(given | {"map.load": str(path)}))
    stamps, is_placed = again.trajectory[:, 0], again.trajectory[:, 4] < 0.25**2
    assert figure("jarvis_again, placed after [s]", stamps[~is_placed].max() - stamps[0]) <= 5
    assert len(again.map.landmarks) < 2 * len(first.map.landmarks)


def test_a_car_among_towers_is_as_good_as_its_fixes_at_any_rate(tmp_path, figure):
    whole = score(case("berlin_5hz"), tmp_path)
    assert whole["path"] <= 1.1 * whole["fixes"]
    assert whole["wrong"] <= 0.02
    result, truth, _ = replayed("berlin_5hz", every=5)
    rows = result.trajectory[result.trajectory[:, 4] < UNKNOWN_VARIANCE]
    ratio = path_error(rows, truth, fit=False) / whole["path"]
    assert abs(figure("berlin_5hz, error with every fifth fix over that with all", ratio) - 1) < 0.2


def test_a_phone_gives_the_heading_by_its_third_fix():
    result, truth, _ = replayed("comma_phone")
    with open_bag(recording("comma_phone") / "bag") as bag:
        third = [read_fix(message).stamp for _, message in bag.messages(["/gps/fix"])][2]
    row = result.trajectory[result.trajectory[:, 0] > third][0]
    assert row[9] < 0.35**2
    assert abs(wrap(row[3] - poses_at(truth, row[:1])[0, 2])) < 2 * np.sqrt(row[9])


def test_a_camera_whose_persistent_errors_exceed_the_default_maps_few_cones_twice(tmp_path):
    assert score(case("cones"), tmp_path)["landmarks"] <= 46
