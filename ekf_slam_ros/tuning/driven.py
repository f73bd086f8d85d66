"""What the filter learnt online, as the initial values of a fit."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ekf_slam_ros.models.quantities import ABOUT_MEAN, LANDMARK_BIASES, landmark_in
from ekf_slam_ros.settings.definitions import (
    FIX_NOISE,
    LEARNT_BIASES,
    ODOMETRY_CALIBRATION,
    prefix_of,
)
from ekf_slam_ros.settings.parsing import parse_settings
from ekf_slam_ros.slam.state.reported_pose import shared_errors
from ekf_slam_ros.slam.state.robot import Robot
from ekf_slam_ros.slam.state.storing.learnt import learnt
from ekf_slam_ros.tuning.biases import MOUNT
from ekf_slam_ros.tuning.noise import Values

_SIGNIFICANT = 4.0  # standard deviations
_CENTRED = [item.name for item in ABOUT_MEAN]
_EACH_RUN = (*ODOMETRY_CALIBRATION, "rotation_centre", "sideways_scale", *FIX_NOISE)
_EACH_RUN += tuple(item.name for item in LANDMARK_BIASES)


def driven_values(robots: Sequence[Robot], ran_with: Values) -> dict[str, float]:
    """The noise values that have changed, and the biases that have changed significantly."""
    values = {}
    for robot in robots:
        found, scale = learnt(robot), f"{prefix_of(robot.name)}odometry.scale_stddev"
        values[scale] = max(shared_errors(robot)[2], ran_with[scale])
        for block, own, name, value, stddev in _numbers(found):
            if own in _EACH_RUN or landmark_in(name) or value == ran_with[name]:
                continue
            if own not in LEARNT_BIASES or abs(value - ran_with[name]) > _SIGNIFICANT * stddev:
                values[name] = value
                if own in _CENTRED and (scale := f"{block}.range_scale") in found:
                    values[scale] = found[scale]["value"]  # keeps the mean range the same
    return values


def _numbers(found: Mapping[str, Any]) -> Iterator[tuple[str, str, str, float, float]]:
    """Each one's block, parameter, name among the `Values`, value and deviation."""
    for name, entry in found.items():
        (block, _, own), value, stddev = name.rpartition("."), entry["value"], entry["stddev"]
        if own == "mount_correction":
            for part in (1, 2):
                yield block, own, f"{block}.{MOUNT[part]}", value[part], stddev[part]
        else:
            yield block, own, name, value, stddev


def frozen(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Parameters with online learning off, so that a run's record can be fitted at known values."""
    given = dict(parameters)
    for robot, own in parse_settings(parameters).members.items():
        blocks: dict[str, Any] = {"odometry": own.odometry, **own.sensor}
        for name, block in blocks.items():
            prefix = f"{prefix_of(robot)}{name}"
            for key in {*block.learn} - {*_EACH_RUN}:
                value = getattr(block, key)
                given[f"{prefix}.{key}"] = [0.0, 0.0, 0.0] if value is None else value
            given[f"{prefix}.learn"] = [key for key in block.learn if key in _EACH_RUN]
    return given
