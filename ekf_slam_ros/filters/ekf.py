"""The textbook and the right-invariant EKF. docs/reference/maths.md derives both."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag

from ekf_slam_ros.filters.innovation import Innovation, diagonal
from ekf_slam_ros.filters.stochastic_map import Block, StochasticMap
from ekf_slam_ros.geometry.arc import chord
from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import quarter_turn, wrap
from ekf_slam_ros.models.motion import Motion

NO_ANGLES = slice(0)

Model = Callable[[Array], tuple[Array, Array]]
"""Residuals z - h(x) and Jacobians H, from the values of the rows that each measurement touches."""

Placement = Callable[[Array, Array], tuple[Array, Array, Array]]
"""The inverse model: a landmark from a pose and a measurement, with its Jacobians by both."""


class Ekf:
    """The textbook filter. It linearises every model at the mean."""

    at_mean = True

    def move(
        self, state: StochasticMap, rows: Indices, motion: Motion
    ) -> tuple[Array, Array, Array]:
        """As `Motion.apply`, from the pose and calibration in these rows."""
        return motion.apply(state.values(rows[:3]))

    def linearise(
        self, state: StochasticMap, rows: Indices, model: Model, angles: slice
    ) -> tuple[Array, Array, Array | None]:
        """The residuals, the Jacobians, and the linearisation error's covariance (UKF only).

        `rows` has a line for each measurement, and `angles` picks the residuals that wrap.
        """
        return *model(state.values(rows)), None

    def place(
        self, state: StochasticMap, rows: Indices, model: Placement, seen: Array, variances: Array
    ) -> tuple[Array, Array, Array]:
        """A new landmark, its Jacobian by the pose in these rows, and its measurement noise."""
        value, by_pose, by_seen = model(state.values(rows), seen)
        return value, by_pose, by_seen * variances @ by_seen.T

    def correct(
        self, state: StochasticMap, innovation: Innovation, mean_only: bool = False
    ) -> bool:
        """Fuses the measurements. False, with the state untouched, if the result is invalid.

        With S = L L^T and W = P H^T L^-T, the mean gains W L^-1 residual and P loses W W^T.
        With `mean_only`, P is not reduced: the step only improves the linearisation point.
        """
        if (whitened := innovation.whitened()) is None:
            return False
        state, rows = state.around(innovation.rows)
        root = whitened[0].dot(innovation.jacobian).dot(state.padded_rows(rows))
        correction = whitened[1].dot(root)
        if not state.is_valid_update(root, correction):
            return False
        self._commit(state, root[:0] if mean_only else root, state.without_held(correction))
        return True

    def constrain(
        self,
        state: StochasticMap,
        rows: Indices,
        residual: Array,
        variances: Sequence[float] | Array,
        jacobian: Array | None = None,
    ) -> bool:
        """Fuses a pseudo-measurement: of these rows themselves, unless it has a Jacobian."""
        jacobian = np.eye(len(rows)) if jacobian is None else jacobian
        innovation = Innovation.of(state, residual[None], jacobian, rows, diagonal(variances))
        return self.correct(state, innovation)

    def carry(self, state: StochasticMap, change: Array) -> None:
        """Applies a change of the mean that was computed outside `correct`."""
        state.shift(change)

    def _commit(self, state: StochasticMap, root: Array, correction: Array) -> None:
        """`root` is W^T. Both are padded, as in `StochasticMap.padded_rows`."""
        state.add_form(root, _signs(len(root), 0))
        state.shift(correction)


class InvariantEkf(Ekf):
    """The right-invariant filter (Barrau and Bonnabel, 2015), kept in ordinary coordinates.

    Positions move along arcs, not straight lines, and the covariance is then carried to the new
    estimate: P becomes S P S^T with S = I + u e^T, where u is each position's move
    rotated by 90 degrees and e picks the sensor's heading. So no sighting ever tells the filter
    how the whole map is turned, and no correction how the sensor is turned on the base.
    """

    def carry(self, state: StochasticMap, change: Array) -> None:
        state.settle()
        for heading, pairs in state.positions_by_heading():
            change[heading] = wrap(change[heading])
            turn = change.take(state.sensor_heading(heading)).sum()
            change[pairs] = (change[pairs].view(complex) / chord(turn)).view(float)
        padded = np.zeros(len(state.padded_rows(0)))
        padded[: len(change)] = change
        self._commit(state, padded[None][:0], padded)

    def _commit(self, state: StochasticMap, root: Array, correction: Array) -> None:
        """S (P - W W^T) S^T = P - W W^T + u v^T + v u^T, with v = p + u p_e / 2 and p the heading's
        column of P - W W^T. With several robots there is one such pair for each."""
        groups, count = state.positions_by_heading(), len(root)
        factors = np.zeros((count + 2 * len(groups), len(correction)))
        factors[:count] = root
        headings = [state.sensor_heading(heading) for heading, _ in groups]
        for place, (_, pairs) in enumerate(groups):
            turn = sum(map(correction.item, headings[place]))
            moves = correction.take(pairs).view(complex) * chord(turn)
            correction.put(pairs, moves.view(float))
            factors[count + 2 * place].put(pairs, (1j * moves).view(float))
        for place, rows in enumerate(headings):
            ones = _ones(len(rows))
            column = ones.dot(state.padded_rows(rows)) - root.take(rows, 1).dot(ones).dot(root)
            half = np.dot([sum(map(column.item, own)) / 2 for own in headings], factors[count::2])
            np.add(column, half, factors[count + 2 * place + 1])
        state.add_form(factors, _signs(count, len(groups)))
        state.shift(correction)


def correct_only(whole: StochasticMap, innovation: Innovation, blocks: Sequence[Block]) -> bool:
    """Corrects those blocks, and nothing else (Schmidt's filter).

    With F the columns of W^T at these rows, P loses F^T U + U^T F, where U = W^T - F / 2. It is
    then carried to the new positions, as in `InvariantEkf` and for the same reason.
    """
    if (whitened := innovation.whitened()) is None:
        return False
    size, wanted = len(innovation.rows), [own.rows for own in blocks]
    state, rows = whole.around(np.concatenate([innovation.rows, *wanted]))
    root = whitened[0].dot(innovation.jacobian).dot(state.padded_rows(rows[:size]))
    free = np.zeros_like(root)
    free[:, rows[size:]] = root[:, rows[size:]]
    if not state.is_valid_update(free, correction := whitened[1].dot(free)):
        return False
    weights = -np.roll(np.eye(2 * len(root)), len(root), 0)
    state.add_form(np.vstack([free, root - free / 2]), weights)
    state.shift(correction)
    for block in blocks:
        if block.pivot is not None:
            carry = np.c_[np.eye(2), quarter_turn(correction[rows[size : size + 2]])]
            sources = np.array([block.start, block.start + 1, block.pivot.start + 2])
            span, place = slice(block.start, block.start + 2), whole.values(sources[:2])
            whole.assign(span, place, np.zeros((2, 2)), carry, sources)
        size += block.size
    return True


_ones = lru_cache(np.ones)


@lru_cache(maxsize=256)
def _signs(subtracted: int, pairs: int) -> Array:
    """The weights for `add_form`: -w w^T for each first factor, u v^T + v u^T for each pair."""
    return np.asarray(block_diag(-np.eye(subtracted), *[[[0.0, 1.0], [1.0, 0.0]]] * pairs))
