"""A walled yard, part of it a slope, with posts, a shed and AprilTags. A seed lays it out."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from ekf_slam_ros.geometry.arrays import Array
from gazebo_runs.apriltags import BLACK_SHARE, Tags

HERE = Path(__file__).parent
NAME = "yard"
DATUM = 47.3769, 8.5417, 410.0
HALF_LENGTH, HALF_WIDTH = 8.0, 5.0
SLOPE_START = 2.0  # m east
TAG_SIZE = 0.4
MOUNTS = {
    "imu": (0.05, -0.05, 0.2),
    "gps": (-0.2, 0.1, 1.2),
    "laser": (0.15, 0.0, 0.45),
    "camera": (0.25, 0.0, 0.6),
}
ROUTE = np.array([(5.0, -2.5), (5.0, 2.5), (-5.0, 2.5), (-5.0, -2.5)])
"""A lap, from its last corner."""

_POSTS = (-6, -4), (-2.5, -3.9), (1, -4), (6.6, -3.8), (6.7, 1), (4, 4), (-1.5, 3.9), (-6.6, 3.6)
_INNER_POSTS = (-3.2, 0.3), (3.2, -0.4)


@dataclass(frozen=True)
class Yard:
    slope: float
    wheelbase: float
    posts: Array
    """Rows of `x, y, radius`."""
    tags: Array
    """By id, `x, y, z` and the direction in which it faces."""

    def height(self, x: float) -> float:
        return max(0.0, x - SLOPE_START) * math.tan(self.slope)

    def write(self, folder: Path, tags: Tags) -> Path:
        for key in range(len(self.tags)):
            tags.write_texture(key, folder / f"tag_{key}.png")
        loader = FileSystemLoader(HERE)
        pages = Environment(loader=loader, undefined=StrictUndefined, autoescape=True)
        text = pages.get_template("yard.sdf.j2").render(
            yard=self,
            folder=folder,
            datum=DATUM,
            half=(HALF_LENGTH, HALF_WIDTH),
            slope_start=SLOPE_START,
            start=ROUTE[-1],
            mounts={name: " ".join(map(str, place)) for name, place in MOUNTS.items()},
            board=TAG_SIZE / BLACK_SHARE,
            math=math,
        )
        (world := folder / f"{NAME}.sdf").write_text(text, encoding="utf-8")
        return world


def lay_out(seed: int) -> Yard:
    random = np.random.default_rng(seed)
    places = np.array([*_POSTS, *_INNER_POSTS]) + random.uniform(-0.3, 0.3, (10, 2))
    x, y, quarter = HALF_LENGTH - 0.01, HALF_WIDTH - 0.01, math.pi / 2
    tags = [(along, -y, quarter) for along in (-4.5, -1, 3, 6)]
    tags += [(along, y, -quarter) for along in (-6, -3, 1, 5.5)]
    tags += [
        (side * x, along, (1 + side) * quarter) for side in (-1, 1) for along in (-2.5, 0, 2.5)
    ]
    hung = []
    for east, north, facing in tags:
        shift = random.uniform(-0.4, 0.4)
        east, north = east - shift * math.sin(facing), north + shift * math.cos(facing)
        hung.append((east, north, random.uniform(1.0, 1.5), facing))
    return Yard(
        slope=math.radians(random.uniform(4, 6)),
        wheelbase=random.uniform(0.3, 0.44),
        posts=np.column_stack([places, random.uniform(0.1, 0.2, len(places))]),
        tags=np.array(hung),
    )
