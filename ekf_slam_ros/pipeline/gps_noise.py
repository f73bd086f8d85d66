"""Learns how a receiver really errs, by comparing its steps with the odometry's.

A bank of tiny Kalman filters runs side by side, one for each guess at the white and the
wandering deviation, as multiples of the stated one. Each block of a few seconds casts one
bounded vote, so a spell of wheel slip or multipath cannot outvote the receiver's record.
"""

import math

import numpy as np

from ekf_slam_ros.geometry.arrays import Array

_WHITE = 0.32 * 1.5 ** np.arange(-4, 14)
_WANDER = 0.95 * 1.5 ** np.arange(-3, 13)
_BLOCK_TIME = 3.0  # s
_BLOCK_FIXES = 5
_VOTE = 4.0  # the most log-likelihood that one block can hold against a guess
_MEMORY = 0.98  # per block
_OUTLIER = 25.0  # squared deviations
_OUTLIER_DENSITY = 0.05 / (math.pi * 100.0**2)  # 1/m^2


class GpsNoise:
    def __init__(self, wander_share: float) -> None:
        white, wander = (grid.ravel() ** 2 for grid in np.meshgrid(_WHITE, _WANDER))
        # A constant offset shows in no step, so never believe less than the stated total.
        possible = white + wander >= 0.99
        self._white, self._wander = white[possible], wander[possible]
        off_white = np.log(self._white / max(1 - wander_share, 0.01))
        off_wander = np.log(self._wander / max(wander_share, 0.1))
        self._prior = -0.5 * np.abs(off_white) - 1.5 * np.abs(off_wander)
        self._prior = self._prior.clip(-1.5 * _VOTE)
        self._score = np.zeros(len(self._white))
        self._block = np.zeros(len(self._white))
        self._block_time, self._block_fixes = 0.0, 0
        self.white, self.wander = 1 - wander_share, wander_share
        """The variances to use, as multiples of the stated one."""
        self.restart()

    def restart(self) -> None:
        """Forgets the receiver's present error, but not what it is like."""
        self._started = False

    def observe(
        self, misstep: Array, drift: float, stated: float, elapsed: float, memory: float
    ) -> None:
        """Takes a fix's step less the odometry's, which may have drifted by variance `drift`.

        Each filter follows `gap`, the fixes' running offset from the track, and its `wander` part.
        """
        white, wander = self._white * stated, self._wander * stated
        if not self._started:
            self._started = True
            self._gap = np.zeros(len(white), dtype=complex)
            self._lingering = np.zeros(len(white), dtype=complex)
            self._gap_var, self._cross, self._lingering_var = white.copy(), 0 * white, wander.copy()
            self._missed = np.zeros(len(white), dtype=bool)
        fade, fresh = 1 - memory, wander * (1 - memory**2)
        self._gap -= fade * self._lingering + complex(*misstep)
        self._lingering *= memory
        self._gap_var += fade * (fade * self._lingering_var - 2 * self._cross) + fresh + drift
        self._cross = memory * (self._cross - fade * self._lingering_var) + fresh
        self._lingering_var = memory**2 * self._lingering_var + fresh

        variance = self._gap_var + white
        surprise = np.abs(self._gap) ** 2 / variance
        self._block += np.log(np.exp(-surprise / 2) / (math.tau * variance) + _OUTLIER_DENSITY)
        missed = surprise > _OUTLIER
        weight = ~missed / variance
        self._lingering -= self._cross * weight * self._gap
        self._lingering_var -= self._cross**2 * weight
        kept = 1 - self._gap_var * weight
        self._gap, self._cross, self._gap_var = (
            self._gap * kept,
            self._cross * kept,
            self._gap_var * kept,
        )
        jumped = missed & self._missed
        self._gap[jumped], self._gap_var[jumped], self._cross[jumped] = 0, white[jumped], 0
        self._missed = missed

        self._block_time += elapsed
        self._block_fixes += 1
        if self._block_time >= _BLOCK_TIME and self._block_fixes >= _BLOCK_FIXES:
            self._vote()

    def _vote(self) -> None:
        relative = np.exp(self._block - self._block.max())
        self._score = _MEMORY * self._score + np.log(relative + math.exp(-_VOTE))
        self._block[:], self._block_time, self._block_fixes = 0.0, 0.0, 0
        belief = self._score + self._prior
        weights = np.exp(belief - belief.max())
        weights /= weights.sum()
        self.white = math.exp(weights @ np.log(self._white))
        self.wander = math.exp(weights @ np.log(self._wander))
