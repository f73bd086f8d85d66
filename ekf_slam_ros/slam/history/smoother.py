"""Runs GraphSLAM on what the filter recorded, and hands the result out or back to the filter."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import compose, inverse, poses_at
from ekf_slam_ros.slam.history.factor_builder import FactorBuilder
from ekf_slam_ros.slam.inputs.records import UNKNOWN_VARIANCE, LandmarkMap
from ekf_slam_ros.slam.state.local_map import LocalMap
from ekf_slam_ros.slam.state.reported_pose import add_unobservable
from ekf_slam_ros.slam.state.robot import Robot
from ekf_slam_ros.slam.state.world import World
from ekf_slam_ros.smoothing.graph import Graph
from ekf_slam_ros.smoothing.optimise import Optimum, optimise

_MAX_JOINT = 3000  # landmarks whose correlations are worked out


@dataclass
class Smoothed:
    paths: list[tuple[Array, Array, Array]]
    """Each robot's stamps, poses and covariances."""
    map: LandmarkMap
    optimum: Optimum


def solve(builder: FactorBuilder) -> Optimum:
    return optimise(Graph(builder.evidence(), builder.guess()))


def recorded_on(local: LocalMap, robots: Iterable[Robot]) -> list[Robot]:
    return [r for r in robots if r.map is local and r.journal and len(r.journal.steps)]


def smooth(world: World, *robots: Robot) -> Smoothed:
    """The best pose at every odometry stamp and the best map, with their marginal covariances."""
    builder, local = FactorBuilder(world, *robots), robots[0].map
    optimum = solve(builder)
    graph, best = optimum.graph, optimum.graph.guess(optimum.values)
    at_nodes, of_landmarks = optimum.covariances()
    stamps = graph.evidence.steps.stamps
    poses, among = graph.track.fill_in(best.path[:, 1:], best.calibration, stamps)
    nodes = np.arange(len(at_nodes))
    spread = np.column_stack([np.interp(among, nodes, c) for c in at_nodes.reshape(-1, 9).T])
    floor = 1e-10 if builder.placed else UNKNOWN_VARIANCE
    covariances = spread.reshape(-1, 3, 3) + floor * np.eye(3)
    speeds, paths = graph.evidence.steps.arcs / np.diff(stamps)[:, None], []
    for number, (robot, log) in enumerate(zip(robots, builder.logs, strict=True)):
        first, last = np.flatnonzero(graph.evidence.steps.robots(stamps) == number)[[0, -1]]
        own = slice(first, last + 1)
        add_unobservable(covariances[own][1:], robot, poses[own][1:], speeds[first:last])
        paths.append((stamps[own] - log.shift, poses[own], covariances[own]))

    landmark_map = world.snapshot(local).export()
    if local.may_grow:
        exported = local.exported_landmarks()
        for place, landmark in enumerate(exported):
            if (index := builder.landmarks.get(landmark)) is not None and not landmark.exact:
                mean, covariance = best.landmarks[index], of_landmarks[index]
                entry = replace(landmark_map.landmarks[place], mean=mean, covariance=covariance)
                landmark_map.landmarks[place] = entry
        uncertain = [item for item in exported if not item.exact]
        landmark_map.joint_covariance = None  # submaps stay, as they fit any means
        if 1 < len(uncertain) <= _MAX_JOINT and builder.landmarks.keys() >= set(uncertain):
            numbers = [builder.landmarks[item] for item in uncertain]
            landmark_map.joint_covariance = optimum.joint_covariance(numbers)
            landmark_map.submaps = None
    return Smoothed(paths, landmark_map, optimum)


def check_whole(robot: Robot) -> None:
    """A bounded history says nothing of closed submaps, so it cannot be fed back to them."""
    if robot.map.submaps.all:
        raise UserError(
            "the map has grown into submaps, which the filter keeps joined by itself; "
            "to smooth it, record a bag and use `ekf-slam replay --smooth`"
        )


def feed_back(robot: Robot, builder: FactorBuilder, optimum: Optimum) -> float:
    """Moves the filter's estimate by what smoothing changed, whatever it has fused meanwhile.

    Returns the farthest that a landmark moved. Those mapped meanwhile move with the robot.
    """
    if robot.epoch is not builder.first.epoch:
        raise UserError("the robot was placed anew meanwhile, so the result is void; call again")
    check_whole(robot)
    best, state = optimum.graph.guess(optimum.values), robot.state
    then = poses_at(best.path, np.array([builder.first.stamp]))[0]
    old_in_new = compose(then, inverse(builder.first.pose))
    change, farthest = np.zeros(state.size), 0.0
    change[robot.block.span] = compose(old_in_new, robot.pose) - robot.pose
    for landmark in robot.map.landmarks if robot.map.may_grow else ():
        span, size = landmark.block.span, landmark.block.size
        index, is_new = builder.landmarks.get(landmark), landmark.moved_at > builder.first.stamp
        if index is not None and not is_new:
            change[span] = best.landmarks[index] - builder.means[landmark]
        elif is_new or landmark not in builder.means:
            now = np.resize(state.mean[span], 3)
            change[span] = (compose(old_in_new, now) - now)[:size]
        farthest = max(farthest, float(np.hypot(*change[span][:2])))
    for name in builder.first.fixes:  # the latest still say where the antenna seems
        change[robot.wander[name].span] = -change[robot.block.span][:2]
    robot.calibration.values += best.calibration - builder.first.calibration
    robot.filter.carry(state, change)
    return farthest
