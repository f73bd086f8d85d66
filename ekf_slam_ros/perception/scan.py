"""A laser scan's valid returns, cut into runs that lie on one surface."""

import math
from dataclasses import dataclass

import numpy as np

from ekf_slam_ros.geometry.arrays import Array, Indices, Mask

_GRAZING = 1 / math.tan(math.radians(8))  # beams this oblique still count as on one surface
_FAR = 5.0  # m, beyond which returns get no more of an outline's points
_MAX_SKIPPED = 3  # invalid beams inside a run
_ABOUT = np.array([[-1], [0], [1]])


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
        beams = middle + _ABOUT
        padded = np.append(np.where(self._open, reach, self.ranges), np.nan)
        count = len(self.ranges)
        left, own, right = padded[beams % count if self.is_circular else np.minimum(beams, count)]
        return np.asarray(np.fmin(np.fmin(left, own), right))

    def outline(self, most: int) -> Array:
        """Up to so many returns as `[x, y, 0]`, spread evenly over what they lie on."""
        beams = np.isfinite(self.ranges).nonzero()[0]
        if len(beams) > most:
            swept = np.minimum(self.ranges[beams], _FAR).cumsum()
            beams = beams[swept.searchsorted(np.arange(most) / (most - 1) * swept[-1])]
        ranges, angles = self.ranges[beams], self.first + self.step * beams
        return np.array([ranges * np.cos(angles), ranges * np.sin(angles), 0 * ranges]).T

    def runs(self, stddev: float) -> "Runs | None":
        """None if it has no three returns in a row."""
        beams, count = np.isfinite(self.ranges).nonzero()[0], len(self.ranges)
        if len(beams) < 3:
            return None
        around = np.concatenate([beams[-1:] - count, beams])
        apart, before, ranges = beams - around[:-1], self.ranges[around[:-1]], self.ranges[beams]
        allowed = 4 * stddev + np.minimum(ranges, before) * self.step * apart * _GRAZING
        starts = (np.abs(ranges - before) > allowed) | (apart > _MAX_SKIPPED + 1)
        starts[0] |= not self.is_circular
        # In an unbroken room, the farthest point is a corner.
        edges = starts.nonzero()[0] if starts.any() else np.array([ranges.argmax()])
        if turn := edges.item(0):
            beams = np.concatenate([beams[turn:], beams[:turn] + count])
            ranges, edges = self.ranges[beams % count], edges - turn
        ends = np.append(edges[1:], len(beams))
        if not (kept := ends - edges > 2).any():
            return None
        points = ranges * np.exp(1j * (self.first + self.step * beams))
        return Runs(beams, ranges, points, edges[kept], ends[kept])

    def stand_out(self, runs: "Runs", margin: float) -> Mask:
        """For each, whether both its edges are its own: nothing nearer, nor the end of the view,
        cuts it."""
        edges, count = np.array([runs.starts, runs.ends - 1]), len(self.ranges)
        beside = runs.beams[edges] + ((-1,), (1,))
        is_cut = self.ranges[beside % count] < runs.ranges[edges] + margin
        if not self.is_circular:
            is_cut |= (beside < 0) | (beside >= count)
        return np.asarray(~(is_cut[0] | is_cut[1]))


@dataclass
class Runs:
    """The returns in order, with their points as complex numbers, and each run's slice of them."""

    beams: Indices
    ranges: Array
    points: Array
    starts: Indices
    ends: Indices
