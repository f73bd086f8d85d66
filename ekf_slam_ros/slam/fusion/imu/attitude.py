"""The up direction in the IMU's axes and in the base's, and so the axis of the heading."""

import math
from bisect import bisect_left
from collections import deque

import numpy as np

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.slam.inputs.health import Health
from ekf_slam_ros.slam.inputs.records import ImuSample

GRAVITY = 9.81
_AVERAGING_TIME = 60.0  # s over which gradients and the robot's own accelerations average out
_LEAST_FORCE = 0.7  # m/s^2; a driver that removes gravity reports less, one in units of g more
_ALIKE = math.cos(math.radians(45))  # no ground is steeper, so a larger angle is a wrong frame
_SETTLING = 1.5  # s; the complementary filter's time constant
_STEEPEST = 0.5  # the least z component of up in the base
_KEPT = 2000  # steps
_STATED_TILT, _GRAVITY_TILT = 0.005, 0.015  # rad; of an IMU's own filter, and of ours
_Z = np.array([0.0, 0.0, 1.0])


class Attitude:
    def __init__(self, name: str, health: Health) -> None:
        self._name, self._health = name, health
        self._mean_force, self._age = np.zeros(3), 0.0
        """The mean specific force, in the IMU's axes."""
        self._up, self._drift = _Z, np.zeros(3)
        self._speed: float | None = None
        self._past: deque[tuple[float, Array, float]] = deque(maxlen=_KEPT)
        """Stamps, up in the base, and the stated heading or NaN."""
        self.axis = _Z
        """The angular rate's component along this, in the IMU's axes, is the base's yaw rate."""
        self.tilt_stddev = 0.0
        self.has_forward = False
        """Whether the stated heading is known to be that of the base's x axis."""

    @property
    def up(self) -> Array:
        """The up direction in the base; z while the tilt is unknown."""
        return self._up if self.tilt_stddev else _Z

    def follow(
        self, sample: ImuSample, sums: Array, elapsed: float, speed: float, mount: Array | None
    ) -> None:
        """`sums` are the integrals of rate and specific force over a step; `mount` is a
        rotation."""
        self._age = min(self._age + elapsed, _AVERAGING_TIME)
        self._mean_force += (sums[3:] - elapsed * self._mean_force) / self._age
        strength = math.hypot(*self._mean_force)
        stated = None if sample.orientation is None else _rows_of(sample.orientation)
        by_gravity = self._mean_force / strength if strength > _LEAST_FORCE else None
        if stated is not None and by_gravity is not None and stated[2].dot(by_gravity) < _ALIKE:
            stated = None  # as when it is in a frame whose z points down
        if mount is not None and by_gravity is not None and mount[2].dot(by_gravity) < _ALIKE:
            if self._age > _SETTLING:
                self._health.note(
                    f"gravity is not where TF has it for '{self._name}'; going by gravity"
                )
            mount = None
        if mount is None:  # without a forward axis, the tilt's direction is unknown
            self.axis = (
                by_gravity if by_gravity is not None else _Z if stated is None else stated[2]
            )
            self._up, self.tilt_stddev = _Z, 0.0
            forward = np.eye(3)[np.abs(self.axis).argmin()]
        else:
            if stated is not None and sample.has_tilt and (stated[2, 0] or stated[2, 1]):
                self._up, self.tilt_stddev = mount.dot(stated[2]), _STATED_TILT
            elif by_gravity is not None:
                gravity = GRAVITY / (strength if strength < GRAVITY / 2 else GRAVITY)
                self._filter_tilt(
                    mount.dot(sums[:3]), gravity * mount.dot(sums[3:]), elapsed, speed
                )
            _, y, z = self._up = self._up if self._up[2] > _STEEPEST else _Z
            self.axis, forward = (y * mount[1] + z * mount[2]) / (y * y + z * z), mount[0]
        self.has_forward = mount is not None
        heading = math.nan if stated is None else math.atan2(*stated[1::-1].dot(forward))
        if not self._past or sample.stamp > self._past[-1][0]:
            self._past.append((sample.stamp, self._up, heading))

    def _filter_tilt(self, turn: Array, impulse: Array, elapsed: float, speed: float) -> None:
        """A complementary filter. `impulse`, the integrated specific force, is gravity's once the
        robot's forward and centripetal accelerations are subtracted."""
        before, self._speed = self._speed, speed
        self.tilt_stddev = _GRAVITY_TILT * (self._age > _SETTLING)
        impulse = impulse - (0.0 if before is None else speed - before, speed * turn[2], 0.0)
        up = self._up + _cross(self._up, turn) + elapsed * self._drift
        settling = max(min(self._age, _SETTLING), elapsed)
        error = (impulse / GRAVITY - elapsed * up) / settling
        if self._age > _SETTLING:
            self._drift += (error - up * up.dot(error)) / (4 * settling)  # critically damped
        self._up = (up + error) / math.hypot(*(up + error))

    def levelling(self, stamp: float) -> Array | None:
        """From the base to a frame under it that is level, and has the same heading."""
        if not self.tilt_stddev or (near := self._near(stamp)) is None:
            return None
        x, y, z = up = near[0] / math.hypot(*near[0])
        level, matrix = math.hypot(y, z), np.eye(4)
        matrix[:3, :3] = (level, -x * y / level, -x * z / level), (0, z / level, -y / level), up
        return matrix

    def heading(self, stamp: float) -> float:
        """The heading that the IMU states, from an arbitrary zero; NaN if it states none."""
        return math.nan if (near := self._near(stamp)) is None else near[1]

    def _near(self, stamp: float) -> tuple[Array, float] | None:
        past = self._past
        if len(past) < 2 or not past[0][0] <= stamp <= past[-1][0] + _SETTLING / 3:
            return None
        after = min(max(bisect_left(past, stamp, key=lambda item: item[0]), 1), len(past) - 1)
        (start, up, heading), (end, next_up, next_heading) = past[after - 1], past[after]
        share = min((stamp - start) / (end - start), 2.0)
        turned = math.remainder(next_heading - heading, math.tau)
        return (
            None
            if end - start > _SETTLING
            else (up + share * (next_up - up), heading + share * turned)
        )


def _rows_of(wxyz: tuple[float, float, float, float]) -> Array:
    """The world's axes, in the IMU's. This runs at every step, where scipy takes too long."""
    w, x, y, z = wxyz
    halves = [
        (w * w + x * x, x * y - w * z, x * z + w * y),
        (x * y + w * z, w * w + y * y, y * z - w * x),
        (x * z - w * y, y * z + w * x, w * w + z * z),
    ]
    return np.array(halves) * (2 / (w * w + x * x + y * y + z * z)) - np.eye(3)


def _cross(first: Array, second: Array) -> Array:
    (a, b, c), (x, y, z) = first.tolist(), second.tolist()
    return np.array([b * z - c * y, c * x - a * z, a * y - b * x])
