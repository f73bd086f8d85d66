"""The textbook and the right-invariant EKF. docs/maths.md derives both."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf

from ekf_slam_ros.filters.innovation import Innovation
from ekf_slam_ros.filters.stochastic_map import StochasticMap
from ekf_slam_ros.geometry.arc import chord_factors
from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import wrap
from ekf_slam_ros.models.motion import Motion

_ROUNDING = 1e-9  # share of a variance by which an update may overshoot zero

NO_ANGLES = slice(0)

Model = Callable[[Array], tuple[Array, Array]]
"""Residuals and the expected values' Jacobians, from values of the rows each one touches."""

Placement = Callable[[Array, Array], tuple[Array, Array, Array]]
"""A landmark from a pose and a measurement, with its derivatives by both."""


class Ekf:
    """The textbook filter. It linearises every model at the mean."""

    def move(
        self, state: StochasticMap, rows: Indices, motion: Motion
    ) -> tuple[Array, Array, Array]:
        """As `Motion.apply`, from the pose and calibration in these rows."""
        return motion.apply(state.values(rows[:3]))

    def linearise(
        self, state: StochasticMap, rows: Indices, model: Model, angles: slice
    ) -> tuple[Array, Array, Array | None]:
        """The model's results, and the covariance that its straight stand-in leaves out.

        `rows` has a line for each measurement, and `angles` picks the residuals that wrap.
        """
        return *model(state.values(rows)), None

    def place(
        self, state: StochasticMap, rows: Indices, model: Placement, seen: Array, variances: Array
    ) -> tuple[Array, Array, Array]:
        """A new landmark, its derivative by the pose in these rows, and its own noise."""
        value, by_pose, by_seen = model(state.values(rows), seen)
        return value, by_pose, by_seen * variances @ by_seen.T

    def correct(
        self, state: StochasticMap, innovation: Innovation, mean_only: bool = False
    ) -> bool:
        """Fuses the measurements. False, with the state untouched, if the result is invalid.

        With S = L L^T and W = P H^T L^-T, the mean gains W L^-1 residual and P loses W W^T.
        With `mean_only` nothing is learnt: that is a step towards a better linearisation.
        """
        lower, failed = dpotrf(innovation.covariance, lower=True)
        if failed:
            return False
        state, rows = state.around(innovation.rows)
        stacked = np.empty((state.size + 1, len(lower)), order="F")
        stacked[:-1] = state.columns(rows).dot(innovation.jacobian.T)
        stacked[-1] = innovation.residual.ravel()
        whitened = dtrsm(1.0, lower, stacked, side=1, lower=True, trans_a=1, overwrite_b=True)
        root = whitened[:-1]
        correction = root.dot(whitened[-1])
        left = state.covariance.diagonal() * (1 + _ROUNDING) - np.einsum("ij,ij->i", root, root)
        left[state.stand_ins] = 0.0
        if not (math.isfinite(correction.dot(correction)) and left.min() >= -(_ROUNDING**2)):
            return False
        if state.held_from is not None:
            correction[state.held_from :] = 0.0
        self._commit(state, 0 * root if mean_only else root, correction)
        return True

    def carry(self, state: StochasticMap, change: Array) -> None:
        """Moves the mean by what was learnt elsewhere."""
        state.shift(change)

    def _commit(self, state: StochasticMap, root: Array, correction: Array) -> None:
        state.add_outer(root, -root)
        state.shift(correction)


class InvariantEkf(Ekf):
    """The right-invariant filter (Barrau and Bonnabel, 2015), kept in ordinary coordinates.

    Positions move along arcs, not straight lines, and the covariance is then carried to the new
    estimate: P becomes S P S^T with S = I + swing e^T, where `swing` is each position's move
    turned by 90 degrees and e picks the robot's heading. So no sighting ever tells the filter
    how the whole map is turned.
    """

    def carry(self, state: StochasticMap, change: Array) -> None:
        state.settle()
        for heading, pairs in state.positions_by_heading():
            change[heading] = wrap(change[heading])
            chord = complex(*chord_factors(change[heading]))
            change[pairs] = (change[pairs].view(complex) / chord).view(float)
        self._commit(state, np.zeros((state.size, 1)), change)

    def _commit(self, state: StochasticMap, root: Array, correction: Array) -> None:
        groups = state.positions_by_heading()
        headings = np.array([heading for heading, _ in groups])
        swing = np.zeros((state.size, len(groups)), order="F")
        for column, (heading, pairs) in zip(swing.T, groups, strict=True):
            moves = correction[pairs].view(complex) * complex(*chord_factors(correction[heading]))
            correction[pairs] = moves.view(float)
            column[pairs] = (1j * moves).view(float)
        with_heading = state.columns(headings) - root.dot(root.take(headings, 0).T)
        partner = with_heading + swing.dot(0.5 * with_heading.take(headings, 0))
        state.add_outer(
            np.concatenate([root, swing, partner], axis=1),
            np.concatenate([-root, partner, swing], axis=1),
        )
        state.shift(correction)
