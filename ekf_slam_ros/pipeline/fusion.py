"""One unbroken run of the filter: every measurement, in stamp order, at its own time."""

from dataclasses import replace

import numpy as np

from ekf_slam_ros.errors import UnusableInputError
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import compose, compose_jacobians, inverse
from ekf_slam_ros.geometry.spatial import OPTICAL_IN_BODY, from_planar
from ekf_slam_ros.models.motion import Motion
from ekf_slam_ros.pipeline.anonymous_fusion import AnonymousFusion
from ekf_slam_ros.pipeline.beacon_fusion import BeaconFusion
from ekf_slam_ros.pipeline.conventions import widen
from ekf_slam_ros.pipeline.estimator import Estimator
from ekf_slam_ros.pipeline.gps_fusion import GpsFusion
from ekf_slam_ros.pipeline.health import USED, Health
from ekf_slam_ros.pipeline.journal import Journal
from ekf_slam_ros.pipeline.marker_fusion import MarkerFusion
from ekf_slam_ros.pipeline.odometry_history import OdometryHistory
from ekf_slam_ros.pipeline.odometry_steps import STILL, Step, scaled
from ekf_slam_ros.pipeline.planar_frame import PlanarFrame, flatten
from ekf_slam_ros.pipeline.records import Fix, PoseHint, Sightings
from ekf_slam_ros.pipeline.world import World

_BATCH = 50  # sightings with ids per update; gating more at once costs far more than it gains
_EXPLANATIONS = {
    "outlier": "it does not fit the landmark or robot with its id",
    "id seen twice": "one frame holds the same id twice",
    "map full": "the map holds 'map.max_landmarks' landmarks",
    "zero range": "its position is all zeros",
    "not finite": "its position holds NaN, inf or a huge number",
}


class Fusion:
    """The filter trails the newest odometry, and the reported pose is carried forward from it."""

    def __init__(self, world: World, name: str, health: Health, history: float = 0) -> None:
        self.estimator = Estimator(world, name, Journal() if history else None)
        settings, self.estimator.trace = self.estimator.settings, health.traces.get(name)
        self._history_length = history
        self.gps = {key: GpsFusion(key, self.estimator, health) for key in settings.sensors}
        self.history = OdometryHistory(0.0, settings.max_delay)
        self._settings = settings
        self._health = health
        self._markers = MarkerFusion(self.estimator, health)
        self._beacons = BeaconFusion(self.estimator, health)
        self._anonymous: dict[str, AnonymousFusion] = {}
        self._placed_at = -np.inf
        self._speed = STILL

    @property
    def height(self) -> float:
        """Over the datum's plane, by the latest fix."""
        return next((gps.up for gps in self.gps.values() if gps.up), 0.0)

    def begin(self, stamp: float, base_in_odom: Array) -> None:
        settings = self._settings
        self.history = OdometryHistory(stamp, settings.max_delay)
        self._advance(stamp)
        if (journal := self.estimator.journal) is not None:
            journal.begin(stamp)
        if settings.initial_pose is not None:
            stddev = np.array(settings.initial_pose_stddev or (0.0, 0.0, 0.0))
            self.estimator.place(np.array(settings.initial_pose), np.diag(stddev**2))
        elif self.estimator.is_exact:
            self.estimator.place(base_in_odom, np.zeros((3, 3)))
        elif settings.initial_pose_stddev is not None and self.estimator.placed:
            self.estimator.place(np.zeros(3), np.diag(np.square(settings.initial_pose_stddev)))

    def move(self, step: Step) -> None:
        if self.estimator.is_exact:
            step = replace(step, variance=STILL)
        self.history.append(step)
        self._speed = scaled(step.arc, 1 / (step.end - step.start))
        if (journal := self.estimator.journal) is not None:
            journal.add_step(step)

    def catch_up(self) -> None:
        """Consumes odometry so old that no measurement can still come for it."""
        horizon = self._settings.max_delay + self._settings.transform_timeout
        if self.history.end - self.history.start > 2 * horizon:
            self._advance(self.history.end - horizon)

    def newest(self) -> tuple[Array, Array]:
        """The pose at the newest odometry, and its covariance."""
        estimator, history = self.estimator, self.history
        is_behind = history.start < history.end
        ahead = history.pending(estimator.calibration.tolist()) if is_behind else None
        pose, covariance = estimator.look_ahead(ahead)
        widen(covariance, estimator, pose, self._speed)
        return pose, covariance

    def pose_at(self, stamp: float) -> Array:
        """By the odometry, as near to that time as it reaches. The filter is untouched."""
        estimator = self.estimator
        if (since := self._since(stamp)) is not None:
            return compose(estimator.pose, inverse(since.delta))
        return compose(
            estimator.pose, self.history.until(stamp, estimator.calibration.tolist()).delta
        )

    def place(self, hint: PoseHint) -> None:
        """Starts afresh from a given pose. Measurements from before it no longer count."""
        self._advance(min(hint.stamp, self.history.end))
        pose, covariance = hint.pose, hint.covariance
        if (late := self._since(hint.stamp)) is not None:
            by_pose, _ = compose_jacobians(pose, late.delta)
            pose, covariance = compose(pose, late.delta), by_pose @ covariance @ by_pose.T
        self.estimator.place(pose, covariance)
        self._placed_at = self.history.start
        self.forget_evidence()

    def forget_evidence(self) -> None:
        """Of where the robot is, once it has been put elsewhere."""
        self._markers = MarkerFusion(self.estimator, self._health)
        self._beacons = BeaconFusion(self.estimator, self._health)
        self._anonymous.clear()
        for receiver in self.gps.values():
            receiver.forget_track()

    def measure(self, name: str, topic: str, record: Sightings | Fix, mount: Array) -> None:
        """Predicts to one message's stamp, and corrects by it.

        Raises `UnusableInputError` if none of it could be used.
        """
        late = self.reach(record.stamp)
        if (journal := self.estimator.journal) is not None:
            optical = isinstance(record, Sightings) and record.optical
            journal.add_mount(name, mount @ OPTICAL_IN_BODY.T if optical else mount)
        if late is not None:
            mount = from_planar(inverse(late.delta)) @ mount
        if isinstance(record, Fix):
            self.gps[name].fuse(record, mount[:2, 3])
            return
        outcomes = self._see(name, record, mount, late)
        self.count(topic, outcomes)
        if outcomes and USED not in outcomes:
            raise UnusableInputError(max(outcomes, key=outcomes.__getitem__), "")

    def count(self, topic: str, outcomes: dict[str, int]) -> None:
        for reason, count in outcomes.items():
            self._health.count_sightings(topic, reason, count, _EXPLANATIONS.get(reason, ""))

    def reach(self, stamp: float) -> Motion | None:
        """Brings the filter to a stamp, or returns the motion since then if it is past it."""
        if stamp < max(self._placed_at, self.history.oldest) - 1e-3:
            raise UnusableInputError("too late", "")  # from before the start, or the given pose
        if self.history.is_blind_at(stamp):
            raise UnusableInputError("no odometry", "it falls in a long gap in the odometry")
        self._advance(stamp)
        return self._since(stamp)

    def _see(self, name: str, seen: Sightings, mount: Array, late: Motion | None) -> dict[str, int]:
        """Flattens, matches, fuses and maps. Returns how many sightings had each outcome."""
        frame, outcomes = flatten(seen, mount, self._settings.sensor[name])
        frame.sensor = name
        if late is not None:
            frame.blur(*late.drift)
        if frame.ids or name in self._anonymous:
            for outcome in self._fuse_frame(name, frame):
                outcomes[outcome] = outcomes.get(outcome, 0) + 1
        self.estimator.island.end_frame()
        return outcomes

    def _fuse_frame(self, name: str, frame: PlanarFrame) -> list[str]:
        if not self._settings.sensor[name].use_bearing:
            return self._recorded(frame, self._beacons.fuse(frame))
        if 0 < len(frame.ids) <= _BATCH and None not in frame.ids:
            return self._recorded(frame, self._markers.fuse(frame))
        named, outcomes = [index for index, key in enumerate(frame.ids) if key is not None], []
        named.sort(key=lambda index: str(frame.ids[index]))  # keeps an id seen twice together
        for first in range(0, len(named), _BATCH):
            batch = frame.subset(named[first : first + _BATCH])
            outcomes += self._recorded(batch, self._markers.fuse(batch))
        nameless = [index for index, key in enumerate(frame.ids) if key is None]
        if nameless and name not in self._anonymous:
            self._anonymous[name] = AnonymousFusion(name, self.estimator, self._health)
        if name in self._anonymous:
            outcomes += self._anonymous[name].fuse(frame.subset(nameless) if named else frame)
        return outcomes

    def _recorded(self, frame: PlanarFrame, outcomes: list[str]) -> list[str]:
        """The smoother gets every sighting with an id, as it can judge them with hindsight."""
        if (journal := self.estimator.journal) is not None:
            named = {index: key for index, key in enumerate(frame.ids) if key is not None}
            taken, stamp = [outcomes[i] == USED for i in named], self.estimator.waypoint.stamp
            journal.add_sightings(stamp, frame, [*named], [*named.values()], taken)
        return outcomes

    def _advance(self, stamp: float) -> None:
        estimator = self.estimator
        if stamp > self.history.start or stamp > estimator.waypoint.stamp:
            if estimator.journal and 2 * estimator.journal.entries > self._history_length:
                estimator.journal.turn_over(estimator.checkpoint())
            stamp = max(stamp, self.history.start)
            estimator.predict(self.history.consume(stamp, estimator.calibration.tolist()), stamp)

    def _since(self, stamp: float) -> Motion | None:
        """The motion from a stamp that the filter has already passed; None if it has not."""
        if stamp >= self.history.start:
            return None
        return self.history.since(stamp, self.estimator.calibration.tolist())
