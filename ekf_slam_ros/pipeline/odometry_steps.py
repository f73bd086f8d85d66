"""Turns odometry messages into steps of motion, and screens out impossible ones."""

import math
from dataclasses import dataclass

import numpy as np

from ekf_slam_ros.errors import UnusableInputError
from ekf_slam_ros.geometry.arc import arc_to_pose, pose_to_arc
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import between, compose, inverse
from ekf_slam_ros.models.motion import motion_variance
from ekf_slam_ros.pipeline.health import Health
from ekf_slam_ros.pipeline.records import Odometry
from ekf_slam_ros.pipeline.settings import OdometrySettings

_SLACK = 0.5  # m or rad by which a step may always differ from the one expected
_SPEED_CHANGE = 5.0  # m/s or rad/s by which a robot may change speed between two messages
_ACCELERATION = 2.0  # m/s^2, on top of that
_COAST = 1.0  # s for which a speed is trusted to have lasted
_STEADY_TIME = 1.0  # s
_CHANGED = 16.0  # squared deviations
_MAX_TWIST_VARIANCE = 1e3  # drivers use larger values to mean "unknown"


@dataclass
class Step:
    start: float
    end: float
    arc: Array
    variance: Array
    steady: Array
    """The arc as the steps before it predict it, so free of this step's noise."""

    def part(self, start: float, end: float) -> "Step":
        share = (end - start) / (self.end - self.start)
        return Step(start, end, self.arc * share, self.variance * share, self.steady * share)


class OdometrySteps:
    """Follows one stream of odometry messages whose stamps increase."""

    def __init__(self, settings: OdometrySettings, health: Health) -> None:
        self._settings = settings
        self._health = health
        self._last_stamp: float | None = None
        self._velocity = np.zeros(3)
        self._mean_speed = [0.0, 0.0, 0.0]
        self.child_in_odom = np.zeros(3)

    def step_to(self, message: Odometry, base_in_child: Array | None) -> Step | None:
        """The base's motion since the previous message; None for the first."""
        start = self._last_stamp
        if start is None:
            self._last_stamp = message.stamp
            self.child_in_odom = np.zeros(3) if message.pose is None else message.pose
            return None
        duration = message.stamp - start
        from_pose = self._settings.source == "pose"
        arc, doubt = (self._from_pose if from_pose else self._from_twist)(message, duration)
        self._last_stamp = message.stamp
        integrated = message.pose is None
        pose = compose(self.child_in_odom, arc_to_pose(arc)) if integrated else message.pose
        assert pose is not None
        self.child_in_odom = pose
        if base_in_child is not None:
            moved = compose(inverse(base_in_child), compose(arc_to_pose(arc), base_in_child))
            arc = pose_to_arc(moved)
        variance = self._variance(arc, message, duration) + doubt
        return Step(start, message.stamp, arc, variance, self._steadied(arc, variance, duration))

    def _steadied(self, arc: Array, variance: Array, duration: float) -> Array:
        """The recent mean speed times the duration, unless the speed has plainly changed."""
        blend, steady = 1 - math.exp(-duration / _STEADY_TIME), []
        for axis, (moved, spread) in enumerate(zip(arc.tolist(), variance.tolist(), strict=True)):
            expected = self._mean_speed[axis] * duration
            if (moved - expected) ** 2 >= _CHANGED * spread or duration > _STEADY_TIME:
                expected = moved
            steady.append(expected)
            self._mean_speed[axis] = (expected + blend * (moved - expected)) / duration
        return np.array(steady)

    def _from_twist(self, message: Odometry, duration: float) -> tuple[Array, Array | float]:
        assert message.twist is not None
        if np.abs(message.twist).max() > self._settings.max_speed:
            raise UnusableInputError("impossible speed", "the twist exceeds 'odometry.max_speed'")
        unseen = max(0.0, duration - 2 * _COAST)
        return message.twist * duration, (np.abs(message.twist).max() * unseen) ** 2

    def _from_pose(self, message: Odometry, duration: float) -> tuple[Array, Array | float]:
        assert message.pose is not None
        arc = pose_to_arc(between(self.child_in_odom, message.pose))
        before, self._velocity = self._velocity, arc / duration
        if self._is_possible(arc, duration, message, before):
            return arc, 0.0
        self._health.event(
            "odometry jump",
            f"odometry jumped {math.hypot(*arc[:2]):.2f} m and {arc[2]:.2f} rad in "
            f"{duration:.3f} s; skipped that step and kept the pose in the map",
        )
        velocity = before if message.twist is None else message.twist
        if np.abs(velocity).max() > self._settings.max_speed:
            velocity = np.zeros(3)
        speed = max(math.hypot(*velocity[:2]), 0.5)
        doubt = np.array([speed, speed, max(abs(velocity[2]), 0.2)]) * max(duration, 0.1)
        return velocity * min(duration, _COAST), doubt**2

    def _is_possible(self, arc: Array, duration: float, message: Odometry, before: Array) -> bool:
        """Whether the step is near standing still, the previous speed or the stated speed."""
        distance = math.hypot(arc[0], arc[1])
        if distance <= _SLACK and abs(arc[2]) <= _SLACK:
            return True
        if distance > _SLACK + self._settings.max_speed * duration:
            return False
        assert message.pose is not None
        restarted = np.abs(message.pose).max() < 0.01
        change = 0.0 if restarted else _SPEED_CHANGE + _ACCELERATION * duration
        speeds = (np.zeros(3), before, before if message.twist is None else message.twist)
        return any(np.abs(arc - v * duration).max() <= _SLACK + change * duration for v in speeds)

    def _variance(self, arc: Array, message: Odometry, duration: float) -> Array:
        noise = self._settings
        variance = motion_variance(
            arc,
            noise.along_per_meter,
            noise.across_per_meter,
            noise.yaw_per_meter,
            noise.yaw_per_radian,
        )
        if noise.use_covariance and arc.any():
            stated = message.twist_variance
            valid = (stated > 0) & (stated < _MAX_TWIST_VARIANCE)
            variance[valid] = stated[valid] * duration**2
        return variance
