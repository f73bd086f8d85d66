"""The likelihood ratios, and undoing a jump, against a dense filter that knew of it."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from ekf_slam_ros.filters.ekf import Ekf, correct_only
from ekf_slam_ros.filters.innovation import Innovation, Linearisation
from ekf_slam_ros.slam.changes.kinds import MOVED, OF_CONTROL_POINTS
from ekf_slam_ros.slam.changes.likelihood import Evidence
from ekf_slam_ros.slam.changes.trigger import Trigger
from ekf_slam_ros.slam.changes.windows import Windows
from support.bench import Bench

MEMBERS = np.array([[0, 1, -1], [2, -1, -1], [3, 4, 5]])


def linear_case(seed):
    """Whitened innovations, and their Jacobian by the jumps. The second hypothesis holds."""
    random = np.random.default_rng(seed)
    jacobian = np.pad(random.normal(size=(30, 6)), ((0, 0), (0, 1)))
    seen = random.normal(size=30) + 2 * jacobian[:, 2]
    priors = np.log([1e-3, 1e-2, 1e-3])
    return jacobian, seen, Evidence(jacobian.T @ jacobian, jacobian.T @ seen, MEMBERS, priors)


def log_ratio(seen, columns):
    with_jumps = multivariate_normal(cov=np.eye(len(seen)) + columns @ columns.T)
    return with_jumps.logpdf(seen) - multivariate_normal(cov=np.eye(len(seen))).logpdf(seen)


@pytest.mark.parametrize("seed", range(5))
def test_the_odds_are_those_of_the_marginal_likelihoods(seed):
    jacobian, seen, evidence = linear_case(seed)
    alone = [log_ratio(seen, jacobian[:, own]) for own in MEMBERS]
    assert evidence.log_odds() - evidence.log_priors == pytest.approx(alone)
    both = log_ratio(seen, jacobian[:, :3]) + evidence.log_priors[:2].sum()
    assert evidence.joint_log_odds([0, 1]) == pytest.approx(both)
    common = evidence.with_sums([[0, 2]], [0.0]).log_odds()[-1]
    summed = jacobian[:, MEMBERS[0]] + jacobian[:, MEMBERS[2]]
    assert common == pytest.approx(log_ratio(seen, summed))
    assert evidence.likeliest()[1] == (1,)
    assert 1 not in evidence.likeliest(without=[1])[1]


def test_negative_information_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        Evidence(-np.eye(7), np.zeros(7), MEMBERS, np.zeros(3)).checked()


def measured(seed, has_slab):
    """A robot with one window, after random linear measurements of its pose and that jump."""
    random, robot = np.random.default_rng(seed), Bench().pipeline.loop.robot
    robot.filter, state, windows = Ekf(), robot.state, Windows(robot)
    state.assign(robot.block.span, np.zeros(3), 0.01 * np.eye(3))
    window = windows.open("subject", OF_CONTROL_POINTS, [0.1])
    if has_slab:
        windows.apply(window, MOVED)
    rows = np.append(robot.block.rows, window.block.rows)
    for _ in range(10):
        jacobian = random.normal(size=(2, 5))
        seen = jacobian @ (0.0, 0.1, 0.0, 0.5, -0.3) + random.normal(0, 0.1, 2)
        residual = (seen - jacobian @ state.values(rows))[None]
        robot.filter.correct(state, Innovation.of(state, residual, jacobian, rows, np.eye(2) / 100))
    return state, windows, window, rows


@pytest.mark.parametrize("seed", range(5))
def test_applying_a_jump_late_equals_having_allowed_for_it(seed):
    (late, windows, window, rows), (early, others, other, _) = (measured(seed, i) for i in (0, 1))
    blind, evidence = late.values(rows[:3]), windows.evidence([window], rows[3:])
    for ours, theirs in zip(evidence, others.evidence([other], rows[3:]), strict=True):
        assert ours == pytest.approx(theirs, rel=1e-3)
    windows.apply(window, MOVED)
    assert late.values(rows) == pytest.approx(early.values(rows), abs=1e-4)
    assert late.marginal(rows) == pytest.approx(early.marginal(rows), abs=1e-6)
    assert abs(late.values(rows[:3]) - blind).max() > 0.01
    windows.withdraw(window, [MOVED])
    assert late.values(rows[:3]) == pytest.approx(blind, abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_partial_update_has_the_joseph_form(seed):
    random, robot = np.random.default_rng(seed), Bench().pipeline.loop.robot
    state, (free, held) = robot.state, (robot.rows.take(key, 2) for key in "ab")
    rows, root = np.r_[robot.block.rows, free.rows, held.rows], random.normal(size=(7, 7))
    state.assign_rows(rows, np.zeros(7), prior := root @ root.T)
    jacobian, residual = random.normal(size=(2, 7)), 1e-7 * random.normal(size=(1, 2))
    innovation = Innovation.of(state, residual, jacobian, rows, np.eye(2))
    assert correct_only(state, innovation, [robot.block, free])
    gain = prior @ jacobian.T @ np.linalg.inv(jacobian @ prior @ jacobian.T + np.eye(2))
    gain[5:] = 0.0
    kept = np.eye(7) - gain @ jacobian
    assert state.values(rows) == pytest.approx(gain @ residual[0], abs=1e-12)
    assert state.marginal(rows) == pytest.approx(kept @ prior @ kept.T + gain @ gain.T, abs=1e-5)


@pytest.mark.parametrize("degrees", [5, 1000])
def test_the_trigger_seldom_fires_whatever_the_tails(degrees):
    random, trigger = np.random.default_rng(degrees), Trigger()

    def fires(residual, stamp):
        return trigger.fires(Linearisation(residual, None, None, np.eye(8)), stamp, True)

    fired = [fires(0.3 * random.standard_t(degrees, (4, 2)), i / 10) for i in range(12_000)]
    assert np.mean(fired[6000:]) < 0.01
    assert fires(np.full((4, 2), 5.0), 1200.0)
