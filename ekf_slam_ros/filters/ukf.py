"""The unscented filter (Julier and Uhlmann, 2004), over the rows that a model touches.

Sigma points give the straight line that fits a model best over the state's spread, and the
covariance which that line leaves out. The other rows depend on the touched ones linearly, so the
ordinary update with that line and that much more noise is the unscented update.

The points lie along arcs, as the invariant filter's errors do (Brossard, Bonnabel and Condomines,
2017). Along straight lines, an unsure heading of the whole map would stretch every range.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import block_diag

from ekf_slam_ros.filters.ekf import InvariantEkf, Model, Placement
from ekf_slam_ros.filters.stochastic_map import StochasticMap
from ekf_slam_ros.geometry.arc import chords
from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import as_complex, as_pairs, wrap
from ekf_slam_ros.models.motion import Motion

_SPREAD = math.sqrt(3)  # deviations; matches a Gaussian's fourth moment
_BETA = 2.0
_MAX_TURN = 2.0  # rad; a sigma point turned much farther would come round the other side
_MIN_VARIANCE = 1e-12  # so that a row known exactly still has a slope
_YAW = slice(2, 3)


def unscented(
    function: Callable[[Array], Array],
    means: Array,
    covariances: Array,
    angles: slice,
    pairs: Sequence[int] = (),
    turn_of: Callable[[Array, Array], Array] | None = None,
) -> tuple[Array, Array, Array]:
    """For each of several Gaussians that start with a pose: mean, slope and left-over covariance.

    `function` takes an array of (sigma point, Gaussian, row). Angles are averaged as offsets
    from the central point's, so they may straddle the cut at pi. `pairs` are the first rows of
    the positions that turn with the pose. If the result starts with such a position, `turn_of`
    gives its turn from the sigma points' offsets and the result's changes.
    """
    variances, axes = np.linalg.eigh(covariances)
    headings = np.sqrt(covariances[:, 2, 2].clip(_MIN_VARIANCE))
    spread = np.minimum(_SPREAD, _MAX_TURN / headings)[:, None]
    reach = spread * np.sqrt(variances.clip(_MIN_VARIANCE))
    offsets = (axes * reach[:, None]).transpose(2, 0, 1)
    offsets = np.concatenate([offsets, -offsets])
    for row in pairs:
        offsets[..., row : row + 2] = as_pairs(
            as_complex(offsets[..., row:]) * chords(offsets[..., 2])
        )
    values = function(np.concatenate([means[None], means + offsets]))
    changes = values[1:] - values[0]
    changes[..., angles] = wrap(changes[..., angles])
    if turn_of is not None:
        changes[..., :2] = as_pairs(as_complex(changes) / chords(turn_of(offsets, changes)))
    ahead, behind = np.split(changes, 2)
    slopes = np.einsum("skm,kds->kmd", (ahead - behind) / 2, axes / reach[:, None])
    bends = (ahead + behind) / (2 * spread)
    shift = bends.sum(axis=0) / spread
    weight = _BETA - spread[:, :, None] ** 2 / means.shape[1]
    left_over = (
        np.einsum("ski,skj->kij", bends, bends) + weight * shift[:, :, None] * shift[:, None]
    )
    mean = values[0] + shift
    mean[:, angles] = wrap(mean[:, angles])
    return mean, slopes, left_over


class Ukf(InvariantEkf):
    at_mean = False

    def move(
        self, state: StochasticMap, rows: Indices, motion: Motion
    ) -> tuple[Array, Array, Array]:
        delta, by_state, noise = motion.apply(np.zeros(3))

        def moved(points: Array) -> Array:
            steps = delta + (points[..., 3:-3] - motion.calibration) @ by_state[:, 3:].T
            steps += points[..., -3:]
            shifts = as_pairs(np.exp(1j * points[..., 2]) * as_complex(steps))
            return points[..., :3] + np.concatenate([shifts, steps[..., 2:]], axis=-1)

        return _augmented(state, rows, moved, np.zeros(3), noise, lambda _, out: out[..., 2])

    def linearise(
        self, state: StochasticMap, rows: Indices, model: Model, angles: slice
    ) -> tuple[Array, Array, Array | None]:
        places = np.arange(rows.size).reshape(rows.shape)
        covariances = state.marginal(rows.ravel())[places[:, :, None], places[:, None]]
        residuals, slopes, left_over = unscented(
            lambda points: model(points)[0], state.values(rows), covariances, angles, pairs=(0, 3)
        )
        return residuals, -slopes, left_over

    def place(
        self, state: StochasticMap, rows: Indices, model: Placement, seen: Array, variances: Array
    ) -> tuple[Array, Array, Array]:
        def placed(points: Array) -> Array:
            return np.array([[model(point[:3], point[3:])[0]] for (point,) in points])

        return _augmented(
            state, rows, placed, seen, np.diag(variances), lambda offsets, _: offsets[..., 2]
        )


def _augmented(
    state: StochasticMap,
    rows: Indices,
    function: Callable[[Array], Array],
    inputs: Array,
    noise: Array,
    turn_of: Callable[[Array, Array], Array],
) -> tuple[Array, Array, Array]:
    """A pose or point made from these rows and noisy inputs: value, slope by the rows, noise."""
    mean = np.append(state.values(rows), inputs)
    covariance = block_diag(state.marginal(rows), noise)
    (value,), (slope,), (left_over,) = unscented(
        function, mean[None], covariance[None], _YAW, (0,), turn_of
    )
    by_rows, by_inputs = slope[:, : len(rows)], slope[:, len(rows) :]
    return value, by_rows, by_inputs @ noise @ by_inputs.T + left_over
