"""Is the reported covariance honest?"""

import copy
from dataclasses import replace

import numpy as np
import pytest

from ekf_slam_ros.report.scores import coverage, nees, rms
from ekf_slam_ros.sim.drive import START_TIME, simulate
from ekf_slam_ros.sim.scenarios import SCENARIOS, Gps, rectangle
from support.runs import GPS_ONLY, OUTDOORS, during, errors, run

pytestmark = pytest.mark.slow

LONG = replace(GPS_ONLY, route=rectangle(40.0, 25.0, laps=2, speed=1.5))


def mean_nees(drives, parameters):
    return np.mean([nees(run(d, parameters).trajectory, d.truth).mean() / 3 for d in drives])


def test_three_laps_of_a_circle(figure):
    drives = [simulate(SCENARIOS["loop"], seed) for seed in range(30)]
    assert 0.8 <= figure("loop NEES, defaults", mean_nees(drives, {})) <= 1.25


def test_the_textbook_filter_is_overconfident_where_the_invariant_is_not(figure, monkeypatch):
    monkeypatch.setattr("ekf_slam_ros.slam.state.merging._LINEAR_TURN", np.inf)  # it helps both
    poor = replace(SCENARIOS["loop"], odometry_noise=(0.05, 0.02, 0.03, 0.05), rate=5.0)
    drives = [simulate(poor, seed) for seed in range(30)]
    scores = {
        name: figure(
            f"loop NEES, poor odometry, {name}",
            mean_nees(drives, {"filter": name, "calibrate": False}),
        )
        for name in ("invariant", "ekf")
    }
    assert 0.8 <= scores["invariant"] <= 1.25 < scores["ekf"]


RECEIVERS = {
    "wandering": (Gps(white=0.3, wander=1.5), 20),
    "white": (Gps(white=1.5, wander=0.0), 8),
    "wandering, stated 5 times too good": (Gps(white=0.3, wander=1.5, stated=0.3), 8),
    "white, stated 10 times too good": (Gps(white=1.0, wander=0.0, stated=0.1), 8),
    "stating nothing": (Gps(white=0.5, wander=1.5, stated=0.0), 8),
    "out for 80 s": (Gps(outages=((50.0, 130.0),)), 8),
    "1 Hz": (Gps(white=0.5, wander=1.5, every=10), 8),
}


@pytest.mark.parametrize("name", RECEIVERS)
def test_gps_covariance_covers_the_truth(name, figure):
    receiver, seeds = RECEIVERS[name]
    shares, scores = [], []
    for seed in range(seeds):
        drive = simulate(replace(LONG, gps=receiver), seed)
        rows = during(run(drive).trajectory, 30)
        shares.append(coverage(rows, drive.truth))
        scores.append(nees(rows, drive.truth, size=2).mean() / 2)
    assert figure(f"GPS coverage, {name}", np.mean(shares)) >= 0.85
    # And not by inflation. A slow offset cannot be ruled out, so white errors get a wide ellipse.
    assert figure(f"GPS NEES, {name}", np.mean(scores)) > (0.3 if receiver.wander else 0.04)


def test_wandering_gps_with_markers(figure):
    scenario = replace(OUTDOORS, gps=Gps(white=0.3, wander=1.5))
    drives = [simulate(scenario, seed) for seed in range(20)]
    shares = [coverage(during(run(d).trajectory, 15), d.truth) for d in drives]
    assert figure("GPS coverage, wandering, with markers", np.mean(shares)) >= 0.85


def test_rtk_falls_back_to_a_plain_fix_and_returns(figure):
    shares = []
    for seed in range(8):
        drive = simulate(replace(LONG, gps=Gps(white=0.01, wander=0.015)), seed)
        plain = simulate(replace(LONG, gps=Gps(white=0.3, wander=2.0)), seed).fixes
        lost = abs(drive.fixes[:, 0] - START_TIME - 90) < 30
        drive.fixes[lost] = plain[lost]
        result = run(drive)
        shares.append(coverage(during(result.trajectory, 10), drive.truth))
        assert rms(errors(result, drive, 123)) < 0.08
    assert figure("GPS coverage, RTK lost for 60 s", np.mean(shares)) >= 0.85


@pytest.mark.parametrize("duration", [3, 15])
def test_a_jump_leaves_the_covariance_honest(duration, figure):
    shares = []
    for seed in range(6):
        clean = simulate(LONG, seed)
        drive = copy.deepcopy(clean)
        since = drive.fixes[:, 0] - START_TIME - 60
        drive.fixes[(since >= 0) & (since < duration), 1] += 15.0
        result = run(drive)
        shares.append(coverage(during(result.trajectory, 60, 100), drive.truth))
        settled = 60 if duration < 4 else 60 + duration + 6
        assert errors(result, drive, settled).max() < errors(run(clean), clean, 60).max() + 1.5
    assert figure(f"GPS coverage, 15 m jump for {duration} s", np.mean(shares)) >= 0.85


def test_mapped_markers_outvote_a_long_jump():
    drive = simulate(OUTDOORS, 0)
    clean = run(drive)
    drive.fixes[drive.fixes[:, 0] > START_TIME + 30, 2] += 12.0
    assert errors(run(drive), drive, 30).max() < errors(clean, drive, 30).max() + 0.5
