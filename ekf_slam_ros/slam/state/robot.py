"""One robot's part of the state, and the prediction that moves it."""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ekf_slam_ros.association.dead_reckoning import Standstills, Waypoint
from ekf_slam_ros.filters import FILTERS
from ekf_slam_ros.filters.innovation import Innovation
from ekf_slam_ros.geometry.arrays import Array, Triple
from ekf_slam_ros.models.motion import Motion
from ekf_slam_ros.models.quantities import TIME_OFFSET
from ekf_slam_ros.settings.definitions import Settings
from ekf_slam_ros.slam.inputs.trace import Trace
from ekf_slam_ros.slam.state.biases.jacobians import pose_jacobian
from ekf_slam_ros.slam.state.biases.of_sensors import SensorBiases
from ekf_slam_ros.slam.state.errors.calibration import Calibration
from ekf_slam_ros.slam.state.errors.key_poses import KeyPoses
from ekf_slam_ros.slam.state.errors.odometry_noise import OdometryNoise
from ekf_slam_ros.slam.state.errors.persistent_errors import PersistentErrors
from ekf_slam_ros.slam.state.errors.rows import RobotRows
from ekf_slam_ros.slam.state.errors.sighting_noise import SightingNoise
from ekf_slam_ros.slam.state.errors.slip_detector import SlipDetector
from ekf_slam_ros.slam.state.journal import Journal
from ekf_slam_ros.slam.state.local_map import LocalMap

LARGE_CORRECTION = 2.0  # m; rotated by 0.1 rad, it errs by more than a sighting's noise
_SETTLING = 50  # frames
_ALIGNMENT_TIME = 10.0  # s of track that is aligned with fixes or landmarks at a time


@dataclass(slots=True)
class Fit:
    """One sensor's summed normalised innovation squared (NIS), and its degrees of freedom."""

    count: int = 0
    squares: float = 0.0

    def add(self, innovation: Innovation) -> None:
        if (whitened := innovation.whitened()) is not None:
            self.count += len(whitened[1])
            self.squares += float(whitened[1].dot(whitened[1]))


class Robot:
    """A lone robot's `name` is empty. `site` holds what was loaded; in a team, a robot has a map
    of its own until it joins that."""

    def __init__(
        self, name: str, settings: Settings, rows: RobotRows, local: LocalMap, site: LocalMap
    ) -> None:
        self.name, self.settings, self.map, self.site = name, settings, local, site
        self.state, self.filter = rows.state, FILTERS[settings.filter]()
        self.rows, self.block, self.persistent = rows, rows.pose, PersistentErrors(rows)
        self.moving_rows = np.concatenate([rows.pose.rows, rows.calibration.rows])
        self.key_poses = KeyPoses(rows)
        self.is_exact = settings.mode == "mapping"
        """Whether odometry is taken as the true pose."""
        self.journal: Journal | None = None
        self.trace: Trace | None = None
        self.waypoint = Waypoint(0.0, np.zeros(3))
        self.speed: Triple = (0.0, 0.0, 0.0)
        """Forward, left and turning, as reported for the filter's time."""
        self.held_speed = self.speed
        """The speed at its last significant change."""
        self.first_turn: float | None = None
        """Its turn rate when it started, or was given its pose."""
        self.shared_errors: Triple = (0.0, 0.0, 0.0)
        """As `reported_pose.shared_errors` last gave them."""
        self.slip_detector, self.standstills = SlipDetector(), Standstills()
        self.doubt: tuple[str, str] | None = None
        """While the pose has a rival: the cause, and its explanation."""
        self.doubted_from = -math.inf
        """Landmarks mapped before this time are not corrected while the pose has a rival."""
        self.last_match = self.last_fix = -math.inf
        """When a sighting and a fix were last fused."""
        self.lasting_offset = 0.0
        """The variance of an error of the fixes that is too slow for the filter to follow."""
        self.lasting_view = 0.0
        """The variance of an error that all scans of one place share."""
        self.undecided: Array | None = None
        """What changes that are suspected, and not applied, add to the pose's covariance."""
        self.suspects_change = False
        """Whether something in view may have changed."""
        self.has_given_pose = False
        self.imu = ""
        """The name of the sensor that is its IMU, if any."""
        self.epoch = object()
        """Replaced whenever the robot is put elsewhere, which outdates any smoothing under way."""
        rows.restart()
        if self.is_exact:  # its heading is known, whatever its sensors' are
            self.state.mount_yaws[self.block] = []
        self.calibration = Calibration(self.state, rows.calibration, settings)
        self.biases = {
            name: SensorBiases(name, rows, settings.sensor[name], self.filter)
            for name in settings.sensors
        }
        self.noise = {name: SightingNoise(own) for name, own in settings.sensor.items()}
        self.fits = {name: Fit() for name in settings.sensors}
        self.learners: dict[str, Callable[[], dict[str, tuple[float, float]]]] = {}
        """For a receiver or a ranging sensor: its other learnt values, as
        `SightingNoise.learnt`."""
        self.pending: Callable[[], Motion | None] = lambda: None
        """Gives the motion from the filter's time to the newest odometry."""
        self.setups: dict[str, str] = {}
        """For each sensor that has sent data: the set-up for which its learnt values are valid."""
        self.resumed: dict[str, dict[str, float]] = {}
        """For `odometry` and each sensor: the values taken over from the map's last run."""
        self.odometry_noise = OdometryNoise(settings.odometry)

    @property
    def pose(self) -> Array:
        return self.state.values(self.block.rows)

    @property
    def yaw(self) -> float:
        return self.state.value(self.block.start + 2)

    @property
    def pose_covariance(self) -> Array:
        return self.state.marginal(self.block.rows)

    @property
    def may_learn(self) -> bool:
        """False while lost, slipping or misled, when the errors would be learnt as noise."""
        is_faulty = self.doubt or self.suspects_change or self.calibration.is_slipping
        return not (is_faulty or self.calibration.noise_inflation > 2)

    def by_biases(self, sensor: str, mount: complex) -> Array:
        """A late or turned sensor sees what it would from another pose. The Jacobian of that pose
        by the sensor's opened biases; `mount` is the sensor's position on the base."""
        return pose_jacobian(self.biases[sensor], cmath.rect(1.0, self.yaw), self.held_speed, mount)

    def moved(self, motion: Motion) -> tuple[Array, Array, Array]:
        """The pose after a motion, its Jacobian by `moving_rows`, and the process noise."""
        pose, jacobian, noise = self.filter.move(self.state, self.moving_rows, motion)
        factor = self.calibration.noise_inflation * self.calibration.noise_scale
        return pose, jacobian, noise if factor == 1 else factor * noise

    def predict(self, motion: Motion, stamp: float) -> None:
        calibration, start, before = self.calibration, self.waypoint.stamp, self.pose
        if self.journal is not None and start >= self.journal.start:
            self.journal.add_pose(start, before)
        pose, jacobian, noise = self.moved(motion)
        if calibration.noise_inflation > 1:
            noise = noise + calibration.missed(motion, stamp - start)
        self.odometry_noise.drive(motion, stamp - start, calibration.has_gyro)
        if self.first_turn is None and stamp > start:
            self.first_turn = motion.yaw / (stamp - start)
        self.standstills.note(motion, start, stamp)
        self.slip_detector.drive(before, pose, stamp - start, motion.calibration[0])
        if calibration.is_slipping and self.journal is not None:
            self.journal.add_break(start, stamp, motion.distance**2 * np.array([1.0, 1.0, 0.0]))
        self.state.advance(self.moving_rows, pose, noise, jacobian)
        if self.key_poses.blocks:
            self.key_poses.predict(motion, before.item(2), noise)
        calibration.age(motion, start, stamp)
        self.waypoint = self.waypoint.after(motion, stamp)
        if calibration.has_gyro:  # until a standstill, the gyro's bias dominates the drift
            self.waypoint.heading_drift += (
                calibration.by_gyro(0.0, 1.0)[1] * motion.seconds * _ALIGNMENT_TIME
            )
        if (
            self.trace
            and abs(stamp - self.trace.calibration.latest) >= 1
            and calibration.is_learning
            and not calibration.is_slipping
        ):
            self.trace.calibration.add(stamp, *calibration.values[:3], *calibration.stddev[:3])

    def note_correction(self, distance: float) -> bool:
        """True for a large correction. Its linearisation error would be attributed to the biases,
        so they are decorrelated, and frozen while the map settles."""
        if distance > LARGE_CORRECTION:
            for own in self.biases.values():
                own.frozen = _SETTLING
                own.decorrelate()
        return distance > LARGE_CORRECTION

    def rotate_time_correlation(self, sensor: str, held_turn: float) -> None:
        """Rotates the pose's cross-covariance with a time offset. Call it before a fix or a range.

        These observe the offset only through the path's curvature. The heading's noise and
        corrections are not curvature, so the cross-covariance, which lies along the path, is
        rotated with them. `held_turn` is the integral of the held turn rate up to now.
        """
        if (offset := (biases := self.biases[sensor]).opened.get(TIME_OFFSET)) is None:
            return
        pose, jacobian = self.pose, np.eye(3, 4)
        yaw, biases.unturned_yaw = biases.unturned_yaw, pose.item(2) - held_turn
        if yaw is not None:
            turned = cmath.rect(1.0, yaw + held_turn) - cmath.rect(1.0, pose.item(2))
            change = turned * complex(*self.held_speed[:2])
            jacobian[:2, 3] = change.real, change.imag
            rows = np.append(self.block.rows, offset.block.rows)
            self.state.assign(self.block.span, pose, np.zeros((3, 3)), jacobian, rows)
