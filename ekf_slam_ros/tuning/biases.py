"""Each sensor's systematic errors: its time offset, its mount, and the bias of its ranges."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import as_complex, as_pairs
from ekf_slam_ros.models.quantities import (
    BEARING_CURVATURE,
    BEARING_SCALE,
    FIXES,
    MOUNT_X,
    MOUNT_Y,
    MOUNT_YAW,
    POINTS,
    RANGE_OFFSET,
    RANGE_SCALE,
    RANGE_SCALE_PER_METER,
    RANGES,
    SENSOR_BIASES,
    TIME_OFFSET,
    Quantity,
)
from ekf_slam_ros.models.sighting import off_axis_term
from ekf_slam_ros.slam.state.biases.of_sensors import LENS_VIEW
from ekf_slam_ros.smoothing import corrections
from ekf_slam_ros.smoothing.evidence import Evidence, Readings
from ekf_slam_ros.smoothing.factors import Terms
from ekf_slam_ros.smoothing.graph import Graph
from ekf_slam_ros.smoothing.normal_equations import NormalEquations
from ekf_slam_ros.tuning.noise import Values, level_share
from ekf_slam_ros.tuning.sensitivity import Sensitivity
from ekf_slam_ros.tuning.speeds import Speeds

MOUNT = tuple(item.name for item in (MOUNT_X, MOUNT_Y, MOUNT_YAW))
_BY_NAME = {item.name: item for item in SENSOR_BIASES}
_SIGNIFICANT = 5.0  # deviations; so many, since model errors also shift the estimates
_LENGTHS = (
    *MOUNT[:2],
    RANGE_OFFSET.name,
)  # need twice that: they mimic each other and a range curvature
_DIFFERENCE_STEP = 1e-6


@dataclass
class Offsets:
    """A Gaussian over changes to these parameters' given values."""

    names: list[str]
    information: Array
    information_vector: Array

    @property
    def mean(self) -> Array:
        return np.linalg.solve(self.information, self.information_vector)

    @property
    def stddevs(self) -> Array:
        return np.sqrt(np.linalg.inv(self.information).diagonal())

    def significant(self) -> "Offsets":
        """Without the biases that are not significant, by their marginal deviations."""
        needed = [_SIGNIFICANT * (1 + name.endswith(_LENGTHS)) for name in self.names]
        kept = np.flatnonzero(np.abs(self.mean) >= needed * self.stddevs)
        parts = self.information[kept[:, None], kept], self.information_vector[kept]
        return Offsets([self.names[index] for index in kept], *parts)


def candidates(evidence: Evidence, speeds: Speeds, scaled: Collection[str]) -> list[str]:
    """The names of the observable biases. `scaled` are the sensors with a reference for scale."""
    names, sighting = [], {r.sensor for r in evidence.readings if r.kind != FIXES}

    def is_compared(item: Readings) -> bool:
        """Whether the robot has a second sensor. A lone one's x mimics the rotation centre."""
        robot = item.sensor.rpartition(".")[0]
        return sum(other.rpartition(".")[0] == robot for other in sighting) > 1

    for item in evidence.readings:
        view = abs(item.views[:, 1]).max()  # zero for a camera that looks up or down
        is_observable = {
            TIME_OFFSET: speeds.vary,
            MOUNT_X: is_compared(item),
            RANGE_SCALE: item.sensor in scaled,
            RANGE_SCALE_PER_METER: view < LENS_VIEW,
        } | dict.fromkeys((BEARING_CURVATURE, BEARING_SCALE), 0 < view < LENS_VIEW)
        own = [own for own in SENSOR_BIASES if item.kind in own.affects]
        names += [f"{item.sensor}.{one.name}" for one in own if is_observable.get(one, True)]
    return list(dict.fromkeys(names))


def quantity_of(name: str) -> Quantity:
    """By its sensor's parameter."""
    return _BY_NAME[name.rpartition(".")[2]]


def estimate(
    graph: Graph,
    speeds: Speeds,
    names: Sequence[str],
    unscaled: Sequence[str],
    values: Values,
    given: Values,
) -> Offsets:
    """`values` are those that the graph's evidence has. The changes count from `given`.

    An `unscaled` sensor's scale follows its other biases, as in `keeping_scale`. Otherwise one that
    lengthens all its ranges would stand in for the scale, which nothing observes.
    """
    scales = [f"{sensor}.range_scale" for sensor in unscaled]
    by_free = np.eye(len(names) + len(scales), len(names))
    for row, sensor, scale in zip(by_free[len(names) :], unscaled, scales, strict=True):
        for index, name in enumerate(names):
            if name.rpartition(".")[0] == sensor and quantity_of(name).by_range:
                moved = {**values, name: values[name] + _DIFFERENCE_STEP}
                kept = keeping_scale(graph.evidence, sensor, values, moved)
                row[index] = (kept - values[scale]) / _DIFFERENCE_STEP
    information, vector = _likelihood(graph, speeds, [*names, *scales], values)
    information = by_free.T @ information @ by_free
    vector = by_free.T @ vector + information @ [values[name] - given[name] for name in names]
    prior = np.array([quantity_of(name).stddev for name in names])
    return Offsets(list(names), information + np.diag(prior**-2.0), vector)


def _likelihood(
    graph: Graph, speeds: Speeds, names: Sequence[str], values: Values
) -> tuple[Array, Array]:
    """The information matrix and vector of changes to these values."""
    terms = graph.terms(at := graph.start)
    equations = NormalEquations(graph, at, terms)
    equations.factorise()
    effects = np.zeros((len(equations.residual), len(names)))
    first = terms[0].residuals.size
    for readings, item in zip(graph.evidence.readings, terms[1:], strict=False):
        rows = slice(first, first := first + item.residuals.size)
        for name, effect in _effects(readings, item, at, speeds).items():
            if (full := f"{readings.sensor}.{name}") in names:
                effects[rows, names.index(full)] = effect.ravel()
    information, information_vector = equations.explain(effects)
    # Least squares alone would shrink the world, and the odometry's errors with it.
    follow = -equations.solve(equations.information_vector_of(effects))
    sensitivity = Sensitivity(graph, terms, equations)
    for index, name in enumerate(names):
        if quantity_of(name) is not TIME_OFFSET:
            other = corrected(
                graph.evidence, values, {**values, name: values[name] + _DIFFERENCE_STEP}
            )
            perturbed = graph.terms(
                graph.moved(at, _DIFFERENCE_STEP * follow[:, index]), noise=other
            )
            information_vector[index] += (
                _stretch(graph.evidence, name)
                - sensitivity.growth(perturbed) / _DIFFERENCE_STEP / 2
            )
    return information, information_vector


def _stretch(evidence: Evidence, name: str) -> float:
    """The derivative by that bias of log det J, with J the Jacobian of the corrected readings by
    the raw ones. The likelihood is that of the raw ones."""
    total, quantity = 0.0, quantity_of(name)
    for item in evidence.readings:
        if name != f"{item.sensor}.{quantity.name}" or item.kind not in quantity.affects:
            continue
        if by_range := quantity.by_range:
            ranges, off_axis = item.measured[:, 0], off_axis_term(item.views[:, 0])
            total -= (
                np.sum(by_range(ranges + _DIFFERENCE_STEP, off_axis) - by_range(ranges, off_axis))
                / _DIFFERENCE_STEP
            )
        if by_bearing := quantity.by_bearing:
            aside = item.views[:, 1]
            total -= (
                np.sum(by_bearing(aside + _DIFFERENCE_STEP) - by_bearing(aside - _DIFFERENCE_STEP))
                / _DIFFERENCE_STEP
                / 2
            )
    return total


def _effects(readings: Readings, terms: Terms, at: Array, speeds: Speeds) -> dict[str, Array]:
    """The whitened Jacobians by the sensor's biases."""
    facing, speed = np.exp(1j * at[terms.columns[:, 2]]), speeds.at(readings.stamps)
    white, effects = np.sqrt(readings.variances * (1 - readings.shares)), {}
    for item in [own for own in SENSOR_BIASES if readings.kind in own.affects]:
        effects[item.name] = effect = np.zeros(white.shape)
        if item.by_pose:
            shift, turn = item.by_pose(as_complex(speed), speed[:, 2], as_complex(readings.mounts))
            motion = np.column_stack([as_pairs(facing * shift), turn + np.zeros(len(facing))])
            effect += np.einsum("kij,kj->ki", terms.jacobians[:, :, :3], motion)
        if item.by_range:
            by_range = item.by_range(readings.measured[:, 0], off_axis_term(readings.views[:, 0]))
            effect[:, 0] += by_range * level_share(readings) / white[:, 0]
        if item.by_bearing:
            effect[:, 1] += item.by_bearing(readings.views[:, 1]) / white[:, 1]
    if readings.markers is not None:  # the teammate has moved on too
        its = speeds.at(readings.stamps + readings.shifts).copy()
        its[:, :2] = as_pairs(as_complex(its) * np.exp(1j * at[terms.columns[:, 5]]))
        effects[TIME_OFFSET.name] += np.einsum("kij,kj->ki", terms.jacobians[:, :, 3:6], its)
    return effects


def corrected(evidence: Evidence, before: Values, after: Values) -> Evidence:
    """The evidence, recorded with one set of values, as it would be with another."""
    return replace(evidence, readings=[_corrected(r, before, after) for r in evidence.readings])


def _corrected(readings: Readings, before: Values, after: Values) -> Readings:
    old, new = (
        {item: values[f"{readings.sensor}.{item.name}"] for item in SENSOR_BIASES}
        for values in (before, after)
    )
    return corrections.corrected(readings, old, new)


def keeping_scale(evidence: Evidence, sensor: str, before: Values, after: Values) -> float:
    """The `range_scale` with which the other values leave the ranges as long on average."""
    name = f"{sensor}.range_scale"
    ranging = POINTS, RANGES
    own = [r for r in evidence.readings if r.sensor == sensor and r.kind in ranging]
    values = dict(after)
    for _ in range(3 if own else 0):
        ranges = _corrected(own[0], before, values).measured[:, 0]
        values[name] *= float(ranges.sum() / own[0].measured[:, 0].sum())
    return values[name]
