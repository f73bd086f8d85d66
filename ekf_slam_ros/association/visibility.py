"""Learns where a sensor reliably detects landmarks, so that a miss there means something."""

import math

import numpy as np

from ekf_slam_ros.geometry.arrays import Array, Indices, Mask

_BEARING_BINS = 24
_RANGE_BINS = 28
_NEAREST = 0.25  # m; each bin reaches a quarter farther than the one before
_ENOUGH = 8  # chances
_RELIABLE = 0.5
_MEMORY = 500  # chances


class Visibility:
    def __init__(self) -> None:
        self._chances, self._hits = np.zeros((2, _RANGE_BINS * _BEARING_BINS))

    @staticmethod
    def cells(points_in_base: Array) -> Indices:
        x, y = points_in_base.T
        rings = np.log(np.maximum(np.hypot(x, y), _NEAREST) / _NEAREST) / math.log(1.25)
        sectors = (np.arctan2(y, x) / math.tau * _BEARING_BINS) // 1 % _BEARING_BINS
        return np.asarray(np.minimum(rings // 1, _RANGE_BINS - 1) * _BEARING_BINS + sectors, int)

    def learn(self, cells: Indices, seen: Mask) -> None:
        kept = np.where(self._chances[cells] < _MEMORY, 1.0, 1 - 1 / _MEMORY)
        self._chances[cells] = kept * self._chances[cells] + 1
        self._hits[cells] = kept * self._hits[cells] + seen

    def is_known(self, cells: Indices) -> Mask:
        return np.asarray(self._chances[cells] >= _ENOUGH)

    def is_reliable(self, cells: Indices) -> Mask:
        return self.is_known(cells) & (self._hits[cells] >= _RELIABLE * self._chances[cells])
