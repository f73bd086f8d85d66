"""Runs the filter over a bag, refines what it learnt, and checks the result with a replay."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from ekf_slam_ros.diagnosis.findings import BAD, GOOD
from ekf_slam_ros.errors import UserError
from ekf_slam_ros.io.bags.excerpts import FewerScans
from ekf_slam_ros.io.bags.reader import Bag
from ekf_slam_ros.io.messages.anonymous import LASER_SCAN
from ekf_slam_ros.mending import mended
from ekf_slam_ros.replay import Result, replay
from ekf_slam_ros.settings.definitions import ODOMETRY_CALIBRATION, ODOMETRY_NOISE, prefix_of
from ekf_slam_ros.settings.parsing import parse_settings
from ekf_slam_ros.slam.history.factor_builder import FactorBuilder
from ekf_slam_ros.slam.history.robot_log import RobotLog
from ekf_slam_ros.slam.history.smoother import recorded_on
from ekf_slam_ros.slam.inputs.stored_map import LEFT_OUT
from ekf_slam_ros.slam.state.robot import Robot
from ekf_slam_ros.slam.state.storing.learnt import starting_values
from ekf_slam_ros.tuning.conclusions import (
    Learnt,
    Tuned,
    as_driven,
    as_parameters,
    as_values,
    conclude,
)
from ekf_slam_ros.tuning.driven import driven_values, frozen
from ekf_slam_ros.tuning.fitter import Fitter
from ekf_slam_ros.tuning.noise import Values
from ekf_slam_ros.tuning.speeds import Speeds
from ekf_slam_ros.tuning.validation import Baseline

STAGES = 14
"""How many times `tune` calls `tick`."""

_replay = partial(replay, record=True, trace=True, pose_period=1.0)
_TRIAL = {"map.save": "", "filter": "invariant"}
_MIN_READINGS = 200  # readings
# M plus rad; errors persist over one or two, and a fit is validated on twelfths of the run.
_MIN_TRAVEL = 30.0
_HEALTHY = 0.7  # share of the readings that a run with correct noise uses
_MAX_DROP = 0.05  # a drop in that share by more than this is a regression
_DOUBLED = 1.02  # times as many landmarks; runs that close the same loops differ by less
_RETRIES = (10.0, 0.1)  # factors on the noise, tried if the share is below `_HEALTHY`
_NOISES = (
    *ODOMETRY_NOISE,
    *(f"{name}_stddev" for name in ("range", "bearing", "lateral", "yaw", "line", "position")),
    "range_stddev_per_meter",
)


def tune(
    bag: Bag,
    parameters: Mapping[str, Any],
    tick: Callable[[], object] = lambda: None,
    kept: Collection[str] | None = None,
) -> Tuned:
    """First remedies the set-up, as `mended` does given `kept`. No noise value can replace that."""
    bag = FewerScans(bag)
    first, remedies = mended(partial(_replay, bag), {**parameters, **_TRIAL}, kept)
    if faults := [item.text for item in first.findings if item.is_fault and item.level == BAD]:
        raise UserError(f"the set-up is at fault, and no noise would mend that. {' '.join(faults)}")
    tuned = _fit(bag, {**parameters, **remedies}, first, tick)
    tuned.changes[:0] = [
        item.text for item in first.findings if item.is_fault and item.level == GOOD
    ]
    return tuned


def _fit(
    bag: Bag, parameters: Mapping[str, Any], first: Result, tick: Callable[[], object]
) -> Tuned:
    """Returns the first that a replay confirms: the fit, what was learnt online, or no change."""
    trials = _Trials(bag, parameters)
    values, driven = _workable_start(partial(trials.run, learns=True), trials.given, first)
    drivers = _joined(driven)
    if not any(
        r.journal and (r.journal.sightings or r.journal.fixes or r.journal.teammate_sightings)
        for r in drivers
    ):
        raise UserError(_nothing_to_learn(driven))

    baseline = Baseline(first)

    def regression(tuned: Tuned, must_gain: bool = False) -> str:
        result = _replay(bag, parse_settings(tuned.parameters | _TRIAL))
        return _regression(driven, result) or baseline.objection(result, must_gain)

    if not (why := _reason_not_to_fit(drivers, bag, driven.summary["topics"])):
        fitted = trials.fit(values, driven, tick)
        why = "the fitted values reject every reading" if fitted is None else regression(fitted)
        tick()
        if fitted is not None and not why:
            return fitted
    tuned = as_driven(parameters, drivers, f"anything beyond what driving learns: {why}")
    if why := regression(tuned, must_gain=True):
        why = f"better values than the given ones. With what driving learns, {why}"
        return Tuned(dict(parameters), unknown=[*tuned.unknown, why])
    return tuned


class _Trials:
    """Replays of one bag with other values, and the fits to them."""

    def __init__(self, bag: Bag, parameters: Mapping[str, Any]) -> None:
        self._bag, self._parameters, self._fixed = bag, parameters, dict[str, Any](_TRIAL)
        self._settings = settings = parse_settings(parameters)
        layout = {
            f"{prefix_of(name)}sensors": own.sensors for name, own in settings.members.items()
        }
        self.given = as_values(settings)
        self._defaults = as_values(parse_settings({"robots": settings.robots, **layout}))

    def run(self, values: Values, learns: bool = False) -> Result:
        changes = as_parameters(values, self.given, self._settings)
        trial = {**self._parameters, **changes, **self._fixed}
        return _replay(self._bag, parse_settings(trial if learns else frozen(trial)))

    def fit(self, values: Values, driven: Result, tick: Callable[[], object]) -> Tuned | None:
        """The first run may have mismatched landmarks, so a second, with the fitted values,
        decides."""
        start = self.given | driven_values(_joined(driven), values)
        values = {**values, **{k: value for k, value in start.items() if value != self.given[k]}}
        for robot in _joined(driven):
            self._fixed |= _calibration_of(robot)
        if (outcome := self._learn(values, start, self.run(values), True, tick)) is None:
            raise UserError(_nothing_to_learn(driven))
        result = self.run(outcome.values)
        outcome = self._learn(outcome.values, start, result, False, tick)
        return conclude(self._parameters, start, outcome, _joined(result)) if outcome else None

    def _learn(
        self, values: Values, start: Values, result: Result, first: bool, tick: Callable[[], object]
    ) -> Learnt | None:
        def fitter(*robots: Robot) -> Fitter:
            return Fitter(
                FactorBuilder(result.world, *robots), values, self.given, start, self._defaults
            )

        tick()
        if not ((robots := _joined(result)) and (whole := fitter(*robots)).sensors):
            return None
        if len(robots) == 1 or not all(map(_stands_alone, robots)):
            findings = [whole.learn(first, tick)]
            return Learnt(whole.values, findings, whole.sensors, whole.unscaled)
        findings, learnt, calls = [], dict(values), count(1)
        for own in map(fitter, robots):
            findings.append(own.learn(first, lambda: next(calls) % len(robots) or tick()))
            learnt |= {name: value for name, value in own.values.items() if value != values[name]}
        whole.match_scales(learnt)
        return Learnt(whole.values, findings, whole.sensors, whole.unscaled)


def _calibration_of(robot: Robot) -> dict[str, Any]:
    """Initial odometry calibration. On a single curve the turn scale looks like drift, so it is
    fixed."""
    odometry, found = f"{prefix_of(robot.name)}odometry", starting_values(robot)
    if (stddevs := f"{odometry}.calibration_stddev") not in found:
        return {}
    if Speeds(RobotLog(robot).odometry()).steers:
        names = [stddevs, *(f"{odometry}.{name}" for name in ODOMETRY_CALIBRATION)]
        return {name: found[name] for name in names if name in found}
    scale, _, drift = np.sqrt(robot.calibration.prior_variance[:3]).tolist()
    return {stddevs: [scale, 0.0, drift]}


def _regression(before: Result, after: Result) -> str:
    """Why the later run is worse, or "". Without ids, a missed loop maps its landmarks twice."""
    known = {item.cause for item in before.findings if item.level == BAD}
    if faults := [i.cause for i in after.findings if i.level == BAD and i.cause not in known]:
        return f"the values found lead to the finding '{faults[0]}'"
    if (used := _used_share(after)) < (usual := _used_share(before)) - _MAX_DROP:
        return f"the values found fit only {used:.0%} of the readings, down from {usual:.0%}"
    if _DOUBLED * len(_named(after)) < len(_named(before)):
        return "the values found map fewer landmarks"
    if not _named(after) and len(after.map.landmarks) > _DOUBLED * len(before.map.landmarks):
        return "the values found map more landmarks twice"
    return ""


def _reason_not_to_fit(robots: Sequence[Robot], bag: Bag, read: Collection[str]) -> str:
    if max(robot.waypoint.travel for robot in robots) < _MIN_TRAVEL:
        return "the drive is too short to check a fit on"
    if any(robot.calibration.held is not None for robot in robots):
        return "ranges to unsurveyed beacons leave too much unobservable"
    if any(topic.type == LASER_SCAN and name in read for name, topic in bag.topics.items()):
        return "a scan's features repeat their errors at each visit, which a fit cannot see"
    return ""


def _named(result: Result) -> set[object]:
    used = (item for item in result.map.landmarks if item.health.state not in LEFT_OUT)
    return {item.id for item in used if item.id is not None}


def _joined(result: Result) -> list[Robot]:
    robots = [run.robot for run in result.runs.values()]
    return recorded_on(result.world.home, robots)


def _stands_alone(robot: Robot) -> bool:
    """Whether a robot's own readings suffice for a fit. Fitting a whole team takes far longer."""
    journal = robot.journal
    assert journal is not None
    own = sum(map(len, (*journal.sightings.values(), *journal.fixes.values())))
    return own >= max(_MIN_READINGS, sum(map(len, journal.teammate_sightings.values())))


def _workable_start(
    run: Callable[[Values], Result], given: dict[str, float], first: Result
) -> tuple[dict[str, float], Result]:
    """Tries other noise values if the given ones are so wrong that most readings are rejected."""
    best = given, first
    for factor in _RETRIES:
        if _used_share(best[1]) >= _HEALTHY:
            break
        scaled = {
            name: min(value * factor, 100.0) if name.rpartition(".")[2] in _NOISES else value
            for name, value in given.items()
        }
        result = run(scaled)
        if _used_share(result) > _used_share(best[1]) + 0.1:
            best = scaled, result
    return best


def _used_share(result: Result) -> float:
    used = rejected = 0
    for topic in result.summary["topics"].values():
        counts = topic.get("sightings") or (topic if "outlier" in topic["dropped"] else None)
        if counts is not None:
            used += counts["used"]
            reasons = "outlier", "ambiguous", "unconfirmed"
            rejected += sum(counts["dropped"].get(reason, 0) for reason in reasons)
    return used / (used + rejected) if used + rejected else 1.0


def _nothing_to_learn(result: Result) -> str:
    causes = [*result.summary["notes"]]
    for topic in result.summary["topics"].values():
        causes += topic.get("explanations", {}).values()
    cause = causes[0] if causes else "no sensor gave 20 usable sightings or fixes"
    return f"there is nothing to compare the odometry with: {cause}"
