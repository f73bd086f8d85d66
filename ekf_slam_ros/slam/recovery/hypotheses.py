"""Fault hypotheses: the causes of a wrong pose, each with a prior and a covariance."""

import math
from collections.abc import Sequence

import numpy as np

from ekf_slam_ros.association import chances
from ekf_slam_ros.association.dead_reckoning import Waypoint
from ekf_slam_ros.association.rivals import ANY_HEADING, LOG_SIZE_RANGE, FaultHypothesis
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import between, quarter_turn, rotation, wrap
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.robot import Robot

DRIFT, SLIP, CARRIED, START = "drift", "slip", "carried", "start"
_RUN_START = -1e300  # earlier than all that was mapped, later than all that was loaded
_SLIP_SIDEWAYS = 0.1  # m sideways and rad of turn, per metre of wheel slip
_FIX_HOLDS = 5.0  # s; the slowest receivers give a fix that often
_FIX_FAULT = 10.0  # m; the extra path of a signal reflected by a building


def drifted(covariance: Array, since: float) -> list[FaultHypothesis]:
    """Drift since that time, with the filter's covariance and with multiples of it."""
    cut = math.nextafter(max(since, _RUN_START), math.inf)
    return [
        FaultHypothesis(DRIFT, math.log(chance), _capped(factor * covariance), since, cut)
        for factor, chance in chances.DRIFTS.items()
    ]


def is_led_by_fixes(robot: Robot, landmark: Landmark) -> bool:
    """Whether GPS is what keeps the robot from fitting a loaded landmark.

    That must not be closed as a loop, which would drag the map towards the fixes.
    """
    return landmark.loaded and robot.waypoint.stamp - robot.last_fix < _FIX_HOLDS


def misled(drift: Array, since: float) -> FaultHypothesis:
    """The fixes are offset from the map. Their own correspondence carries the prior for that."""
    return drifted(drift + np.diag([_FIX_FAULT**2, _FIX_FAULT**2, 0.0]), since)[0]


def landmarks_moved(chance: float, distance: float, drift: Array) -> FaultHypothesis:
    """All the landmarks in question have moved about that far, which looks like a shifted pose."""
    covariance = _capped(drift + (distance**2 + 1) * np.diag([1.0, 1.0, 0.0]))
    return FaultHypothesis(DRIFT, math.log(chance / LOG_SIZE_RANGE), covariance, math.inf, math.inf)


def drift_from(robot: Robot, landmark: Landmark) -> Array:
    """Covariance of the pose relative to a landmark, or to it and a neighbour of its age."""
    robot.map.recall([landmark])
    place, relative = robot.map.position(landmark), np.eye(3, 7) - np.eye(3, 7, 3) * [[1], [1], [0]]
    others = robot.map.open_around(place)
    other = next((i for i in others if i.born <= landmark.known_at and i is not landmark), landmark)
    pair, ray = (landmark, other), robot.map.position(other) - place
    covariance = robot.state.marginal(
        np.concatenate([robot.block.rows, *(i.block.rows[:2] for i in pair)])
    )
    across = quarter_turn(ray) / (ray.dot(ray) + 1e-9)
    yaw_jacobian = np.append(quarter_turn(robot.pose[:2] - place), 1.0)
    turned = relative - np.outer(yaw_jacobian, np.concatenate([np.zeros(3), -across, across]))
    return min(
        (jacobian @ covariance @ jacobian.T for jacobian in (relative, turned)),
        key=lambda c: c[2, 2],
    )


def drift_since(robot: Robot, then: Waypoint) -> Array:
    """The covariance that the pose has gained by dead reckoning."""
    moved = robot.waypoint.position_drift - then.position_drift
    return np.diag([moved, moved, 0.0]) + robot.pose_covariance[2, 2] * _heading_lever(robot, then)


def slipped(robot: Robot, then: Waypoint, until: Waypoint, noticed: float) -> FaultHypothesis:
    """Wheel slip, of up to the motion reported from `then` to `until`, and of bounded duration."""
    share = 1 / max(1.0, (until.stamp - then.stamp) / (2 * chances.SLIP_TIME))
    slip = share * (_driven(robot, then) - _driven(robot, until))
    sideways_variance = (_SLIP_SIDEWAYS * share * (until.distance - then.distance)) ** 2
    covariance = drift_since(robot, then) + (
        wrap(slip[2]) ** 2 + sideways_variance
    ) * _heading_lever(robot, until)
    covariance[:2, :2] += np.outer(slip[:2], slip[:2]) + sideways_variance * np.eye(2)
    log_prior = _log_chance(robot, chances.SLIP_RATE * (noticed - then.stamp))
    return FaultHypothesis(SLIP, log_prior, _capped(covariance), then.stamp, noticed)


def carried(
    robot: Robot, lost: float, cut: float, until: float = -math.inf, straddling: int = 0
) -> list[FaultHypothesis]:
    """The robot was moved without its wheels, from `lost` to the later of `cut` and `until`.

    `straddling` counts the landmarks seen both before and after. Each must be a false match.
    """
    until = max(cut, until)
    time, penalty = min(until - lost, 1 / chances.CARRY_RATE), straddling * chances.COMMIT
    reach, turn = chances.CARRY_SPEED * time, chances.CARRY_TURN * time
    covariance = np.diag([reach**2, reach**2, min(turn**2, ANY_HEADING)]) + 1e-9 * np.eye(3)
    lifted = chances.LIFT_RATE * robot.standstills.within(until - time, until)
    by_hand = _log_chance(robot, chances.CARRY_RATE * time + lifted) - penalty
    anywhere = _log_chance(robot, chances.TELEPORT) - penalty
    return [
        FaultHypothesis(CARRIED, by_hand, covariance, lost, cut),
        FaultHypothesis(CARRIED, anywhere, None, lost, cut),
    ]


def carried_among(
    robot: Robot, landmarks: Sequence[Landmark], cuts: Sequence[float], until: float = -math.inf
) -> list[FaultHypothesis]:
    """Carried just before one of `cuts`: the latest that the fewest landmarks were tracked
    across."""
    born, fused = np.reshape([(item.born, item.fused_at) for item in landmarks], (-1, 2)).T
    times = np.sort(cuts)[::-1, None]
    straddling = ((born < times) & (fused >= times)).sum(axis=1)
    cut, known = times.item(straddling.argmin()), np.maximum(born, fused)
    until = until if cut == times.item(0) else cut
    return carried(robot, known[known < cut].max(initial=-math.inf), cut, until, straddling.min())


def started_elsewhere() -> FaultHypothesis:
    """The initial pose given by the user is wrong."""
    return FaultHypothesis(START, math.log(chances.WRONG_START), None, _RUN_START, _RUN_START)


def somewhere_among(places: Array, log_odds: float = 0.0) -> FaultHypothesis:
    """For a robot with no pose. `log_odds` is for being on this map rather than on new ground."""
    size = float(places.var(axis=0).max()) + 1.0
    return FaultHypothesis(
        START, log_odds, np.diag([size, size, ANY_HEADING]), _RUN_START, _RUN_START
    )


def _driven(robot: Robot, then: Waypoint) -> Array:
    """The odometry's motion since `then`, in the map's axes."""
    back = between(robot.waypoint.base_in_track, then.base_in_track)
    return -np.append(rotation(robot.pose[2]) @ back[:2], back[2])


def _heading_lever(robot: Robot, then: Waypoint) -> Array:
    """J Jᵀ, with J the Jacobian of the current pose by the heading at `then`."""
    yaw_jacobian = np.append(quarter_turn(_driven(robot, then)[:2]), 1.0)
    return np.outer(yaw_jacobian, yaw_jacobian)


def _log_chance(robot: Robot, chance: float) -> float:
    """The log prior, raised if the odometry has recently proved wrong."""
    return math.log(min(max(chance, chances.TELEPORT) * robot.calibration.noise_inflation, 1.0))


def _capped(covariance: Array) -> Array:
    """Caps the heading's variance at 1 rad², and keeps the matrix positive definite."""
    shrink = np.sqrt([1.0, 1.0, min(1.0, 1 / max(covariance[2, 2], 1e-12))])
    return np.asarray(covariance * np.outer(shrink, shrink) + 1e-9 * np.eye(3))
