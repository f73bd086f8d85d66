"""A landmark in the filter: its rows, and what else is known of it."""

import math
from dataclasses import dataclass

from ekf_slam_ros.filters.stochastic_map import Block
from ekf_slam_ros.perception.scan_features import POINT
from ekf_slam_ros.pipeline.records import LandmarkId

MAX_TRUST = 20.0  # misses that an established or loaded landmark survives


@dataclass(eq=False, slots=True)
class Landmark:
    id: LandmarkId | None
    block: Block
    born: float = -math.inf
    """The stamp at which it was mapped; minus infinity if it was loaded."""
    number: int = 0
    """Counts the landmarks mapped before it."""
    exact: bool = False
    fused_at: float = -math.inf
    moved_at: float = -math.inf
    """When it was last found to have moved, and mapped anew."""
    alive: bool = True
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
    on_trial: bool = False
    """Mapped at first sight, and not yet part of the published map."""
    is_suspect: bool = False
    """Not matched since it was mapped, or missed more than seen, and held back likewise."""
    hits: int = 1
    trust: float = MAX_TRUST
    distinct: tuple["Landmark", ...] = ()
    """Close neighbours that were seen together with it."""

    @property
    def loaded(self) -> bool:
        return self.born == -math.inf

    @property
    def reach(self) -> float:
        """How far a line extends from its point, at most. Zero for other landmarks."""
        return self.block.reach

    def extend(self, low: float, high: float) -> None:
        """Lets a line reach at least that far either way."""
        self.extent = min(self.extent[0], low), max(self.extent[1], high)
        self.block.reach = max(map(abs, self.extent))

    def tell_from(self, other: "Landmark") -> None:
        if other not in self.distinct:
            self.distinct = (*(item for item in self.distinct if item.alive), other)
