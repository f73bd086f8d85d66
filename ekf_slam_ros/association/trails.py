"""What each id has lately been seen to do, whatever the filter made of it.

A trail is a running majority vote on where an id is in the track frame. Trails confirm new
landmarks, expose misread ids, and are the evidence for finding a lost robot.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass

from ekf_slam_ros.association.dead_reckoning import Waypoint

MAX_TRAILS = 5000
EXPIRY = 30.0  # s without a sighting
_AGREEMENT = 16.0  # squared deviations
_TOLERANCE = 0.05  # m, so that noise set too small cannot prevent all agreement
_RIVAL_TIME = 3.0  # s


@dataclass(slots=True)
class Trail:
    point: tuple[float, float]
    variance: float
    reach: float
    seen_from: Waypoint
    since: float
    """When the present run of votes or misses began."""
    votes: int = 1
    misses: int = 0
    """Agreeing sightings that the gate refused since it last passed one."""
    heading: tuple[float, float] | None = None
    """The marker's heading in the track frame, and its variance."""

    def variance_at(self, now: Waypoint) -> float:
        return self.variance + now.drift_since(self.seen_from, self.reach)

    def agrees(self, point: tuple[float, float], variance: float) -> bool:
        gap = math.dist(point, self.point)
        return gap <= _TOLERANCE + math.sqrt(_AGREEMENT * variance)


class Trails:
    def __init__(self) -> None:
        self._trails: dict[Hashable, Trail] = {}

    def __len__(self) -> int:
        return len(self._trails)

    def get(self, key: Hashable) -> Trail | None:
        return self._trails.get(key)

    def items(self) -> list[tuple[Hashable, Trail]]:
        return list(self._trails.items())

    def observe(self, key: Hashable, seen: Trail, fused: bool) -> Trail | None:
        """Counts a sighting. Returns the id's trail, unless the sighting voted against it."""
        trail = self._trails.get(key)
        now = seen.seen_from
        if trail is not None and now.stamp - trail.seen_from.stamp <= EXPIRY:
            if fused:
                seen.votes = trail.votes + 1
            elif trail.agrees(seen.point, seen.variance + trail.variance_at(now)):
                seen.votes, seen.misses = trail.votes + 1, trail.misses
                seen.since = trail.since if trail.misses else seen.since
            elif min(trail.votes, trail.misses) > 1:
                trail.votes, trail.misses = trail.votes - 1, min(trail.misses - 1, 10)
                return None
        seen.misses += not fused
        self._trails.pop(key, None)
        self._trails[key] = seen  # the dictionary stays sorted by recency
        if len(self._trails) > MAX_TRAILS:
            del self._trails[next(iter(self._trails))]
        return seen

    def is_misread(self, trail: Trail) -> bool:
        """Whether another id, absent just now, is seen at the same spot more often."""
        for rival in reversed(self._trails.values()):
            age = trail.seen_from.stamp - rival.seen_from.stamp
            if age > _RIVAL_TIME:
                break
            outvoted = rival.votes > trail.votes and age > 0
            if outvoted and rival.agrees(trail.point, trail.variance + rival.variance):
                return True
        return False
