"""Faults in a sensor's frame, stamps or ids."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ekf_slam_ros.diagnosis.comparisons import FramePairs, Trial
from ekf_slam_ros.diagnosis.evidence import PROVEN, log_odds, log_ratios
from ekf_slam_ros.diagnosis.explanations import clock_fault
from ekf_slam_ros.diagnosis.findings import Finding, fault
from ekf_slam_ros.diagnosis.inputs import LONGEST_DELAY, Sensor
from ekf_slam_ros.geometry.spatial import OPTICAL_IN_BODY
from ekf_slam_ros.slam.inputs.mounts import is_optical

_MOST_FRAMES = 20
_MOST_PAIRS = 300
_SOON = 1.0  # s between two frames
_LEAP = 1.0, 0.3  # m, and a share of the range; more than noise and odometry give in that time
_LEAPS = 8
_MISREAD, _NO_IDENTITY = 0.01, 0.2  # shares of ids; a detector's own errors are below the first
_NEAR = 0.3  # m


def empty_frame(sensor: Sensor) -> Iterator[Finding]:
    """Tries each frame that TF has on the base, with either axes. Driving hardly shows a small
    offset, so of those that fit, a sensor's own frame with its own axes goes first."""
    if sensor.frame or sensor.mount is not None or not isinstance(sensor.comparison, FramePairs):
        return
    track, frames, tried = sensor.inputs.track, sensor.inputs.frames, {}
    for name, mount in [*frames.items()][-_MOST_FRAMES:]:
        other = OPTICAL_IN_BODY.T if is_optical(name, mount) else OPTICAL_IN_BODY
        for is_turned, turn in ((False, None), (True, other)):
            tried[is_turned, name] = sensor.comparison.remounted(turn, mount).misses(Trial(track))
    best, floor = min(tried.values(), key=sensor.cost), sensor.floor
    fitting = [key for key, own in tried.items() if not log_odds(own, best, floor)]
    rank = {key: ("base" in key[1].rpartition("/")[2], key[0]) for key in fitting}
    is_turned, name = chosen = min(fitting, key=lambda key: (rank[key], sensor.cost(tried[key])))
    what = f"The detections of {sensor.label} have an empty frame_id, so their mount is unknown"
    if not log_odds(sensor.misses(Trial(track.scaled(0.0, 0.0))), best, floor):
        yield fault("empty_frame", f"{what}; set its 'frame' or its 'mount'", None, False)
        return
    rivals = [frames[key[1]][:2, 3] for key in fitting if rank[key] == rank[chosen]]
    is_certain = not rank[chosen][0] and np.ptp(rivals, axis=0).max() < floor
    remedy = sensor.remedy(frame=name, optical=is_optical(name, frames[name]) != is_turned)
    yield fault("empty_frame", f"{what}; they fit the frame '{name}'", remedy, bool(is_certain))


def arrival(sensor: Sensor) -> Iterator[Finding]:
    """Stamps that are far from the odometry's on arrival are wrong, unless one of the two is
    really that late. The motion decides; until it can, odometry is seldom the late one."""
    if not (lead := sensor.lead):
        return
    shifted = sensor.misses(Trial(sensor.inputs.track, shift=-lead))
    evidence = float(log_ratios(sensor.given, shifted, sensor.floor).sum())
    if evidence > math.copysign(1.0, -lead):
        yield clock_fault(sensor, -lead, evidence > PROVEN / 2)
    elif evidence < -1 and lead < 0:
        what = f"The messages of {sensor.label} arrive {-lead:.1f} s late, and are dropped"
        remedy = sensor.inputs.waiting(-lead) if -lead < LONGEST_DELAY else None
        yield fault("late_input", what, remedy, evidence < -PROVEN / 2)


def identities(sensor: Sensor) -> Iterator[Finding]:
    """From one frame to the next, an id must stay with its landmark."""
    frames = sensor.mounted
    if not (sensor.sights and sensor.settings.use_ids and frames) or None in frames[-1][0].ids:
        return
    soon = [pair for pair in pairwise(frames) if pair[1][0].stamp - pair[0][0].stamp < _SOON]
    pairs = FramePairs(soon[:: len(soon) // _MOST_PAIRS + 1], sensor.settings)
    gaps = pairs.gaps(Trial(sensor.inputs.track, shift=-sensor.lead))
    own, nearest = (
        np.fmin.reduce(g, axis=2) for g in (np.where(pairs.is_same, gaps, np.nan), gaps)
    )
    leap = _LEAP[0] + _LEAP[1] * pairs.ranges
    kept, leapt, stayed = np.isfinite(own).sum(), (own > leap).sum(), (nearest < _NEAR).sum()
    is_counted = all(
        seen.ids in ([*range(len(seen.ids))], [*range(1, len(seen.ids) + 1)]) for seen, _ in frames
    )
    # A neighbour may come into view as one leaves it, so an id that goes is no sign unless all do.
    swapped = stayed if kept <= _MISREAD * stayed else ((nearest < _NEAR) & (own > leap)).sum()
    if is_counted and leapt >= max(_LEAPS, _MISREAD * kept) and stayed > leapt:
        how = f"only each one's slot in its message: {leapt / kept:.0%} pass to another landmark"
    elif (
        swapped >= max(3 * _LEAPS, _NO_IDENTITY * stayed)
        and 2 * stayed > np.isfinite(nearest).sum()
    ):
        how = f"changeable: {swapped / stayed:.0%} of the landmarks get another"
    else:
        return
    what = f"The ids of {sensor.label} are not identities, but {how} from one frame to the next"
    yield fault("ids_not_identities", what, sensor.remedy(use_ids=False), True)
