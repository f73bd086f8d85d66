"""The estimator of every sensor's variance components, and of how long its errors persist.

It is multiple-model adaptive estimation (Magill, 1965): the posterior over a grid of hypotheses h,
each of which gives every component as a factor on its stated variance.

    log p(h | evidence) = log p(h) + sum_k w_k log p(evidence_k | h) + constant

The weights w_k forget: once the memory is full, old evidence is scaled down to make room.
"""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ekf_slam_ros.geometry.arrays import Array

_FACTORS = 2.0 ** np.arange(-10, 20, 1 / 16)  # finer than a full memory's deviation, sqrt(2 / 400)
_TAIL = 0.0062  # the probability beyond 2.5 deviations
_OUTLIER = 4.0**2  # squared deviations; slips and false matches have their own remedies
_RESUMED = 30.0  # samples; enough to show a doubled variance, and soon outweighed
_FLOOR = 0.1**2
_MAX_PENDING = 200
_MAX_LAG = 3.0  # m and rad of travel between two errors that are compared
_LENGTHS = 0.3, 5.0  # of correlation; a much longer error cannot be told from the landmark's place
_MAX_SHARE = 0.9
_UNSEEN = 2.0**2  # the slow part is taken to be as large as the rest, and the tails to be heavy
_WHITE = 0.25  # a correlation that makes a mean's deviation less than a third larger


class VarianceComponents:
    """`grid` has a row for each component and a column for each hypothesis. By default the prior
    is uniform in the factor's logarithm, so that Gaussian residuals give the chi-square bounds."""

    def __init__(
        self, grid: Array = _FACTORS, memory: float = 400.0, log_prior: Array | float = 0.0
    ) -> None:
        self.grid, self._memory, self._log_prior = np.atleast_2d(grid), memory, log_prior
        self._order = self.grid.argsort()
        self._gaussian = -0.5 * np.array([np.log(self.grid[0]), 1 / self.grid[0]])
        self._log_likelihood: Array | float = 0.0
        self._pending: dict[Hashable, Array] = {}
        self.count = self._degrees = self.squares = 0.0

    def add(self, squares: float, count: float = 1.0, in_use: float = math.inf) -> None:
        """Takes `count` Gaussian residuals, by their sum of squares over the stated variance. That
        is a sufficient statistic, so it costs no array operation. Outliers are clipped against the
        factor that the filter has `in_use`."""
        self._make_room(count)
        self._degrees += count
        self.squares += min(squares, _OUTLIER * in_use * count)

    def note(self, key: Hashable, log_likelihood: Array, limit: float = math.inf) -> None:
        """Takes any other evidence, for each hypothesis, in place of what is pending by that key.
        As if it might be an outlier, it holds at most `limit` nats against a hypothesis."""
        if key in self._pending or len(self._pending) < _MAX_PENDING:
            self._pending[key] = np.logaddexp(log_likelihood, log_likelihood.max() - limit)

    def settle(self, key: Hashable, count: float = 1.0) -> None:
        """Makes pending evidence final, as that many samples, from when on it can be forgotten."""
        self._make_room(count)
        self._log_likelihood = self._log_likelihood + self._pending.pop(key, 0.0)

    def resume(self, factor: float) -> None:
        """Starts from a rise that an earlier run found, as from a few samples. A fall has to be
        shown anew, since too little noise would have good measurements refused."""
        if factor > 1:
            self.add(_RESUMED * factor, _RESUMED)

    def posterior(self) -> Array:
        log = np.dot((self._degrees, self.squares), self._gaussian)
        log += sum(self._pending.values(), self._log_prior + self._log_likelihood)
        density: Array = np.exp(log - log.max())
        return density / density.sum()

    def quantiles(self, *probabilities: float, component: int = 0) -> list[float]:
        mass = self.posterior()[order := self._order[component]]
        found = np.interp(probabilities, mass.cumsum() - mass / 2, self.grid[component][order])
        return list(found.tolist())

    def value(self, margin: float = 1.0) -> float:
        """The factor to use, from Gaussian residuals: 1 until that is significantly wrong. Too
        little noise does more harm than too much, so it rises to the most likely value, but falls
        only to the upper bound, times `margin`. One sample alone, which may be an outlier, changes
        nothing."""
        if self._degrees < 2 or self._degrees / margin <= self.squares <= self._degrees:
            return 1.0
        low, high = self.quantiles(_TAIL, 1 - _TAIL)
        return self.squares / self._degrees if low > 1 else max(_FLOOR, min(1.0, margin * high))

    def stddev(self, quantity: Array) -> float:
        """The posterior deviation of a quantity that is given for each hypothesis."""
        mass = self.posterior()
        return math.sqrt(mass.dot((quantity - mass.dot(quantity)) ** 2))

    @property
    def relative_stddev(self) -> float:
        """Of the first component's square root, whose stated value is good to a half."""
        own = self.stddev(np.log(self.grid[0]) / 2)
        return own / math.hypot(1, 2 * own)

    def _make_room(self, count: float) -> None:
        if self.count + count > self._memory and self.count:
            kept = max(self._memory - count, 0.0) / self.count
            self.count, self._degrees = kept * self.count, kept * self._degrees
            self.squares, self._log_likelihood = kept * self.squares, kept * self._log_likelihood
        self.count += count


class Persistence:
    """Fits rho(travel) = share exp(-travel / length), a Gauss-Markov error plus white noise, at two
    lags: from one frame to the next, and to a later view. For pairs of errors a and b,
    rho = (var(a + b) - var(a - b)) / (var(a + b) + var(a - b)) (Gnanadesikan and Kettenring)."""

    def __init__(self) -> None:
        self._latest: dict[Hashable, tuple[float, float]] = {}
        self._variances = [
            (VarianceComponents(memory=2000), VarianceComponents(memory=2000)) for _ in range(2)
        ]
        self._lags = [(0.0, 0.0, 0.0)] * 2
        """The number of pairs, their correlation and their mean travel."""

    @property
    def margin(self) -> float:
        """The factor by which the errors' variance may exceed what samples of them show. What
        persists has a slower part, which passes for the landmark's place."""
        pairs, rho, _ = self._lags[0]
        return 1.0 if self.is_white else _UNSEEN if pairs and rho < _MAX_SHARE else math.inf

    @property
    def is_white(self) -> bool:
        """Whether the correlation is significantly less than would matter."""
        pairs, rho, _ = self._lags[0]
        return (_WHITE - rho) * math.sqrt(pairs) > 2

    def stddevs(self) -> tuple[float, ...]:
        """Of what `estimate` gives; none before the first pair."""
        (share, length), (pairs, _, _), (later, _, _) = self.estimate(0.0, 1.0), *self._lags
        relative = (1 + share * share * later / 4) ** -0.5
        return ((1 - share * share) / math.sqrt(4 + pairs), length * relative) if pairs else ()

    def add(self, errors: Mapping[Any, float], travel: float, is_next: bool) -> None:
        """Takes a frame's errors, in deviations. `is_next` says that the last frame came too."""
        latest = {key: own for key, own in self._latest.items() if travel - own[1] < _MAX_LAG}
        sums = differences = lags = count = 0.0
        for key, b in errors.items():
            if key in latest:
                a, then = latest[key]
                scale = max(1.0, 2 * (a * a + b * b) / _OUTLIER)  # so that no outlier decides
                sums, differences = sums + (a + b) ** 2 / scale, differences + (a - b) ** 2 / scale
                lags, count = lags + travel - then, count + 1
            latest[key] = b, travel
        self._latest = latest
        if count:
            (plus, minus), lag = self._variances[not is_next], self._lags[not is_next][2]
            plus.add(sums, count)
            minus.add(differences, count)
            rho = (plus.squares - minus.squares) / (plus.squares + minus.squares or 1)
            self._lags[not is_next] = plus.count, rho, lag + (lags - count * lag) / plus.count

    def estimate(self, share: float, length: float) -> tuple[float, float]:
        """The given ones stand until they are 4 deviations off, as the test is often repeated."""
        (pairs, rho, lag), (later_pairs, later_rho, later_lag) = self._lags
        if abs(rho - share * math.exp(-lag / length)) * math.sqrt(pairs) < 4:
            return share, length
        if rho > 0 and later_lag > lag:
            decay = max(math.log(rho / (max(later_rho, 0.0) + later_pairs**-0.5)), 1e-9)
            length = min(max((later_lag - lag) / decay, _LENGTHS[0]), _LENGTHS[1])
        return min(max(rho, 0.0) * math.exp(lag / length), _MAX_SHARE), length
