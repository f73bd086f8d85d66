"""One seeded run of a scenario: the truth, and the sensors' readings."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.spatial import cKDTree

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.geometry.arc import arc_to_pose
from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import compose, transform_points
from ekf_slam_ros.geometry.spatial import OPTICAL_IN_BODY, from_euler, from_planar, invert
from ekf_slam_ros.models.motion import motion_variance
from ekf_slam_ros.sim.laser import Laser, scan
from ekf_slam_ros.sim.scenarios import Camera, Gps, Scenario
from ekf_slam_ros.slam.inputs.stored_map import LandmarkMap, MappedLandmark

START_TIME = 1000.0
_WALKING_SPEED = 1.1  # m/s


@dataclass
class Frame:
    stamp: float
    ids: list[int]
    """-1 for clutter."""
    poses: Array
    """Of the markers in the sensor's frame, as 4 x 4 matrices."""


@dataclass
class Drive:
    scenario: Scenario
    truth: Array
    """Rows of `t, x, y, yaw`."""
    arcs: Array
    """What odometry reported for the step up to each row."""
    landmarks: Array
    """Rows of `x, y, yaw`; the id is the row's number."""
    frames: list[Frame] = field(default_factory=list)
    fixes: Array = field(default_factory=lambda: np.zeros((0, 4)))
    """Rows of `t, east, north, stated deviation`. NaN is sent as latitude and longitude 0."""
    scans: list[tuple[float, Array]] = field(default_factory=list)
    turn_rates: Array = field(default_factory=lambda: np.zeros(0))
    """What a gyro reported for the step up to each row."""
    jumps: dict[int, tuple[float, float]] = field(default_factory=dict)
    """By row, a jump in the odometry's position that its speeds do not show."""

    def true_map(self, with_yaw: bool = False) -> LandmarkMap:
        means = self.landmarks[:, : 3 if with_yaw else 2]
        landmarks = [MappedLandmark(index, mean) for index, mean in enumerate(means)]
        return LandmarkMap(landmarks, self.scenario.gps.datum if self.scenario.gps else None)


def true_path(scenario: Scenario) -> tuple[Array, Array]:
    """The arc of each step, and the pose after it."""
    step = 1 / scenario.rate
    legs = [np.tile((v * step, 0, w * step), (round(t / step), 1)) for t, v, w in scenario.route]
    arcs = np.concatenate([np.zeros((1, 3)), *legs])
    return arcs, integrate(np.array(scenario.start), arcs)


def simulate(
    scenario: Scenario,
    seed: int,
    landmarks: Array | None = None,
    teammates: Mapping[int, Array] | None = None,
) -> Drive:
    """A team gives the `landmarks`, and by id the pose of each teammate's marker at each step."""
    if seed < 0:
        raise UserError("the seed must not be negative")
    world, wheels, camera, sky = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(4))
    arcs, path = true_path(scenario)
    truth = np.column_stack([START_TIME + (1 / scenario.rate) * np.arange(len(path)), path])
    if landmarks is None:
        points = scenario.layout(world, path) if scenario.layout else np.zeros((0, 2))
        landmarks = np.column_stack([points, world.uniform(-math.pi, math.pi, len(points))])
    drive = Drive(scenario, truth, _odometry(scenario, arcs, wheels), landmarks)
    if scenario.camera:
        drive.frames = _frames(scenario.camera, truth, landmarks, teammates or {}, camera)
    if scenario.gps:
        drive.fixes = _fixes(scenario.gps, truth, sky)
    if gyro := scenario.gyro:
        noise = wheels.normal(gyro.bias, gyro.stddev, len(arcs))
        drive.turn_rates = arcs[:, 2] * scenario.rate + noise
    if scenario.laser:
        drive.scans = _scans(scenario, scenario.laser, drive, camera)
    return drive


def integrate(start: Array, arcs: Array) -> Array:
    """The pose after each arc."""
    poses = [start]
    for arc in arcs:
        poses.append(compose(poses[-1], arc_to_pose(arc)))
    return np.array(poses[1:])


def camera_in_base(camera: Camera, optical: bool) -> Array:
    mount = np.eye(4)
    mount[:3, :3], mount[:3, 3] = from_euler(camera.roll_pitch_yaw), camera.position
    return mount @ OPTICAL_IN_BODY if optical else mount


def _odometry(scenario: Scenario, arcs: Array, random: np.random.Generator) -> Array:
    variances = np.array([motion_variance(arc, *scenario.odometry_noise) for arc in arcs])
    noisy: Array = arcs + random.normal(size=arcs.shape) * np.sqrt(variances)
    scale, turn_scale, drift = scenario.calibration
    noisy[:, :2] /= scale
    noisy[:, 2] = (noisy[:, 2] - drift * noisy[:, 0]) / turn_scale
    return noisy


def _frames(
    camera: Camera,
    truth: Array,
    landmarks: Array,
    teammates: Mapping[int, Array],
    random: np.random.Generator,
) -> list[Frame]:
    markers = np.reshape([from_planar(pose) for pose in landmarks], (-1, 4, 4))
    markers[:, 2, 3] = random.uniform(*camera.marker_heights, len(markers))
    mount = camera_in_base(camera, optical=False)
    mount[:3, :3] = from_planar((0, 0, camera.askew))[:3, :3] @ mount[:3, :3]
    axes = invert(OPTICAL_IN_BODY) if camera.optical else np.eye(4)
    frames, tree = [], cKDTree(landmarks[:, :2])
    for step in range(0, len(truth), camera.every):
        stamp, *pose = truth[step]
        sensor = from_planar(pose) @ mount
        near = np.sort(tree.query_ball_point(sensor[:2, 3], camera.max_range + 1)).astype(int)
        moving = [from_planar(path[min(step, len(path) - 1)])[None] for path in teammates.values()]
        seen = invert(sensor) @ np.concatenate([markers[near], *moving])
        near = np.append(near, [*teammates]).astype(int)
        x, y, z = seen[:, :3, 3].T
        ranges, bearings = np.sqrt(x**2 + y**2 + z**2), np.arctan2(y, x)
        in_view = (ranges > 0.5) & (ranges <= camera.max_range)
        in_view &= (abs(z) <= np.hypot(x, y)) & (abs(bearings) <= camera.fov / 2)
        ids = np.flatnonzero(in_view)
        noise = random.normal(size=(3, len(ids)))
        ranges = ranges[ids] + camera.range_stddev * noise[0]
        bearings = bearings[ids] + camera.bearing_stddev * noise[1]
        elevations = np.arctan2(z, np.hypot(x, y))[ids]
        turns = [from_planar((0, 0, yaw)) for yaw in camera.yaw_stddev * noise[2]]
        poses = seen[ids] @ np.reshape(turns, (-1, 4, 4))
        poses[:, 0, 3] = ranges * np.cos(elevations) * np.cos(bearings)
        poses[:, 1, 3] = ranges * np.cos(elevations) * np.sin(bearings)
        poses[:, 2, 3] = ranges * np.sin(elevations)
        ids = near[ids]
        if camera.missed or camera.clutter:
            ids, poses = _with_misses_and_clutter(camera, ids, poses, random)
        frames.append(Frame(float(stamp) + camera.late, ids.tolist(), axes @ poses))
    return frames


def _with_misses_and_clutter(
    camera: Camera, ids: Indices, poses: Array, random: np.random.Generator
) -> tuple[Indices, Array]:
    """Removes the missed sightings, and adds clutter that is uniform over the view."""
    kept = random.random(len(ids)) >= camera.missed
    count = random.poisson(camera.clutter * len(ids))
    ranges = camera.max_range * np.sqrt(random.random(count))
    bearings = random.uniform(-camera.fov / 2, camera.fov / 2, count)
    clutter = np.tile(np.eye(4), (count, 1, 1))
    clutter[:, 0, 3], clutter[:, 1, 3] = ranges * np.cos(bearings), ranges * np.sin(bearings)
    return np.append(ids[kept], [-1] * count).astype(int), np.concatenate([poses[kept], clutter])


def _scans(
    scenario: Scenario, laser: Laser, drive: Drive, random: np.random.Generator
) -> list[tuple[float, Array]]:
    walls = np.reshape([pair for chain in scenario.walls for pair in pairwise(chain)], (-1, 2, 2))
    trunks = np.column_stack(
        [drive.landmarks[:, :2], random.uniform(*laser.radii, len(drive.landmarks))]
    )
    starts, ends = np.reshape(scenario.walkers, (-1, 2, 2)).transpose(1, 0, 2)
    scans = []
    for row in drive.truth[:: laser.every]:
        laps = _WALKING_SPEED * (row[0] - START_TIME) / np.linalg.norm(ends - starts, axis=1)
        people = starts + (1 - np.abs(laps % 2 - 1))[:, None] * (ends - starts)
        cylinders = np.concatenate([trunks, np.column_stack([people, np.full(len(people), 0.18)])])
        scans.append((float(row[0]), scan(laser, row[1:], walls, cylinders, random)))
    return scans


def _fixes(gps: Gps, truth: Array, random: np.random.Generator) -> Array:
    correlation = math.exp(-(truth[gps.every, 0] - truth[0, 0]) / gps.wander_time)
    stated = math.hypot(gps.white, gps.wander) if gps.stated is None else gps.stated
    wander, fixes = gps.wander * random.normal(size=2), []
    for row in truth[:: gps.every]:
        wander = correlation * wander + gps.wander * math.sqrt(1 - correlation**2) * random.normal(
            size=2
        )
        fix = transform_points(row[1:], np.array(gps.antenna)) + wander
        fix += gps.white * random.normal(size=2)
        if not any(start <= row[0] - START_TIME < end for start, end in gps.outages):
            fixes.append([row[0], *fix, stated])
    return np.array(fixes)
