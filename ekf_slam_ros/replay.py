"""Runs the pipeline over a bag."""

import math
import re
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from ekf_slam_ros import __version__
from ekf_slam_ros.diagnosis.changes.findings import as_lists, of_changes
from ekf_slam_ros.diagnosis.findings import Finding, conclusion, critical
from ekf_slam_ros.diagnosis.inputs import Inputs
from ekf_slam_ros.diagnosis.outcome import of_health, of_localization, of_notes, of_robot, of_wheels
from ekf_slam_ros.diagnosis.setup import setup_faults
from ekf_slam_ros.diagnosis.unread import spare_odometry, unread_landmarks
from ekf_slam_ros.errors import UserError
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.io.bags.discovery import discover
from ekf_slam_ros.io.bags.reader import Bag
from ekf_slam_ros.io.bags.topics import (
    odometry_input,
    of_type,
    resolve,
    tf_topics,
    transform_routes,
    view_of,
    wire,
)
from ekf_slam_ros.io.messages.robot_messages import ODOMETRY
from ekf_slam_ros.io.messages.router import Handler, Router
from ekf_slam_ros.io.text.trajectory import Trajectory, as_rows
from ekf_slam_ros.settings.definitions import Settings
from ekf_slam_ros.settings.live import LiveSettings
from ekf_slam_ros.settings.parsing import effective_parameters
from ekf_slam_ros.slam.inputs.health import Health, Say
from ekf_slam_ros.slam.inputs.samples import Samples
from ekf_slam_ros.slam.inputs.stored_map import LandmarkMap
from ekf_slam_ros.slam.inputs.trace import Trace
from ekf_slam_ros.slam.pipeline import Pipeline
from ekf_slam_ros.slam.state.robot import Robot
from ekf_slam_ros.slam.state.storing.key_scans import along_paths
from ekf_slam_ros.slam.state.storing.learnt import learnt
from ekf_slam_ros.slam.state.world import World
from ekf_slam_ros.slam.team.team import Team
from ekf_slam_ros.supervision.supervisor import Supervisor

Progress = Callable[[Iterable[Any], int], Iterable[Any]]
"""Wraps an iterable of known length, to show how far it is."""

_EXAMINED = 1800.0  # s at the end of a bag in which faults of the set-up are looked for


@dataclass
class Run:
    """One robot's result."""

    trajectory: Array
    """Rows as in `trajectory.csv`."""
    robot: Robot
    smoothed: Array | None = None
    """Rows like the trajectory's. The map is then the smoothed one too."""


@dataclass
class Result:
    runs: dict[str, Run]
    """By robot. A lone one's name is empty."""
    map: LandmarkMap
    summary: dict[str, Any]
    world: World
    findings: list[Finding]
    smooth: Callable[[], None] = lambda: None
    """Smooths a run that was recorded. If that raises `UserError`, the result is as it was."""

    @property
    def trajectory(self) -> Array:
        return next(iter(self.runs.values())).trajectory

    @property
    def robot(self) -> Robot:
        return next(iter(self.runs.values())).robot

    @property
    def smoothed(self) -> Array | None:
        return next(iter(self.runs.values())).smoothed


def replay(
    bag: Bag,
    settings: Settings | LiveSettings,
    warn: Say = lambda _: None,
    progress: Progress = lambda items, _: items,
    smooth: bool = False,
    record: bool = False,
    trace: bool = False,
    inform: Say | None = None,
    review: Callable[[list[Finding]], object] = lambda _: None,
    pose_period: float = 0.0,
) -> Result:
    """Replays a bag.

    `record` leaves the whole run in the robot's journal, as `smooth` does. `trace` keeps what the
    report needs. `review` is called with the faults of the set-up before anything is saved.
    `pose_period` thins the trajectory. With `LiveSettings` the set-up is examined and mended on the
    way, as the live node does.
    """
    started = time.perf_counter()
    is_live = isinstance(settings, LiveSettings)
    members = (settings.settings if isinstance(settings, LiveSettings) else settings).members
    health, paths = Health(warn, inform), {name: Trajectory() for name in members}
    health.traces |= {name: Trace() for name in paths if trace}
    supervisor = Supervisor(settings, health, math.inf if smooth or record else 0)
    team = supervisor.team
    for pipeline in team.pipelines.values():
        pipeline.pose_period = pose_period
        pipeline.samples = pipeline.samples if is_live else Samples(_EXAMINED)
    routes, odometry, sensors = _wired(bag, supervisor, paths)
    has_others = "" in members and len(of_type(bag.topics, [ODOMETRY])) > 1
    if isinstance(settings, LiveSettings) and has_others:
        _route_spares(discover(bag, settings.given).spares, routes, supervisor, paths)

    total = sum(bag.topics[topic].count for topic in routes)
    for topic, message in progress(bag.messages(routes), total):
        if message is None:
            health.topics[topic].received += 1
            health.drop(topic, "unreadable", "its bytes do not fit its type's definition")
            continue
        for handle in routes[topic]:
            handle(message)
        if is_live:
            supervisor.poll()
    team.finish(odometry)
    if bag.damage:
        health.note(bag.damage, "bag_damaged")

    runs = {}
    for name, topic in odometry.items():
        if len(rows := paths[name].rows()):
            runs[name] = Run(rows, team.pipelines[name].loop.robot)
            continue
        empty = "TF has nothing from 'odom' to a base" if ":" in topic else "the topic is empty"
        causes = [*health.topics[topic].details.values(), bag.damage or empty]
        problem = f"no odometry on {topic} could be used: {causes[0]}"
        if not any(len(path.rows()) for path in paths.values()):
            raise UserError(problem)
        health.note(problem, "no_odometry", True)
    faults = [f for name in runs for f in _faults(bag, name, team.pipelines[name])]
    faults += [item for item in critical(supervisor.faults) if not critical(faults)]
    review(faults)
    timings = {"replay_seconds": time.perf_counter() - started}
    landmark_map = team.export_map()
    supervisor.finish(faults)
    findings = [*supervisor.mended, *faults, *_outcome(bag, supervisor, runs, sensors)]
    summary = conclusion(findings) | _summary(team, runs, landmark_map, timings)
    result = Result(runs, landmark_map, summary, team.world, findings)
    result.smooth = partial(_smooth, result, supervisor, faults)
    if smooth:
        result.smooth()
    return result


def _smooth(result: Result, supervisor: Supervisor, faults: list[Finding]) -> None:
    started, team = time.perf_counter(), supervisor.team
    noted = len(team.health.notes)
    try:
        result.map = _smoothed(team, result.runs)
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not re.search("(?i)alloc|memory", str(error)):
            raise  # SuperLU's own failures to allocate are `RuntimeError`s
        for run in result.runs.values():
            run.smoothed = None
        raise UserError("the smoother ran out of memory") from None
    result.summary["timings"]["smooth_seconds"] = time.perf_counter() - started
    if supervisor.keeper.store is not None:
        supervisor.keeper.save(faults, is_final=True, smoothed=result.map).result()
    result.findings += of_notes(team.health, team.health.notes[noted:])
    result.summary |= conclusion(result.findings) | {"notes": [*team.health.notes]}


def _faults(bag: Bag, robot: str, pipeline: Pipeline) -> list[Finding]:
    odometry = pipeline.odometry_topic
    spares = cache(partial(spare_odometry, bag, robot, pipeline.settings, odometry))
    inputs = Inputs.of(robot, pipeline, odometry, spares)
    return setup_faults(inputs) or [*of_wheels(pipeline.loop.robot)]


def _outcome(
    bag: Bag, supervisor: Supervisor, runs: dict[str, Run], sensors: dict[str, dict[str, str]]
) -> Iterator[Finding]:
    team = supervisor.team
    for name, run in runs.items():
        yield from of_robot(run.robot, run.trajectory, sensors[name], team.health)
        yield from of_localization(name, supervisor.monitors[name])
        yield from unread_landmarks(bag, name, team.pipelines[name], {*team.health.topics})
    stamps = [run.trajectory[:, 0] for run in runs.values()]
    duration, start = sum(map(np.ptp, stamps)), min(map(np.min, stamps))
    yield from of_changes(team.health, team.world.home, duration, start)
    yield from of_health(team.health, duration, start)


def _wired(
    bag: Bag, supervisor: Supervisor, paths: dict[str, Trajectory]
) -> tuple[dict[str, list[Handler]], dict[str, str], dict[str, dict[str, str]]]:
    """The handlers by topic; and by robot, the odometry's topic and those of the sensors."""
    team = supervisor.team
    routes, odometry, sensors = defaultdict[str, list[Handler]](list), {}, {}
    for name, pipeline in team.pipelines.items():
        topics = view_of(name, bag.topics, pipeline.settings)
        router = Router(pipeline, supervisor.watched(name, paths[name].append))
        own = pipeline.settings.odometry
        if name and not (
            resolve(own.topic, topics) or of_type(topics, [ODOMETRY]) or tf_topics(topics)
        ):
            team.health.note(f"the bag has no odometry under /{name}/", "no_odometry", True)
            continue
        odometry[name], sensors[name] = odometry_input(topics, own)[0], router.topics
        wired = wire(topics, pipeline.settings, router, pipeline.health, name)
        for topic, handlers in wired.items():
            routes[topic] += handlers
    if not odometry:
        raise UserError(f"the bag has no odometry under the name of any of {', '.join(paths)}")
    for topic, handlers in transform_routes(bag.topics, router, is_common=True).items():
        routes[topic][:0] = handlers
    return dict(routes), odometry, sensors


def _route_spares(
    spares: list[str],
    routes: dict[str, list[Handler]],
    supervisor: Supervisor,
    paths: dict[str, Trajectory],
) -> None:
    """As in the node, spare odometry topics are only sampled, until a remedy selects one."""
    if not spares or (settings := supervisor.settings.odometry).type:
        return
    router = Router(supervisor.team.pipelines[""], supervisor.watched("", paths[""].append))

    def route(topic: str, use: Handler, message: Any) -> None:
        if topic == settings.topic:
            use(message)
        elif topic in spares:
            supervisor.watches[""].spares.hear(topic, message)

    users = {settings.topic: routes[settings.topic][0]} | {k: router.odometry(k) for k in spares}
    routes |= {topic: [partial(route, topic, use)] for topic, use in users.items()}


def _smoothed(team: Team, runs: dict[str, Run]) -> LandmarkMap:
    """Gives each run its smoothed path. Each local map is smoothed by itself."""
    from ekf_slam_ros.slam.history import smoother  # its sparse solvers take a while to import

    health, landmark_map = team.health, None
    for run in runs.values():
        run.smoothed = run.trajectory[-1:]
    for local in team.world.maps:
        if not (robots := smoother.recorded_on(local, [run.robot for run in runs.values()])):
            continue
        best = smoother.smooth(team.world, *robots)
        if not best.optimum.converged:
            health.note(
                "the smoother stopped short of the optimum; try `ekf-slam tune` first",
                "not_smoothed",
                True,
            )
        for robot, (stamps, poses, covariances) in zip(robots, best.paths, strict=True):
            stamps = team.pipelines[robot.name].clock.stamps_of(stamps)
            run, rows = runs[robot.name], as_rows(stamps, poses, covariances)
            since = run.trajectory[:, 0] >= stamps[0] - 1e-6
            run.smoothed = run.trajectory[since] if robot.is_exact else rows
        paths = {r.name: np.column_stack(p[:2]) for r, p in zip(robots, best.paths, strict=True)}
        best.map.scans = along_paths(local, best.map, paths)
        landmark_map = best.map if local is team.world.home else landmark_map
    if health.events["time went back"]:
        health.note("the clock jumped back in this bag; only the part after that is smoothed")
    return landmark_map or team.export_map()


def _summary(
    team: Team, runs: dict[str, Run], landmark_map: LandmarkMap, timings: dict[str, float]
) -> dict[str, Any]:
    stamps = np.concatenate([run.trajectory[:, 0] for run in runs.values()])
    robots = {
        name: {
            "poses": len(run.trajectory),
            "placed": run.robot.map.placed,
            "georeferenced": run.robot.map.placed and team.world.datum is not None,
            "calibration": run.robot.calibration.named(),
        }
        for name, run in runs.items()
    }
    flags = {key: all(own[key] for own in robots.values()) for key in ("placed", "georeferenced")}
    return {
        "version": __version__,
        **robots.get("", {"poses": len(stamps), **flags, "robots": robots}),
        "landmarks": len(landmark_map.points),
        "lines": len(landmark_map.lines),
        "learnt": {k: v for run in runs.values() for k, v in learnt(run.robot).items()},
        **team.health.summary(),
        **as_lists(team.health, team.world.home, landmark_map),
        "timings": {"recording_seconds": float(np.ptp(stamps)), **timings},
        "parameters": effective_parameters(team.settings),
    }
