"""Fuses GPS fixes, of which the first gives the datum, and other localisers' poses."""

import cmath
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ekf_slam_ros.association.fix_track import FixSample
from ekf_slam_ros.association.gates import distances, gate
from ekf_slam_ros.association.locate import MAX_HEADING_STDDEV
from ekf_slam_ros.errors import UnusableInputError
from ekf_slam_ros.filters.innovation import Innovation, Linearisation
from ekf_slam_ros.geometry.arrays import Array, Triple
from ekf_slam_ros.geometry.pose import transform_points, wrap
from ekf_slam_ros.geometry.tangent_plane import TangentPlane
from ekf_slam_ros.models.quantities import FIXES
from ekf_slam_ros.slam.changes.detector import ChangeDetector
from ekf_slam_ros.slam.changes.kinds import OF_RECEIVERS, SHIFTED
from ekf_slam_ros.slam.fusion.steps import Fusion, Reading
from ekf_slam_ros.slam.inputs.health import STALE
from ekf_slam_ros.slam.inputs.records import Fix
from ekf_slam_ros.slam.inputs.repeats import Repeats
from ekf_slam_ros.slam.recovery.gps import GpsSource
from ekf_slam_ros.slam.recovery.map_offset import MapOffset
from ekf_slam_ros.slam.state.errors.gps_errors import SMOOTH_TIME, GpsErrors
from ekf_slam_ros.slam.state.update import COURSES, refuse, update
from ekf_slam_ros.slam.state.world import World

_FIRST_SLACK = 10.0  # m
_WORST_FIX = 1e3  # m; a fix that states more is dropped
_MAX_DISTANCE = 1e6  # m from the datum
_SIDESLIP = 0.05  # rad between where wheels point and where they go
_COURSE_LAG = 0.3  # s by which a receiver's velocity may trail its stamp


class Receivers:
    def __init__(self, world: World, changes: ChangeDetector) -> None:
        self._robot, self._world = changes.arbiter.robot, world
        self._by_compass: object = None
        """The robot's epoch, if a compass has placed it between two fixes."""
        self._each = {k: GpsFusion(k, world, changes) for k in self._robot.settings.sensors}

    @property
    def is_aligning(self) -> bool:
        return any(own.lone or own.source.unaligned for own in self._each.values())

    @property
    def height(self) -> float:
        """The height over the datum's plane, by the latest fix."""
        return next((own.up for own in self._each.values() if own.up), 0.0)

    def admit(self, sensor: str, record: Fix) -> bool:
        """Notes that a usable fix has come: the map frame will be the Earth's, not the start's."""
        if self._robot.is_exact:
            raise UnusableInputError("not used", "mode 'mapping' takes odometry as the truth")
        world = self._world
        if record.located is None:
            if world.datum is None and (world.prior.landmarks or world.has_outer_frame):
                detail = "set 'datum' to tie the map to the Earth"
                raise UnusableInputError("map has no datum", detail)
            if world.datum is None:
                world.await_earth()
        elif world.datum is not None and world.prior.datum is None:
            detail = "the fixes have set the map frame; set 'datum' to the origin of the poses"
            raise UnusableInputError("map has no datum", detail)
        elif not world.has_outer_frame:
            world.has_outer_frame = True
            if world.datum is None and not world.prior.landmarks:
                world.await_earth()
        return True

    def split(self, reading: Reading) -> Iterator[tuple["GpsFusion", "_Placed"]]:
        robot, receiver, fix = self._robot, self._each[reading.sensor], reading.record
        if self._by_compass is robot.epoch:
            robot.map.placed = False
        yield receiver, receiver.placed(fix, reading.mount, reading.shift)
        # Loaded landmarks and other robots would be matched by a heading that may be far off.
        is_alone = not (robot.map.loaded or self._world.settings.robots)
        if fix.compass and fix.located is None and is_alone and not robot.map.placed:
            receiver.source.place_by_compass(*fix.compass)
            self._by_compass = robot.epoch


@dataclass(slots=True)
class _Placed:
    fix: Fix
    sample: FixSample
    antenna: Array
    innovation: Innovation | None = None
    """None if the fix is refused, or the robot is not yet placed."""


class GpsFusion(Fusion[_Placed, _Placed]):
    def __init__(self, name: str, world: World, changes: ChangeDetector) -> None:
        arbiter, self._changes = changes.arbiter, changes
        self._name, self._robot, self._world = name, arbiter.robot, world
        self._errors, self._repeats = GpsErrors(name, self._robot, arbiter.health), Repeats()
        self.source = GpsSource(name, self._errors, arbiter)
        self._offset = MapOffset(name, self._errors, self._robot, arbiter.health)
        self.lone: deque[tuple[Fix, FixSample]] = deque(maxlen=5)
        self.up, self._turned_at = 0.0, -math.inf

    def placed(self, fix: Fix, mount: Array, shift: float) -> _Placed:
        """The fix in the map frame. Until that is the Earth's, the robot follows the fixes."""
        robot, errors, now = self._robot, self._errors, self._robot.waypoint
        antenna = mount[:2, 3]
        place = (fix.latitude, fix.longitude) if fix.located is None else fix.located.pose.tolist()
        stddev = math.sqrt(errors.white)
        if self._repeats.is_stale("", place, now, stddev, stddev / max(math.hypot(*antenna), 1e-9)):
            raise UnusableInputError("stale", STALE)
        if fix.located is None and self._world.datum is None:
            self._world.await_earth()
        errors.advance(fix, antenna)
        self._offset.is_receiver = fix.located is None
        errors.shift, antenna = shift, errors.antenna
        in_track = transform_points(now.base_in_track, antenna)
        robot.biases[self._name].open(FIXES)
        robot.calibration.release()
        is_starting = fix.located is None and not robot.map.placed
        if is_starting and not (self.source.unaligned and self._is_near(fix, self.source)):
            self._confirm_first(fix, in_track)
        self.lone.clear()
        heading, variances = _heading(fix, robot.speed, mount), (errors.white, errors.correlated)
        if heading is not None:
            heading = heading[0] - now.base_in_track[2], heading[1]
        position, arm = self._in_map(fix), errors.arm.variance
        sample = FixSample(position, in_track, now, *variances, heading, self._name, arm)
        if robot.map.anchored:
            errors.learn(sample)
        return _Placed(fix, sample, antenna)

    def match(self, placed: _Placed) -> _Placed:
        placed.innovation = None
        if self._robot.map.placed:
            self._offset.follow_robot(placed.sample.position)
            innovation = self._errors.innovation(placed.sample.position)
            if distances(innovation)[0] <= gate(2, self._robot.settings.gate_probability):
                placed.innovation = innovation
        return placed

    def note_fit(self, placed: _Placed) -> None:
        sample, jump = placed.sample, self._errors.jump
        if self._offset.note(sample.position, placed.innovation is not None):
            self.match(placed)
        if placed.innovation is None and self._robot.map.placed:
            refuse(self._robot, self._name, FIXES, self._errors.innovation(sample.position))
        if jump.pivot is not None:
            sample = replace(sample, position=jump.undone(sample.position), heading=None)
        self.source.note(sample, placed.antenna, placed.innovation is not None)

    def correct(self, placed: _Placed) -> None:
        robot, innovation = self._robot, placed.innovation and self._watched(placed.innovation)
        if not (
            innovation and update(robot, self._name, FIXES, innovation, holds_map=bool(robot.doubt))
        ):
            placed.innovation = None
            return
        if self._errors.jump.pivot is None:
            self._correct_heading(placed.sample)
        robot.last_fix = robot.waypoint.stamp

    def extend_map(self, placed: _Placed) -> list[str]:
        robot, errors, fix = self._robot, self._errors, placed.fix
        now, where = (
            robot.waypoint.stamp,
            (placed.sample.position, placed.antenna),
        )
        taken = placed.innovation is not None or not robot.map.placed
        if robot.journal is not None:
            stated = 0.0 if fix.covariance is None else fix.covariance.trace() / 2
            variances = errors.noise.diagonal(), errors.excess * errors.correlated_variances
            is_trusted = taken and errors.jump.pivot is None
            numbers = errors.excess * stated, errors.shift, errors.decay, self._offset.number
            robot.journal.add_fix(self._name, now, is_trusted, numbers, *where, *variances)
        if robot.trace is not None:
            robot.trace.fixes.add(now, *where[0], taken)
        if errors.jump.pivot is None and not robot.calibration.is_slipping:
            errors.arm.learn(placed.sample, placed.antenna - errors.arm.estimate)
        if not taken:
            gap = np.linalg.norm(errors.innovation(where[0]).residual)
            raise UnusableInputError("outlier", f"the fix is {gap:.1f} m from the estimate")
        return []

    def _watched(self, fix: Innovation) -> Linearisation:
        """On a loaded map, RTK fixes also give evidence on a shift of their base station. Landmarks
        far off would pass their gates, and be dragged."""
        windows, offset = self._changes.windows, self._offset
        window = windows.of(self._name, OF_RECEIVERS)
        if self._errors.jump.pivot is not None or not (self._robot.map.loaded and offset.is_rtk):
            if window is not None:
                self._changes.schedule.drop(window)
            return fix
        if window is None:
            window = windows.open(self._name, OF_RECEIVERS, [SHIFTED.chance])
            self._changes.on_shift[self._name] = offset.shifted
        rows = window.block.rows
        return fix.extended(rows.tolist(), np.eye(2), self._robot.state.values(rows))

    def _correct_heading(self, sample: FixSample) -> None:
        robot, now = self._robot, sample.seen_from
        if sample.heading is None or robot.doubt or now.stamp - self._turned_at < SMOOTH_TIME:
            return
        self._turned_at, (yaw, variance) = now.stamp, sample.heading
        gap = np.array([[wrap(yaw + float(now.base_in_track[2] - robot.pose[2]))]])
        jacobian, noise = np.array([[0.0, 0.0, 1.0]]), variance * np.eye(1)
        innovation = Innovation.of(robot.state, gap, jacobian, robot.block.rows, noise)
        if distances(innovation)[0] <= gate(1, robot.settings.gate_probability):
            update(robot, self._name, COURSES, innovation)
        else:
            refuse(robot, self._name, COURSES, innovation)

    def _is_near(self, fix: Fix, source: GpsSource) -> bool:
        """Whether the fix is within the worst accepted error of that receiver's last. A receiver
        may start by reporting the place where it was switched off."""
        assert self._world.datum is not None
        place = self._world.datum.to_map(fix.latitude, fix.longitude, fix.altitude)
        up = self.up if source is self.source else 0.0
        return math.dist(place, (*source.unaligned[-1].position, up)) <= _WORST_FIX

    def _confirm_first(self, fix: Fix, in_track: Array) -> None:
        """Starts from the first fix that a later one agrees with, so that no outlier is the
        datum."""
        robot, errors = self._robot, self._errors
        for earlier, sample in self.lone:
            altitude = earlier.altitude if math.isfinite(earlier.altitude) else 0.0
            plane = TangentPlane(earlier.latitude, earlier.longitude, altitude)
            gap = np.linalg.norm(plane.to_map(fix.latitude, fix.longitude, altitude))
            reach = 1.5 * math.dist(in_track, sample.antenna_in_track) + _FIRST_SLACK
            if gap <= reach + 2 * math.sqrt(errors.white + errors.correlated):
                other_receivers = self.source.other_receivers if self._world.datum else []
                if not any(self._is_near(fix, other) for other in other_receivers):
                    self._world.offer_datum(plane)
                    for other in other_receivers:
                        other.unaligned = []
                self.source.unaligned = [replace(sample, position=self._in_map(earlier))]
                return
        now = robot.waypoint
        sample = FixSample(
            np.zeros(2), in_track, now, errors.white, errors.correlated, None, self._name
        )
        self.lone.append((fix, sample))
        raise UnusableInputError("unconfirmed", "")

    def _in_map(self, fix: Fix) -> Array:
        if fix.located is not None:
            return fix.located.pose[:2]
        assert self._world.datum is not None
        place = self._world.datum.to_map(fix.latitude, fix.longitude, fix.altitude)
        if (distance := np.linalg.norm(place)) > _MAX_DISTANCE:
            raise UnusableInputError("far from datum", f"the fix is {distance / 1e3:.0f} km away")
        self.up = place[2]
        return place[:2]


def _heading(fix: Fix, speed: Triple, mount: Array) -> tuple[float, float] | None:
    """The base's heading and its variance. A course is compared with the antenna's direction of
    motion by odometry, which also holds when reversing or turning on the spot."""
    if fix.located is not None:
        yaw = float(fix.located.pose[2]) - math.atan2(mount[1, 0], mount[0, 0])
        return yaw, float(fix.located.covariance[2, 2])
    if (course := fix.course) is None:
        return None
    velocity = complex(*speed[:2]) + 1j * speed[2] * complex(*mount[:2, 3])
    speed_error_squared = (
        abs(velocity) - course.speed
    ) ** 2  # taken as the error across the course too
    variance = (course.variance + speed_error_squared) / (
        min(abs(velocity), course.speed) ** 2 + 1e-12
    )
    variance += _SIDESLIP**2 + (_COURSE_LAG * speed[2]) ** 2
    is_linear = variance < MAX_HEADING_STDDEV**2
    return (course.direction - cmath.phase(velocity), variance) if is_linear else None
