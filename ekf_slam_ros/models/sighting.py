"""Point landmarks by range and bearing, for a whole frame at once.

A sighting is taken from an origin fixed to the base, with its bearing measured from the
base's x axis. With `d` the landmark minus that origin, both in the map:

    range = |d|        bearing = atan2(d_y, d_x) - yaw

A marker's heading is a separate measurement, `marker yaw - yaw`, so it can be gated apart.
"""

import math
from collections.abc import Sequence

import numpy as np

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import quarter_turn, rotation, wrap

_MIN_RANGE = 1e-6  # m; keeps the bearing's derivative finite


def expect_points(
    base_in_map: Array, origins_in_base: Array, landmarks: Array
) -> tuple[Array, Array]:
    """Expected `[range, bearing]` rows, and each one's derivative by (pose, its landmark)."""
    x, y, yaw = base_in_map.tolist()
    cos, sin = math.cos(yaw), math.sin(yaw)
    table: list[float] = []  # a frame holds few sightings, so floats beat arrays
    for (ox, oy), (lx, ly) in zip(origins_in_base.tolist(), landmarks.tolist(), strict=True):
        lever_x, lever_y = lx - x, ly - y
        dx, dy = lever_x - cos * ox + sin * oy, lever_y - sin * ox - cos * oy
        distance = max(math.hypot(dx, dy), _MIN_RANGE)
        ux, uy = dx / distance, dy / distance
        vx, vy = -uy / distance, ux / distance
        table += (distance, -ux, -uy, ux * lever_y - uy * lever_x, ux, uy)
        table += (wrap(math.atan2(dy, dx) - yaw), -vx, -vy, vx * lever_y - vy * lever_x, vx, vy)
    rows = np.array(table).reshape(-1, 2, 6)
    return rows[:, :, 0], rows[:, :, 1:]


def straight_residuals(
    base_in_map: Array, origins_in_base: Array, landmarks: Array, measured: Array
) -> tuple[Array, Array]:
    """Residuals along and across each measured ray, in the units of range and bearing.

    They stay linear however far the landmark is from where it is seen, as when a long loop
    closes. Also returns the derivatives of the expected values, as `expect_points` does.
    """
    ranges, bearings = measured.T
    along = np.column_stack([np.cos(bearings), np.sin(bearings)])
    axes = np.stack([along, quarter_turn(along) / ranges[:, None]], axis=1)
    to_base = rotation(-base_in_map[2])
    in_base = (landmarks - base_in_map[:2]) @ to_base.T
    gaps = origins_in_base + ranges[:, None] * along - in_base
    by_yaw = -axes @ quarter_turn(in_base)[:, :, None]
    jacobians = np.concatenate([-axes @ to_base, by_yaw, axes @ to_base], axis=2)
    return (axes @ gaps[:, :, None])[:, :, 0], jacobians


def expect_headings(base_in_map: Array, marker_yaws: Array) -> tuple[Array, Array]:
    """Expected headings of markers in the base, with derivatives as in `expect_points`."""
    jacobians = np.tile([0.0, 0.0, -1.0, 1.0], (len(marker_yaws), 1, 1))
    return wrap(marker_yaws - base_in_map[2])[:, None], jacobians


def place_landmark(
    base_in_map: Array, origin_in_base: Array, measured: Array
) -> tuple[Array, Array, Array]:
    """The inverse: a landmark from `[range, bearing]`, or `[range, bearing, heading]`.

    Returns it with its derivatives by the pose and by the measurement.
    """
    size = len(measured)
    direction = rotation(base_in_map[2] + measured[1])[:, 0]
    offset = rotation(base_in_map[2]) @ origin_in_base + measured[0] * direction
    by_pose, by_measured = np.eye(size, 3), np.eye(size)
    by_pose[:2, 2] = quarter_turn(offset)
    by_measured[:2, 0] = direction
    by_measured[:2, 1] = measured[0] * quarter_turn(direction)
    landmark = np.concatenate([base_in_map[:2] + offset, wrap(base_in_map[2] + measured[2:])])
    return landmark, by_pose, by_measured


def flatten_ray(
    ray_in_base: Sequence[float], range_stddev: float, bearing_stddev: float
) -> tuple[float, float, float, float]:
    """A planar sighting equal to a ray in space: range, bearing, shift and range variance.

    The ray is swung about its far end until it is level, which shifts its origin backwards. So
    a marker straight overhead, whose bearing from the sensor is meaningless, is as well
    conditioned as one at the sensor's height.
    """
    x, y, z = ray_in_base
    slant = math.hypot(x, y, z)
    steepness = (z / slant) ** 2
    variance = (1 - steepness) * range_stddev**2 + steepness * (slant * bearing_stddev) ** 2
    return slant, math.atan2(y, x), slant - math.hypot(x, y), variance
