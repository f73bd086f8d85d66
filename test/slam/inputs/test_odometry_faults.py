"""Odometry, numbers, time and frames."""

import math

import numpy as np
import pytest

from ekf_slam_ros.io.maps.map_file import load_map
from ekf_slam_ros.sim.messages import odometry_message
from ekf_slam_ros.slam.inputs.time_order import MAX_QUEUED
from support.bench import TAGS, Bench, transform_message
from support.runs import initial_pose_message

PLAIN = {"calibrate": False}


def spoil(path, value):
    def edit(message):
        *parents, name = path.split(".")
        for parent in parents:
            message = message[int(parent)] if parent.isdigit() else getattr(message, parent)
        setattr(message, name, value)

    return edit


@pytest.mark.parametrize(("far", "pause"), [(50.0, 0.02), (2.0, 0.1), (50.0, 4.0)])
def test_an_odometry_reset_keeps_the_map_pose(far, pause):
    bench = Bench(PLAIN)
    for x in [*np.arange(0, far, 0.1), far, far]:
        bench.odom((x, 0, 0))
    before = bench.covariance[0, 0]
    bench.odom(step=pause)
    bench.odom()
    assert bench.pose[0] == pytest.approx(far)
    assert bench.covariance[0, 0] > before
    bench.odom((0.3, 0, 0))
    assert bench.pose[0] == pytest.approx(far + 0.3)
    assert bench.warned("odometry jumped")


def test_a_speedometer_that_drops_out_for_one_message_is_bridged():
    """The pose, integrated by the trapezoidal rule, loses half of two steps."""
    bench = Bench(PLAIN)
    for step in range(40):
        lost = 0.375 * ((step >= 20) + (step >= 21))
        bench.odom((0.75 * step - lost, 0, 0), step=0.05, speeds=(15 * (step != 20), 0, 0))
    error = 0.75 * 39 - bench.pose[0]
    assert 0 < error < 0.45
    assert bench.covariance[0, 0] > 0.1**2 * bench.pose[0] + error**2


def test_a_fast_vehicle_is_not_taken_for_a_glitch():
    bench = Bench(PLAIN)
    for step in range(50):
        bench.odom((3.0 * step, 0, 0), speeds=(30, 0, 0))
    assert bench.pose[0] == pytest.approx(147.0)


@pytest.mark.parametrize("silence", [0.0, 3.0])
def test_a_speed_gained_unseen_is_no_leap(silence):
    """Before the first message, or during a gap; and the twist does not say."""
    bench = Bench(PLAIN)
    if silence:
        bench.stay(20)
    start = 1.0 * silence
    for step in range(10):
        bench.odom((start + 0.8 * step, 0, 0), step=silence if silence and not step else 0.2)
    assert not bench.warned("odometry jumped")
    assert bench.pose[0] == pytest.approx(start + 7.2)


@pytest.mark.parametrize(("stated", "variance"), [(0, 0.01), (-1, 0.01), (1e9, 0.01), (4, 0.4)])
def test_the_twists_covariance_counts_only_where_valid(stated, variance):
    bench = Bench(PLAIN | {"odometry.use_covariance": True})
    for step in range(11):
        bench.odom((0.1 * step, 0, 0), edit=spoil("twist.covariance", np.eye(6).ravel() * stated))
    on_the_arc = 0.75 * bench.covariance[1, 2] ** 2
    assert bench.covariance[0, 0] == pytest.approx(variance + on_the_arc, rel=1e-3)


def test_huge_values_off_the_plane_are_never_touched():
    def edit(message):
        message.pose.pose.position.z = message.twist.twist.angular.x = 1.7e308
        message.twist.covariance = np.diag([0.1, 0.1, 1.7e308, 1.7e308, 1.7e308, 0.1]).ravel()

    bench = Bench({"odometry.use_covariance": True})
    for step in range(5):
        bench.odom((0.1 * step, 0, 0), edit=edit)
    assert bench.pose[0] == pytest.approx(0.4)
    assert np.isfinite(bench.covariance).all()


def test_a_zero_quaternion_is_dropped_and_a_long_one_normalised():
    bench = Bench()
    bench.odom(edit=spoil("pose.pose.orientation.w", 0.0))
    assert bench.dropped("/odom") == {"bad quaternion": 1}
    for _ in range(3):
        bench.odom(edit=spoil("pose.pose.orientation.w", 2.0))
    assert len(bench.estimates) == 3
    assert bench.warned("normalising") == 1


@pytest.mark.parametrize("value", [math.nan, math.inf, -1e300])
def test_one_bad_number_costs_only_its_message(value):
    bench = Bench()
    bench.stay(30, TAGS)
    before = bench.robot.state.mean.copy()
    for path in ("pose.pose.position.x", "pose.pose.orientation.z"):
        bench.odom(edit=spoil(path, value))
    bench.see({1: TAGS[1]}, edit=spoil("markers.0.pose.position.y", value))
    bench.send(initial_pose_message(bench.time, (value, 0, 0)))
    bench.send(transform_message("base_link", "camera", (value, 0, 0)))
    bench.stay(3, TAGS)
    assert sum(bench.dropped("/odom").values()) == 2
    for topic in ("/detections", "/initialpose", "/tf_static"):
        assert bench.dropped(topic)["not finite"] == 1
    assert np.allclose(
        bench.robot.state.mean, np.pad(before, (0, bench.robot.state.size - len(before)))
    )
    assert len(bench.estimates) == 33


def test_speeds_are_integrated_over_exact_arcs_whatever_the_pose_says():
    bench = Bench(PLAIN | {"odometry.source": "twist"})
    for _ in range(5):
        bench.odom((math.nan, 0, 0), step=0.5, speeds=(1.0, 0, math.pi / 4))
    assert np.allclose(bench.pose, [4 / math.pi, 4 / math.pi, math.pi / 2])
    bench.odom(speeds=(math.nan, 0, 0))
    bench.odom(speeds=(1e4, 0, 0))
    assert bench.dropped("/odom") == {"not finite": 1, "impossible speed": 1}


def test_standing_still_adds_no_uncertainty():
    bench = Bench()
    bench.odom()
    bench.odom((0.3, 0, 0.1))
    before = bench.covariance
    bench.stay(6000, odom=(0.3, 0, 0.1))
    assert np.allclose(bench.covariance, before, rtol=1e-9)


@pytest.mark.parametrize("overtaken", [False, True])
def test_a_late_sighting_is_fused_at_its_own_stamp(overtaken):
    bench = Bench(PLAIN | {"map.confirm_frames": 1})
    for step in range(60):
        bench.odom((0, 0, 0.1 * step))
        if overtaken:
            bench.see({1: TAGS[1]}, pose=(0, 0, 0.1 * step))
    bench.see({7: (4.0, 0.0)}, pose=(0, 0, 5.65), stamp=bench.time - 0.25)
    bench.see({8: (4.0, 2.0)}, stamp=bench.time - 3.0)
    bench.pipeline.flush()
    assert np.allclose(bench.landmarks[7], [4, 0], atol=1e-4)
    assert bench.dropped("/detections") == {"too late": 1}


def test_repeated_and_stray_odometry_is_ignored():
    bench = Bench()
    bench.stay(30, TAGS)
    for offset in (0.0, -0.5, -40.0, 1e6, -bench.time):
        bench.send(odometry_message(bench.time + offset, (9, 9, 0), (0, 0, 0)))
        bench.odom()
    assert bench.dropped("/odom") == {"duplicate": 1, "out of order": 1, "stray stamp": 3}
    assert len(bench.estimates) == 35
    assert len(bench.landmarks) == 3
    assert np.allclose(bench.pose, 0)


def test_slow_or_paused_odometry_loses_no_message():
    bench = Bench(PLAIN)
    for count, step in enumerate([0.1, 0.1, 30.0, 0.1, 5.0, 5.0, 5.0]):
        bench.odom((0.2 * count, 0, 0), step=step)
    assert len(bench.estimates) == 7
    assert bench.pose[0] == pytest.approx(1.2)


@pytest.mark.parametrize("on_arrival", [False, True])
def test_sightings_stamped_zero(on_arrival):
    bench = Bench({"markers.stamp_on_arrival": on_arrival})
    for _ in range(30):
        bench.odom()
        bench.see(TAGS, stamp=0.0)
    assert len(bench.landmarks) == (3 if on_arrival else 0)
    assert bench.warned("/detections", "zero stamp") == (0 if on_arrival else 1)


def test_odometry_that_starts_over_saves_resets_and_guards_the_saved_map(tmp_path):
    path = tmp_path / "map.yaml"
    bench = Bench({"map.save": str(path)})
    bench.send(transform_message("base_link", "camera", (0, 0, 0)))
    bench.stay(30, TAGS, odom=(5, 0, 0))
    bench.time -= 40
    bench.stay(4)
    assert len(load_map(path).landmarks) == 3
    assert not bench.landmarks
    for _ in range(30):
        bench.odom()
        bench.see({9: (1, 1)}, frame="camera")
    assert "earlier, larger map" in bench.end_run()
    assert len(load_map(path).landmarks) == 3
    assert [item.id for item in load_map(tmp_path / "map.partial.yaml").landmarks] == [9]


def test_only_the_leading_slash_of_a_frame_is_dropped():
    bench = Bench({"map.confirm_frames": 1})
    bench.send(transform_message("/base_link", "camera", (1, 0, 0)))
    bench.send(transform_message("base_link", "robot1/camera", (0, 1, 0)))
    bench.odom()
    bench.see({1: (2, 0)}, frame="/camera")
    bench.see({2: (2, 0)}, frame="robot1/camera")
    bench.stay(10)
    assert np.allclose(list(bench.landmarks.values()), [(3, 0), (2, 1)])


def test_a_sighting_waits_briefly_for_its_transform_and_never_assumes_one():
    bench = Bench({"map.confirm_frames": 1})
    bench.stay(3)
    bench.see({1: (2, 0)}, frame="camera")
    bench.stay(10)
    assert bench.dropped("/detections") == {"no transform": 1}
    assert bench.warned("'base_link'", "'camera'")
    bench.send(transform_message("base_link", "camera", (0, 0, 0), bench.time - 0.1))
    bench.see({2: (2, 0)}, frame="camera")
    bench.odom()
    bench.send(transform_message("base_link", "camera", (0, 0, 1.0), bench.time))
    bench.stay(10)
    assert list(bench.landmarks) == [2]
    assert np.allclose(bench.landmarks[2], [2 * math.cos(0.5), 2 * math.sin(0.5)])


def test_another_base_frame_needs_its_transform():
    bench = Bench(PLAIN | {"base_frame": "deck"})
    bench.odom()
    assert bench.warned("/odom", "'base_link'", "'deck'")
    bench.send(transform_message("base_link", "deck", (1, 0, 0)))
    for yaw in np.linspace(0, math.pi / 2, 10):
        bench.odom((0, 0, yaw))
    assert np.allclose(bench.pose, [-1, 1, math.pi / 2])


def test_queues_are_capped_while_odometry_is_silent():
    bench = Bench()
    for count in range(MAX_QUEUED + 50):
        bench.see({1: (1, 0)}, stamp=100 + count * 1e-3)
    assert bench.dropped("/detections") == {"queue full": 50}
    bench.odom()
    bench.see({1: (1, 0)}, stamp=5000.0)
    assert bench.warned("ahead of odometry", "use_sim_time")
