"""Initialises a landmark from one sighting, correlated with the pose and the sensor's errors."""

import cmath
import math

import numpy as np

from ekf_slam_ros.geometry.pose import quarter_turn, rotation
from ekf_slam_ros.models.line import place_line
from ekf_slam_ros.models.sighting import (
    place_landmark,
)
from ekf_slam_ros.perception.scan_features import CYLINDER, LINE
from ekf_slam_ros.slam.inputs.planar_frame import MIN_VARIANCE, PlanarFrame
from ekf_slam_ros.slam.state.biases.jacobians import (
    add_point_jacobian,
    tilt_jacobian,
)
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.robot import Robot


def seed_landmark(
    robot: Robot, landmark: Landmark, frame: PlanarFrame, index: int, first_row: int = 0
) -> None:
    """Initialises a landmark's rows, from `first_row` on, from one sighting."""
    size = min(landmark.block.size, 3 if frame.has_heading(index) else 2)
    origin, seen = frame.origins[index], frame.measured[index, :size]
    sources, variances = robot.block.rows, frame.variances[index, :size]
    value, jacobian, noise = robot.filter.place(
        robot.state, sources, lambda pose, z: place_landmark(pose, origin, z), seen, variances
    )
    uncorrected = value[:2].copy()
    if (biases := robot.biases[frame.sensor]).opened:
        by_biases = jacobian.dot(robot.by_biases(frame.sensor, frame.mount))
        of_sighting = np.zeros((2, by_biases.shape[1]))
        add_point_jacobian(biases, of_sighting, frame, [index], np.zeros((1, 2)))
        by_biases[:2] -= rotation(robot.yaw + seen[1]).dot(of_sighting * [[1.0], [seen[0]]])
        if biases.tilt:
            facing = cmath.rect(1.0, robot.yaw)
            by_biases[:2] += tilt_jacobian(biases, facing, frame, [(index, landmark)])[0]
        value, jacobian, sources = biases.placed(value, jacobian, sources, by_biases, frame.applied)
    share, reach = robot.noise[frame.sensor].persistence
    if share:
        keys = [(landmark, frame.sensor, part) for part in ("place", "heading")]
        rows, decays = robot.persistent.lend(keys[: size - 1], robot.waypoint.travel, reach)
        errors = np.array(rows[:size])
        by_seen = place_landmark(robot.pose, origin, seen)[2]
        by_error = -by_seen * np.sqrt(share * variances) * decays[:size]
        value = value + by_error @ robot.state.values(errors)
        sources, jacobian = np.append(sources, errors), np.hstack([jacobian, by_error])
        noise = noise * (1 - share)
    jacobian[:2, 2] += quarter_turn(value[:2] - uncorrected)  # corrections turn with the robot
    part = slice(first_row, size)
    span = slice(landmark.block.start + first_row, landmark.block.start + size)
    robot.state.assign(span, value[part], noise[part, part], jacobian[part], sources)


def add_shaped_landmark(robot: Robot, frame: PlanarFrame, index: int, sensor: str) -> Landmark:
    """Maps an anonymous sighting."""
    shape = frame.shapes[index]
    landmark = robot.map.add_landmark(robot, None, 3 if shape.kind == LINE else 2, shape.kind)
    landmark.sensor = sensor
    landmark.radius = shape.size if shape.kind == CYLINDER else math.nan
    if shape.kind != LINE:
        seed_landmark(robot, landmark, frame, index)
        return landmark
    normal = frame.measured[index, 2]
    across = np.array([math.cos(normal), math.sin(normal)])
    line, by_pose, noise = robot.filter.place(
        robot.state,
        robot.block.rows,
        lambda pose, seen: place_line(pose, frame.points[index] + seen[0] * across, seen[1]),
        np.array([0.0, normal]),
        frame.variances[index, ::2],
    )
    noise += MIN_VARIANCE * np.eye(3)
    sources = robot.block.rows
    if (biases := robot.biases[frame.sensor]).opened:
        by_biases = by_pose.dot(robot.by_biases(frame.sensor, frame.mount))
        uncorrected = line[:2].copy()
        line, by_pose, sources = biases.placed(line, by_pose, sources, by_biases, frame.applied)
        by_pose[:2, 2] += quarter_turn(line[:2] - uncorrected)  # as in `seed_landmark`
    robot.state.assign(landmark.block.span, line, noise, by_pose, sources)
    robot.map.extend(landmark, -shape.size, shape.size)
    return landmark
