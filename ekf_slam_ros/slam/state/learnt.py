"""What a robot has learnt while driving, by the names of its parameters."""

from typing import Any

from ekf_slam_ros.settings.definitions import ODOMETRY_CALIBRATION, prefix_of
from ekf_slam_ros.slam.state.robot import Robot


def learnt(robot: Robot) -> dict[str, dict[str, Any]]:
    """Each a `value` and its `stddev`."""
    calibration = robot.calibration
    names = dict(enumerate(ODOMETRY_CALIBRATION)) | {5: "rotation_centre"}
    values, stddev = calibration.lasting.tolist(), calibration.stddev.tolist()
    wheels = {v: (values[k], stddev[k]) for k, v in names.items() if calibration.prior_variance[k]}
    blocks: dict[str, dict[str, tuple[Any, Any]]] = {"odometry": wheels | robot.odometry_noise.learnt()}
    for name, biases in robot.biases.items():
        blocks[name] = biases.learnt() | robot.learners.get(name, robot.noise[name].learnt)()
    return {
        f"{prefix_of(robot.name)}{block}.{name}": {"value": value, "stddev": spread}
        for block, found in blocks.items()
        for name, (value, spread) in found.items()
    }
