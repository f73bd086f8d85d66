"""Motion at constant speed and turn rate: the exponential map of SE(2).

An arc is `[forward, left, turn]`: the body's velocities times the duration.
"""

import math

import numpy as np

from ekf_slam_ros.geometry.arrays import Array

_SERIES_BELOW = 1e-3  # rad; under it the series is exact to rounding and the quotient is not


def chord_factors(turn: float) -> tuple[float, float]:
    """How far ahead and to the left a unit-length arc ends."""
    half = turn / 2
    shortening = math.sin(half) / half if half else 1.0
    return shortening * math.cos(half), shortening * math.sin(half)


def chords(turns: Array) -> Array:
    """`chord_factors` of many arcs, as complex numbers."""
    return np.sinc(turns / math.tau) * np.exp(0.5j * turns)


def arc_to_pose(arc: Array) -> Array:
    """Where the arc ends, seen from where it starts."""
    forward, left, turn = arc.tolist()
    ahead, aside = chord_factors(turn)
    return np.array([ahead * forward - aside * left, aside * forward + ahead * left, turn])


def chord_slopes(turn: float) -> tuple[float, float]:
    """Derivatives of `chord_factors`."""
    if abs(turn) < _SERIES_BELOW:
        return -turn / 3 + turn**3 / 30, 0.5 - turn**2 / 8
    ahead, aside = chord_factors(turn)
    return (math.cos(turn) - ahead) / turn, (math.sin(turn) - aside) / turn


def pose_to_arc(pose: Array) -> Array:
    """The arc that ends at `pose`."""
    x, y, turn = pose.tolist()
    ahead, aside = chord_factors(turn)
    norm = ahead**2 + aside**2
    return np.array([(ahead * x + aside * y) / norm, (ahead * y - aside * x) / norm, turn])
