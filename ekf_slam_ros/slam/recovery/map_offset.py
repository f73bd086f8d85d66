"""Handles GPS fixes that jump relative to the map: either they are faulty, or the map is misplaced.

In both cases the robot keeps its pose among the landmarks. The jump is estimated in the state, so
it distorts neither path nor map, until the fixes return or outweigh those that placed the map.
"""

import math
from collections import deque
from dataclasses import dataclass
from itertools import count

import numpy as np

from ekf_slam_ros.association.chances import CARRY_SPEED, MULTIPATH
from ekf_slam_ros.association.dead_reckoning import CREEP, Waypoint
from ekf_slam_ros.association.gates import distances, gate
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import between, rotation, transform_points, wrap
from ekf_slam_ros.models.quantities import TIME_OFFSET
from ekf_slam_ros.slam.inputs.health import Health
from ekf_slam_ros.slam.state.errors.gps_errors import SMOOTH_TIME, GpsErrors
from ekf_slam_ros.slam.state.errors.gps_offsets import shared_offset
from ekf_slam_ros.slam.state.georeference import Georeference
from ekf_slam_ros.slam.state.journal import turn_over
from ekf_slam_ros.slam.state.placing import move_robot
from ekf_slam_ros.slam.state.robot import Robot

_CONFIDENCE = 0.99  # probability
_GROSS = 1 - 1e-8  # noise passes the ordinary gate hourly, far more often than fixes jump so little
_WAVELENGTH = 0.19  # m, of L1
_FALSE_FIX = 20.0  # s; what earlier fixes count for with no map, as a false fix seldom lasts longer
_FALSE_FIX_SIZE = 15 * _WAVELENGTH  # m; about the error of the code's solution, where it starts
_LONGEST_DELAY = 3 * TIME_OFFSET.stddev  # s
_LONGEST_STEP = 5.0  # s between two fixes; more is an outage, which is no evidence


@dataclass
class _Rejections:
    since: float
    count: int
    residual: Array
    """The innovation of the first rejected fix."""
    is_step: bool
    """Whether that offset appeared faster than any fault of the robot's could cause it."""


class MapOffset:
    def __init__(self, name: str, errors: GpsErrors, robot: Robot, health: Health) -> None:
        self._name, self._errors, self._robot, self._health = name, errors, robot, health
        self._jump, self._correlation_time = errors.jump, robot.settings.sensor[name].wander_time
        self._rejections: _Rejections | None = None
        self._last_fused: Waypoint | None = None
        self._epoch = robot.epoch
        """The robot's epoch at the last fix that passed the gate."""
        self._is_disputed = False
        """Whether the last fix fitted a pose that a loaded map had put in doubt."""
        self._is_unsure = False
        """Whether the jump may be the start of a slip."""
        self._drove_at: float | None = None
        self._speeds: deque[tuple[float, complex]] = deque()
        """The stamps of the latest fixes, and the antenna's velocity along the base's axes."""
        self.is_receiver = True
        """False for another localiser, whose jumps are as likely corrections as faults."""
        self.number, self._numbers = 0, count(1)
        """Tells the smoother which fixes share one jump. It is 0 while there is none."""
        self._jumped_at, self._has_met_map, self._is_said = 0.0, False, False

    def note(self, position: Array, fits: bool) -> bool:
        """True if the state has changed, so that the fix must be gated again."""
        robot = self._robot
        self._is_disputed = bool(fits and robot.doubt and robot.map.loaded)
        self._note_speed()
        if fits:
            elapsed, self._rejections = self._evidence(), None
            self._last_fused, self._epoch = robot.waypoint, robot.epoch
            if self._jump.pivot is not None:
                return self._weigh(elapsed)
            georeference = robot.map.georeference
            if robot.map.landmarks:
                georeference.support += elapsed * self._is_on_map()
            else:
                georeference.support = min(georeference.support + elapsed, _FALSE_FIX)
            return False
        if not (robot.map.anchored and (robot.map.landmarks or self.is_rtk)):
            return False
        if self._jump.pivot is not None:
            back = self._errors.innovation(position, with_jump=False)
            if distances(back)[0] <= gate(2, _CONFIDENCE):
                self._close(None)
                return True
        innovation = self._errors.innovation(position)
        residual, is_gross = innovation.residual[0], distances(innovation)[0] > gate(2, _GROSS)
        if self._jump.pivot is not None and self._is_unsure:  # the wheels were slipping after all
            self._close(None)
            self._rejections = _Rejections(self._jumped_at, 1, residual, is_step=False)
            return False
        if has_jumped := self._has_jumped(residual, is_gross):
            self._open(residual)
        return has_jumped

    def follow_robot(self, position: Array) -> None:
        """Call before gating. If landmarks have just relocalised the robot away from the fixes, its
        covariance is still large, and the next fix would pull it straight back."""
        if self._is_disputed and self._epoch is not self._robot.epoch:
            residual, self._is_disputed = self._errors.innovation(position).residual[0], False
            if residual @ residual > gate(2, _CONFIDENCE) * self._errors.variance:
                self._open(residual)

    def shifted(self, shift: Array, onset: float) -> None:
        """The test for changes has found that the fixes lie so far from the map."""
        self._rejections = _Rejections(self._robot.waypoint.stamp, 0, shift, is_step=True)
        self._open(shift)
        self._number_fixes(onset)

    @property
    def is_rtk(self) -> bool:
        """Whether the fixes are precise to a fraction of the carrier's wavelength. Such a receiver
        errs by a constant offset, when it fixes a wrong number of cycles."""
        is_precise = self._errors.white + self._errors.correlated < (_WAVELENGTH / 2) ** 2
        return is_precise and self.is_receiver

    @property
    def _place(self) -> Array:
        return transform_points(self._robot.pose, self._errors.antenna)

    def _note_speed(self) -> None:
        now, (x, y, turn) = self._robot.waypoint.stamp, self._robot.speed
        self._speeds.append((now, complex(x, y) + 1j * turn * complex(*self._errors.antenna)))
        while len(self._speeds) > 2 and abs(now - self._speeds[1][0]) > _LONGEST_DELAY:
            self._speeds.popleft()

    def _is_on_map(self) -> bool:
        """Whether a fix that fits the pose also fits the map."""
        robot = self._robot
        if not self._has_met_map:
            loaded = robot.map.loaded
            self._has_met_map = not loaded or any(item.fused_at > -math.inf for item in loaded)
        is_in_sight = robot.waypoint.stamp - robot.last_match < self._correlation_time
        return self._has_met_map and is_in_sight and not robot.doubt

    def _evidence(self) -> float:
        """The seconds of evidence that this fix adds. Multipath is constant in one spot, so a
        standstill counts for at most one correlation time."""
        now, then = self._robot.waypoint, self._last_fused or self._robot.waypoint
        elapsed = now.stamp - then.stamp
        if self._drove_at is None or now.distance - then.distance > CREEP * elapsed:
            self._drove_at = now.stamp
        return min(elapsed, _LONGEST_STEP) * (now.stamp - self._drove_at < self._correlation_time)

    def _has_jumped(self, residual: Array, is_gross: bool) -> bool:
        """Whether the fixes, rather than the robot, have moved relative to the map."""
        robot, now = self._robot, self._robot.waypoint
        if (run := self._rejections) is None or math.dist(residual, run.residual) > math.hypot(
            *run.residual
        ) / 2:
            is_step = run is None and is_gross and self._is_step(residual)
            run = self._rejections = _Rejections(now.stamp, 0, residual, is_step)
        run.count += 1
        if run.is_step and self.is_rtk:
            return run.count > 1 or math.hypot(*residual) < _FALSE_FIX_SIZE  # the next may pass
        if run.count < 3 or now.stamp - run.since < MULTIPATH.lifetime:  # a brief outlier burst
            return False
        if run.is_step:
            return True
        # Landmarks mapped since the last good fix may have drifted with the robot.
        old = [i for i in robot.map.open_landmarks() if i.born <= robot.last_fix < i.fused_at]
        if not any(item.fused_at >= run.since for item in old):
            return False
        # One landmark leaves the robot anywhere on a circle. Anonymous ones may be mismatched,
        # unless they have just relocalised the robot against the fixes.
        has_won = self._last_fused is not None and self._epoch is not robot.epoch
        return has_won or sum(item.is_identified for item in old) >= 2

    def _is_step(self, residual: Array) -> bool:
        """Whether neither carrying nor slip can have caused it, since the last good fix, nor a
        delay at a change of speed. With RTK the next fixes will show a slip, which goes on."""
        now, then, size = self._robot.waypoint, self._last_fused, math.hypot(*residual)
        if then is None or self._epoch is not self._robot.epoch:
            return False
        carried = CARRY_SPEED * max(now.stamp - then.stamp - SMOOTH_TIME, 0.0)
        delayed = _LONGEST_DELAY * max(abs(own - self._speeds[-1][1]) for _, own in self._speeds)
        return size > carried + (delayed if self.is_rtk else now.distance - then.distance)

    def _may_be_slip(self, residual: Array) -> bool:
        """Whether the fix lies back along the path, by no more than was driven since the last."""
        now, then = self._robot.waypoint, self._last_fused or self._robot.waypoint
        back = rotation(self._robot.yaw) @ between(now.base_in_track, then.base_in_track)[:2]
        slipped = back * np.clip(residual.dot(back) / (back.dot(back) + 1e-12), 0.0, 1.0)
        return math.dist(residual, slipped) < math.hypot(*residual) / 2

    def _open(self, residual: Array) -> None:
        place, errors = self._place, self._errors
        if math.hypot(*residual) > math.hypot(*self._jump.shift_at(place)) / 2:  # a new fault
            self._robot.map.georeference.dissent = 0.0
            self._jumped_at = (
                self._rejections.since if self._rejections else self._robot.waypoint.stamp
            )
            self._is_said = False
        is_shift = self.is_rtk and bool(self._rejections and self._rejections.is_step)
        self._is_unsure = is_shift and self._may_be_slip(residual)
        if self._is_unsure and not self._robot.map.landmarks:
            georeference = self._robot.map.georeference
            georeference.dissent = georeference.support
        self._jump.open(place, residual, float(residual @ residual) + errors.variance, is_shift)
        errors.forget_steps()
        self.number, now = next(self._numbers), self._robot.waypoint.stamp
        since = self._rejections.since if self._rejections else now
        is_unchecked = self._robot.map.loaded and not self._has_met_map and self.number == 1
        self._number_fixes(-math.inf if is_unchecked else since)
        self._rejections, self._last_fused = None, self._robot.waypoint

    def _number_fixes(self, since: float) -> None:
        if self._robot.journal is not None:
            fixes = self._robot.journal.fixes_of(self._name)
            fixes["jump"][fixes["stamp"] >= since] = self.number

    def _close(self, place: Array | None) -> None:
        self._jump.close(place)
        self.number = 0
        self._errors.forget_steps()
        self._robot.map.georeference.dissent = 0.0

    def _is_within_noise(self) -> bool:
        """Whether the whole jump is within a healthy receiver's error."""
        errors, jump = self._errors, self._jump
        total = jump.shift_at(self._place) + errors.estimate
        turn, variance = jump.values[2], self._robot.state.marginal(jump.rows)[2, 2]
        is_near = total @ total <= gate(2, _CONFIDENCE) * (errors.white + errors.correlated)
        return bool(is_near and turn**2 <= gate(1, _CONFIDENCE) * variance)

    def _weigh(self, elapsed: float) -> bool:
        robot, local, errors = self._robot, self._robot.map, self._errors
        if self._is_within_noise():
            self._close(self._place)
            return True
        size = math.hypot(*self._jump.shift_at(self._place))
        is_lasting = robot.waypoint.stamp - self._jumped_at > 2 * MULTIPATH.lifetime
        if is_lasting and size > _WAVELENGTH and not self._is_said:  # a sound fix wanders by less
            self._is_said = True
            text = (
                f"the fixes of '{self._name}' have jumped by {size:.2f} m, as with a false RTK fix "
                "or a shifted base station; not following them, unless they stay there"
            )
            self._health.change(robot.waypoint.stamp, "jump", self._name, size, text)
        if any(item.exact for item in local.loaded):  # a map with a fixed landmark never moves
            return False
        # A receiver counts for less against a map that a more precise one placed.
        mapped = shared_offset(robot)[2].trace() / 2
        georeference = local.georeference
        georeference.dissent += elapsed * min(mapped / (errors.bias_variance + 1e-12), 1.0)
        georeference.distance = size
        if not (georeference.is_refuted and local.may_grow) or robot.doubt:
            return False
        self._move_map()
        return True

    def _move_map(self) -> None:
        """Discards all that the earlier fixes said of the map's position and heading."""
        robot, local, jump = self._robot, self._robot.map, self._jump
        pose, shift, turn = robot.pose, jump.shift_at(robot.pose[:2]), jump.values.item(2)
        yaw_variance = robot.state.marginal(np.array([robot.block.rows[2], jump.rows[2]])).sum()
        inflated_variance = 100 * self._errors.variance  # the next fix places it
        moved = np.append(pose[:2] + shift, wrap(pose[2] + turn))
        move_robot(
            robot,
            moved,
            np.diag([inflated_variance, inflated_variance, yaw_variance]),
            None,
            with_loaded=True,
        )
        local.georeference = Georeference(local.georeference.dissent)
        jump.close()
        self._errors.arm.restart()
        self._errors.restart()
        self._epoch = robot.epoch
        self._health.event(
            "map moved",
            f"the fixes of '{self._name}' have outlasted those that placed the map, which has "
            f"moved {shift[0]:.1f} m east and {shift[1]:.1f} m north, and turned {turn:.2f} rad",
        )
        if robot.journal is not None and local.loaded:  # the smoother must drop the file's prior
            turn_over(local)
            turn_over(local)
        elif robot.journal is not None:
            fixes = robot.journal.fixes_of(self._name)
            fixes["trusted"] = fixes["stamp"] >= self._jumped_at
            fixes["jump"][fixes["jump"] == 0] = next(self._numbers)  # it is they that were off
            fixes["jump"][fixes["jump"] == self.number] = 0
        self.number = 0
