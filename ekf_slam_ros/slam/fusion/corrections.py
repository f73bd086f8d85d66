"""A frame of sightings, corrected by what has been learnt of its sensor."""

import math
from typing import Any

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.spatial import from_planar
from ekf_slam_ros.models.quantities import (
    LINES,
    MOUNT_Y,
    MOUNT_YAW,
    ONLINE_BIASES,
    POINTS,
    STEEP_POINTS,
    TIME_OFFSET,
    uncentred,
)
from ekf_slam_ros.slam.fusion.steps import Reading
from ekf_slam_ros.slam.inputs.planar_frame import PlanarFrame, flatten
from ekf_slam_ros.slam.inputs.records import Sightings
from ekf_slam_ros.slam.state.robot import Robot

# From this height and elevation on, a tilt of three degrees moves a point by more than tags are
# placed to, and a sensor that scans in a plane cannot have seen it.
_HIGH, _STEEP = 0.5, math.sin(0.35)
_IN_SETTINGS = tuple(item for item in ONLINE_BIASES if not item.by_pose)


def corrected_frame(
    robot: Robot, reading: Reading, seen: Sightings, any_id: bool = False
) -> tuple[PlanarFrame, dict[str, int]]:
    """As `flatten`. With `any_id`, the sensor's `only_ids` do not count."""
    name, mount = reading.sensor, reading.mount
    settings, biases = robot.settings.sensor[name], robot.biases[name]
    if settings.use_bearing and seen.ids:
        biases.open(LINES if seen.scan else POINTS)
    applied = biases.values()
    applied[TIME_OFFSET] = reading.shift
    mount = turned(mount, applied.get(MOUNT_YAW))
    if aside := applied.get(MOUNT_Y):
        mount = from_planar((0.0, aside, 0.0)) @ mount
    changes: dict[str, Any] = robot.noise[name].values
    if any(map(applied.get, _IN_SETTINGS)):
        learnt = uncentred(applied, biases.means)
        changes = changes | {i.name: getattr(settings, i.name) + learnt[i] for i in _IN_SETTINGS}
    if any_id:
        changes = changes | {"only_ids": ()}
    frame, skipped = flatten(seen, mount, settings.changed(changes) if changes else settings)
    if not biases.has_seen(STEEP_POINTS) and settings.use_bearing and _is_steep(frame, seen):
        biases.open(STEEP_POINTS)
    frame.sensor, frame.applied, frame.means = name, applied, biases.means
    biases.note_views(frame, robot.waypoint.travel)
    return frame, skipped


def turned(mount: Array, yaw: float | None) -> Array:
    """The mount, turned in place about the vertical."""
    if yaw:
        cos, sin, mount = math.cos(yaw), math.sin(yaw), mount.copy()
        (a, b, c), (d, e, f) = mount[:2, :3].tolist()
        mount[0, :3] = cos * a - sin * d, cos * b - sin * e, cos * c - sin * f
        mount[1, :3] = sin * a + cos * d, sin * b + cos * e, sin * c + cos * f
    return mount


def _is_steep(frame: PlanarFrame, seen: Sightings) -> bool:
    if seen.scan or max(map(abs, frame.rises), default=0.0) < _HIGH:
        return False
    rises = zip(map(abs, frame.rises), frame.measured[:, 0].tolist(), strict=True)
    return any(rise > max(_HIGH, _STEEP * slant) for rise, slant in rises)
