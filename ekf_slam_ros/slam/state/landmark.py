"""A landmark in the filter: its rows, and what else is known of it."""

import math
from dataclasses import dataclass
from enum import Enum, auto

from ekf_slam_ros.filters.stochastic_map import Block
from ekf_slam_ros.perception.scan_features import POINT
from ekf_slam_ros.slam.inputs.records import LandmarkId

MAX_TRUST = 20.0  # misses that an established or loaded landmark survives


class Status(Enum):
    TENTATIVE = auto()
    """Mapped at first sight, and removed unless it is soon seen again."""
    UNCONFIRMED = auto()
    """Not matched since it was mapped, or missed more than seen. Neither is published."""
    CONFIRMED = auto()
    FIXED = auto()
    """Loaded, and known exactly."""
    REMOVED = auto()


@dataclass(eq=False, slots=True)
class Landmark:
    id: LandmarkId | None
    block: Block
    born: float = -math.inf
    """The stamp at which it was mapped; minus infinity if it was loaded."""
    number: int = 0
    """Counts the landmarks mapped before it."""
    status: Status = Status.CONFIRMED
    fused_at: float = -math.inf
    moved_at: float = -math.inf
    """When it was last found to have moved, and mapped anew."""
    merged_into: "Landmark | None" = None
    is_identified: bool = False
    """Whether a sensor has matched it by its id, so that no anonymous sighting is of it."""

    kind: str = POINT
    radius: float = math.nan
    extent: tuple[float, float] = (0.0, 0.0)
    sensor: str = ""
    """The one that mapped it, and so can vouch that it has gone."""
    finder: str = ""
    """The robot of a team that mapped it."""
    hits: int = 1
    trust: float = MAX_TRUST
    misfit: float = 0.0
    """For a line, the running mean of what corrections have left of its offset's residual."""
    distinct: tuple["Landmark", ...] = ()
    """Close neighbours that were seen together with it."""

    @property
    def exact(self) -> bool:
        return self.status is Status.FIXED

    @property
    def alive(self) -> bool:
        return self.status is not Status.REMOVED

    @property
    def loaded(self) -> bool:
        return self.born == -math.inf

    @property
    def known_at(self) -> float:
        """When it was last mapped or fused."""
        return max(self.born, self.fused_at)

    @property
    def reach(self) -> float:
        """How far a line extends from its point, at most. Zero for other landmarks."""
        return self.block.reach

    def confirm(self) -> None:
        if self.status in (Status.TENTATIVE, Status.UNCONFIRMED):
            self.status = Status.CONFIRMED

    def extend(self, low: float, high: float) -> None:
        """Lets a line reach at least that far either way."""
        self.extent = min(self.extent[0], low), max(self.extent[1], high)
        self.block.reach = max(map(abs, self.extent))

    def tell_from(self, other: "Landmark") -> None:
        if other not in self.distinct:
            self.distinct = (*(item for item in self.distinct if item.alive), other)
