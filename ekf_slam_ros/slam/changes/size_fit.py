"""Fits the sightings of a landmark that is left out, as a tag of unknown size that stands still.

A tag at p, whose ranges read s times too long, is seen from c along the ray s (p - c). So s is
minus the slope of the rays' regression on c. The poses are taken as known.
"""

import math
from collections import deque

import numpy as np

from ekf_slam_ros.slam.changes.kinds import OTHER_SIZE, RESIZED

_SPACING = 0.2  # m between viewpoints; sightings from one place say nothing of the slope
_VIEWPOINTS = 64  # about two passes


class SizeFit:
    """Positions are complex numbers, in the map. It starts anew at a sighting that does not fit."""

    def __init__(self) -> None:
        self._seen = deque[tuple[complex, complex, float]](maxlen=_VIEWPOINTS)
        self._sensor = self._ray = 0j
        self._slope, self.stddev = 1.0, math.inf

    @property
    def scale(self) -> float:
        """1, unless the fit shows another size."""
        gap = abs(self._slope - 1)
        return self._slope if gap > max(OTHER_SIZE * self._slope, 3 * self.stddev) else 1.0

    def add(self, sensor: complex, ray: complex, blur: float) -> bool:
        """`blur` is three deviations of the ray. True if it fits the earlier ones."""
        away = sensor - self._sensor
        residual = ray - self._ray + self._slope * away
        fits = bool(self._seen) and abs(residual) < math.hypot(blur, 3 * self.stddev * abs(away))
        if not fits:
            self._seen.clear()
        if not fits or abs(sensor - self._seen[-1][0]) > _SPACING:
            self._seen.append((sensor, ray, (3 / blur) ** 2))
            self._solve()
        return fits

    def _solve(self) -> None:
        sensors, rays, weights = np.array(self._seen).T
        shares = weights / weights.sum()
        self._sensor, self._ray = complex(shares @ sensors), complex(shares @ rays)
        away, prior = sensors - self._sensor, RESIZED.stddev[0] ** -2
        information = prior + (weights @ abs(away) ** 2).real
        slope = (prior - (weights @ (away.conj() * (rays - self._ray))).real) / information
        self._slope, self.stddev = min(max(float(slope), 0.25), 4.0), float(information) ** -0.5
