"""Individual gates: which landmarks each anonymous sighting might be."""

from dataclasses import dataclass

import numpy as np

from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import as_complex, inverse, transform_points, wrap
from ekf_slam_ros.perception.scan_features import CYLINDER, LINE, POINT
from ekf_slam_ros.slam.inputs.planar_frame import PlanarFrame
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.robot import Robot

REACH = 6.0
"""Deviations within which a landmark is tried, or keeps a sighting from becoming a new one."""

_PER_SIGHTING = 3
_WALL_GAP = 0.3  # m between two pieces of one wall


@dataclass
class Nearby:
    """The landmarks that a sensor might see, as the robot expects them."""

    landmarks: list[Landmark]
    in_base: Array
    variances: Array
    """Of their positions relative to the robot, summed over both axes."""
    reach: float
    """How far the sensor sees."""
    usual: float = 0.0
    """How many sightings its frames hold. One thin frame does not show an empty world."""


def nearby_landmarks(robot: Robot, reach: float) -> Nearby:
    landmarks, starts, lengths = robot.map.anonymous()
    points, distances, variances = seen_from_robot(robot, starts)
    near = np.flatnonzero(distances <= reach + lengths + 3 * np.sqrt(variances))
    in_base = transform_points(inverse(robot.pose), points[near])
    return Nearby([landmarks[index] for index in near], in_base, variances[near], reach)


def seen_from_robot(robot: Robot, starts: Indices) -> tuple[Array, Array, Array]:
    """The positions in these rows, how far they are from the robot, and their relative variance."""
    covariance, (x, y, yaw) = robot.state.covariance, robot.block.rows.tolist()
    points = np.column_stack([robot.state.mean[starts], robot.state.mean[starts + 1]])
    dx, dy = (points - robot.pose[:2]).T
    own, with_yaw = covariance.diagonal(), covariance[:, yaw]
    variances = own[starts] + own[starts + 1] + own[x] + own[y] + (dx * dx + dy * dy) * own[yaw]
    variances -= 2 * (covariance[:, x][starts] + covariance[:, y][starts + 1])
    variances += 2 * (
        dy * (with_yaw[starts] - with_yaw[x]) - dx * (with_yaw[starts + 1] - with_yaw[y])
    )
    return points, np.hypot(dx, dy), variances.clip(0)


def possible_pairs(
    robot: Robot, frame: PlanarFrame, sightings: Indices, nearby: Nearby
) -> list[tuple[int, int]]:
    """Indices of a sighting and a nearby landmark, generously gated and a few per sighting."""
    if not nearby.landmarks or not len(sightings):
        return []
    shapes = [frame.shapes[index] for index in sightings.tolist()]
    offsets = as_complex(frame.points[sightings])[:, None] - as_complex(nearby.in_base)
    allowed = REACH * np.sqrt(frame.point_variances[sightings, None] + nearby.variances)
    gaps = abs(offsets)
    walls = [index for index, item in enumerate(nearby.landmarks) if item.kind == LINE]
    if walls and any(shape.kind == LINE for shape in shapes):
        lines = [nearby.landmarks[index] for index in walls]
        sizes = np.array([[shape.size] for shape in shapes])
        own = frame.measured[sightings, 2:], sizes, offsets[:, walls], allowed[:, walls]
        gaps[:, walls] = _wall_gaps(robot, lines, *own)
    found: dict[int, list[tuple[float, int]]] = {}
    indices, places = np.nonzero((gaps <= allowed).T)
    close = sightings[places].tolist(), indices.tolist(), gaps[places, indices].tolist()
    for sighting, index, gap in zip(*close, strict=True):
        if _is_alike(frame, sighting, nearby.landmarks[index]):
            found.setdefault(sighting, []).append((gap, index))
    return [(i, index) for i, own in found.items() for _, index in sorted(own)[:_PER_SIGHTING]]


def _is_alike(frame: PlanarFrame, sighting: int, landmark: Landmark) -> bool:
    shape = frame.shapes[sighting]
    if POINT in (shape.kind, landmark.kind):
        return LINE not in (shape.kind, landmark.kind)
    if shape.kind == landmark.kind == CYLINDER:
        return radii_agree(shape.size, landmark.radius, frame.measured[sighting, 0])
    return shape.kind == landmark.kind


def radii_agree(radius: float, other: float, distance: float = 0.0) -> bool:
    return not abs(radius - other) > 0.02 + 0.005 * distance + 0.3 * max(radius, other)


def _wall_gaps(
    robot: Robot,
    lines: list[Landmark],
    facing: Array,
    halves: Array,
    offsets: Array,
    allowed: Array,
) -> Array:
    """How far each seen piece is off each wall; infinite if it faces elsewhere or lies past its
    ends. `offsets` are from the walls' anchors, as complex numbers."""
    normals = robot.state.mean[[line.block.start + 2 for line in lines]] - robot.pose[2]
    starts, ends = np.array([line.extent for line in lines]).T
    offsets = offsets * np.exp(-1j * normals)
    along = -offsets.imag
    beyond = np.maximum(starts - along, along - ends) - halves
    is_on = (abs(wrap(facing - normals)) <= 0.6) & (beyond <= np.minimum(_WALL_GAP, allowed))
    return np.where(is_on, np.maximum(abs(offsets.real) - 0.02 * abs(along), 0.0), np.inf)
