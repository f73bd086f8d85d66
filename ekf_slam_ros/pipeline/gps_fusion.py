"""Fuses one receiver's fixes: aligns the map with the Earth, corrects, and recovers."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from ekf_slam_ros.association.fix_track import FixSample, TrackFit, fit_track, thinned
from ekf_slam_ros.association.gates import distances, gate
from ekf_slam_ros.errors import UnusableInputError
from ekf_slam_ros.filters.ekf import NO_ANGLES
from ekf_slam_ros.filters.innovation import Innovation
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import quarter_turn, rotation, transform_points, wrap
from ekf_slam_ros.geometry.tangent_plane import TangentPlane
from ekf_slam_ros.models.gps import expect_fix
from ekf_slam_ros.pipeline.estimator import Estimator
from ekf_slam_ros.pipeline.gps_errors import GpsErrors
from ekf_slam_ros.pipeline.health import Health
from ekf_slam_ros.pipeline.records import Fix

_ALIGNED = 0.1**2  # heading variance at which the track is long enough
_ROUGHLY_ALIGNED = 0.4**2  # enough, when a longer track would only add odometry drift
_PATIENCE = 4.0  # s of refused fixes before they are believed
_PATIENCE_WITH_LANDMARKS = 30.0  # s, while only landmarks that no fix has seen speak against
_MIN_RUN = 4
_AGREEING = 3.0  # excess misfit up to which refused fixes agree with each other
_TURNED = 0.15**2  # heading variance added when the robot turns out to be elsewhere
_PULL_MEMORY = 0.9  # per fix
_PULL_LIMIT = 25.0  # squared deviations
_FIRST_SLACK = 10.0  # m
_VOUCHING_TIME = 3.0  # s
_JUMP_MEMORY = 20.0  # s over which the fear of having followed a false jump fades
_MAX_DISTANCE = 1e6  # m from the datum


class GpsFusion:
    def __init__(self, name: str, estimator: Estimator, health: Health) -> None:
        self._name = name
        self._settings = estimator.settings.sensor[name]
        self._estimator = estimator
        self._health = health
        self._errors = GpsErrors(name, estimator, health)
        self._lone: deque[tuple[Fix, FixSample]] = deque(maxlen=5)
        self._unaligned: list[FixSample] = []
        self._refused: list[FixSample] = []
        self._jump = (-math.inf, 0.0)
        self._pull = np.zeros(2)
        self.up = 0.0
        """The antenna's latest height over the tangent plane."""

    @property
    def is_aligning(self) -> bool:
        return bool(self._unaligned or self._lone)

    def expect(self) -> None:
        """Notes that a usable fix has come: the map frame will be the Earth's, not the start's."""
        estimator = self._estimator
        if estimator.is_exact:
            raise UnusableInputError("not used", "mode 'mapping' takes odometry as the truth")
        if estimator.world.datum is None and estimator.world.prior.landmarks:
            raise UnusableInputError("map has no datum", "set 'datum' to tie the map to the Earth")
        if estimator.world.datum is None:
            estimator.world.await_earth()

    def forget_track(self) -> None:
        self._unaligned, self._refused, self._jump = [], [], (-math.inf, 0.0)

    def fuse(self, fix: Fix, antenna: Array) -> None:
        """Raises `UnusableInputError` if the fix is refused."""
        estimator = self._estimator
        now = estimator.waypoint
        in_track = transform_points(now.base_in_track, antenna)
        self._errors.advance(fix)
        if estimator.world.datum is None:
            estimator.world.await_earth()
        if not estimator.placed and not self._unaligned:
            self._confirm_first(fix, in_track)
        position = self._in_map(fix)
        sample = FixSample(position, in_track, now, self._errors.white, self._errors.wander)
        if estimator.anchored:
            self._errors.learn(sample)
        else:
            self._align(sample, antenna)
        taken = not estimator.placed or self._correct(position, antenna)
        if not taken:
            self._refused = thinned([*self._refused, sample])
            taken = self._recover(antenna) and self._correct(position, antenna)
        if estimator.journal is not None:
            stated = 0.0 if fix.covariance is None else fix.covariance.trace() / 2
            errors = self._errors.noise.diagonal(), self._errors.wander_variances
            estimator.journal.add_fix(
                self._name, now.stamp, taken, stated, position, antenna, *errors
            )
        if estimator.trace is not None:
            estimator.trace.fixes.add(now.stamp, *position, taken)
        if not taken:
            gap = np.linalg.norm(self._innovation(position, antenna).residual)
            raise UnusableInputError("outlier", f"the fix is {gap:.1f} m from the estimate")

    def _confirm_first(self, fix: Fix, in_track: Array) -> None:
        """Starts from the first fix that a later one agrees with, so a wild one is no datum."""
        estimator, errors = self._estimator, self._errors
        for earlier, sample in self._lone:
            altitude = earlier.altitude if math.isfinite(earlier.altitude) else 0.0
            plane = TangentPlane(earlier.latitude, earlier.longitude, altitude)
            gap = np.linalg.norm(plane.to_map(fix.latitude, fix.longitude, altitude))
            reach = 1.5 * math.dist(in_track, sample.antenna_in_track) + _FIRST_SLACK
            if gap <= reach + 2 * math.sqrt(errors.white + errors.wander):
                estimator.world.datum = estimator.world.datum or plane
                self._unaligned = [replace(sample, position=self._in_map(earlier))]
                self._lone.clear()
                return
        now = estimator.waypoint
        self._lone.append((fix, FixSample(np.zeros(2), in_track, now, errors.white, errors.wander)))
        raise UnusableInputError("unconfirmed", "")

    def _in_map(self, fix: Fix) -> Array:
        estimator = self._estimator
        assert estimator.world.datum is not None
        place = estimator.world.datum.to_map(fix.latitude, fix.longitude, fix.altitude)
        if (distance := np.linalg.norm(place)) > _MAX_DISTANCE:
            raise UnusableInputError("far from datum", f"the fix is {distance / 1e3:.0f} km away")
        self.up = place[2]
        return place[:2]

    def _innovation(self, position: Array, antenna: Array) -> Innovation:
        estimator, wander = self._estimator, self._estimator.wander[self._name]
        rows = np.concatenate([estimator.robot.rows, wander.rows])

        def model(at: Array) -> tuple[Array, Array]:
            expected, jacobian = expect_fix(at[..., :3], antenna, at[..., 3:])
            return position - expected, jacobian

        state = estimator.state
        residual, jacobians, rest = estimator.filter.linearise(state, rows[None], model, NO_ANGLES)
        noise = self._errors.noise + (0.0 if rest is None else rest[0])
        return Innovation.of(state, residual, jacobians[0], rows, noise)

    def _correct(self, position: Array, antenna: Array) -> bool:
        estimator = self._estimator
        innovation = self._innovation(position, antenna)
        fits = distances(innovation)[0] <= gate(2, estimator.settings.gate_probability)
        if not (fits and estimator.correct(innovation)):
            return False
        estimator.last_fix = now = estimator.waypoint.stamp
        if estimator.trace is not None:
            estimator.trace.add_innovation(now, self._name, ("east", "north"), innovation)
        if self._keeps_pulling(innovation) and now - estimator.last_match > _VOUCHING_TIME:
            self._give_way(position, antenna)
        self._refused = self._refused[2:]
        if not self._refused:
            when, size = self._jump
            self._doubt(size * math.exp((when - now) / _JUMP_MEMORY))
        return True

    def _keeps_pulling(self, innovation: Innovation) -> bool:
        """Whether fixes that each pass the gate all pull one way, as when the wheels slip."""
        whitened = innovation.residual[0] / np.sqrt(innovation.covariance.diagonal())
        self._pull = _PULL_MEMORY * self._pull + math.sqrt(1 - _PULL_MEMORY**2) * whitened
        return bool(self._pull @ self._pull > _PULL_LIMIT)

    def _give_way(self, position: Array, antenna: Array) -> None:
        """Books the pull to the odometry, before it is mistaken for wander or calibration."""
        estimator = self._estimator
        estimator.suspect_odometry()
        self._errors.restart(keep_estimate=True)
        self._pull = np.zeros(2)
        wide = 100 * (self._errors.white + self._errors.wander)
        estimator.reopen(np.array([wide, wide, 0.0]), estimator.waypoint.stamp - _PATIENCE)
        estimator.correct(self._innovation(position, antenna))
        self._health.event("slip", "the fixes keep pulling one way; trusting the odometry less")

    def _align(self, sample: FixSample, antenna: Array) -> None:
        """Follows the fixes until the track shows the heading, or bears out the one given."""
        estimator = self._estimator
        self._unaligned = thinned([*self._unaligned, sample])
        fit = fit_track(self._unaligned, self._settings.wander_time)
        drift_bound = fit.yaw_variance < min(_ROUGHLY_ALIGNED, fit.drift_variance / 2)
        if fit.yaw_variance <= _ALIGNED or drift_bound:
            self._errors.learn_from(self._unaligned, fit.track_yaw)
            refused = len(self._refused) > len(self._unaligned) / 2
            if not estimator.placed or refused or self._contradicts_heading(fit):
                self._move(fit, antenna)
                self._health.event("aligned", f"'{self._name}' has found the heading")
            estimator.anchor()
            self._unaligned = []
        elif not estimator.placed:
            yaw = None if fit.yaw_variance < 1.0 else estimator.pose[2]
            pose = fit.base_in_map(estimator.waypoint, antenna, yaw)
            estimator.move_frame(pose, np.zeros((3, 3)))

    def _recover(self, antenna: Array) -> bool:
        """Believes a run of refused fixes that agree, unless landmarks speak for the pose."""
        estimator, now = self._estimator, self._estimator.waypoint.stamp
        matching = now - estimator.last_match <= _VOUCHING_TIME
        vouched = matching and estimator.anchored and estimator.oldest_matched <= estimator.last_fix
        if vouched or len(self._refused) < 2:
            self._doubt(0.0)
            return False
        run = [s for s in self._refused if now - s.seen_from.stamp <= _PATIENCE]
        run = max(run, self._refused[-_MIN_RUN:], key=len)
        fit = fit_track(run, self._settings.wander_time)
        gap = float(np.linalg.norm(self._innovation(fit.antenna, antenna).residual))
        self._doubt(gap**2 if fit.excess <= _AGREEING or len(run) >= _MIN_RUN else 0.0)
        waited = now - self._refused[0].seen_from.stamp
        patience = _PATIENCE_WITH_LANDMARKS if matching and estimator.anchored else _PATIENCE
        agreed = fit.excess <= _AGREEING or waited > 3 * patience
        if waited < patience or len(run) < _MIN_RUN or not agreed:
            return False
        self._move(fit, antenna)
        estimator.suspect_odometry()
        self._jump = now, gap**2
        self._health.event("relocalised", f"a run of fixes moved the robot by {gap:.1f} m")
        return True

    def _contradicts_heading(self, fit: TrackFit) -> bool:
        estimator = self._estimator
        gap = wrap(fit.track_yaw + float(estimator.waypoint.base_in_track[2] - estimator.pose[2]))
        return bool(gap**2 > 9 * (fit.yaw_variance + estimator.pose_covariance[2, 2]))

    def _move(self, fit: TrackFit, antenna: Array) -> None:
        """Puts the robot where the fit says, with its position left for the next fix to settle."""
        estimator = self._estimator
        yaw, yaw_variance = None, fit.yaw_variance
        if estimator.placed and not self._contradicts_heading(fit):
            yaw = estimator.pose[2]
            yaw_variance = estimator.pose_covariance[2, 2] + _TURNED
        pose = fit.base_in_map(estimator.waypoint, antenna, yaw)
        swing = np.append(-quarter_turn(rotation(pose[2]) @ antenna), 1.0)
        wide = 100 * (self._errors.white + self._errors.wander)
        covariance = yaw_variance * np.outer(swing, swing) + np.diag([wide, wide, 0.0])
        if estimator.anchored:
            unseen = [item for item in estimator.island.landmarks if item.born > estimator.last_fix]
            estimator.relocate(pose, covariance, unseen, estimator.last_fix - _PATIENCE)
        else:
            estimator.move_frame(pose, covariance)
        self._errors.restart(keep_estimate=estimator.anchored)
        self._refused, self._pull = [], np.zeros(2)

    def _doubt(self, variance: float) -> None:
        if variance > 1e-4:
            self._estimator.doubts[self._name] = np.array([variance, variance, 0.0])
        else:
            self._estimator.doubts.pop(self._name, None)
