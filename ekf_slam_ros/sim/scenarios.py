"""The worlds, routes and sensors that can be simulated."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import transform_points
from ekf_slam_ros.geometry.tangent_plane import TangentPlane
from ekf_slam_ros.settings.definitions import ODOMETRY_NOISE
from ekf_slam_ros.sim.laser import Laser

DATUM = TangentPlane(48.1486, 11.5680, 520.0)

Layout = Callable[[np.random.Generator, Array], Array]
"""Makes landmark positions from a random source and the true path."""

Leg = tuple[float, float, float]
"""Duration, speed and turn rate."""


@dataclass(frozen=True)
class Camera:
    range_stddev: float = 0.1
    bearing_stddev: float = math.radians(1)
    yaw_stddev: float = 0.05
    max_range: float = 8.0
    fov: float = math.tau
    every: int = 2
    """Odometry steps per frame."""
    position: tuple[float, float, float] = (0.0, 0.0, 0.0)
    roll_pitch_yaw: tuple[float, float, float] = (0.0, 0.0, 0.0)
    optical: bool = False
    marker_heights: tuple[float, float] = (0.0, 0.0)
    has_ids: bool = True
    missed: float = 0.0
    clutter: float = 0.0
    """False sightings per true one."""
    late: float = 0.0
    """How long after the exposure a frame is stamped."""
    askew: float = 0.0
    """The yaw of the true mount minus the one that TF states."""


@dataclass(frozen=True)
class Gps:
    white: float = 0.3
    """Standard deviation of the white noise."""
    wander: float = 0.9
    """Standard deviation of the Gauss-Markov bias, whose time constant is `wander_time`."""
    wander_time: float = 60.0
    stated: float | None = None
    """The deviation that the messages claim; the true one if None."""
    every: int = 2
    antenna: tuple[float, float] = (-0.3, 0.1)
    outages: tuple[tuple[float, float], ...] = ()
    datum: TangentPlane = DATUM


@dataclass(frozen=True)
class Gyro:
    bias: float = 0.01
    """In rad/s, as the next."""
    stddev: float = 0.003


@dataclass(frozen=True)
class Scenario:
    route: Sequence[Leg]
    layout: Layout | None = None
    camera: Camera | None = None
    gps: Gps | None = None
    laser: Laser | None = None
    walls: Sequence[Sequence[tuple[float, float]]] = ()
    """Each is a chain of corners."""
    walkers: Sequence[tuple[float, float, float, float]] = ()
    """People whom the laser sees pacing between two points."""
    start: tuple[float, float, float] = (0.0, 0.0, 0.0)
    rate: float = 10.0
    odometry_noise: tuple[float, float, float, float] = (0.05, 0.02, 0.02, 0.05)
    """Along, across, yaw per metre and yaw per radian, as in the parameters."""
    calibration: tuple[float, float, float] = (1.0, 1.0, 0.0)
    misjudged: float = 1.0
    """The noise that the user sets, over the true noise."""
    given: Mapping[str, Any] = field(default_factory=dict)
    """Further parameters that the user sets."""
    gyro: Gyro | None = None

    def parameters(self) -> dict[str, Any]:
        """What this robot's user would set."""
        values: dict[str, Any] = {"sensors": []}
        values |= {
            f"odometry.{n}": v for n, v in zip(ODOMETRY_NOISE, self.odometry_noise, strict=True)
        }
        if self.camera:
            values["sensors"].append("markers")
            for name in ("range_stddev", "bearing_stddev", "yaw_stddev"):
                values[f"markers.{name}"] = getattr(self.camera, name)
        if self.laser:
            values["sensors"].append("laser")
            values["laser.topic"] = "scan"
            values["laser.features"] = ["cylinders", *["corners", "lines"] * bool(self.walls)]
            values |= {"laser.range_stddev": 0.03, "laser.bearing_stddev": 0.006}
        values |= {k: v * self.misjudged for k, v in values.items() if isinstance(v, float)}
        if self.gps:
            values["sensors"].append("gps")
            values["datum"] = list(vars(self.gps.datum).values())
        values["sensors"] += ["imu"] * bool(self.gyro)
        return values | dict(self.given)


def circle(radius: float, laps: float, speed: float) -> list[Leg]:
    return [(laps * math.tau * radius / speed, speed, speed / radius)]


def rectangle(length: float, width: float, laps: int, speed: float) -> list[Leg]:
    corner = (3.0, speed, math.pi / 6)
    return [(length / speed, speed, 0.0), corner, (width / speed, speed, 0.0), corner] * 2 * laps


def beside_path(spacing: float, lap: float) -> Layout:
    """Landmarks 2 to 4 m to either side, in turn, of the path's first `lap` metres."""

    def layout(random: np.random.Generator, path: Array) -> Array:
        driven = np.cumsum(np.linalg.norm(np.diff(path[:, :2], axis=0), axis=1))
        stations = path[np.searchsorted(driven, np.arange(spacing / 2, lap, spacing))]
        offsets = random.uniform(2, 4, len(stations)) * (-1) ** np.arange(len(stations))
        pairs = zip(stations, offsets, strict=True)
        return np.array([transform_points(pose, np.array([0.0, side])) for pose, side in pairs])

    return layout


def scattered(count: int, centre: tuple[float, float], side: float) -> Layout:
    return lambda random, _: random.uniform(-side / 2, side / 2, (count, 2)) + centre


def around_path(count: int, margin: float) -> Layout:
    """Landmarks within `margin` of places picked evenly along the path."""

    def layout(random: np.random.Generator, path: Array) -> Array:
        stations = path[np.linspace(0, len(path) - 1, count).astype(int), :2]
        return stations + random.uniform(-margin, margin, (count, 2))

    return layout


def planted(rows: int, trees: int, jitter: float = 0.3) -> Layout:
    """Rows 4 m apart along x, from 2 m to the right of the start, with a tree about every 3 m."""
    grid = np.mgrid[:trees, :rows].reshape(2, -1).T * (3.0, 4.0) + (1.5, -2.0)
    return lambda random, _: grid + random.uniform(-jitter, jitter, grid.shape)


def alleys(length: float, speed: float) -> list[Leg]:
    """Up the first alley, down the third, and up the first again."""
    straight, turn = (length / speed, speed, 0.0), (4 * math.pi / speed, speed, speed / 4)
    return [straight, turn, straight, turn, straight]


def slalom(bends: int) -> list[Leg]:
    """Figures of eight with straights, turns on the spot and changes of speed."""
    legs = [(4.0, 1.0, 0.0), (6.0, 0.6, 0.5), (2.0, 0.0, 0.8), (3.0, 1.4, 0.0), (3.0, 0.8, 0.56)]
    return [
        (time, speed, turn * (-1) ** bend) for bend in range(bends) for time, speed, turn in legs
    ]


def grid_field(size: int) -> Scenario:
    """About that many landmarks on a 4 m grid, with every second alley driven once."""
    side, route = round(math.sqrt(size)), list[Leg]()
    for alley in range((side + 1) // 2):
        turn = (6.5, 4 * math.pi / 6.5, (-1) ** alley * math.pi / 6.5)
        route += [(2.0 * (side - 1), 2.0, 0.0), turn]
    grid = np.mgrid[:side, :side].reshape(2, -1).T * 4.0 + (0.0, -2.0)
    camera, noise = Camera(0.05, 0.01, max_range=7.2, every=1), (0.03, 0.02, 0.01, 0.02)
    return Scenario(route[:-1], lambda *_: grid, camera, rate=2.0, odometry_noise=noise)


def plantation(jitter: float, rows: int = 9, trees: int = 14) -> Scenario:
    """Trees without ids, so evenly planted that many places look alike."""
    speed, side = 2.0, 3.0 * trees
    route = list[Leg]()
    for alley in range(rows // 2):
        route += [
            (side / speed, speed, 0.0),
            (6.3, 4 * math.pi / 6.3, (-1) ** alley * math.pi / 6.3),
        ]
    camera = Camera(0.05, 0.01, max_range=6.0, has_ids=False, missed=0.2, clutter=0.2)
    return Scenario(route[:-1], planted(rows, trees, jitter), camera)


def warehouse(aisles: int, moved: bool = False) -> Scenario:
    """Aisles 6 m apart, with a tag every 4 m on the racks and two on each end wall. The robot
    drives up the first and back down the last. Tag 7 may have been moved by 0.8 m."""
    racks = [(x + side, 3 + 4 * side) for side in (0, 1) for x in range(6, 23, 4)]
    ends = [(x, y) for x in (29, -2) for y in (3, 6.5)]
    tags = np.array([(x, y + 6.0 * aisle) for aisle in range(aisles) for x, y in racks + ends])
    tags[7, 0] += 0.8 * moved
    along, across = (14.0, 1.5, 0.0), ((6.0 * aisles - 10.0) / 1.5, 1.5, 0.0)
    corner = 2.1, math.pi / 2.1, math.pi / 4.2
    camera = Camera(0.03, 0.01, max_range=7.0, fov=1.8, position=(0.3, 0.0, 0.4), optical=True)
    route = [(1.0, 0.0, 0.0), *[along, corner, across, corner] * 4]
    return Scenario(route, lambda *_: tags, camera, start=(3.0, 5.0, 0.0))


_LOOP = Scenario(circle(15.0, laps=3, speed=2.0), beside_path(4.7, 94.0), Camera(max_range=6.0))

SCENARIOS = {
    "demo": Scenario(
        rectangle(30.0, 18.0, laps=2, speed=1.5),
        beside_path(spacing=4.0, lap=112.0),
        Camera(
            range_stddev=0.05,
            bearing_stddev=0.01,
            max_range=10.0,
            fov=2.0,
            position=(0.25, 0.0, 0.5),
            optical=True,
            marker_heights=(0.3, 1.2),
        ),
        Gps(outages=((45.0, 70.0), (110.0, 130.0))),
        start=(4.0, -3.0, 0.6),
        calibration=(1.02, 0.96, 0.002),
    ),
    "loop": _LOOP,
    "wrong_heading": replace(
        _LOOP,
        start=(0.0, 0.0, 0.15),
        given={"initial_pose": [0.0, 0.0, 0.0], "initial_pose_stddev": [0.5, 0.5, 0.15]},
    ),
    "noise_too_small": replace(_LOOP, misjudged=0.1),
    "noise_too_large": replace(_LOOP, misjudged=10.0),
    "long_step": replace(
        _LOOP,
        layout=beside_path(2.5, 20.0),
        odometry_noise=(0.05, 0.02, 0.05, 0.05),
        given={"calibrate": False},
    ),
    "miscalibrated": Scenario(
        slalom(bends=20),
        around_path(count=30, margin=4.0),
        Camera(0.05, 0.01, position=(0.2, 0.0, 0.0), late=0.1, askew=math.radians(3)),
        calibration=(1.03, 0.95, 0.004),
    ),
    "textbook": Scenario(
        [(100.0, 1.0, 1 / 7)], scattered(20, (0.0, 7.0), 20.0), Camera(max_range=10.0, every=1)
    ),
    "field": grid_field(1024),
    "orchard": Scenario(
        alleys(24.0, speed=math.pi / 2),
        planted(rows=4, trees=8),
        laser=Laser(missed=0.2, clutter=0.2),
    ),
    "meadow": Scenario(
        [(3.0, 0.0, 0.0), *alleys(24.0, speed=math.pi / 2)],
        gps=Gps(white=0.01, wander=0.02, outages=((42.0, 52.0),)),
        gyro=Gyro(),
        start=(4.0, -3.0, 0.6),
        odometry_noise=(0.05, 0.02, 0.05, 0.1),
        calibration=(1.02, 0.7, 0.0),
    ),
    "warehouse": warehouse(2),
    "warehouse_moved": warehouse(2, moved=True),
    "warehouse_extended": warehouse(3, moved=True),
    "false_loop": plantation(jitter=0.3),
    "office": Scenario(
        rectangle(10.0, 5.0, laps=2, speed=0.5 * math.pi / 2),
        lambda *_: np.array([(3.0, -1.0), (12.8, 4.0), (7.0, 9.2), (-2.8, 5.0)]),
        laser=Laser(beams=540, fov=1.5 * math.pi, max_range=12.0, missed=0.2, clutter=0.2),
        walls=[
            [(5, -2), (14, -2), (14, 10), (6, 10), (6, 10.6), (2, 10.6), (2, 10), (-4, 10)],
            [(-4, 10), (-4, -2), (4, -2), (4, -5), (8, -5)],
            [
                (0, 1.5),
                (4.5, 1.5),
                (4.5, 3),
                (5.5, 3),
                (5.5, 1.5),
                (10, 1.5),
                (10, 6.5),
                (0, 6.5),
                (0, 1.5),
            ],
        ],
        walkers=[(0, 0.9, 10, 0.9), (12.3, 9, 12.3, 0)],
    ),
}
