"""Candidate set-ups under which a sensor and the odometry might agree far better.

Each yields its residuals, and a function that builds the finding if it wins.
"""

import cmath
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ekf_slam_ros.diagnosis.comparisons import FramePairs, Trial
from ekf_slam_ros.diagnosis.evidence import LEARNABLE, best_of, log_odds
from ekf_slam_ros.diagnosis.findings import Finding, fault
from ekf_slam_ros.diagnosis.inputs import LONGEST_DELAY, Sensor
from ekf_slam_ros.diagnosis.track import Track
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import wrap
from ekf_slam_ros.geometry.spatial import OPTICAL_IN_BODY
from ekf_slam_ros.models.quantities import MOUNT_YAW, TIME_OFFSET, WITH_STDDEV
from ekf_slam_ros.settings.definitions import OdometrySettings, SensorSettings
from ekf_slam_ros.settings.parsing import specs
from ekf_slam_ros.slam.inputs.mounts import is_optical
from ekf_slam_ros.slam.state.errors.calibration import CALIBRATION_STDDEV

Explanations = Iterator[tuple[Array, Callable[[], Finding]]]

_UNITS = 1e-3, 1e-2, 1e2, 1e3
_MAX_CLOCK_OFFSET = 40.0  # s; GPS time is 18 s from UTC, and TAI 37 s
_SCALE_STEP = 0.2  # in the logarithm of the scale


def axes(sensor: Sensor) -> Explanations:
    if not isinstance(pairs := sensor.comparison, FramePairs) or sensor.mount is None:
        return
    stated = sensor.settings.optical
    optical = not (is_optical(sensor.frame, sensor.mount) if stated is None else stated)
    turned = pairs.remounted(OPTICAL_IN_BODY if optical else OPTICAL_IN_BODY.T)
    residuals = turned.residuals(Trial(sensor.inputs.track))
    real, taken = ("z", "x") if optical else ("x", "z")
    what = (
        f"The poses of {sensor.label} have {real} forward, but are read with the axes of "
        f"'{sensor.frame}' as {taken} forward, {_sizes(sensor, residuals)}"
    )
    yield residuals, lambda: fault("sensor_axes", what, sensor.remedy(optical=optical), True)


def turn_sign(sensor: Sensor) -> Explanations:
    inputs = sensor.inputs
    for flips in {False, inputs.track.mostly_reverses and sensor.sights}:
        track = inputs.track.mirrored().scaled(-1.0 if flips else 1.0)
        yield sensor.residuals(Trial(track)), partial(_mirrored, sensor, track, flips)


def _mirrored(sensor: Sensor, track: Track, also_distance: bool) -> Finding:
    """A sensor that swaps left and right looks the same; only another sensor can tell."""
    inputs, sizes = sensor.inputs, _sizes(sensor, sensor.residuals(Trial(track)))
    if (witness := sensor.witness(track)) < 0:
        what = f"{sensor.label} swaps left and right, {sizes}; check which way up its frame is"
        return fault("sensor_mirrored", what, None, False)
    given, is_certain = inputs.settings.odometry, witness > 0 or not sensor.sights
    remedy = inputs.remedy(flip_turn=not given.flip_turn)
    remedy |= inputs.remedy(flip_distance=not given.flip_distance) if also_distance else {}
    what = (
        f"The odometry's turn{' and distance have' if also_distance else ' has'} the wrong sign: "
        f"its yaw is mirrored against {sensor.label}, {sizes}"
    )
    what += "" if is_certain else " (unless it is that sensor which swaps left and right)"
    return fault("odometry_turn_sign", what, remedy, is_certain)


def facing(sensor: Sensor) -> Explanations:
    """Wheels that count backwards look like a sensor that is mounted backwards. Robots mostly drive
    forwards, which tells the two apart."""
    if not sensor.sights:
        return
    inputs, step = sensor.inputs, math.tau / 16

    def turned(yaw: float) -> Array:
        return sensor.residuals(Trial(inputs.track, cmath.rect(1.0, yaw)))

    yaw = wrap(best_of(lambda yaw: sensor.cost(turned(yaw)), step * np.arange(16), step))
    if abs(yaw) > math.pi - step and inputs.track.mostly_reverses:
        residuals = sensor.residuals(Trial(inputs.track.scaled(-1.0)))
        what = (
            "The odometry's distance has the wrong sign: it runs backwards while "
            f"{sensor.label} sees the robot go forwards, {_sizes(sensor, residuals)}"
        )
        remedy = inputs.remedy(flip_distance=not inputs.settings.odometry.flip_distance)
        yield residuals, lambda: fault("odometry_distance_sign", what, remedy, True)
    elif abs(yaw) > max(LEARNABLE * MOUNT_YAW.stddev, step / 2):
        residuals, (x, y, before) = turned(yaw), sensor.settings.mount_correction or (0.0,) * 3
        what = (
            f"{sensor.label} faces {math.degrees(yaw):.0f} degrees to the left of where its mount "
            f"says, {_sizes(sensor, residuals)}"
        )
        remedy = sensor.remedy(mount_correction=[x, y, round(wrap(before + yaw), 2)])
        stddevs = [item.stddev * (2 if item is MOUNT_YAW else 1) for item in WITH_STDDEV]
        remedy |= sensor.remedy(learn=["mount_correction"], calibration_stddev=stddevs)
        yield residuals, lambda: fault("sensor_yaw", what, remedy, False)


def scale(sensor: Sensor) -> Explanations:
    def shrunk(log: float) -> Array:
        return sensor.residuals(Trial(sensor.inputs.track, math.exp(-log)))

    coarse = [*_SCALE_STEP * np.arange(-7, 8), *np.log(_UNITS)]
    log = best_of(lambda log: sensor.cost(shrunk(log)), coarse, _SCALE_STEP)
    # Any scene that is shrunk enough fits odometry that stands still.
    still = sensor.residuals(Trial(sensor.inputs.track.scaled(0.0), math.exp(-log)))
    if abs(log) > LEARNABLE * CALIBRATION_STDDEV[0] and log_odds(still, shrunk(log), sensor.floor):
        yield shrunk(log), lambda: _scaled(sensor, math.exp(_refined_scale(sensor, log)))


def _refined_scale(sensor: Sensor, log: float) -> float:
    """Refines the scale on all points with a Cauchy loss; a stretch's median uses only one."""
    if not isinstance(pairs := sensor.comparison, FramePairs):
        return log

    def gaps(by: float) -> Array:
        # Shrinking the scene shrinks its noise too. Either side may be the noisy one, so split it.
        found = pairs.nearest(Trial(sensor.inputs.track, math.exp(-by)))[sensor.is_driven]
        return found[np.isfinite(found)] * math.exp((by - log) / 2)

    width = 2 * float(np.median(gaps(log))) + sensor.floor
    return best_of(lambda by: np.log1p((gaps(by) / width) ** 2).sum(), [log], _SCALE_STEP / 2)


def _scaled(sensor: Sensor, ratio: float) -> Finding:
    """GPS and a laser have the true scale, while a camera's ranges depend on a marker's size."""
    inputs, own = sensor.inputs, sensor.settings
    witness, times = sensor.witness(inputs.track.scaled(ratio)), f"{ratio:.3g} times"
    is_laser = sensor.samples[-1].is_scan
    if witness > 0 or not sensor.sights or (is_laser and not witness):
        what = f"The odometry's scale is wrong: by {sensor.label}, the robot goes {times} as far"
        remedy = inputs.remedy(scale=_rounded(inputs.settings.odometry.scale * ratio))
        is_valid = _is_within(OdometrySettings, "scale", remedy)
        return fault("odometry_scale", what, remedy if is_valid else None, True)
    what = f"The ranges of {sensor.label} are {times} what the odometry's distances allow"
    if own.tag_size or own.tag_sizes:
        sizes = [_rounded(size / ratio) for size in own.tag_sizes]
        remedy = sensor.remedy(tag_size=_rounded(own.tag_size / ratio)) if own.tag_size else {}
        remedy |= sensor.remedy(tag_sizes=sizes) if sizes else {}
        what += ", so the tag size, which is the black square's edge, is off by that scale"
        return fault("tag_size", what, remedy, False)
    what += ": check its scale, such as the marker size that its detector is given"
    remedy = sensor.remedy(range_scale=_rounded(own.range_scale * ratio))
    is_valid = _is_within(SensorSettings, "range_scale", remedy)
    return fault("range_scale", what, remedy if is_valid else None, witness < 0)


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _is_within(block: type, name: str, remedy: dict[str, float]) -> bool:
    spec = specs(block)[name]
    return all(spec.low <= value <= spec.high for value in remedy.values())


def clock(sensor: Sensor) -> Explanations:
    track = sensor.inputs.track
    if sensor.lead or sensor.comparison is None:
        return
    stamps = sensor.comparison.stamps

    def shifted(shift: float) -> Array:
        residuals = sensor.residuals(Trial(track, shift=shift))
        return np.where(track.covers(stamps + shift).all(axis=1), residuals, sensor.given)

    near = [0.5, 1.0, 1.5, 2.0, *np.arange(3.0, _MAX_CLOCK_OFFSET if not sensor.sights else 6.0)]
    shift = best_of(lambda by: sensor.cost(shifted(by)), [0.0, *near, *np.negative(near)], 1.0)
    if abs(shift) > LEARNABLE * TIME_OFFSET.stddev:
        yield shifted(shift), lambda: clock_fault(sensor, shift, False)


def clock_fault(sensor: Sensor, shift: float, is_certain: bool) -> Finding:
    what = (
        f"The clock of {sensor.label} is off: its stamps are {abs(shift):.1f} s "
        f"{'ahead of' if shift < 0 else 'behind'} the odometry's time"
    )
    remedy = sensor.remedy(time_offset=round(sensor.settings.time_offset + shift, 2) + 0.0)
    remedy |= sensor.remedy(learn=["time_offset"])
    late = -shift - float(np.percentile(sensor.leads, 5)) if len(sensor.leads) else 0.0
    if sensor.inputs.settings.max_delay < late < LONGEST_DELAY:  # stamped on arrival, and late
        remedy |= sensor.inputs.waiting(late)
    return fault("clock_offset", what, remedy, is_certain)


def twist_axes(sensor: Sensor) -> Explanations:
    """For odometry without poses. With poses, `odometry_faults` finds this without a sensor."""
    track = sensor.inputs.track
    if abs(track.moves.imag).sum() > abs(track.moves.real).sum() / 10:
        turned = replace(track, moves=track.moves * np.exp(1j * (track.turns / 2 - track.headings)))
        what = (
            "The odometry's twist is along the axes of the odometry's frame, and must be along the "
            f"base's, {_sizes(sensor, residuals := sensor.residuals(Trial(turned)))}"
        )
        yield residuals, lambda: fault("twist_frame", what, None, False)


def _sizes(sensor: Sensor, residuals: Array) -> str:
    before, after = (np.nanpercentile([*own, 0.0], 90) for own in (sensor.given, residuals))
    return f"so the two disagree by {before:.2f} m where {after:.2f} m would do"


EXPLANATIONS = axes, turn_sign, facing, scale, clock, twist_axes
