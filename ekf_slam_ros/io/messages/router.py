"""Hands messages to the pipeline through their adapters. The node and `replay` share it."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ekf_slam_ros.errors import UnusableInputError, UserError
from ekf_slam_ros.geometry.frame_tree import MAX_FRAMES
from ekf_slam_ros.io.messages import fields, robot_messages
from ekf_slam_ros.io.messages.detectors import ADAPTERS, Detector
from ekf_slam_ros.io.messages.robot_messages import FIX
from ekf_slam_ros.slam.inputs.records import Estimate
from ekf_slam_ros.slam.pipeline import Pipeline

Handler = Callable[[Any], None]
SENSOR_TYPES = (FIX, *ADAPTERS)


def full_type(name: str) -> str:
    """`package/msg/Type`, also from `package/Type`."""
    return name.replace("/", "/msg/") if name.count("/") == 1 else name


def check_sensor_type(sensor: str, message_type: str) -> None:
    if message_type not in SENSOR_TYPES:
        known = ", ".join(SENSOR_TYPES)
        raise UserError(f"sensor '{sensor}' cannot read {message_type}; it can read {known}")


class Router:
    """Makes one handler per input. A handler counts and explains what it cannot use."""

    def __init__(self, pipeline: Pipeline, on_estimate: Callable[[Estimate], object]) -> None:
        self._pipeline = pipeline
        self._health = pipeline.health
        self._on_estimate = on_estimate
        self._detectors = {n: Detector(n, block) for n, block in pipeline.settings.sensor.items()}

    def odometry(self, topic: str) -> Handler:
        source, note = self._pipeline.settings.odometry.source, partial(self._note, topic)

        def handle(message: Any) -> None:
            record = robot_messages.read_odometry(message, source, note)
            for estimate in self._pipeline.add_odometry(topic, record):
                self._on_estimate(estimate)

        return self._guarded(topic, handle)

    def sensor(self, name: str, topic: str, message_type: str) -> Handler:
        check_sensor_type(name, message_type)

        def handle_fix(message: Any) -> None:
            self._pipeline.add_measurement(name, topic, robot_messages.read_fix(message))

        def handle_sightings(message: Any) -> None:
            frames = ADAPTERS[message_type](message, self._detectors[name])
            if not frames:
                self._health.use(topic)
            for frame in frames:
                self._pipeline.add_measurement(name, topic, frame)

        return self._guarded(topic, handle_fix if message_type == FIX else handle_sightings)

    def camera_info(self, sensors: list[str], topic: str) -> Handler:
        def handle(message: Any) -> None:
            for name in sensors:
                self._detectors[name].add_camera_info(message)
            self._health.use(topic)

        return self._guarded(topic, handle)

    def initial_pose(self, topic: str) -> Handler:
        def handle(message: Any) -> None:
            hint = robot_messages.read_initial_pose(message, partial(self._note, topic))
            self._pipeline.add_pose_hint(topic, hint)

        return self._guarded(topic, handle)

    def transforms(self, topic: str, static: bool, is_common: bool = True) -> Handler:
        """In a team, one robot's handler of a common topic serves all."""
        note, mounts = partial(self._note, topic), self._pipeline.mounts

        def handle(message: Any) -> None:
            fields.check_size(message.transforms, MAX_FRAMES)
            problem = None
            for stamped in message.transforms:
                if mounts.is_ours(fields.frame(stamped.child_frame_id)):
                    continue
                try:
                    mounts.add(robot_messages.read_transform(stamped, static, note), is_common)
                except UnusableInputError as error:
                    detail = f"frame '{stamped.child_frame_id}': {error.detail}"
                    problem = UnusableInputError(error.reason, detail)
            if problem:
                raise problem
            self._health.use(topic)

        return self._guarded(topic, handle)

    def _note(self, topic: str, text: str) -> None:
        self._health.note(f"{topic}: {text}")

    def _guarded(self, topic: str, handle: Handler) -> Handler:
        counts = self._health.topics[topic]

        def guarded(message: Any) -> None:
            counts.received += 1
            try:
                handle(message)
            except UnusableInputError as problem:
                self._health.drop(topic, problem.reason, problem.detail)

        return guarded
