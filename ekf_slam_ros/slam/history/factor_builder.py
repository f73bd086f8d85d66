"""Turns the journals of the robots on one local map into the smoother's evidence.

Constructing a `FactorBuilder` only copies. The rest of the work can then run beside the filter.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress, pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.perception.scan_features import LINE
from ekf_slam_ros.slam.history.robot_log import RobotLog
from ekf_slam_ros.slam.history.submap_prior import SubmapPrior
from ekf_slam_ros.slam.inputs.records import LandmarkId
from ekf_slam_ros.slam.inputs.stored_map import LandmarkMap
from ekf_slam_ros.slam.state.journal import Checkpoint
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.robot import Robot
from ekf_slam_ros.slam.state.world import World
from ekf_slam_ros.smoothing.evidence import Belief, BiasPrior, Evidence, Guess, Readings, Steps

_VARIANCE_FLOOR = 1e-10  # variance
_GAUGE_VARIANCE = 1e-2  # variance of the first pose, where nothing else fixes the map's frame
_MAX_CHECKED = 1000  # landmarks of a checkpoint that keep correlations; more than are ever open
_BETWEEN_RUNS_SECONDS = 100.0  # s between two robots' runs, when they are laid end to end
_BETWEEN_RUNS_VARIANCES = 1e8, 1e8, 1e4  # of the step from one run to the next: uninformative


class FactorBuilder:
    def __init__(self, world: World, *robots: Robot) -> None:
        local = robots[0].map
        self.logs = [RobotLog(robot) for robot in robots]
        self.first, self.placed, self._team = self.logs[0], local.placed, world.settings.robot
        self._atlas, self._mapped = local.submaps.frozen_atlas(), local.landmarks[:]
        self._checkpoints = [*dict.fromkeys(log.checkpoint for log in self.logs if log.checkpoint)]
        self._by_id, self._loaded = dict(local.by_id), local.loaded
        self._prior = world.prior if local.loaded else LandmarkMap()
        self._period, self._borders = 0.0, np.zeros(0)
        if len(robots) > 1:
            end = max(log.end for log in self.logs)
            self._period = end - min(log.start for log in self.logs) + _BETWEEN_RUNS_SECONDS
            self._borders = (
                end + _BETWEEN_RUNS_SECONDS / 2 + self._period * np.arange(len(robots) - 1)
            )
            for index, log in enumerate(self.logs):
                log.shift = index * self._period

    @cached_property
    def means(self) -> dict[Landmark, Array]:
        """The filter's means of all the landmarks, at construction."""
        means = self._atlas.means([item.block for item in self._mapped])
        return dict(zip(self._mapped, means, strict=True))

    @cached_property
    def landmarks(self) -> dict[Landmark, int]:
        """Those that are variables of the graph, numbered."""
        known = [item for checkpoint in self._checkpoints for item in checkpoint.landmarks]
        involved = {*known, *([] if self._prior.submaps else self._loaded)}
        for sighted in self._sighted.values():
            involved.update(filter(None, sighted))
        usable = [i for i in self.means if i in involved and (self.placed or not i.loaded)]
        return {item: index for index, item in enumerate(usable)}

    def guess(self) -> Guess:
        """The filter's estimate. A loaded map's separators follow the landmarks, as poses."""
        paths = [log.path() + np.array([log.shift, 0, 0, 0]) for log in self.logs]
        for index, (before, after) in enumerate(pairwise(paths[:])):
            border = self._borders[index]
            ends = [border - 1, *before[-1, 1:]], [border + 1, *after[0, 1:]]
            paths[index] = np.vstack([paths[index], *ends])
        calibration = np.concatenate([log.calibration for log in self.logs])
        landmarks = [self.means[item] for item in self.landmarks]
        landmarks += self._submap_prior.separators if self._submap_prior else []
        return Guess(np.vstack(paths), calibration, landmarks)

    def evidence(self) -> Evidence:
        biases: list[BiasPrior] = []
        readings = [item for log in self.logs for item in self._readings(log, biases)]
        breaks = [
            (a + log.shift, b + log.shift, *v) for log in self.logs for a, b, *v in log.breaks
        ]
        breaks += [(border - 1, border + 1, *_BETWEEN_RUNS_VARIANCES) for border in self._borders]
        return Evidence(
            self._odometry(),
            [item for item in readings if len(item.stamps)],
            self._priors(),
            [index for item, index in self.landmarks.items() if item.exact],
            np.concatenate([log.calibration_variance == 0 for log in self.logs]),
            exact_path=self.first.settings.mode == "mapping",
            gate_probability=min(self.first.settings.gate_probability, 1 - 1e-12),
            breaks=np.reshape(breaks, (-1, 5)),
            biases=biases,
        )

    @cached_property
    def _sighted(self) -> dict[tuple[RobotLog, str], list[Landmark | None]]:
        """Each sighting's landmark after all merges, or None if that was removed, moved or left out
        since."""

        def resolved(label: Landmark | LandmarkId, stamp: float) -> Landmark | None:
            landmark = label if isinstance(label, Landmark) else self._by_id.get(label)
            while landmark is not None and landmark not in self.means:
                landmark = landmark.merged_into
            return landmark if landmark is not None and stamp >= landmark.in_place_since else None

        return {
            (log, name): list(map(resolved, labels, records["stamp"].tolist()))
            for log in self.logs
            for name, (records, labels) in log.sightings.items()
        }

    def _odometry(self) -> Steps:
        each = [log.odometry() for log in self.logs]
        stamps = [steps.stamps + own.shift for steps, own in zip(each, self.logs, strict=True)]
        arcs, variances, steady, gyro = (
            np.vstack([np.pad(getattr(steps, name), ((0, 1), (0, 0))) for steps in each])[:-1]
            for name in ("arcs", "variances", "steady", "gyro")
        )
        ends = np.concatenate(stamps)
        return Steps(ends, arcs, variances, steady, gyro, self._borders, self._period)

    def _readings(self, log: RobotLog, biases: list[BiasPrior]) -> Iterator[Readings]:
        landmarks = [*self.landmarks]
        is_line = np.array([item.kind == LINE for item in self.landmarks], bool)
        is_posed = np.array([len(self.means[item]) == 3 for item in self.landmarks], bool)
        for name, (records, _) in log.sightings.items():
            sighted = self._sighted[log, name]
            numbers = np.array([self.landmarks.get(i, -1) if i else -1 for i in sighted], int)
            records, numbers = records[numbers >= 0], numbers[numbers >= 0]
            yield from log.readings(
                name, records, numbers, is_line[numbers], is_posed[numbers], landmarks, biases
            )
        for name in log.teammate_sightings:
            yield from self._of_teammates(log, name)
        yield from (log.fix_readings(name, biases) for name in log.fixes if self.placed)

    def _of_teammates(self, log: RobotLog, sensor: str) -> Iterator[Readings]:
        (records, labels), others = log.teammate_sightings[sensor], self.logs
        places: dict[object, int] = {other.name: index for index, other in enumerate(others)}
        numbers = np.array([places.get(label, -1) for label in labels])
        starts, ends = np.array([(other.start, other.end) for other in others])[numbers].T
        stamps = records["stamp"]
        kept = np.flatnonzero((numbers >= 0) & (starts <= stamps) & (stamps <= ends))
        kept = kept[stamps[kept].argsort(kind="stable")]
        markers = np.array([self._team[other.name].marker_mount or (0.0,) * 3 for other in others])
        always = np.ones(len(kept), dtype=bool)
        for item in log.readings(sensor, records[kept], numbers[kept], ~always, always):
            shifts = item.landmarks * self._period - log.shift
            yield replace(item, markers=markers[item.landmarks], shifts=shifts)

    def _priors(self) -> list[Belief]:
        """A given pose is no prior on the frame of a loaded map, as in `placing.place`."""
        priors = [
            Belief(pose, _information(covariance), [stamp + log.shift])
            for log in self.logs
            if not self._has_sighted_loaded(log)
            for stamp, pose, covariance in log.given
        ]
        for index, log in enumerate(self.logs):
            if log.checkpoint is None:
                information = _information(np.diag(log.calibration_variance))
                priors.append(Belief(log.calibration_start, information, calibrations=[index]))
        if self._checkpoints:
            return priors + [
                belief for point in self._checkpoints for belief in self._checkpoint_priors(point)
            ]
        has_gauge = any(log.given or log.fixes for log in self.logs) or self._prior.landmarks
        if not (self.placed and has_gauge):
            first = self.first.path()[0, 1:]
            priors.append(
                Belief(first, _information(_GAUGE_VARIANCE * np.eye(3)), [self.first.start])
            )
        return priors + self._loaded_map()

    def _has_sighted_loaded(self, log: RobotLog) -> bool:
        """Whether it saw two uncertain loaded landmarks, which fix its path with no given pose."""
        sighted = {item for name in log.sightings for item in self._sighted[log, name]}
        return sum(bool(i and i.loaded and not i.exact and i.kind != LINE) for i in sighted) > 1

    def _checkpoint_priors(self, checkpoint: Checkpoint) -> Iterator[Belief]:
        """A joint prior on the robots and up to `_MAX_CHECKED` landmarks; marginals on the rest."""
        atlas, numbers = checkpoint.atlas, self.landmarks
        robots = [index for index, log in enumerate(self.logs) if log.checkpoint is checkpoint]
        logs = [self.logs[index] for index in robots]
        robot_blocks = [checkpoint.robots[log.name] for log in logs]
        held = [i for i in numbers if atlas.holds(i.block) and self._is_unmoved(i) and not i.exact]
        held.sort(key=lambda item: not atlas.is_open(item.block))
        joint, rest = held[:_MAX_CHECKED], held[_MAX_CHECKED:]
        blocks = [pose for _, pose, _ in robot_blocks] + [
            calibration for _, _, calibration in robot_blocks
        ]
        blocks += [item.block for item in joint]
        mean, covariance = atlas.joint(blocks)
        stamps = [log.start + log.shift for log in logs]
        yield Belief(mean, _information(covariance), stamps, robots, [numbers[i] for i in joint])
        if rest:
            means, own = zip(*atlas.marginals([item.block for item in rest]), strict=True)
            information = sparse.block_diag([*map(_information, own)], "csr")
            yield Belief(np.concatenate(means), information, landmarks=[numbers[i] for i in rest])

    def _loaded_map(self) -> list[Belief]:
        pairs = zip(self._prior.landmarks, self._loaded, strict=True)
        entries = [item for item in self._prior.landmarks if item.covariance is not None]
        owners = [landmark for entry, landmark in pairs if entry.covariance is not None]
        numbers, rows = self._unmoved(owners, [len(entry.mean) for entry in entries])
        if not numbers:
            return []
        if (prior := self._submap_prior) is not None:
            first = len(self.landmarks)
            numbers += range(first, first + len(prior.separators))
            return [Belief(prior.mean, prior.information(), landmarks=numbers)]
        if (joint := self._prior.joint_covariance) is not None:
            information = _information(joint[rows[:, None], rows])
        else:
            own = [_information(i.covariance) for i in entries if i.covariance is not None]
            information = sparse.block_diag(own, "csr")[rows][:, rows]
        mean = np.concatenate([entry.mean for entry in entries])[rows]
        return [Belief(mean, information, landmarks=numbers)]

    @cached_property
    def _submap_prior(self) -> SubmapPrior | None:
        if self._prior.submaps is None or self._checkpoints:
            return None
        pairs = enumerate(zip(self._prior.landmarks, self._loaded, strict=True))
        held = [
            n for n, (entry, own) in pairs if entry.covariance is not None and self._is_unmoved(own)
        ]
        return SubmapPrior(self._prior, held)

    def _is_unmoved(self, landmark: Landmark) -> bool:
        return landmark in self.landmarks and landmark.moved_at <= self.first.start

    def _unmoved(
        self, landmarks: Sequence[Landmark], sizes: list[int]
    ) -> tuple[list[int], Indices]:
        """Of a prior's landmarks, those not moved or removed since, and their rows in it."""
        held = [*map(self._is_unmoved, landmarks)]
        numbers = [self.landmarks[item] for item in compress(landmarks, held)]
        return numbers, np.flatnonzero(np.repeat(held, sizes))


def _information(covariance: Array) -> sparse.spmatrix:
    variances, axes = eigh(covariance, driver="evd")
    return sparse.csr_matrix(axes / (variances.clip(0) + _VARIANCE_FLOOR) @ axes.T)
