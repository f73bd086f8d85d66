"""What a robot has learnt while driving, by the names of its parameters."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ekf_slam_ros.models.quantities import (
    CALIBRATION,
    LANDMARK_BIASES,
    TILT,
    WITH_STDDEV,
    landmark_in,
    parameter_of,
)
from ekf_slam_ros.settings.definitions import ODOMETRY_CALIBRATION, SensorSettings, prefix_of
from ekf_slam_ros.slam.state.errors.calibration import CALIBRATION_STDDEV, NAMES
from ekf_slam_ros.slam.state.reported_pose import shared_errors
from ekf_slam_ros.slam.state.robot import Robot

DAY_TO_DAY = tuple(item.jump for item in CALIBRATION[:3])
"""The deviation of the odometry's calibration from one run to the next."""
_MISATTRIBUTED = 0.5  # of a calibration's change; timing errors and slip explain a part of it
_SHARED = ("time_stddev", "heading_stddev", "scale_stddev")


def learnt(robot: Robot) -> dict[str, dict[str, Any]]:
    """By parameter name, a `value` and its `stddev`."""
    calibration = robot.calibration
    values, stddev = calibration.lasting.tolist(), calibration.stddev.tolist()
    wheels = {v: (values[k], stddev[k]) for k, v in NAMES.items() if calibration.prior_variance[k]}
    blocks: dict[str, dict[str, tuple[Any, Any]]] = {
        "odometry": wheels | robot.odometry_noise.learnt()
    }
    for name, biases in robot.biases.items():
        blocks[name] = biases.learnt() | robot.learners.get(name, robot.noise[name].learnt)()
    return {
        f"{prefix_of(robot.name)}{block}.{name}": {"value": value, "stddev": deviation}
        for block, found in blocks.items()
        for name, (value, deviation) in found.items()
    }


def as_lists(name: str, given: SensorSettings, values: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters of that sensor which state its landmarks' `values`, beside the given ones."""
    changed = {found: value for key, value in values.items() if (found := landmark_in(key))}
    if not changed:
        return {}
    ids = [*dict.fromkeys([*given.landmark_ids, *sorted(key for _, key in changed)])]
    return {f"{name}.landmark_ids": ids} | {
        f"{name}.{item.name}": [
            changed.get((item, key), given.of_landmark(item, key)) for key in ids
        ]
        for item in LANDMARK_BIASES
    }


def starting_values(robot: Robot) -> dict[str, Any]:
    """The parameters with which the next run goes on learning from where this one is."""
    prefix, settings, found = prefix_of(robot.name), robot.settings, learnt(robot)
    values = {name: entry["value"] for name, entry in found.items() if not landmark_in(name)}
    for name, sensor in settings.sensor.items():
        own = robot.biases[name].of_landmarks.learnt().items()
        values |= as_lists(prefix + name, sensor, {key: value for key, (value, _) in own})

    def next_stddevs(block: str, names: tuple[str, ...], first: Any, drift: Any) -> list[float]:
        known = [found.get(f"{prefix}{block}.{name}", {}).get("stddev") for name in names]
        known = [own[-1] if isinstance(own, list) else own for own in known]
        parts = zip(known, first, drift, strict=True)
        return [wide if own is None else math.hypot(own, more) for own, wide, more in parts]

    if robot.calibration.is_learning:
        first = settings.odometry.calibration_stddev or CALIBRATION_STDDEV
        changes = (robot.calibration.lasting - robot.calibration.prior[0])[:3]
        drift = np.hypot(DAY_TO_DAY, _MISATTRIBUTED * changes).tolist()
        stddevs = next_stddevs("odometry", ODOMETRY_CALIBRATION, first, drift)
        values[f"{prefix}odometry.calibration_stddev"] = stddevs
    for name, shared in zip(_SHARED, shared_errors(robot), strict=True):
        if shared > getattr(settings.odometry, name):
            values[f"{prefix}odometry.{name}"] = shared
    for name, sensor in settings.sensor.items():
        if robot.biases[name].opened:
            given = sensor.calibration_stddev or ()
            has_tilt = len(given) == len(WITH_STDDEV) or robot.biases[name].is_tilted
            items = [item for item in WITH_STDDEV if has_tilt or item not in TILT]
            names, usual, jumps = zip(
                *((parameter_of(item), item.stddev, item.jump) for item in items), strict=True
            )
            stddevs = next_stddevs(name, names, given + usual[len(given) :], jumps)
            values[f"{prefix}{name}.calibration_stddev"] = stddevs
    blocks: dict[str, Any] = {"odometry": settings.odometry, **settings.sensor}
    for name, block in blocks.items():
        if starts := [own for own in block.learn if f"{prefix}{name}.{own}" in values]:
            values[f"{prefix}{name}.learn"] = starts
    return values
