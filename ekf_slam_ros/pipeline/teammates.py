"""Takes sightings of teammates out of the frames, and holds each until both robots are there."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ekf_slam_ros.errors import UnusableInputError
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import between, compose, inverse
from ekf_slam_ros.perception.scan_features import LINE
from ekf_slam_ros.pipeline.health import USED, Health
from ekf_slam_ros.pipeline.joining import Joiner
from ekf_slam_ros.pipeline.meeting import Meeting, MeetingFusion
from ekf_slam_ros.pipeline.pipeline import Pipeline
from ekf_slam_ros.pipeline.planar_frame import PlanarFrame, flatten
from ekf_slam_ros.pipeline.records import Sightings
from ekf_slam_ros.pipeline.time_order import MAX_QUEUED
from ekf_slam_ros.pipeline.world import World

_SILENT = "the robot seen has sent no odometry for that time"


@dataclass
class _Waiting:
    observer: str
    target: str
    topic: str
    stamp: float
    frame: PlanarFrame


class Teammates:
    def __init__(self, world: World, pipelines: Mapping[str, Pipeline], health: Health) -> None:
        self._world, self._pipelines, self._health = world, pipelines, health
        self._robots = world.settings.robot
        self._fusion, self._joiner = MeetingFusion(health), Joiner(world, health)
        self._waiting: list[_Waiting] = []

    def sift(self, name: str, sensor: str, topic: str, seen: Sightings, mount: Array) -> Sightings:
        """What is left for the map."""
        settings, markers = self._robots[name].sensor[sensor], self._world.settings.markers
        ids = seen.ids if settings.use_ids else [None] * len(seen.ids)
        targets = {i: markers[key] for i, key in enumerate(ids) if key in markers}
        hidden = self._hidden(name, seen, mount, [i for i, key in enumerate(ids) if key is None])
        outcomes = Counter(["a teammate"] * len(hidden))
        for index, target in targets.items():
            if target == name:
                outcomes["the robot itself"] += 1
            elif [*targets.values()].count(target) > 1:
                outcomes["id seen twice"] += 1
            else:
                frame, skipped = flatten(
                    seen.subset([index]), mount, replace(settings, only_ids=())
                )
                frame.sensor = sensor
                outcomes.update(skipped)
                self._waiting += [_Waiting(name, target, topic, seen.stamp, frame)] * len(frame.ids)
        self._pipelines[name].fusion.count(topic, outcomes)
        taken = {*targets, *hidden}
        return seen.subset([i for i in range(len(ids)) if i not in taken]) if taken else seen

    def fuse_ready(self, flush: bool = False) -> None:
        waiting, self._waiting = self._waiting, []
        for item in waiting:
            observer, target = self._pipelines[item.observer], self._pipelines[item.target]
            age = math.inf if observer.now is None else abs(observer.now - item.stamp)
            if age < math.inf and target.now is not None and target.now >= item.stamp:
                observer.fusion.count(item.topic, {self._fuse(item): 1})
            elif flush or age > observer.settings.max_delay or len(waiting) > MAX_QUEUED:
                self._health.count_sightings(item.topic, "teammate silent", 1, _SILENT)
            else:
                self._waiting.append(item)
        while len(self._world.islands) > 1:
            started = [p.fusion.estimator for p in self._pipelines.values() if p.now is not None]
            if not (moved := self._joiner.review(started)):
                break
            for robot in started:
                if robot.island is moved[0].island:
                    self._pipelines[robot.name].fusion.forget_evidence()

    def _fuse(self, item: _Waiting) -> str:
        observer, target = (
            self._pipelines[item.observer].fusion,
            self._pipelines[item.target].fusion,
        )
        try:
            observer_moved, target_moved = observer.reach(item.stamp), target.reach(item.stamp)
        except UnusableInputError as problem:
            return problem.reason
        marker, frame = np.array(self._robots[item.target].marker_mount or (0.0,) * 3), item.frame
        if observer_moved is not None:
            frame = frame.seen_from(inverse(observer_moved.delta))
            frame.blur(*observer_moved.drift)
        if target_moved is not None:
            frame = frame.subset([0])
            marker = compose(inverse(target_moved.delta), marker)
            frame.blur(target_moved.drift[0], 0.0)
            frame.variances[:, 2:] += target_moved.drift[1]
        meeting = Meeting(observer.estimator, target.estimator, frame, marker)
        if observer.estimator.island is target.estimator.island:
            outcome = self._fusion.fuse(meeting)
        else:
            outcome = "teammate not joined"
            if self._robots[item.observer].sensor[frame.sensor].use_bearing:
                self._joiner.note(meeting)
        if (journal := observer.estimator.journal) is not None:
            journal.add_sightings(
                item.stamp, item.frame, [0], [item.target], [outcome == USED], True
            )
        return outcome

    def _hidden(self, name: str, seen: Sightings, mount: Array, nameless: list[int]) -> list[int]:
        """Those without an id that lie on a teammate."""
        nameless = [i for i in nameless if not (seen.shapes and seen.shapes[i].kind == LINE)]
        if not nameless:
            return []
        own, hidden = self._pipelines[name].fusion, np.zeros(len(nameless), dtype=bool)
        with np.errstate(invalid="ignore", over="ignore"):
            points = seen.points[nameless] @ mount[:2, :3].T + mount[:2, 3]
            for other, pipeline in self._pipelines.items():
                if other != name and pipeline.fusion.estimator.island is own.estimator.island:
                    place = between(own.pose_at(seen.stamp), pipeline.fusion.pose_at(seen.stamp))
                    hidden |= np.hypot(*(points - place[:2]).T) <= self._robots[other].radius
        return [index for index, is_hidden in zip(nameless, hidden, strict=True) if is_hidden]
