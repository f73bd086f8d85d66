"""Decides between the filter's pose and rival poses. Sources only propose rivals."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ekf_slam_ros.association.chances import COMMIT, SWITCH
from ekf_slam_ros.association.dead_reckoning import Waypoint
from ekf_slam_ros.association.locate import MAX_HEADING_STDDEV
from ekf_slam_ros.association.rivals import ANY_HEADING, Correspondence, Rival, strongest
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.ellipse import CHI_SQUARE_95
from ekf_slam_ros.geometry.pose import between, compose, difference
from ekf_slam_ros.models.motion import Motion
from ekf_slam_ros.slam.inputs.health import Health
from ekf_slam_ros.slam.recovery.hypotheses import (
    CARRIED,
    DRIFT,
    SLIP,
    START,
    is_led_by_fixes,
    started_elsewhere,
)
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.placing import move_robot
from ekf_slam_ros.slam.state.robot import Robot

_EXPLANATIONS = {
    DRIFT: "may have drifted farther than was estimated",
    SLIP: "may have slipped",
    CARRIED: "may have been carried",
    START: "may have started elsewhere",
}


class Source(ABC):
    """One kind of evidence about the robot's pose."""

    pause = 0.09
    """Minimum seconds between proposals, which bounds their cost."""
    is_ready = True
    """False while it needs its next measurement to propose."""

    def __init__(self, name: str, arbiter: "Arbiter") -> None:
        self.name, self._arbiter = name, arbiter
        self._robot, self._health = arbiter.robot, arbiter.health
        arbiter.sources.append(self)
        self.forget()

    @abstractmethod
    def forget(self) -> None:
        """Drops the stored measurements, since the robot has been relocalised."""

    @abstractmethod
    def propose(self) -> list[Rival]:
        """Rival poses, scored on all current evidence."""

    @abstractmethod
    def inliers(self, since: float) -> list[Correspondence]:
        """This source's measurements that the filter has fused since that time."""

    def outliers(self) -> list[Correspondence]:
        """This source's measurements that the filter rejects. They also score others' rivals."""
        return []

    def log_likelihood(self, rival: Rival) -> float:
        """What this source's other evidence adds to the log odds of another's rival."""
        return 0.0

    @abstractmethod
    def adopt(self, rival: Rival) -> None:
        """Applies one of this source's rivals, which has won, to the state."""


@dataclass
class _Entry:
    rival: Rival
    source: Source
    weighed_at: Waypoint

    def at(self, base_in_track: Array) -> Rival:
        """The rival, propagated by the odometry."""
        moved = between(self.weighed_at.base_in_track, base_in_track)
        return replace(self.rival, pose=compose(self.rival.pose, moved))


class Arbiter:
    def __init__(self, robot: Robot, health: Health) -> None:
        self.robot, self.health = robot, health
        self.sources: list[Source] = []
        self.laser_heights: dict[str, float] = {}
        self._entries: list[_Entry] = []
        self._leader: _Entry | None = None
        """The rival whose pose is provisionally published."""
        self._alerted: dict[Source, None] = {}
        self._is_slipping = False
        self._asked: dict[Source, float] = {}

    def alert(self, source: Source) -> None:
        """Notes that a source has evidence against the filter's pose."""
        if not self.robot.is_exact:
            self._alerted[source] = None

    @property
    def has_rivals(self) -> bool:
        return bool(self._entries)

    @property
    def log_odds(self) -> float:
        """Of the best rival, against the filter's pose."""
        return self._entries[0].rival.log_odds if self._entries else -math.inf

    def inliers(self, since: float) -> list[Correspondence]:
        return [
            correspondence for source in self.sources for correspondence in source.inliers(since)
        ]

    def outliers(self) -> list[Correspondence]:
        return [correspondence for source in self.sources for correspondence in source.outliers()]

    def forget(self) -> None:
        self._entries, self._leader, self._alerted = [], None, {}
        for source in self.sources:
            source.forget()
        self._report()

    def review(self) -> bool:
        """Scores the rivals. True if one has won and the state has changed."""
        if self.robot.calibration.is_slipping != self._is_slipping:
            self._is_slipping = not self._is_slipping
            if self._is_slipping:
                self.health.event("slip", "wheel slip: the odometry reports too much motion")
        if not (self._alerted or self._entries):
            return False
        now = self.robot.waypoint
        for source in [*self._alerted | dict.fromkeys(entry.source for entry in self._entries)]:
            is_paused = 0 <= now.stamp - self._asked.get(source, -math.inf) < source.pause
            if source.is_ready and not is_paused:
                self._asked[source] = now.stamp
                self._alerted.pop(source, None)
                proposed = [_Entry(rival, source, now) for rival in source.propose()]
                for other in self.sources:
                    for entry in proposed if other is not source else ():
                        entry.rival.log_odds += other.log_likelihood(entry.rival)
                self._entries = [e for e in self._entries if e.source is not source] + proposed
        kept, lead = strongest([entry.at(now.base_in_track) for entry in self._entries])
        self._entries = [self._entries[index] for index in kept]
        best = self._entries[0] if kept else None
        if best and best.rival.is_located and best.weighed_at is now and lead >= COMMIT:
            best.source.adopt(best.rival)
            self.forget()
            return True
        self._leader = best if lead >= (0.0 if self._leader else SWITCH) else None
        self._report()
        return False

    def cover(
        self, pose: Array, covariance: Array, ahead: Motion | None
    ) -> tuple[Array, Array, list[Array]]:
        """The pose to publish, a covariance whose 95% ellipse holds all other candidate poses, and
        those poses.

        `ahead` is the motion from the filter's time to the time of `pose`.
        """
        if not (self._entries and self.robot.map.placed):
            return pose, covariance, []
        here = self.robot.waypoint.base_in_track
        here = here if ahead is None else compose(here, ahead.delta)
        rivals = [entry.at(here) for entry in self._entries]
        published = pose if self._leader is None else self._leader.at(here).pose
        poses, odds = [pose, *(r.pose for r in rivals)], [0.0, *(r.log_odds for r in rivals)]
        covariances = [np.zeros((3, 3)), *(rival.covariance for rival in rivals)]
        weights = np.exp(np.array(odds) - np.logaddexp.reduce(odds)).clip(1 / CHI_SQUARE_95)
        gaps = difference(np.array(poses), published) ** 2 + [own.diagonal() for own in covariances]
        place, turn = weights @ (gaps[:, 0] + gaps[:, 1]), min(weights @ gaps[:, 2], ANY_HEADING)
        others = [other for other in poses if not np.array_equal(other, published)]
        return published, covariance + np.diag([place, place, turn]), others

    def move(
        self,
        rival: Rival,
        inflation: float,
        found_by: Sequence[Landmark],
        evidence: str,
        least_stddev: float = 0.0,
    ) -> list[Landmark]:
        """Moves the robot to a rival's pose, with the landmarks mapped since the fault. Returns
        those.

        The same measurements are fused again afterwards, so the position's variance is inflated. A
        pose found from landmarks stays correlated with the map, since they say nothing of where the
        whole map lies.
        """
        robot, hypothesis, local = self.robot, rival.hypothesis, self.robot.map
        is_misled = any(is_led_by_fixes(robot, item) for item in found_by)
        if is_misled and all(item.fused_at == -math.inf for item in local.loaded):
            hypothesis = started_elsewhere()  # the whole run so far depends on those fixes
        x, y, yaw = rival.pose
        event = "relocalised" if local.placed else "placed"
        moved = f"moved {math.dist(robot.pose[:2], (x, y)):.1f} m to" if local.placed else "is at"
        where = f"x {x:.2f}, y {y:.2f}, yaw {yaw:.2f}"
        self.health.event(event, f"{event}: the pose {moved} {where}, to fit {evidence}")
        # Landmarks mapped while GPS constrained the pose have not drifted.
        cut = max(hypothesis.cut, robot.last_fix) if hypothesis.cause == DRIFT else hypothesis.cut
        displaced = [item for item in local.landmarks if item.born >= cut]
        if hypothesis.covariance is not None and not (hypothesis.is_broad or displaced):
            move_robot(robot, rival.pose, hypothesis.covariance, (), hypothesis.lost, [robot.block])
        else:
            landmark_variance = local.worst_variance(found_by) if found_by else 0.0
            variance = rival.covariance[:2, :2].trace() / 2 + landmark_variance
            inflated_variance = max(inflation * variance, least_stddev**2)
            turned = rival.covariance[2, 2] * (inflation if len(found_by) > 1 else 1.0)
            covariance = rival.covariance + np.diag(
                [inflated_variance, inflated_variance, min(turned, MAX_HEADING_STDDEV**2)]
            )
            carried = None if hypothesis.cause == START else displaced
            local.recall(found_by)
            correlated = [item.block for item in found_by if item.loaded]
            correlated = [robot.block] if found_by and carried is not None else correlated
            move_robot(
                robot, rival.pose, covariance, carried, hypothesis.lost, correlated, carried is None
            )
        if hypothesis.cause != START:
            robot.calibration.suspect()
        return displaced

    def _report(self) -> None:
        robot = self.robot
        if self._entries and robot.map.placed:
            robot.doubted_from = min(entry.rival.hypothesis.cut for entry in self._entries)
            first = self._entries[0]
            cause = first.rival.hypothesis.cause
            robot.doubt = cause, f"going by {first.source.name}, the robot {_EXPLANATIONS[cause]}"
        else:
            robot.doubted_from, robot.doubt = -math.inf, None
        self.health.doubt(robot.waypoint.stamp, robot.doubt)
