"""A GPS fix: the antenna's position plus an error that wanders, plus white noise."""

import math

import numpy as np

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import quarter_turn, rotation


def expect_fix(base_in_map: Array, antenna_in_base: Array, wander: Array) -> tuple[Array, Array]:
    """The expected fix in the map, and its derivative by (pose, wander)."""
    arm = rotation(base_in_map[2]) @ antenna_in_base
    jacobian = np.column_stack([np.eye(2), quarter_turn(arm), np.eye(2)])
    return base_in_map[:2] + arm + wander, jacobian


def wander_memory(elapsed: float, time_constant: float) -> float:
    """The share of the wandering error left after a time (first-order Gauss-Markov)."""
    return math.exp(-abs(elapsed) / time_constant)
