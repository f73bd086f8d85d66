"""Time per frame against map size, beside iSAM2 and MRPT on the same frames: [SIZE...].

Landmarks stand on a 4 m grid, and every second alley is driven. A last world drives one small
loop for an hour. Each solver runs in a process of its own, so that its peak memory is its own.
"""

import math
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from gtsam_peer import Frame, Isam2, at_end
from matplotlib.figure import Figure

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.models.motion import PERFECT_CALIBRATION, Motion, motion_variance
from ekf_slam_ros.pipeline.health import Health
from ekf_slam_ros.pipeline.parameters import parse_settings
from ekf_slam_ros.pipeline.pipeline import Pipeline
from ekf_slam_ros.pipeline.records import LandmarkMap, Odometry, Sightings
from ekf_slam_ros.report.scores import gaps, rms
from ekf_slam_ros.sim.drive import Drive, integrate, simulate
from ekf_slam_ros.sim.scenarios import circle, grid_field

OUT = Path("out/speed")
_MRPT_LIMIT = 400  # landmarks; beyond, a run takes hours
_MRPT_MODULES = "slam obs maps poses math bayes core system opengl img serialization rtti config"

Outcome = tuple[Array, Array, float]
"""Seconds and `x, y` by frame, and the peak memory in MB."""


def frames_of(drive: Drive) -> Iterator[Frame]:
    camera = drive.scenario.camera
    assert camera is not None
    for arc, seen in zip(drive.arcs, drive.frames, strict=True):
        motion = Motion(PERFECT_CALIBRATION)
        motion.extend(arc, motion_variance(arc, *drive.scenario.odometry_noise))
        move, _, noise = motion.apply(np.zeros(3))
        variances = np.tile([camera.range_stddev**2, camera.bearing_stddev**2], (len(seen.ids), 1))
        yield Frame(
            seen.stamp, move, at_end(move, noise), seen.ids, seen.poses[:, :2, 3], variances
        )


def timed(step: Callable[[int], Array], count: int) -> Outcome:
    seconds, places = np.zeros(count), np.zeros((count, 2))
    for index in range(count):
        started = time.perf_counter()
        places[index] = step(index)[:2]
        seconds[index] = time.perf_counter() - started
    return seconds, places, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def ours(drive: Drive) -> Outcome:
    """The whole pipeline with its defaults, from records to the pose and its covariance."""
    settings = parse_settings(drive.scenario.parameters() | {"markers.mount": [0.0, 0.0, 0.0]})
    pipeline = Pipeline(settings, LandmarkMap(), Health())
    records = [
        (
            Odometry(round(seen.stamp * 1e9), "odom", "base", pose, None),
            Sightings(seen.stamp, "sensor", seen.poses[:, :3, 3], [*seen.ids]),
        )
        for seen, pose in zip(drive.frames, integrate(np.zeros(3), drive.arcs), strict=True)
    ]

    def step(index: int) -> Array:
        pipeline.add_odometry("odom", records[index][0])
        pipeline.add_measurement("markers", "detections", records[index][1])
        pipeline.flush()  # a frame stamped like the odometry would wait for the next
        return pipeline.fusion.newest()[0]

    return timed(step, len(records))


def isam2(drive: Drive) -> Outcome:
    solver, frames = Isam2(), [*frames_of(drive)]
    return timed(lambda index: solver.add(frames[index]), len(frames))


def mrpt(drive: Drive) -> Outcome:
    lines = []
    for frame in frames_of(drive):
        seen = [
            f"{i} {math.hypot(x, y)} {math.atan2(y, x)}"
            for i, (x, y) in zip(frame.ids, frame.points, strict=True)
        ]
        lines.append(" ".join(map(str, [*frame.move, *frame.covariance.ravel(), len(seen), *seen])))
    with tempfile.TemporaryDirectory() as folder:
        program, source = f"{folder}/peer", str(Path(__file__).with_name("mrpt_peer.cpp"))
        paths = [f"-I{path}" for path in Path("/usr/include/mrpt").glob("*/include")]
        links = [f"-lmrpt-{name}" for name in _MRPT_MODULES.split()]
        subprocess.run(
            [
                "g++",
                "-O2",
                "-std=c++17",
                *paths,
                "-I/usr/include/eigen3",
                source,
                "-o",
                program,
                *links,
            ],
            check=True,
        )
        noise = map(str, np.sqrt(frame.variances[0]))
        text = subprocess.check_output([program, *noise], input="\n".join(lines), text=True)
    table = np.loadtxt(text.splitlines())
    return table[:, 0], table[:, 1:3], float(table[-1, 3])


def _measure(solver: str, size: int) -> tuple[float, ...]:
    world = (
        grid_field(size)
        if size
        else replace(grid_field(25), route=circle(6.0, 190, 2.0), start=(8.0, 0.0, 0.0))
    )
    drive = simulate(world, 0)
    seconds, places, memory = SOLVERS[solver](drive)
    late, error = 1000 * seconds[len(seconds) * 4 // 5 :], rms(gaps(places, drive.truth[:, 1:3]))
    return late.mean(), np.percentile(late, 99), 1000 * seconds.max(), memory, error


SOLVERS = {"ours": ours, "iSAM2": isam2, "MRPT": mrpt}


def main(*given: str) -> None:
    sizes, figure = [*map(int, given)] or [100, 400, 1024, 0], Figure(constrained_layout=True)
    print("| landmarks | solver | mean [ms] | 99% [ms] | worst [ms] | memory [MB] | error [m] |")
    print("|---" * 7 + "|")
    means: dict[str, dict[int, float]] = {solver: {} for solver in SOLVERS}
    for size in sizes:
        for solver in SOLVERS:
            if solver == "MRPT" and (
                size > _MRPT_LIMIT or not Path("/usr/include/mrpt/slam").exists()
            ):
                continue
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                scores = pool.apply(_measure, (solver, size))
            means[solver] |= {size: scores[0]} if size else {}
            print(f"| {size or 'loop'} | {solver} |", *(f"{v:.3g} |" for v in scores), flush=True)
    axes = figure.subplots()
    for solver, by_size in means.items():
        axes.loglog([*by_size], [*by_size.values()], "o-", label=solver)
    axes.set(xlabel="landmarks", ylabel="mean time per frame, last fifth [ms]")
    axes.legend()
    OUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUT / "speed.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
