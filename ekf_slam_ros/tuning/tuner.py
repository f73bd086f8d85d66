"""Runs the filter over a bag, refines what it learnt, and checks the result by running it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from ekf_slam_ros.diagnosis.findings import BAD, GOOD
from ekf_slam_ros.errors import UserError
from ekf_slam_ros.io.bags.excerpts import FewerScans
from ekf_slam_ros.io.bags.reader import Bag
from ekf_slam_ros.mending import mended
from ekf_slam_ros.replay import Result, replay
from ekf_slam_ros.settings.definitions import ODOMETRY_CALIBRATION, ODOMETRY_NOISE, prefix_of
from ekf_slam_ros.settings.parsing import parse_settings
from ekf_slam_ros.slam.history.factor_builder import FactorBuilder
from ekf_slam_ros.slam.history.robot_log import RobotLog
from ekf_slam_ros.slam.history.smoother import recorded_on
from ekf_slam_ros.slam.state.learnt import starting_values
from ekf_slam_ros.slam.state.robot import Robot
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

STAGES = 14
"""How often `tune` ticks."""

_TRIAL = {"map.save": "", "filter": "invariant"}
_ENOUGH = 200  # readings
_LEAST_TRAVEL = 30.0  # m and rad; errors persist over one or two, and a fit is checked on twelfths
_HEALTHY = 0.7  # share of the readings that a run with sound noise uses
_SETBACK = 0.05  # of that share
_BEYOND = "anything beyond what driving learns"
_RETRIES = (10.0, 0.1)  # factors on the noise, if it uses fewer
_NOISES = (
    *ODOMETRY_NOISE,
    *(f"{name}_stddev" for name in ("range", "bearing", "yaw", "line", "position")),
    "range_stddev_per_meter",
)


def tune(
    bag: Bag,
    parameters: Mapping[str, Any],
    tick: Callable[[], object] = lambda: None,
    kept: Collection[str] | None = None,
) -> Tuned:
    """Mends the set-up first, as far as `kept` lets `mended`. No noise can stand in for that."""
    bag = FewerScans(bag)
    first, remedies = mended(partial(replay, bag, record=True), {**parameters, **_TRIAL}, kept)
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
    """The first run may have matched badly, so the second, with what was learnt, has the say."""
    settings = parse_settings(parameters)
    given = as_values(settings)
    layout = {f"{prefix_of(name)}sensors": own.sensors for name, own in settings.members.items()}
    usual = as_values(parse_settings({"robots": settings.robots, **layout}))
    fixed: dict[str, Any] = dict(_TRIAL)

    def run(values: Values, learns: bool = False) -> Result:
        trial = {**parameters, **as_parameters(values, given, settings), **fixed}
        return replay(bag, parse_settings(trial if learns else frozen(trial)), record=True)

    def learn(values: Values, result: Result, first: bool) -> Learnt | None:
        tick()
        robots = _joined(result)
        builder = FactorBuilder(result.world, *robots) if robots else None
        whole = Fitter(builder, values, given, start, usual) if builder else None
        if whole is None or not whole.sensors:
            return None
        if len(robots) == 1 or not all(map(_stands_alone, robots)):
            findings = [whole.learn(first, tick)]
            return Learnt(whole.values, findings, whole.sensors, whole.unscaled)
        findings, learnt, calls = [], dict(values), count(1)
        for robot in robots:
            own = Fitter(FactorBuilder(result.world, robot), values, given, start, usual)
            findings.append(own.learn(first, lambda: next(calls) % len(robots) or tick()))
            learnt |= {name: value for name, value in own.values.items() if value != values[name]}
        whole.match_scales(learnt)
        return Learnt(whole.values, findings, whole.sensors, whole.unscaled)

    values, result = _sound_start(lambda values: run(values, learns=True), given, first)
    before, named, drivers = _used_share(result), _named(result), _joined(result)
    start = given | driven_values(drivers, values)
    values = values | {name: value for name, value in start.items() if value != given[name]}
    for robot in drivers:
        odometry, found = f"{prefix_of(robot.name)}odometry", starting_values(robot)
        if (spreads := found.get(f"{odometry}.calibration_stddev")) is not None:
            is_steered = Speeds(RobotLog(robot).odometry()).steers
            names = [f"{odometry}.{name}" for name in ODOMETRY_CALIBRATION]
            fixed |= {name: found[name] for name in names if name in found and is_steered}
            first = np.sqrt(robot.calibration.prior_variance[:3]).tolist()
            fixed[f"{odometry}.calibration_stddev"] = (
                spreads if is_steered else [first[0], 0.0, first[2]]
            )
    if not any(
        r.journal and (r.journal.sightings or r.journal.fixes or r.journal.teammate_sightings)
        for r in drivers
    ):
        raise UserError(_nothing_to_learn(result))
    if why := _unfit_for_fitting(drivers):
        return as_driven(parameters, drivers, f"{_BEYOND}: {why}")
    if (outcome := learn(values, run(values), first=True)) is None:
        raise UserError(_nothing_to_learn(result))
    result = run(outcome.values)
    if (outcome := learn(outcome.values, result, first=False)) is None:
        return as_driven(parameters, drivers, f"{_BEYOND}: the values fitted suit no reading")
    tuned = conclude(parameters, start, outcome, _joined(result))
    trial = replay(bag, parse_settings(tuned.parameters | {"map.save": ""}))
    tick()
    if (after := _used_share(trial)) < before - _SETBACK:
        why = f"the values fitted suit only {after:.0%} of the readings, and these {before:.0%}"
        return as_driven(parameters, drivers, f"{_BEYOND}: {why}")
    if _named(trial) < named:
        return as_driven(parameters, drivers, f"{_BEYOND}: the values fitted map fewer landmarks")
    return tuned


def _unfit_for_fitting(robots: Sequence[Robot]) -> str:
    if max(robot.waypoint.travel for robot in robots) < _LEAST_TRAVEL:
        return "the drive is too short to check a fit on"
    if any(robot.calibration.held is not None for robot in robots):
        return "ranges to beacons that nobody surveyed leave too much open"
    return ""


def _named(result: Result) -> set[object]:
    return {item.id for item in result.map.landmarks if item.id is not None}


def _joined(result: Result) -> list[Robot]:
    robots = [run.robot for run in result.runs.values()]
    return recorded_on(result.world.home, robots)


def _stands_alone(robot: Robot) -> bool:
    """Whether its own landmarks and fixes tell enough. Fitting a whole team takes far longer."""
    journal = robot.journal
    assert journal is not None
    own = sum(map(len, (*journal.sightings.values(), *journal.fixes.values())))
    return own >= max(_ENOUGH, sum(map(len, journal.teammate_sightings.values())))


def _sound_start(
    run: Callable[[Values], Result], given: dict[str, float], first: Result
) -> tuple[dict[str, float], Result]:
    """Tries other noise if the given is so far off that most readings are refused."""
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
    used = doubted = 0
    for topic in result.summary["topics"].values():
        counts = topic.get("sightings") or (topic if "outlier" in topic["dropped"] else None)
        if counts is not None:
            used += counts["used"]
            reasons = "outlier", "ambiguous", "unconfirmed"
            doubted += sum(counts["dropped"].get(reason, 0) for reason in reasons)
    return used / (used + doubted) if used + doubted else 1.0


def _nothing_to_learn(result: Result) -> str:
    causes = [*result.summary["notes"]]
    for topic in result.summary["topics"].values():
        causes += topic.get("explanations", {}).values()
    cause = causes[0] if causes else "no sensor gave 20 usable sightings or fixes"
    return f"there is nothing to compare the odometry with: {cause}"
