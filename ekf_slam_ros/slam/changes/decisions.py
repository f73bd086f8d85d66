"""When a likely change may be applied to the state, and when it is final.

A change is final once it beats every explanation in which its subject is sound.
"""

import math
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from ekf_slam_ros.association.chances import COMMIT, MISREAD, SWITCH
from ekf_slam_ros.association.locate import MAX_HEADING_STDDEV
from ekf_slam_ros.models.quantities import MOUNT_YAW
from ekf_slam_ros.slam.changes.hypotheses import Hypotheses, Hypothesis
from ekf_slam_ros.slam.changes.kinds import (
    MOVED,
    OF_LANDMARKS,
    OF_SENSORS,
    RESIZED,
    ROLLING,
    SHIFTED,
    ChangeKind,
)
from ekf_slam_ros.slam.changes.schedule import LIKELY, LONGEST_SLIP, SPAN, Schedule
from ekf_slam_ros.slam.changes.windows import ODOMETRY, Window, Windows
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.robot import Robot

_GLITCH = MISREAD.lifetime * (COMMIT + math.log(MISREAD.chance))  # s that a burst may last
_MODEL_ERROR = 0.25  # of a hypothesis's evidence, which the noise in its Jacobian may cost it
_TOGETHER = MISREAD.lifetime  # s between sightings that count as simultaneous
_WITNESS = 2 * SPAN  # s for which odometry carries on what another landmark has shown
_PASS = 3 * SPAN  # s in which a robot that drives has seen a landmark from another side


@dataclass(slots=True)
class Found:
    subject: Hashable
    kind: ChangeKind
    window: Window | None
    """None if only the sighting that was just rejected shows it."""


class DecisionRules:
    def __init__(self, robot: Robot, windows: Windows, schedule: Schedule) -> None:
        self._robot, self._windows, self._schedule = robot, windows, schedule

    def decide(
        self, hypotheses: Hypotheses, chosen: Sequence[int], best: float, rival: float
    ) -> Iterator[Found]:
        def lead(without: Collection[int]) -> float:
            return best - max(rival, hypotheses.evidence.likeliest(without)[0])

        listed = [hypotheses.listed[index] for index in chosen]
        blamed = {subject for own in listed for subject in own.subjects}
        for own in [own for own in listed if self.may_act(hypotheses, own, blamed)]:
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
                if window and self._may_pass(hypotheses, window, own.kind):
                    continue
                # On a straight, a wrong size looks like rolling. Only that is never tested again.
                needed = SWITCH
                if window and own.kind is ROLLING:
                    needed = max(COMMIT, _MODEL_ERROR * window.supports[ROLLING])
                if window is None and lead(hypotheses.changes_of(subject, MOVED)) < SWITCH:
                    continue
                if window is None or lead(hypotheses.changes_of(subject, own.kind)) >= needed:
                    yield Found(subject, own.kind, window)
                elif not self.is_in_view(window):
                    others = {*about} - {*hypotheses.changes_of(subject, RESIZED)}
                    is_resized = own.kind is ROLLING and lead(others) < needed
                    self._windows.apply(window, kind := RESIZED if is_resized else own.kind)
                    yield Found(subject, kind, window)

    def likely_resized(self, decided: Collection[Hashable]) -> Iterator[Found]:
        """A scale of its own does a sound tag little harm, and its next visits will correct it. So
        one that is likely is kept when the tag leaves the view."""
        for window in self._windows.all(OF_LANDMARKS):
            landmark = window.subject
            if RESIZED not in window.applied or landmark in decided or self.is_in_view(window):
                continue
            assert isinstance(landmark, Landmark)
            is_likely = window.posterior(RESIZED) > math.exp(LIKELY)
            if is_likely and window.log_odds(RESIZED) > SWITCH and landmark.range_scale == 1:
                yield Found(landmark, RESIZED, window)

    def may_act(
        self, hypotheses: Hypotheses, hypothesis: Hypothesis, blamed: set[Hashable]
    ) -> bool:
        """A landmark has moved only against others that the map ties to it. Without one of those
        in view, the fault may be of the pose or the map, by more than a linear test allows for."""
        if hypothesis.kind in OF_SENSORS:  # it may have been askew all along
            if self._robot.biases[str(hypothesis.subjects[0])].take_slab_if_likely(MOUNT_YAW):
                return False
            return hypotheses.by_stated_noise(hypothesis.windows[0]) > LIKELY
        if not isinstance(first := hypothesis.subjects[0], Landmark) or not hypothesis.is_change:
            return hypothesis.is_change
        assert hypothesis.kind is not None
        if untried := [own for own in hypothesis.windows if hypothesis.kind not in own.applied]:
            turn = self._windows.pose_error(untried, hypothesis.kind)[2, 2] ** 0.5
            if turn > MAX_HEADING_STDDEV:  # its effect on the state is no longer linear
                return False
        if hypothesis.kind is not MOVED:
            (window,) = hypothesis.windows
            if not self._outweighs_odometry(hypothesis, first):
                return False
            if window.has_evidence or MOVED not in window.parts_of(hypothesis.kind):
                return True
        now = self._robot.waypoint.stamp
        since = min([own.onset for own in hypothesis.windows], default=now) - _WITNESS
        known = min([own.known_before for own in hypothesis.windows] or [first.known_at])
        applied = (own.subject for own in self._windows.applied if own.chances)
        doubted = {*blamed, *hypothesis.subjects, *applied}
        others = self._robot.map.open_landmarks()
        others = [own for own in others if not (own in doubted or own.mobility(now))]
        tied = max([own.fused_at for own in others if own.born <= known], default=-math.inf)
        return any(own.born <= tied and own.fused_at >= since for own in others)

    def _outweighs_odometry(self, hypothesis: Hypothesis, landmark: Landmark) -> bool:
        """Seen alone, a landmark that drifts fits the data as a robot that slips does, but for
        errors of their onsets. The priors must then decide."""
        robot, (window,), since = self._robot, hypothesis.windows, landmark.known_at - _TOGETHER
        assert hypothesis.kind is not None
        faults = self._windows.by_subject.get(ODOMETRY, ())
        if not faults or window.chance(hypothesis.kind) > sum(faults[-1].chances):
            return True
        others = (own for own in robot.map.open_landmarks() if own is not landmark)
        return robot.last_fix >= since or any(own.fused_at >= since for own in others)

    def _may_pass(self, hypotheses: Hypotheses, window: Window, kind: ChangeKind) -> bool:
        """Whether it may yet prove to be a passing fault."""
        subject, robot = window.subject, self._robot
        if isinstance(subject, Landmark):
            own = self._windows.by_subject[subject]
            alike = [w for w in own if w.known_before == window.known_before]
            lasted = max(min(w.age, subject.known_at - w.onset) for w in alike)
            return lasted < (_PASS if self._may_be_confused(window, kind) else _GLITCH)
        if kind not in OF_SENSORS:
            return False
        is_alone = all(own.subject == subject for own in self._windows.all(OF_SENSORS))
        # A slip may mimic a lone sensor's knock. As long again without one refutes that.
        # Of two sensors that disagree, only some travel shows which has turned.
        is_brief = robot.waypoint.stamp - window.onset < (2 * LONGEST_SLIP if is_alone else _PASS)
        is_known = self._windows.is_estimated(window, kind)
        return is_brief or not is_known or hypotheses.by_stated_noise(window) < COMMIT

    def _may_be_confused(self, window: Window, kind: ChangeKind) -> bool:
        """From one side, a loaded tag of another size looks like one that has moved along the line
        of sight. Only its first visit tests both, so that goes on until one is refuted."""
        if kind not in (MOVED, RESIZED) or window.known_before > -math.inf:
            return False
        other = window.posteriors.get(RESIZED if kind is MOVED else MOVED, -math.inf)
        return -COMMIT < other < 0 and self.is_in_view(window)

    def is_in_view(self, window: Window) -> bool:
        is_recent = self._robot.waypoint.stamp - window.used_at < SPAN
        return is_recent or not isinstance(window.subject, Landmark)
