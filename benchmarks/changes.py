"""Puts one change into each of several real recordings, halfway through: [RECORDING ...].

Prints how long it takes to be named, and the error over the last quarter beside the clean run's.
The truth is used to make the change and to score, as a real change would know where it is.
"""

import cmath
import io
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass
from typing import Any

import numpy as np

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import poses_at
from ekf_slam_ros.io.bags.reader import Bag
from ekf_slam_ros.replay import Result, replay
from ekf_slam_ros.report.scores import gaps, rms
from scoring.cases import Recording, Truth, recordings
from scoring.figures import about

MOVE, KNOCK, JUMP, JUMP_TIME = 0.3, 0.1, 1.0, 10.0  # m, rad, m and s
_METRES_PER_DEGREE = 111_300.0


@dataclass
class Site:
    onset: float
    path: Array
    subject: Any
    """The landmark that is seen most often after the onset, or the sensor."""
    place: complex = 0j


Edit = Callable[[Any, Site], None]


def stamp_of(message: Any) -> float:
    return float(message.header.stamp.sec + 1e-9 * message.header.stamp.nanosec)


def _replace(marker: Any, change: Callable[[complex], complex]) -> None:
    position = marker.pose.position
    point = change(complex(position.x, position.y))
    position.x, position.y = point.real, point.imag


def moved(message: Any, site: Site) -> None:
    for marker in getattr(message, "markers", ()):
        if marker.id == site.subject and (stamp := stamp_of(marker)) > site.onset:
            x, y, yaw = poses_at(site.path, np.array([stamp]))[0].tolist()
            shift = cmath.rect(MOVE, -yaw)
            if not marker.pose.position.y:  # a range alone
                shift = abs(site.place + MOVE - complex(x, y)) - abs(site.place - complex(x, y))
            _replace(marker, complex(shift).__add__)


def knocked(message: Any, site: Site) -> None:
    for marker in getattr(message, "markers", ()):
        if stamp_of(marker) > site.onset:
            _replace(marker, cmath.rect(1.0, -KNOCK).__mul__)


def jumped(message: Any, site: Site) -> None:
    if hasattr(message, "latitude") and 0 < stamp_of(message) - site.onset < JUMP_TIME:
        message.latitude += JUMP / _METRES_PER_DEGREE


CASES: dict[str, list[Edit]] = {
    "woods": [moved, knocked],
    "mrclam6_robot1": [moved, knocked],
    "mrclam6_robot2": [moved, knocked],
    "mrclam6_robot3": [moved, knocked],
    "plaza1": [moved],
    "pichi": [jumped],
}


class Edited:
    def __init__(self, bag: Bag, edit: Edit, site: Site) -> None:
        self._bag, self._edit, self._site = bag, edit, site
        self.topics, self.damage = bag.topics, bag.damage

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, Any]]:
        for topic, message in self._bag.messages(topics):
            self._edit(message, self._site)
            yield topic, message


def site_of(bag: Bag, truth: Truth, edit: Edit) -> Site:
    path = truth.paths[""]
    kind = "NavSatFix" if edit is jumped else "MarkerArray"
    topics = {name for name, topic in bag.topics.items() if topic.type.endswith(kind)}
    messages = [message for _, message in bag.messages(topics)]
    if edit is jumped:  # 5 s after the first outage of the second half, so that it is all seen
        stamps = np.array([*map(stamp_of, messages[len(messages) // 2 :])])
        return Site(stamps[np.argmax(np.diff(stamps) > JUMP_TIME) + 1] + 5, path, "gps")
    onset = (path[0, 0] + path[-1, 0]) / 2
    if edit is knocked:
        return Site(onset, path, "markers")
    seen = [marker for own in messages for marker in own.markers if stamp_of(marker) > onset]
    ((key, _),) = Counter(marker.id for marker in seen).most_common(1)
    assert truth.map is not None
    place = next(complex(*item.mean[:2]) for item in truth.map.landmarks if item.id == key)
    return Site(next(stamp_of(own) for own in seen if own.id == key) - 1e-3, path, key, place)


def final_error(result: Result, truth: Truth) -> float:
    """Over the last quarter, after one rigid fit of the whole path."""
    path = about(result.map.datum or truth.datum, truth.paths[""], truth.datum)
    rows = result.trajectory
    path = path[(path[:, 0] > rows[0, 0] + 30) & (path[:, 0] < rows[-1, 0])]
    apart = gaps(poses_at(rows[:, :4], path[:, 0])[:, :2], path[:, 1:3])
    return rms(apart[3 * len(apart) // 4 :])


def run(case: Recording, edit: Edit | None) -> tuple[float, list[dict[str, Any]], Site | None]:
    with redirect_stdout(io.StringIO()), case.open() as (bag, settings, truth):
        site = site_of(bag, truth, edit) if edit else None
        result = replay(Edited(bag, edit, site) if edit and site else bag, settings)
    return final_error(result, truth), result.summary["changes"], site


def main(*names: str) -> None:
    cases = {case.row: case for case in recordings(tuned=False)}
    print("| Recording | Change | Named after [s] | Others named | Error [m] | Clean [m] |")
    for name in names or CASES:
        clean = run(cases[f"plain/{name}"], None)[0]
        for edit in CASES[name]:
            error, changes, site = run(cases[f"plain/{name}"], edit)
            assert site is not None
            own = [item["stamp"] for item in changes if item["subject"] == site.subject]
            delay = f"{own[0] - site.onset:.0f}" if own else "never"
            cells = f"`{name}`", edit.__name__, delay, len(changes) - len(own[:1])
            print("|", " | ".join(map(str, cells)), f"| {error:.3f} | {clean:.3f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
