"""The variables of a run in one vector, and which factors involve which of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from ekf_slam_ros.geometry.arc import chords
from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import as_complex, as_pairs, poses_at, wrap
from ekf_slam_ros.models.motion import CALIBRATED
from ekf_slam_ros.models.quantities import FIXES, LINES
from ekf_slam_ros.smoothing.evidence import Belief, Evidence, Guess, Readings
from ekf_slam_ros.smoothing.factors import (
    LANDMARK_PARTS,
    Terms,
    odometry_terms,
    persistence_terms,
    reading_terms,
)
from ekf_slam_ros.smoothing.ordering import nested_dissection
from ekf_slam_ros.smoothing.track import Track

_NODE_EVERY = 1.0  # s, at least, where nothing is measured
_ALONG_WALL_VARIANCE = 0.02**2  # prior of a wall's point along the wall, which is unobservable


@dataclass
class _Group:
    nodes: Indices
    columns: Indices
    links: Indices
    """The columns of each persistent error's predecessor and itself."""
    apart: Array
    """The travel or time between the two."""


class Graph:
    """The vector holds a pose per node, the calibrations, the landmarks, the changes to their
    biases, and persistent errors."""

    def __init__(self, evidence: Evidence, guess: Guess) -> None:
        self.evidence = evidence
        self.stamps = _node_stamps(evidence)
        self.track = Track(evidence.steps, self.stamps)
        robots = evidence.steps.robots(self.stamps)
        true_stamps = self.stamps - evidence.steps.period * robots
        self._ranks = true_stamps.argsort(kind="stable").argsort()
        """Each node's rank in true time, in which a team's runs overlap."""
        parts = [poses_at(guess.path, self.stamps).ravel(), guess.calibration, *guess.landmarks]
        starts = np.cumsum([0, *map(len, parts)])
        self.pose_columns = np.arange(starts[1]).reshape(-1, 3)
        self.calibration_columns = np.arange(starts[1], starts[2])
        self.landmark_columns = [np.arange(*span) for span in pairwise(starts[2:])]
        self._firsts, self.size = starts[2:-1], int(starts[-1]) + len(evidence.biases)
        self._bias_columns = np.arange(starts[-1], self.size)
        self._groups = [self._group(readings) for readings in evidence.readings]
        self.start = np.concatenate([*parts, np.zeros(self.size - starts[-1])])
        self.start[self._bias_columns] = [
            guess.biases.get((item.sensor, item.key), item.applied) - item.applied
            for item in evidence.biases
        ]
        calibrations = self.calibration_columns.reshape(-1, CALIBRATED)[robots[:-1]]
        self._edge_columns = np.hstack(
            [self.pose_columns[:-1], self.pose_columns[1:], calibrations]
        )
        self._break_covariances = _break_covariances(self.stamps, evidence.breaks)
        self._pivots = self._find_pivots()
        self._order: Indices | None = None

        self.free = np.ones(self.size, dtype=bool)
        self.free[self.pose_columns] = not evidence.exact_path
        self.free[self.calibration_columns] = ~evidence.exact_calibration
        self.free[self._bias_columns] = [item.variance > 0 for item in evidence.biases]
        for index in evidence.exact_landmarks:
            self.free[self.landmark_columns[index]] = False
        self._angles = np.zeros(self.size, dtype=bool)
        self._angles[self.pose_columns[:, 2]] = True
        self._angles[self._firsts[np.diff(starts[2:]) == 3] + 2] = True
        self._priors = [(self._prior_columns(item), item) for item in evidence.beliefs]
        self._priors += self._wall_gauge_priors(guess) + self._bias_priors()
        self.prior_information = sparse.csr_matrix((self.size, self.size))
        for columns, belief in self._priors:
            entries = belief.information.tocoo()
            places = columns[entries.row], columns[entries.col]
            self.prior_information += sparse.csr_matrix((entries.data, places), (self.size,) * 2)

    def terms(
        self,
        values: Array,
        straight: bool = False,
        anchor: Array | None = None,
        noise: Evidence | None = None,
    ) -> list[Terms]:
        """The odometry's factors, then those of each group of readings, then the persistence's.

        Odometry is preintegrated at the calibration in `anchor`, and linearised in it from there.
        `noise` is the same evidence with other variances.
        """
        evidence, calibration = noise or self.evidence, values[self.calibration_columns]
        at = calibration if anchor is None else anchor[self.calibration_columns]
        moves, by_calibration, covariances = self.track.edges(at, evidence.steps.variances)
        changes = (calibration - at)[self._edge_columns[:, 6:] - self.calibration_columns[0]]
        moves += np.einsum("kij,kj->ki", by_calibration, changes)
        poses = values[self.pose_columns]
        latest = np.maximum(self._ranks[:-1], self._ranks[1:])
        terms = [
            odometry_terms(
                poses,
                moves,
                by_calibration,
                covariances + self._break_covariances,
                self._edge_columns,
                latest,
            )
        ]
        pairs = list(zip(evidence.readings, self._groups, strict=True))
        terms += [
            reading_terms(r, values, g.columns, self._ranks[g.nodes], straight) for r, g in pairs
        ]
        for readings, group in pairs:
            if len(group.links):
                nodes = self._ranks[group.nodes].repeat(readings.measured.shape[1])
                apart = group.apart / readings.persistence
                terms.append(persistence_terms(values, group.links, nodes, apart))
        return terms

    def elimination_order(self, terms: Sequence[Terms]) -> Indices:
        """Found once, since the graph's terms always have the same columns."""
        if self._order is None:
            positions = self.start[self.pose_columns[self._ranks.argsort(), :2]]
            self._order = nested_dissection(terms, self.prior_information, positions)
        return self._order

    def prior(self, values: Array) -> tuple[float, Array]:
        """The priors' cost (m - x)ᵀ Λ (m - x), and their information vector Λ (m - x)."""
        cost, information_vector = 0.0, np.zeros(self.size)
        for columns, belief in self._priors:
            residual = belief.mean - values[columns]
            residual = np.where(self._angles[columns], wrap(residual), residual)
            weighted = belief.information @ residual
            information_vector[columns] += weighted
            cost += float(residual @ weighted)
        return cost, information_vector

    def moved(self, values: Array, step: Array) -> Array:
        """The retraction. Positions move along arcs, by the exponential of SE(2) as in the
        invariant filter, so a rotation of the whole solution is exact."""
        pairs, headings = self._pivots
        step = step.copy()
        step[pairs] = as_pairs(as_complex(step[pairs]) * chords(step[headings]))
        return values + step

    def guess(self, values: Array) -> Guess:
        values = np.where(self._angles, wrap(values), values)
        return Guess(
            np.column_stack([self.stamps, values[self.pose_columns]]),
            values[self.calibration_columns],
            [values[columns] for columns in self.landmark_columns],
            {
                (item.sensor, item.key): item.applied + values.item(column)
                for item, column in zip(self.evidence.biases, self._bias_columns, strict=True)
                if item.variance and item.key
            },
        )

    def _node_at(self, stamps: Array) -> Indices:
        return np.searchsorted(self.stamps, np.clip(stamps, *self.stamps[[0, -1]]))

    def _group(self, readings: Readings) -> _Group:
        nodes = self._node_at(readings.stamps)
        columns = [self.pose_columns[nodes]]
        clock = self.track.travel[nodes] if readings.ages is None else readings.ages
        if readings.markers is not None:
            others = self._node_at(readings.stamps + readings.shifts)
            columns.append(self.pose_columns[others])
            clock = clock + self.track.travel[others]
        elif parts := LANDMARK_PARTS[readings.kind]:
            columns.append(np.add.outer(self._firsts[readings.landmarks], np.array(parts)))
        if readings.biases is not None:
            columns.append(self._bias_columns[readings.biases])
        if not readings.shares.any():
            return _Group(nodes, np.hstack(columns), np.zeros((0, 2), dtype=int), np.zeros(0))
        errors = self.size + np.arange(readings.measured.size).reshape(readings.measured.shape)
        self.size += errors.size
        order, itself = np.argsort(readings.landmarks, kind="stable"), np.arange(len(nodes))
        follows = np.diff(readings.landmarks[order]) == 0
        previous = itself.copy()
        previous[order[1:][follows]] = order[:-1][follows]
        apart = np.where(previous == itself, np.inf, clock - clock[previous])
        links = np.column_stack([errors[previous].ravel(), errors.ravel()])
        return _Group(nodes, np.hstack([*columns, errors]), links, apart.repeat(len(errors.T)))

    def _find_pivots(self) -> tuple[Indices, Indices]:
        """The columns of every position, and of the heading that it turns with."""
        seen_from = np.zeros(len(self._firsts), dtype=int)
        for readings, group in zip(self.evidence.readings, self._groups, strict=True):
            if readings.kind != FIXES and readings.markers is None:
                seen_from[readings.landmarks] = group.nodes
        pairs = np.concatenate([self.pose_columns[:, 0], self._firsts])[:, None] + (0, 1)
        return pairs, np.concatenate([self.pose_columns[:, 2], self.pose_columns[seen_from, 2]])

    def _prior_columns(self, belief: Belief) -> Indices:
        columns = [*self.pose_columns[self._node_at(np.array(belief.stamps))]]
        columns += [*self.calibration_columns.reshape(-1, CALIBRATED)[belief.calibrations]]
        return np.concatenate(columns + [self.landmark_columns[i] for i in belief.landmarks])

    def _bias_priors(self) -> list[tuple[Indices, Belief]]:
        if not (free := [item for item in self.evidence.biases if item.variance]):
            return []
        means = np.array([item.mean - item.applied for item in free])
        information = sparse.diags([1 / item.variance for item in free])
        return [(self._bias_columns[self.free[self._bias_columns]], Belief(means, information))]

    def _wall_gauge_priors(self, guess: Guess) -> list[tuple[Indices, Belief]]:
        seen = {i for r in self.evidence.readings if r.kind == LINES for i in r.landmarks.tolist()}
        walls = sorted(seen.difference(*(item.landmarks for item in self.evidence.beliefs)))
        if not walls:
            return []
        lines = np.array([guess.landmarks[index] for index in walls])
        along = as_pairs(1j * np.exp(1j * lines[:, 2]))
        information = sparse.block_diag(
            list(along[:, :, None] * along[:, None] / _ALONG_WALL_VARIANCE), "csr"
        )
        columns = (self._firsts[walls, None] + (0, 1)).ravel()
        return [(columns, Belief(lines[:, :2].ravel(), information))]


def _node_stamps(evidence: Evidence) -> Array:
    steps = evidence.steps.stamps
    stamps = [item.stamps for item in evidence.readings] + [evidence.breaks[:, :2].ravel()]
    stamps += [r.stamps + r.shifts for r in evidence.readings if r.markers is not None]
    stamps += [steps[[0, -1]], *(np.array(belief.stamps) for belief in evidence.beliefs)]
    measured = np.unique(np.concatenate(stamps).clip(steps[0], steps[-1]))
    slots = np.floor((steps - steps[0]) / _NODE_EVERY)
    spare = steps[np.flatnonzero(np.diff(slots)) + 1]
    after = np.searchsorted(measured, spare)
    isolated = np.minimum(measured[after] - spare, spare - measured[after - 1]) > _NODE_EVERY / 2
    return np.union1d(measured, spare[isolated])


def _break_covariances(stamps: Array, breaks: Array) -> Array:
    """Each edge's share of the extra process noise of the breaks that it overlaps."""
    variances = np.zeros((len(stamps) - 1, 3))
    for start, end, *missed in breaks:
        overlap = np.diff(stamps.clip(start, end))
        variances += np.outer(overlap / (end - start), missed)
    return variances[:, :, None] * np.eye(3)
