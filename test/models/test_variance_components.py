"""The estimator of variance components, against theory and on seeded samples."""

import math

import numpy as np
import pytest
from scipy.stats import chi2

from ekf_slam_ros.models.gps_noise import GpsNoise
from ekf_slam_ros.models.variance_components import Persistence, VarianceComponents
from ekf_slam_ros.settings.parsing import parse_settings
from ekf_slam_ros.slam.state.errors.range_noise import RangeNoise

SEEDS = range(3)


def squares(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape) ** 2


def fed(samples, in_use=math.inf, **options):
    estimator = VarianceComponents(**options)
    for square in samples:
        estimator.add(square, 1.0, in_use)
    return estimator


@pytest.mark.parametrize("count", [4, 30, 400])
@pytest.mark.parametrize("true", [0.05, 1.0, 300.0])
def test_gaussian_residuals_give_the_chi_square_bounds(true, count):
    samples, levels = true * squares(0, count), np.array([0.01, 0.5, 0.99])
    bounds = samples.sum() / chi2.isf(levels, count)
    assert fed(samples).quantiles(*levels) == pytest.approx(bounds, rel=0.02)  # half a grid step


def test_residuals_and_their_likelihood_are_the_same_evidence():
    samples, other = 3 * squares(0, 100), VarianceComponents(memory=40)
    for square in samples:
        other.note("key", -other.grid[0])  # to be replaced
        other.note("key", -(np.log(other.grid[0]) + square / other.grid[0]) / 2)
        pending = other.posterior()
        other.settle("key")
        assert other.count == 40 or other.posterior() == pytest.approx(pending)
    assert other.posterior() == pytest.approx(fed(samples, memory=40).posterior())


def test_a_correct_start_is_seldom_left():
    """Each tail holds 0.62%, so 400 runs expect 5, and 13 or more once in 500 seeds."""
    assert sum(fed(run).value() != 1 for run in squares(0, 400, 20)) < 13


@pytest.mark.parametrize("seed", SEEDS)
def test_noise_falls_only_if_allowed_and_stays_above_its_mean(seed):
    estimator = fed(samples := 0.1 * squares(seed, 100))
    assert estimator.value(margin=np.inf) == 1
    assert 1.2 < estimator.value() / samples.mean() < 1.6  # the bound is 1.48
    assert fed(np.zeros(100)).value() == pytest.approx(0.01)


@pytest.mark.parametrize("seed", SEEDS)
def test_old_evidence_is_forgotten(seed):
    """After 8 memories e^-8 of it is left. The mean's own deviation is 5%."""
    samples = squares(seed, 2, 3200) * [[100.0], [4.0]]
    assert fed(samples.ravel()).value(margin=np.inf) == pytest.approx(4, rel=0.2)


def test_an_outlier_decides_nothing():
    samples = np.append(squares(0, 200), 1e6)
    assert fed(samples, in_use=1.0).value(margin=np.inf) == 1
    assert fed(samples).value(margin=np.inf) > 1000
    assert fed([1e6], in_use=1.0).value(margin=np.inf) == 1


def test_limited_evidence_is_outvoted():
    for limit, winner in (4.0, 0), (math.inf, 1):
        estimator = VarianceComponents(np.array([1.0, 9.0]))
        for key, log_likelihood in enumerate([[0.0, -3.0], [0.0, -3.0], [-1e4, 0.0]]):
            estimator.note(key, np.array(log_likelihood), limit)
        assert estimator.posterior().argmax() == winner


def test_a_resumed_rise_is_used_and_unlearnt_and_a_fall_is_not_resumed():
    risen, fallen = VarianceComponents(), VarianceComponents()
    risen.resume(4.0)
    fallen.resume(0.1)
    assert (risen.value(), fallen.value()) == (pytest.approx(4), 1)
    risen.add(300.0, 300)
    assert risen.value() < 1.3


@pytest.mark.parametrize("count", [10, 100])
def test_the_stated_deviation_is_the_real_one(count):
    """The deviation of 200 runs is itself good to 5%."""
    runs = squares(0, 200, count)
    real = np.std(np.log(runs.mean(1)) / 2)
    assert fed(runs[0]).relative_stddev == pytest.approx(real, rel=0.2)
    assert VarianceComponents().relative_stddev == pytest.approx(0.5, abs=0.01)


def persistence_of(share, length, seed):
    """Eight landmarks, in pairs of frames 0.05 m apart, a pair every half metre."""
    random, found = np.random.default_rng(seed), Persistence()
    bias, travel = random.normal(size=8), 0.0
    for step in [0.45, 0.05] * 250:
        kept, travel = math.exp(-step / length), travel + step
        bias = kept * bias + math.sqrt(1 - kept**2) * random.normal(size=8)
        errors = math.sqrt(share) * bias + math.sqrt(1 - share) * random.normal(size=8)
        found.add(dict(enumerate(errors.tolist())), travel, is_next=step < 0.1)
    return found


@pytest.mark.parametrize("seed", SEEDS)
def test_persistence_is_found_only_where_it_is(seed):
    lasting, white = persistence_of(0.7, 1.0, seed), persistence_of(0.0, 1.0, seed)
    share, length = lasting.estimate(0.0, 3.0)
    # Over 40 seeds they are 0.68 ± 0.017 and 1.16 ± 0.14: the length is an upper bound.
    assert share == pytest.approx(0.7, abs=0.08)
    assert 0.7 < length < 1.7
    assert white.estimate(0.0, 3.0) == (0.0, 3.0)
    assert (lasting.is_white, white.is_white) == (False, True)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("reflected", [0.0, 0.05])
def test_range_noise_is_found_in_motion_and_among_reflections(reflected, seed):
    """The margin and the reflections add 6% and 20%, and the estimate is good to a tenth."""
    random, noise = np.random.default_rng(seed), RangeNoise(parse_settings().sensor["markers"])
    for stamp in np.cumsum(random.uniform(0.05, 0.5, 500)).tolist():
        error = random.normal(0, 0.4) + 30 * (random.random() < reflected)
        noise.learn("beacon", stamp, 5 + 2 * stamp + error)
    assert noise.is_known
    assert 0.75 < noise.variance**0.5 / 0.4 < 1.7


@pytest.mark.parametrize("seed", SEEDS)
def test_a_receiver_that_is_noisier_than_stated_is_found(seed):
    errors, noise = np.random.default_rng(seed).normal(0, 4.0, (200, 2)), GpsNoise(0.8)
    for step in np.diff(errors, axis=0):
        noise.observe(step, np.full(2, 1e-4), 1.0, 1.0, math.exp(-1 / 60))
    assert 2**-0.5 < noise.white / 16 < 2**0.5  # half a step of its grid
