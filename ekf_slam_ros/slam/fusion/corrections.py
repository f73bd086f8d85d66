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
    """As `flatten`."""
    name, mount = reading.sensor, reading.mount
    settings, biases = copy(robot.settings.sensor[name]), robot.biases[name]
    vars(settings).update(robot.noise[name].values)
    if any_id:
        settings.only_ids = ()
    if not settings.use_bearing:
        biases.open(TIME)
    elif seen.scan is not None:  # which times a flight, and has no lens
        biases.open(TIME, YAW)
    elif seen.ids:
        biases.open(TIME, YAW, CURVATURE, *[SCALE] * (len(robot.map.loaded) > 1))
    _, yaw, scale, curvature = biases.values.tolist()
    if yaw:
        cos, sin, mount = math.cos(yaw), math.sin(yaw), mount.copy()
        mount[:2, :3] = np.array([[cos, -sin], [sin, cos]]).dot(mount[:2, :3])
    settings.range_scale += scale - curvature * biases.middle
    settings.range_curvature += curvature
    frame, skipped = flatten(seen, mount, settings)
    frame.sensor, frame.applied = name, (reading.shift, yaw, scale, curvature)
    biases.note_views(frame, robot.waypoint.travel)
    return frame, skipped
