"""What an estimate was a little while ago, before any trouble now coming to light."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from ekf_slam_ros.geometry.arrays import Array

_EVERY = 1.0  # s
_KEPT = 5


class Rollback:
    def __init__(self) -> None:
        self._past: deque[tuple[float, Array]] = deque(maxlen=_KEPT)

    def record(self, stamp: float, value: Array | Sequence[float]) -> None:
        if not self._past or stamp - self._past[-1][0] >= _EVERY:
            self._past.append((stamp, np.array(value)))

    def rewind(self) -> tuple[float, Array] | None:
        """The oldest stamp and value. Later ones are tainted, and forgotten."""
        if not self._past:
            return None
        oldest = self._past[0]
        self._past.clear()
        self._past.append(oldest)
        return oldest
