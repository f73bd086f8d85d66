"""The size of a tag that is left out, from its sightings alone."""

import numpy as np
import pytest

from ekf_slam_ros.slam.changes.size_fit import SizeFit

NOISE = 0.05


def passing(seed, scale, velocity=0j):
    """The sensor's places and its rays, in 5 s of driving past a tag."""
    random, times = np.random.default_rng(seed), np.arange(0, 5, 0.1)
    sensors = times * np.exp(1j * random.uniform(0, 6.3))
    tag = complex(*random.uniform(-5, 5, 2)) + velocity * sensors
    noise = random.normal(0, NOISE, (len(times), 2)) @ (1, 1j)
    return zip(sensors.tolist(), (scale * (tag - sensors) + noise).tolist(), strict=True)


def fitted(sightings):
    fit = SizeFit()
    return fit, [fit.add(sensor, ray, 6 * NOISE) for sensor, ray in sightings]


@pytest.mark.parametrize("scale", [0.7, 1.3, 1.6])
@pytest.mark.parametrize("seed", range(5))
def test_another_size_is_found_within_its_deviation(seed, scale):
    fit, fits = fitted(passing(seed, scale))
    assert all(fits[1:])
    assert fit.stddev < 0.03
    assert fit.scale == pytest.approx(scale, abs=3 * fit.stddev)


@pytest.mark.parametrize("seed", range(5))
def test_a_printing_error_is_no_other_size(seed):
    assert fitted(passing(seed, 1.03))[0].scale == 1


@pytest.mark.parametrize("seed", range(5))
def test_a_tag_that_rolls_across_the_path_does_not_fit(seed):
    assert not all(fitted(passing(seed, 1.0, velocity=0.5j))[1][1:])
