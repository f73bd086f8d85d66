"""A landmark in the filter: its rows, and what else is known of it."""

import math
from dataclasses import dataclass, field

from ekf_slam_ros.association.chances import (
    MOBILE,
    MOBILE_TIME,
    MOVE_RATE,
    MOVED_SINCE_SAVED,
    MOVED_UNSEEN,
)
from ekf_slam_ros.association.existence import CEILING, CONFIRM, DETECTION, ESTABLISHED
from ekf_slam_ros.filters.stochastic_map import Block
from ekf_slam_ros.perception.scan_features import POINT
from ekf_slam_ros.slam.inputs.records import LandmarkId
from ekf_slam_ros.slam.inputs.stored_map import LEFT_OUT, MISSING, OK, LandmarkHealth

SAME_PLANE = 0.1
"""Metres within which two lasers see the same things. A mount that is level to a degree moves the
scan's plane by as much at 5 m."""

_RECENT = 50  # sightings, which give a root mean square to a tenth
_VISIT = 3.0  # s without a sighting, after which a landmark is out of view


@dataclass(eq=False, slots=True)
class Landmark:
    id: LandmarkId | None
    block: Block
    born: float = -math.inf
    """The stamp at which it was mapped; minus infinity if it was loaded."""
    number: int = 0
    """Counts the landmarks mapped before it."""
    exact: bool = False
    """Whether it was loaded with no uncertainty."""
    existence: float = CEILING
    """The log odds that it exists; minus infinity once it is removed."""
    detections: int = 1
    is_established: bool = True
    """Whether it was loaded, has a confirmed id, or has had `ESTABLISHED` detections."""
    fused_at: float = -math.inf
    moved_at: float = -math.inf
    """When it was last found to have moved, and mapped anew."""
    restored_at: float = -math.inf
    """When it was last taken into use again, after it had been left out."""
    suspicions: tuple[tuple[str, float], ...] = ()
    """The odds of each kind of change, by name, that its last test left."""
    is_met: bool = False
    """Whether that test has counted it."""
    merged_into: "Landmark | None" = None
    is_identified: bool = False
    """Whether a sensor has matched it by its id, so that no anonymous sighting is of it."""

    kind: str = POINT
    radius: float = math.nan
    extent: tuple[float, float] = (0.0, 0.0)
    height: float = math.nan
    """Its surveyed z, or that of the laser which mapped it."""
    category: str = ""
    range_scale: float = 1.0
    """For a tag of another size than its detector assumes: its measured range over the true one."""
    range_scale_stddev: float = 0.0
    health: LandmarkHealth = field(default_factory=LandmarkHealth)
    sensor: str = ""
    """The one that mapped it. Only its misses count against it."""
    finder: str = ""
    """The robot of a team that mapped it."""
    mean_residual: float = 0.0
    """For a line, the running mean of its offset's residual after each update."""
    distinct: tuple["Landmark", ...] = ()
    """Close neighbours that were seen together with it."""

    @property
    def alive(self) -> bool:
        return self.existence > -math.inf

    @property
    def is_confirmed(self) -> bool:
        return self.existence > CONFIRM or (self.is_established and self.alive)

    @property
    def loaded(self) -> bool:
        return self.born == -math.inf

    @property
    def known_at(self) -> float:
        """When it was last mapped or fused."""
        return max(self.born, self.fused_at)

    @property
    def in_place_since(self) -> float:
        """The stamp from which its sightings are of its present place in the map."""
        return math.inf if self.health.state in LEFT_OUT else max(self.moved_at, self.restored_at)

    @property
    def reach(self) -> float:
        """How far a line extends from its point, at most. Zero for other landmarks."""
        return self.block.reach

    def is_in_plane(self, height: float) -> bool:
        """Whether a laser at that height should see it. One of unknown height is in every plane."""
        return not abs(self.height - height) > SAME_PLANE

    def mobility(self, now: float) -> float:
        """The chance that it has moved again, if it did lately. Else zero."""
        return MOBILE if now - self.moved_at < MOBILE_TIME else 0.0

    def move_chance(self, now: float) -> float:
        """The chance that it has moved since it was last mapped or fused."""
        if self.known_at == -math.inf:
            return MOVED_SINCE_SAVED
        unseen = now - self.known_at
        return max(MOVED_UNSEEN * min(unseen / _VISIT, 1.0) ** 2, MOVE_RATE, self.mobility(now))

    def note_sighting(self, stamp: float, squared_residual: float) -> None:
        health = self.health
        health.sightings, health.last_seen = health.sightings + 1, stamp
        before = health.residual**2 if health.residual >= 0 else squared_residual
        health.residual = (
            before + (squared_residual - before) / min(health.sightings, _RECENT)
        ) ** 0.5
        if health.state == MISSING:
            health.state = OK

    def start_test(self, log_odds: float) -> None:
        """For a new landmark whose existence is still in question."""
        self.existence, self.is_established = log_odds, False

    def note_detection(self) -> None:
        self.existence = min(self.existence + DETECTION, CEILING)
        self.detections += 1
        self.is_established |= self.detections >= ESTABLISHED

    def absorb(self, other: "Landmark") -> None:
        """Adds a duplicate's evidence, as no sighting has counted for both."""
        self.existence = min(self.existence + max(other.existence, 0.0), CEILING)
        self.detections += other.detections
        self.is_established |= other.is_established or self.detections >= ESTABLISHED
        self.fused_at, other.merged_into = max(self.fused_at, other.fused_at), self

    def extend(self, low: float, high: float) -> None:
        """Lets a line reach at least that far either way."""
        self.extent = min(self.extent[0], low), max(self.extent[1], high)
        self.block.reach = max(map(abs, self.extent))

    def mark_distinct(self, other: "Landmark") -> None:
        if other not in self.distinct:
            self.distinct = (*(item for item in self.distinct if item.alive), other)
