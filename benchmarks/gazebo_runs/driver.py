"""Drives round the yard as a person with a joystick would: looking at where the robot really is."""

import math
from collections.abc import Generator
from typing import Any

import numpy as np

from ekf_slam_ros.geometry.pose import wrap
from gazebo_runs.server import request
from gazebo_runs.yard import HALF_LENGTH, NAME, ROUTE

State = tuple[float, float, float, float]
"""`t, x, y, yaw`."""
Drive = Generator[tuple[float, float], State, None]
"""Is sent the true state, and yields speed and turn rate."""

_SPEED = 0.8


def _hold(seconds: float, speed: float = 0.0) -> Drive:
    start = (yield speed, 0.0)[0]
    while (yield speed, 0.0)[0] < start + seconds:
        pass


def _through(*places: Any) -> Drive:
    _, x, y, yaw = yield _SPEED, 0.0
    for east, north in places:
        while math.hypot(east - x, north - y) > 0.7:
            off = float(wrap(math.atan2(north - y, east - x) - yaw))
            _, x, y, yaw = yield _SPEED * max(math.cos(off), 0.2), max(-1.0, min(1.0, 2 * off))


def _clean(_: np.random.Generator) -> Drive:
    yield from _through(*ROUTE)


def _teleport(random: np.random.Generator) -> Drive:
    """It stops, and is set down on the far side of the yard, facing any way."""
    yield from _through((-2.0, -2.5))
    yield from _hold(1.0)
    x, yaw = random.uniform(-1.0, 1.0), random.uniform(-math.pi, math.pi)
    place = f"position {{x: {x} y: 2.4 z: 0.01}}"
    turn = f"orientation {{z: {math.sin(yaw / 2)} w: {math.cos(yaw / 2)}}}"
    request(f"/world/{NAME}/set_pose", "Pose", f"name: 'robot' {place} {turn}")
    yield from _hold(1.0)
    yield from _through(*ROUTE[2:], ROUTE[0])


def _ram(random: np.random.Generator) -> Drive:
    """It drives into the west wall, spins its wheels there, and backs off."""
    north = random.uniform(-1.8, -1.0)
    yield from _through((-5.5, north), (0.1 - HALF_LENGTH, north))
    yield from _hold(random.uniform(6, 10), 0.5)
    yield from _hold(3.0, -0.5)
    yield from _through(ROUTE[-1], *ROUTE[:2])


VARIANTS = {"clean": _clean, "teleport": _teleport, "ram": _ram}


def drive(variant: str, seed: int) -> Drive:
    """Parked for a while, one lap, and then the variant's own part."""
    yield from _hold(3.0)
    yield from _through(*ROUTE)
    yield from VARIANTS[variant](np.random.default_rng(seed))
    yield from _hold(1.0)
