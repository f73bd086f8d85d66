"""Whether one set-up explains the data far better than another."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from ekf_slam_ros.geometry.arrays import Array

PROVEN = math.log(1e6)
"""Log odds. Some hundred set-ups are tried, again and again, and hardly any may win by chance."""
LEARNABLE = 5.0
"""Prior deviations, within which driving learns an error by itself."""

_DECISIVE = math.log(5)  # of one stretch's ratio; a slip or a misread can be of any size
_PLAIN = 2.5  # times the usual miss, which its noise seldom reaches
_LASTING = 0.05  # of the stretches; a fault of the set-up shows wherever it can
_DISSENT = 0.15


def log_ratios(given: Array, other: Array, floor: float) -> Array:
    """For each stretch that both can judge. A miss has two dimensions, so with its size unknown
    the likelihood goes with its inverse square."""
    ratios = np.log((given + floor) / (other + floor))
    return 2 * np.nan_to_num(ratios).clip(-_DECISIVE, _DECISIVE)


def log_odds(given: Array, other: Array, floor: float) -> float:
    """For the set-up with the `other` misses. Zero unless it is proven: it must win clearly, and
    nearly always, wherever the two differ by more than its own usual miss."""
    ratios = log_ratios(given, other, floor)
    if (total := float(ratios.sum())) < PROVEN:
        return 0.0
    telling = ratios[np.maximum(given, other) > _PLAIN * (np.nanmedian(other) + floor)]
    if telling.sum() < PROVEN or len(telling) < _LASTING * np.isfinite(other).sum():
        return 0.0
    is_clear = np.median(telling) > 2 * math.log(_PLAIN) and (telling < 0).mean() < _DISSENT
    return total if is_clear else 0.0


def best_of(cost: Callable[[float], float], coarse: Iterable[float], step: float) -> float:
    """The value of least cost, to a 64th of the step between the `coarse` ones."""
    least, best = min((cost(value), value) for value in coarse)
    for _ in range(6):
        step /= 2
        least, best = min((least, best), *((cost(v), v) for v in (best - step, best + step)))
    return float(best)
