"""All hypotheses of one review, with their joint evidence."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ekf_slam_ros.association.chances import RACK, SWITCH, TOGETHER
from ekf_slam_ros.filters.innovation import Linearisation
from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import as_complex
from ekf_slam_ros.slam.changes.kinds import MOVED, OF_LANDMARKS, REACH, RESIZED, ChangeKind
from ekf_slam_ros.slam.changes.likelihood import WIDTH, Evidence
from ekf_slam_ros.slam.changes.schedule import SPAN, Schedule
from ekf_slam_ros.slam.changes.windows import Window, Windows
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.robot import Robot


@dataclass(slots=True)
class Hypothesis:
    kind: ChangeKind | None
    """None for a burst of misreads."""
    subjects: Sequence[Hashable]
    windows: Sequence[Window]
    """One for each subject; or none, if it explains only a sighting that was just rejected."""

    @property
    def is_change(self) -> bool:
        return self.kind is not None and self.kind.is_change


@dataclass(slots=True)
class Rejected:
    """Sightings that have failed the gate in this frame, and agree with their last few."""

    measurement: Linearisation
    landmarks: Sequence[Landmark]
    log_misreads: Sequence[float]
    """For each, the log prior that all its rejected sightings at that place were misreads."""


class Hypotheses:
    """Its parameters are the windows' rows, and then a jump for each rejected sighting."""

    def __init__(
        self, robot: Robot, windows: Windows, schedule: Schedule, rejected: Rejected | None
    ) -> None:
        self._robot, self.listed = robot, list[Hypothesis]()
        self._members, self._log_priors = list[list[int]](), list[float]()
        self._units, self._tolerances = list[float](), list[float]()
        self.rejected = rejected.landmarks if rejected else ()
        self.within_reach: set[Hashable] = set()
        """Those of them whose sightings the slab of a move would let through the gate."""
        self.range_errors: dict[Hashable, float] = {}
        """The share of the measured range that is residual, for those whose size could cause it."""
        self._largest_gap = 0.0
        self._moved: dict[Window, int] = {}
        """The index of each landmark's hypothesis that it has moved."""
        tested = [own for own in windows.all() if own.chances]
        for window in tested:
            if window.kinds is OF_LANDMARKS:
                self._moved[window] = len(self.listed) + OF_LANDMARKS.index(MOVED)
            own_windows = windows.by_subject[window.subject]  # a landmark's share its errors
            share = len(own_windows) ** -0.5 if window.kinds is OF_LANDMARKS else 1.0
            for kind, chance in zip(window.kinds, window.chances, strict=True):
                own = Hypothesis(kind, [window.subject], [window])
                tolerance = share * max(kind.tolerance, window.tolerance)
                self._add(kind, 1.0, tolerance, (own, math.log(chance + 1e-300)))
                if len(window.parts_of(kind)) > 1:
                    self._members[-1][1:] = self._members[self._moved[window]][:2]
        rows = np.concatenate([window.block.rows for window in tested])
        if rejected is not None:
            self._add_rejected(rejected, schedule)
        size, units, fused = len(self._units) + 1, np.array([*self._units, 1.0]), slice(len(rows))
        information, vector = np.zeros((size, size)), np.zeros(size)
        information[fused, fused], vector[fused] = windows.evidence(tested, rows)
        if rejected and (unfused := self._unfused(rejected.measurement, rows)) is not None:
            information[:-1, :-1] += unfused[0].T.dot(unfused[0])
            vector[:-1] += unfused[1].dot(unfused[0])
        weights = units / schedule.variance_factor
        self._plain = Evidence(
            information * weights * units[:, None],
            vector * weights,
            np.array(self._members),
            np.array(self._log_priors),
        ).checked()
        self._allowed = np.array([*self._tolerances, 0.0])
        self.evidence = self._plain.allowing(self._allowed)
        self._variance_factor = schedule.variance_factor

    def by_stated_noise(self, window: Window) -> float:
        """The log odds of its likeliest kind, with no gain from sightings that are better than
        stated. A knock's evidence rests on the odometry and on the mount's prior."""
        stated = self._plain.scaled(min(self._variance_factor, 1.0))
        log_odds = stated.allowing(self._allowed).log_odds().tolist()
        return max(
            odds for odds, own in zip(log_odds, self.listed, strict=False) if window in own.windows
        )

    def allows_move(self, log_odds: Array) -> bool:
        """Whether the evidence leaves any move open, given the log odds of all hypotheses."""
        gains = zip(self.listed, (log_odds - self.evidence.log_priors).tolist(), strict=True)
        return any(own.kind is MOVED and gain > -SWITCH / 2 for own, gain in gains)

    def add_groups(self) -> None:
        """Adds that a landmark has moved together with its nearest one or two."""
        after_gap = [own for own in self._moved if own.onset - own.known_before > SPAN]
        windows = [*{own.subject: own for own in reversed(after_gap)}.values()][::-1]
        landmarks = [own.subject for own in windows if isinstance(own.subject, Landmark)]
        if len(windows) < 2:
            return
        places = as_complex(self._robot.map.positions(landmarks))
        gaps, groups = abs(places - places[:, None]), dict[tuple[int, ...], None]()
        for own, order in zip(gaps.tolist(), gaps.argsort()[:, :3].tolist(), strict=True):
            near = [index for index in order if own[index] < RACK]
            groups |= {tuple(sorted(near[:size])): None for size in range(2, len(near) + 1)}
        parts = [[self._moved[windows[index]] for index in group] for group in groups]
        log_priors = [max(self._log_priors[i] for i in own) + math.log(TOGETHER) for own in parts]
        # If a sighting is metres off, it may be those that have placed the robot that moved so far.
        scale = max(min(self._largest_gap, RACK) / MOVED.stddev[0], 1.0)
        self.evidence = self.evidence.with_sums(parts, log_priors, scale)
        for group in groups:
            members = [windows[index] for index in group]
            self.listed.append(Hypothesis(MOVED, [own.subject for own in members], members))

    def changes_of(self, subject: Hashable, kind: ChangeKind | None = None) -> list[int]:
        """Of that kind, or of any."""
        return [
            index
            for index, own in enumerate(self.listed)
            if subject in own.subjects and own.kind and (not kind or kind.name == own.kind.name)
        ]

    def as_filtered(self) -> float:
        """The log odds of what the filter takes to be so, against which rival poses are weighed:
        the changes that are applied, and the rejected sightings as outliers."""
        held = []
        for index, own in enumerate(self.listed):
            if own.kind is None:
                held.append(max(index, index + 1, key=self._log_priors.__getitem__))
            elif len(own.windows) == 1 and own.kind in own.windows[0].applied:
                held.append(index)
        return self.evidence.joint_log_odds(held)

    def _add(
        self, kind: ChangeKind, scale: float, tolerance: float, *entries: tuple[Hypothesis, float]
    ) -> None:
        first, size = len(self._units), len(kind.stddev)
        for hypothesis, log_prior in entries:
            self.listed.append(hypothesis)
            self._members.append([*range(first, first + size), *[-1] * (WIDTH - size)])
            self._log_priors.append(log_prior)
        self._units += [scale * own for own in kind.stddev]
        self._tolerances += [tolerance / scale] * size

    def _add_rejected(self, rejected: Rejected, schedule: Schedule) -> None:
        """Their jumps may have any size, so each one's prior is as wide as its residual."""
        own = rejected.measurement
        gaps = (own.residual.ravel() / np.hypot(*own.jacobian[:, :2].T)).reshape(-1, 2)
        measured = gaps[:, 0] + 1 / np.hypot(*own.jacobian[1::2, :2].T)
        self._largest_gap = float(np.hypot(*gaps.T).max())
        errors = zip(rejected.landmarks, gaps[:, 0] / measured, strict=True)
        self.range_errors = {item: e for item, e in errors if abs(e) < 3 * RESIZED.stddev[0]}
        for item, log_prior, gap in zip(
            rejected.landmarks, rejected.log_misreads, gaps, strict=True
        ):
            misread = Hypothesis(None, [item], []), log_prior
            moved = Hypothesis(MOVED, [item], []), math.log(schedule.chance(MOVED, item))
            self._add(MOVED, max(size := math.hypot(*gap), 1.0), MOVED.tolerance, misread, moved)
            self.within_reach |= {item} if size < REACH else set()

    def _unfused(self, measurement: Linearisation, rows: Indices) -> tuple[Array, Array] | None:
        """S^-1/2 G and S^-1/2 v of sightings that are not in the state, given that these rows are
        zero. G is by these rows, and then by each sighting's landmark."""
        state, size = self._robot.state, len(measurement.rows)
        joint = state.marginal(np.append(measurement.rows, rows))
        cross, scales = (
            measurement.jacobian.dot(joint[:size, size:]),
            joint.diagonal()[size:] ** 0.5,
        )
        scaled = joint[size:, size:] / scales / scales[:, None]
        by_rows = np.linalg.solve(scaled, (cross / scales).T).T / scales
        innovation = measurement.against(state)
        innovation.predicted_covariance -= by_rows.dot(cross.T)
        innovation.residual = innovation.residual + by_rows.dot(state.values(rows)).reshape(-1, 2)
        if (whitened := innovation.whitened()) is None:
            return None
        by_landmarks = measurement.jacobian[:, 3 : 3 + measurement.residual.size]
        return whitened[0].dot(np.hstack([by_rows, by_landmarks])), whitened[1]
