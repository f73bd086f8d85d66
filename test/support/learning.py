"""Drives with errors for the filter and the tuner to find."""

import math
from dataclasses import replace

import numpy as np

from ekf_slam_ros.sim.drive import simulate
from ekf_slam_ros.sim.scenarios import Camera, Scenario, beside_path, rectangle
from support.runs import SMALL

CORRIDORS = Scenario(
    [*rectangle(150.0, 95.0, laps=1, speed=1.0), (25.0, 1.0, 0.0)],
    beside_path(0.9, 502.0),
    Camera(0.03, 0.01, max_range=5.0, fov=2.0),
    rate=4.0,
    odometry_noise=(0.03, 0.02, 0.01, 0.03),
)


def with_depth_for_range(drive):
    for frame in drive.frames:
        rays = frame.poses[:, :3, 3]
        rays *= (rays[:, 0] / np.linalg.norm(rays, axis=1))[:, None]
    return drive


def with_ranges_bent(drive, per_meter):
    """As from a camera that places things by the floor, and is pitched."""
    for frame in drive.frames:
        rays = frame.poses[:, :3, 3]
        rays *= 1 + per_meter * np.linalg.norm(rays, axis=1)[:, None]
    return drive


def with_focal_length_off(drive, ratio):
    """The true one over the assumed one. The ranges stay right, as a depth camera's do."""
    for frame in drive.frames:
        rays = frame.poses[:, :3, 3]
        ranges = np.linalg.norm(rays, axis=1, keepdims=True)
        rays[:, 0] /= ratio
        rays *= ranges / np.linalg.norm(rays, axis=1, keepdims=True)
    return drive


def with_persistent_errors(seed, world=SMALL):
    """Four fifths of the variance changes over 2 m and rad of travel."""
    white = replace(world.camera, range_stddev=0.05 * 0.2**0.5, bearing_stddev=0.01 * 0.2**0.5)
    drive, random = simulate(replace(world, camera=white), seed), np.random.default_rng(seed)
    kept, errors = math.exp(-0.35 / 2), random.normal(size=(len(drive.landmarks), 2))
    for frame in drive.frames:
        errors = kept * errors + math.sqrt(1 - kept**2) * random.normal(size=errors.shape)
        along, aside = (errors[frame.ids] * (0.05, 0.01) * 0.8**0.5).T
        rays = frame.poses[:, 0, 3] + 1j * frame.poses[:, 1, 3]
        rays *= (1 + along / abs(rays)) * np.exp(1j * aside)
        frame.poses[:, 0, 3], frame.poses[:, 1, 3] = rays.real, rays.imag
    return replace(drive, scenario=world)
