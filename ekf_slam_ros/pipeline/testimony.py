"""Turns the journal into the smoother's evidence.

Taking a `Testimony` only copies. The rest of the work can then run beside the filter.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import compress

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.perception.scan_features import LINE
from ekf_slam_ros.pipeline.estimator import Estimator
from ekf_slam_ros.pipeline.landmark import Landmark
from ekf_slam_ros.pipeline.records import LandmarkId
from ekf_slam_ros.smoothing import evidence as kinds
from ekf_slam_ros.smoothing.evidence import Belief, Evidence, Guess, Readings, Steps

_EXACT = 1e-10  # variance
_ADRIFT = 1e-2  # variance of the first pose, where nothing else says where the map is
_MAX_SHARE = 0.999
_MAX_DENSE = 6000  # rows of a loaded map whose correlations are heeded


class Testimony:
    def __init__(self, estimator: Estimator) -> None:
        journal = estimator.journal
        assert journal is not None
        self.settings, self.placed = estimator.settings, estimator.placed
        self.stamp, self.pose = estimator.waypoint.stamp, estimator.pose.copy()
        self.calibration, self.epoch = estimator.calibration.copy(), estimator.epoch
        means = estimator.submaps.atlas.means([item.block for item in estimator.landmarks])
        self.means = dict(zip(estimator.landmarks, means, strict=True))
        self._by_id, self._prior = dict(estimator.by_id), estimator.prior
        self._loaded, self._as_loaded = estimator.loaded, estimator.as_loaded
        self._calibration_variance = estimator.calibration_variance
        self._start, self._checkpoint = journal.start, journal.checkpoint
        self._steps, self._poses = journal.steps.records(), journal.poses.records()
        self._sightings = {k: (v.records(), v.labels[:]) for k, v in journal.sightings.items()}
        self._fixes = {name: table.records() for name, table in journal.fixes.items()}
        self._given, self._breaks = journal.given_poses[:], journal.breaks[:]

    @property
    def is_empty(self) -> bool:
        return not len(self._steps)

    @cached_property
    def landmarks(self) -> dict[Landmark, int]:
        """Those that the evidence bears on, numbered."""
        known = self._checkpoint.landmarks if self._checkpoint else []
        involved = {*known, *([] if self._as_loaded else self._loaded)}
        for name in self._sightings:
            involved.update(filter(None, self._sighted[name]))
        usable = [i for i in self.means if i in involved and (self.placed or not i.loaded)]
        return {item: index for index, item in enumerate(usable)}

    def guess(self) -> Guess:
        path = np.column_stack([self._poses["stamp"], self._poses["pose"]])
        path = np.vstack([path[path[:, 0] < self.stamp], [self.stamp, *self.pose]])
        path = path[path[:, 0].argsort(kind="stable")]
        return Guess(path, self.calibration, [self.means[item] for item in self.landmarks])

    def evidence(self) -> Evidence:
        readings = [part for name in self._sightings for part in self._sighting_readings(name)]
        readings += [self._fix_readings(name) for name in self._fixes if self.placed]
        readings = [item for item in readings if len(item.stamps)]
        return Evidence(
            self.odometry(),
            readings,
            self._beliefs(),
            [index for item, index in self.landmarks.items() if item.exact],
            exact_calibration=not self._calibration_variance.any(),
            exact_path=self.settings.mode == "mapping",
            gate_probability=min(self.settings.gate_probability, 1 - 1e-12),
            breaks=np.reshape(self._breaks, (-1, 5)),
        )

    @cached_property
    def _sighted(self) -> dict[str, list[Landmark | None]]:
        """What each sighting turned out to be of."""

        def resolved(label: Landmark | LandmarkId, stamp: float) -> Landmark | None:
            landmark = label if isinstance(label, Landmark) else self._by_id.get(label)
            while landmark is not None and landmark not in self.means:
                landmark = landmark.merged_into
            return landmark if landmark is not None and stamp >= landmark.moved_at else None

        return {
            name: list(map(resolved, labels, records["stamp"].tolist()))
            for name, (records, labels) in self._sightings.items()
        }

    def odometry(self) -> Steps:
        steps = self._steps
        stamps = np.append(self._start, steps["end"])
        kept = (np.diff(stamps) / (steps["end"] - steps["start"]))[:, None]
        return Steps(stamps, *(steps[name] * kept for name in ("arc", "variance", "steady")))

    def _sighting_readings(self, name: str) -> list[Readings]:
        settings, records = self.settings.sensor[name], self._sightings[name][0]
        numbers = np.array(
            [self.landmarks.get(i, -1) if i else -1 for i in self._sighted[name]], int
        )
        records, numbers = records[numbers >= 0], numbers[numbers >= 0]
        is_line = np.array([item.kind == LINE for item in self.landmarks], bool)[numbers]
        posed = np.array([len(self.means[item]) == 3 for item in self.landmarks], bool)[numbers]

        def readings(kind: str, rows: Array, parts: list[int]) -> Readings:
            chosen = records[rows]
            measured, variances = chosen["measured"][:, parts], chosen["variance"][:, parts]
            if kind == kinds.LINES:
                measured[:, 0] = 0.0
            return Readings(
                name,
                kind,
                settings.persistent_travel,
                chosen["stamp"],
                numbers[rows],
                chosen["point" if kind == kinds.LINES else "origin"],
                measured,
                variances,
                np.full(measured.shape, settings.persistent_share),
                chosen["trusted"] > 0,
                chosen["mount"],
                chosen["view"],
                chosen["size"],
            )

        if not settings.use_bearing:
            return [readings(kinds.RANGES, ~is_line, [0])]
        headed = posed & ~is_line & np.isfinite(records["measured"][:, 2])
        return [
            readings(kinds.POINTS, ~is_line, [0, 1]),
            readings(kinds.HEADINGS, headed, [2]),
            readings(kinds.LINES, is_line, [0, 2]),
        ]

    def _fix_readings(self, name: str) -> Readings:
        fixes = self._fixes[name]
        variances = fixes["white"] + fixes["wander"]
        return Readings(
            name,
            kinds.FIXES,
            self.settings.sensor[name].wander_time,
            fixes["stamp"],
            np.zeros(len(fixes), dtype=int),
            fixes["antenna"],
            fixes["position"],
            variances,
            np.minimum(fixes["wander"] / variances, _MAX_SHARE),
            fixes["trusted"] > 0,
            fixes["antenna"],
            np.zeros((len(fixes), 2)),
            fixes["stated"],
        )

    def _beliefs(self) -> list[Belief]:
        beliefs = [Belief(pose, _information(spread), t) for t, pose, spread in self._given]
        if (point := self._checkpoint) is not None:
            sizes = [len(item.block.rows) for item in point.landmarks]
            numbers, rows = self._still_held(point.landmarks, sizes)
            rows = np.append(np.arange(6), 6 + rows)
            information = _information(point.covariance[rows[:, None], rows])
            return [*beliefs, Belief(point.mean[rows], information, point.stamp, True, numbers)]
        if not self.placed or not (beliefs or self._fixes or self._prior.landmarks):
            first = self.guess().path[0, 1:]
            beliefs.append(Belief(first, _information(_ADRIFT * np.eye(3)), self._start))
        calibration = _information(np.diag(self._calibration_variance))
        beliefs.append(
            Belief(np.array(self.settings.odometry.calibration), calibration, has_calibration=True)
        )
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
        return landmark in self.landmarks and landmark.moved_at <= self._start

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
