"""A bias whose Jacobian is changed afterwards, against a filter that had the new one throughout."""

import numpy as np
import pytest

from ekf_slam_ros.filters.ekf import Ekf
from ekf_slam_ros.filters.stochastic_map import StochasticMap
from ekf_slam_ros.models.quantities import RANGE_CURVATURE, RANGE_SCALE
from ekf_slam_ros.slam.state.biases.bias import Bias

CHANGE = 0.2


def filtered(seed, is_changed_afterwards):
    random, state, ekf = np.random.default_rng(seed), StochasticMap(), Ekf()
    state.assign(state.add_robot().span, np.zeros(3), 0.01 * np.eye(3))
    own, scale = (
        Bias(item, state, state.add(1), item.stddev**2, 0.0, True)
        for item in (RANGE_CURVATURE, RANGE_SCALE)
    )
    for _ in range(30):
        jacobian, measured = random.normal(size=(1, 5)), random.normal(0, 0.2, 1)
        jacobian[0, 3] -= CHANGE * jacobian[0, 4] * (not is_changed_afterwards)
        ekf.constrain(state, np.arange(5), measured - jacobian @ state.mean, [0.04], jacobian)
    if is_changed_afterwards:
        own.recentre(scale, CHANGE, ekf)
    own.take_slab(ekf)
    scale.take_slab(ekf)
    return state


@pytest.mark.parametrize("seed", range(5))
def test_the_evidence_is_that_of_the_new_jacobian(seed):
    ours, exact = filtered(seed, True), filtered(seed, False)
    assert ours.mean == pytest.approx(exact.mean, abs=1e-4)
    assert ours.covariance == pytest.approx(exact.covariance, abs=1e-6)
