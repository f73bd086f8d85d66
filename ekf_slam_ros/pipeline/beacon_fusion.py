"""Fuses ranges without bearings, to landmarks already in the map."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from ekf_slam_ros.association.dead_reckoning import Waypoint
from ekf_slam_ros.association.gates import distances, gate
from ekf_slam_ros.association.locate import locate_by_ranges
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import inverse, transform_points
from ekf_slam_ros.pipeline.estimator import Estimator
from ekf_slam_ros.pipeline.health import USED, Health
from ekf_slam_ros.pipeline.landmark import Landmark
from ekf_slam_ros.pipeline.landmark_updates import fuse_sightings, point_innovation
from ekf_slam_ros.pipeline.planar_frame import PlanarFrame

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


class BeaconFusion:
    def __init__(self, estimator: Estimator, health: Health) -> None:
        self._estimator = estimator
        self._health = health
        self._ranges: deque[_Range] = deque(maxlen=_KEPT)
        self._misses: deque[float] = deque(maxlen=_RECENT)
        self._last_try = -math.inf

    def fuse(self, frame: PlanarFrame) -> list[str]:
        """Returns each sighting's outcome."""
        estimator = self._estimator
        outcomes = []
        for index, key in enumerate(frame.ids):
            if key is None or (beacon := estimator.island.by_id.get(key)) is None:
                outcomes.append("not in the map")
                continue
            estimator.island.recall([beacon])
            self._remember(frame, index, beacon)
            placed = estimator.placed or not beacon.loaded
            outcomes.append(self._correct(frame, index, beacon) if placed else "robot not placed")
        misses = [gap for gap in self._misses if gap]
        estimator.doubts.pop(_DOUBT, None)
        if len(misses) >= _LOST_SHARE * _RECENT:
            estimator.doubts[_DOUBT] = np.array([max(misses) ** 2, max(misses) ** 2, 1.0])
        if (not estimator.placed or _DOUBT in estimator.doubts) and not estimator.is_exact:
            self._find_robot()
        return outcomes

    def _correct(self, frame: PlanarFrame, index: int, beacon: Landmark) -> str:
        estimator = self._estimator
        innovation = point_innovation(estimator, frame, np.array([index]), [beacon], False)
        fits = distances(innovation)[0] <= gate(1, estimator.settings.gate_probability)
        if not (fits and fuse_sightings(estimator, frame.sensor, innovation, [beacon])):
            self._misses.append(abs(innovation.residual[0, 0]))
            return "outlier"
        self._misses.append(0.0)
        return USED

    def _remember(self, frame: PlanarFrame, index: int, beacon: Landmark) -> None:
        now = self._estimator.waypoint
        latest = next((item for item in reversed(self._ranges) if item.beacon is beacon), None)
        if latest is None or now.stamp - latest.seen_from.stamp >= _KEEP_EVERY:
            origin = transform_points(now.base_in_track, frame.origins[index])
            distance, variance = frame.measured[index, 0], frame.variances[index, 0]
            self._ranges.append(_Range(beacon, origin, distance, variance, now))

    def _find_robot(self) -> None:
        estimator, now = self._estimator, self._estimator.waypoint
        if len(self._ranges) < _ENOUGH or now.stamp - self._last_try < _RETRY:
            return
        self._last_try = now.stamp
        origins = np.array([item.origin_in_track for item in self._ranges])
        located = locate_by_ranges(
            transform_points(inverse(now.base_in_track), origins),
            np.array([estimator.island.position(item.beacon) for item in self._ranges]),
            np.array([item.distance for item in self._ranges]),
            np.array([item.variance + now.drift_since(item.seen_from, 0) for item in self._ranges]),
        )
        if located is None:
            return
        self._health.event(
            "relocalised" if estimator.placed else "placed",
            f"ranges to {located.support} beacons placed the robot",
        )
        anchoring = estimator.has_prior_map
        move = estimator.move_frame if anchoring else estimator.relocate
        move(located.base_in_map, _WIDENING * located.covariance)
        if anchoring:
            estimator.anchor()
        self._misses.clear()
