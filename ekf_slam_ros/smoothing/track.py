"""Odometry between any stamps, for all of a run at once. `models.motion` does it step by step."""

import numpy as np

from ekf_slam_ros.geometry.arc import chords
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import as_complex, as_pairs, wrap
from ekf_slam_ros.models.motion import CALIBRATED
from ekf_slam_ros.smoothing.evidence import Steps


class Track:
    """The steps, cut at the nodes' stamps. An edge is the motion from one node to the next."""

    def __init__(self, steps: Steps, nodes: Array) -> None:
        self.stamps = np.union1d(steps.stamps, nodes)
        self._source = np.searchsorted(steps.stamps, self.stamps[:-1], side="right") - 1
        self._shares = (np.diff(self.stamps) / np.diff(steps.stamps)[self._source])[:, None]
        self._arcs, self._steady = self._cut(steps.arcs), self._cut(steps.steady)
        self._seconds, self._by_gyro = self._cut(steps.gyro)[:, 0], steps.gyro[self._source, 1]
        self._robots = steps.robots(self.stamps[:-1])
        self._nodes = np.searchsorted(self.stamps, nodes)
        self._edge = np.repeat(np.arange(len(nodes) - 1), np.diff(self._nodes))
        moved = np.abs(as_complex(self._arcs)) + np.abs(self._arcs[:, 2])
        self._travel = np.append(0.0, moved.cumsum())

    @property
    def travel(self) -> Array:
        """Metres driven plus radians turned, up to each node."""
        return self._travel[self._nodes]

    def edges(self, calibration: Array, variances: Array) -> tuple[Array, Array, Array]:
        """Each edge's end as seen from its start, its slope by the calibration, its covariance."""
        places, yaws = self._reckon(calibration)
        starts, ends = self._nodes[:-1], self._nodes[1:]
        back = np.exp(-1j * yaws[starts])
        moves = np.column_stack(
            [as_pairs(np.diff(places[self._nodes]) * back), np.diff(yaws[self._nodes])]
        )

        middles = (places[:-1] + places[1:]) / 2
        facing = np.exp(0.5j * (yaws[:-1] + yaws[1:])) * back[self._edge]
        swing = 1j * (places[ends][self._edge] - middles) * back[self._edge]
        effects = np.zeros((len(swing), 3, 3))  # of an error forwards, sideways and in the turn
        effects[:, :, :2] = as_pairs(np.column_stack([facing, 1j * facing, swing]))
        effects[:, 2, 2] = 1.0
        spread = effects.transpose(0, 2, 1) @ (self._cut(variances)[:, :, None] * effects)

        by_scale = effects[:, 0] * self._steady[:, :1] + effects[:, 1] * self._arcs[:, 1:2]
        own, terms = self._own(calibration), self._turn_terms(self._steady)
        by_turn = effects[:, 2] - own[:, 5:] * effects[:, 1]
        by_centre = -effects[:, 1] * (own[:, 1:5] * terms).sum(axis=1, keepdims=True)
        by_rest = by_turn[:, :, None] * terms[:, None]
        slopes = np.concatenate([by_scale[:, :, None], by_rest, by_centre[:, :, None]], axis=2)
        return moves, np.add.reduceat(slopes, starts), np.add.reduceat(spread, starts)

    def fill_in(self, poses: Array, calibration: Array, stamps: Array) -> tuple[Array, Array]:
        """Poses at the steps' stamps, and where each lies among the nodes, counted in nodes.

        Each is carried by odometry from the node before and the node after, and the two blended.
        """
        places, yaws = self._reckon(calibration)
        at = np.searchsorted(self.stamps, stamps)
        progress = self._travel + 1e-6 * np.arange(len(self.stamps))
        among = np.interp(progress[at], progress[self._nodes], np.arange(len(poses)))
        before = among.astype(int)
        share, guesses = among - before, []
        for node in (before, np.minimum(before + 1, len(poses) - 1)):
            turn = poses[node, 2] - yaws[self._nodes[node]]
            carried = np.exp(1j * turn) * (places[at] - places[self._nodes[node]])
            guesses.append((as_complex(poses[node]) + carried, yaws[at] + turn))
        (first, first_yaw), (second, second_yaw) = guesses
        yaw = wrap(first_yaw + share * wrap(second_yaw - first_yaw))
        return np.column_stack([as_pairs(first + share * (second - first)), yaw]), among

    def _cut(self, per_step: Array) -> Array:
        return per_step[self._source] * self._shares

    def _turn_terms(self, arcs: Array) -> Array:
        """What each of the calibration's four middle parts multiplies, to give the true turn."""
        wheels = arcs[:, ::-2] * (1 - self._by_gyro[:, None])
        return np.column_stack([wheels, self._seconds, arcs[:, 2] * self._by_gyro])

    def _own(self, calibration: Array) -> Array:
        return calibration.reshape(-1, CALIBRATED)[self._robots]

    def _reckon(self, calibration: Array) -> tuple[Array, Array]:
        own = self._own(calibration)
        turns = np.einsum("ij,ij->i", own[:, 1:5], self._turn_terms(self._arcs))
        yaws = np.append(0.0, turns.cumsum())
        straight = own[:, 0] * as_complex(self._arcs) - 1j * own[:, 5] * turns
        moves = straight * chords(turns) * np.exp(1j * yaws[:-1])
        return np.append(0.0, moves.cumsum()), yaws
