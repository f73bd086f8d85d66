"""Runs the pipeline over a bag."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from ekf_slam_ros import __version__
from ekf_slam_ros.errors import UserError
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.io.bag_topics import odometry_topic, wire
from ekf_slam_ros.io.bags import Bag
from ekf_slam_ros.io.map_keeper import MapKeeper
from ekf_slam_ros.io.router import Router
from ekf_slam_ros.io.trajectory import Trajectory, as_rows
from ekf_slam_ros.pipeline.estimator import Estimator
from ekf_slam_ros.pipeline.health import Health
from ekf_slam_ros.pipeline.parameters import effective_parameters
from ekf_slam_ros.pipeline.pipeline import Pipeline
from ekf_slam_ros.pipeline.records import LandmarkMap
from ekf_slam_ros.pipeline.settings import Settings

Progress = Callable[[Iterable[Any], int], Iterable[Any]]
"""Wraps an iterable of known length, to show how far it is."""


@dataclass
class Result:
    trajectory: Array
    """Rows as in `trajectory.csv`."""
    map: LandmarkMap
    summary: dict[str, Any]
    estimator: Estimator
    smoothed: Array | None = None
    """Rows like the trajectory's. The map is then the smoothed one too."""


def replay(
    bag: Bag,
    settings: Settings,
    warn: Callable[[str], object] = lambda _: None,
    progress: Progress = lambda items, _: items,
    smooth: bool = False,
    record: bool = False,
) -> Result:
    """`record` leaves the whole run in the estimator's journal, as `smooth` does."""
    started = time.perf_counter()
    health, trajectory = Health(warn), Trajectory()
    keeper = MapKeeper(settings, health)
    pipeline: Pipeline = Pipeline(
        settings,
        keeper.prior,
        health,
        lambda: warn(keeper.end_run(pipeline.export_map())),
        math.inf if smooth or record else 0,
    )
    routes = wire(bag.topics, settings, Router(pipeline, trajectory.append), health)
    odometry = odometry_topic(bag.topics, settings)

    total = sum(bag.topics[topic].count for topic in routes)
    for topic, message in progress(bag.messages(routes), total):
        if message is None:
            health.topics[topic].received += 1
            health.drop(topic, "unreadable", "its bytes do not fit its type's definition")
            continue
        for handle in routes[topic]:
            handle(message)
    pipeline.finish(odometry)
    if bag.damage:
        health.note(bag.damage)

    rows = trajectory.rows()
    if not len(rows):
        causes = [*health.topics[odometry].details.values(), bag.damage or "the topic is empty"]
        raise UserError(f"no odometry on {odometry} could be used: {causes[0]}")
    estimator, timings = (
        pipeline.fusion.estimator,
        {"replay_seconds": time.perf_counter() - started},
    )
    smoothed, landmark_map = _smoothed(pipeline, rows) if smooth else (None, pipeline.export_map())
    if smooth:
        timings["smooth_seconds"] = time.perf_counter() - started - timings["replay_seconds"]
    if keeper.can_save:
        warn(keeper.end_run(landmark_map))
    summary = _summary(pipeline, rows, landmark_map, timings)
    return Result(rows, landmark_map, summary, estimator, smoothed)


def _smoothed(pipeline: Pipeline, rows: Array) -> tuple[Array, LandmarkMap]:
    from ekf_slam_ros.pipeline import smoother  # its sparse solvers take a while to import

    estimator, health = pipeline.fusion.estimator, pipeline.health
    if not (estimator.journal and len(estimator.journal.steps)):
        return rows[-1:], pipeline.export_map()
    best = smoother.smooth(estimator)
    if not best.optimum.converged:
        health.note("the smoother stopped short of the optimum; try `ekf-slam tune` first")
    if health.events["time went back"]:
        health.note("the clock jumped back in this bag; only the part after that is smoothed")
    if estimator.is_exact:
        return rows[rows[:, 0] >= best.stamps[0]], best.map
    return as_rows(best.stamps, best.poses, best.covariances), best.map


def _summary(
    pipeline: Pipeline, rows: Array, landmark_map: LandmarkMap, timings: dict[str, float]
) -> dict[str, Any]:
    estimator, recorded = pipeline.fusion.estimator, float(rows[:, 0].max() - rows[:, 0].min())
    return {
        "version": __version__,
        "poses": len(rows),
        "landmarks": len(landmark_map.points),
        "lines": len(landmark_map.lines),
        "placed": estimator.placed,
        "georeferenced": estimator.georeferenced,
        "calibration": estimator.named_calibration(),
        **pipeline.health.summary(),
        "timings": {"recording_seconds": recorded, **timings},
        "parameters": effective_parameters(pipeline.settings),
    }
