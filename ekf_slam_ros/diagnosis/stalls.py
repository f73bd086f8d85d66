"""Odometry that stops while the robot goes on, and other topics that would serve better."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ekf_slam_ros.diagnosis.comparisons import FixWindows, FramePairs, Trial, thinned
from ekf_slam_ros.diagnosis.findings import CHECK, Finding, fault
from ekf_slam_ros.diagnosis.inputs import Sensor
from ekf_slam_ros.diagnosis.track import Track

_MOVED = 0.3  # m; less makes no pose grossly wrong
_GROSS = 5.0  # times a sensor's usual miss
_STALLS = 3  # a robot is carried once or twice, but not again and again
_PIECE = 2.0  # s of a standstill, in which landmarks stay in view
_LONG = 15  # such pieces; nor is it carried for that long
_SILENT = 0.1  # of the drive


def silence(sensor: Sensor) -> Iterator[Finding]:
    """Its readings come in time with the odometry, and then for long without any."""
    inputs = sensor.inputs
    limit = inputs.settings.max_delay + 5 * inputs.period
    if (share := (sensor.leads > limit).mean()) > _SILENT and (abs(sensor.leads) < limit).any():
        stamps = np.array([sample.record.stamp for sample in sensor.samples])

        def is_heard(track: Track) -> bool:
            newest = track.stamps[track.stamps.searchsorted(stamps).clip(1) - 1]
            return bool((stamps - newest > limit).mean() < share / 2)

        how = f"it is silent for {share:.0%} of the time in which {sensor.label} reports"
        yield _stall(sensor, how, is_heard)


def stalls(sensor: Sensor) -> Iterator[Finding]:
    if sensor.comparison is None or sensor.mount is None or sensor.lead:
        return
    frames, track = sensor.mounted, sensor.inputs.track
    stamps, pieces = np.array([record.stamp for record, _ in frames]), []
    for spell, (start, end) in enumerate(track.standstills.tolist()):
        for since in np.arange(start, end, _PIECE):
            first, after = stamps.searchsorted([since, min(since + _PIECE, end)])
            pieces += [(first, after - 1, spell)] * int(after - first > 1)
    if not pieces:
        return
    spans, spells = np.split(thinned(np.array(pieces)), [2], axis=1)
    pairs = [[frames[first], frames[last]] for first, last in spans]
    during = FramePairs(pairs, sensor.settings) if sensor.sights else FixWindows(frames, spans)
    misses = during.misses(Trial(track))
    moved = misses > _gross(sensor)
    # Some of what a parked robot sees may move, and a receiver wanders; but not nearly always.
    is_usual = moved.sum() > np.isfinite(misses).sum() / 4
    if is_usual and (len(np.unique(spells[moved])) >= _STALLS or moved.sum() >= _LONG):

        def moves_on(other: Track) -> bool:
            return bool(np.median((during.misses(Trial(other)) / misses)[moved]) < 0.5)

        seconds = np.diff(during.stamps)[moved].sum()
        how = f"it stands still for at least {seconds:.0f} s while {sensor.label} shows motion"
        yield _stall(sensor, how, moves_on)


def better_odometry(sensor: Sensor) -> Iterator[Finding]:
    inputs = sensor.inputs
    if sensor.mount is None or sensor.lead or (sensor.given > _gross(sensor)).sum() < _STALLS:
        return
    if better := _spares(sensor, lambda track: bool(sensor.odds(sensor.misses(Trial(track))))):
        what = (
            f"The odometry on {inputs.topic} is up to {np.nanpercentile(sensor.given, 95):.2f} m "
            f"off {sensor.label} within seconds, and {' or '.join(better)} would fit far better"
        )
        remedy = inputs.remedy(topic=better[0])
        yield replace(fault("better_odometry", what, remedy, False), level=CHECK)


def _gross(sensor: Sensor) -> float:
    usual = np.nanpercentile([*sensor.given, 0.0], 25) + sensor.floor
    return max(_MOVED, _GROSS * float(usual))


def _spares(sensor: Sensor, is_better: Callable[[Track], bool]) -> list[str]:
    """Best first. A filter's output comes last, since it may rest on the same sensors."""
    ranks = {
        topic: ("filtered" in topic, sensor.cost(sensor.misses(Trial(track))))
        for topic, track in sensor.inputs.spares().items()
        if track is not None and is_better(track)
    }
    return sorted(ranks, key=ranks.__getitem__)


def _stall(sensor: Sensor, how: str, is_better: Callable[[Track], bool]) -> Finding:
    inputs, better = sensor.inputs, _spares(sensor, is_better)
    what = f"The odometry on {inputs.topic} stalls: {how}"
    if better:
        what += f", unlike that on {' and '.join(better)}"
    elif unknown := [topic for topic, track in inputs.spares().items() if track is None]:
        what += f"; 'odometry.topic' could name {' or '.join(unknown)} instead"
    return fault("odometry_stalls", what, inputs.remedy(topic=better[0]) if better else None, True)
