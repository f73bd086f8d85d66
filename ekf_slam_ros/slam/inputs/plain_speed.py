"""The robot's speed, held until the odometry plainly says another.

A time offset shows only where the speed changes. The odometry's noise is no such change, and it
is the very error that a measurement finds: a speed that followed it would feign an offset.
"""
import os
from ekf_slam_ros.geometry.arrays import Triple
from ekf_slam_ros.slam.inputs.odometry_steps import Step

_PLAIN = float(os.environ.get("PL",5))  # deviations; by chance once in some hours of steps
_BLEND = 0.25
_BLENDED = _BLEND / (2 - _BLEND)  # of the noise's variance, that a mean with that blend keeps
_MEMORY = 30  # steps
_MEAN_CHANGE = 1.13  # deviations, between two samples of white noise


class PlainSpeed:
    def __init__(self) -> None:
        self._axes = _Axis(), _Axis(), _Axis()
        self._steps = 0

    @property
    def speed(self) -> Triple:
        """Forward, left and turning."""
        return self._axes[0].held, self._axes[1].held, self._axes[2].held

    def follow(self, step: Step) -> None:
        """Takes each whole step once."""
        if not any(step.arc):  # a standstill has no noise, and says nothing of it
            for axis in self._axes:
                axis.restart(0.0)
            return
        self._steps += 1
        for axis, moved in zip(self._axes, step.arc, strict=True):
            axis.follow(moved / (step.end - step.start), self._steps)


class _Axis:
    __slots__ = ("_count", "_last", "_mean", "_noise", "_recent", "held")

    def __init__(self) -> None:
        self._noise = 0.0
        self.restart(0.0)

    def restart(self, speed: float) -> None:
        self.held = self._last = self._recent = self._mean = speed
        self._count = 1

    def follow(self, speed: float, steps: int) -> None:
        if steps == 1:
            self.restart(speed)
            return
        change, self._last = abs(speed - self._last) / _MEAN_CHANGE, speed
        if steps < 4:
            self._noise += (change - self._noise) / (steps - 1)
        limit = (_PLAIN * self._noise * (1 + 4 / steps)) ** 2  # a few samples may be too small
        self._recent += _BLEND * (speed - self._recent)
        unsure = 1 / self._count
        if (speed - self._mean) ** 2 > limit * (1 + unsure):
            self.restart(speed)
            change = min(change, 3 * self._noise) if self._noise else change / _PLAIN
        elif (self._recent - self._mean) ** 2 > limit * (_BLENDED + unsure):
            self.restart(speed)
        else:
            self._count += 1
            self._mean += (speed - self._mean) / self._count
        self._noise += (change - self._noise) / min(steps - 1, _MEMORY)
