"""Turns the fitted values into parameters, and lists what changed and what is undetermined."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ekf_slam_ros.geometry.spatial import from_planar, to_planar
from ekf_slam_ros.io.text.params_writer import rounded
from ekf_slam_ros.settings.definitions import FIX_NOISE, ODOMETRY_CALIBRATION, Settings, prefix_of
from ekf_slam_ros.settings.parsing import effective_parameters, parse_settings, slots
from ekf_slam_ros.settings.values import checked
from ekf_slam_ros.slam.state.errors.calibration import CALIBRATION_STDDEV
from ekf_slam_ros.slam.state.reported_pose import UNIFORM_SHARE
from ekf_slam_ros.slam.state.robot import Robot
from ekf_slam_ros.slam.state.storing.learnt import DAY_TO_DAY, as_lists, starting_values
from ekf_slam_ros.tuning.biases import MOUNT, quantity_of
from ekf_slam_ros.tuning.fitter import Findings
from ekf_slam_ros.tuning.noise import STATED_FACTOR, Values

_VAGUE = 0.5  # deviation of a noise's logarithm, beyond which it counts as undetermined
_COMPATIBLE = 4.0  # twice the log-likelihood
_SHOWN = 0.25  # of a bias's prior deviation
_SMOOTH, _MAX_CORRELATED = 0.5, 0.998  # shares of a receiver's variance
_MARGIN = 1.5  # on a deviation; the constant error is taken to be about as large as the rest
_RANGE_SCALE_STDDEV = 0.015
_SHARED_ERRORS = {
    "mount_yaw": (
        "odometry.heading_stddev",
        1.0,
        "whether the sensor is turned on the base, or the base's frame against the wheels",
    ),
    "time_offset": (
        "odometry.time_stddev",
        UNIFORM_SHARE,
        "whether the sensor's stamps are off, or the odometry's",
    ),
}


@dataclass
class Learnt:
    values: Values
    findings: list[Findings]
    """One for the whole run, or one for each robot."""
    heard: Collection[str]
    unscaled: list[str]


@dataclass
class Tuned:
    parameters: dict[str, Any]
    changes: list[str] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)
    """What the bag could not determine."""


def as_values(settings: Settings) -> dict[str, float]:
    """Every number that tuning might change, with a mount's correction as three."""
    values = {k: v for k, v in effective_parameters(settings).items() if isinstance(v, float)}
    for name, sensor in settings.all_sensors.items():
        parts = zip(MOUNT, sensor.mount_correction or (0.0,) * 3, strict=True)
        values |= {f"{name}.{part}": value for part, value in parts}
        values[f"{name}.{STATED_FACTOR}"] = 1.0
    return values


def as_parameters(values: Values, given: Values, settings: Settings) -> dict[str, Any]:
    """The values that differ from the given ones, within their limits."""
    parameters: dict[str, Any] = {}
    for name, _, _, spec in slots(settings):
        if name in values and values[name] != given[name]:
            parameters[name] = checked(name, min(max(values[name], spec.low), spec.high), spec)
    for sensor in settings.all_sensors:
        new, old = ([side[f"{sensor}.{part}"] for part in MOUNT] for side in (values, given))
        if new != old:
            parameters[f"{sensor}.mount_correction"] = new
    return parameters


def conclude(
    parameters: Mapping[str, Any], start: Values, outcome: Learnt, robots: Sequence[Robot]
) -> Tuned:
    """`start` has the values that the filter learnt online."""
    settings, heard = parse_settings(parameters), outcome.heard
    given, tuned = as_values(settings), Tuned(dict(parameters))
    values = dict(start)
    for findings in outcome.findings:
        fitted = {*findings.noise.stddevs, *findings.offsets.names, *findings.switches}
        fitted.update(f"{sensor}.range_scale" for sensor in findings.unscaled)
        values |= {name: outcome.values[name] for name in fitted}
        values = _without_guesses(values, start, findings, tuned.unknown)
        tuned.unknown += [
            f"{what}: a fit predicts the rest of the bag no better" for what in findings.refused
        ]
    tuned.unknown += _open_questions(settings, outcome, [prefix_of(r.name) + r.imu for r in robots])
    values |= _receivers(values, given, settings) | _with_margin(values, start, settings)
    learnt = as_parameters(values, given, settings)
    for name in settings.all_sensors:  # a receiver's errors differ from drive to drive
        if starts := [own for own in FIX_NOISE if f"{name}.{own}" in learnt]:
            learnt[f"{name}.learn"] = starts
    fitted_biases = [pair for item in outcome.findings for pair in item.landmark_biases.items()]
    for name, own_settings in settings.all_sensors.items():
        found = {key: value for (sensor, key), value in fitted_biases if sensor == name}
        learnt |= as_lists(name, own_settings, found)
    for robot in robots:
        prefix = prefix_of(robot.name)
        own = [name for name in robot.settings.sensors if prefix + name in heard]
        learnt |= _calibration(robot, tuned.unknown)
        learnt |= _shared_errors(values, given, robot, own, tuned.unknown)
        if outcome.unscaled and (scale := f"{prefix}odometry.scale") in learnt:
            stddev = min(UNIFORM_SHARE * abs(learnt[scale] - given[scale]), _RANGE_SCALE_STDDEV)
            learnt[f"{scale}_stddev"] = max(stddev, values[f"{scale}_stddev"])
        for sensor in own:
            _fold_into_mount(learnt, sensor, robot)
    return _written(tuned, learnt)


def as_driven(parameters: Mapping[str, Any], robots: Sequence[Robot], why: str) -> Tuned:
    """The parameters that the filter learnt online, with no fit."""
    learnt = {k: v for robot in robots for k, v in starting_values(robot).items()}
    return _written(Tuned(dict(parameters), unknown=[why]), learnt)


def _receivers(values: Values, given: Values, settings: Settings) -> dict[str, float]:
    """A receiver that smooths its fixes may be off for a whole drive, which no bag shows. So it
    keeps its given total variance, and all but the observed white noise counts as correlated."""
    found = {}
    for name in settings.all_sensors:
        size, share = f"{name}.position_stddev", f"{name}.wander_share"
        part = min(values[size] / given[size], values[f"{name}.{STATED_FACTOR}"])
        is_overstated = values[f"{name}.{STATED_FACTOR}"] ** 2 < _SMOOTH
        if part < 1 and (values[share] > _SMOOTH or is_overstated):
            found[size] = max(values[size], given[size])
            found[share] = min(1 - (1 - values[share]) * part**2, _MAX_CORRELATED)
            found[f"{name}.wander_time"] = max(
                values[f"{name}.wander_time"], given[f"{name}.wander_time"]
            )
    return found


def _with_margin(values: Values, start: Values, settings: Settings) -> dict[str, float]:
    """Persistent errors have a part that lasts the whole drive. A fit absorbs it in the landmark's
    position, so a margin is added for it."""
    return {
        key: _MARGIN * values[key]
        for name in settings.all_sensors
        for own in ("range_stddev", "range_stddev_per_meter", "bearing_stddev", "lateral_stddev")
        if values[f"{name}.persistent_share"] and values[key := f"{name}.{own}"] != start[key]
    }


def _written(tuned: Tuned, learnt: Mapping[str, Any]) -> Tuned:
    settings = parse_settings(tuned.parameters)
    before = effective_parameters(settings)
    for name, *_ in slots(settings):
        if name in learnt and name.endswith(".learn"):
            listed = [
                own for own in tuned.parameters.get(name) or () if f"{name[:-5]}{own}" not in learnt
            ]
            tuned.parameters[name] = [*dict.fromkeys([*listed, *learnt[name]])]
        elif name in learnt and (new := rounded(name, learnt[name])) != (old := before[name]):
            tuned.parameters[name] = new
            if new != [] or old is not None:
                shown = ["unset" if value in (None, []) else value for value in (old, new)]
                tuned.changes.append("{}: {} -> {}".format(name, *shown))
    kept = tuned.parameters.items()
    tuned.parameters = {k: value for k, value in kept if value != [] or k.endswith("sensors")}
    return tuned


def _without_guesses(
    values: dict[str, float], given: Values, findings: Findings, unknown: list[str]
) -> dict[str, float]:
    """Puts back each noise that the bag fits as well with its given value."""
    cost = findings.likelihood.cost(values)
    for name, stddev in findings.noise.stddevs.items():
        if stddev <= _VAGUE or name.endswith(STATED_FACTOR):
            continue
        as_given = values | {name: given[name]}
        if findings.likelihood.cost(as_given) < cost + _COMPATIBLE:
            values = as_given
            unknown.append(f"{name}: it hardly shows in this bag; left as it was")
        else:
            unknown.append(f"{name}: only to within a factor of {math.exp(stddev):.1f}")
    return values


def _open_questions(settings: Settings, outcome: Learnt, imus: Collection[str]) -> list[str]:
    questions = [
        "the overall scale, without GPS or a known map: the ranges of "
        f"'{sensor}' are taken to be right on average, and the odometry is scaled to them"
        for sensor in outcome.unscaled
    ]
    stddevs: dict[str, float] = {}
    for findings in outcome.findings:
        stddevs.update(zip(findings.offsets.names, findings.offsets.stddevs, strict=True))
    for sensor in settings.all_sensors:
        if sensor in imus:
            questions.append(f"the noise of '{sensor}'; its bias is learnt anew in each run")
        elif sensor not in outcome.heard:
            questions.append(f"anything about '{sensor}': the filter could use too little of it")
        elif f"{sensor}.time_offset" not in stddevs:
            questions.append(f"{sensor}.time_offset: the speed and the turn rate never change")
    for name, stddev in stddevs.items():
        if stddev > _SHOWN * quantity_of(name).stddev:
            questions.append(f"{name.replace('mount_', 'mount ')}: only to within {2 * stddev:.2g}")
    if any(own.odometry.use_covariance for own in settings.members.values()):
        questions.append(
            "the odometry's noise: 'odometry.use_covariance' takes it from the messages"
        )
    return questions


def _shared_errors(
    values: Values, given: Values, robot: Robot, heard: Collection[str], unknown: list[str]
) -> dict[str, float]:
    """Only a sensor's offset from the odometry is observable. If all differ, odometry may be wrong.

    Forward is where the wheels go, unless a pose was given, which may mean another forward.
    """
    learnt, prefix = {}, prefix_of(robot.name)
    for bias in ["time_offset"] + ["mount_yaw"] * robot.has_given_pose if heard else ():
        name, factor, question = _SHARED_ERRORS[bias]
        name, biases = prefix + name, [f"{prefix}{sensor}.{bias}" for sensor in heard]
        shared = min(abs(values[own] - given[own]) for own in biases)
        if factor * shared > given[name]:
            learnt[name] = factor * shared
            unknown.append(f"{question}. The sensor is corrected; if that is right, zero {name}")
    return learnt


def _calibration(robot: Robot, unknown: list[str]) -> dict[str, Any]:
    """The filter's calibration, whose Jacobians use steady speeds. The smoother's turn scale comes
    out too low when odometry and motion disagree over fractions of a second."""
    if not robot.calibration.is_learning:
        return {}
    odometry = f"{prefix_of(robot.name)}odometry"
    stddevs = np.hypot(robot.calibration.stddev[:3], DAY_TO_DAY)
    if not robot.calibration.prior_variance[1]:
        unknown.append(f"{odometry}.turn_scale: the robot keeps to one curve; left as it was")
        stddevs[1] = CALIBRATION_STDDEV[1]
    learnt = {
        f"{odometry}.{name}": robot.calibration.named()[name] for name in ODOMETRY_CALIBRATION
    }
    kept = robot.calibration.to_keep()
    if robot.calibration.has_free_centre:
        learnt[f"{odometry}.rotation_centre"] = kept["rotation_centre"]
    if "sideways_scale" in kept:
        learnt[f"{odometry}.sideways_scale"] = kept["sideways_scale"]
    return learnt | {f"{odometry}.calibration_stddev": stddevs.tolist()}


def _fold_into_mount(learnt: dict[str, Any], sensor: str, robot: Robot) -> None:
    """A level, fixed sensor gets a whole `mount`, which stays right if its TF is mended later."""
    assert robot.journal is not None
    name = f"{prefix_of(robot.name)}{sensor}.mount_correction"
    mount = robot.journal.mounts.get(sensor)
    if name not in learnt or mount is None:
        return
    if np.allclose(from_planar(to_planar(mount))[:3, :3], mount[:3, :3], atol=1e-4):
        ran_with = robot.settings.sensor[sensor].mount_correction or (0.0,) * 3
        whole = to_planar(mount) - ran_with + learnt[name]
        learnt[name.removesuffix("_correction")] = whole.tolist()
        learnt[name] = []
