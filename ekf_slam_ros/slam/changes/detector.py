"""Decides which changes explain the innovations, against each other and against rival poses.

The likeliest explanation is applied to the state at once, which can be undone until it is final.
"""

import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from ekf_slam_ros.association.chances import DOUBT, SWITCH
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.slam.changes.decisions import DecisionRules, Found
from ekf_slam_ros.slam.changes.hypotheses import Hypotheses, Hypothesis, Rejected
from ekf_slam_ros.slam.changes.kinds import (
    MOVED,
    OF_LANDMARKS,
    OF_RECEIVERS,
    RESIZED,
    SHIFTED,
    ChangeKind,
)
from ekf_slam_ros.slam.changes.schedule import LIKELY, SPAN, Schedule
from ekf_slam_ros.slam.changes.windows import Window, Windows
from ekf_slam_ros.slam.recovery.arbiter import Arbiter
from ekf_slam_ros.slam.state.landmark import Landmark

_PAUSE, _QUIET_FRAMES = 0.19, 5  # s between reviews; and frames, while nothing is suspected


class ChangeDetector:
    def __init__(self, arbiter: Arbiter) -> None:
        self._robot, self.arbiter = arbiter.robot, arbiter
        self.windows = Windows(arbiter.robot)
        self.schedule = Schedule(arbiter.robot, self.windows)
        self._rules = DecisionRules(arbiter.robot, self.windows, self.schedule)
        self._reviewed_at, self._frames = -math.inf, 0
        self._epoch, self._is_unverified = arbiter.robot.epoch, False
        """Whether the landmarks that relocalised the robot may yet prove to have moved together."""
        self.on_shift: dict[Hashable, Callable[[Array, float], None]] = {}
        """By receiver, what takes over once its fixes are found to be shifted: by how much, and
        since when."""

    def forget(self, subject: Hashable = None) -> None:
        """Ends that subject's hypotheses, or else all but a receiver's, which has one onset."""
        for window in self.windows.all():
            is_meant = (
                window.kinds is not OF_RECEIVERS if subject is None else subject == window.subject
            )
            if window.chances and is_meant:
                if subject is None and window.kinds is OF_LANDMARKS:
                    self.schedule.keep_prior(window)
                self.windows.close(window)

    def restart_if_relocalised(self) -> bool:
        """The wrong pose would count as evidence. Call it before the frame that has given the new
        pose is fused: those landmarks may have moved too, and the pose must depend on that."""
        is_relocalised, self._epoch = self._epoch is not self._robot.epoch, self._robot.epoch
        if is_relocalised:
            self.forget()
            self.schedule.wake()
            self._is_unverified = True
        return is_relocalised

    def is_due(self, has_rejected: bool) -> bool:
        """Call it once in each frame."""
        self._frames += 1
        self.restart_if_relocalised()
        is_wanted = has_rejected or self._robot.suspects_change or self._frames >= _QUIET_FRAMES
        pause = _PAUSE if self.schedule.is_awake or self._robot.suspects_change else SPAN
        return is_wanted and not 0 <= self._robot.waypoint.stamp - self._reviewed_at < pause

    def review(self, rejected: Rejected | None) -> list[Found]:
        """Applies the likeliest explanation, and returns the changes that have become final."""
        try:
            return self._review(rejected)
        except np.linalg.LinAlgError:  # a prior was widened whose row had missed some updates
            self.forget()
            return []

    def _review(self, rejected: Rejected | None) -> list[Found]:
        robot = self._robot
        self._reviewed_at, self._frames = robot.waypoint.stamp, 0
        for window in self.windows.all():
            if isinstance(own := window.subject, Landmark) and (own.id is None or not own.alive):
                self.windows.close(window)
        if robot.calibration.is_slipping:
            self.schedule.yield_to_slip()
        robot.undecided, robot.suspects_change = None, False
        if not any(own.chances for own in self.windows.all()):
            return []
        hypotheses = Hypotheses(robot, self.windows, self.schedule, rejected)
        listed, (log_odds, squares) = hypotheses.listed, hypotheses.evidence.log_odds_and_squares()
        for own, square in zip(listed, squares.tolist(), strict=True):
            if own.kind is MOVED and own.windows:
                own.windows[0].squares = square
        if self._is_unverified or hypotheses.allows_move(log_odds):
            hypotheses.add_groups()
            log_odds = hypotheses.evidence.log_odds()
        self._is_unverified = self._is_unverified and hypotheses.allows_move(log_odds)
        if self._is_unverified:
            self.schedule.wake()
        _note_supports(listed, log_odds)
        suspects = [i for i in np.flatnonzero(log_odds > LIKELY).tolist() if listed[i].is_change]
        best, chosen, final = 0.0, tuple[int, ...](), list[Found]()
        if suspects:
            self.schedule.wake()
            robot.suspects_change = any(
                self._rules.is_in_view(w) for i in suspects for w in listed[i].windows
            )
            best, chosen = hypotheses.evidence.likeliest()
            rival = self.arbiter.log_odds + hypotheses.as_filtered()
            log_odds = np.maximum(log_odds - best, hypotheses.evidence.log_odds_given(chosen))
            log_odds[[*chosen]] = 0.0
            blamed = {subject for index in chosen for subject in listed[index].subjects}
            for index in np.flatnonzero(log_odds + min(best - rival, 0.0) > LIKELY).tolist():
                if (own := listed[index]).kind and self._rules.may_act(hypotheses, own, blamed):
                    for window in own.windows if own.kind is not SHIFTED else ():
                        self._apply(hypotheses, window, own.kind)
        for own, odds in zip(listed, log_odds.tolist(), strict=True):
            if own.kind and len(own.windows) == 1:
                own.windows[0].posteriors[own.kind] = odds
        if suspects and best - rival >= SWITCH:
            final += self._rules.decide(hypotheses, chosen, best, rival)
        self._cover(listed, log_odds, bool(suspects))
        final += self._rules.likely_resized({own.subject for own in final})
        for landmark in {*hypotheses.rejected} - {own.subject for own in final}:
            self.schedule.drop_refuted(landmark)
        return final

    def _apply(self, hypotheses: Hypotheses, window: Window, kind: ChangeKind) -> None:
        """A tag that was only rejected so far starts from the size that would let it through. Its
        next residual would otherwise be taken for a large error of the pose."""
        if window.has_evidence or (kind is MOVED and window.subject in hypotheses.within_reach):
            self.windows.apply(window, kind)
        elif kind is RESIZED and not window.applied and window.subject in hypotheses.range_errors:
            self.windows.apply(window, kind)
            error = np.array([hypotheses.range_errors[window.subject]])
            self._robot.state.set_mean(window.rows_of(kind), error)

    def _cover(self, hypotheses: Sequence[Hypothesis], log_odds: Array, is_open: bool) -> None:
        """Sets what the hypotheses that are not applied add to the pose's covariance, weighted by
        their probabilities. The odometry's count only if a change may have taken their blame."""
        total = np.zeros((3, 3))
        for index in np.flatnonzero(log_odds > DOUBT).tolist():
            own, odds = hypotheses[index], math.exp(min(log_odds.item(index), 0.0))
            is_applied = any(window.applied for window in own.windows)
            if own.kind and own.windows and not is_applied and (own.is_change or is_open):
                total += odds / (1 + odds) * self.windows.pose_error(own.windows, own.kind)
        self._robot.undecided = total


def _note_supports(hypotheses: Sequence[Hypothesis], log_odds: Array) -> None:
    for own, odds in zip(hypotheses, log_odds.tolist(), strict=True):
        for window in own.windows:
            assert own.kind is not None
            support = odds - math.log(window.chance(own.kind))
            if len(own.windows) == 1 or support > window.supports[own.kind]:
                window.supports[own.kind] = support
