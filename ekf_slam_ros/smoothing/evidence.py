"""Everything a run measured, as arrays: the smoother's input."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from ekf_slam_ros.geometry.arrays import Array, Indices, Mask


@dataclass
class Steps:
    """Odometry. Row k of each array is the step from `stamps[k]` to `stamps[k + 1]`.

    A team's runs are laid end to end, each `period` later than the one before.
    """

    stamps: Array
    arcs: Array
    variances: Array
    steady: Array
    """The arcs at low-pass filtered speeds, where the calibration's Jacobian is evaluated."""
    gyro: Array
    """Each step's `seconds`, and 1 if its turn is a gyro's."""
    borders: Array = field(default_factory=lambda: np.zeros(0))
    """A stamp between each robot's run and the next one's."""
    period: float = 0.0

    def robots(self, stamps: Array) -> Indices:
        return np.searchsorted(self.borders, stamps)


@dataclass
class Readings:
    """One sensor's measurements of one kind, a row each, in stamp order."""

    sensor: str
    kind: str
    persistence: float
    """Correlation length of the Gauss-Markov error: in travel, or for fixes in seconds."""
    stamps: Array
    landmarks: Indices
    """Zeros for fixes, and robots' numbers for teammates."""
    anchors: Array
    """On the base: a ray's origin, the middle of a piece of wall, or the antenna."""
    measured: Array
    variances: Array
    shares: Array
    """The fraction of each variance that is Gauss-Markov error. The rest is white."""
    trusted: Mask
    """Whether the filter fused it, and did not reject it as an outlier."""
    mounts: Array
    """The sensor's position in the base's frame."""
    views: Array
    """The cosine of the angle off the middle of its view, and the angle to the left of it."""
    sizes: Array
    """Half a piece of wall's length; the variance that a fix states, or zero."""
    rises: Array | float = 0.0
    """The landmarks' heights above the sensor, for ranges along the slant and for a tilt."""
    ages: Array | None = None
    """For fixes, the time by which their error decorrelates. As in the filter, it runs faster for
    an error that is quicker than stated, and leaps when the receiver changes its state."""
    markers: Array | None = None
    """For sightings of teammates, the marker's pose on the teammate."""
    shifts: Array | float = 0.0
    """From the stamps to the same moments in the teammates' runs."""
    biases: Indices | None = None
    """For each reading, the numbers of its biases in `Evidence.biases`."""
    bias_jacobians: Array | None = None
    """Of each reading, by those."""

    def select(self, rows: Indices | Mask) -> "Readings":
        parts = vars(self).items()
        chosen: dict[str, Any] = {k: v[rows] for k, v in parts if isinstance(v, np.ndarray)}
        return replace(self, **chosen)


@dataclass
class Belief:
    """A Gaussian prior over some poses, calibrations and landmarks, in that order."""

    mean: Array
    information: sparse.spmatrix
    stamps: list[float] = field(default_factory=list)
    """Of the poses."""
    calibrations: list[int] = field(default_factory=list)
    """The numbers of their robots."""
    landmarks: list[int] = field(default_factory=list)


@dataclass
class BiasPrior:
    """A constant error of some of a sensor's readings, such as those of one landmark."""

    sensor: str
    key: str
    """Empty if its estimate is of no further use."""
    applied: float
    """The value for which the readings have been corrected."""
    mean: float
    variance: float
    """Zero if it is to stay as applied."""


@dataclass
class Guess:
    """An estimate of the variables, such as the optimiser starts from."""

    path: Array
    """Rows of `t, x, y, yaw`."""
    calibration: Array
    landmarks: list[Array]
    biases: dict[tuple[str, str], float] = field(default_factory=dict)
    """By `BiasPrior`'s sensor and key."""


@dataclass
class Evidence:
    steps: Steps
    readings: list[Readings]
    beliefs: list[Belief]
    exact_landmarks: list[int]
    exact_calibration: Mask
    exact_path: bool
    gate_probability: float
    breaks: Array
    """Rows of start, end and extra variances of `x, y, yaw`, for motion that odometry missed."""
    biases: list[BiasPrior] = field(default_factory=list)
