"""The stochastic map with its meaning: the robot, the landmarks, and how sure the frame is."""

import math
from collections.abc import Iterable, Sequence
from itertools import count

import numpy as np

from ekf_slam_ros.association.dead_reckoning import Waypoint
from ekf_slam_ros.errors import UserError
from ekf_slam_ros.filters import FILTERS
from ekf_slam_ros.filters.compressed_map import CompressedMap
from ekf_slam_ros.filters.innovation import Innovation
from ekf_slam_ros.filters.reframe import relocate
from ekf_slam_ros.filters.stochastic_map import Block
from ekf_slam_ros.filters.submaps import MAPPED, Submaps
from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.models.motion import Motion
from ekf_slam_ros.perception.scan_features import LINE
from ekf_slam_ros.pipeline.hindsight import Hindsight
from ekf_slam_ros.pipeline.journal import Checkpoint, Journal
from ekf_slam_ros.pipeline.landmark import Landmark
from ekf_slam_ros.pipeline.map_loading import install
from ekf_slam_ros.pipeline.map_snapshot import MapSnapshot
from ekf_slam_ros.pipeline.persistent_errors import PersistentErrors
from ekf_slam_ros.pipeline.records import (
    UNKNOWN_VARIANCE,
    LandmarkId,
    LandmarkMap,
)
from ekf_slam_ros.pipeline.settings import ODOMETRY_CALIBRATION, Settings

CALIBRATION_STDDEV = (0.05, 0.1, 0.01)
_CALIBRATION_MEMORY = 5000.0  # m over which the calibration may change by that much again
_AGEING_STEP = 5.0  # m
_DISTRUST_STEP = 10.0  # factor on the odometry's variance, each time it proves wrong
_MAX_DISTRUST = 1000.0
_DISTRUST_TIME = 10.0  # s
_MAX_START_VARIANCE = (1e8, 1e8, math.pi**2)
_REPORTED_FLOOR = 1e-10 * np.eye(3)  # so that the covariance can always be inverted


class Estimator:
    """Owns the state. The fusion classes decide what to tell it.

    `placed` says that the pose means something in the map frame. `anchored` says that GPS or a
    loaded landmark has borne it out; until then the landmarks mapped in this run hang on the
    robot's start, and move along when that turns out to be elsewhere.
    """

    def __init__(
        self, settings: Settings, prior: LandmarkMap, journal: Journal | None = None
    ) -> None:
        self.settings, self.prior, self.journal = settings, prior, journal
        self.state = CompressedMap()
        self.robot = self.state.add_robot()
        self._calibration = self.state.add(3)
        self._moving_rows = np.concatenate([self.robot.rows, self._calibration.rows])
        self.wander = {name: self.state.add(2) for name in settings.sensors}
        persisting = any(sensor.persistent_share for sensor in settings.sensor.values())
        self.persistent = PersistentErrors(self.state) if persisting else None
        self.filter = FILTERS[settings.filter]()
        self.submaps = Submaps(self.state, self.robot)
        self.landmarks: list[Landmark] = []
        self._owners: dict[Block, Landmark] = {}
        self._numbers = count()
        self.by_id: dict[LandmarkId, Landmark] = {}
        self.waypoint = Waypoint(0.0, np.zeros(3))
        self.doubts: dict[str, Array] = {}
        """By sensor, variance added to the reported pose while that sensor contradicts it."""
        self.last_match = self.last_fix = self.oldest_matched = -math.inf
        """When a sighting and a fix were last fused, and the birth of the oldest landmark then."""
        self.was_told = False
        """Whether a pose was ever given."""
        self.origin = np.zeros(2)
        """Where the map was last pinned to the map frame."""
        self.epoch = object()
        """Replaced whenever the robot is put elsewhere, which outdates any smoothing under way."""

        self._nameless: tuple[tuple[bool, int], list[Landmark], Indices, Array] | None = None
        self._distrust, self._unaged = 1.0, 0.0
        self._past_calibration = Hindsight()
        self._start_calibration()
        if settings.mode == "localization":
            self.state.held_from = self.state.size
        self._load(prior)
        self.loaded = self.landmarks[:]
        self.datum = prior.datum
        self.has_prior_map = bool(prior.landmarks)
        self.anchored = self.is_exact
        self.placed = self.anchored or not (self.has_prior_map or self.datum is not None)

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
    def georeferenced(self) -> bool:
        return self.datum is not None and self.placed

    @property
    def is_exact(self) -> bool:
        """Whether odometry is taken as the true pose."""
        return self.settings.mode == "mapping"

    @property
    def may_map(self) -> bool:
        return self.settings.mode != "localization"

    def position(self, landmark: Landmark) -> Array:
        return self.submaps.atlas.means([landmark.block])[0][:2]

    def positions(self, landmarks: Sequence[Landmark]) -> Array:
        starts = np.array([item.block.start for item in landmarks], dtype=int)
        if starts.max(initial=0) < self.state.size:
            return self.state.mean[starts[:, None] + (0, 1)]
        means = self.submaps.atlas.means([item.block for item in landmarks])
        return np.reshape([mean[:2] for mean in means], (-1, 2))

    def worst_variance(self, landmarks: Sequence[Landmark]) -> float:
        """Of their positions, summed over both axes."""
        moments = self.submaps.atlas.marginals([item.block for item in landmarks])
        return max(float(own[:2, :2].trace()) for _, own in moments)

    def recall(self, landmarks: Iterable[Landmark]) -> None:
        """Must come before any use of a landmark's rows, since its submap may be closed."""
        self.submaps.recall([item.block for item in landmarks])

    def end_frame(self) -> None:
        self.submaps.is_one_map = self.anchored
        self.submaps.tidy()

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
        is_fresh = not (self.anchored or self.landmarks)
        if is_fresh or not self.placed:
            self.move_frame(pose, covariance)
        else:
            self.relocate(pose, covariance, since=self.waypoint.stamp)
        self.placed = self.was_told = True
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
        self._put(pose, covariance, carried)

    def move_frame(self, pose: Array, covariance: Array) -> None:
        """The robot is elsewhere; unless anchored, so is all that it has driven and mapped."""
        if self.anchored:
            self.relocate(pose, covariance)
            return
        if self.journal is not None:
            self.journal.move_frame(self.pose, pose)
        self.origin = pose[:2].copy()
        self._put(pose, covariance, [item for item in self.landmarks if not item.loaded])

    def reopen(self, variances: Array, since: float) -> None:
        """Makes the pose that much less sure, for what the odometry has missed since then."""
        self.state.add_variance(self.robot, variances)
        if self.journal is not None:
            self.journal.add_break(since, self.waypoint.stamp, variances)

    def checkpoint(self) -> Checkpoint:
        if self.submaps.all:
            return Checkpoint(self.waypoint.stamp, [], np.zeros(0), np.zeros(0), is_void=True)
        landmarks = [item for item in self.landmarks if not item.exact]
        self.state.settle()
        rows = np.concatenate([self._moving_rows, *(item.block.rows for item in landmarks)])
        mean, covariance = self.state.mean[rows], self.state.marginal(rows)
        return Checkpoint(self.waypoint.stamp, landmarks, mean, covariance)

    def suspect_odometry(self) -> None:
        """Trusts the odometry less for a while, and unlearns what it lately taught."""
        self._distrust = min(_DISTRUST_STEP * self._distrust, _MAX_DISTRUST)
        if (past := self._past_calibration.rewind()) is not None:
            self.calibration = past[1]

    def add_landmark(self, landmark_id: LandmarkId | None, size: int, born: float) -> Landmark:
        """A landmark with rows of its own, for the caller to assign."""
        landmark = Landmark(landmark_id, self.state.add(size, self.robot), born)
        landmark.is_identified = landmark_id is not None
        self._register(landmark)
        self.submaps.add(landmark.block, MAPPED)
        return landmark

    def remove_landmarks(self, gone: Sequence[Landmark]) -> None:
        """Only anonymous landmarks are ever removed."""
        if gone:
            for landmark in gone:
                landmark.alive = False
                del self._owners[landmark.block]
            self.landmarks = [item for item in self.landmarks if item.alive]
            self.submaps.remove([item.block for item in gone])

    def extend(self, line: Landmark, low: float, high: float) -> None:
        """Lets a line reach at least that far either way."""
        line.extend(low, high)
        if self._nameless is not None and line in self._nameless[1]:
            self._nameless[3][self._nameless[1].index(line)] = line.reach

    def may_be_unnamed(self, landmark: Landmark) -> bool:
        return not landmark.is_identified and (self.placed or not landmark.loaded)

    def nameless(self) -> tuple[list[Landmark], Indices, Array]:
        """The open landmarks that an anonymous sighting may be of, oldest first, with their
        first rows and their reach."""
        if self._nameless is None or self._nameless[0] != (self.placed, self.submaps.changes):
            usable = [*filter(self.may_be_unnamed, self.open_landmarks())]
            starts = np.array([item.block.start for item in usable], dtype=int)
            lengths = np.array([item.reach for item in usable])
            self._nameless = (self.placed, self.submaps.changes), usable, starts, lengths
        return self._nameless[1:]

    def note_match(self, landmarks: Sequence[Landmark], by_id: bool = False) -> None:
        self.last_match = self.waypoint.stamp
        self.oldest_matched = min(item.born for item in landmarks)
        for landmark in landmarks:
            landmark.fused_at, landmark.block.used = self.last_match, self.submaps.now
            if by_id and not landmark.is_identified:
                landmark.is_identified, self._nameless = True, None

    def open_landmarks(self) -> list[Landmark]:
        """Those in the state, oldest first."""
        opened = filter(None, map(self._owners.get, self.state.blocks))
        return sorted(opened, key=lambda item: item.number)

    def is_published(self, landmark: Landmark) -> bool:
        """Landmarks not yet tied to a loaded map are not."""
        adrift = self.has_prior_map and not self.placed
        return landmark.loaded or not (adrift or landmark.on_trial or landmark.is_suspect)

    def exported_landmarks(self) -> list[Landmark]:
        """The published map, lines last."""
        return sorted(filter(self.is_published, self.landmarks), key=lambda i: i.kind == LINE)

    def snapshot(self) -> MapSnapshot:
        datum = self.datum if self.placed or self.has_prior_map else None
        return MapSnapshot(self.exported_landmarks(), self.submaps, datum)

    def export_map(self) -> LandmarkMap:
        return self.snapshot().export()

    def _register(self, landmark: Landmark) -> None:
        landmark.number = next(self._numbers)
        self.landmarks.append(landmark)
        self._owners[landmark.block] = landmark
        if landmark.id is not None:
            self.by_id[landmark.id] = landmark

    def _put(self, pose: Array, covariance: Array, carried: Sequence[Landmark]) -> None:
        relocate(
            self.state,
            self.robot,
            pose,
            covariance,
            self.submaps.carriers([item.block for item in carried]),
        )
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

    def _load(self, prior: LandmarkMap) -> None:
        if len(prior.landmarks) > (limit := self.settings.map.max_landmarks):
            given = len(prior.landmarks)
            raise UserError(f"the map has {given} landmarks; 'map.max_landmarks' is {limit}")
        for entry in prior.landmarks:
            landmark = Landmark(entry.id, Block(len(entry.mean), self.robot))
            landmark.exact = entry.covariance is None
            landmark.kind, landmark.radius = entry.kind, entry.radius
            landmark.extent, landmark.block.reach = entry.extent, max(map(abs, entry.extent))
            self._register(landmark)
        install(prior, [item.block for item in self.landmarks], self.state, self.submaps)
        self.as_loaded = self.submaps.frozen_atlas() if prior.submaps else None
