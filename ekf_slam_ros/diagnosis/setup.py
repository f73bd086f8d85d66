"""Finds what is wrong with one robot's set-up."""

import numpy as np

from ekf_slam_ros.diagnosis.explanations import EXPLANATIONS
from ekf_slam_ros.diagnosis.findings import Finding
from ekf_slam_ros.diagnosis.inputs import Inputs, Sensor
from ekf_slam_ros.diagnosis.odometry_faults import ODOMETRY_FAULTS
from ekf_slam_ros.diagnosis.sensor_faults import arrival, empty_frame, identities
from ekf_slam_ros.diagnosis.stalls import better_odometry, silence, stalls


def setup_faults(inputs: Inputs) -> list[Finding]:
    """At most one for each sensor, since one fault makes nonsense of the tests that follow it."""
    with np.errstate(all="ignore"):
        if found := [item for unit in ODOMETRY_FAULTS for item in unit(inputs)]:
            return found[:1]
        each = [item for sensor in inputs.sensors if (item := _first_fault(sensor))]
    return [*{str(item.remedy or item.text): item for item in each}.values()]


def _first_fault(sensor: Sensor) -> Finding | None:
    units = empty_frame, arrival, silence, identities, _best_explanation, stalls, better_odometry
    return next((item for unit in units for item in unit(sensor)), None)


def _best_explanation(sensor: Sensor) -> list[Finding]:
    if sensor.mount is None or not np.isfinite(sensor.given).any():
        return []
    # Where the odometry stands, any set-up wins that squashes the scene.
    tried = [
        (sensor.odds(np.where(sensor.is_driven, misses, np.nan)), word)
        for unit in EXPLANATIONS
        for misses, word in unit(sensor)
    ]
    odds, word = max(tried, key=lambda item: item[0])
    return [word()] if odds else []
