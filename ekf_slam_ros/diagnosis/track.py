"""The path that odometry gives by itself."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ekf_slam_ros.geometry.arc import chords
from ekf_slam_ros.geometry.arrays import Array

_STILL = 1e-3  # m/s and rad/s


@dataclass(frozen=True)
class Track:
    stamps: Array
    moves: Array
    """The arc up to each stamp, forward and to the left, as complex numbers."""
    turns: Array

    @classmethod
    def of_arcs(cls, stamps: Array, arcs: Array) -> "Track":
        return cls(stamps, arcs[:, 0] + 1j * arcs[:, 1], arcs[:, 2])

    def mirrored(self) -> "Track":
        return replace(self, moves=self.moves.conj(), turns=-self.turns)

    def scaled(self, distance: float, turn: float = 1.0) -> "Track":
        return replace(self, moves=distance * self.moves, turns=turn * self.turns)

    @cached_property
    def headings(self) -> Array:
        return self.turns.cumsum()

    @cached_property
    def _places(self) -> Array:
        facing = np.exp(1j * (self.headings - self.turns))
        return (self.moves * chords(self.turns) * facing).cumsum()

    @cached_property
    def _travel(self) -> Array:
        return (abs(self.moves) + abs(self.turns)).cumsum()

    @property
    def mostly_reverses(self) -> bool:
        return bool(self.moves.real.sum() < 0)

    @property
    def standstills(self) -> Array:
        """When each starts and ends."""
        is_still = abs(self.moves[1:]) + abs(self.turns[1:]) < _STILL * np.diff(self.stamps)
        edges = np.flatnonzero(np.diff(is_still, prepend=False, append=False))
        return self.stamps[edges].reshape(-1, 2)

    def at(self, stamps: Array) -> tuple[Array, Array]:
        """Places and headings. Before its start and after its end, it stands still."""
        places = np.interp(stamps, self.stamps, self._places)
        return places, np.interp(stamps, self.stamps, self.headings)

    def travel_at(self, stamps: Array) -> Array:
        """Metres driven plus radians turned."""
        return np.interp(stamps, self.stamps, self._travel)

    def covers(self, stamps: Array) -> Array:
        return (stamps >= self.stamps[0]) & (stamps <= self.stamps[-1])
