"""Finds the robot and its heading from one receiver's fixes."""

import math

import numpy as np

from ekf_slam_ros.association.fix_track import FixSample, TrackFit, fit_track, thinned
from ekf_slam_ros.filters.innovation import Innovation
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import quarter_turn, rotation, wrap
from ekf_slam_ros.slam.inputs.health import Health
from ekf_slam_ros.slam.state.errors.gps_errors import GpsErrors
from ekf_slam_ros.slam.state.placing import move_robot, reopen
from ekf_slam_ros.slam.state.robot import Robot

_ALIGNED = 0.1**2  # heading variance at which the track is long enough
_ROUGHLY_ALIGNED = 0.4**2  # enough, when a longer track would only add odometry drift
_PATIENCE = 4.0  # s of refused fixes before they are believed
_PATIENCE_WITH_LANDMARKS = 30.0  # s, while only landmarks that no fix has seen speak against
_MIN_RUN = 4
_AGREEING = 3.0  # excess misfit up to which refused fixes agree with each other
_TURNED = 0.15**2  # heading variance added when the robot turns out to be elsewhere
_PULL_MEMORY = 0.9  # per fix
_PULL_LIMIT = 25.0  # squared deviations
_VOUCHING_TIME = 3.0  # s
_JUMP_MEMORY = 20.0  # s over which the fear of having followed a false jump fades


class GpsRecovery:
    def __init__(self, name: str, robot: Robot, errors: GpsErrors, health: Health) -> None:
        self._name, self._robot, self._errors, self._health = name, robot, errors, health
        self._settings, self._pull = robot.settings.sensor[name], np.zeros(2)
        self.forget()

    def forget(self) -> None:
        self.unaligned: list[FixSample] = []
        self._refused: list[FixSample] = []
        self._jump = (-math.inf, 0.0)

    def note_fused(self, innovation: Innovation, position: Array, antenna: Array) -> None:
        now = self._robot.waypoint.stamp
        if self._keeps_pulling(innovation) and now - self._robot.last_match > _VOUCHING_TIME:
            self._give_way(position, antenna)
        self._refused = self._refused[2:]
        if not self._refused:
            when, size = self._jump
            self._doubt(size * math.exp((when - now) / _JUMP_MEMORY))

    def _keeps_pulling(self, innovation: Innovation) -> bool:
        """Whether fixes that each pass the gate all pull one way, as when the wheels slip."""
        whitened = innovation.residual[0] / np.sqrt(innovation.covariance.diagonal())
        self._pull = _PULL_MEMORY * self._pull + math.sqrt(1 - _PULL_MEMORY**2) * whitened
        return bool(self._pull @ self._pull > _PULL_LIMIT)

    def _give_way(self, position: Array, antenna: Array) -> None:
        """Books the pull to the odometry, before it is mistaken for wander or calibration."""
        robot = self._robot
        robot.calibration.suspect()
        self._errors.restart(keep_estimate=True)
        self._pull = np.zeros(2)
        wide = 100 * (self._errors.white + self._errors.wander)
        reopen(robot, np.array([wide, wide, 0.0]), robot.waypoint.stamp - _PATIENCE)
        robot.filter.correct(robot.state, self._errors.innovation(position, antenna))
        self._health.event("slip", "the fixes keep pulling one way; trusting the odometry less")

    def align(self, sample: FixSample, antenna: Array) -> None:
        """Follows the fixes until the track shows the heading, or bears out the one given."""
        robot = self._robot
        self.unaligned = thinned([*self.unaligned, sample])
        fit = fit_track(self.unaligned, self._settings.wander_time)
        drift_bound = fit.yaw_variance < min(_ROUGHLY_ALIGNED, fit.drift_variance / 2)
        if fit.yaw_variance <= _ALIGNED or drift_bound:
            self._errors.learn_from(self.unaligned, fit.track_yaw)
            refused = len(self._refused) > len(self.unaligned) / 2
            if not robot.map.placed or refused or self._contradicts_heading(fit):
                self._move(fit, antenna)
                self._health.event("aligned", f"'{self._name}' has found the heading")
            robot.map.placed = robot.map.anchored = True
            self.unaligned = []
        elif not robot.map.placed:
            yaw = None if fit.yaw_variance < 1.0 else robot.pose[2]
            pose = fit.base_in_map(robot.waypoint, antenna, yaw)
            move_robot(robot, pose, np.zeros((3, 3)), None)

    def recover(self, sample: FixSample, antenna: Array) -> bool:
        """Believes a run of refused fixes that agree, unless landmarks speak for the pose."""
        robot, now = self._robot, self._robot.waypoint.stamp
        self._refused = thinned([*self._refused, sample])
        matching = now - robot.last_match <= _VOUCHING_TIME
        vouched = matching and robot.map.anchored and robot.oldest_matched <= robot.last_fix
        if vouched or len(self._refused) < 2:
            self._doubt(0.0)
            return False
        run = [s for s in self._refused if now - s.seen_from.stamp <= _PATIENCE]
        run = max(run, self._refused[-_MIN_RUN:], key=len)
        fit = fit_track(run, self._settings.wander_time)
        gap = float(np.linalg.norm(self._errors.innovation(fit.antenna, antenna).residual))
        self._doubt(gap**2 if fit.excess <= _AGREEING or len(run) >= _MIN_RUN else 0.0)
        waited = now - self._refused[0].seen_from.stamp
        patience = _PATIENCE_WITH_LANDMARKS if matching and robot.map.anchored else _PATIENCE
        agreed = fit.excess <= _AGREEING or waited > 3 * patience
        if waited < patience or len(run) < _MIN_RUN or not agreed:
            return False
        self._move(fit, antenna)
        robot.calibration.suspect()
        self._jump = now, gap**2
        self._health.event("relocalised", f"a run of fixes moved the robot by {gap:.1f} m")
        return True

    def _contradicts_heading(self, fit: TrackFit) -> bool:
        robot = self._robot
        gap = wrap(fit.track_yaw + float(robot.waypoint.base_in_track[2] - robot.pose[2]))
        return bool(gap**2 > 9 * (fit.yaw_variance + robot.pose_covariance[2, 2]))

    def _move(self, fit: TrackFit, antenna: Array) -> None:
        """Puts the robot where the fit says, with its position left for the next fix to settle."""
        robot = self._robot
        yaw, yaw_variance = None, fit.yaw_variance
        if robot.map.placed and not self._contradicts_heading(fit):
            yaw = robot.pose[2]
            yaw_variance = robot.pose_covariance[2, 2] + _TURNED
        pose = fit.base_in_map(robot.waypoint, antenna, yaw)
        swing = np.append(-quarter_turn(rotation(pose[2]) @ antenna), 1.0)
        wide = 100 * (self._errors.white + self._errors.wander)
        covariance = yaw_variance * np.outer(swing, swing) + np.diag([wide, wide, 0.0])
        if robot.map.anchored:
            unseen = [item for item in robot.map.landmarks if item.born > robot.last_fix]
            move_robot(robot, pose, covariance, unseen, robot.last_fix - _PATIENCE)
        else:
            move_robot(robot, pose, covariance, None)
        self._errors.restart(keep_estimate=robot.map.anchored)
        self._refused, self._pull = [], np.zeros(2)

    def _doubt(self, variance: float) -> None:
        if variance > 1e-4:
            self._robot.doubts[self._name] = np.array([variance, variance, 0.0])
        else:
            self._robot.doubts.pop(self._name, None)
