"""A sensor's sightings brought into the plane of the base, with their noise."""

from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property

import numpy as np
from transforms3d.quaternions import quat2mat

from ekf_slam_ros.geometry.arrays import Array, Mask
from ekf_slam_ros.geometry.pose import wrap
from ekf_slam_ros.geometry.spatial import headings
from ekf_slam_ros.models.sighting import flatten_rays
from ekf_slam_ros.pipeline.records import LandmarkId, Sightings
from ekf_slam_ros.pipeline.settings import SensorSettings

MIN_VARIANCE = 1e-8
"""No measurement counts as better than 0.1 mm or 0.1 mrad."""

_MIN_RANGE = 1e-3  # m; detectors report a failed pose as all zeros
_MAX_RANGE = 1e6  # m
_ROBOT_RADIUS = 0.2  # m


@dataclass
class PlanarFrame:
    ids: list[LandmarkId | None]
    origins: Array
    """Where on the base each sighting was taken from."""
    measured: Array
    """Rows of `[range, bearing]`, or `[range, bearing, heading]`; a heading may be NaN."""
    variances: Array

    @cached_property
    def points(self) -> Array:
        """The sightings as positions in the base."""
        ranges, bearings = self.measured[:, :1], self.measured[:, 1:2]
        return self.origins + ranges * np.concatenate([np.cos(bearings), np.sin(bearings)], axis=1)

    @cached_property
    def point_variances(self) -> Array:
        """Their variances, in the worse direction."""
        across = self.variances[:, 1] * self.measured[:, 0] ** 2
        worse: Array = np.maximum(self.variances[:, 0], across)
        return worse

    def has_heading(self, index: int) -> bool:
        return self.measured.shape[1] == 3 and bool(np.isfinite(self.measured[index, 2]))


def flatten(
    sightings: Sightings, sensor_in_base: Array, settings: SensorSettings
) -> tuple[PlanarFrame, dict[str, int]]:
    """The sightings that the settings admit, and how many were left out for which reason."""
    turn = sensor_in_base[:3, :3]
    sound = np.abs(sightings.points).max(axis=1) < _MAX_RANGE
    rays = np.where(sound[:, None], sightings.points, 0.0) @ turn.T
    ranges = np.linalg.norm(rays, axis=1)
    tests: dict[str, Mask] = {
        "not finite": sound,
        "zero range": ranges >= _MIN_RANGE,
        "beyond max_range": ranges <= settings.max_range,
    }
    if settings.fov < 2 * np.pi:
        tests["outside fov"] = _off_axis(sightings, rays, turn) <= settings.fov / 2
    if sightings.may_show_robot:
        from_base = np.linalg.norm(rays[:, :2] + sensor_in_base[:2, 3], axis=1)
        tests["the robot itself"] = from_base > _ROBOT_RADIUS
    if settings.only_ids or settings.ignore_ids:
        tests["ignored id"] = np.array([_is_wanted(i, settings) for i in sightings.ids], dtype=bool)
    kept, skipped = np.ones(len(ranges), dtype=bool), {}
    for reason, passed in tests.items():
        if not passed.all():
            skipped[reason] = int((kept & ~passed).sum())
            kept &= passed

    range_stddevs = settings.range_stddev + settings.range_stddev_per_meter * ranges[kept]
    offsets, measured, variances = flatten_rays(rays[kept], range_stddevs, settings.bearing_stddev)
    if not settings.use_bearing:  # with no bearing to swing the ray by, use its ground distance
        measured[:, 0] = np.linalg.norm(rays[kept, :2], axis=1)
        offsets[:] = 0.0
    if settings.use_yaw and sightings.orientations is not None and kept.any():
        yaws = _headings(sightings.orientations[kept], turn)
        measured = np.column_stack([measured, yaws])
        variances = np.column_stack([variances, np.full(len(yaws), settings.yaw_stddev**2)])
    ids = [i if settings.use_ids else None for i, keep in zip(sightings.ids, kept) if keep]
    origins = sensor_in_base[:2, 3] + offsets
    return PlanarFrame(ids, origins, measured, np.maximum(variances, MIN_VARIANCE)), skipped


def _off_axis(sightings: Sightings, rays: Array, turn: Array) -> Array:
    """Angles from the middle of the view, on the ground unless the sensor looks up or down."""
    axis = turn[:, 2 if sightings.optical else 0]
    if abs(axis[2]) > np.hypot(axis[0], axis[1]):
        return np.asarray(np.arctan2(np.linalg.norm(np.cross(rays, axis), axis=1), rays @ axis))
    return np.abs(wrap(np.arctan2(rays[:, 1], rays[:, 0]) - np.arctan2(axis[1], axis[0])))


def _is_wanted(landmark_id: LandmarkId | None, settings: SensorSettings) -> bool:
    def like(patterns: tuple[str, ...]) -> bool:
        return any(fnmatchcase(str(landmark_id), pattern) for pattern in patterns)

    return (not settings.only_ids or like(settings.only_ids)) and not like(settings.ignore_ids)


def _headings(orientations: Array, turn: Array) -> Array:
    yaws = np.full(len(orientations), np.nan)
    lengths = np.abs(orientations).max(axis=1)
    valid = (lengths > 1e-6) & (lengths < 1e6)
    if valid.any():
        yaws[valid] = headings(np.array([turn @ quat2mat(q) for q in orientations[valid]]))
    return yaws
