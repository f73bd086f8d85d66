import math

import numpy as np

from ekf_slam_ros.geometry.pose import wrap

YAWS = [0.0, 0.7, -2.0, math.pi, -math.pi, math.pi - 1e-7]


def numeric_jacobian(function, at, step=1e-6):
    """Central differences. They are tiny, so wrapping all of them only affects the angles."""
    at = np.asarray(at, dtype=float)
    columns = [
        wrap(np.ravel(function(at + nudge)) - np.ravel(function(at - nudge))) / (2 * step)
        for nudge in step * np.eye(len(at))
    ]
    return np.column_stack(columns)


def assert_jacobian(jacobian, function, at):
    np.testing.assert_allclose(jacobian, numeric_jacobian(function, at), atol=1e-6)


def random_covariance(random, size, scale=0.1):
    root = random.normal(size=(size, size)) * scale
    return root @ root.T + 1e-4 * np.eye(size)
