"""A laser scan's valid returns, cut into runs that lie on one surface."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ekf_slam_ros.geometry.arrays import Array, Indices

_GRAZING = 1 / math.tan(math.radians(8))  # beams this oblique still count as on one surface
_FAR = 5.0  # m, beyond which returns get no more of an outline's points
_MAX_SKIPPED = 3  # invalid beams inside a run


class Scan:
    """Beams are numbered by rising angle, whichever way the scanner counts."""

    def __init__(
        self, ranges: Array, first: float, step: float, limits: tuple[float, float]
    ) -> None:
        ranges = np.array(ranges, dtype=float)
        if step < 0:
            ranges, first, step = ranges[::-1], first + step * (len(ranges) - 1), -step
        full_turn = round(math.tau / step)
        self.is_circular = len(ranges) >= full_turn
        self.ranges = ranges[:full_turn]
        self._open = self.ranges >= limits[1]
        self.ranges[~((self.ranges > max(limits[0], 0.0)) & (self.ranges < limits[1]))] = np.nan
        self.first, self.step = first, step

    def free_range(self, bearings: Array, reach: float) -> Array:
        """How far the beams about each bearing all went; NaN if all are invalid or out of view.

        A beam that met nothing counts as having gone `reach`.
        """
        middle = np.rint((bearings - self.first) % math.tau / self.step).astype(int)
        beams = middle[:, None] + (-1, 0, 1)
        padded = np.append(np.where(self._open, reach, self.ranges), np.nan)
        count = len(self.ranges)
        around = padded[beams % count if self.is_circular else beams.clip(-1, count)]
        return np.asarray(np.fmin.reduce(around, axis=1))

    def outline(self, most: int) -> Array:
        """Up to so many returns as `[x, y, 0]`, spread evenly over what they lie on."""
        beams = np.flatnonzero(np.isfinite(self.ranges))
        swept = np.minimum(self.ranges[beams], _FAR).cumsum()
        taken = (
            swept.searchsorted(np.linspace(0, swept[-1], most))
            if len(beams) > most
            else slice(None)
        )
        ranges, angles = self.ranges[beams[taken]], self.first + self.step * beams[taken]
        return np.column_stack([ranges * np.cos(angles), ranges * np.sin(angles), 0 * ranges])

    def runs(self, stddev: float) -> list["Run"]:
        beams = np.flatnonzero(np.isfinite(self.ranges))
        if len(beams) < 2:
            return []
        ranges = self.ranges[beams]
        apart = np.diff(beams, prepend=beams[-1] - len(self.ranges))
        before = np.roll(ranges, 1)
        allowed = 4 * stddev + np.minimum(ranges, before) * self.step * apart * _GRAZING
        starts = (np.abs(ranges - before) > allowed) | (apart > _MAX_SKIPPED + 1)
        starts[0] |= not self.is_circular
        if not starts.any():
            starts[ranges.argmax()] = True  # an unbroken room: its farthest point is a corner
        turn = int(starts.argmax())
        beams = np.concatenate([beams[turn:], beams[:turn] + len(self.ranges)])
        ranges, angles = np.roll(ranges, -turn), self.first + self.step * beams
        points = np.column_stack([ranges * np.cos(angles), ranges * np.sin(angles)])
        edges = [*np.flatnonzero(np.roll(starts, -turn)).tolist(), len(beams)]
        return [Run(beams[a:b], ranges[a:b], points[a:b]) for a, b in pairwise(edges) if b - a > 2]

    def stands_out(self, run: "Run", margin: float) -> bool:
        """Whether both its edges are its own: nothing nearer, nor the end of the view, cuts it."""
        count = len(self.ranges)
        for beam, own in (
            (run.beams.item(0) - 1, run.ranges.item(0)),
            (run.beams.item(-1) + 1, run.ranges.item(-1)),
        ):
            if not (self.is_circular or 0 <= beam < count):
                return False
            if self.ranges.item(beam % count) < own + margin:
                return False
        return True


@dataclass
class Run:
    beams: Indices
    ranges: Array
    points: Array
