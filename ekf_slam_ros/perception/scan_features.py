"""Cylinders, lines and corners in a laser scan."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.perception.scan import Run, Scan

POINT, CYLINDER, CORNER, LINE = "point", "cylinder", "corner", "line"

_SPLIT = 4.0  # beam deviations off the chord
_MIN_PIECE_POINTS = 3
_MIN_LINE_POINTS = 6
_LOOK_BACK = 3  # lines
_MAX_SHADOW = 0.5  # m
_CORNER_ARM = 0.25  # m
_CORNER_GAP = 0.2  # m between the corner and the end of each arm
_SQUARE = math.sin(math.radians(55))


@dataclass(slots=True)
class Shape:
    """What is known of a sighting besides its position."""

    kind: str = POINT
    size: float = math.nan
    """A cylinder's radius, or half a line's length."""
    direction: float = 0.0
    """Of a line, in the sensor's frame."""
    offset_variance: float = 0.0
    angle_variance: float = 0.0
    """From a line's fit, at its middle."""


@dataclass
class Segment:
    centre: Array
    shape: Shape
    ends: Array


def extract(
    scan: Scan, wanted: Collection[str], stddev: float, min_length: float, radii: tuple[float, ...]
) -> list[tuple[Array, Shape]]:
    """The features' positions in the scanner's frame, and their shapes."""
    features, pieces = [], []
    for run in scan.runs(stddev):
        if "cylinders" in wanted and (cylinder := fit_cylinder(scan, run, stddev, radii)):
            features.append(cylinder)
        elif "lines" in wanted or "corners" in wanted:
            pieces += split(run.points, stddev)
    segments = [fit_line(points, stddev) for points in merge(pieces, stddev)]
    if "lines" in wanted:
        features += [(s.centre, s.shape) for s in segments if 2 * s.shape.size >= min_length]
    if "corners" in wanted:
        arms = [s for s in segments if 2 * s.shape.size >= _CORNER_ARM]
        corners = (_corner(*pair) for pair in pairwise(arms + arms[:1] * scan.is_circular))
        features += [(corner, Shape(CORNER)) for corner in corners if corner is not None]
    return features


def fit_cylinder(
    scan: Scan, run: Run, stddev: float, radii: tuple[float, ...]
) -> tuple[Array, Shape] | None:
    """The radius from the angle the run fills, which a few noisy beams give far better than its
    curvature. The centre is then the distance at which that circle best meets them."""
    first, last = run.beams.item(0), run.beams.item(-1)
    half_angle, middle = (last - first + 1) * scan.step / 2, (first + last) / 2
    if half_angle > 1.0 or not scan.stands_out(run, 2 * stddev):
        return None
    if run.ranges.min() * (fill := math.sin(half_angle)) > radii[1]:
        return None
    off_axis = (run.beams - middle) * scan.step
    unit_ranges = np.cos(off_axis) - np.sqrt(fill**2 - np.sin(off_axis) ** 2)
    distance = float(np.mean(run.ranges / unit_ranges))
    if not radii[0] <= (radius := distance * fill) <= radii[1]:
        return None
    if np.std(run.ranges - distance * unit_ranges) > 2 * stddev + 0.1 * radius:
        return None
    bearing = scan.first + middle * scan.step
    return distance * np.array([math.cos(bearing), math.sin(bearing)]), Shape(CYLINDER, radius)


def split(points: Array, stddev: float) -> list[Array]:
    """Cuts a run at the point farthest from its chord, until every piece is straight."""
    pieces, pending = [], [points]
    while pending:
        piece = pending.pop()
        if len(piece) < _MIN_PIECE_POINTS:
            continue
        offsets = piece - piece[0]
        dx, dy = offsets[-1].tolist()
        length = math.hypot(dx, dy)
        closed = length < _SPLIT * stddev
        gaps = np.hypot(*offsets.T) if closed else np.abs(offsets.dot((dy / length, -dx / length)))
        worst = int(gaps.argmax())
        if gaps[worst] > _SPLIT * stddev:
            pending += [piece[worst + 1 :], piece[:worst]]
        else:
            pieces.append(piece)
    return pieces


def merge(pieces: list[Array], stddev: float) -> list[Array]:
    """Rejoins pieces that one line fits, also across the shadows of things in front."""
    lines: list[Array] = []
    for piece in pieces:
        for index in range(len(lines) - 1, max(-1, len(lines) - 1 - _LOOK_BACK), -1):
            if math.dist(lines[index][-1].tolist(), piece[0].tolist()) <= _MAX_SHADOW:
                joined = np.concatenate([lines[index], piece])
                if _is_straight(joined, len(piece), stddev):
                    lines[index] = joined
                    break
        else:
            lines.append(piece)
    return [points for points in lines if len(points) >= _MIN_LINE_POINTS]


def _principal_axis(points: Array) -> tuple[Array, Array, Array]:
    """The centroid, the best line's direction and the points' offsets along and across it."""
    centre = points.sum(axis=0) / len(points)
    offsets = points - centre
    (xx, xy), (_, yy) = offsets.T.dot(offsets).tolist()
    angle = math.atan2(2 * xy, xx - yy) / 2
    cos, sin = math.cos(angle), math.sin(angle)
    return centre, np.array([cos, sin]), offsets.dot(((cos, -sin), (sin, cos))).T


def _is_straight(points: Array, added: int, stddev: float) -> bool:
    """Whether one line fits both the last `added` points and those before."""
    squares = _principal_axis(points)[2][1] ** 2
    parts = squares[:-added], squares[-added:]
    return all(part.sum() <= 1.5 * len(part) * stddev**2 for part in parts)


def fit_line(points: Array, stddev: float) -> Segment:
    """Total least squares, in closed form. The segment is given about the middle of its extent."""
    centre, axis, (along, across) = _principal_axis(points)
    variance = max(float(across.dot(across)) / (len(points) - 2), (stddev / 2) ** 2)
    angle_variance = variance / max(float(along.dot(along)), 1e-12)
    low, high = float(along.min()), float(along.max())
    middle = (low + high) / 2
    offset_variance = variance / len(points) + middle**2 * angle_variance
    direction = math.atan2(axis[1], axis[0])
    shape = Shape(LINE, (high - low) / 2, direction, offset_variance, angle_variance)
    return Segment(centre + middle * axis, shape, centre + along[[0, -1], None] * axis)


def _corner(first: Segment, second: Segment) -> Array | None:
    """Where two consecutive segments meet, if they are near square and both reach it."""
    a, b = first.shape.direction, second.shape.direction
    if abs(math.sin(b - a)) < _SQUARE:
        return None
    dx, dy = second.centre - first.centre
    reach = (dx * math.sin(b) - dy * math.cos(b)) / math.sin(b - a)
    corner: Array = first.centre + reach * np.array([math.cos(a), math.sin(a)])
    gap = max(math.dist(corner, first.ends[1]), math.dist(corner, second.ends[0]))
    return corner if gap <= _CORNER_GAP else None
