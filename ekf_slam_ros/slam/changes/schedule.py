"""Which hypotheses are under test: a bounded number, of the likeliest and the latest."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable
from operator import attrgetter

import numpy as np

from ekf_slam_ros.association.chances import DOUBT, MOBILE_TIME, SLIP_TIME
from ekf_slam_ros.models.quantities import MOUNT_YAW
from ekf_slam_ros.models.variance_components import VarianceComponents
from ekf_slam_ros.slam.changes.kinds import (
    ASKEW,
    MOVED,
    OF_BEACONS,
    OF_CONTROL_POINTS,
    OF_LANDMARKS,
    OF_ODOMETRY,
    OF_RESIZED,
    OF_SENSORS,
    RESIZED,
    ROLLING,
    SLIPPING,
    ChangeKind,
)
from ekf_slam_ros.slam.changes.windows import ODOMETRY, STANDS_OUT, Kinds, Window, Windows
from ekf_slam_ros.slam.inputs.planar_frame import PlanarFrame
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.robot import Robot

MAX_LANDMARKS = 12
"""That are tested at a time. With more in view, the gate finds a change before it does harm."""
SPAN = 3.0
"""Seconds between onsets, and so the most by which one is off."""
LIKELY = math.log(0.2)
"""The log odds from which a change is applied. That costs little if it is false: some sightings
count for less, until it is withdrawn."""
_ONSETS = 2  # for each subject: the best supported, and a recent one
_MAX_RESIZED = 16  # tags whose scale is in the state; the others keep a mean and a variance
_LEAST_FACTOR = 0.25  # the smaller the errors, the heavier their tails
_MEMORY = 100  # degrees of freedom, which give a variance to a seventh
LONGEST_SLIP = -DOUBT * SLIP_TIME  # s; what lasts is an error of the calibration
_STOP = 60.0  # s for which a cart or a vehicle stands
_PRIOR_WEIGHT = 10  # landmarks that the table's chances count for, against those of this site


class Schedule:
    def __init__(self, robot: Robot, windows: Windows) -> None:
        self._robot, self._windows, self._tested = robot, windows, 0
        self._found: Counter[ChangeKind] = Counter()
        self._is_sparse: bool | None = None
        self._misfits, self._white = VarianceComponents(memory=_MEMORY), set[str]()
        self.is_awake, self._awake_until, self._began = True, -math.inf, dict[str, float]()
        self.variance_factor = 1.0
        """The jumps' estimates scatter by this times their stated variance, where nothing has
        changed. The filter's noise errs on the safe side, which would hide small changes."""

    def watch(self, frame: PlanarFrame, landmarks: Iterable[Landmark], is_surprised: bool) -> None:
        """Opens and renews windows, before these landmarks' sightings are gated. `is_surprised`
        says that some were just rejected, so that an onset may be about now."""
        robot, sensor, span = self._robot, frame.sensor, SPAN / 3 if is_surprised else SPAN
        if robot.noise[sensor].is_white != (sensor in self._white):  # the filter's noise changes
            self._white ^= {sensor}
            self._misfits, self.variance_factor = VarianceComponents(memory=_MEMORY), 1.0
            self.wake()
        if self.is_awake and robot.waypoint.stamp > self._awake_until:
            self._sleep_if_quiet()
        # A knock may show only slowly, as crabbing, so it is always tested. A sensor that is askew
        # from the start has a bias, which is learnt or given.
        age = robot.waypoint.stamp - self._began.setdefault(sensor, robot.waypoint.stamp)
        if age > SPAN and (window := self._renew(sensor, OF_SENSORS, span)):
            self._windows.begin(window, frame.mount)
        if self.is_awake:
            self.watch_odometry(span)
        for landmark in landmarks:
            self.watch_landmark(landmark)

    def wake(self, seconds: float = SPAN) -> bool:
        """Keeps the sightings under test for at least that long. True if they were not."""
        self._awake_until = max(self._awake_until, self._robot.waypoint.stamp + seconds)
        was_awake, self.is_awake = self.is_awake, True
        return not was_awake

    def note(self, kind: ChangeKind) -> None:
        """Takes a change that is certain. Changes come together."""
        self._found[kind] += 1
        self.wake(MOBILE_TIME)

    def watch_odometry(self, span: float) -> None:
        self._windows.drive()
        if not self._robot.is_exact and self._renew(ODOMETRY, OF_ODOMETRY, span):
            self._windows.drive()

    def watch_landmark(
        self, landmark: Landmark, kinds: Kinds = OF_LANDMARKS, tolerance: float = 0.0
    ) -> None:
        windows, now = self._windows, self._robot.waypoint.stamp
        if landmark.range_scale != 1:
            self.scale_of(landmark).used_at = now
        if kinds is OF_LANDMARKS and not landmark.is_met:
            self._meet(landmark)
        own = [w for w in windows.by_subject.get(landmark, ()) if w.kinds is kinds]
        is_in_view = bool(own) and now - own[-1].used_at < SPAN
        for window in own:
            window.age, window.used_at = window.age + (now - window.used_at) * is_in_view, now
        if (own and now - own[-1].onset < SPAN) or (kinds is OF_LANDMARKS and not self.is_awake):
            return
        # As in Page's test, a hypothesis that is refuted gives way to a later onset.
        own.sort(key=lambda w: (not _is_refuted(w), w.rank))
        has_stepped = any(not w.has_evidence and w.onset - w.known_before < SPAN for w in own)
        while own and (len(own) >= _ONSETS or not own[0].rank[0]):
            self.drop(own.pop(0))
        if has_stepped:  # in plain view, which nothing that was undecided before can explain
            landmark.suspicions = ()
        if not self._make_room(not 0 < now - landmark.known_at < SPAN):
            return
        chances = [self.chance(kind, landmark) for kind in kinds]
        windows.open(landmark, kinds, chances).tolerance = tolerance

    def suspect(self, landmark: Landmark, kinds: Kinds, moved: float) -> None:
        """Starts its test anew, with that chance that it has moved, and with that slab."""
        earlier = [own for own in self._windows.all(kinds) if own.subject is landmark]
        for window in earlier:
            self.drop(window)
        window = self._windows.open(landmark, kinds, [moved if k is MOVED else 0.5 for k in kinds])
        window.tolerance = max((own.tolerance for own in earlier), default=0.0)
        self._windows.apply(window, MOVED)

    def scale_of(self, landmark: Landmark) -> Window:
        """The window that holds a resized tag's scale."""
        windows = self._windows
        if (own := windows.of(landmark, OF_RESIZED)) is None:
            if len(others := windows.all(OF_RESIZED)) >= _MAX_RESIZED:
                windows.close(min(others, key=attrgetter("used_at")))
            own, scale = windows.open(landmark, OF_RESIZED, ()), landmark.range_scale
            variance = (landmark.range_scale_stddev / scale**2) ** 2
            self._robot.state.assign(
                own.block.span, np.array([1 - 1 / scale]), variance * np.eye(1)
            )
        return own

    def drop(self, window: Window) -> None:
        """Ends a window's hypotheses. What they leave undecided goes into the next one's prior,
        unless it rests on rejected sightings, which the next one is given again."""
        if isinstance(landmark := window.subject, Landmark):
            if not window.has_evidence:
                window.supports = {}
            landmark.suspicions = tuple(
                (kind.name, math.exp(min(window.log_odds(kind), 0))) for kind in window.kinds
            )
            squares, expected = (
                (0.0, 0.0) if window.applied else self._windows.misfit(window, MOVED)
            )
            if expected > 1 and window.kinds is not OF_BEACONS:
                self._misfits.add(squares, expected, self.variance_factor)
                self.variance_factor = max(self._misfits.value(), _LEAST_FACTOR)
        self._windows.keep_only(window, [k for k in window.applied if window.log_odds(k) >= LIKELY])
        self._windows.close(window)

    def keep_prior(self, window: Window) -> None:
        """For one whose evidence is void. A tag's size is then as open as it was, and what seemed
        a move was the pose's error."""
        landmark = window.subject
        assert isinstance(landmark, Landmark)
        resized = max(dict(landmark.suspicions).get(RESIZED.name, 0.0), window.chance(RESIZED))
        landmark.suspicions = ((RESIZED.name, resized),)

    def drop_refuted(self, landmark: Landmark) -> None:
        """A false slab would go on having the sightings rejected that refute it."""
        for window in [*filter(_is_refuted, self._windows.by_subject.get(landmark, ()))]:
            self.drop(window)

    def yield_to_slip(self) -> None:
        """A slip that has been found explains the innovations, unless a change was as likely."""
        for window in self._windows.all(OF_LANDMARKS):
            if max(window.chances) < SLIPPING.rate * SPAN:
                self._windows.withdraw(window, window.applied)
                self._windows.close(window)

    def chance(self, kind: ChangeKind, landmark: Landmark) -> float:
        """That a landmark which is seen now has changed."""
        now, chance = self._robot.waypoint.stamp, kind.rate * SPAN
        mobile = self._found[ROLLING] / (self._tested + _PRIOR_WEIGHT)  # the share that can roll
        is_tested = landmark.suspicions or landmark in self._windows.by_subject
        is_new = kind is not MOVED and now - landmark.born < 2 * SPAN and not is_tested
        is_new |= kind.is_in_sensor and landmark.loaded and not is_tested
        if is_new or (landmark.fused_at == -math.inf and (landmark.loaded or kind is not MOVED)):
            likely = [own for own in self._windows.applied if kind in own.applied and own.chances]
            found = self._found[kind] + _PRIOR_WEIGHT * kind.chance
            found += sum(own.posterior(kind) for own in likely) / 2  # at most even odds
            chance = found / (self._tested + _PRIOR_WEIGHT)
        elif kind is MOVED:
            chance = landmark.move_chance(now) + mobile * (now - landmark.known_at > SPAN)
        elif kind is ROLLING:
            chance += mobile * SPAN / _STOP
        left = (suspicions := dict(landmark.suspicions)).get(kind.name, 0.0)
        if kind is MOVED and now - landmark.known_at > SPAN:
            left = max(left, suspicions.get(ROLLING.name, 0.0))
        return min(max(chance + left, landmark.mobility(now)), 0.5)

    def _meet(self, landmark: Landmark) -> None:
        landmark.is_met, self._tested = True, self._tested + 1
        if landmark.exact and self._has_few_control_points():
            self._windows.open(landmark, OF_CONTROL_POINTS, [MOVED.chance])

    def _make_room(self, is_new_visit: bool) -> bool:
        """A window that has support gives way only to a landmark that has just come into view."""
        others = self._windows.all(OF_LANDMARKS) + self._windows.all(OF_BEACONS)
        now, is_full = self._robot.waypoint.stamp, len(others) >= MAX_LANDMARKS
        idle = [own for own in others if now - own.used_at > SPAN or (is_full and own.age > SPAN)]
        weakest = min(idle, key=attrgetter("rank"), default=None)
        if weakest and is_full and weakest.support > 0:
            weakest = min(others, key=attrgetter("rank")) if is_new_visit else None
        if weakest and (is_full or not weakest.rank[0]):
            self.drop(weakest)
            return True
        return not is_full

    def _sleep_if_quiet(self) -> None:
        """Once the variance factor is learnt, and the evidence is against every change."""
        windows, robot = self._windows, self._robot
        tested = windows.all(OF_LANDMARKS)
        now = robot.waypoint.stamp
        is_open = any(
            (own.applied or own.support > 0) and now - own.used_at < SPAN for own in tested
        )
        if is_open or robot.doubt or robot.suspects_change or self._misfits.count < _MEMORY / 2:
            self.wake(SPAN / 3)
            return
        self.is_awake = False
        for window in tested + ([] if windows.all(OF_BEACONS) else windows.all(OF_ODOMETRY)):
            if window.squares < STANDS_OUT and not window.applied:
                self.drop(window)

    def _renew(self, subject: Hashable, kinds: Kinds, span: float) -> Window | None:
        own = [window for window in self._windows.by_subject.get(subject, ()) if window.chances]
        now = self._robot.waypoint.stamp
        if own and now - own[-1].onset < span:
            return None
        elapsed = now - own[-1].onset if own else SPAN
        chances = [kind.rate * elapsed for kind in kinds]
        if len(own) >= _ONSETS:
            is_over = subject is ODOMETRY and now - own[0].onset > LONGEST_SLIP
            self.drop(ended := own[0] if is_over else min(own, key=attrgetter("support")))
            if subject is ODOMETRY:  # its faults recur
                left = map(ended.posterior, kinds)
                chances = [*map(max, chances, left)]
            else:  # as in Shiryaev's test, all earlier onsets count
                chances[kinds.index(ASKEW)] = sum(map(ended.posterior, kinds))
        if subject is not ODOMETRY and MOUNT_YAW not in self._robot.biases[str(subject)].opened:
            chances[kinds.index(ASKEW)] = 0.0  # crabbing alone does not refute a given mount
        return self._windows.open(subject, kinds, [min(chance, 0.5) for chance in chances])

    def _has_few_control_points(self) -> bool:
        """Then they lie far apart, and only the whole map can test one."""
        if self._is_sparse is None:
            local = self._robot.map
            exact = sum(item.exact for item in local.loaded)
            self._is_sparse = local.may_grow and exact <= MAX_LANDMARKS
        return self._is_sparse


def _is_refuted(window: Window) -> bool:
    """Whether it has a slab that the evidence is against."""
    has_slab = bool(window.chances and window.applied)
    return has_slab and max(map(window.log_odds, window.applied)) < DOUBT
