"""A small simulated team, and its scores."""

import math
from dataclasses import replace

import numpy as np

from ekf_slam_ros.geometry.pose import poses_at
from ekf_slam_ros.sim.scenarios import Camera, Scenario, circle, scattered
from ekf_slam_ros.sim.team import TeamScenario, simulate_team, team_messages
from ekf_slam_ros.slam.inputs.records import UNKNOWN_VARIANCE
from support.runs import run_messages

CAMERA = Camera(0.05, 0.01, max_range=8.0, position=(0.2, 0.1, 0.0))
TRIO = TeamScenario(
    {
        "a": Scenario(circle(6.0, 2, 1.5), camera=CAMERA),
        "b": Scenario(circle(-4.0, -3, 1.5), camera=CAMERA, start=(2.0, 2.0, 3.0)),
        "c": Scenario(circle(5.0, 2.4, 1.5), camera=CAMERA, start=(5.0, 5.0, 1.5)),
    },
    scattered(20, (0.0, 6.0), 18.0),
)


def changed(team, *names, **changes):
    members = {k: replace(v, **changes) if k in names else v for k, v in team.members.items()}
    return replace(team, members=members)


def run_team(team, parameters=None, edit=lambda messages: messages, seed=0, **options):
    drives = simulate_team(team, seed)
    values = team.parameters() | (parameters or {})
    return run_messages(edit(team_messages(drives)), values, **options), drives


def placed(rows):
    return rows[rows[:, 4] < UNKNOWN_VARIANCE]


def worst_error(result, drives, since=-math.inf):
    """Of any robot once it is placed, with no fit."""
    worst = 0.0
    for name, run in result.runs.items():
        rows = placed(run.trajectory)
        rows = rows[rows[:, 0] >= drives[name].truth[0, 0] + since]
        gaps = rows[:, 1:3] - poses_at(drives[name].truth, rows[:, 0])[:, :2]
        worst = max(worst, np.linalg.norm(gaps, axis=1).max())
    return worst


def without(robot, start, end):
    """Loses that robot's messages between two times."""
    return lambda messages: [
        m
        for m in messages
        if not (m.topic.startswith(f"/{robot}/") and start <= m.arrival - 1000 < end)
    ]
