"""Each mistake of set-up is named, its remedy mends it, and a sound set-up gets no such finding."""

import re
from dataclasses import replace

import numpy as np
import pytest

from ekf_slam_ros.diagnosis.evidence import log_odds
from ekf_slam_ros.io.bags.discovery import discover
from ekf_slam_ros.io.bags.reader import open_bag
from ekf_slam_ros.io.text.params_file import read_parameters
from ekf_slam_ros.replay import replay
from ekf_slam_ros.report.scores import confidently_wrong, path_error
from ekf_slam_ros.settings.parsing import parse_settings
from ekf_slam_ros.sim.drive import simulate
from ekf_slam_ros.sim.messages import drive_messages
from ekf_slam_ros.sim.scenarios import Gps, around_path
from ekf_slam_ros.sim.team import team_messages
from ekf_slam_ros.slam.inputs.records import UNKNOWN_VARIANCE
from support.causes import CAMERA, MISTAKES, on, run, wander
from support.data import ROOT, recording, table
from support.forms import ON_EARTH
from support.recover import near
from support.runs import SMALL, carried, run_messages, slipping

STILL_LATE = "delivered_late", "gps_clock_unseen_on_arrival"
"""The pose then runs on odometry for as long, which its twin need not."""


def error(result, truth, fit):
    rows = result.trajectory
    return path_error(rows[rows[:, 4] < UNKNOWN_VARIANCE], truth, fit)


def faults(result):
    return [item for item in result.findings if item.is_fault]


HARD_SEEDS = {"turned_camera": [52007], "odometry_never_moves": [52008]}
"""On which noise feigns a time offset, and a standstill other axes."""


@pytest.mark.parametrize("seed", [52002, 52003])
def test_a_tag_size_is_found_as_well_as_the_wheels_allow(seed):
    mistake = MISTAKES["wrong_tag_size"][1](seed)
    found = run(mistake.messages, mistake.given).summary["findings"][0]["remedy"]
    by_wheels = mistake.right["markers.tag_size"] / mistake.drive.scenario.calibration[0]
    assert found["markers.tag_size"] == pytest.approx(by_wheels, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_named_and_its_remedy_mends_it(name, seeds):
    cause, make = MISTAKES[name]
    for seed in [*seeds(1), *HARD_SEEDS.get(name, ())]:
        mistake = make(seed)
        summary, truth = run(mistake.messages, mistake.given).summary, mistake.drive.truth
        first, fit = summary["findings"][0], "datum" not in mistake.given
        assert (summary["verdict"], first["cause"]) == ("bad", cause), seed
        if first["remedy"] is None:
            assert name == "uncalibrated_camera"
            continue
        mended = run(mistake.messages, mistake.given | first["remedy"])
        sound = mistake.messages if mistake.right else drive_messages(mistake.drive)
        twin = run(sound, mistake.right or ({} if fit else ON_EARTH))
        assert not faults(mended) + faults(twin), seed
        if name in STILL_LATE:
            assert confidently_wrong(mended.trajectory, truth).mean() <= 0.01, seed
            assert mended.summary["verdict"] != "bad", seed
        else:
            assert error(mended, truth, fit) <= near(error(twin, truth, fit)), seed


RECORDED = {
    "gps_clock_differs": ("clock_offset", 0.91),
    "optical_axes_in_camera_link": ("sensor_axes", 0.09),
    "x_forward_in_optical_name": ("sensor_axes", 0.09),
    "marker_ids_are_slots": ("ids_not_identities", 0.08),
    "wrong_tag_size": ("tag_size", 0.10),
    "uncalibrated_camera": ("camera_not_calibrated", None),
    "mirrored_yaw": ("odometry_turn_sign", 0.40),
    "odometry_runs_backwards": ("odometry_distance_sign", 0.40),
    "gyro_sign_reversed": ("gyro_sign", 0.08),
    "twist_in_the_odom_frame": ("twist_frame", 0.08),
    "odometry_without_twist": ("twist_empty", 0.08),
    "several_odometry_topics": ("odometry_stalls", 0.18),
    "two_odometry_publishers": ("two_publishers", 0.06),
    "empty_frame_id": ("empty_frame", 0.09),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RECORDED)
def test_a_recorded_mistake_is_named_and_mended(name):

    (cause, twin), folder = RECORDED[name], recording(f"faults/{name}")
    with open_bag(folder / "bag") as bag:
        own = folder / "params.yaml"
        given = read_parameters(own) if own.exists() else discover(bag, {}).parameters
        given |= {"datum": [-33.8868, 151.1925, 0.0]} if "gps" in name else {}
        first = replay(bag, parse_settings(given)).summary["findings"][0]
        assert first["cause"] == cause
        if twin is not None:
            result = replay(bag, parse_settings(given | (first["remedy"] or {})))
            assert error(result, table(folder / "truth.csv"), "gps" not in name) <= near(twin)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "given", "cause"),
    [
        ("csail_raw", {"odometry.flip_turn": True}, "odometry_turn_sign"),
        ("csail_raw", {"odometry.flip_distance": True}, "odometry_distance_sign"),
        ("comma_phone", {"gps.time_offset": 3.0}, "clock_offset"),
    ],
)
def test_a_mistake_on_a_real_robot_is_named(name, given, cause):
    with open_bag(recording(name) / "bag") as bag:
        result = replay(bag, parse_settings(discover(bag, {}).parameters | given))
    assert [item.cause for item in faults(result)] == [cause]


@pytest.mark.slow
def test_no_cause_is_named_on_sound_drives_of_many_kinds(seeds):
    for seed in seeds(20):
        random = np.random.default_rng([seed, 4])
        noise = random.choice([0.3, 1.0, 3.0], 2)
        camera = replace(
            CAMERA,
            range_stddev=0.04 * noise[0],
            bearing_stddev=0.01 * noise[0],
            every=int(random.integers(1, 4)),
            fov=random.uniform(1, 6),
            late=random.uniform(0, 0.2),
            askew=random.normal(0, 0.03),
            optical=bool(seed % 2),
            has_ids=seed % 5 != 0,
            clutter=0.2 * (seed % 5 == 0),
        )
        drive, _ = wander(
            seed,
            camera=camera if seed % 4 else None,
            gps=None if seed % 4 > 1 else Gps(random.uniform(0.02, 1), random.uniform(0, 2)),
            layout=around_path(int(random.integers(8, 50)), 4.0),
            calibration=(random.normal(1, 0.04), random.normal(1, 0.12), random.normal(0, 0.01)),
            odometry_noise=tuple(noise[1] * np.array([0.05, 0.02, 0.02, 0.05])),
        )
        assert not faults(run(drive_messages(drive), {})), seed


@pytest.mark.parametrize(
    "drive",
    [lambda: carried(SMALL, 0, 20.0, 8.0), lambda: slipping(simulate(SMALL, 0), 20, 5.0, 8.0)],
)
def test_one_mishap_is_no_fault_of_the_set_up(drive):
    assert not faults(run(drive_messages(drive()), {}))


def test_an_unmapped_neighbour_in_a_thin_frame_is_not_taken_for_an_old_landmark():
    drive, _ = wander(4, camera=replace(CAMERA, every=1, has_ids=False))
    assert not confidently_wrong(run(drive_messages(drive), {}).trajectory, drive.truth).any()


def test_landmarks_that_stand_close_together_keep_their_ids():
    def clusters(random, path):
        return np.repeat(around_path(10, 3.0)(random, path), 3, 0) + random.normal(0, 0.1, (30, 2))

    drive, _ = wander(0, layout=clusters, camera=replace(CAMERA, every=1, missed=0.6))
    assert not faults(run(drive_messages(drive), {}))


def test_a_driver_that_is_silent_while_parked_has_not_stalled():
    route = [(8.0, 1.0, 0.3), (10.0, 0.0, 0.0)] * 4
    drive, _ = wander(0, route=route)
    moving = {*drive.truth[drive.arcs.any(axis=1), 0]}
    messages = [m for m in drive_messages(drive) if m.topic != "/odom" or m.arrival in moving]
    assert not faults(run(messages, {}))


@pytest.mark.parametrize("is_drained", [True, False])
def test_odometry_that_waits_on_a_busy_computer_has_not_stalled(is_drained):
    """From the 15th second on it is handled ever later, and the sightings at once."""
    messages = drive_messages(wander(0)[0])
    end = messages[-1].arrival
    for message in messages:
        message.arrival += (message.topic == "/odom") * max(message.arrival - 1015.0, 0.0) / 2
    assert not faults(run([m for m in messages if is_drained or m.arrival <= end], {}))


def test_one_far_and_noisy_marker_with_the_id_0_keeps_it():
    camera = replace(CAMERA, every=1, range_stddev=0.6, max_range=40.0, fov=6.3)
    drive, _ = wander(0, camera=camera, layout=lambda *_: np.array([[10.0, -10.0]]))
    assert not faults(run(drive_messages(drive), {}))


def test_poses_that_repeat_are_not_two_publishers():
    messages = drive_messages(wander(0)[0])
    odometry = on(messages, "/odom")
    for earlier, later in zip(odometry[::2], odometry[1::2], strict=False):
        later["pose"] = earlier["pose"]
    assert not faults(run(messages, {}))


def test_another_sensor_tells_a_mirrored_camera_from_mirrored_wheels():
    drive, _ = wander(0, 100, gps=Gps(0.02, 0.05))
    for frame in drive.frames:
        frame.poses[:, 1, 3] *= -1
    assert [item.cause for item in faults(run(drive_messages(drive), {}))] == ["sensor_mirrored"]


def test_a_team_names_the_robot_in_the_remedy():

    drives = {"a": wander(0)[0], "b": wander(0)[0]}
    drives["b"].arcs[:, :2] *= -1
    result = run_messages(team_messages(drives), {"robots": ["a", "b"], "sensors": ["markers"]})
    assert [item.remedy for item in faults(result)] == [{"b.odometry.flip_distance": True}]


@pytest.mark.parametrize("count", [10, 40, 150])
def test_misses_that_are_alike_prove_nothing_and_far_smaller_ones_do(count):
    given, other = np.random.default_rng(count).rayleigh(0.2, (2, 500, count))
    assert not any(log_odds(a, b, 0.02) for a, b in zip(given, other, strict=True))
    assert all(log_odds(a + 2, b, 0.02) for a, b in zip(given, other, strict=True))


def test_the_docs_explain_every_cause():
    sources = [*(ROOT / "ekf_slam_ros" / "diagnosis").glob("*.py")]
    calls = r'(?:fault\(\s*|Finding\([^"]*)"([a-z_]+)"'
    causes = {cause for path in sources for cause in re.findall(calls, path.read_text())}
    text = (ROOT / "docs" / "reference" / "findings.md").read_text()
    assert len(causes) > 20
    assert not [cause for cause in causes if f"`{cause}`" not in text]
