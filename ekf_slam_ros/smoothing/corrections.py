"""Corrects stored measurements again, for other values of their sensor's biases."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ekf_slam_ros.geometry.pose import as_complex, as_pairs
from ekf_slam_ros.models.quantities import (
    BEARING_CURVATURE,
    BEARING_SCALE,
    MOUNT_X,
    MOUNT_Y,
    MOUNT_YAW,
    POINTS,
    RANGE_CURVATURE,
    RANGE_OFFSET,
    RANGE_SCALE,
    RANGE_SCALE_PER_METER,
    TILT,
    TIME_OFFSET,
    Quantity,
)
from ekf_slam_ros.models.sighting import off_axis_term
from ekf_slam_ros.smoothing.evidence import Readings


def corrected(
    readings: Readings, old: Mapping[Quantity, Any], new: Mapping[Quantity, float]
) -> Readings:
    """Undoes the `old` correction and applies the `new`. Both are values of `SENSOR_BIASES`, and
    the old may have one for each reading. A range is corrected as

        r = raw / (range_scale + range_curvature * off_axis_term + range_scale_per_meter * raw)
            + range_offset
    """
    change = {item: new[item] - old[item] for item in new}
    turn = change[MOUNT_YAW]
    measured, lever_arms = readings.measured.copy(), as_complex(readings.anchors - readings.mounts)
    if readings.kind in RANGE_SCALE.affects:
        term = off_axis_term(readings.views[:, 0])
        before, after = (own[RANGE_SCALE] + own[RANGE_CURVATURE] * term for own in (old, new))
        scaled = measured[:, 0] - old[RANGE_OFFSET]
        raw = scaled * before / (1 - old[RANGE_SCALE_PER_METER] * scaled).clip(0.2)
        after = after + new[RANGE_SCALE_PER_METER] * raw
        ranges = (raw / after.clip(0.2) + new[RANGE_OFFSET]).clip(1e-3)
        lever_arms, measured[:, 0] = lever_arms * ranges / measured[:, 0], ranges
    if readings.kind in BEARING_CURVATURE.affects:
        aside = readings.views[:, 1]
        then, now = (
            np.arctan2(np.sin(aside), own[BEARING_SCALE] * np.cos(aside)) for own in (old, new)
        )
        turn = turn + now - then - change[BEARING_CURVATURE] * aside**2
    if readings.kind in MOUNT_YAW.affects:
        measured[:, -1] += turn
    mounts = readings.mounts + as_pairs(np.asarray(change[MOUNT_X] + 1j * change[MOUNT_Y]))
    lever_arms = lever_arms * np.exp(1j * turn)
    shifts = sum(change[item] * item.by_rise(readings.rises) for item in TILT if item.by_rise)
    if readings.kind == POINTS and np.any(shifts):  # flattens the rays anew
        ground = lever_arms + measured[:, 0] * np.exp(1j * measured[:, 1]) + shifts
        measured[:, 1] = np.angle(ground)
        lever_arms = ground - measured[:, 0] * np.exp(1j * measured[:, 1])
    anchors = mounts + as_pairs(lever_arms)
    stamps = readings.stamps + change[TIME_OFFSET]
    return replace(readings, stamps=stamps, measured=measured, anchors=anchors, mounts=mounts)
