"""Each simulated fault against its twin, all of them mixed, and rows that look alike."""

import numpy as np
import pytest

from ekf_slam_ros.report.scores import confidently_wrong
from ekf_slam_ros.sim.drive import simulate
from ekf_slam_ros.sim.faults import FAULTS
from ekf_slam_ros.sim.scenarios import plantation
from support.recover import largest_jump, near, random_mix, simulated
from support.runs import run

JITTERS = 0.0, 0.1, 0.3, 0.6  # m by which the trees stand off their 3 m grid


def against_twin(name, seed):
    ours, twin = simulated([name], seed), simulated([name], seed, twin=True)
    return ours.path / near(twin.path), ours.map / near(twin.map), ours.wrong, ours.placed


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.parametrize("count", [1, pytest.param(10, marks=pytest.mark.slow)])
def test_a_fault_leaves_the_run_near_its_twin(name, count, first_seed, figure):
    rows = np.array([against_twin(name, first_seed + seed) for seed in range(count)])
    path, landmarks, wrong, _ = rows.max(axis=0)
    label = f"{name}, worst of {count}"
    assert figure(f"{label}, path over its bound", path) <= 1, rows[:, 0].argmax()
    assert figure(f"{label}, map over its bound", landmarks) <= 1, rows[:, 1].argmax()
    assert figure(f"{label}, confidently wrong", wrong) <= 0.01, rows[:, 2].argmax()
    assert rows[:, 3].min() > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("start", [0])
def test_faults_mixed_at_random(start, first_seed, figure):
    seeds = range(first_seed + start, first_seed + start + 50)
    wrong = np.array([simulated(random_mix(seed), seed).wrong for seed in seeds])
    figure(f"mixed faults from {start}, confidently wrong, worst run", wrong.max())
    assert figure(f"mixed faults from {start}, confidently wrong", wrong.mean()) <= 0.005


@pytest.mark.slow
@pytest.mark.parametrize("jitter", JITTERS)
def test_no_false_jump_among_rows_that_look_alike(jitter, first_seed, figure):
    """A jump to a neighbouring tree would be 3 m."""
    jumps, wrong = [], []
    for seed in range(first_seed + JITTERS.index(jitter), first_seed + 100, len(JITTERS)):
        drive = simulate(plantation(jitter), seed)
        rows = run(drive).trajectory
        jumps.append(largest_jump(rows, drive.truth))
        wrong.append(confidently_wrong(rows, drive.truth).mean())
    figure(f"trees {jitter} m off a grid, confidently wrong, worst run", max(wrong))
    assert figure(f"trees {jitter} m off a grid, largest jump", max(jumps)) < 1.5, np.argmax(jumps)
    assert figure(f"trees {jitter} m off a grid, confidently wrong", np.mean(wrong)) <= 0.01
