"""A frame of sightings, corrected by what has been learnt of its sensor."""

import math
from copy import copy

import numpy as np

from ekf_slam_ros.slam.fusion.steps import Reading
from ekf_slam_ros.slam.inputs.planar_frame import PlanarFrame, flatten
from ekf_slam_ros.slam.inputs.records import Sightings
from ekf_slam_ros.slam.state.errors.sensor_biases import CURVATURE, SCALE, TIME, YAW
from ekf_slam_ros.slam.state.robot import Robot


def corrected_frame(
    robot: Robot, reading: Reading, seen: Sightings, any_id: bool = False
) -> tuple[PlanarFrame, dict[str, int]]:
    """As `flatten`. With `any_id`, the sensor's `only_ids` do not count."""
    name, mount = reading.sensor, reading.mount
    settings, biases = robot.settings.sensor[name], robot.biases[name]
    if settings.use_bearing and seen.ids:
        # A laser times a flight, and has no lens.
        biases.open(*((TIME, YAW) if seen.scan else (TIME, YAW, SCALE, CURVATURE)))
    (_, yaw, scale, curvature), noise = biases.values, robot.noise[name].values
    if yaw:
        cos, sin, mount = math.cos(yaw), math.sin(yaw), mount.copy()
        mount[:2, :3] = np.array([[cos, -sin], [sin, cos]]).dot(mount[:2, :3])
    if any_id or noise or scale or curvature:
        settings = copy(settings)
        vars(settings).update(noise)
        settings.only_ids = () if any_id else settings.only_ids
        settings.range_scale += scale - curvature * biases.middle
        settings.range_curvature += curvature
    frame, skipped = flatten(seen, mount, settings)
    frame.sensor, frame.applied = name, (reading.shift, yaw, scale, curvature)
    frame.middle = biases.middle
    biases.note_views(frame, robot.waypoint.travel)
    return frame, skipped
