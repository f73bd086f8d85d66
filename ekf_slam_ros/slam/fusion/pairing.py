"""Individual gates: which landmarks each anonymous sighting might be."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import inverse, transform_points, wrap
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
    shapes, points = frame.shapes, frame.points.tolist()
    longest = max((shapes[i].size for i in sightings if shapes[i].kind == LINE), default=0.0)
    noise = frame.point_variances.tolist()
    radii = REACH * np.sqrt(nearby.variances + frame.point_variances[sightings].max())
    radii += [
        item.reach + _WALL_GAP + longest if item.kind == LINE else 0.0 for item in nearby.landmarks
    ]
    found: dict[int, list[tuple[float, int]]] = {}
    hits = cKDTree(frame.points[sightings]).query_ball_point(nearby.in_base, radii)
    for index, close in enumerate(hits):
        landmark, variance = nearby.landmarks[index], float(nearby.variances[index])
        for sighting in sightings[close].tolist() if close else ():
            if not _is_alike(frame, sighting, landmark):
                continue
            allowed = REACH * math.sqrt(variance + noise[sighting])
            if landmark.kind == LINE:
                gap = _wall_gap(robot, frame, sighting, landmark, nearby.in_base[index], allowed)
            else:
                gap = math.dist(points[sighting], nearby.in_base[index])
            if gap <= allowed:
                found.setdefault(sighting, []).append((gap, index))
    return [(i, index) for i, gaps in found.items() for _, index in sorted(gaps)[:_PER_SIGHTING]]


def _is_alike(frame: PlanarFrame, sighting: int, landmark: Landmark) -> bool:
    shape = frame.shapes[sighting]
    if POINT in (shape.kind, landmark.kind):
        return LINE not in (shape.kind, landmark.kind)
    if shape.kind == landmark.kind == CYLINDER:
        return radii_agree(shape.size, landmark.radius, frame.measured[sighting, 0])
    return shape.kind == landmark.kind


def radii_agree(radius: float, other: float, distance: float = 0.0) -> bool:
    return not abs(radius - other) > 0.02 + 0.005 * distance + 0.3 * max(radius, other)


def _wall_gap(
    robot: Robot,
    frame: PlanarFrame,
    sighting: int,
    line: Landmark,
    in_base: Array,
    allowed: float,
) -> float:
    """How far a seen piece is off a wall; infinite if it faces elsewhere or lies past its ends."""
    normal = robot.state.mean[line.block.start + 2] - robot.pose[2]
    if abs(wrap(frame.measured[sighting, 2] - normal)) > 0.6:
        return math.inf
    (dx, dy), cos, sin = frame.points[sighting] - in_base, math.cos(normal), math.sin(normal)
    along, half = dx * sin - dy * cos, frame.shapes[sighting].size
    beyond = max(line.extent[0] - along - half, along - half - line.extent[1])
    if beyond > min(_WALL_GAP, allowed):
        return math.inf
    return float(max(0.0, abs(dx * cos + dy * sin) - 0.02 * abs(along)))
