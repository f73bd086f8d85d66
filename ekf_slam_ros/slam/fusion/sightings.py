"""Flattens a frame of sightings, and sorts it into markers, ranges and landmarks without ids."""

from collections.abc import Iterator
from typing import Any

from ekf_slam_ros.slam.fusion.anonymous import AnonymousFusion
from ekf_slam_ros.slam.fusion.beacons import BeaconFusion
from ekf_slam_ros.slam.fusion.markers import MarkerFusion
from ekf_slam_ros.slam.fusion.steps import Fusion, Reading
from ekf_slam_ros.slam.inputs.health import Health
from ekf_slam_ros.slam.inputs.planar_frame import PlanarFrame, flatten
from ekf_slam_ros.slam.state.robot import Robot
from ekf_slam_ros.slam.state.world import World

_BATCH = 50  # sightings with ids per update; gating more at once costs far more than it gains
_Parts = Iterator[tuple[Fusion[PlanarFrame, Any], PlanarFrame]]


class LandmarkSensors:
    def __init__(self, robot: Robot, _: World, health: Health) -> None:
        self._robot, self._health = robot, health
        self.forget()

    def forget(self) -> None:
        self._markers = MarkerFusion(self._robot, self._health)
        self._beacons = BeaconFusion(self._robot, self._health)
        self._anonymous: dict[str, AnonymousFusion] = {}

    def split(self, reading: Reading) -> _Parts:
        name, settings = reading.sensor, self._robot.settings.sensor[reading.sensor]
        frame, reading.outcomes = flatten(reading.record, reading.mount, settings)
        frame.sensor = name
        if reading.late is not None:
            frame.blur(*reading.late.drift)
        if frame.ids and not settings.use_bearing:
            yield self._beacons, frame
        elif 0 < len(frame.ids) <= _BATCH and None not in frame.ids:
            yield self._markers, frame
        else:
            yield from self._by_id(name, frame)
        self._robot.map.end_frame()

    def _by_id(self, name: str, frame: PlanarFrame) -> _Parts:
        named = [index for index, key in enumerate(frame.ids) if key is not None]
        named.sort(key=lambda index: str(frame.ids[index]))  # keeps an id seen twice together
        for first in range(0, len(named), _BATCH):
            yield self._markers, frame.subset(named[first : first + _BATCH])
        anonymous = [index for index, key in enumerate(frame.ids) if key is None]
        if anonymous and name not in self._anonymous:
            self._anonymous[name] = AnonymousFusion(name, self._robot, self._health)
        if name in self._anonymous:
            yield self._anonymous[name], frame.subset(anonymous) if named else frame
