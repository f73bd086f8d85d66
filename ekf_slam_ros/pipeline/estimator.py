"""One robot's part of the state: its pose and calibration, and moving it elsewhere."""

import math
from collections.abc import Sequence

import numpy as np

from ekf_slam_ros.association.dead_reckoning import Waypoint
from ekf_slam_ros.filters.innovation import Innovation
from ekf_slam_ros.filters.reframe import relocate
from ekf_slam_ros.filters.stochastic_map import Block
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.models.motion import Motion
from ekf_slam_ros.pipeline.hindsight import Hindsight
from ekf_slam_ros.pipeline.journal import Checkpoint, Journal
from ekf_slam_ros.pipeline.landmark import Landmark
from ekf_slam_ros.pipeline.records import UNKNOWN_VARIANCE, LandmarkId
from ekf_slam_ros.pipeline.settings import ODOMETRY_CALIBRATION
from ekf_slam_ros.pipeline.trace import Trace
from ekf_slam_ros.pipeline.world import World

CALIBRATION_STDDEV = (0.05, 0.1, 0.01)
_CALIBRATION_MEMORY = 5000.0  # m over which the calibration may change by that much again
_AGEING_STEP = 5.0  # m
_DISTRUST_STEP = 10.0  # factor on the odometry's variance, each time it proves wrong
_MAX_DISTRUST = 1000.0
_DISTRUST_TIME = 10.0  # s
_MAX_START_VARIANCE = (1e8, 1e8, math.pi**2)
_REPORTED_FLOOR = 1e-10 * np.eye(3)  # so that the covariance can always be inverted


class Estimator:
    """The fusion classes decide what to tell it. A lone robot's `name` is empty."""

    def __init__(self, world: World, name: str = "", journal: Journal | None = None) -> None:
        self.world, self.name, self.journal = world, name, journal
        self.settings, self.state = world.settings.members[name], world.state
        self.filter, rows = world.filter, world.rows[name]
        self.robot, self._calibration = rows.pose, rows.calibration
        self.wander, self.persistent = rows.wander, rows.persistent
        self._moving_rows = np.concatenate([self.robot.rows, self._calibration.rows])
        self.island = world.island_for(name)
        world.residents[name] = self
        self.trace: Trace | None = None
        self.waypoint = Waypoint(0.0, np.zeros(3))
        self.doubts: dict[str, Array] = {}
        """By sensor, variance added to the reported pose while that sensor contradicts it."""
        self.last_match = self.last_fix = self.oldest_matched = -math.inf
        """When a sighting and a fix were last fused, and the birth of the oldest landmark then."""
        self.seconded = -math.inf
        """The later of those two times, of teammates that it has since been measured against."""
        self.was_told = False
        """Whether a pose was ever given."""
        self.epoch = object()
        """Replaced whenever the robot is put elsewhere, which outdates any smoothing under way."""

        self._distrust, self._unaged = 1.0, 0.0
        self._past_calibration = Hindsight()
        self.state.assign(self.robot.span, np.zeros(3), np.zeros((3, 3)))
        self._start_calibration()
        if self.persistent is not None:
            self.persistent.forget()

    @property
    def pose(self) -> Array:
        return self.state.values(self.robot.rows)

    @property
    def pose_covariance(self) -> Array:
        return self.state.marginal(self.robot.rows)

    @property
    def calibration(self) -> Array:
        return self.state.values(self._calibration.rows)

    @calibration.setter
    def calibration(self, values: Array) -> None:
        state, rows = self.state.around(self._calibration.rows)
        state.mean[rows] = values

    @property
    def calibration_stddev(self) -> Array:
        return np.sqrt(self.state.marginal(self._calibration.rows).diagonal())

    @property
    def is_learning(self) -> bool:
        return bool(self.calibration_variance.any())

    @property
    def georeferenced(self) -> bool:
        return self.world.datum is not None and self.placed

    @property
    def is_exact(self) -> bool:
        """Whether odometry is taken as the true pose."""
        return self.settings.mode == "mapping"

    @property
    def placed(self) -> bool:
        return self.island.placed

    @property
    def anchored(self) -> bool:
        return self.island.anchored

    @property
    def may_map(self) -> bool:
        return self.island.may_grow

    @property
    def has_prior_map(self) -> bool:
        return bool(self.island.loaded)

    def anchor(self) -> None:
        self.island.placed = self.island.anchored = True

    def named_calibration(self) -> dict[str, float]:
        return dict(zip(ODOMETRY_CALIBRATION, self.calibration.tolist(), strict=True))

    def predict(self, motion: Motion, stamp: float) -> None:
        if self.journal is not None and self.waypoint.stamp >= self.journal.start:
            self.journal.add_pose(self.waypoint.stamp, self.pose)
        pose, jacobian, noise = self.filter.move(self.state, self._moving_rows, motion)
        if self._distrust > 1:
            noise *= self._distrust
            self._distrust **= math.exp((self.waypoint.stamp - stamp) / _DISTRUST_TIME)
        self.state.advance(self._moving_rows, pose, noise, jacobian)
        self._unaged += motion.distance
        if self._unaged >= _AGEING_STEP:
            aged, self._unaged = self._unaged / _CALIBRATION_MEMORY, 0.0
            self.state.add_variance(self._calibration, aged * self.calibration_variance)
        self._past_calibration.record(stamp, motion.calibration)
        self.waypoint = self.waypoint.after(motion, stamp)
        if self.trace and abs(stamp - self.trace.calibration.latest) >= 1 and self.is_learning:
            self.trace.calibration.add(stamp, *self.calibration, *self.calibration_stddev)

    def correct(self, innovation: Innovation, mean_only: bool = False) -> bool:
        return self.filter.correct(self.state, innovation, mean_only)

    def look_ahead(self, motion: Motion | None) -> tuple[Array, Array]:
        """The pose and covariance to report after any further motion. The state is untouched."""
        if motion is None:
            pose, covariance = self.pose, self.pose_covariance
        else:
            pose, jacobian, noise = self.filter.move(self.state, self._moving_rows, motion)
            covariance = jacobian.dot(self.state.marginal(self._moving_rows)).dot(jacobian.T)
            covariance += noise if self._distrust == 1 else self._distrust * noise
        if not self.placed:
            return pose, UNKNOWN_VARIANCE * np.eye(3)
        for doubt in self.doubts.values():
            covariance += np.diag(doubt)
        return pose, covariance + _REPORTED_FLOOR

    def place(self, pose: Array, covariance: Array) -> None:
        """Takes the user's word for where the robot is."""
        covariance = covariance + np.diag([0.0, 0.0, self.settings.odometry.heading_stddev**2])
        if self.is_exact:
            covariance = np.zeros((3, 3))
        variances = covariance.diagonal().clip(1e-30)
        shrink = np.sqrt(np.minimum(variances, _MAX_START_VARIANCE) / variances)
        covariance = covariance * np.outer(shrink, shrink)
        is_fresh = not (self.anchored or self.island.landmarks or self.world.on(self.island)[1:])
        if is_fresh or not self.placed:
            self.move_frame(pose, covariance)
        else:
            self.relocate(pose, covariance, since=self.waypoint.stamp)
        self.island.placed = self.was_told = True
        if self.journal is not None:
            self.journal.given_poses.append((self.waypoint.stamp, pose, covariance))

    def relocate(
        self,
        pose: Array,
        covariance: Array,
        carried: Sequence[Landmark] = (),
        since: float | None = None,
    ) -> None:
        """The robot is elsewhere. It went astray after `since`: by default, the last correction."""
        if self.journal is not None:
            since = max(self.last_match, self.last_fix) if since is None else since
            self.journal.add_jump(since, self.waypoint.stamp, self.pose, pose)
        own = [item.block for item in carried if item.finder == self.name]
        relocate(self.state, self.robot, pose, covariance, self.island.submaps.carriers(own))
        self._forget_place()

    def move_frame(self, pose: Array, covariance: Array) -> None:
        """The robot is elsewhere; unless anchored, so is all that it has driven and mapped."""
        if self.anchored:
            self.relocate(pose, covariance)
        else:
            self.carry_island(pose, covariance)

    def carry_island(self, pose: Array, covariance: Array, found_by: Sequence[Block] = ()) -> None:
        """Moves the robot, with its teammates there and all landmarks that were not loaded."""
        island = self.island
        robots = [(robot, robot.pose) for robot in self.world.on(island)]
        carried = island.submaps.carriers([i.block for i in island.landmarks if not i.loaded])
        carried += [robot.robot for robot, _ in robots if robot is not self]
        relocate(self.state, self.robot, pose, covariance, carried, found_by)
        island.origin = pose[:2].copy()
        for robot, before in robots:
            robot.was_carried(before)

    def was_carried(self, before: Array) -> None:
        if self.journal is not None:
            self.journal.move_frame(before, self.pose)
        self._forget_place()

    def reopen(self, variances: Array, since: float) -> None:
        """Makes the pose that much less sure, for what the odometry has missed since then."""
        self.state.add_variance(self.robot, variances)
        if self.journal is not None:
            self.journal.add_break(since, self.waypoint.stamp, variances)

    def checkpoint(self) -> Checkpoint:
        if self.island.submaps.all:
            return Checkpoint(self.waypoint.stamp, [], np.zeros(0), np.zeros(0), is_void=True)
        landmarks = [item for item in self.island.landmarks if not item.exact]
        self.state.settle()
        rows = np.concatenate([self._moving_rows, *(item.block.rows for item in landmarks)])
        mean, covariance = self.state.mean[rows], self.state.marginal(rows)
        return Checkpoint(self.waypoint.stamp, landmarks, mean, covariance)

    def suspect_odometry(self) -> None:
        """Trusts the odometry less for a while, and unlearns what it lately taught."""
        self._distrust = min(_DISTRUST_STEP * self._distrust, _MAX_DISTRUST)
        if (past := self._past_calibration.rewind()) is not None:
            self.calibration = past[1]

    def add_landmark(self, landmark_id: LandmarkId | None, size: int) -> Landmark:
        """A landmark with rows of its own, for the caller to assign."""
        landmark = self.island.add_landmark(landmark_id, size, self.waypoint.stamp)
        landmark.finder = self.name
        return landmark

    def note_match(self, landmarks: Sequence[Landmark], by_id: bool = False) -> None:
        self.last_match, frame = self.waypoint.stamp, self.island.submaps.now
        self.oldest_matched = min([item.born for item in landmarks])
        for landmark in landmarks:
            landmark.fused_at, landmark.block.used = self.last_match, frame
            if by_id and not landmark.is_identified:
                self.island.identify(landmark)

    def _forget_place(self) -> None:
        self.doubts.clear()
        self.epoch = object()

    def _start_calibration(self) -> None:
        settings = self.settings
        learning = settings.calibrate and bool(settings.sensors) and not self.is_exact
        stddev = np.maximum(CALIBRATION_STDDEV, (0, 0, settings.odometry.yaw_per_meter / 3))
        self.calibration_variance = (
            np.square(settings.odometry.calibration_stddev or stddev) * learning
        )
        start = np.array(settings.odometry.calibration)
        self.state.assign(self._calibration.span, start, np.diag(self.calibration_variance))
