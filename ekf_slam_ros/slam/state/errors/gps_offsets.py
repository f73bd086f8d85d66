"""Lasting offsets of a receiver's fixes: its constant bias, its antenna's lever arm, and a jump."""

import math
from functools import cached_property

import numpy as np

from ekf_slam_ros.association.fix_track import FixSample, fit_antenna
from ekf_slam_ros.filters.stochastic_map import Block
from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import rotation
from ekf_slam_ros.models.gps import jumped
from ekf_slam_ros.models.quantities import FIX_BIAS, FIX_DRIFT, FIX_JUMP, LEVER_ARM, Quantity
from ekf_slam_ros.slam.state.robot import Robot

_SAMPLED = 24  # landmarks, at most
_TURN = 2.0  # rad over which the effect of a wrong lever arm loses its correlation
_WINDOW, _FEWEST = 8.0, 8  # s and fixes: a corner with some way before and after it
_FINEST = 0.02  # m; the point that a robot turns about shifts by that much with its load
_EXACT = 1e-8  # m^2


class _Rows:
    def __init__(self, robot: Robot, name: str, quantity: Quantity) -> None:
        self._robot, self._name, self._state = robot, name, robot.state
        self._quantity = quantity

    @cached_property
    def _block(self) -> Block:
        return self._robot.rows.block(self._name, self._quantity)

    @property
    def rows(self) -> Indices:
        return self._block.rows

    @property
    def values(self) -> Array:
        return self._state.values(self._block.rows)

    @property
    def _span(self) -> slice:
        return self._block.span

    def _add_to_markov(self, value: Array, jacobian: Array) -> None:
        """Adds `value` to the Gauss-Markov bias. `jacobian` is that value's, by these rows."""
        state, markov = self._state, self._robot.rows.block(self._name, FIX_DRIFT)
        rows, both = np.append(markov.rows, self.rows), np.hstack([np.eye(2), jacobian])
        state.assign(markov.span, state.values(markov.rows) + value, np.zeros((2, 2)), both, rows)


class Bias(_Rows):
    """The part of the error that no amount of averaging removes."""

    def __init__(self, robot: Robot, name: str) -> None:
        super().__init__(robot, name, FIX_BIAS)
        self._drawn_at = -math.inf

    def draw(self, covariance: Array, keep_estimate: bool = False) -> None:
        """Initialises the bias. It may be the very one by which earlier fixes misplaced the robot
        or the map. So it is correlated with that error as far as their variances allow, and a new
        run or solution type is no new evidence against that error."""
        robot, state = self._robot, self._state
        value = self.values if keep_estimate else np.zeros(2)
        self._drawn_at = robot.waypoint.stamp
        if robot.last_fix == -math.inf and not robot.map.loaded:
            state.assign(self._span, value, covariance)
            return
        rows, weights, position = shared_offset(robot)
        gain = np.diag(np.minimum(covariance.diagonal() / position.diagonal(), 1.0))
        variances, axes = np.linalg.eigh(covariance - gain @ position @ gain)
        state.assign(self._span, value, axes * variances.clip(0) @ axes.T, -gain @ weights, rows)

    def follow(self, covariance: Array, period: float) -> None:
        """Reinitialises the bias once its variance is under half, or over twice, the stated one.
        The Gauss-Markov bias takes up the difference, so the total does not jump."""
        if self._robot.waypoint.stamp - self._drawn_at < period:
            return
        if (
            not covariance.trace() / 2
            <= self._state.marginal(self.rows).trace()
            <= 2 * covariance.trace()
        ):
            self._add_to_markov(self.values, np.eye(2))
            self.draw(covariance)
            self._add_to_markov(np.zeros(2), -np.eye(2))


class LeverArm(_Rows):
    """The antenna's position on the base, where nothing states it.

    It is fitted to the turns, outside the filter: on a straight or a steady circle it is
    unobservable, and a filter would learn it from the heading's noise. The rows hold its error's
    effect on the fixes, in the map's axes, which changes as the robot turns.
    """

    def __init__(self, robot: Robot, name: str) -> None:
        super().__init__(robot, name, LEVER_ARM)
        self.estimate, self.variance = np.zeros(2), 0.0
        """The variance is per axis, and zero while the mount is stated."""
        self._last, self._window = robot.waypoint, list[FixSample]()

    @property
    def uncovered(self) -> float:
        """The variance that the filter believes it has averaged away. An error that turns with the
        robot may instead have gone into its heading and its scale."""
        return self.variance and max(self.variance - self._state.marginal(self.rows).trace() / 2, 0)

    def learnt(self) -> dict[str, tuple[list[float], list[float]]]:
        if not self.variance:
            return {}
        x, y, yaw = self._robot.settings.sensor[self._name].mount_correction or (0.0, 0.0, 0.0)
        values, stddev = (self.estimate + np.array([x, y])).tolist(), math.sqrt(self.variance)
        return {"mount_correction": ([*values, yaw], [stddev, stddev, 0.0])}

    def follow(self, is_mounted: bool, change: Array) -> None:
        """Call it before each fix. `change` is that of the stated mount since the last."""
        robot, (then, now) = self._robot, (self._last, self._robot.waypoint)
        settings, self._last = robot.settings.sensor[self._name], now
        is_given = bool(settings.mount_correction) and "mount_correction" not in settings.learn
        if self.variance and (is_mounted or is_given):
            self._measure(change, _EXACT)
            self._robot.rows.clear(self._block)
            self.estimate, self.variance, self._window = np.zeros(2), 0.0, []
        elif self.variance:
            kept = math.exp(-abs(now.travel - then.travel - now.distance + then.distance) / _TURN)
            gained, one = (1 - kept**2) * self.variance, np.eye(2)
            self._state.assign(self._span, kept * self.values, gained * one, kept * one, self.rows)
        elif not (is_mounted or is_given):
            self.variance = LEVER_ARM.stddev**2
            self.restart()

    def restart(self) -> None:
        if self.variance:
            self._state.assign(self._span, np.zeros(2), self.variance * np.eye(2))

    def learn(self, sample: FixSample, mount: Array) -> None:
        window, stamp = self._window, sample.seen_from.stamp
        if not self.variance or (window and stamp - window[-1].seen_from.stamp < _WINDOW / 50):
            return
        window.append(sample)
        if len(window) < _FEWEST or stamp - window[0].seen_from.stamp < _WINDOW:
            return
        self._window = window[len(window) // 2 :]
        if found := fit_antenna(window, self._robot.settings.sensor[self._name].wander_time):
            self._measure(found[0] - mount, 2 * found[1])  # each fix is in two windows

    def _measure(self, arm: Array, variance: float) -> None:
        robot, state, one = self._robot, self._state, np.eye(2)
        gap, turn = arm - self.estimate, rotation(robot.pose[2])
        robot.filter.constrain(state, self.rows, turn @ gap - self.values, [variance] * 2)
        gain = self.variance / (self.variance + variance)
        self.estimate = self.estimate + gain * gap
        self.variance = max((1 - gain) * self.variance, _FINEST**2)
        state.assign(self._span, self.values - gain * turn @ gap, 0 * one, one, self.rows)
        if robot.journal is not None:
            robot.journal.fixes_of(self._name)["antenna"] += gain * gap  # for the smoother


class Jump(_Rows):
    """A rigid motion from the map to the fixes, while they disagree with it by far more than noise.
    The fixes then still measure the robot's motion, but not the map's position."""

    def __init__(self, robot: Robot, name: str) -> None:
        super().__init__(robot, name, FIX_JUMP)
        self.pivot: Array | None = None
        """As `jumped` takes it; None while there is no jump."""

    def shift_at(self, place: Array) -> Array:
        """The jump's displacement of a fix at that place."""
        if self.pivot is None:
            return np.zeros(2)
        return jumped(place, self.values, self.pivot)[0] - place

    def undone(self, position: Array) -> Array:
        if self.pivot is None:
            return position
        x, y, turn = self.values.tolist()
        return self.pivot[:2] + rotation(-turn) @ (position - (x, y) - self.pivot[:2])

    def open(self, place: Array, gap: Array, variance: float, is_shift: bool) -> None:
        """Starts or extends a jump: the fixes at `place` have moved by `gap`, with this
        variance. Unless it `is_shift`, they may have turned too."""
        value = np.append(self.shift_at(place) + gap, self.values[2])
        turned = _EXACT if is_shift and not value[2] else FIX_JUMP.stddev**2
        self._state.assign(self._span, value, np.diag([variance, variance, turned]))
        self.pivot = np.append(place, value[2])

    def close(self, place: Array | None = None) -> None:
        """Ends the jump. With a place, the Gauss-Markov bias takes over the displacement there."""
        if place is not None and self.pivot is not None:
            moved, _, by_jump = jumped(place, self.values, self.pivot)
            self._add_to_markov(moved - place, by_jump)
        self._robot.rows.clear(self._block)
        self.pivot = None


def shared_offset(robot: Robot) -> tuple[Indices, Array, Array]:
    """The common position error of a loaded map's landmarks, or else the robot's position error.
    Returns some rows, the generalised least-squares weights on them, and the error's covariance."""
    size = robot.state.size
    blocks = [item.block for item in robot.map.loaded if item.block.start < size] or [robot.block]
    rows = np.concatenate([own.rows[:2] for own in blocks[:: len(blocks) // _SAMPLED + 1]])
    shifts = np.tile(np.eye(2), (len(rows) // 2, 1))
    weights = np.linalg.solve(robot.state.marginal(rows) + 1e-8 * np.eye(len(rows)), shifts).T
    covariance = np.linalg.inv(weights @ shifts)
    return rows, covariance @ weights, covariance
