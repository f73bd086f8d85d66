"""Merges duplicate landmarks by an equality constraint, which keeps the information of both."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ekf_slam_ros.filters.bending import Tree
from ekf_slam_ros.filters.innovation import Innovation, stack_jacobians
from ekf_slam_ros.geometry.pose import quarter_turn, wrap
from ekf_slam_ros.models.line import end_points, expect_lines, tangent
from ekf_slam_ros.perception.scan_features import LINE
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.robot import Robot

_RELINEARISATIONS = 4  # closing a long loop turns part of the map too far for one linear step
_LINEAR_TURN = 0.1  # rad; a tangent then errs by half a percent of the distance
_BEND = 0.4  # rad in one step, over which the gain holds to a tenth
_FAR = 25.0  # squared residual over its noise variance, above which to relinearise

Pairs = Sequence[tuple[Landmark, Landmark]]


def sameness(robot: Robot, pairs: Pairs, variance: float) -> Innovation:
    """The pseudo-measurement that each pair coincides, with that variance of position."""
    robot.map.recall(item for pair in pairs for item in pair)
    mean = robot.state.mean
    rows = np.array([[(item.block.rows.tolist() * 2)[:3] for item in pair] for pair in pairs])
    residual, jacobians = np.zeros((len(pairs), 2)), np.zeros((len(pairs), 2, 7))
    variances = np.full((len(pairs), 2), variance)
    for index, (first, second) in enumerate(pairs):
        one, other = mean[first.block.span], mean[second.block.span]
        if first.kind == LINE:  # the second line as seen from the middle of the first
            middle = np.array([[0.0, -sum(first.extent) / 2]])
            (expected,), (jacobians[index, :, 1:],) = expect_lines(one, middle, other[None])
            residual[index] = -expected[0], -wrap(expected[1])
            length = min(high - low for low, high in (first.extent, second.extent))
            variances[index, 1] /= (length / 2) ** 2
        else:  # the difference in the robot's frame, so that the map's heading stays unobservable
            residual[index] = other[:2] - one[:2]
            jacobians[index, :, 0] = quarter_turn(residual[index])
            jacobians[index, :, 1:3], jacobians[index, :, 4:6] = np.eye(2), -np.eye(2)
    touched = np.append(robot.block.start + 2, rows)
    jacobian = stack_jacobians(jacobians, pose_size=1)
    return Innovation.of(robot.state, residual, jacobian, touched, np.diag(variances.ravel()))


def approach(robot: Robot, innovation: Innovation, anew: Callable[[], Innovation]) -> Innovation:
    """Updates the mean alone and relinearises until the residual is small, and returns that."""
    innovation = _bend(robot, innovation, anew)
    for _ in range(_RELINEARISATIONS):
        if (innovation.residual.ravel() ** 2 < _FAR * innovation.noise.diagonal()).all():
            break
        robot.filter.correct(robot.state, innovation, mean_only=True)
        innovation = anew()
    return innovation


def _bend(robot: Robot, innovation: Innovation, anew: Callable[[], Innovation]) -> Innovation:
    """As `approach`, until the heading's correction is small enough to be linear."""
    state, heading, tree = robot.state, robot.block.start + 2, None
    for _ in range(0 if state.is_map_held else math.ceil(math.tau / _BEND)):
        if (whitened := innovation.whitened()) is None:
            break
        weights = whitened[1].dot(whitened[0]).dot(innovation.jacobian)
        turn = abs(state.marginal(np.append(heading, innovation.rows))[0, 1:].dot(weights))
        if not turn > _LINEAR_TURN:
            break
        if tree is None and not robot.map.submaps.open_all():  # their conditionals would not bend
            break
        tree, share = tree or Tree(state), min(_BEND / turn, 1.0)
        tree.bend(robot.filter, share * state.columns(innovation.rows).dot(weights), heading)
        innovation = anew()
    return innovation


def merge_landmarks(robot: Robot, pairs: Pairs, variance: float) -> list[Landmark]:
    """Fuses the constraints. Returns the redundant landmarks, for the caller to remove."""
    innovation = approach(
        robot, sameness(robot, pairs, variance), lambda: sameness(robot, pairs, variance)
    )
    if not robot.filter.correct(robot.state, innovation):
        return []
    spare = []
    for pair in pairs:
        kept, other = sorted(pair, key=lambda item: (not item.exact, item.id is None, item.born))
        kept.absorb(other)
        kept.category = kept.category or other.category
        if kept.kind == LINE and not kept.exact:
            line, ends = (robot.state.mean[item.block.span] for item in (kept, other))
            along = (end_points(ends, other.extent) - line[:2]) @ tangent(line[2])
            robot.map.extend(kept, along.min(), along.max())
        spare.append(other)
    return spare
