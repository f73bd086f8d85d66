"""How much better the odometry is than the defaults allow for, as runs of ranges show it.

A range holds the pose in one direction only, so much rests on the odometry between two.
"""

from collections.abc import Hashable

import numpy as np

from ekf_slam_ros.geometry.arrays import Array

GRADES = 10.0 ** np.arange(-2.5, 0.1, 0.5)  # factors on its variance
_MEMORY = 0.9  # per run of ranges; the ground changes
_MAX_OPEN = 200


class OdometryGrade:
    def __init__(self) -> None:
        self._settled = np.zeros(len(GRADES))
        self._open: dict[Hashable, Array] = {}

    def at_most(self, chance: float) -> float:
        """The grade that it is no worse than, with that chance."""
        belief = self._settled + sum(self._open.values())
        below = np.exp(belief - belief.max()).cumsum()
        return float(GRADES[below.searchsorted(chance * below[-1])])

    def note(self, run: Hashable, log_evidence: Array) -> None:
        """Of each grade, by a run that may still grow."""
        if run in self._open or len(self._open) < _MAX_OPEN:
            self._open[run] = log_evidence

    def settle(self, run: Hashable) -> None:
        self._settled = _MEMORY * self._settled + self._open.pop(run, 0.0)
