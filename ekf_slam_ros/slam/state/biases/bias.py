"""One bias as a row of the state, under a spike-and-slab prior (George and McCulloch, 1993).

Many sensors are unbiased, and estimating a bias that is not there only adds noise. So the
filter runs with the spike, under which a row moves nothing but gathers all the evidence. Once the
Bayes factor favours the slab, the state is changed to what it would have been with that prior.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ekf_slam_ros.filters.ekf import Ekf
from ekf_slam_ros.filters.innovation import Linearisation
from ekf_slam_ros.filters.stochastic_map import Block, StochasticMap
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.models.quantities import Quantity

SIGNIFICANT = math.log(200)
"""The log odds that a sensor with no bias reaches by chance in one drive of 200."""


@dataclass(slots=True, eq=False)
class Bias:
    quantity: Quantity
    state: StochasticMap
    block: Block
    slab: float
    """The variance of the slab."""
    mean: float
    """The mean of both priors."""
    is_spike: bool
    size: float = 0.0
    """The estimate's magnitude, less what chance explains."""
    spurious: float = 0.0
    """The largest estimate that other errors may mimic; a smaller one is no evidence."""
    held: float = 0.0
    """Its variance when `watch_drift` froze it."""
    _drift: float = 0.0
    _halved: float = math.inf
    """Its estimate's bias since its variance last halved, and that variance."""

    def __post_init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        """Gives it its prior, uncorrelated with the rest of the state."""
        variance, self.size = self.spike if self.is_spike else self.slab, abs(self.mean)
        self.state.assign(self.block.span, np.array([self.mean]), np.array([[variance]]))

    @property
    def spike(self) -> float:
        return self.quantity.spike * self.slab

    @property
    def value(self) -> float:
        """Under the spike it is the prior's mean."""
        return self.mean if self.is_spike else self.state.value(self.block.start)

    @property
    def variance(self) -> float:
        return float(self.state.marginal(self.block.rows).item())

    def with_slab(self, variance: float) -> float:
        """Its posterior variance under the slab, from that under the spike."""
        return 1 / (max(1 / variance - 1 / self.spike, 0.0) + 1 / self.slab)

    def evidence(self, value: float, variance: float) -> tuple[float, float]:
        """From its posterior under the spike: the log odds of the slab, and g, by which the
        slab would change the state. With c its column of P, x += g c (x_i - mean), P += g c c^T."""
        value, wide = value - self.mean, self.with_slab(variance)
        occam = wide * self.quantity.spike / variance
        log_odds = ((value / variance) ** 2 * (wide - variance) + math.log(occam)) / 2
        log_odds += math.log(self.quantity.prior_odds)
        if abs(value) * wide / variance < self.spurious:
            log_odds = min(log_odds, 0.0)
        return log_odds, (wide - variance) / variance**2

    def take_slab(self, ekf: Ekf) -> None:
        state, value = self.state, self.state.value(self.block.start)
        gain, column = (
            self.evidence(value, self.variance)[1],
            state.columns(self.block.rows).T.copy(),
        )
        state.add_form(column, np.array([gain]))
        ekf.carry(state, state.without_held(column[0] * gain * (value - self.mean)))
        self.is_spike = False

    def watch_drift(self, least: float, ekf: Ekf) -> None:
        """For one whose estimate falls by its variance at each call. Freezes it, less that bias,
        once this is over two deviations and `least`."""
        if self.held:
            return
        if (variance := self.variance) < self._halved / 2:
            self._drift, self._halved = 0.0, variance
        self._drift += variance
        if self._drift > max(least, 2 * math.sqrt(variance)):
            self.held = variance
            ekf.constrain(self.state, self.block.rows, np.array([self._drift]), [self.spike])

    def recentre(self, other: "Bias", change: float, ekf: Ekf) -> None:
        """Changes the state to what it would be, had this bias's Jacobian always been less by
        `change` times that of the other, which has the spike.

        That one's column of P, over its spike, is the state's response to a unit of it.
        """
        state, rows = self.state, np.array([self.block.start, other.block.start])
        if not self.is_spike:
            response = state.columns(other.block.rows)[:, 0] / other.spike
            response[other.block.start] = 0.0
            ekf.carry(state, state.without_held(-change * self.value * response))
            return
        # Mixing the rows mixes their evidence, as wanted, and their priors, which is taken back.
        share = change * self.spike / other.spike
        jacobian, prior = np.array([[1.0, -share]]), share * other.spike
        value = jacobian.dot(state.values(rows)) + share * other.mean
        state.assign(self.block.span, value, np.array([[-share * prior]]), jacobian, rows)
        local, rows = state.around(rows)
        local.covariance[rows, rows[::-1]] += prior

    def take_spike(self, ekf: Ekf) -> None:
        """Undoes `take_slab`, by fusing the information that the spike has beyond the slab."""
        residual, variance = (
            np.array([self.mean - self.value]),
            1 / (1 / self.spike - 1 / self.slab),
        )
        self.is_spike = ekf.constrain(self.state, self.block.rows, residual, [variance])


def with_biases(
    measurement: Linearisation,
    biases: Mapping[Any, Bias],
    jacobian: Array,
    applied: Mapping[Hashable, float],
) -> Linearisation:
    """The measurement, with this Jacobian by the biases. It has been corrected by `applied`."""
    rows, changes = [], []
    for key, bias in biases.items():
        rows.append(row := bias.block.start)
        changes.append(bias.state.value(row) - applied.get(key, 0.0))
    return measurement.extended(rows, jacobian, jacobian.dot(changes))
