"""One receiver's error: white noise, a Gauss-Markov bias and a constant bias.

Their variances are multiples of the stated one, which may be learnt. Both biases are in the state.
"""

import math
import statistics
from collections import deque
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ekf_slam_ros.association.fix_track import FixSample
from ekf_slam_ros.association.locate import MAX_HEADING_STDDEV
from ekf_slam_ros.filters.ekf import NO_ANGLES
from ekf_slam_ros.filters.innovation import Innovation, Linearisation
from ekf_slam_ros.filters.stochastic_map import Block
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import rotation
from ekf_slam_ros.models.gps import expect_offset_fix, markov_correlation
from ekf_slam_ros.models.gps_noise import GpsNoise
from ekf_slam_ros.models.gps_solutions import NEW_SOLUTION, Solution, Solutions
from ekf_slam_ros.models.quantities import FIX_DRIFT, TIME_OFFSET
from ekf_slam_ros.slam.inputs.health import Health
from ekf_slam_ros.slam.inputs.records import RTK, Fix
from ekf_slam_ros.slam.state.errors.gps_offsets import Bias, Jump, LeverArm
from ekf_slam_ros.slam.state.errors.rollback import Rollback
from ekf_slam_ros.slam.state.placing import rigid_jacobian
from ekf_slam_ros.slam.state.robot import Robot

_MIN_VARIANCE = 1e-6  # m^2
_OUTLIER = 6.0  # times the median odometry residual
_MAX_OUTLIERS = 3  # in a row; more are a jump
SMOOTH_TIME = 0.9  # s; receivers smooth over about a second, so closer fixes say nothing new
# The constant bias's share of the stated variance. The ionosphere, the orbits and the reflections
# at one spot outlast any wait, and no step between fixes shows a constant, so this share is not
# learnt.
_BIAS_SHARE = 1 / 3
_UNCORRELATED = 10.0  # time constants
_SCALE_ERROR = 0.015
_COHERENT_TIME = 10.0  # s over which a heading error keeps pushing the track one way


@dataclass
class _Visit:
    solution: Solution
    since: float
    last: FixSample
    stated: float


class GpsErrors:
    def __init__(self, name: str, robot: Robot, health: Health) -> None:
        self._name = name
        self._settings = robot.settings.sensor[name]
        self._robot, self._health = robot, health
        self._bias = Bias(robot, name)
        self.arm, self.jump = LeverArm(robot, name), Jump(robot, name)
        self._stated, self._tilt_variance, self._mount = np.zeros((2, 2)), 0.0, np.zeros(2)
        self._learns = robot.settings.calibrates(name)
        self._states_none = False
        self._solutions = Solutions(self._settings.wander_share)
        self._solution = self._solutions.enter(0, 0.0)
        self._visit: _Visit | None = None
        self._stamp: float | None = None
        self._previous: FixSample | None = None
        self._odometry_residuals: deque[float] = deque(maxlen=25)
        self._outliers = 0
        self.shift = 0.0
        """What was added to the latest fix's stamp."""
        self._past = Rollback()
        self._peak = 0.0
        """The stated variance that the Gauss-Markov bias in the state corresponds to."""
        self.decay = 0.0
        """Minus the log of the biases' correlation with those at the first fix."""
        self._covered = 0.0
        """The largest `_markov_share` that the state's covariance allows for."""

    @cached_property
    def _block(self) -> Block:
        """Taken at the first fix, since most sensors are no receivers."""
        return self._robot.rows.block(self._name, FIX_DRIFT)

    @property
    def _learnt(self) -> GpsNoise:
        return self._solution.noise

    @property
    def noise(self) -> Array:
        """The white part's covariance."""
        return self._shares[0] * self._stated + (self._tilt_variance + _MIN_VARIANCE) * np.eye(2)

    @property
    def white(self) -> float:
        return float(self.noise.trace() / 2)

    @property
    def correlated(self) -> float:
        return float(self.correlated_variances.sum() / 2)

    @property
    def correlated_variances(self) -> Array:
        """Per axis, of the Gauss-Markov and the constant bias together."""
        return (self._markov_share + self._constant_share) * self._stated.diagonal()

    @property
    def excess(self) -> float:
        """The biases' variance in the state, over the one that is now stated."""
        return float(self._peak / self._stated.trace())

    @property
    def bias_variance(self) -> float:
        return float(self._constant_share * self._stated.trace() / 2)

    @property
    def variance(self) -> float:
        """The variance per axis of the base's position from one fix."""
        return self.white + self.correlated + self.arm.variance

    @property
    def estimate(self) -> Array:
        """The sum of the Gauss-Markov and the constant bias."""
        return self._robot.state.values(self._block.rows) + self._bias.values

    @property
    def antenna(self) -> Array:
        return self._mount + self.arm.estimate

    @property
    def _constant_share(self) -> float:
        """The constant bias's multiple of the stated variance. A given `wander_share` scales it."""
        settings = self._settings
        return _BIAS_SHARE * (1.0 if "wander_share" in settings.learn else settings.wander_share)

    @property
    def _markov_share(self) -> float:
        """The Gauss-Markov bias's multiple of the stated variance, less the constant's part."""
        return max(self._shares[1] - self._constant_share, (1 - _BIAS_SHARE) * self._shares[1])

    @property
    def _time_constant_ratio(self) -> float:
        """The given time constant over the one in use.

        Steps show only the bias's variance over its time constant. Where that is more than stated,
        the error may be larger, or quicker as multipath is. The filter takes the geometric mean of
        the two, and the reported covariance the larger.
        """
        return math.sqrt(max(1.0, self._learnt.markov))

    @property
    def wander_time(self) -> float:
        """The time constant in use, shortened so that taking out the constant keeps the steps'
        size."""
        part = self._markov_share / self._shares[1] if self._shares[1] else 1.0
        return self._settings.wander_time * part / self._time_constant_ratio

    @property
    def _shares(self) -> tuple[float, float]:
        if self._learns:
            return self._learnt.white, self._learnt.markov / self._time_constant_ratio
        return 1 - self._settings.wander_share, self._settings.wander_share

    def learnt(self) -> dict[str, tuple[Any, Any]]:
        """Values and deviations, by parameter."""
        (white, correlated), (relative_stddev, share_stddev) = self._shares, self._learnt.stddevs
        stddev = math.sqrt((white + correlated) * self._stated.trace() / 2)
        found: dict[str, tuple[Any, Any]] = {
            "wander_share": (correlated / (white + correlated), share_stddev)
        }
        found |= self.arm.learnt()
        found |= (
            {"position_stddev": (stddev, relative_stddev * stddev)} if self._states_none else {}
        )
        return {name: pair for name, pair in found.items() if name in self._settings.learn}

    def innovation(self, position: Array, with_jump: bool = True) -> Innovation:
        robot, pivot = self._robot, self.jump.pivot if with_jump else None
        parts = robot.block, self._block, self._bias, self.arm, self.jump
        rows = np.concatenate([part.rows for part in parts])

        def model(at: Array) -> tuple[Array, Array]:
            expected, jacobian = expect_offset_fix(at, self.antenna, pivot)
            return position - expected, jacobian

        state = robot.state
        residual, jacobians, rest = robot.filter.linearise(state, rows[None], model, NO_ANGLES)
        noise = self.noise + (0.0 if rest is None else rest[0])
        measurement = Linearisation(residual, jacobians[0], rows, noise)
        if (biases := robot.biases[self._name]).opened:
            by_biases = jacobians[0, :, :3].dot(robot.by_biases(self._name, complex(*self.antenna)))
            measurement = biases.augmented(measurement, by_biases, {TIME_OFFSET: self.shift})
        return measurement.against(state)

    def advance(self, fix: Fix, mount: Array) -> None:
        """Predicts the Gauss-Markov bias to this fix, and follows the accuracy that the fix
        states."""
        self.arm.follow(fix.is_mounted, mount - self._mount)
        self._mount = mount
        before, self._tilt_variance = (
            self._stated.trace() / self._solution.variance_factor,
            fix.tilt_variance,
        )
        self._states_none, self._robot.learners[self._name] = fix.covariance is None, self.learnt
        if fix.covariance is None:
            stated = self._settings.position_stddev**2 * np.eye(2)
            remedy = f"using '{self._name}.position_stddev'"
            self._health.remark(f"the fixes of '{self._name}' state no covariance; {remedy}")
        else:
            stated = fix.covariance + _MIN_VARIANCE * np.eye(2)
        is_new = not before / NEW_SOLUTION < stated.trace() < before * NEW_SOLUTION
        status = fix.status if fix.status >= RTK else 0
        if is_new := is_new or self._solution.status != status:
            self._solution = self._solutions.enter(status, stated.trace())
        self._stated, learn = self._solution.variance_factor * stated, self._settings.learn
        keeps_total = self._states_none and "position_stddev" not in learn
        self._learnt.keep(keeps_total, "wander_share" not in learn, self._settings.wander_share)
        if is_new or self._stamp is None:
            self._past = Rollback()
            self.restart()
        elif self._peak > NEW_SOLUTION * self._stated.trace():
            self.restart()
        else:
            self._predict_bias(markov_correlation(fix.stamp - self._stamp, self.wander_time))
            bias = self._constant_share * self._stated * self._peak / self._stated.trace()
            self._bias.follow(bias, self._settings.wander_time)
        self._stamp = fix.stamp
        self._past.record(fix.stamp, self._robot.state.values(self._block.rows))

    def _measure_previous_solution(self, sample: FixSample, track_yaw: float) -> None:
        """At a change to a more accurate solution, the jump measures the previous one's error."""
        (visit, now), stated = (self._visit, sample.seen_from), self._stated.trace()
        if visit is None or visit.solution is not self._solution:
            self._visit = _Visit(self._solution, now.stamp, sample, 0.0)
        assert self._visit is not None
        self._visit.last, self._visit.stated = sample, stated / self._solution.variance_factor
        if visit is not None and visit.stated > NEW_SOLUTION * self._visit.stated:
            step = rotation(track_yaw) @ (sample.antenna_in_track - visit.last.antenna_in_track)
            jump, then = sample.position - visit.last.position - step, visit.last.seen_from
            square = (
                jump @ jump + 2 * (sample.white + sample.correlated) + now.drift_since(then, 0.0)
            )
            spans = (then.stamp - visit.since) / self._settings.wander_time
            visit.solution.add_error(square / visit.stated, spans)

    def _predict_bias(self, correlation: float) -> None:
        """b = correlation * b + w. A change in the stated accuracy does not scale b. If it did,
        every flicker of that accuracy would give spurious information on b."""
        state, rows, stated = self._robot.state, self._block.rows, self._stated.trace()
        gained = max(1 - correlation**2, 1 - correlation**2 * self._peak / stated)
        kept = correlation**2 * self._peak
        self._peak, part = kept + gained * stated, self._markov_share / (self._shares[1] or 1.0)
        self.decay += min(part * math.log(self._peak / (kept + 1e-300)) / 2, _UNCORRELATED)
        fresh = gained * self._markov_share * self._stated
        state.assign(
            self._block.span, correlation * state.values(rows), fresh, correlation * np.eye(2), rows
        )

    def restart(self, keep_estimate: bool = False) -> None:
        """Resets the biases to their priors, about zero or about their estimate before the
        fault."""
        correlated = self._before_fault() if keep_estimate else np.zeros(2)
        self._covered, self._peak = self._markov_share, self._stated.trace()
        self.decay += _UNCORRELATED
        self._robot.state.assign(self._block.span, correlated, self._covered * self._stated)
        self._bias.draw(self._constant_share * self._stated, keep_estimate)
        self.forget_steps()

    def forget_steps(self) -> None:
        """The next fix is not to be compared with the last."""
        self._learnt.restart()
        self._previous = None

    def _before_fault(self) -> Array:
        if (past := self._past.rewind()) is None:
            return np.zeros(2)
        elapsed = self._robot.waypoint.stamp - past[0]
        return past[1] * markov_correlation(elapsed, self._settings.wander_time)

    def learn(self, sample: FixSample) -> None:
        """Learns from a fix, whether or not it will pass the gate."""
        robot = self._robot
        if robot.calibration.is_slipping:  # the odometry is no reference now
            if self._previous is not None:
                state, rows = robot.state.around(self._block.rows)
                state.mean[rows], self._previous = self._before_fault(), None
                self._learnt.restart()
            return
        track_yaw = robot.pose[2] - robot.waypoint.base_in_track[2]
        self._compare(sample, track_yaw, robot.pose_covariance[2, 2])
        if self._learns:
            self._measure_previous_solution(sample, track_yaw)
        if not robot.map.loaded:
            beyond = (self._learnt.worst - self._shares[1]) * self._learns
            robot.lasting_offset = beyond * self._stated.trace() / 2 + self.arm.uncovered
        if self._markov_share > self._covered:
            self._inflate_covariance()

    def learn_from(self, samples: list[FixSample], track_yaw: float) -> None:
        """Learns from the fixes that came before the heading was known."""
        for sample in samples:
            self._compare(sample, track_yaw, 0.1**2)

    def _compare(self, sample: FixSample, track_yaw: float, yaw_variance: float) -> None:
        previous = self._previous
        if previous and 0 < sample.seen_from.stamp - previous.seen_from.stamp < SMOOTH_TIME:
            return
        self._previous = sample
        if previous is None or not self._learns:
            self._outliers = 0
            return
        elapsed = sample.seen_from.stamp - previous.seen_from.stamp
        if not 0 < elapsed < _COHERENT_TIME:
            self._learnt.restart()
            return
        now, then = sample.seen_from, previous.seen_from
        step = rotation(track_yaw) @ (sample.antenna_in_track - previous.antenna_in_track)
        odometry_residual = sample.position - previous.position - step
        if self._is_outlier(math.hypot(*odometry_residual)):
            self._previous = previous if self._outliers <= _MAX_OUTLIERS else None
            return
        relative_variances = np.array([_SCALE_ERROR**2, yaw_variance + _SCALE_ERROR**2])
        drift = (
            now.drift_since(then, 0.0)
            + relative_variances * (step @ step) * _COHERENT_TIME / elapsed
        )
        turned = now.base_in_track[2] - then.base_in_track[2]
        drift += previous.arm * (2 - 2 * math.cos(turned)) * _COHERENT_TIME / elapsed
        correlation = markov_correlation(elapsed, self._settings.wander_time)
        along_and_across = rotation(-track_yaw - now.base_in_track[2]) @ odometry_residual
        self._learnt.observe(
            along_and_across, drift, self._stated.trace() / 2, elapsed, correlation
        )

    def _is_outlier(self, odometry_residual: float) -> bool:
        """Whether a step's residual is an outlier, which says nothing of the receiver's noise."""
        self._odometry_residuals.append(odometry_residual)
        usual = max(statistics.median_low(self._odometry_residuals), math.sqrt(2 * self.white))
        usual = usual if len(self._odometry_residuals) > 4 else min(usual, 1.5)
        self._outliers = self._outliers + 1 if odometry_residual > _OUTLIER * usual else 0
        return self._outliers > 0

    def _inflate_covariance(self) -> None:
        """Inflates the covariance for earlier fixes that were fused with too little variance.

        They shifted robot and map one way, and the estimate of the Gauss-Markov bias the other.
        They also gave too much information on the heading, and without landmarks on the
        calibration.
        """
        robot, state = self._robot, self._robot.state
        excess = (self._markov_share - self._covered) * self._stated.trace() / 2
        growth, self._covered = self._markov_share / max(self._covered, 1e-9), self._markov_share
        shift = np.zeros((state.size, 3)) if robot.map.loaded else rigid_jacobian(robot)
        shift[self._block.span, :2] = -np.eye(2)
        turned = robot.pose_covariance[2, 2]
        turned = max(0.0, min(growth * turned, MAX_HEADING_STDDEV**2) - turned)
        state.add_form(shift.T, np.array([excess, excess, turned]))
        if not robot.map.landmarks:
            robot.calibration.discount(growth)
