import numpy as np
import pytest

from ekf_slam_ros.filters.ukf import unscented
from ekf_slam_ros.geometry.pose import wrap
from support.numerics import random_covariance


@pytest.mark.parametrize("seed", range(5))
def test_a_linear_model_is_reproduced_exactly(seed):
    random = np.random.default_rng(seed)
    matrix, mean = random.normal(size=(2, 5)), random.normal(size=(1, 5))
    covariance = random_covariance(random, 5)[None]
    value, slope, left_over = unscented(lambda x: x @ matrix.T, mean, covariance, slice(0))
    assert np.allclose(value, mean @ matrix.T)
    assert np.allclose(slope[0], matrix)
    assert np.allclose(left_over, 0)


def test_the_mean_of_a_square_includes_the_variance():
    mean, covariance = np.array([[2.0, 0.0, 0.0]]), np.diag([0.25, 1.0, 0.01])[None]
    value, slope, _ = unscented(lambda x: x[..., :1] ** 2, mean, covariance, slice(0))
    assert np.allclose(value, 4.25)
    assert np.allclose(slope, [4, 0, 0])


def test_angles_are_averaged_across_the_cut():
    mean, covariance = np.array([[0.0, 0.0, 3.1]]), 0.09 * np.eye(3)[None]
    value, slope, left_over = unscented(lambda x: wrap(x[..., 2:]), mean, covariance, slice(1))
    assert np.allclose(value, 3.1)
    assert np.allclose(slope, [0, 0, 1])
    assert np.allclose(left_over, 0)
