"""Point landmarks by range and bearing, for a whole frame at once.

A sighting is taken from an origin fixed to the base, with its bearing measured from the
base's x axis. With `d` the landmark minus that origin, both in the map:

    range = |d|        bearing = atan2(d_y, d_x) - yaw

A marker's heading is a separate measurement, `marker yaw - yaw`, so it can be gated apart.
"""

import numpy as np

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import quarter_turn, rotation, wrap

_MIN_RANGE = 1e-6  # m; keeps the bearing's derivative finite


def expect_points(
    base_in_map: Array, origins_in_base: Array, landmarks: Array
) -> tuple[Array, Array, Array]:
    """Expected `[range, bearing]` rows, with derivatives by the pose and by each landmark."""
    arms = origins_in_base @ rotation(-base_in_map[2])
    offsets = landmarks - base_in_map[:2] - arms
    dx, dy = offsets[:, 0], offsets[:, 1]
    expected = np.empty_like(offsets)
    expected[:, 0] = ranges = np.maximum(np.hypot(dx, dy), _MIN_RANGE)
    expected[:, 1] = wrap(np.arctan2(dy, dx) - base_in_map[2])
    by_landmark = np.empty((len(ranges), 2, 2))
    by_landmark[:, 0] = offsets / ranges[:, None]
    by_landmark[:, 1] = quarter_turn(offsets) / ranges[:, None] ** 2
    by_pose = np.empty((len(ranges), 2, 3))
    by_pose[:, :, :2] = -by_landmark
    by_pose[:, :, 2:] = -by_landmark @ quarter_turn(offsets + arms)[:, :, None]
    return expected, by_pose, by_landmark


def expect_headings(base_in_map: Array, marker_yaws: Array) -> tuple[Array, Array, Array]:
    """Expected headings of markers in the base, with derivatives as in `expect_points`."""
    count = len(marker_yaws)
    by_pose = np.tile([0.0, 0.0, -1.0], (count, 1, 1))
    return wrap(marker_yaws - base_in_map[2])[:, None], by_pose, np.ones((count, 1, 1))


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


def flatten_rays(
    rays_in_base: Array, range_stddevs: Array, bearing_stddev: float
) -> tuple[Array, Array, Array]:
    """Planar sightings equal to rays in space: origin offsets, `[range, bearing]`, variances.

    Each ray is swung about its far end until it is level. So a marker straight overhead, whose
    bearing from the sensor is meaningless, is as well conditioned as one at the sensor's height.
    """
    slant = np.linalg.norm(rays_in_base, axis=1)
    bearings = np.arctan2(rays_in_base[:, 1], rays_in_base[:, 0])
    level = np.column_stack([np.cos(bearings), np.sin(bearings)]) * slant[:, None]
    steepness = (rays_in_base[:, 2] / slant) ** 2
    variances = np.full((len(slant), 2), bearing_stddev**2)
    variances[:, 0] = (1 - steepness) * range_stddevs**2 + steepness * (slant * bearing_stddev) ** 2
    return rays_in_base[:, :2] - level, np.column_stack([slant, bearings]), variances
