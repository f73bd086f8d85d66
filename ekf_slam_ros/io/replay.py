"""Runs the pipeline over a bag."""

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
from ekf_slam_ros.io.trajectory import Trajectory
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


def replay(
    bag: Bag,
    settings: Settings,
    warn: Callable[[str], object] = lambda _: None,
    progress: Progress = lambda items, _: items,
) -> Result:
    started = time.perf_counter()
    health, trajectory = Health(warn), Trajectory()
    keeper = MapKeeper(settings, health)
    pipeline: Pipeline = Pipeline(
        settings, keeper.prior, health, lambda: warn(keeper.end_run(pipeline.export_map()))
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
    landmark_map = pipeline.export_map()
    if keeper.can_save:
        warn(keeper.end_run(landmark_map))
    summary = _summary(pipeline, rows, landmark_map, time.perf_counter() - started)
    return Result(rows, landmark_map, summary)


def _summary(
    pipeline: Pipeline, rows: Array, landmark_map: LandmarkMap, seconds: float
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
        "timings": {"recording_seconds": recorded, "replay_seconds": seconds},
        "parameters": effective_parameters(pipeline.settings),
    }
