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
        """The points are complex numbers."""
        logs = np.log(points_in_base / _NEAREST + 1e-300)
        rings = np.minimum(np.maximum(logs.real, 0.0) // math.log(1.25), _RANGE_BINS - 1)
        sectors = logs.imag // (math.tau / _BEARING_BINS) % _BEARING_BINS
        return (rings * _BEARING_BINS + sectors).astype(int)

    def learn(self, cells: Indices, seen: Mask) -> None:
        chances = self._chances[cells]
        kept = 1 - (chances >= _MEMORY) / _MEMORY
        self._chances[cells], self._hits[cells] = (
            kept * chances + 1,
            kept * self._hits[cells] + seen,
        )

    def is_known(self, cells: Indices) -> Mask:
        return np.asarray(self._chances[cells] >= _ENOUGH)

    def is_reliable(self, cells: Indices) -> Mask:
        return self.is_known(cells) & (self._hits[cells] >= _RELIABLE * self._chances[cells])
