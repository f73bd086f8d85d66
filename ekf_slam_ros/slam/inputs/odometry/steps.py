"""Turns odometry messages into steps of motion, and screens out impossible ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ekf_slam_ros.errors import UnusableInputError
from ekf_slam_ros.geometry.arc import arc_to_pose, pose_to_arc
from ekf_slam_ros.geometry.arrays import Array, Triple
from ekf_slam_ros.geometry.pose import between, compose, inverse
from ekf_slam_ros.models.motion import Motion, changed_variance, motion_variance
from ekf_slam_ros.settings.definitions import OdometrySettings
from ekf_slam_ros.slam.inputs.health import Health
from ekf_slam_ros.slam.inputs.odometry.steady_speed import SteadySpeed
from ekf_slam_ros.slam.inputs.records import Odometry

_SLACK = 0.5  # m or rad by which a step may always differ from the one expected
_SPEED_CHANGE = 5.0  # m/s or rad/s by which a robot may change speed between two messages
_ACCELERATION = 2.0  # m/s^2, on top of that
_TRACTION = 5.0  # m/s^2; about what rubber gives, with half the weight on driven wheels
_LEAST_JUMP = 0.3  # m; coarse odometry steps by that much, and it makes no pose grossly wrong
_ROUGH = 6.0  # times the RMS prediction error, which jittery stamps and coarse poses make large
_ROUGH_MEMORY = 50  # steps
_COAST = 1.0  # s for which a speed is trusted to have lasted
STILL: Triple = (0.0, 0.0, 0.0)
_MAX_TWIST_VARIANCE = 1e3  # drivers use larger values to mean "unknown"


class HeldSpeed(NamedTuple):
    """The speed in a time offset's Jacobian: not low-passed, and held between significant
    changes."""

    speed: Triple
    spurious_offset: float
    """The time offset that speed noise may mimic: half a step, or infinite until the speed
    changes."""


NO_HELD_SPEED = HeldSpeed(STILL, math.inf)


@dataclass(slots=True)
class Step:
    start: float
    end: float
    arc: Triple
    variance: Triple
    steady: Triple
    """The arc as the steps before it predict it, so free of this step's noise."""
    seconds: float = 0.0
    """The time over which the heading may have drifted; zero while the encoders stand still."""
    by_gyro: bool = False
    held: HeldSpeed = NO_HELD_SPEED

    def part(self, start: float, end: float) -> "Step":
        share = (end - start) / (self.end - self.start)
        (a, b, c), (d, e, f), (g, h, i) = self.arc, self.variance, self.steady
        return Step(
            start,
            end,
            (share * a, share * b, share * c),
            (share * d, share * e, share * f),
            (share * g, share * h, share * i),
            share * self.seconds,
            self.by_gyro,
            self.held,
        )

    def add_to(self, motion: Motion, change: tuple[float, ...] | None = None) -> None:
        """`change` is what has been learnt of the noise, as in `changed_variance`."""
        variance = self.variance
        if change is not None:
            x, y, yaw = variance = changed_variance(self.arc, variance, change, self.by_gyro)
            if x < 0 or y < 0 or yaw < 0:
                variance = max(x, 0.0), max(y, 0.0), max(yaw, 0.0)
        motion.extend(self.arc, variance, self.steady, self.seconds, self.by_gyro)


def scaled(values: Sequence[float], factor: float) -> Triple:
    return values[0] * factor, values[1] * factor, values[2] * factor


def flipped(motion: Sequence[float] | Array, settings: OdometrySettings) -> Triple:
    """An arc or a twist with `flip_*` applied. Turning the other way mirrors left and right."""
    distance, turn = 1 - 2 * settings.flip_distance, 1 - 2 * settings.flip_turn
    return distance * motion[0], distance * turn * motion[1], turn * motion[2]


class OdometrySteps:
    """Follows one stream of odometry messages whose stamps increase."""

    def __init__(self, settings: OdometrySettings, health: Health) -> None:
        self._settings, self._health = settings, health
        self._last_stamp: float | None = None
        self._velocity = self._valid_velocity = STILL
        """Over the last step, and over the last one that was no jump."""
        self._last_duration = math.inf
        """The duration of the step that gave the speed. Infinite at first, so any speed is
        allowed."""
        self._roughness = 0.0
        """The mean square error of predicting a step from the speed."""
        self._speeds = SteadySpeed(), SteadySpeed(), SteadySpeed()
        self.child_in_odom = np.zeros(3)

    def change_source(self, message: Odometry) -> None:
        """Switches to another odometry source, with its own origin. The robot keeps its speed."""
        if message.pose is not None and self._last_stamp is not None:
            moved = scaled(self._valid_velocity, min(message.stamp - self._last_stamp, _COAST))
            self.child_in_odom = compose(message.pose, inverse(arc_to_pose(moved)))

    def step_to(self, message: Odometry, base_in_child: Array | None) -> Step | None:
        """The base's motion since the previous message; None for the first."""
        start, end, settings = self._last_stamp, message.stamp, self._settings
        if start is None:
            self._last_stamp = end
            self.child_in_odom = np.zeros(3) if message.pose is None else message.pose
            return None
        duration, pose = end - start, message.pose
        if pose is None or (settings.source == "twist" and message.twist is not None):
            arc, unseen = self._from_twist(message, duration)
        else:
            arc, unseen = self._from_pose(message, duration)
        self._last_stamp, self._last_duration = end, duration
        self.child_in_odom = compose(self.child_in_odom, arc_to_pose(arc)) if pose is None else pose
        if settings.flip_distance or settings.flip_turn:
            arc = flipped(arc, settings)
        if base_in_child is not None:
            moved = compose(inverse(base_in_child), compose(arc_to_pose(arc), base_in_child))
            arc = pose_to_arc(moved)
        variance, is_moving = self._variance(arc, message, duration, unseen), arc != STILL
        (forward, left, turn), rate = self._speeds, 1 / duration
        noise = [math.sqrt(own) * rate for own in variance]
        steady = (
            forward.follow(arc[0] * rate, noise[0], duration, is_moving) * duration,
            left.follow(arc[1] * rate, noise[1], duration, is_moving) * duration,
            turn.follow(arc[2] * rate, noise[2], duration, is_moving) * duration,
        )
        spurious_offset = math.inf
        if turn.has_changed or forward.has_changed:
            is_smooth = is_moving and turn.is_smooth(noise[2]) and forward.is_smooth(noise[0])
            spurious_offset = 0.0 if is_smooth else duration / 2
        held = HeldSpeed((forward.began, left.began, turn.began), spurious_offset)
        return Step(start, end, arc, variance, steady, duration * is_moving, False, held)

    def _from_twist(self, message: Odometry, duration: float) -> tuple[Triple, Triple]:
        assert message.twist is not None
        twist = message.twist.tolist()
        if (fastest := max(map(abs, twist))) > self._settings.max_speed:
            raise UnusableInputError("impossible speed", "the twist exceeds 'odometry.max_speed'")
        extra_variance = (fastest * max(0.0, duration - 2 * _COAST)) ** 2
        return scaled(twist, duration), (extra_variance, extra_variance, extra_variance)

    def _from_pose(self, message: Odometry, duration: float) -> tuple[Triple, Triple]:
        assert message.pose is not None
        arc = pose_to_arc(between(self.child_in_odom, message.pose))
        speeds = [self._velocity, self._valid_velocity, STILL]
        follows_jump = self._velocity != self._valid_velocity
        self._velocity = arc[0] / duration, arc[1] / duration, arc[2] / duration
        if message.twist is not None:
            speeds.append(message.twist.tolist())
        if not self._is_jump(arc, duration, speeds) and self._is_possible(
            arc, duration, message, speeds
        ):
            missed = 0.0
            if follows_jump:  # a step that only continues it may be the rest of the same glitch
                missed = math.dist(arc[:2], scaled(self._valid_velocity, duration)[:2])
            self._valid_velocity = self._velocity
            return arc, (missed * missed, 0.0, 0.0)
        self._health.event(
            "odometry jump",
            f"odometry jumped {math.hypot(*arc[:2]):.2f} m and {arc[2]:.2f} rad in "
            f"{duration:.3f} s; skipped that step and kept the pose in the map",
        )
        velocity = self._valid_velocity
        if message.twist is not None and abs(message.twist).max() <= self._settings.max_speed:
            change = _TRACTION * (duration + self._last_duration)  # the twist may share the glitch
            velocity = message.twist.clip(*np.add.outer((-change, change), velocity)).tolist()
        unseen = max(duration, 0.1)
        moved, turned = max(math.hypot(*velocity[:2]), 0.5), max(abs(velocity[2]), 0.2)
        extra_variance = scaled((moved**2, moved**2, turned**2), unseen**2)
        return scaled(velocity, min(duration, _COAST)), extra_variance

    def _is_jump(self, arc: Triple, duration: float, speeds: list[Triple]) -> bool:
        """Whether the step needs more acceleration than traction allows, beyond the usual noise."""
        (x, y, _), miss = arc, math.inf
        for u, v, _ in speeds:
            if (own := math.hypot(x - u * duration, y - v * duration)) < miss:
                miss = own
        if (usual := _ROUGH * math.sqrt(self._roughness)) < _LEAST_JUMP:
            usual = _LEAST_JUMP
        clipped = miss if miss < usual else usual
        self._roughness += (clipped * clipped - self._roughness) / _ROUGH_MEMORY
        return miss > usual + _TRACTION * duration * (self._last_duration + duration) / 2

    def _is_possible(
        self, arc: Triple, duration: float, message: Odometry, speeds: list[Triple]
    ) -> bool:
        """Whether the step is near what one of these speeds predicts."""
        distance = math.hypot(arc[0], arc[1])
        if distance > _SLACK + self._settings.max_speed * duration:
            return False
        if distance <= _SLACK and abs(arc[2]) <= _SLACK:
            return True
        if math.dist(arc, scaled(speeds[0], duration)) <= _SLACK:
            return True
        assert message.pose is not None
        restarted = max(map(abs, message.pose.tolist())) < 0.01
        change = 0.0 if restarted else _SPEED_CHANGE + _ACCELERATION * duration
        return any(
            max(abs(arc[axis] - speed[axis] * duration) for axis in range(3))
            <= _SLACK + change * duration
            for speed in speeds
        )

    def _variance(
        self, arc: Triple, message: Odometry, duration: float, extra_variance: Triple
    ) -> Triple:
        noise = self._settings
        along, across, yaw = modelled = motion_variance(
            arc,
            noise.along_per_meter,
            noise.across_per_meter,
            noise.yaw_per_meter,
            noise.yaw_per_radian,
        )
        if noise.use_covariance and any(arc):
            along, across, yaw = (
                stated * duration**2 if 0 < stated < _MAX_TWIST_VARIANCE else own
                for stated, own in zip(message.twist_variance.tolist(), modelled, strict=True)
            )
        return along + extra_variance[0], across + extra_variance[1], yaw + extra_variance[2]
