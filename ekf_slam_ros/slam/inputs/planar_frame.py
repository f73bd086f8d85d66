"""A sensor's sightings brought into the plane of the base, with their noise."""

import cmath
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

import numpy as np

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import transform_points, wrap
from ekf_slam_ros.geometry.spatial import headings, turn_of
from ekf_slam_ros.models.quantities import Quantity
from ekf_slam_ros.models.sighting import flatten_ray, unbiased_range
from ekf_slam_ros.perception.scan import Scan
from ekf_slam_ros.perception.scan_features import LINE, Shape
from ekf_slam_ros.settings.definitions import SensorSettings
from ekf_slam_ros.slam.inputs.records import LandmarkId, Sightings

MIN_VARIANCE = 1e-8
"""No measurement counts as better than 0.1 mm or 0.1 mrad."""

_MIN_RANGE = 1e-3  # m; detectors report a failed pose as all zeros
_MAX_RANGE = 1e6  # m
_POINT_SHAPE = Shape()
_WALL_BEND = 0.015  # rad
_ROBOT_RADIUS = 0.2  # m


@dataclass(slots=True)
class PlanarFrame:
    ids: list[LandmarkId | None]
    origins: Array
    """Where on the base each sighting was taken from."""
    measured: Array
    """Rows of `[range, bearing]`, or `[range, bearing, heading]`; a heading may be NaN."""
    variances: Array
    points: Array
    """The sightings as positions in the base."""
    point_variances: Array
    """Their variances, in the worse direction."""
    views: Array
    """Where in the view each lay as measured: its angle's cosine, and its angle to the left."""
    shapes: list[Shape]
    """For a line, the heading is its normal, and the range's variance is its offset's."""
    scan: Scan | None
    sensor_in_base: Array
    sensor: str = ""
    applied: dict[Hashable, float] = field(default_factory=dict)
    """The learnt biases that the frame has been corrected for."""
    means: Mapping[Quantity, float] = field(default_factory=dict)
    """About which those in `ABOUT_MEAN` were applied."""
    range_corrections: list[float] = field(default_factory=list)
    """What has been subtracted from each range for its landmark's own biases, if anything."""
    rises: list[float] = field(default_factory=list)
    """Each one's height above the sensor; NaN for a bare range, which is along the slant."""

    @property
    def mount(self) -> complex:
        """The sensor's place on the base."""
        return complex(self.sensor_in_base.item(0, 3), self.sensor_in_base.item(1, 3))

    def free_beyond(self, points_in_base: Array, reach: float) -> Array:
        """How far the scan's beams went past each point, a complex number; NaN where it cannot
        tell."""
        assert self.scan is not None
        (xx, xy, _, x), (yx, yy, _, y) = self.sensor_in_base[:2].tolist()
        rays = points_in_base - complex(x, y)
        rays = rays.real * complex(xx, xy) + rays.imag * complex(yx, yy)
        return self.scan.free_range(np.arctan2(rays.imag, rays.real), reach) - abs(rays)

    def subset(self, indices: list[int]) -> "PlanarFrame":
        arrays = (self.origins, self.measured, self.variances, self.points, self.point_variances)
        origins, measured, variances, points, point_variances = (a[indices] for a in arrays)
        ids, shapes = [self.ids[i] for i in indices], [self.shapes[i] for i in indices]
        columns = origins, measured, variances, points, point_variances, self.views[indices]
        rest = self.scan, self.sensor_in_base, self.sensor, self.applied, self.means
        corrections = [self.range_corrections[i] for i in indices if self.range_corrections]
        rises = [self.rises[i] for i in indices]
        return PlanarFrame(ids, *columns, shapes, *rest, corrections, rises)

    def seen_from(self, old_in_new: Array) -> "PlanarFrame":
        """A copy in the frame of a base that has moved since."""
        frame = self.subset([*range(len(self.ids))])
        frame.origins = transform_points(old_in_new, self.origins)
        frame.points = transform_points(old_in_new, self.points)
        frame.measured[:, 1:] += old_in_new[2]
        return frame

    def add_odometry_noise(self, moved: float, turned: float) -> None:
        """Adds the variances of the odometry that carried a late frame to the filter's time."""
        self.point_variances += moved + turned * self.measured[:, 0] ** 2
        self.variances[:, 0] += moved
        self.variances[:, 1] += turned + moved / self.measured[:, 0] ** 2
        self.variances[:, 2:] += turned

    def has_heading(self, index: int) -> bool:
        return self.measured.shape[1] == 3 and bool(np.isfinite(self.measured[index, 2]))


def flatten(
    sightings: Sightings, sensor_in_base: Array, settings: SensorSettings
) -> tuple[PlanarFrame, dict[str, int]]:
    """The sightings that the settings admit, and how many were left out for which reason."""
    if settings.mount_roll or settings.mount_pitch:
        sensor_in_base = _tilted(sensor_in_base, settings.mount_roll, settings.mount_pitch)
    (xx, xy, xz, x), (yx, yy, yz, y), (zx, zy, zz, _), _ = sensor_in_base.tolist()
    is_optical, use_bearing = sightings.optical, settings.use_bearing
    axis = [xz, yz, zz] if is_optical else [xx, yx, zx]
    shapes = sightings.shapes or [_POINT_SHAPE] * len(sightings.points)
    is_biased, level_axis = settings.is_biased, _level(axis)
    ratios = settings.range_scale, settings.range_curvature, settings.range_scale_per_meter
    biases = *ratios, settings.range_offset
    has_filters = settings.fov < math.tau or sightings.may_show_robot
    has_filters = has_filters or bool(settings.only_ids or settings.ignore_ids)
    surely_within = 0.0 if has_filters else min(settings.max_range, _MAX_RANGE)
    at_zero, per_meter = settings.range_stddev, settings.range_stddev_per_meter
    bearing_stddev, bearing_curvature = settings.bearing_stddev, settings.bearing_curvature
    bearing_scale = settings.bearing_scale
    at_infinity, lateral = max(bearing_stddev**2, MIN_VARIANCE), settings.lateral_stddev
    skipped: dict[str, int] = {}
    kept: list[int] = []
    table: list[float] = []
    rises: list[float] = []
    for index, (u, v, w) in enumerate(sightings.points.tolist()):
        level = complex(xx * u + xy * v + xz * w, yx * u + yy * v + yz * w)
        up, slant, cosine, aside = zx * u + zy * v + zz * w, math.hypot(u, v, w), 1.0, 0.0
        if _MIN_RANGE <= slant < _MAX_RANGE:
            cosine = (w if is_optical else u) / slant
            aside = cmath.phase(level * level_axis) if level_axis else 0.0
            if is_biased and shapes[index].kind != LINE:
                stretch = unbiased_range(slant, cosine, *biases) / slant
                stretch = stretch if stretch > 0 else 0.0
                turn = math.atan2(math.sin(aside), bearing_scale * math.cos(aside)) - aside
                level *= cmath.rect(stretch, turn - bearing_curvature * aside * aside)
                up, slant = up * stretch, slant * stretch
        ray, point = (level.real, level.imag, up), (x + level.real, y + level.imag)
        if not _MIN_RANGE <= slant < surely_within and (
            reason := _reason_to_skip(sightings, index, ray, slant, point, axis, settings)
        ):
            skipped[reason] = skipped.get(reason, 0) + 1
            continue
        stddev = at_zero + per_meter * slant
        is_bare = not (use_bearing or v or w)
        if up and not is_bare:
            distance, bearing, shift, variance = flatten_ray(ray, stddev, bearing_stddev)
            # With no bearing to rotate the ray by, its ground distance is used.
            distance, shift = (distance, shift) if use_bearing else (distance - shift, 0.0)
            back = cmath.rect(shift, bearing)
        else:
            distance, bearing, back, variance = slant, cmath.phase(level), 0j, stddev * stddev
        variance = variance if variance > MIN_VARIANCE else MIN_VARIANCE
        bearing_variance = at_infinity + (lateral / slant) ** 2
        across = bearing_variance * distance * distance
        kept.append(index)
        rises.append(math.nan if is_bare else up)
        table += x - back.real, y - back.imag, distance, bearing, variance, bearing_variance
        table += point[0], point[1], variance if variance > across else across, cosine, aside
    rows = np.fromiter(table, float, len(table)).reshape(-1, 11)
    ids = sightings.ids[:] if settings.use_ids else list[LandmarkId | None]([None] * len(shapes))
    if skipped:
        ids, shapes = [ids[i] for i in kept], [shapes[i] for i in kept]
    columns = rows[:, :2], rows[:, 2:4], rows[:, 4:6], rows[:, 6:8], rows[:, 8], rows[:, 9:]
    frame = PlanarFrame(ids, *columns, shapes, sightings.scan, sensor_in_base, rises=rises)
    if sightings.scan is not None:
        _add_lines(frame, settings.line_stddev)
    elif settings.use_yaw and sightings.orientations is not None and kept:
        yaw_variances = np.full(len(kept), max(settings.yaw_stddev**2, MIN_VARIANCE))
        yaws = _headings(np.array(sightings.orientations)[kept], sensor_in_base[:3, :3])
        frame.measured = np.column_stack([frame.measured, yaws])
        frame.variances = np.column_stack([frame.variances, yaw_variances])
    return frame, skipped


def _tilted(mount: Array, roll: float, pitch: float) -> Array:
    """The mount, turned in place about the base's x axis and then its y axis."""
    cr, sr, cp, sp = math.cos(roll), math.sin(roll), math.cos(pitch), math.sin(pitch)
    turn, mount = [[cp, sp * sr, sp * cr], [0.0, cr, -sr], [-sp, cp * sr, cp * cr]], mount.copy()
    mount[:3, :3] = np.dot(turn, mount[:3, :3])
    return mount


def _dot(ray: Sequence[float], axis: list[float]) -> float:
    return ray[0] * axis[0] + ray[1] * axis[1] + ray[2] * axis[2]


def _aside(ray: Sequence[float], axis: list[float]) -> float:
    """The angle on the ground to the left of the view's middle; zero if that is up or down."""
    return cmath.phase(complex(ray[0], ray[1]) * level) if (level := _level(axis)) else 0.0


def _level(axis: list[float]) -> complex:
    """The complex factor that rotates the sensor's axis onto x; zero if it points up or down."""
    return 0j if abs(axis[2]) > math.hypot(axis[0], axis[1]) else complex(axis[0], -axis[1])


def _add_lines(frame: PlanarFrame, stddev: float) -> None:
    """Gives each line the normal that faces the scanner, whichever way up that is mounted."""
    (xx, xy), (yx, yy) = frame.sensor_in_base[:2, :2].tolist()
    measured, variances = frame.measured.tolist(), frame.variances.tolist()
    for index, shape in enumerate(frame.shapes):
        normal, angle = math.nan, 1.0
        if shape.kind == LINE:
            cos, sin = math.cos(shape.direction), math.sin(shape.direction)
            normal = math.atan2(xx * cos + xy * sin, -(yx * cos + yy * sin))
            normal = wrap(normal + math.pi * (math.cos(normal - measured[index][1]) > 0))
            variances[index][0] = frame.point_variances[index] = shape.offset_variance + stddev**2
            angle = shape.angle_variance + (stddev / shape.size) ** 2 + _WALL_BEND**2
        measured[index].append(normal)
        variances[index].append(angle)
    frame.measured, frame.variances = np.reshape([measured, variances], (2, -1, 3))


def _reason_to_skip(
    sightings: Sightings,
    index: int,
    ray: Sequence[float],
    slant: float,
    point: tuple[float, float],
    axis: list[float],
    settings: SensorSettings,
) -> str | None:
    if not slant < _MAX_RANGE:
        return "not finite"
    if slant < _MIN_RANGE:
        return "zero range"
    if slant > settings.max_range:
        return "beyond max_range"
    if settings.fov < math.tau and _off_axis(ray, axis) > settings.fov / 2:
        return "outside fov"
    if sightings.may_show_robot and math.hypot(*point) < _ROBOT_RADIUS:
        return "the robot itself"
    if (settings.only_ids or settings.ignore_ids) and not _is_wanted(
        sightings.ids[index], settings
    ):
        return "ignored id"
    return None


def _off_axis(ray: Sequence[float], axis: list[float]) -> float:
    """The angle from the middle of the view, on the ground unless the sensor looks up or down."""
    if not _level(axis):
        return math.acos(min(1.0, max(-1.0, _dot(ray, axis) / math.hypot(*ray))))
    return abs(_aside(ray, axis))


def _is_wanted(landmark_id: LandmarkId | None, settings: SensorSettings) -> bool:
    def like(patterns: tuple[str, ...]) -> bool:
        return any(fnmatchcase(str(landmark_id), pattern) for pattern in patterns)

    return (not settings.only_ids or like(settings.only_ids)) and not like(settings.ignore_ids)


def _headings(orientations: Array, turn: Array) -> Array:
    yaws = np.full(len(orientations), np.nan)
    lengths = np.abs(orientations).max(axis=1)
    valid = (lengths > 1e-6) & (lengths < 1e6)
    if valid.any():
        yaws[valid] = headings(turn @ turn_of(orientations[valid]))
    return yaws
