"""Finds the id under which each robot of a team is seen: the one that moves as its odometry does.

In the observer's odometry frame a landmark stays put, while a teammate's marker traces that robot's
own path, but for a rigid motion. Each stretch of sightings is fitted in both ways.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
from scipy.optimize import linear_sum_assignment

from ekf_slam_ros.association.chances import FALSE_ALARM
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import as_complex, poses_at
from ekf_slam_ros.slam.inputs.records import LandmarkId

_STRETCH = 10.0  # s, over which odometry drifts far less than a robot drives
_FEWEST = 5  # sightings; a rigid fit takes up two
_MOST = 2 * math.log(5)  # nats from one stretch, so that no misread decides
_NOISE = 0.01  # m, below which residuals do not differ
_SURE = -math.log(FALSE_ALARM)


def marker_ids(
    paths: Mapping[str, Array], sightings: Mapping[tuple[str, LandmarkId], Array]
) -> dict[str, LandmarkId]:
    """By robot, of those whose id is beyond doubt. `paths` has each one's odometry as rows of
    `t, x, y, yaw`, and `sightings` by observer and id has rows of `t, x, y` on the base."""
    robots, log_odds = [*paths], defaultdict[LandmarkId, Array](lambda: np.zeros(len(paths)))
    for (observer, key), rows in sightings.items():
        for stretch in _stretches(rows):
            log_odds[key] += _against_a_landmark(observer, stretch, paths)
    ids = [*log_odds]
    table = np.reshape([*log_odds.values()], (-1, len(robots))).T.clip(0)
    rows, columns = linear_sum_assignment(table, maximize=True)
    found, best = {}, table[rows, columns].sum()
    for row, column in zip(rows, columns, strict=True):
        without = table.copy()
        without[row, column] = 0.0
        rival = without[linear_sum_assignment(without, maximize=True)].sum()
        if best - rival > _SURE + math.log(len(ids)):  # any id might fit by chance
            found[robots[row]] = ids[column]
    return found


def _stretches(rows: Array) -> Iterator[Array]:
    borders = np.flatnonzero(np.diff(rows[:, 0] // _STRETCH)) + 1
    return (own for own in np.split(rows, borders) if len(own) >= _FEWEST)


def _against_a_landmark(observer: str, stretch: Array, paths: Mapping[str, Array]) -> Array:
    """For each robot, the log odds that these are sightings of it. The size of the noise is
    unknown, so they follow from the ratio of the residuals."""
    poses = {name: poses_at(path, stretch[:, 0]) for name, path in paths.items()}
    own = poses[observer]
    seen = as_complex(own) + np.exp(1j * own[:, 2]) * as_complex(stretch[:, 1:])
    seen -= seen.mean()
    at_rest, log_odds = np.mean(abs(seen) ** 2), []
    for name, other in poses.items():
        path = as_complex(other) - as_complex(other).mean()
        fitted = at_rest + np.mean(abs(path) ** 2) - 2 * abs(np.mean(seen * path.conj()))
        ratio = (at_rest + _NOISE**2) / (fitted + _NOISE**2)
        log_odds.append(-_MOST if name == observer else math.log(ratio))
    return np.clip(log_odds, -_MOST, _MOST)
