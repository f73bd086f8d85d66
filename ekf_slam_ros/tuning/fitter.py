"""Fits noise and biases to parts of a run, and keeps those that predict its other parts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ekf_slam_ros.association.gates import gate
from ekf_slam_ros.models.quantities import FIXES, POINTS, RANGES
from ekf_slam_ros.settings.definitions import prefix_of
from ekf_slam_ros.slam.history.factor_builder import FactorBuilder
from ekf_slam_ros.smoothing.evidence import Evidence, Readings
from ekf_slam_ros.smoothing.graph import Graph
from ekf_slam_ros.smoothing.optimise import Optimum, approach, optimise
from ekf_slam_ros.tuning import biases
from ekf_slam_ros.tuning.biases import Offsets
from ekf_slam_ros.tuning.likelihood import Fit, Likelihood
from ekf_slam_ros.tuning.noise import STATED_FACTOR, NoiseModel, Values
from ekf_slam_ros.tuning.speeds import Speeds

_BUDGET = 6000  # readings; more add time and no precision that matters
_MIN_READINGS = 20
_OUTLIER = 1 - 1e-6  # probability
_WORTHWHILE = 15.0  # twice the log-likelihood that further parameters must gain
_PARTS, _HELD_OUT = 12, 3  # stretches of the run, of which every third is not fitted on
_BETTER = 4.0  # twice the log-likelihood that a change must gain there
_SCATTERED = 0.15  # of a deviation; a receiver that smooths leaves a tenth of that
_TOLERANCE = 1e-4


@dataclass
class Findings:
    noise: Fit
    offsets: Offsets
    """For every bias that was tried, significant or not."""
    switches: list[str]
    """The parameters that may have been turned off."""
    unscaled: list[str]
    """The sensor whose ranges were taken to be right on average, if one had to be."""
    likelihood: Likelihood
    refused: list[str]
    """What was reverted, since it predicts the held-out parts no better."""
    landmark_biases: dict[tuple[str, str], float]
    """As in `Guess`."""


class Fitter:
    """`recorded` are the values that the filter ran with, `given` the user's, and `driven` those
    that it learnt online."""

    def __init__(
        self, builder: FactorBuilder, recorded: Values, given: Values, driven: Values, usual: Values
    ) -> None:
        evidence = builder.evidence()
        plenty = [item for item in evidence.readings if len(item.stamps) >= _MIN_READINGS]
        fitted, held_out = zip(*map(_split, plenty), strict=True) if plenty else ((), ())
        self._evidence = replace(evidence, readings=_thinned([*fitted], _BUDGET))
        self._held_out = replace(evidence, readings=_thinned([*held_out], _BUDGET // 2))
        self._recorded, self._given, self.values = recorded, given, dict(recorded)
        self._driven, self._whole = (
            driven,
            replace(evidence, readings=_thinned(plenty, _BUDGET * 3 // 2)),
        )
        self._guess, self._speeds = builder.guess(), Speeds(evidence.steps)
        self._model = NoiseModel(self._evidence, builder.logs, self._speeds)
        self.white: list[str] = []
        self._usual, self._unfit = {**usual}, list[str]()
        for group in self._model.extras.values():
            self._usual |= group

        ranging = [*{r.sensor: 0 for r in plenty if r.kind in (POINTS, RANGES)}]
        surveyed = sum(item.loaded for item in builder.landmarks) > 1
        has_scale = surveyed or evidence.exact_path or any(r.kind == FIXES for r in plenty)
        self.unscaled = [] if has_scale else ranging[:1]
        scaled = ranging[len(self.unscaled) :]
        self._biases = biases.candidates(self._evidence, self._speeds, scaled)

    @property
    def sensors(self) -> set[str]:
        """The sensors that gave enough readings to fit."""
        return {item.sensor for item in self._evidence.readings}

    def learn(self, first: bool, tick: Callable[[], object]) -> Findings:
        """Fits noise and biases in turn, since each estimate depends on the other."""
        if first:
            self._fit_noise(self._inliers(approach), steps=6)
        for _ in range(3 if first else 2):
            tick()
            self._fit_biases(all_of_them=True)
        tick()
        self._try_extras(self._inliers(_optimise))
        tick()
        offsets, refused = self._fit_biases(all_of_them=False), list[str]()
        self._fit_noise(self._inliers(_optimise), steps=4)
        if not first:
            self._evidence = self._held_out
            refused = self._validate_biases()
            self._validate_noise()
        self._evidence = self._whole  # what passed validation is fitted on everything
        likelihood = self._inliers(_optimise)
        noise = self._fit_noise(likelihood)
        for block in self._unfit:
            self.values |= {k: self._driven[k] for k in self._noise_of(block)}
        self._prefer_white(likelihood)
        tick()
        refused += [f"the noise of '{block}'" for block in self._unfit]
        for name in self.white:  # these count as determined
            noise.stddevs |= dict.fromkeys(self._noise_of(name), 0.0)
        return Findings(
            noise,
            offsets,
            [*self._model.extras],
            self.unscaled,
            likelihood,
            refused,
            self._guess.biases,
        )

    def _prefer_white(self, likelihood: Likelihood) -> None:
        """Fixes whose white noise is a good part of their given error are not smoothed. They get a
        Gauss-Markov bias only if that raises the likelihood enough."""
        for name in {item.sensor for item in self._whole.readings if item.kind == FIXES}:
            share, sizes = (
                f"{name}.wander_share",
                [f"{name}.position_stddev", f"{name}.{STATED_FACTOR}"],
            )
            sizes = [size for size in sizes if size in self._model.basic]
            white = {size: self.values[size] * (1 - self.values[share]) ** 0.5 for size in sizes}
            if all(white[size] > _SCATTERED * self._given[size] for size in sizes):
                fit = likelihood.maximise(self.values | white | {share: 0.0}, sizes, steps=3)
                if fit.cost < likelihood.cost(self.values) + _WORTHWHILE:
                    self.values = fit.values | {
                        f"{name}.wander_time": self._given[f"{name}.wander_time"]
                    }
                    self._unfit = [block for block in self._unfit if block != name]
                    self.white.append(name)

    def _noise_of(self, block: str) -> list[str]:
        extras = [name for group in self._model.extras.values() for name in group]
        return [name for name in self._model.basic + extras if name.rpartition(".")[0] == block]

    def _validate_noise(self) -> None:
        """Notes each block whose noise does not predict the held-out parts better than before."""
        likelihood = self._inliers(_optimise)
        cost = likelihood.cost(self.values)
        for block in dict.fromkeys(name.rpartition(".")[0] for name in self._model.basic):
            before = {name: self._driven[name] for name in self._noise_of(block)}
            if likelihood.cost(self.values | before) < cost + _BETTER:
                self._unfit.append(block)

    def _validate_biases(self) -> list[str]:
        """Reverts each bias that does not predict the held-out parts better, and names those."""
        changes = {n: self.values[n] - self._driven[n] for n in self._biases}
        if not (names := [name for name, change in changes.items() if change]):
            return []
        offsets, made = self._offsets(names, self._driven), np.array([changes[n] for n in names])
        left = offsets.information_vector - offsets.information @ made
        gains = made * (2 * left + offsets.information.diagonal() * made)
        # One that the filter has found adds no parameter to the model, so any gain will do.
        needed = [_BETTER * (self._driven[name] == self._given[name]) for name in names]
        refused = [*compress(names, gains < needed)]
        self.values |= {name: self._driven[name] for name in refused}
        self._keep_scale()
        return [n.replace("mount_", "mount ") for n in refused if self._driven[n] == self._given[n]]

    def match_scales(self, values: Values) -> None:
        """Takes values that were learnt robot by robot, and fits their ranges to each other's."""
        self.values, self._evidence = dict(values), self._whole
        self._biases = [name for name in self._biases if name.endswith("range_scale")]
        for _ in range(2 if self._biases else 0):
            self._fit_biases(all_of_them=True)

    def _current(self) -> Evidence:
        return biases.corrected(self._evidence, self._recorded, self.values)

    def _solve(self, method: Callable[[Graph], Optimum]) -> Optimum:
        optimum = method(Graph(self._model.apply(self._current(), self.values), self._guess))
        self._guess = optimum.graph.guess(optimum.values)
        return optimum

    def _without_outliers(self, method: Callable[[Graph], Optimum]) -> Evidence:
        """Solves, and drops the outliers, by a gate that allows for noise that is set too low."""
        optimum, evidence, kept = self._solve(method), self._current(), []
        terms = optimum.graph.terms(optimum.values)[1:]
        for readings, item in zip(evidence.readings, terms, strict=False):
            squares = item.residuals**2
            understated = np.maximum(np.median(squares, axis=0) / gate(1, 0.5), 1.0)
            limit = gate(squares.shape[1], _OUTLIER)
            kept.append(readings.select((squares / understated).sum(axis=1) <= limit))
        return replace(evidence, readings=kept)

    def _inliers(self, method: Callable[[Graph], Optimum]) -> Likelihood:
        return Likelihood(self._model, self._without_outliers(method), self._guess, self._usual)

    def _fitted(self, values: Values) -> list[str]:
        extras = self._model.extras.items()
        return self._model.basic + [n for switch, group in extras if values[switch] for n in group]

    def _fit_noise(self, likelihood: Likelihood, steps: int = 8) -> Fit:
        fit = likelihood.maximise(self.values, self._fitted(self.values), steps)
        self.values = fit.values
        return fit

    def _try_extras(self, likelihood: Likelihood) -> None:
        """Turns on the further parameters that the bag calls for, and off the others."""
        best = self._fit_noise(likelihood, steps=4)
        for switch, group in self._model.extras.items():
            is_on = self.values[switch] > 0
            other = self.values | ({switch: 0.0} if is_on else group)
            if is_on and likelihood.cost(other) > best.cost + 20 * _WORTHWHILE:
                continue
            robot = switch.rpartition(".")[0].rpartition(".")[0]
            own = [name for name in self._fitted(other) if name.startswith(prefix_of(robot))]
            fit = likelihood.maximise(other, own, steps=4)
            if fit.cost < best.cost + (_WORTHWHILE if is_on else -_WORTHWHILE):
                best, self.values = fit, fit.values

    def _offsets(self, names: list[str], about: Values) -> Offsets:
        graph = Graph(
            self._model.apply(self._without_outliers(_optimise), self.values), self._guess
        )
        return biases.estimate(graph, self._speeds, names, self.unscaled, self.values, about)

    def _fit_biases(self, all_of_them: bool) -> Offsets:
        offsets = self._offsets(self._biases, self._given)
        taken = offsets if all_of_them else offsets.significant()
        found = dict(zip(taken.names, taken.mean.tolist(), strict=True))
        self.values |= {name: self._driven[name] for name in self._biases}
        self.values |= {name: self._given[name] + change for name, change in found.items()}
        self._keep_scale()
        return offsets

    def _keep_scale(self) -> None:
        for sensor in self.unscaled:
            as_driven = biases.corrected(self._whole, self._recorded, self._driven)
            scale = biases.keeping_scale(as_driven, sensor, self._driven, self.values)
            self.values[f"{sensor}.range_scale"] = scale


def _optimise(graph: Graph) -> Optimum:
    return optimise(graph, _TOLERANCE)


def _split(readings: Readings) -> tuple[Readings, Readings]:
    """Into stretches to fit on, and stretches to predict. They are long, since errors persist."""
    frames = np.unique(readings.stamps, return_inverse=True)[1]
    is_held = frames * _PARTS // (frames.max() + 1) % _HELD_OUT == 1
    if is_held.all() or not is_held.any():
        return readings, readings
    return readings.select(~is_held), readings.select(is_held)


def _thinned(readings: list[Readings], budget: int) -> list[Readings]:
    """Keeps every nth frame of the busier sensors. Persistence depends on travel, so it is kept."""
    result, left = [], budget
    for place, item in enumerate(sorted(readings, key=lambda item: len(item.stamps))):
        every = int(np.ceil(len(item.stamps) / (left / (len(readings) - place))))
        result.append(item.select(np.unique(item.stamps, return_inverse=True)[1] % every == 0))
        left -= len(result[-1].stamps) if left > budget / 4 else 0
    return result
