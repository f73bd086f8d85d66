"""A GPS fix: the antenna's position plus an error that wanders, plus white noise."""

import math

import numpy as np

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import as_complex, as_pairs


def expect_fix(base_in_map: Array, antenna_in_base: Array, wander: Array) -> tuple[Array, Array]:
    """The expected fix in the map, and its derivative by (pose, wander)."""
    arm = np.exp(1j * base_in_map[..., 2]) * as_complex(antenna_in_base)
    expected = base_in_map[..., :2] + wander + as_pairs(arm)
    jacobian = np.tile([[1.0, 0, 0, 1, 0], [0, 1, 0, 0, 1]], (*np.shape(arm), 1, 1))
    jacobian[..., 0, 2], jacobian[..., 1, 2] = -arm.imag, arm.real
    return expected, jacobian


def wander_memory(elapsed: float, time_constant: float) -> float:
    """The share of the wandering error left after a time (first-order Gauss-Markov)."""
    return math.exp(-abs(elapsed) / time_constant)
