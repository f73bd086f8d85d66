"""Decides which changes explain the innovations, against each other and against rival poses.

The likeliest explanation is applied to the state at once, which can be undone. A change is final
once it beats every explanation in which its subject is sound.
"""

import math
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from ekf_slam_ros.association.chances import COMMIT, DOUBT, MISREAD, SWITCH
from ekf_slam_ros.association.locate import MAX_HEADING_STDDEV
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.models.quantities import MOUNT_YAW
from ekf_slam_ros.slam.changes.hypotheses import Hypotheses, Hypothesis, Rejected
from ekf_slam_ros.slam.changes.kinds import (
    MOVED,
    OF_LANDMARKS,
    OF_RECEIVERS,
    OF_SENSORS,
    RESIZED,
    ROLLING,
    SHIFTED,
    ChangeKind,
)
from ekf_slam_ros.slam.changes.schedule import LIKELY, LONGEST_SLIP, SPAN, Schedule
from ekf_slam_ros.slam.changes.windows import ODOMETRY, Window, Windows
from ekf_slam_ros.slam.recovery.arbiter import Arbiter
from ekf_slam_ros.slam.state.landmark import Landmark

_PAUSE, _QUIET_FRAMES = 0.19, 5  # s between reviews; and frames, while nothing is suspected
_GLITCH = MISREAD.lifetime * (COMMIT + math.log(MISREAD.chance))  # s that a burst may last
_MODEL_ERROR = 0.25  # of a hypothesis's evidence, which the noise in its Jacobian may cost it
_TOGETHER = MISREAD.lifetime  # s between sightings that count as simultaneous
_WITNESS = 2 * SPAN  # s for which odometry carries on what another landmark has shown


@dataclass(slots=True)
class Found:
    subject: Hashable
    kind: ChangeKind
    window: Window | None
    """None if only the sighting that was just rejected shows it."""


class ChangeDetector:
    def __init__(self, arbiter: Arbiter) -> None:
        self._robot, self.arbiter = arbiter.robot, arbiter
        self.windows = Windows(arbiter.robot)
        self.schedule = Schedule(arbiter.robot, self.windows)
        self._reviewed_at, self._frames = -math.inf, 0
        self._epoch = arbiter.robot.epoch
        self.on_shift: dict[Hashable, Callable[[Array], None]] = {}
        """By receiver, what takes over once its fixes are found to be shifted."""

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

    def is_due(self, has_rejected: bool) -> bool:
        """Call it once in each frame."""
        self._frames += 1
        if self._epoch is not self._robot.epoch:  # the wrong pose would count as evidence
            self._epoch = self._robot.epoch
            self.forget()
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
        gains = zip(listed, (log_odds - hypotheses.evidence.log_priors).tolist(), strict=True)
        if any(own.kind is MOVED and gain > -SWITCH / 2 for own, gain in gains):
            hypotheses.add_groups()
            log_odds = hypotheses.evidence.log_odds()
        _note_supports(listed, log_odds)
        suspects = [i for i in np.flatnonzero(log_odds > LIKELY).tolist() if listed[i].is_change]
        best, chosen, final = 0.0, tuple[int, ...](), list[Found]()
        if suspects:
            self.schedule.wake()
            robot.suspects_change = any(
                self._is_in_view(w) for i in suspects for w in listed[i].windows
            )
            best, chosen = hypotheses.evidence.likeliest()
            rival = self.arbiter.log_odds + hypotheses.as_filtered()
            log_odds = np.maximum(log_odds - best, hypotheses.evidence.log_odds_given(chosen))
            log_odds[[*chosen]] = 0.0
            blamed = {subject for index in chosen for subject in listed[index].subjects}
            for index in np.flatnonzero(log_odds + min(best - rival, 0.0) > LIKELY).tolist():
                if (own := listed[index]).kind and self._may_act(own, blamed):
                    for window in own.windows if own.kind is not SHIFTED else ():
                        self._apply(hypotheses, window, own.kind)
            if best - rival >= SWITCH:
                final += self._decide(hypotheses, chosen, best, rival)
        self._cover(listed, log_odds, bool(suspects))
        for own, odds in zip(listed, log_odds.tolist(), strict=True):
            if own.kind and len(own.windows) == 1:
                own.windows[0].posteriors[own.kind] = odds
        final += self._likely_resized({own.subject for own in final})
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

    def _decide(
        self, hypotheses: Hypotheses, chosen: Sequence[int], best: float, rival: float
    ) -> Iterator[Found]:
        def lead(without: Collection[int]) -> float:
            return best - max(rival, hypotheses.evidence.likeliest(without)[0])

        listed = [hypotheses.listed[index] for index in chosen]
        blamed = {subject for own in listed for subject in own.subjects}
        for own in [own for own in listed if self._may_act(own, blamed)]:
            assert own.kind is not None
            for subject, tested in zip_longest(own.subjects, own.windows):
                window: Window | None = tested
                about = hypotheses.changes_of(subject)
                if window and not window.has_evidence:
                    if own.kind is not MOVED or subject not in hypotheses.rejected:
                        continue
                    window = None
                if lead(about) < (COMMIT if window and own.kind is not SHIFTED else SWITCH):
                    continue
                if window and self._may_pass(window, own.kind):
                    continue
                # On a straight, a wrong size looks like rolling. Only that is never tested again.
                needed = SWITCH
                if window and own.kind is ROLLING:
                    needed = max(COMMIT, _MODEL_ERROR * window.supports[ROLLING])
                if window is None and lead(hypotheses.changes_of(subject, MOVED)) < SWITCH:
                    continue
                if window is None or lead(hypotheses.changes_of(subject, own.kind)) >= needed:
                    yield Found(subject, own.kind, window)
                elif not self._is_in_view(window):
                    others = {*about} - {*hypotheses.changes_of(subject, RESIZED)}
                    is_resized = own.kind is ROLLING and lead(others) < needed
                    self.windows.apply(window, kind := RESIZED if is_resized else own.kind)
                    yield Found(subject, kind, window)

    def _likely_resized(self, decided: Collection[Hashable]) -> Iterator[Found]:
        """A scale of its own does a sound tag little harm, and its next visits will correct it. So
        one that is likely is kept when the tag leaves the view."""
        for window in self.windows.all(OF_LANDMARKS):
            landmark = window.subject
            if RESIZED not in window.applied or landmark in decided or self._is_in_view(window):
                continue
            assert isinstance(landmark, Landmark)
            is_likely = window.posterior(RESIZED) > math.exp(LIKELY)
            if is_likely and window.log_odds(RESIZED) > SWITCH and landmark.range_scale == 1:
                yield Found(landmark, RESIZED, window)

    def _may_act(self, hypothesis: Hypothesis, blamed: set[Hashable]) -> bool:
        """A landmark has moved only against others that the map ties to it. Without one of those
        in view, the fault may be of the pose or the map, by more than a linear test allows for."""
        if hypothesis.kind in OF_SENSORS:  # it may have been askew all along
            if self._robot.biases[str(hypothesis.subjects[0])].take_slab_if_likely(MOUNT_YAW):
                return False
            return self._knock_log_odds(hypothesis.windows[0]) > LIKELY
        if not isinstance(first := hypothesis.subjects[0], Landmark) or not hypothesis.is_change:
            return hypothesis.is_change
        assert hypothesis.kind is not None
        if untried := [own for own in hypothesis.windows if hypothesis.kind not in own.applied]:
            turn = self.windows.pose_error(untried, hypothesis.kind)[2, 2] ** 0.5
            if turn > MAX_HEADING_STDDEV:  # its effect on the state is no longer linear
                return False
        if hypothesis.kind is not MOVED:
            (window,) = hypothesis.windows
            if not self._outweighs_odometry(hypothesis, first):
                return False
            if window.has_evidence or MOVED not in window.parts_of(hypothesis.kind):
                return True
        since = min([own.onset for own in hypothesis.windows], default=self._reviewed_at) - _WITNESS
        known = min([own.known_before for own in hypothesis.windows] or [first.known_at])
        applied = (own.subject for own in self.windows.applied if own.chances)
        doubted = {*blamed, *hypothesis.subjects, *applied}
        others = self._robot.map.open_landmarks()
        others = [own for own in others if not (own in doubted or own.mobility(self._reviewed_at))]
        tied = max([own.fused_at for own in others if own.born <= known], default=-math.inf)
        return any(own.born <= tied and own.fused_at >= since for own in others)

    def _outweighs_odometry(self, hypothesis: Hypothesis, landmark: Landmark) -> bool:
        """Seen alone, a landmark that drifts fits the data as a robot that slips does, but for
        errors of their onsets. The priors must then decide."""
        robot, (window,), since = self._robot, hypothesis.windows, landmark.known_at - _TOGETHER
        assert hypothesis.kind is not None
        faults = self.windows.by_subject.get(ODOMETRY, ())
        if not faults or window.chance(hypothesis.kind) > sum(faults[-1].chances):
            return True
        others = (own for own in robot.map.open_landmarks() if own is not landmark)
        return robot.last_fix >= since or any(own.fused_at >= since for own in others)

    def _may_pass(self, window: Window, kind: ChangeKind) -> bool:
        """Whether it may yet prove to be a passing fault."""
        subject, robot = window.subject, self._robot
        if isinstance(subject, Landmark):
            own = self.windows.by_subject[subject]
            alike = [w for w in own if w.known_before == window.known_before]
            lasted = max(min(w.age, subject.known_at - w.onset) for w in alike)
            return lasted < _GLITCH
        if kind not in OF_SENSORS:
            return False
        is_alone = all(own.subject == subject for own in self.windows.all(OF_SENSORS))
        # A slip may mimic a lone sensor's knock. As long again without one refutes that.
        is_brief = is_alone and robot.waypoint.stamp - window.onset < 2 * LONGEST_SLIP
        return is_brief or self._knock_log_odds(window) < COMMIT

    def _knock_log_odds(self, window: Window) -> float:
        """Its evidence rests on the odometry and the mount's prior, so it gains nothing from
        sightings that are better than stated."""
        factor = min(self.schedule.variance_factor, 1.0)
        return max(window.log_odds(k) - (1 - factor) * window.supports[k] for k in window.kinds)

    def _is_in_view(self, window: Window) -> bool:
        is_recent = self._robot.waypoint.stamp - window.used_at < SPAN
        return is_recent or not isinstance(window.subject, Landmark)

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
