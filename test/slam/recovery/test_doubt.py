"""While the robot may be elsewhere: what is published, what is said, and what is left alone."""

import numpy as np
import pytest

from ekf_slam_ros.geometry.ellipse import CHI_SQUARE_95
from ekf_slam_ros.sim.drive import simulate
from ekf_slam_ros.sim.faults import simulate_faults
from support.bench import TAGS, Bench
from support.runs import SMALL, run

HOME, AWAY = (0.0, 0.0, 0.0), (1.5, -3.0, 1.2)


def covers(estimate, pose):
    gap = np.array(pose[:2]) - estimate.base_in_map[:2]
    return gap @ np.linalg.solve(estimate.covariance[:2, :2], gap) <= CHI_SQUARE_95


@pytest.fixture
def bench():
    """Has mapped the tags, and has since stood blind for long enough to be carried."""
    bench = Bench()
    bench.stay(30, TAGS)
    bench.stay(50)
    return bench


def test_one_marker_leaves_the_pose_unsure_and_the_map_alone(bench):
    before = bench.landmarks
    bench.stay(300, {1: TAGS[1]}, AWAY)
    assert covers(bench.estimates[-1], AWAY)
    assert bench.health.summary()["doubts"][-1]["cause"] == "carried"
    bench.stay(30, TAGS, AWAY)
    assert np.allclose(bench.pose, AWAY, atol=0.01)
    assert bench.covariance[0, 0] < 0.1**2
    assert not bench.estimates[-1].rivals
    assert all(np.allclose(bench.landmarks[key], before[key], atol=1e-3) for key in TAGS)


def test_what_is_first_seen_in_doubt_ends_up_in_its_true_place(bench):
    bench.stay(100, {1: TAGS[1], 9: (4.0, -4.0)}, AWAY)
    bench.stay(30, TAGS | {9: (4.0, -4.0)}, AWAY)
    assert np.allclose(bench.landmarks[9], (4.0, -4.0), atol=0.02)


def test_a_switch_is_undone_if_the_evidence_turns(bench):
    before = bench.landmarks
    while np.allclose(bench.pose, HOME, atol=0.1):
        bench.stay(1, TAGS, AWAY)
        assert bench.time < 115
    switched = bench.estimates[-1]
    assert covers(switched, HOME)
    assert covers(switched, AWAY)
    assert any(np.allclose(rival, HOME, atol=0.1) for rival in switched.rivals)
    bench.stay(30, TAGS)
    assert np.allclose(bench.pose, HOME, atol=0.01)
    assert "relocalised" not in bench.health.summary()["events"]
    assert all(np.allclose(bench.landmarks[key], before[key], atol=1e-3) for key in TAGS)


def test_the_summary_and_the_verdict_say_when_and_why():
    faulty = simulate_faults(["carried_one_marker"], 0)
    result, ((_, put_down),) = run(faulty.drive, trace=True), faulty.upsets
    longest = max(result.summary["doubts"], key=lambda spell: spell["end"] - spell["start"])
    assert 0 <= longest["start"] - put_down < 1
    # The second marker comes at 30 s. Two fit a moved rack as well, so it takes the third.
    assert 30 <= longest["end"] - put_down < 35
    assert any("in doubt" in f.text and "may have been carried" in f.text for f in result.findings)


def test_a_calm_drive_is_never_in_doubt():
    assert run(simulate(SMALL, 0)).summary["doubts"] == []


@pytest.mark.parametrize("newcomer", [{}, {9: (4.0, -4.0)}])
def test_doubt_and_recovery_say_nothing_of_how_the_whole_map_is_turned(newcomer):
    bench = Bench({"initial_pose": [*HOME], "odometry.heading_stddev": 0.1})
    bench.stay(30, TAGS)
    before = bench.covariance[2, 2]
    bench.stay(50)
    bench.stay(100, {1: TAGS[1]} | newcomer, AWAY)
    bench.stay(60, TAGS, AWAY)
    assert np.allclose(bench.pose, AWAY, atol=0.02)
    assert before >= 0.1**2
    assert 0.99 * before < bench.covariance[2, 2] < 1.1 * before
