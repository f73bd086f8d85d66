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
        self._terms, self._steady_terms = map(self._turn_terms, (self._arcs, self._steady))
        self._compounded: tuple[Array, Array, Array, Array, Array] | None = None

    @property
    def travel(self) -> Array:
        """Metres driven plus radians turned, up to each node."""
        return self._travel[self._nodes]

    def edges(self, calibration: Array, variances: Array) -> tuple[Array, Array, Array]:
        """Each edge's end as seen from its start, its slope by the calibration, its covariance."""
        known = self._compounded
        if known is None or not np.array_equal(known[0], calibration):
            self._compounded = known = calibration.copy(), *self._compound(calibration)
        _, moves, slopes, facing, swing = known
        along, across, turn = self._cut(variances).T
        uneven = (along - across) * facing + turn * swing * swing
        sums = np.array([along + across + turn * abs(swing) ** 2 + 1j * turn, uneven, turn * swing])
        even, uneven, with_yaw = np.add.reduceat(sums, self._nodes[:-1], axis=1)
        xx, yy, xy = (even.real + uneven.real) / 2, (even.real - uneven.real) / 2, uneven.imag / 2
        x, y = with_yaw.real, with_yaw.imag
        spread = np.array([xx, xy, x, xy, yy, y, x, y, even.imag]).T.reshape(-1, 3, 3)
        return moves.copy(), slopes, spread

    def _compound(self, calibration: Array) -> tuple[Array, Array, Array, Array]:
        """The ends and slopes. Then for each step, seen from its edge's start, the square of its
        direction, and how an error of its turn swings the end."""
        places, yaws = self._reckon(calibration)
        starts, ends = self._nodes[:-1], self._nodes[1:]
        back = np.exp(-1j * yaws[starts])
        moves = np.column_stack(
            [as_pairs(np.diff(places[self._nodes]) * back), np.diff(yaws[self._nodes])]
        )

        middles = (places[:-1] + places[1:]) / 2
        facing = np.exp(0.5j * (yaws[:-1] + yaws[1:])) * back[self._edge]
        swing = 1j * (places[ends][self._edge] - middles) * back[self._edge]
        own, terms = self._own(calibration), self._steady_terms
        by_turn = swing - 1j * own[:, 5] * facing
        by_scale = facing * (self._steady[:, 0] + 1j * self._arcs[:, 1])
        by_centre = -1j * facing * np.einsum("ij,ji->i", own[:, 1:5], terms)
        shifts = np.add.reduceat(
            np.vstack([by_scale, by_turn * terms, by_centre]), starts, axis=1
        ).T
        slopes = np.zeros((len(starts), 3, CALIBRATED))
        slopes[:, 0], slopes[:, 1] = shifts.real, shifts.imag
        slopes[:, 2, 1:5] = np.add.reduceat(terms, starts, axis=1).T
        return moves, slopes, facing * facing, swing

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
        return per_step.take(self._source, 0) * self._shares

    def _turn_terms(self, arcs: Array) -> Array:
        """What each of the calibration's four middle parts multiplies, to give the true turn."""
        wheels = arcs[:, ::-2] * (1 - self._by_gyro[:, None])
        return np.vstack([wheels.T, self._seconds, arcs[:, 2] * self._by_gyro])

    def _own(self, calibration: Array) -> Array:
        return calibration.reshape(-1, CALIBRATED).take(self._robots, 0)

    def _reckon(self, calibration: Array) -> tuple[Array, Array]:
        own = self._own(calibration)
        turns = np.einsum("ij,ji->i", own[:, 1:5], self._terms)
        yaws = np.append(0.0, turns.cumsum())
        straight = own[:, 0] * as_complex(self._arcs) - 1j * own[:, 5] * turns
        moves = straight * chords(turns) * np.exp(1j * yaws[:-1])
        return np.append(0.0, moves.cumsum()), yaws
