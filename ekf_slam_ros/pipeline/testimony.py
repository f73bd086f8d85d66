"""Turns the journals of the robots on one island into the smoother's evidence.

Taking a `Testimony` only copies. The rest of the work can then run beside the filter.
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
from ekf_slam_ros.pipeline.account import Account
from ekf_slam_ros.pipeline.estimator import Estimator
from ekf_slam_ros.pipeline.landmark import Landmark
from ekf_slam_ros.pipeline.records import LandmarkId, LandmarkMap
from ekf_slam_ros.smoothing.evidence import Belief, Evidence, Guess, Readings, Steps

_EXACT = 1e-10  # variance
_ADRIFT = 1e-2  # variance of the first pose, where nothing else says where the map is
_MAX_DENSE = 6000  # rows of a loaded map whose correlations are heeded
_APART = 100.0  # s between two robots' runs, when they are laid end to end
_UNTIED = 1e8, 1e8, 1e4  # variances of the step from one to the next


class Testimony:
    def __init__(self, *robots: Estimator) -> None:
        island, world = robots[0].island, robots[0].world
        self.accounts = [Account(robot) for robot in robots]
        self.first, self.placed, self._team = self.accounts[0], island.placed, world.settings.robot
        means = island.submaps.atlas.means([item.block for item in island.landmarks])
        self.means = dict(zip(island.landmarks, means, strict=True))
        self._by_id, self._loaded, self._as_loaded = (
            dict(island.by_id),
            island.loaded,
            island.as_loaded,
        )
        self._prior = world.prior if island.loaded else LandmarkMap()
        self._period, self._borders = 0.0, np.zeros(0)
        if len(robots) > 1:
            end = max(account.end for account in self.accounts)
            self._period = end - min(account.start for account in self.accounts) + _APART
            self._borders = end + _APART / 2 + self._period * np.arange(len(robots) - 1)
            for index, account in enumerate(self.accounts):
                account.shift = index * self._period

    @property
    def is_empty(self) -> bool:
        return not len(self.first.steps)

    @cached_property
    def landmarks(self) -> dict[Landmark, int]:
        """Those that the evidence bears on, numbered."""
        known = self.first.checkpoint.landmarks if self.first.checkpoint else []
        involved = {*known, *([] if self._as_loaded else self._loaded)}
        for sighted in self._sighted.values():
            involved.update(filter(None, sighted))
        usable = [i for i in self.means if i in involved and (self.placed or not i.loaded)]
        return {item: index for index, item in enumerate(usable)}

    def guess(self) -> Guess:
        paths = [account.path() + np.array([account.shift, 0, 0, 0]) for account in self.accounts]
        for index, (before, after) in enumerate(pairwise(paths[:])):
            border = self._borders[index]
            paths[index] = np.vstack(
                [paths[index], [border - 1, *before[-1, 1:]], [border + 1, *after[0, 1:]]]
            )
        calibration = np.concatenate([account.calibration for account in self.accounts])
        return Guess(np.vstack(paths), calibration, [self.means[item] for item in self.landmarks])

    def evidence(self) -> Evidence:
        readings = [item for account in self.accounts for item in self._readings(account)]
        breaks = [
            (a + own.shift, b + own.shift, *v) for own in self.accounts for a, b, *v in own.breaks
        ]
        breaks += [(border - 1, border + 1, *_UNTIED) for border in self._borders]
        return Evidence(
            self._odometry(),
            [item for item in readings if len(item.stamps)],
            self._beliefs(),
            [index for item, index in self.landmarks.items() if item.exact],
            [not account.calibration_variance.any() for account in self.accounts],
            exact_path=self.first.settings.mode == "mapping",
            gate_probability=min(self.first.settings.gate_probability, 1 - 1e-12),
            breaks=np.reshape(breaks, (-1, 5)),
        )

    @cached_property
    def _sighted(self) -> dict[tuple[Account, str], list[Landmark | None]]:
        """What each sighting turned out to be of."""

        def resolved(label: Landmark | LandmarkId, stamp: float) -> Landmark | None:
            landmark = label if isinstance(label, Landmark) else self._by_id.get(label)
            while landmark is not None and landmark not in self.means:
                landmark = landmark.merged_into
            return landmark if landmark is not None and stamp >= landmark.moved_at else None

        return {
            (account, name): list(map(resolved, labels, records["stamp"].tolist()))
            for account in self.accounts
            for name, (records, labels) in account.sightings.items()
        }

    def _odometry(self) -> Steps:
        each = [account.odometry() for account in self.accounts]
        stamps = [steps.stamps + own.shift for steps, own in zip(each, self.accounts, strict=True)]
        arcs, variances, steady = (
            np.vstack([part for steps in each for part in (getattr(steps, name), np.zeros(3))])[:-1]
            for name in ("arcs", "variances", "steady")
        )
        return Steps(np.concatenate(stamps), arcs, variances, steady, self._borders, self._period)

    def _readings(self, account: Account) -> Iterator[Readings]:
        is_line = np.array([item.kind == LINE for item in self.landmarks], bool)
        is_posed = np.array([len(self.means[item]) == 3 for item in self.landmarks], bool)
        for name, (records, _) in account.sightings.items():
            sighted = self._sighted[account, name]
            numbers = np.array([self.landmarks.get(i, -1) if i else -1 for i in sighted], int)
            records, numbers = records[numbers >= 0], numbers[numbers >= 0]
            yield from account.readings(name, records, numbers, is_line[numbers], is_posed[numbers])
        for name in account.meetings:
            yield from self._meetings(account, name)
        yield from (account.fix_readings(name) for name in account.fixes if self.placed)

    def _meetings(self, account: Account, sensor: str) -> Iterator[Readings]:
        (records, labels), others = account.meetings[sensor], self.accounts
        places: dict[object, int] = {other.name: index for index, other in enumerate(others)}
        numbers = np.array([places.get(label, -1) for label in labels])
        starts, ends = np.array([(other.start, other.end) for other in others])[numbers].T
        stamps = records["stamp"]
        kept = np.flatnonzero((numbers >= 0) & (starts <= stamps) & (stamps <= ends))
        kept = kept[stamps[kept].argsort(kind="stable")]
        markers = np.array([self._team[other.name].marker_mount or (0.0,) * 3 for other in others])
        always = np.ones(len(kept), dtype=bool)
        for item in account.readings(sensor, records[kept], numbers[kept], ~always, always):
            shifts = item.landmarks * self._period - account.shift
            yield replace(item, markers=markers[item.landmarks], shifts=shifts)

    def _beliefs(self) -> list[Belief]:
        beliefs = [
            Belief(pose, _information(spread), stamp + account.shift)
            for account in self.accounts
            for stamp, pose, spread in account.given
        ]
        if (point := self.first.checkpoint) is not None:
            sizes = [len(item.block.rows) for item in point.landmarks]
            numbers, rows = self._still_held(point.landmarks, sizes)
            rows = np.append(np.arange(6), 6 + rows)
            information = _information(point.covariance[rows[:, None], rows])
            return [*beliefs, Belief(point.mean[rows], information, point.stamp, 0, numbers)]
        has_fixes = any(account.fixes for account in self.accounts)
        if not self.placed or not (beliefs or has_fixes or self._prior.landmarks):
            first = self.first.path()[0, 1:]
            beliefs.append(Belief(first, _information(_ADRIFT * np.eye(3)), self.first.start))
        for index, account in enumerate(self.accounts):
            start = np.array(account.settings.odometry.calibration)
            information = _information(np.diag(account.calibration_variance))
            beliefs.append(Belief(start, information, calibration_of=index))
        return beliefs + self._loaded_map()

    def _loaded_map(self) -> list[Belief]:
        pairs = zip(self._prior.landmarks, self._loaded, strict=True)
        entries = [item for item in self._prior.landmarks if item.covariance is not None]
        owners = [landmark for entry, landmark in pairs if entry.covariance is not None]
        numbers, rows = self._still_held(owners, [len(entry.mean) for entry in entries])
        if not numbers:
            return []
        if (joint := self._prior.joint_covariance) is not None:
            information = _information(joint[rows[:, None], rows])
        elif self._as_loaded and len(rows) <= _MAX_DENSE:
            held = [item.block for item in owners if self._is_held(item)]
            information = _information(self._as_loaded.joint(held)[1])
        else:
            own = [
                _information(entry.covariance) for entry in entries if entry.covariance is not None
            ]
            information = sparse.block_diag(own, "csr")[rows][:, rows]
        mean = np.concatenate([entry.mean for entry in entries])[rows]
        return [Belief(mean, information, landmarks=numbers)]

    def _is_held(self, landmark: Landmark) -> bool:
        return landmark in self.landmarks and landmark.moved_at <= self.first.start

    def _still_held(
        self, landmarks: Sequence[Landmark], sizes: list[int]
    ) -> tuple[list[int], Indices]:
        """Of the landmarks of an earlier belief, those it still holds for, and their rows in it."""
        held = [*map(self._is_held, landmarks)]
        numbers = [self.landmarks[item] for item in compress(landmarks, held)]
        return numbers, np.flatnonzero(np.repeat(held, sizes))


def _information(covariance: Array) -> sparse.spmatrix:
    variances, axes = eigh(covariance, driver="evd")
    return sparse.csr_matrix(axes / (variances.clip(0) + _EXACT) @ axes.T)
