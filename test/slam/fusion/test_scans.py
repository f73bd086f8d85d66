from dataclasses import replace

import numpy as np
import pytest

from ekf_slam_ros.sim.drive import simulate
from ekf_slam_ros.sim.messages import drive_messages
from ekf_slam_ros.sim.scenarios import SCENARIOS
from ekf_slam_ros.slam.fusion.anonymous import scans
from support.runs import errors, run, run_messages

OFFICE = SCENARIOS["office"]


@pytest.fixture
def looks(monkeypatch):
    calls, extract = [], scans.extract
    monkeypatch.setattr(scans, "extract", lambda *given: calls.append(1) or extract(*given))
    return calls


def parked(seconds):
    route = [OFFICE.route[0], (seconds, 0.0, 0.0)]
    return simulate(replace(OFFICE, route=route, laser=replace(OFFICE.laser, every=1)), 0)


def test_a_parked_robot_skips_most_scans_and_grows_no_surer(looks):
    brief = run(parked(15.0))
    before = len(looks)
    long = run(parked(55.0))
    assert 40 * 1.5 < len(looks) - 2 * before <= 40 * 2
    variances = [result.robot.state.covariance.diagonal()[:3] for result in (brief, long)]
    assert (variances[1] > 0.97 * variances[0]).all()
    assert long.summary["verdict"] == "good"


def test_a_parked_robot_that_is_pushed_still_notices():
    first = OFFICE.route[0]
    drive = simulate(replace(OFFICE, route=[first, (5.0, 0, 0), (1.0, 0.3, 0.05), (5.0, 0, 0)]), 0)
    drive.arcs[round((first[0] + 1) * OFFICE.rate) :] = 0.0
    assert errors(run(drive), drive, first[0] + 9).max() < 0.1


@pytest.mark.parametrize("seed", range(2))
def test_with_nothing_set_people_who_walk_are_not_mapped(seed):
    drive = simulate(replace(OFFICE, route=OFFICE.route[:4]), seed)
    result = run_messages(drive_messages(drive), {"sensors": ["laser"], "laser.topic": "scan"})
    trunks = np.array([item.mean for item in result.map.points if item.kind == "cylinder"])
    gaps = np.linalg.norm(trunks[:, None] - drive.landmarks[:, :2], axis=2).min(axis=1)
    assert (gaps < 0.5).sum() >= 2
    assert (gaps > 0.5).sum() <= 1  # one may stand still as it turns back
