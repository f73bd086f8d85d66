"""Laser scans, by casting rays at walls and cylinders."""

import math
from dataclasses import dataclass

import numpy as np

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import compose, inverse, transform_points


@dataclass(frozen=True)
class Laser:
    beams: int = 720
    fov: float = math.tau
    max_range: float = 8.0
    stddev: float = 0.01
    every: int = 2
    """Odometry steps per scan."""
    mount: tuple[float, float, float] = (0.2, 0.0, 0.0)
    radii: tuple[float, float] = (0.08, 0.25)
    """Of the landmarks, which it sees as cylinders."""
    missed: float = 0.0
    """The chance that a landmark returns nothing in a scan."""
    clutter: float = 0.0
    """Short-lived cylinders per scan, as a share of the landmarks in range."""
    dropped_beams: float = 0.01

    @property
    def step(self) -> float:
        return self.fov / self.beams

    @property
    def angles(self) -> Array:
        return self.step * np.arange(self.beams) - self.fov / 2


def cast(angles: Array, walls: Array, cylinders: Array) -> Array:
    """Ranges from the origin to walls (pairs of points) and cylinders (`x, y, radius`)."""
    cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
    (x, y), (dx, dy) = walls[:, 0].T, (walls[:, 1] - walls[:, 0]).T
    slant = cos * dy - sin * dx
    slant[slant == 0] = 1e-30
    to_wall, along = (x * dy - y * dx) / slant, (x * sin - y * cos) / slant
    to_wall[(to_wall <= 0) | (along < 0) | (along > 1)] = np.inf

    x, y, radii = cylinders.T
    ahead, depth = cos * x + sin * y, radii**2 - (cos * y - sin * x) ** 2
    to_cylinder = ahead - np.sqrt(depth.clip(0))
    to_cylinder[(depth < 0) | (to_cylinder <= 0)] = np.inf
    return np.asarray(np.hstack([to_wall, to_cylinder]).min(axis=1, initial=np.inf))


def scan(
    laser: Laser, base_in_map: Array, walls: Array, cylinders: Array, random: np.random.Generator
) -> Array:
    map_in_laser = inverse(compose(base_in_map, np.array(laser.mount)))
    seen = np.column_stack([transform_points(map_in_laser, cylinders[:, :2]), cylinders[:, 2]])
    seen = seen[np.hypot(seen[:, 0], seen[:, 1]) < laser.max_range + 1]
    count = random.poisson(laser.clutter * len(seen))
    reach = laser.max_range * np.sqrt(random.uniform(0.02, 1, count))
    angle = random.uniform(0, math.tau, count)
    clutter = np.column_stack(
        [reach * np.cos(angle), reach * np.sin(angle), random.uniform(*laser.radii, count)]
    )
    solid = np.concatenate([seen[random.random(len(seen)) >= laser.missed], clutter])
    ranges = cast(laser.angles, transform_points(map_in_laser, walls), solid)
    ranges += random.normal(0, laser.stddev, len(ranges))
    ranges[ranges > laser.max_range] = np.inf
    ranges[random.random(len(ranges)) < laser.dropped_beams] = np.nan
    return ranges
