"""How far a run's live path is from a smoothed one, with its sensors and through their outages.

The likelihood scores the prediction of the next reading. That says little of a long outage, where
the heading and the calibration decide, or of a filter that its noise leads to wrong matches.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.ellipse import CHI_SQUARE_95
from ekf_slam_ros.geometry.pose import as_complex, compose, poses_at, transform_points
from ekf_slam_ros.geometry.rigid_fit import rigid_fit
from ekf_slam_ros.io.text.trajectory import covariances
from ekf_slam_ros.replay import Result, Run
from ekf_slam_ros.settings.definitions import ODOMETRY_NOISE
from ekf_slam_ros.slam.history.robot_log import RobotLog
from ekf_slam_ros.slam.inputs.records import UNKNOWN_VARIANCE
from ekf_slam_ros.smoothing.track import Track

_OUTAGES = 24
_LENGTH = 0.2  # of the run's travel, so that five outages do not overlap
_MARGIN = 1.05  # half of what a user would notice, as the smoothed path has errors of its own
_CHANCE = 1 + (_LENGTH / 4) ** 0.5  # one deviation of an RMS over five independent planar errors
_SAME = 0.002  # m


class Errors(NamedTuple):
    live: float
    """The RMS distance [m]."""
    blind: float
    """That at the end of a stretch that is dead-reckoned with the live calibration."""
    outside: float
    """The share of poses whose 95% ellipse misses the smoothed path."""
    share: float = 0.0
    """The live error's correlation time, as a share of the run."""


class Baseline:
    """The run that others have to beat. All runs must have been recorded and traced."""

    def __init__(self, result: Result) -> None:
        self._paths = _smoothed_paths(result)
        self._errors = _errors_against(result, self._paths)
        # Noise that was learnt is about right, so a tie goes to it. Noise that was given may be
        # far off and still do well by luck, if its error is only a draw or two of drift.
        learnt = (run.robot.settings.odometry.learn for run in result.runs.values())
        is_given = all({*ODOMETRY_NOISE}.isdisjoint(own) for own in learnt)
        self._luck = 1 + self._errors.share**0.5 * is_given

    def objection(self, result: Result, must_gain: bool) -> str:
        """Why that run is no better, or "". Either smoothed path may be the wrong one, so it is
        held against both, and its smaller errors count."""
        own = _errors_against(result, _smoothed_paths(result))
        live, blind, outside, _ = map(min, own, _errors_against(result, self._paths))
        before = self._errors
        if live > max(_MARGIN, self._luck) * before.live + _SAME:
            return f"the pose strays {live:.3g} m from the smoothed path, up from {before.live:.3g}"
        if blind > _CHANCE * self._luck * before.blind + _SAME:
            return f"an outage of the sensors ends {blind:.3g} m off, up from {before.blind:.3g}"
        if outside > max(before.outside, 0.05):  # a consistent filter has less than its 5%
            return f"the 95% ellipse misses the smoothed path {outside:.0%} of the time"
        if must_gain and _MARGIN * live > before.live and _MARGIN * blind > before.blind:
            return "the pose is no better, with the sensors or through an outage"
        return ""


def _smoothed_paths(result: Result) -> dict[str, Array]:
    result.smooth()
    return {name: run.smoothed for name, run in result.runs.items() if run.smoothed is not None}


def _errors_against(result: Result, references: Mapping[str, Array]) -> Errors:
    """A team's errors are its robots' mean."""
    each = [_errors(run, references[k]) for k, run in result.runs.items() if k in references]
    return Errors(
        *np.mean([own for own in each if own] or [Errors(0.0, 0.0, 0.0)], axis=0).tolist()
    )


def _errors(run: Run, reference: Array) -> Errors | None:
    rows, log = run.trajectory, RobotLog(run.robot)
    first, last = max(reference[0, 0], log.start), min(reference[-1, 0], log.end)
    is_placed = np.minimum.accumulate(rows[::-1, 4] < UNKNOWN_VARIANCE)[::-1]
    if len(rows := rows[is_placed & (rows[:, 0] > first) & (rows[:, 0] < last)]) < _OUTAGES:
        return None
    places = poses_at(reference, rows[:, 0])[:, :2]
    gaps = (rows[:, 1:3] - places)[:, :, None]
    nees = (gaps * np.linalg.solve(covariances(rows)[:, :2, :2], gaps)).sum(axis=(1, 2))
    errors, starts = rows[:, 1:3] - places, rows[:, :4]
    if not run.robot.map.anchored:  # the map's own drift is no part of an outage's
        errors = rows[:, 1:3] - transform_points(rigid_fit(places, rows[:, 1:3]), places)
        starts = np.c_[rows[:, 0], poses_at(reference, rows[:, 0])]
    travel = np.append(0.0, np.hypot(*np.diff(places, axis=0).T).cumsum())
    shares = np.linspace(0.0, 1 - _LENGTH, _OUTAGES)[:, None] + (0.0, _LENGTH)
    spans = travel.searchsorted(shares * travel[-1]).clip(0, len(rows) - 1)
    ends = [*_dead_reckoned(run, log, starts[spans[:, 0]], rows[spans[:, 1], 0])]
    drifts = np.array(ends)[:, :2] - places[spans[:, 1]]
    outside = float(np.mean(nees > CHI_SQUARE_95))
    power = abs(np.fft.fft(as_complex(errors))) ** 2 + 1e-30
    return Errors(_rms(errors), _rms(drifts), outside, float(power @ power / power.sum() ** 2))


def _dead_reckoned(run: Run, log: RobotLog, starts: Array, ends: Array) -> Iterator[Array]:
    """The pose at each end's stamp, from its start's row of the trajectory."""
    calibration, steps = log.calibration.copy(), log.odometry()
    learnt = np.zeros((0, 4)) if run.robot.trace is None else run.robot.trace.calibration.rows()
    for start, until in zip(starts, ends, strict=True):
        if len(learnt):
            calibration[:3] = learnt[max(learnt[:, 0].searchsorted(start[0]) - 1, 0), 1:4]
        if until <= start[0]:
            yield start[1:4]
            continue
        track = Track(steps, np.array([steps.stamps[0], start[0], until, steps.stamps[-1]]))
        yield compose(start[1:4], track.edges(calibration, steps.variances)[0][1])


def _rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2) * 2))
