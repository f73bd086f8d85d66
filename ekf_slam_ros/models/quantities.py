"""The table of everything that is estimated besides the poses and the landmarks' places.

The filter, the smoother, `tune`, the map file and `learnt` take names, priors and Jacobians from
here. docs/reference/architecture.md shows how to add a row.
"""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

ODOMETRY, SENSOR, LANDMARK = "odometry", "sensor", "landmark"
"""Owners. A landmark's quantity has one value for each id and each sensor that sees it."""

POINTS, RANGES, HEADINGS, LINES, FIXES = "points", "ranges", "headings", "lines", "fixes"
"""Kinds of measurement. In the filter, all of a laser's features count as `LINES`."""
STEEP_POINTS = "steep points"
"""Points well above or below their sensor. They also count as `POINTS`."""

_BEARINGS = POINTS, HEADINGS, LINES
_ALL = *_BEARINGS, RANGES, FIXES


@dataclass(frozen=True, eq=False)
class Quantity:
    """The Jacobians are those of the expected measurement. They take numbers or arrays of them,
    with vectors in the base's plane as complex numbers."""

    name: str
    """As its parameter is named, if it has one."""
    owner: str
    stddev: float
    """Of its prior."""
    default: float = 0.0
    diffusion: float = 0.0
    """Process noise: the variance gained per metre for the wheels, and per second otherwise."""
    jump: float = 0.0
    """The deviation of its change from one run to the next."""
    affects: tuple[str, ...] = ()
    """The kinds of measurement that depend on it. `tune` fits it to those."""
    online: tuple[str, ...] = ()
    """The kinds from which the filter learns it, under a spike-and-slab prior."""
    spike: float = 1e-4
    """The spike's variance over the slab's, `stddev` squared. In effect under a millimetre."""
    prior_odds: float = 1.0
    """Of the slab against the spike."""
    opens_early: bool = True
    """Whether it takes the slab without evidence, before its effect outgrows a linear step. False
    where other errors would then be learnt as this one."""
    by_pose: Callable[[Any, Any, Any], tuple[Any, Any]] | None = None
    """The shift and turn of the base that have the same effect, from the base's velocity and turn
    rate and the sensor's place on it."""
    by_range: Callable[[Any, Any], Any] | None = None
    """From the range and the `off_axis_term`."""
    by_bearing: Callable[[Any], Any] | None = None
    """From the angle to the left of the view's middle."""
    by_rise: Callable[[Any], Any] | None = None
    """The shift of the base that has the same effect, from a point's height above the sensor."""
    size: int = 1
    """Its rows in the state."""
    tolerance: float = math.inf
    """What a sound robot may be off by. A learnt value beyond it is reported as a change."""

    def is_change(self, deviation: float, stddev: float) -> bool:
        """Whether an estimate so far from its start is beyond tolerance, and known to a fifth."""
        return abs(deviation) > max(self.tolerance, 5 * stddev)


# The wheels' calibration may change by its prior deviation again in 5 km.
SCALE = Quantity("scale", ODOMETRY, 0.05, 1.0, diffusion=0.05**2 / 5e3, jump=0.01)
TURN_SCALE = Quantity("turn_scale", ODOMETRY, 0.1, 1.0, diffusion=0.1**2 / 5e3, jump=0.01)
DRIFT_PER_METER = Quantity(
    "yaw_drift_per_meter", ODOMETRY, 0.01, diffusion=0.01**2 / 5e3, jump=0.002
)
# What a driver leaves of the bias of a gyro that is inside its odometry.
DRIFT_PER_SECOND = Quantity("yaw_drift_per_second", ODOMETRY, 0.001)
# Wheels that roll turn about their axle, which is where the base is put.
ROTATION_CENTRE = Quantity("rotation_centre", ODOMETRY, 0.01)
# The rollers of mecanum and omni wheels slip more sideways than forwards. It multiplies `SCALE`.
SIDEWAYS_SCALE = Quantity("sideways_scale", ODOMETRY, 0.15, 1.0, tolerance=0.1)

# A cheap gyro as it leaves the factory and warms up. Its bias takes the row of `DRIFT_PER_SECOND`.
GYRO_BIAS = Quantity("gyro_bias", ODOMETRY, 0.02, diffusion=5e-5**2)
GYRO_SCALE = Quantity("gyro_scale", ODOMETRY, 0.02, 1.0)
# An IMU with no compass drifts by 4 degrees in ten minutes. One with a compass is seldom calibrated
# on its robot.
COMPASS_OFFSET = Quantity("compass_offset", SENSOR, 3.14, diffusion=0.003**2)
COMPASS_DISTURBANCE = Quantity("compass_disturbance", SENSOR, 0.3)

CALIBRATION = (
    *(SCALE, TURN_SCALE, DRIFT_PER_METER, DRIFT_PER_SECOND),
    *(GYRO_SCALE, ROTATION_CENTRE, SIDEWAYS_SCALE),
)
"""In the order of `Motion`'s Jacobian."""

TIME_OFFSET = Quantity(  # a driver's delay
    "time_offset",
    SENSOR,
    0.1,
    jump=0.01,
    affects=_ALL,
    online=_ALL,
    by_pose=lambda velocity, turn_rate, _mount: (velocity, turn_rate),
)
MOUNT_X = Quantity("mount_x", SENSOR, 0.05, affects=_ALL, by_pose=lambda *_: (1.0, 0.0))
# Turns show it, as the base is midway between the wheels. Along x they show `ROTATION_CENTRE`.
MOUNT_Y = Quantity(
    "mount_y",
    SENSOR,
    0.05,
    jump=0.003,
    affects=_ALL,
    online=(POINTS,),
    prior_odds=0.1,  # most sensors are on the centre line, where little can be mismeasured
    opens_early=False,
    by_pose=lambda *_: (1j, 0.0),
)
MOUNT_YAW = Quantity(  # a bracket's tolerance
    "mount_yaw",
    SENSOR,
    0.03,
    jump=0.003,
    affects=_BEARINGS,
    online=_BEARINGS,
    by_pose=lambda _velocity, _turn_rate, mount: (-1j * mount, 1.0),
)
RANGE_SCALE = Quantity(  # a tag's printed size
    "range_scale",
    SENSOR,
    0.03,
    1.0,
    jump=0.003,
    affects=(POINTS, RANGES),
    online=(POINTS,),
    # Its bias grows by its variance in each frame, and must stay negligible for a month.
    spike=1e-8,
    by_range=lambda distance, _off_axis: distance,
)
RANGE_CURVATURE = Quantity(  # a depth that is given for a range
    "range_curvature",
    SENSOR,
    0.3,
    jump=0.03,
    affects=(POINTS,),
    online=(POINTS,),
    spike=1e-6,
    by_range=lambda distance, off_axis: distance * off_axis,
)
RANGE_OFFSET = Quantity(
    "range_offset", SENSOR, 0.05, affects=(POINTS, RANGES), by_range=lambda *_: -1.0
)
BEARING_CURVATURE = Quantity(  # a principal point that is off the image's middle
    "bearing_curvature",
    SENSOR,
    0.05,
    jump=0.003,
    affects=(POINTS,),
    online=(POINTS,),
    spike=1e-6,
    opens_early=False,
    by_bearing=lambda aside: aside**2,
)
# A bracket's tolerance, and the sag of a mast. Each turns the sensor about that axis of the base.
# The filter learns them mostly from heights, which the graph lacks, so `tune` keeps its values.
MOUNT_ROLL, MOUNT_PITCH = TILT = tuple(
    Quantity(name, SENSOR, 0.05, jump=0.003, online=(STEEP_POINTS,), by_rise=shift, tolerance=0.05)
    for name, shift in (("mount_roll", lambda rise: -1j * rise), ("mount_pitch", lambda rise: rise))
)

# A camera that places things by the floor and is pitched by half a degree, a stereo pair whose
# disparity is half a pixel off, or tags that are blurred as much. Each errs by the range squared.
RANGE_SCALE_PER_METER = Quantity(
    "range_scale_per_meter",
    SENSOR,
    0.01,
    jump=0.001,
    affects=(POINTS,),
    online=(POINTS,),
    spike=1e-6,
    # The lasting errors of the first few far landmarks mimic it, so it needs about 5 deviations.
    prior_odds=1 / 200,
    by_range=lambda distance, _off_axis: distance * distance,
)
# A focal length from a data sheet, or from before the lens was focused. The camera then sees every
# turn too large or too small, and the error would go into the odometry's turn scale.
BEARING_SCALE = Quantity(
    "bearing_scale",
    SENSOR,
    0.03,
    1.0,
    jump=0.003,
    affects=(POINTS,),
    online=(POINTS,),
    spike=1e-6,
    opens_early=False,
    by_bearing=lambda aside: np.sin(2 * aside) / 2,
)
OF_LENSES = RANGE_CURVATURE, RANGE_SCALE_PER_METER, BEARING_SCALE, BEARING_CURVATURE
"""Those of `ONLINE_BIASES` that only a camera has."""
ABOUT_MEAN = {RANGE_CURVATURE: "mean_off_axis", RANGE_SCALE_PER_METER: "mean_range"}
"""A camera's biases that change the ranges' scale from one sighting to another. The filter takes
each about the mean of that change, which has this name in a map file."""

SENSOR_BIASES = (
    *(TIME_OFFSET, MOUNT_X, MOUNT_Y, MOUNT_YAW),
    *(RANGE_SCALE, RANGE_CURVATURE, RANGE_OFFSET, BEARING_CURVATURE, *TILT),
    *(RANGE_SCALE_PER_METER, BEARING_SCALE),
)
ONLINE_BIASES = tuple(item for item in SENSOR_BIASES if item.online)
WITH_STDDEV = TIME_OFFSET, MOUNT_YAW, RANGE_SCALE, RANGE_CURVATURE, *TILT
"""In the order of a sensor's `calibration_stddev`."""

ANCHOR_OFFSET = Quantity(  # an antenna's delay; a nanosecond is 0.3 m
    "range_offsets",
    LANDMARK,
    0.5,
    affects=(RANGES,),
    online=(RANGES,),
    opens_early=False,  # it may be an obstruction
    by_range=lambda *_: -1.0,
    tolerance=0.3,
)
LANDMARK_BIASES = (ANCHOR_OFFSET,)
"""Each acts on the ranges of a sensor that measures nothing else."""

# Time-of-flight radios are often some per cent off. Ranges alone make that observable, so there is
# no spike prior.
RANGING_SCALE = Quantity("range_scale", SENSOR, 0.05, 1.0)
# The floor's z in a survey, whose origin may be on a tripod, or at an anchor.
FLOOR = Quantity("floor", SENSOR, 2.0)

# These are in units of the deviation that a fix states, or that a sighting is taken to have.
FIX_DRIFT = Quantity("fix_drift", SENSOR, 1.0, size=2)
FIX_BIAS = Quantity("fix_bias", SENSOR, 1.0, size=2)
PERSISTENT_ERROR = Quantity("persistent_error", LANDMARK, 1.0, size=2)
# An antenna is somewhere on the robot's deck.
LEVER_ARM = Quantity("lever_arm", SENSOR, 0.5, size=2)
# A rigid motion from the map to the fixes. The deviation is that of its turn: fixes that slid while
# the map was laid on them have turned it.
FIX_JUMP = Quantity("fix_jump", SENSOR, 0.3, size=3)


def parameter_of(quantity: Quantity) -> str:
    """The parameter that gives it."""
    return "mount_correction" if quantity in (MOUNT_X, MOUNT_Y, MOUNT_YAW) else quantity.name


def uncentred(
    changes: Mapping[Hashable, float], means: Mapping[Quantity, float]
) -> dict[Quantity, float]:
    """The filter's changes to `ONLINE_BIASES`, as changes to their parameters, which are not taken
    `ABOUT_MEAN`."""
    values = {item: changes.get(item, 0.0) for item in ONLINE_BIASES}
    values[RANGE_SCALE] -= sum(values[item] * mean for item, mean in means.items())
    return values


def key_of(quantity: Quantity, landmark: object) -> str:
    """The name of one landmark's value, in `learnt` and in a map file."""
    return f"{quantity.name}[{landmark}]"


def landmark_in(key: str) -> tuple[Quantity, str] | None:
    """The inverse of `key_of`; None for any other name."""
    name, bracket, rest = key.partition("[")
    found = [item for item in LANDMARK_BIASES if bracket and name.rpartition(".")[2] == item.name]
    return (found[0], rest.removesuffix("]")) if found else None
