"""The table of changes. Each is a jump, at some time, of a few parameters that are usually zero.

docs/reference/architecture.md shows how to add a row.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from ekf_slam_ros.association.chances import CARRY_RATE, MOVE_RATE, MOVED_SINCE_SAVED, SLIP_RATE


@dataclass(slots=True)
class Travel:
    step: complex
    turn: float
    seconds: float
    facing: complex
    is_first: bool = False
    """Whether it is the first since the onset."""


@dataclass(frozen=True, eq=False)
class ChangeKind:
    """The Jacobians give one column per parameter. Vectors are complex numbers, in the map."""

    name: str
    stddev: tuple[float, ...]
    """Of each parameter's jump."""
    tolerance: float = 0.0
    """The share of that which a sound sensor's systematic errors may mimic."""
    rate: float = 0.0
    """Per second, while its subject is observed."""
    chance: float = 0.0
    """That it has happened before its subject is first seen."""
    is_in_sensor: bool = False
    """Whether it is an error of the sightings, which a landmark that is mapped from them shares."""
    is_change: bool = True
    """False for a fault that is dealt with elsewhere. It is tested so that no change is blamed."""
    by_landmark: Callable[[complex, float], tuple[complex, ...]] | None = None
    """How far a landmark seems to move, from the ray to it and the time since the onset."""
    by_pose: Callable[[Travel], tuple[tuple[complex, float], ...]] | None = None
    """How far the robot shifts and turns in a step of the odometry."""
    at_onset: Callable[[complex], tuple[tuple[complex, float], ...]] | None = None
    """The same at the onset, from where the sensor is on the base."""


def _unit(ray: complex) -> complex:
    return ray / abs(ray) if ray else 0j


def range_scale(error: float) -> float:
    """From the share of a measured range that is error. No tag is over four times too large or too
    small."""
    return 1 / min(max(1 - error, 0.25), 4.0)


# Sightings of one landmark from different sides disagree by some centimetres.
MOVED = ChangeKind(
    "moved", (1.0, 1.0), 0.03, MOVE_RATE, MOVED_SINCE_SAVED, by_landmark=lambda *_: (1, 1j)
)
REACH = 3 * MOVED.stddev[0]
# At a walking pace. A range scale that is 3% off mimics 3% of the robot's own speed.
ROLLING = ChangeKind(
    "moving", (0.5, 0.5), 0.06, MOVE_RATE, 0.01, by_landmark=lambda _, age: (age, 1j * age)
)
# Tags are printed in sizes that differ by a third or so, and each to 1%.
RESIZED = ChangeKind("size", (0.3,), 0.04, 0.0, 0.01, True, by_landmark=lambda ray, _: (ray,))
OTHER_SIZE = 0.13
"""The least share of a measured range that counts. The usual sizes differ by a sixth or more."""
# A bracket bends by some degrees, or a loose one swivels by tens of them, about once a day.
KNOCKED = ChangeKind(
    "knocked", (0.3,), 0.033, 2e-5, 0.0, True, by_landmark=lambda ray, _: (-1j * ray,)
)
# The same, before the onset. The heading has followed the sensor, so the robot only seems to crab.
ASKEW = replace(KNOCKED, at_onset=lambda mount: ((1j * mount, -1.0),))
# A base station that surveys itself anew is off by a metre or so. Its Jacobian is the identity.
SHIFTED = ChangeKind("jump", (1.0, 1.0), 0.03, chance=0.03)

# An obstacle, or an antenna's delay, lengthens a beacon's ranges from every side.
DETOUR = ChangeKind(
    "detour", (1.0,), 0.0, 0.01, 0.5, is_change=False, by_landmark=lambda ray, _: (_unit(ray),)
)
BUMPED = ChangeKind(
    "bumped",
    (0.3, 0.3, 0.2),
    rate=SLIP_RATE,
    is_change=False,
    by_pose=lambda t: ((t.is_first, 0.0), (1j * t.is_first, 0.0), (0, t.is_first)),
)
# Most of the distance or of the turn is lost.
SLIPPING = ChangeKind(
    "slipping",
    (0.8, 0.8),
    rate=SLIP_RATE,
    is_change=False,
    by_pose=lambda t: ((t.step, 0.0), (0, t.turn)),
)
# The odometry has stalled or is misread, or the robot is pushed: it moves at speeds of its own.
PUSHED = ChangeKind(
    "pushed",
    (0.7, 0.3, 0.4),
    rate=CARRY_RATE,
    is_change=False,
    by_pose=lambda t: ((t.seconds * t.facing, 0), (1j * t.seconds * t.facing, 0), (0, t.seconds)),
)

OF_LANDMARKS = MOVED, ROLLING, RESIZED
OF_BEACONS = MOVED, DETOUR
OF_CONTROL_POINTS = (MOVED,)
OF_RESIZED = (RESIZED,)
OF_SENSORS = KNOCKED, ASKEW
OF_RECEIVERS = (SHIFTED,)
OF_ODOMETRY = BUMPED, SLIPPING, PUSHED
