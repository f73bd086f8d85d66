"""Finds the robot from ranges to mapped beacons."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from ekf_slam_ros.association.dead_reckoning import Waypoint
from ekf_slam_ros.association.locate import locate_by_ranges
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import inverse, transform_points
from ekf_slam_ros.slam.inputs.health import Health
from ekf_slam_ros.slam.inputs.planar_frame import PlanarFrame
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.placing import move_robot
from ekf_slam_ros.slam.state.robot import Robot

_KEPT = 60
_KEEP_EVERY = 0.3  # s, per beacon
_ENOUGH = 12
_RECENT = 20  # ranges by which the pose is judged
_LOST_SHARE = 0.4  # of those refused
_RETRY = 1.0  # s
_WIDENING = 4.0
_DOUBT = "beacons"


@dataclass
class _Range:
    beacon: Landmark
    origin_in_track: Array
    distance: float
    variance: float
    seen_from: Waypoint


class BeaconRecovery:
    def __init__(self, robot: Robot, health: Health) -> None:
        self._robot, self._health, self._last_try = robot, health, -math.inf
        self._ranges: deque[_Range] = deque(maxlen=_KEPT)
        self.misses: deque[float] = deque(maxlen=_RECENT)

    def review(self) -> None:
        robot, misses = self._robot, [gap for gap in self.misses if gap]
        robot.doubts.pop(_DOUBT, None)
        if len(misses) >= _LOST_SHARE * _RECENT:
            robot.doubts[_DOUBT] = np.array([max(misses) ** 2, max(misses) ** 2, 1.0])
        if (not robot.map.placed or _DOUBT in robot.doubts) and not robot.is_exact:
            self._find_robot()

    def remember(self, frame: PlanarFrame, index: int, beacon: Landmark) -> None:
        now = self._robot.waypoint
        latest = next((item for item in reversed(self._ranges) if item.beacon is beacon), None)
        if latest is None or now.stamp - latest.seen_from.stamp >= _KEEP_EVERY:
            origin = transform_points(now.base_in_track, frame.origins[index])
            distance, variance = frame.measured[index, 0], frame.variances[index, 0]
            self._ranges.append(_Range(beacon, origin, distance, variance, now))

    def _find_robot(self) -> None:
        robot, now = self._robot, self._robot.waypoint
        if len(self._ranges) < _ENOUGH or now.stamp - self._last_try < _RETRY:
            return
        self._last_try = now.stamp
        origins = np.array([item.origin_in_track for item in self._ranges])
        located = locate_by_ranges(
            transform_points(inverse(now.base_in_track), origins),
            np.array([robot.map.position(item.beacon) for item in self._ranges]),
            np.array([item.distance for item in self._ranges]),
            np.array([item.variance + now.drift_since(item.seen_from, 0) for item in self._ranges]),
        )
        if located is None:
            return
        self._health.event(
            "relocalised" if robot.map.placed else "placed",
            f"ranges to {located.support} beacons placed the robot",
        )
        anchor, covariance = bool(robot.map.loaded), _WIDENING * located.covariance
        carried = None if anchor and not robot.map.anchored else ()
        move_robot(robot, located.base_in_map, covariance, carried, anchor=anchor)
        self.misses.clear()
