"""Holds a drive with faults against its twin."""

from dataclasses import dataclass

import numpy as np

from ekf_slam_ros.geometry.pose import poses_at
from ekf_slam_ros.report.scores import confidently_wrong, map_error, path_error
from ekf_slam_ros.sim.faults import FAULTS, simulate_faults
from ekf_slam_ros.slam.inputs.records import UNKNOWN_VARIANCE
from support.runs import run

GRACE = 3.0  # s after an event
ONE_MARKER = 30.0  # s for which a robot that was carried cannot know where it is


@dataclass
class Scores:
    path: float
    map: float
    wrong: float
    placed: float


def near(twin):
    return 1.5 * twin + 0.05


def outside(rows, spans, after):
    for start, end in spans:
        rows = rows[(rows[:, 0] < start) | (rows[:, 0] > end + after)]
    return rows


def scored(result, truth, true_map, upsets=(), one_marker=ONE_MARKER):
    """Among markers after a rigid fit; on the Earth from 40 s on."""
    rows, on_earth = result.trajectory, result.map.datum is not None
    rows = rows[rows[:, 0] > rows[0, 0] + 40 * on_earth]
    placed = rows[rows[:, 4] < UNKNOWN_VARIANCE]
    knowable = outside(placed, [(a, b) for a, b in upsets if b > a], one_marker + GRACE)
    return Scores(
        path_error(knowable, truth, fit=not on_earth),
        map_error(result.map, true_map) if result.map.landmarks else 0.0,
        confidently_wrong(outside(placed, upsets, GRACE), truth).mean(),
        len(placed) / len(rows),
    )


def simulated(names, seed, twin=False):
    faulty = simulate_faults(names, seed)
    drive = faulty.twin if twin else faulty.drive
    return scored(run(drive), drive.truth, drive.true_map(), faulty.upsets)


def random_mix(seed):
    """Two to four kinds, in any order."""
    random = np.random.default_rng([seed, 2])
    return random.choice([*FAULTS], random.integers(2, 5), replace=False).tolist()


def largest_jump(rows, truth):
    """The most by which one pose's error exceeds all before it.

    So a switch that is undone counts only for the drift that came meanwhile.
    """
    errors = np.linalg.norm(rows[:, 1:3] - poses_at(truth, rows[:, 0])[:, :2], axis=1)
    return np.diff(np.maximum.accumulate(errors)).max()
