"""Rows of the state that gather the evidence for changes, each from its own onset.

A row is a jump with a spike-and-slab prior. The spike's variance ε is too small to move anything,
yet the filter then keeps all that the test needs, compressed or not. With x and P the rows'
posterior and Π their prior, d = P⁻¹ x and C = P⁻¹ - Π⁻¹. Their columns of the covariance, over ε,
are the errors that unit jumps would have left in the state.
"""

import cmath
import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from ekf_slam_ros.association.chances import SWITCH
from ekf_slam_ros.filters.ekf import correct_only
from ekf_slam_ros.filters.innovation import Innovation, Linearisation
from ekf_slam_ros.filters.stochastic_map import Block
from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.slam.changes.kinds import MOVED, OF_SENSORS, RESIZED, ChangeKind, Travel
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.robot import Robot

SPIKE = 1e-12
"""ε. It leaves C four digits, and moves nothing by over a micrometre."""
ODOMETRY = object()
"""The subject of the odometry's windows. A sensor's is its name."""

STANDS_OUT = 4.0  # χ², which two degrees of freedom pass by chance once in seven times

Kinds = tuple[ChangeKind, ...]


@dataclass(eq=False, slots=True)
class Window:
    """Hypotheses about one subject that share an onset."""

    subject: Hashable
    kinds: Kinds
    block: Block
    onset: float
    chances: Sequence[float]
    """The prior probability of each kind. Empty for a change that is certain."""
    used_at: float
    tolerance: float = 0.0
    """Replaces a kind's, where it is larger."""
    age: float = 0.0
    """For how long its subject has been in view since the onset."""
    has_begun: bool = False
    was_mapped: bool = False
    """Whether its landmark's place comes from sightings of this run, before the onset."""
    known_before: float = -math.inf
    """When its landmark was last mapped or fused before the onset."""
    supports: dict[ChangeKind, float] = field(default_factory=dict)
    """Each kind's log Bayes factor, at the last review."""
    posteriors: dict[ChangeKind, float] = field(default_factory=dict)
    """Each kind's log odds against the likeliest explanation."""
    squares: float = 0.0
    """The χ² statistic of its first kind."""
    applied: list[ChangeKind] = field(default_factory=list)
    """The kinds that have the slab."""

    @property
    def support(self) -> float:
        return max(self.supports.values(), default=0.0)

    @property
    def rank(self) -> tuple[bool, float]:
        """Whether it is worth keeping, and then by how much. A wide prior counts against a small
        jump long after its estimate stands out, so the odds alone would end its test too soon."""
        return self.support > -SWITCH / 2 or self.squares > STANDS_OUT, self.support

    @property
    def has_evidence(self) -> bool:
        """False for a landmark that was only rejected since the onset, perhaps as a misread."""
        return not isinstance(self.subject, Landmark) or self.subject.known_at >= self.onset

    def chance(self, kind: ChangeKind) -> float:
        return self.chances[self.kinds.index(kind)] + 1e-300

    def log_odds(self, kind: ChangeKind) -> float:
        return self.supports.get(kind, 0.0) + math.log(self.chance(kind))

    def posterior(self, kind: ChangeKind) -> float:
        return math.exp(min(self.posteriors.get(kind, -math.inf), 0.0))

    def parts_of(self, kind: ChangeKind) -> Kinds:
        """A tag that was mapped with the wrong size before the onset is also in the wrong place."""
        return (kind, MOVED) if kind is RESIZED and self.was_mapped else (kind,)

    def rows_of(self, kind: ChangeKind) -> Indices:
        first = sum(len(own.stddev) for own in self.kinds[: self.kinds.index(kind)])
        return self.block.rows[first : first + len(kind.stddev)]


class Windows:
    def __init__(self, robot: Robot) -> None:
        self._robot, self._numbers = robot, count()
        self.by_subject: dict[Hashable, list[Window]] = {}
        self.applied: set[Window] = set()
        """Those with a slab, whose estimates matter."""
        self._spare: dict[Kinds, list[Block]] = {}
        self._waypoint = robot.waypoint

    def all(self, kinds: Kinds | None = None) -> list[Window]:
        found = [window for own in self.by_subject.values() for window in own]
        return found if kinds is None else [own for own in found if own.kinds is kinds]

    def of(self, subject: Hashable, kinds: Kinds) -> Window | None:
        for window in self.by_subject.get(subject, ()):
            if window.kinds is kinds:
                return window
        return None

    def open(self, subject: Hashable, kinds: Kinds, chances: Sequence[float]) -> Window:
        robot, size = self._robot, sum(len(kind.stddev) for kind in kinds)
        spare, now = self._spare.setdefault(kinds, []), robot.waypoint.stamp
        block = spare.pop() if spare else robot.rows.take((Window, next(self._numbers), size), size)
        robot.state.add_variance(block.rows, [SPIKE] * size)
        robot.rows.jumps[block] = None
        window = Window(subject, kinds, block, now, chances, now)
        window.known_before = subject.known_at if isinstance(subject, Landmark) else now
        if isinstance(subject, Landmark) and chances:
            is_of_this_run = max(subject.born, subject.moved_at) > -math.inf
            window.was_mapped = is_of_this_run and not subject.exact
        self.by_subject.setdefault(subject, []).append(window)
        if not chances:
            window.applied += kinds
            self.applied.add(window)
        return window

    def close(self, window: Window) -> None:
        """Marginalises its rows out. They are left at zero, so that a patch needs no auxiliary rows
        for them."""
        self._robot.rows.clear(window.block)
        (others := self.by_subject[window.subject]).remove(window)
        if not others:
            del self.by_subject[window.subject]
        self._spare[window.kinds].append(window.block)
        self.applied.discard(window)
        del self._robot.rows.jumps[window.block]
        if window.kinds is OF_SENSORS:
            self._robot.rows.mount_yaws(window.subject).remove(window.block)

    def apply(self, window: Window, kind: ChangeKind) -> None:
        """Changes the state to what it would be, had that jump had the slab from its onset:
        x += D V d and P += D V Dᵀ. This undoes its harm, as far as the model is linear."""
        for part in [own for own in window.parts_of(kind) if own not in window.applied]:
            robot, state, rows = self._robot, self._robot.state, window.rows_of(part)
            jump, covariance = self._with_slab(rows, part, np.eye(len(rows)))
            errors = state.columns(rows).T / SPIKE
            state.add_form(errors, covariance)
            robot.filter.carry(state, state.without_held(jump.dot(errors)))
            window.applied.append(part)
            self.applied.add(window)

    def pose_error(self, windows: Sequence[Window], kind: ChangeKind) -> Array:
        """The mean square of the pose's error, if these windows, which have the spike, have all
        had one jump of that kind."""
        robot, rows = self._robot, np.concatenate([own.rows_of(kind) for own in windows])
        common = np.tile(np.eye(len(kind.stddev)), (len(windows), 1))
        errors = robot.state.marginal(np.append(robot.block.rows, rows))[:3, 3:] @ common / SPIKE
        jump, covariance = self._with_slab(rows, kind, common)
        return np.asarray(errors @ (covariance + np.outer(jump, jump)) @ errors.T)

    def misfit(self, window: Window, kind: ChangeKind) -> tuple[float, float]:
        """dᵀ V d of a jump with the spike, and its mean if there was no jump."""
        rows = window.rows_of(kind)
        jump, covariance = self._with_slab(rows, kind, np.eye(len(rows)))
        expected = len(rows) - covariance.diagonal().dot(np.array(kind.stddev) ** -2.0)
        return float(jump.dot(self._robot.state.values(rows)) / SPIKE), float(expected)

    def _with_slab(self, rows: Indices, kind: ChangeKind, by_jump: Array) -> tuple[Array, Array]:
        """V d and V."""
        state = self._robot.state
        information = by_jump.T @ (np.eye(len(rows)) - state.marginal(rows) / SPIKE) @ by_jump
        covariance = np.linalg.inv(information / SPIKE + np.diag(np.array(kind.stddev) ** -2.0))
        return covariance @ (state.values(rows) @ by_jump / SPIKE), (covariance + covariance.T) / 2

    def keep_only(self, window: Window, kinds: Iterable[ChangeKind]) -> None:
        """Withdraws all other kinds."""
        kept = {part for kind in kinds for part in window.parts_of(kind)}
        self.withdraw(window, [own for own in window.applied if own not in kept])

    def withdraw(self, window: Window, kinds: Sequence[ChangeKind]) -> None:
        """Undoes `apply`, by fusing these jumps as zero. The window must then be closed."""
        if kinds:
            robot, rows = self._robot, np.concatenate([*map(window.rows_of, kinds)])
            residual = -robot.state.values(rows)
            robot.filter.constrain(robot.state, rows, residual, [SPIKE] * len(rows))

    def withdraw_for(self, landmark: Landmark, window: Window, kind: ChangeKind) -> None:
        """As `withdraw`, for that landmark alone. The other rows still allow for the jump."""
        state, rows = self._robot.state, window.rows_of(kind)
        one, is_held = np.eye(len(rows)), landmark.exact or state.is_map_held
        innovation = Innovation.of(state, -state.values(rows)[None], one, rows, SPIKE * one)
        correct_only(state, innovation, [window.block, *[landmark.block] * (not is_held)])
        window.applied.remove(kind)

    def evidence(self, windows: Sequence[Window], rows: Indices) -> tuple[Array, Array]:
        """C and d of these windows, which have these rows."""
        state, one = self._robot.state, np.eye(len(rows))
        if self.applied.isdisjoint(windows):
            return (one - state.marginal(rows) / SPIKE) / SPIKE, state.values(rows) / SPIKE
        priors = np.array(
            [
                stddev if kind in window.applied else SPIKE**0.5
                for window in windows
                for kind in window.kinds
                for stddev in kind.stddev
            ]
        )
        scales = np.outer(priors, priors)
        posterior = state.marginal(rows) / scales
        solved = np.linalg.solve(posterior, np.c_[one - posterior, state.values(rows) / priors])
        information = solved[:, :-1] / scales
        return (information + information.T) / 2, solved[:, -1] / priors

    def drive(self) -> None:
        """Makes the pose depend on the odometry's windows, by the motion since the last call."""
        robot, then, now = self._robot, self._waypoint, self._robot.waypoint
        self._waypoint, windows = now, self.by_subject.get(ODOMETRY, ())
        if not windows or (now.stamp == then.stamp and windows[-1].has_begun):
            return
        pose, (x, y, turn) = robot.pose, (now.base_in_track - then.base_in_track).tolist()
        step = complex(x, y) * cmath.rect(1.0, pose.item(2) - now.base_in_track.item(2))
        turn, columns = math.remainder(turn, math.tau), [1.0, 0, 0, 0, 1.0, 0, 0, 0, 1.0]
        travel = Travel(step, turn, abs(now.stamp - then.stamp), cmath.rect(1.0, pose.item(2)))
        for window in windows:
            travel.is_first = not window.has_begun
            for kind in window.kinds:
                assert kind.by_pose is not None
                for shift, yaw in kind.by_pose(travel):
                    shift += 0.5j * yaw * step  # the turn came halfway through the step
                    columns += shift.real, shift.imag, yaw
            window.has_begun = True
        rows = np.concatenate([robot.block.rows, *(window.block.rows for window in windows)])
        jacobian = np.array(columns).reshape(-1, 3).T
        robot.state.assign(robot.block.span, pose, np.zeros((3, 3)), jacobian, rows)

    def begin(self, window: Window, mount: complex) -> None:
        """Makes the pose depend on a sensor's new window."""
        robot, columns = self._robot, [1.0, 0, 0, 0, 1.0, 0, 0, 0, 1.0]
        robot.rows.mount_yaws(window.subject).append(window.block)
        if robot.is_exact:
            return
        turned = mount * cmath.rect(1.0, robot.yaw)
        for kind in window.kinds:
            for shift, yaw in kind.at_onset(turned) if kind.at_onset else [(0j, 0.0)]:
                columns += shift.real, shift.imag, yaw
        rows, jacobian = (
            np.append(robot.block.rows, window.block.rows),
            np.reshape(columns, (-1, 3)),
        )
        robot.state.assign(robot.block.span, robot.pose, np.zeros((3, 3)), jacobian.T, rows)

    def turn(self, sensor: str, is_certain: bool = False) -> float:
        """The estimate of a sensor's applied knocks, or of its certain ones alone."""
        applied = self.applied.intersection(self.by_subject.get(sensor, ()))
        rows = (own.block.rows for own in applied if not (is_certain and own.chances))
        return float(sum(self._robot.state.values(own).sum() for own in rows))

    def is_estimated(self, window: Window, kind: ChangeKind) -> bool:
        """Whether a sensor's knock is applied, and fused sightings have halved its deviation."""
        variance = self._robot.state.marginal(window.block.rows).sum()
        return kind in window.applied and bool(variance < (kind.stddev[0] / 2) ** 2)

    def shifts(
        self, sensor: str | None, landmarks: Sequence[Landmark | None], rays: Sequence[complex]
    ) -> tuple[list[int], Array]:
        """Some rows, and how far a unit jump of each seems to move each landmark."""
        rows, lines, places, values = list[int](), list[int](), list[int](), list[complex]()
        columns, shared = dict[Window, int](), self.by_subject.get(sensor, [])
        for line, (landmark, ray) in enumerate(zip(landmarks, rays, strict=True)):
            for window in shared + self.by_subject.get(landmark, []):
                size, first = window.block.size, columns.setdefault(window, len(rows))
                if first == len(rows):
                    rows += range(window.block.start, window.block.start + size)
                for kind in window.kinds:
                    assert kind.by_landmark is not None
                    values += kind.by_landmark(ray, window.age)
                places += range(first, first + size)
                lines += [line] * size
        shifts = np.zeros((len(rays), len(rows)), complex)
        shifts[lines, places] = values
        return rows, shifts

    def seeded(self, sensor: str, landmark: Landmark, ray: complex) -> None:
        """A landmark that was just initialised shares that sighting's errors."""
        rows, (shifts,) = self.shifts(sensor, [landmark], [ray])
        windows = [*self.by_subject.get(sensor, ()), *self.by_subject.get(landmark, ())]
        for window in windows:
            window.was_mapped = False
        is_shared = [kind.is_in_sensor for w in windows for kind in w.kinds for _ in kind.stddev]
        self.add_to(landmark, np.array(rows, int), -shifts * is_shared, 0.0)

    def add_to(self, landmark: Landmark, rows: Indices, shifts: Array, shift: complex) -> None:
        """Moves a landmark by `shift`, which depends on those rows as `shifts` says."""
        state, own = self._robot.state, landmark.block.rows[:2]
        jacobian, sources = np.hstack([np.eye(2), [shifts.real, shifts.imag]]), np.append(own, rows)
        value = state.values(own) + np.array([shift.real, shift.imag])
        state.assign(slice(own[0], own[0] + 2), value, np.zeros((2, 2)), jacobian, sources)


def with_turns(measurement: Linearisation, windows: Sequence[Window]) -> Linearisation:
    """`with_shifts` for a sensor's windows alone, whose jumps add to every bearing."""
    if not windows:
        return measurement
    rows = np.concatenate((measurement.rows, *(window.block.rows for window in windows)))
    jacobian, size = np.zeros((len(measurement.jacobian), len(rows))), len(measurement.rows)
    jacobian[:, :size], jacobian[1::2, size:] = measurement.jacobian, -1.0
    return Linearisation(measurement.residual, jacobian, rows, measurement.noise)


def with_shifts(measurement: Linearisation, rows: list[int], shifts: Array) -> Linearisation:
    """Ranges and bearings, with their Jacobian by rows that seem to move the landmarks."""
    if not rows:
        return measurement
    by_place = -measurement.jacobian[:, :2].copy().view(complex).reshape(-1, 2, 1).conj()
    jacobian = (by_place * shifts[:, None]).real.reshape(-1, len(rows))
    return Linearisation(
        measurement.residual,
        np.concatenate((measurement.jacobian, jacobian), 1),
        np.concatenate((measurement.rows, rows)),
        measurement.noise,
    )
