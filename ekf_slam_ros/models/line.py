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
from ekf_slam_ros.geometry.pose import quarter_turn, rotation, wrap


def expect_lines(base_in_map: Array, centres_in_base: Array, lines: Array) -> tuple[Array, Array]:
    """Expected `[offset, angle]` rows, and each one's derivative by (pose, its line)."""
    x, y, yaw = base_in_map.tolist()
    cos, sin = math.cos(yaw), math.sin(yaw)
    table: list[float] = []
    for (cx, cy), (lx, ly, normal) in zip(centres_in_base.tolist(), lines.tolist(), strict=True):
        arm_x, arm_y = cos * cx - sin * cy, sin * cx + cos * cy
        dx, dy, nx, ny = x + arm_x - lx, y + arm_y - ly, math.cos(normal), math.sin(normal)
        table += (nx * dx + ny * dy, nx, ny, ny * arm_x - nx * arm_y, -nx, -ny, nx * dy - ny * dx)
        table += (wrap(normal - yaw), 0.0, 0.0, -1.0, 0.0, 0.0, 1.0)
    rows = np.array(table).reshape(-1, 2, 7)
    return rows[:, :, 0], rows[:, :, 1:]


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
