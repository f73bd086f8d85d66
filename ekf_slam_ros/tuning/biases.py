"""Each sensor's systematic errors: its time offset, its mount, and the bias of its ranges."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import as_complex, as_pairs
from ekf_slam_ros.models.sighting import off_axis_term
from ekf_slam_ros.smoothing import evidence as kinds
from ekf_slam_ros.smoothing.evidence import Evidence, Readings
from ekf_slam_ros.smoothing.factors import Terms
from ekf_slam_ros.smoothing.graph import Graph
from ekf_slam_ros.smoothing.normal_equations import NormalEquations
from ekf_slam_ros.tuning.noise import Values, level_share
from ekf_slam_ros.tuning.speeds import Speeds

MOUNT = ("mount_x", "mount_y", "mount_yaw")
RANGE = ("range_scale", "range_curvature", "range_offset")
PRIORS = dict(
    zip(("time_offset", *MOUNT, *RANGE), (0.3, 0.2, 0.2, 0.1, 0.05, 0.3, 0.1), strict=True)
)
"""How far off each may well be."""

_SIGNIFICANT = 3.5  # deviations


@dataclass
class Offsets:
    """A Gaussian over changes to these parameters' given values."""

    names: list[str]
    information: Array
    pull: Array

    @property
    def mean(self) -> Array:
        return np.linalg.solve(self.information, self.pull)

    @property
    def spreads(self) -> Array:
        return np.sqrt(np.linalg.inv(self.information).diagonal())

    def significant(self) -> "Offsets":
        """Without those that may as well be zero, dropping the least certain first."""
        scores = np.abs(self.mean) / self.spreads if self.names else np.array([np.inf])
        if scores.min() >= _SIGNIFICANT:
            return self
        kept = np.delete(np.arange(len(scores)), scores.argmin())
        parts = self.information[kept[:, None], kept], self.pull[kept]
        return Offsets([self.names[index] for index in kept], *parts).significant()


def candidates(evidence: Evidence, speeds: Speeds, scaled: Collection[str]) -> list[str]:
    """`scaled` are the sensors whose ranges have something else to be measured against."""
    names = []
    for item in evidence.readings:
        own = ["time_offset"] * speeds.vary + [*MOUNT[:2]]
        own += [MOUNT[2]] * (item.kind not in (kinds.FIXES, kinds.RANGES))
        own += [*RANGE[item.sensor not in scaled :]] * (item.kind in (kinds.POINTS, kinds.RANGES))
        names += [
            f"{item.sensor}.{name}" for name in own if (item.kind, name) != (kinds.RANGES, RANGE[1])
        ]
    return list(dict.fromkeys(names))


def estimate(
    graph: Graph, at: Array, speeds: Speeds, names: Sequence[str], changes: Values
) -> Offsets:
    """`changes` are those that the graph's evidence already has."""
    terms = graph.terms(at)
    equations = NormalEquations(graph, at, terms)
    equations.factorise()
    effects = np.zeros((len(equations.residual), len(names)))
    first = terms[0].residuals.size
    for readings, item in zip(graph.evidence.readings, terms[1:], strict=False):
        rows = slice(first, first := first + item.residuals.size)
        for name, effect in _effects(readings, item, at, speeds).items():
            if (full := f"{readings.sensor}.{name}") in names:
                effects[rows, names.index(full)] = effect.ravel()
    information, pull = equations.explain(effects)
    pull += information @ [changes.get(name, 0.0) for name in names]
    prior = np.array([PRIORS[name.partition(".")[2]] for name in names])
    return Offsets(list(names), information + np.diag(prior**-2.0), pull)


def _effects(readings: Readings, terms: Terms, at: Array, speeds: Speeds) -> dict[str, Array]:
    """Whitened Jacobians. A late or misplaced sensor sees what it would from another pose."""
    facing = np.exp(1j * at[terms.columns[:, 2]])

    def moved(shift: Array | complex, turn: Array | float) -> Array:
        motion = np.column_stack([as_pairs(facing * shift), turn + np.zeros(len(facing))])
        return np.einsum("kij,kj->ki", terms.jacobians[:, :, :3], motion)

    speed = speeds.at(readings.stamps)
    effects = {
        "time_offset": moved(as_complex(speed), speed[:, 2]),
        "mount_x": moved(1, 0),
        "mount_y": moved(1j, 0),
        "mount_yaw": moved(-1j * as_complex(readings.mounts), 1),
    }
    if readings.kind in (kinds.POINTS, kinds.RANGES):
        by_range = np.zeros(readings.measured.shape)
        by_range[:, 0] = (
            level_share(readings) / np.sqrt(readings.variances * (1 - readings.shares))[:, 0]
        )
        for name, slope in zip(RANGE, _range_slopes(readings), strict=True):
            effects[name] = -by_range * slope[:, None]
    return effects


def _range_slopes(readings: Readings) -> tuple[Array, Array, Array]:
    """How the corrected range changes with each of `RANGE`."""
    ranges = readings.measured[:, 0]
    return -ranges, -ranges * off_axis_term(readings.cosines), np.ones(len(ranges))


def corrected(evidence: Evidence, before: Values, after: Values) -> Evidence:
    """The evidence, recorded with one set of values, as it would be with another."""
    return replace(evidence, readings=[_corrected(r, before, after) for r in evidence.readings])


def _corrected(readings: Readings, before: Values, after: Values) -> Readings:
    old, new = (np.array([v[f"{readings.sensor}.{n}"] for n in PRIORS]) for v in (before, after))
    late, x, y, turn = (new - old)[:4]
    measured, arms = readings.measured.copy(), as_complex(readings.anchors - readings.mounts)
    if readings.kind in (kinds.POINTS, kinds.RANGES):
        term = off_axis_term(readings.cosines)
        raw = (measured[:, 0] - old[6]) * (old[4] + old[5] * term)
        ranges = (raw / (new[4] + new[5] * term).clip(0.2) + new[6]).clip(1e-3)
        arms, measured[:, 0] = arms * ranges / measured[:, 0], ranges
    if readings.kind not in (kinds.FIXES, kinds.RANGES):
        measured[:, -1] += turn
    mounts = readings.mounts + (x, y)
    anchors = mounts + as_pairs(arms * np.exp(1j * turn))
    stamps = readings.stamps + late
    return replace(readings, stamps=stamps, measured=measured, anchors=anchors, mounts=mounts)


def keeping_scale(evidence: Evidence, sensor: str, before: Values, after: Values) -> float:
    """The `range_scale` with which the other values leave the sensor's ranges as long on average."""
    name = f"{sensor}.range_scale"
    own = [
        r
        for r in evidence.readings
        if r.sensor == sensor and r.kind in (kinds.POINTS, kinds.RANGES)
    ]
    values = dict(after)
    for _ in range(3 if own else 0):
        ranges = _corrected(own[0], before, values).measured[:, 0]
        values[name] *= float(ranges.sum() / own[0].measured[:, 0].sum())
    return values[name]
