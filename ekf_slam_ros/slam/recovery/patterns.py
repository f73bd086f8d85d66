"""Recognises a place by the pattern of its anonymous landmarks.

That closes a loop whose drift is too large for the gates, and finds the robot in a loaded map.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy.spatial import cKDTree

from ekf_slam_ros.association.constellation import (
    MIN_POINTS,
    Placement,
    find_constellation,
    is_repetitive,
)
from ekf_slam_ros.association.dead_reckoning import Waypoint
from ekf_slam_ros.association.gates import gate, mahalanobis
from ekf_slam_ros.geometry.arrays import Array, Mask
from ekf_slam_ros.geometry.pose import compose, transform_points
from ekf_slam_ros.perception.scan_features import LINE
from ekf_slam_ros.slam.inputs.health import Health
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.merging import merge_landmarks, sameness
from ekf_slam_ros.slam.state.placing import move_robot
from ekf_slam_ros.slam.state.robot import Robot

MAX_SEARCHED = 5000
PATTERN = 12
_RETRY = 0.5  # s
_OVERCONFIDENCE = 25.0  # factor by which the filter's variance may be too small
OVERWHELMING = 20.0  # log-likelihood that places the robot against all odometry
_LOST_SHARE = 0.2  # of recent sightings matched
_LOST_BEFORE = 3.0  # s before it began to map the place anew
_SAME = 6.0  # deviations
_MIN_STDDEV = 0.04  # m


@dataclass
class _NewPoint:
    """A confirmed point that matched nothing."""

    point: Array
    variance: float
    seen_from: Waypoint
    landmark: Landmark | None
    """None where the map may not grow."""


class PlaceFinder:
    def __init__(self, name: str, robot: Robot, health: Health) -> None:
        self._name, self._robot, self._health = name, robot, health
        self._new_points: deque[_NewPoint] = deque(maxlen=PATTERN)
        self._has_news = False
        self._last_try = self._searched_all = -math.inf
        self._matched_share = 1.0

    def note(self, point_in_base: Array, variance: float, landmark: Landmark | None) -> None:
        robot = self._robot
        point = transform_points(robot.pose, point_in_base)
        for old in [n for n in self._new_points if n.landmark is None and landmark is None]:
            if math.dist(point, old.point) ** 2 < 16 * (variance + old.variance):
                self._new_points = deque((n for n in self._new_points if n is not old), PATTERN)
        self._new_points.append(_NewPoint(point, variance, robot.waypoint, landmark))
        self._has_news = True

    def review(self, matched: int, seen: int) -> None:
        robot, now = self._robot, self._robot.waypoint.stamp
        if seen and not robot.map.may_grow:
            self._matched_share += 0.2 * (matched / seen - self._matched_share)
            robot.doubts.pop(self._name, None)
            if self._matched_share < _LOST_SHARE:
                robot.doubts[self._name] = np.ones(3)
        if not self._has_news or now - self._last_try < _RETRY or robot.is_exact:
            return
        self._has_news, self._last_try = False, now
        pattern = [n for n in self._new_points if n.landmark is None or n.landmark.alive]
        if len(pattern) < MIN_POINTS:
            return
        if robot.map.loaded and (not robot.map.anchored or self._name in robot.doubts):
            self._find_in_loaded_map(pattern)
        if robot.map.may_grow and self._new_points:
            self._close_loop(pattern)

    def _points(self, pattern: list[_NewPoint]) -> Array:
        return np.array(
            [self._robot.map.position(n.landmark) if n.landmark else n.point for n in pattern]
        )

    def _search(
        self,
        pattern: list[_NewPoint],
        others: list[Landmark],
        plausible: Callable[[Array, Array], Mask] | None = None,
    ) -> tuple[Placement | None, float]:
        variance = float(np.median([n.variance for n in pattern]))
        stddev = max(math.sqrt(variance) * (0.5 if pattern[0].landmark else 1.0), _MIN_STDDEV)
        known = self._robot.map.positions(others)
        return find_constellation(self._points(pattern), stddev, known, plausible), stddev

    def _searchable(self) -> list[Landmark]:
        """For a robot that may be anywhere: every point, unless that takes too long."""
        robot = self._robot
        small = len(robot.map.landmarks) <= MAX_SEARCHED
        landmarks = robot.map.landmarks if small else robot.map.anonymous()[0]
        return [item for item in landmarks if item.kind != LINE]

    def _find_in_loaded_map(self, pattern: list[_NewPoint]) -> None:
        robot = self._robot
        loaded = [item for item in self._searchable() if item.loaded]
        placement, stddev = self._search(pattern, loaded)
        if not robot.map.placed and len(robot.map.landmarks) > MAX_SEARCHED:
            self._health.note(
                f"a map of over {MAX_SEARCHED} landmarks is not searched for the robot's start; "
                "give 'initial_pose', a pose on initialpose, GPS or a landmark with an id"
            )
        if placement is not None:
            self._jump(placement, pattern, loaded, stddev, None)

    def _close_loop(self, pattern: list[_NewPoint]) -> None:
        robot, since = self._robot, pattern[0].seen_from.stamp
        points = [item for item in robot.map.anonymous()[0] if item.kind != LINE]
        old = [item for item in points if max(item.born, item.fused_at) < since]
        if len(old) < MIN_POINTS or pattern[-1].landmark is None:
            return
        near, plausible = self._within_drift(pattern, pattern[-1].landmark, old)
        placement, stddev = self._search(pattern, near, plausible)
        if placement is not None:
            pairs = self._pairs(placement, pattern, near)
            innovation = sameness(robot, pairs, stddev**2)
            lenient = replace(innovation, spread=_OVERCONFIDENCE * innovation.spread)
            surprise = mahalanobis(lenient.residual.ravel(), lenient.covariance)
            # That test is linear, and a long loop is not; an unmistakable pattern needs none.
            if surprise <= gate(2 * len(pairs), 0.999) or self._is_unmistakable(
                placement, pattern, stddev
            ):
                self._health.event("loop closed", f"closed a loop on {len(pairs)} landmarks")
                self._merge(pairs, old, stddev)
                return
        if len(pattern) > 2 * MIN_POINTS and since > self._searched_all:
            self._searched_all = pattern[len(pattern) // 2].seen_from.stamp
            if is_repetitive(self._points(pattern), stddev):
                return
            points = [*filter(robot.map.may_be_unnamed, self._searchable())]
            old = [item for item in points if max(item.born, item.fused_at) < since]
            placement, stddev = self._search(pattern, old)
            if placement and self._is_unmistakable(placement, pattern, stddev):
                self._jump(placement, pattern, old, stddev, self._astray(placement, points, stddev))

    def _is_unmistakable(
        self, placement: Placement, pattern: list[_NewPoint], stddev: float
    ) -> bool:
        return placement.score >= OVERWHELMING and not is_repetitive(self._points(pattern), stddev)

    def _astray(
        self, placement: Placement, points: list[Landmark], stddev: float
    ) -> list[Landmark]:
        """What was mapped since the robot was carried off: the newest landmarks, as far back as
        the placement keeps laying them on others."""
        positions = self._robot.map.positions(points)
        moved = transform_points(placement.pattern_in_map, positions)
        fits = cKDTree(positions).query(moved)[0] <= _SAME * stddev
        first = points[::-1][int(np.cumsum(fits[::-1] - 0.4).argmax())]
        return [item for item in self._robot.map.landmarks if item.born >= first.born > -math.inf]

    def _within_drift(
        self, pattern: list[_NewPoint], newest: Landmark, old: list[Landmark]
    ) -> tuple[list[Landmark], Callable[[Array, Array], Mask]]:
        """Sifts the old landmarks, and placements, by how far the new ones may have drifted."""
        here = self._robot.map.position(newest)
        gaps = np.linalg.norm(self._robot.map.positions(old) - here, axis=1)
        nearest = [old[index] for index in gaps.argsort(kind="stable")[:20]]
        spread = sameness(self._robot, [(item, newest) for item in nearest], 0.0).spread
        reach = 4 * math.sqrt(_OVERCONFIDENCE * spread.diagonal().max())
        turn = 4 * math.sqrt(_OVERCONFIDENCE * self._robot.pose_covariance[2, 2]) + 0.1

        def plausible(turns: Array, shifts: Array) -> Mask:
            moves = np.abs((turns - 1) * complex(*here) + shifts)
            return np.asarray((moves <= reach) & (np.abs(np.angle(turns)) <= turn))

        extent = np.linalg.norm(self._points(pattern) - here, axis=1).max()
        return [*compress(old, gaps <= reach + 2 * extent)], plausible

    @staticmethod
    def _pairs(
        placement: Placement, pattern: list[_NewPoint], others: list[Landmark]
    ) -> list[tuple[Landmark, Landmark]]:
        paired = zip(placement.ours, placement.theirs, strict=True)
        return [(others[j], new) for i, j in paired if (new := pattern[i].landmark) is not None]

    def _jump(
        self,
        placement: Placement,
        pattern: list[_NewPoint],
        others: list[Landmark],
        stddev: float,
        carried: list[Landmark] | None,
    ) -> None:
        """Moves the robot, and what it has mapped since it was lost, to where the pattern is.

        With no `carried`, it was lost from the start.
        """
        robot = self._robot
        pose = compose(placement.pattern_in_map, robot.pose)
        matched = [others[index] for index in placement.theirs]
        radius = max(float(self._robot.map.positions(matched).std(axis=0).sum()), stddev)
        unsure = robot.map.worst_variance(matched)
        spread = 9 * stddev**2 + 4 * unsure
        self._health.event(
            "relocalised" if robot.map.placed else "placed",
            f"{len(matched)} landmarks put the robot at x {pose[0]:.2f}, y {pose[1]:.2f}",
        )
        covariance = np.diag([spread, spread, spread / radius**2])
        if carried is not None:
            lost = min((item.born for item in carried), default=robot.last_match)
            move_robot(robot, pose, covariance, carried, lost - _LOST_BEFORE)
        elif robot.map.anchored:
            move_robot(robot, pose, covariance, carried := [], anchor=True)
        else:
            carried = [item for item in robot.map.landmarks if not item.loaded]
            move_robot(robot, pose, covariance, None, anchor=True)
        self._matched_share = 1.0
        moved = set(carried)
        pairs = [pair for pair in self._pairs(placement, pattern, others) if pair[1] in moved]
        self._merge(pairs, [item for item in others if item not in moved], stddev)

    def _merge(
        self, pairs: list[tuple[Landmark, Landmark]], old: list[Landmark], stddev: float
    ) -> None:
        """Merges the pattern's pairs, and then whatever else that brings together."""
        robot = self._robot
        self._new_points.clear()
        robot.map.remove_landmarks(merge_landmarks(robot, pairs, stddev**2) if pairs else [])
        old = [item for item in old if item.alive]
        if not pairs or not old:
            return
        known = set(old)
        new = [
            i for i in robot.map.anonymous()[0] if not (i.kind == LINE or i.loaded or i in known)
        ]
        gaps, nearest = cKDTree(self._robot.map.positions(old)).query(
            self._robot.map.positions(new)
        )
        close = {
            old[j]: item
            for item, gap, j in zip(new, gaps, nearest, strict=True)
            if gap <= _SAME * stddev and item.born > max(old[j].born, old[j].fused_at)
        }
        if close:
            robot.map.remove_landmarks(merge_landmarks(robot, list(close.items()), stddev**2))
