"""Point landmarks by range and bearing, for a whole frame at once.

A sighting is taken from an origin fixed to the base, with its bearing measured from the
base's x axis. With `d` the landmark minus that origin, both in the map:

    range = |d|        bearing = atan2(d_y, d_x) - yaw

A marker's heading is a separate measurement, `marker yaw - yaw`, so it can be gated apart.

Poses and landmarks broadcast: the filter gives one pose for a frame, the smoother one per
sighting, and the UKF one per sigma point.
"""

import cmath
import math
from collections.abc import Iterable, Sequence

import numpy as np

from ekf_slam_ros.geometry.arrays import Array, Number
from ekf_slam_ros.geometry.pose import as_complex, as_pairs, wrap

_MIN_RANGE = 1e-6  # m; keeps the bearing's derivative finite
_MIN_RATIO = 0.2


def expect_points(
    base_in_map: Array, origins_in_base: Array, landmarks: Array
) -> tuple[Array, Array]:
    """Expected `[range, bearing]` rows, and each one's derivative by (pose, its landmark)."""
    facing = np.exp(1j * base_in_map[..., 2])
    lever = as_complex(landmarks) - as_complex(base_in_map)
    ray = lever - facing * as_complex(origins_in_base)
    distance = np.maximum(np.abs(ray), _MIN_RANGE)
    expected = np.empty((*ray.shape, 2))
    expected[..., 0], expected[..., 1] = distance, np.angle(ray / facing)
    return expected, _ray_jacobians(ray / distance, distance, lever)


def few_point_terms(
    values: Sequence[float], sightings: Iterable[Sequence[float]], limit: float = math.inf
) -> tuple[list[float], list[float]] | None:
    """Residuals against `expect_points`, and its Jacobians, both flat. None if a landmark is seen
    further than `limit` times its range from where it is expected.

    For a few sightings scalar code takes a third of the time. `values` are the pose and then
    each landmark; a sighting is its origin, range and bearing.
    """
    base_x, base_y, yaw = values[0], values[1], values[2]
    cos, sin, place = math.cos(yaw), math.sin(yaw), 3
    residuals: list[float] = []
    jacobians: list[float] = []
    for seen in sightings:
        x, y, place = values[place] - base_x, values[place + 1] - base_y, place + 2
        u, v = x - cos * seen[0] + sin * seen[1], y - sin * seen[0] - cos * seen[1]
        if (distance := math.hypot(u, v)) < _MIN_RANGE:
            distance = _MIN_RANGE
        along = seen[2] - distance
        across = (seen[3] - math.atan2(v, u) + yaw + math.pi) % math.tau - math.pi
        if math.hypot(along / seen[2], across) > limit:
            return None
        u, v = u / distance, v / distance
        p, q = u / distance, v / distance
        residuals += along, across
        jacobians += -u, -v, u * y - v * x, u, v, q, -p, -p * x - q * y, -q, p
    return residuals, jacobians


def _ray_jacobians(direction: Array, distance: Array, lever: Array) -> Array:
    """Jacobians of a landmark's position along a ray, and across it as an angle. The arguments are
    complex numbers in the map frame."""
    axes = np.empty((*direction.shape, 2), complex)
    axes[..., 0], axes[..., 1] = direction, 1j * direction / distance
    jacobians = np.empty((*axes.shape, 5))
    jacobians[..., 3:] = by_landmark = as_pairs(axes)
    jacobians[..., :2] = -by_landmark
    jacobians[..., 2] = (axes.conj() * lever[..., None]).imag
    return jacobians


def straight_residuals(
    base_in_map: Array, origins_in_base: Array, landmarks: Array, measured: Array
) -> tuple[Array, Array]:
    """Residuals along and across each measured ray, in the units of range and bearing.

    They stay linear however far the landmark is from where it is seen, as when a long loop
    closes. Also returns the derivatives of the expected values, as `expect_points` does.
    """
    ranges, bearings = measured.T
    direction = np.exp(1j * (base_in_map[..., 2] + bearings))
    lever = as_complex(landmarks) - as_complex(base_in_map)
    gap = ranges + as_complex(origins_in_base) * np.exp(-1j * bearings) - lever / direction
    residuals = np.stack([gap.real, gap.imag / ranges], axis=-1)
    return residuals, _ray_jacobians(direction, ranges, lever)


def along_slant(ground: Array, jacobian: Array, rise: Array) -> tuple[Array, Array, Array]:
    """From a range in the plane and its Jacobian: those of the range to a point `rise` higher, and
    its derivative by `rise`."""
    slant = np.hypot(ground, rise)
    return slant, jacobian * (ground / slant), rise / slant


def expect_headings(base_in_map: Array, marker_yaws: Array) -> tuple[Array, Array]:
    """Expected headings of markers in the base, with derivatives as in `expect_points`."""
    expected = wrap(marker_yaws - base_in_map[..., 2])[..., None]
    return expected, np.tile([0.0, 0.0, -1.0, 1.0], (*expected.shape, 1))


def place_landmark(
    base_in_map: Array, origin_in_base: Array, measured: Array
) -> tuple[Array, Array, Array]:
    """The inverse: a landmark from `[range, bearing]`, or `[range, bearing, heading]`.

    Returns it with its derivatives by the pose and by the measurement.
    """
    (x, y, yaw), (distance, bearing, *heading) = base_in_map.tolist(), measured.tolist()
    direction = cmath.rect(1.0, yaw + bearing)
    ray = distance * direction
    offset = cmath.rect(1.0, yaw) * complex(*origin_in_base.tolist()) + ray
    # fmt: off
    table = np.array([
        x + offset.real, 1.0, 0.0, -offset.imag, direction.real, -ray.imag, 0.0,
        y + offset.imag, 0.0, 1.0, offset.real, direction.imag, ray.real, 0.0,
        wrap(yaw + sum(heading)), 0.0, 0.0, 1.0, 0.0, 0.0, 1.0,
    ]).reshape(3, 7)[: len(measured)]
    # fmt: on
    return table[:, 0], table[:, 1:4], table[:, 4 : 4 + len(measured)]


def off_axis_term(cosine: Number) -> Number:
    """2 (1 - cos a), about a^2. Depth is shorter than range by half this fraction."""
    return 2 * (1 - cosine)


def unbiased_range(
    measured: float, cosine: float, scale: float, curvature: float, per_meter: float, offset: float
) -> float:
    """The range that a sensor should have reported, at an angle off its axis."""
    ratio = scale + curvature * off_axis_term(cosine) + per_meter * measured
    return measured / (ratio if ratio > _MIN_RATIO else _MIN_RATIO) + offset


def flatten_ray(
    ray_in_base: Sequence[float], range_stddev: float, bearing_stddev: float
) -> tuple[float, float, float, float]:
    """A planar sighting equal to a ray in space: range, bearing, shift and range variance.

    The ray is rotated about its far end until it is level, which shifts its origin backwards. So
    a marker straight overhead, whose bearing from the sensor is meaningless, is as well
    conditioned as one at the sensor's height.
    """
    x, y, z = ray_in_base
    slant = math.hypot(x, y, z)
    steepness = (z / slant) ** 2
    variance = (1 - steepness) * range_stddev**2 + steepness * (slant * bearing_stddev) ** 2
    return slant, math.atan2(y, x), slant - math.hypot(x, y), variance
