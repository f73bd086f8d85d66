"""A wall as `[x, y, normal]`: a point on it, and the direction that its face looks in.

That is the angle-and-distance form about a point of the wall, not about the map's origin. So it
is as well conditioned a kilometre out as at the start, and it turns and moves like a marker.
Nothing measures the point's place along the wall. With `n` the unit normal, a piece of wall seen
at `c` in the base is expected to have

    offset = n . (p + R(yaw) c - [x, y]) = 0        angle = normal - yaw
"""

import math

import numpy as np

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import as_complex, as_pairs, quarter_turn, rotation, wrap


def expect_lines(base_in_map: Array, centres_in_base: Array, lines: Array) -> tuple[Array, Array]:
    """Expected `[offset, angle]` rows, and each one's derivative by (pose, its line)."""
    arm = np.exp(1j * base_in_map[..., 2]) * as_complex(centres_in_base)
    normal = np.exp(1j * lines[..., 2])
    gap = (as_complex(base_in_map) + arm - as_complex(lines)) / normal
    expected, jacobians = np.empty((*gap.shape, 2)), np.zeros((*gap.shape, 2, 6))
    expected[..., 0], expected[..., 1] = gap.real, wrap(lines[..., 2] - base_in_map[..., 2])
    jacobians[..., 0, :2], jacobians[..., 0, 3:5] = as_pairs(normal), as_pairs(-normal)
    jacobians[..., 0, 2], jacobians[..., 0, 5] = -(arm / normal).imag, gap.imag
    jacobians[..., 1, 2], jacobians[..., 1, 5] = -1.0, 1.0
    return expected, jacobians


def place_line(
    base_in_map: Array, centre_in_base: Array, angle: float
) -> tuple[Array, Array, Array]:
    """The inverse: a line, with its derivatives by the pose and by `[offset, angle]`."""
    arm, normal = rotation(base_in_map[2]) @ centre_in_base, wrap(base_in_map[2] + angle)
    by_pose = np.eye(3)
    by_pose[:2, 2] = quarter_turn(arm)
    by_measured = np.array([[math.cos(normal), 0], [math.sin(normal), 0], [0, 1.0]])
    return np.append(base_in_map[:2] + arm, normal), by_pose, by_measured


def tangent(normal: float) -> Array:
    """The wall's direction, with its face on the left."""
    return np.array([math.sin(normal), -math.cos(normal)])


def end_points(line: Array, extent: tuple[float, float]) -> Array:
    """The two ends, which lie those distances along the wall from its point."""
    return np.asarray(line[:2] + np.outer(extent, tangent(line[2])))
