"""Finds the landmarks that are no longer seen from where they should be.

Misses in one pass are not independent, so only whole passes count. Nor are passes behind a wall.
So the rate of missed passes is learnt, apart for places from which the landmark was seen before.
"""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from ekf_slam_ros.association.chances import FALSE_ALARM
from ekf_slam_ros.association.visibility import Visibility, cell_of
from ekf_slam_ros.geometry.pose import as_complex
from ekf_slam_ros.slam.inputs.stored_map import MOVED, OK
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.robot import Robot

_LOOK = 0.7  # m and rad of travel between two looks
_PASS = 3  # looks; fewer may only have grazed the edge of the view
_NEAREST = 12  # landmarks that are looked for
_SAME_VIEW = 1.0  # m and rad
_OPEN = 0.1  # a rate of missed passes beyond which walls, not chance, are taken to cause them


@dataclass(slots=True)
class _Passes:
    viewpoint: tuple[complex, float] | None = None
    """Where it lay on the base, and the base's heading, at the last look that saw it."""
    missed: tuple[int, int] = (0, 0)
    """Passes since then: elsewhere, and by that viewpoint."""


@dataclass(slots=True)
class _Pass:
    looks: int = 0
    is_seen: bool = False
    is_familiar: bool = False


class Presence:
    def __init__(self, robot: Robot) -> None:
        self._robot, self._visibility, self._then = robot, Visibility(), robot.waypoint
        self._history: dict[Landmark, _Passes] = {}
        self._passing: dict[Landmark, _Pass] = {}
        self._around, self._searched_at = list[tuple[Landmark, complex]](), complex(math.nan)
        self._passes, self._missed = [5.0, 5.0], [0.25, 0.25]
        """With a prior of one in twenty."""

    def look(self, reach: float) -> Iterator[tuple[Landmark, int]]:
        """Call it after a frame with ids. Gives each landmark that is found to be missing, and
        how often it was passed."""
        robot, then = self._robot, self._then
        if robot.waypoint.travel - then.travel < _LOOK or robot.doubt:
            return
        self._then, (x, y, yaw), passing = robot.waypoint, robot.pose.tolist(), {}
        for landmark, ray in self._nearest(complex(x, y), reach):
            point = ray * cmath.rect(1.0, -yaw)
            if (
                abs(point) < reach
                and landmark.id is not None
                and landmark.health.state in (OK, MOVED)
            ):
                passing[landmark] = own = self._passing.pop(landmark, None) or _Pass()
                self._note(landmark, own, point, yaw, landmark.health.last_seen > then.stamp)
        ended, self._passing = self._passing, passing
        for landmark, own in ended.items():
            if own.looks >= _PASS and (count := self._end(landmark, own)):
                yield landmark, count

    def _nearest(self, here: complex, reach: float) -> list[tuple[Landmark, complex]]:
        """With the ray to each. The map is searched only when the robot has got to another part."""
        robot = self._robot
        if not abs(here - self._searched_at) < reach / 2:
            near = [*islice(robot.map.open_around(robot.pose[:2]), 2 * _NEAREST)]
            places = as_complex(robot.map.positions(near)).tolist()
            self._around, self._searched_at = [*zip(near, places, strict=True)], here
        rays = [(own, place - here) for own, place in self._around if own.alive]
        return sorted(rays, key=lambda pair: abs(pair[1]))[:_NEAREST]

    def _note(self, item: Landmark, own: _Pass, point: complex, yaw: float, is_seen: bool) -> None:
        history, (ring, sector) = self._history.setdefault(item, _Passes()), cell_of(point)
        cell = ring // 2, sector // 2  # looks are few, so the cells are large
        own.looks += cell in self._visibility.reliable
        self._visibility.learn(cell, is_seen)
        if history.viewpoint is not None:
            turned = math.remainder(yaw - history.viewpoint[1], math.tau)
            own.is_familiar |= abs(point - history.viewpoint[0]) + abs(turned) < _SAME_VIEW
        if is_seen:
            own.is_seen, history.missed, history.viewpoint = True, (0, 0), (point, yaw)

    def _end(self, landmark: Landmark, own: _Pass) -> int:
        history, where = self._history[landmark], int(own.is_familiar)
        self._passes[where] += 1
        if own.is_seen or not landmark.alive or landmark.id is None:
            return 0
        history.missed = history.missed[0] + 1 - where, history.missed[1] + where
        self._missed[where] += 1
        rate = (self._missed[where] - (count := history.missed[where])) / self._passes[where]
        return count if count > 1 and rate < _OPEN and rate**count < FALSE_ALARM else 0
