"""One robot's part of the state, and the prediction that moves it."""

import math

import numpy as np

from ekf_slam_ros.association.dead_reckoning import Waypoint
from ekf_slam_ros.filters import FILTERS
from ekf_slam_ros.filters.compressed_map import CompressedMap
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.models.motion import Motion
from ekf_slam_ros.settings.definitions import Settings
from ekf_slam_ros.slam.inputs.trace import Trace
from ekf_slam_ros.slam.state.errors.calibration import Calibration
from ekf_slam_ros.slam.state.errors.persistent_errors import PersistentErrors
from ekf_slam_ros.slam.state.journal import Journal
from ekf_slam_ros.slam.state.local_map import LocalMap


class RobotRows:
    """These outlast a restart of the robot."""

    def __init__(self, state: CompressedMap, settings: Settings) -> None:
        self.state, self.pose, self.calibration = state, state.add_robot(), state.add(3)
        self.wander = {name: state.add(2) for name in settings.sensors}
        persisting = any(sensor.persistent_share for sensor in settings.sensor.values())
        self.persistent = PersistentErrors(state) if persisting else None


class Robot:
    """A lone robot's `name` is empty."""

    def __init__(self, name: str, settings: Settings, rows: RobotRows, local: LocalMap) -> None:
        self.name, self.settings, self.map = name, settings, local
        self.state, self.filter = rows.state, FILTERS[settings.filter]()
        self.block, self.wander, self.persistent = rows.pose, rows.wander, rows.persistent
        self.moving_rows = np.concatenate([rows.pose.rows, rows.calibration.rows])
        self.is_exact = settings.mode == "mapping"
        """Whether odometry is taken as the true pose."""
        self.journal: Journal | None = None
        self.trace: Trace | None = None
        self.waypoint = Waypoint(0.0, np.zeros(3))
        self.doubts: dict[str, Array] = {}
        """By sensor, variance added to the reported pose while that sensor contradicts it."""
        self.last_match = self.last_fix = self.oldest_matched = -math.inf
        """When a sighting and a fix were last fused, and the birth of the oldest landmark then."""
        self.last_by_teammate = -math.inf
        """The later of those two times, of teammates that it has since been measured against."""
        self.has_given_pose = False
        self.epoch = object()
        """Replaced whenever the robot is put elsewhere, which outdates any smoothing under way."""
        self.state.assign(self.block.span, np.zeros(3), np.zeros((3, 3)))
        self.calibration = Calibration(self.state, rows.calibration, settings)
        if self.persistent is not None:
            self.persistent.forget()

    @property
    def pose(self) -> Array:
        return self.state.values(self.block.rows)

    @property
    def pose_covariance(self) -> Array:
        return self.state.marginal(self.block.rows)

    def moved(self, motion: Motion) -> tuple[Array, Array, Array]:
        """The pose after a motion, its derivative by `moving_rows`, and the noise gained."""
        pose, jacobian, noise = self.filter.move(self.state, self.moving_rows, motion)
        distrust = self.calibration.distrust
        return pose, jacobian, noise if distrust == 1 else distrust * noise

    def predict(self, motion: Motion, stamp: float) -> None:
        calibration, start = self.calibration, self.waypoint.stamp
        if self.journal is not None and start >= self.journal.start:
            self.journal.add_pose(start, self.pose)
        pose, jacobian, noise = self.moved(motion)
        self.state.advance(self.moving_rows, pose, noise, jacobian)
        calibration.age(motion, start, stamp)
        self.waypoint = self.waypoint.after(motion, stamp)
        if (
            self.trace
            and abs(stamp - self.trace.calibration.latest) >= 1
            and calibration.is_learning
        ):
            self.trace.calibration.add(stamp, *calibration.values, *calibration.stddev)
