"""The published pose: predicted to the newest odometry, with unmodelled errors in its
covariance."""

import cmath
import math
from typing import Any

import numpy as np

from ekf_slam_ros.geometry.arrays import Array, Triple
from ekf_slam_ros.geometry.pose import as_complex, as_pairs
from ekf_slam_ros.models.motion import Motion
from ekf_slam_ros.models.quantities import MOUNT_YAW, TIME_OFFSET
from ekf_slam_ros.slam.inputs.records import UNKNOWN_VARIANCE
from ekf_slam_ros.slam.state.common_errors import common_errors, range_scale_stddev
from ekf_slam_ros.slam.state.robot import Robot

UNIFORM_SHARE = 3**-0.5  # the RMS of a share that is uniform from 0 to 1
_EITHER = 2**-0.5  # and of one that is 0 or 1
_FLOOR = 1e-10  # so that the covariance can always be inverted


def reported_pose(robot: Robot, motion: Motion | None, speed: Triple) -> tuple[Array, Array]:
    """The pose and its covariance after any further motion. The state is untouched."""
    if motion is None:
        pose, covariance = robot.pose, robot.pose_covariance
    else:
        pose, jacobian, noise = robot.moved(motion)
        covariance = jacobian.dot(robot.state.marginal(robot.moving_rows)).dot(jacobian.T) + noise
    if not robot.map.placed:
        covariance = UNKNOWN_VARIANCE * np.eye(3)
    for own in robot.biases.values():
        if own.slab_covariance is not None:
            covariance += own.slab_covariance
    if robot.undecided is not None:
        covariance += robot.undecided
    (xx, xy, x_yaw), (_, yy, y_yaw), (_, _, yaw_yaw) = covariance.tolist()
    x, y, yaw = pose.tolist()
    velocity = cmath.rect(1.0, yaw) * complex(speed[0], speed[1])
    offset, errors = _unobservable(robot, complex(x, y), velocity, speed[2])
    if slip := robot.slip_detector.suspected:
        errors.append((complex(slip[0], slip[1]), slip[2]))
    for shift, turn in errors:
        u, v = shift.real, shift.imag
        xx, xy, yy = xx + u * u, xy + u * v, yy + v * v
        x_yaw, y_yaw, yaw_yaw = x_yaw + u * turn, y_yaw + v * turn, yaw_yaw + turn * turn
    # A heading error a moves the position along an arc, which leaves its tangent by r a^2 / 2. The
    # mean square of that is 3/4 (r var a)^2, and r var a is the position's covariance with a.
    xx += offset + _FLOOR + 0.75 * y_yaw * y_yaw
    yy += offset + _FLOOR + 0.75 * x_yaw * x_yaw
    xy -= 0.75 * x_yaw * y_yaw
    flat = xx, xy, x_yaw, xy, yy, y_yaw, x_yaw, y_yaw, yaw_yaw + _FLOOR
    return pose, np.array(flat).reshape(3, 3)


def add_unobservable(covariances: Array, robot: Robot, poses: Array, speeds: Array) -> None:
    """Adds the same terms as `reported_pose` to the covariances of a whole path."""
    for own in robot.biases.values():
        if own.slab_covariance is not None:
            covariances += own.slab_covariance
    places, velocities = as_complex(poses), as_complex(speeds) * np.exp(1j * poses[:, 2])
    offset, errors = _unobservable(robot, places, velocities, speeds[:, 2])
    covariances[:, :2, :2] += offset * np.eye(2)
    for shift, turn in errors:
        error = np.column_stack([as_pairs(shift + 0 * places), turn + np.zeros(len(places))])
        covariances += error[:, :, None] * error[:, None]


def _unobservable(
    robot: Robot, place: Any, velocity: Any, turn_rate: Any
) -> tuple[float, list[tuple[Any, Any]]]:
    """Unobservable errors: of the base's heading, the clock and the whole map.

    Gives a variance along each axis, and the shift and turn by one deviation of each other error.
    Positions are complex numbers, or arrays of them."""
    odometry, (late, turned, _), local = robot.settings.odometry, robot.shared_errors, robot.map
    offset = robot.lasting_offset + robot.lasting_view + local.georeference.variance
    errors: list[tuple[Any, Any]] = []
    if turned or odometry.heading_stddev:
        errors.append((0j, max(odometry.heading_stddev, turned)))
    if late or odometry.time_stddev:
        late = max(odometry.time_stddev, late)
        errors.append((late * velocity, late * turn_rate))
    for common in common_errors(robot):
        offset, arm = offset + common.offset_stddev**2, place - complex(*common.centre)
        if heading := common.heading_stddev:
            errors.append((1j * heading * arm, heading))
        if common.scale_stddev:
            errors.append((common.scale_stddev * arm, 0.0))
    return offset, errors


def shared_errors(robot: Robot) -> Triple:
    """Deviations of the clock, the base's heading and the overall scale.

    Only a sensor's offset from the odometry is observable, so where all sensors differ from the
    odometry, it may be the one at fault. Forward is where the wheels go, unless a pose was given,
    which may define another forward. Ranges whose scale varies are taken to be right on average,
    but may be right on the axis and nearby instead. Ranges with no given scale are trusted over the
    wheels, but may be the ones that are off.
    """
    opened = [own for own in robot.biases.values() if own.opened]
    late = min([own.size(TIME_OFFSET) for own in opened], default=0.0)
    turned = [
        own.size(MOUNT_YAW) for own in opened if MOUNT_YAW in own.opened and robot.has_given_pose
    ]
    bent = [math.hypot(*(own.size(k) * v for k, v in own.means.items())) for own in opened]
    stretched = max(_EITHER * min(bent, default=0.0), range_scale_stddev(robot, 2.0))
    return UNIFORM_SHARE * late, _EITHER * min(turned, default=0.0), stretched
