"""The node's inputs, with the types of sensor topics discovered as they appear."""

import traceback
from functools import partial
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message, serialize_message

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.io.messages.detectors import APRILTAG_CORNERS, CAMERA_INFO, MARKER_ARRAY
from ekf_slam_ros.io.messages.lean_markers import LeanMarkers
from ekf_slam_ros.io.messages.robot_messages import INITIAL_POSE, ODOMETRY, TRANSFORMS
from ekf_slam_ros.io.messages.router import Handler, Router, check_sensor_type, full_type
from ekf_slam_ros.ros.messages import interface, own_tf_topic, subscription_events
from ekf_slam_ros.slam.pipeline import Pipeline

_DEPTH = 500
_CATCH_UP = 3  # messages per sensor and odometry message


class _Polled(ReentrantCallbackGroup):
    """For subscriptions that we empty ourselves, since each wake-up of the executor is dear."""

    def can_execute(self, _: Any) -> bool:
        return False


class Subscriptions:
    """One robot's. In a team, the `first` one's serve all with the common TF topics."""

    def __init__(
        self,
        node: Node,
        robot: str,
        pipeline: Pipeline,
        router: Router,
        first: "Subscriptions | None",
    ) -> None:
        self._node, self._robot, self._router = node, robot, router
        self._health, self._settings = pipeline.health, (settings := pipeline.settings)
        self.odometry_topic = self._resolved(settings.odometry.topic)
        self.sensor_topics = {n: self._resolved(s.topic) for n, s in settings.sensor.items()}
        self.problems: dict[str, str] = {}
        """By sensor, why its topic cannot be read."""
        self._unknown = set(settings.sensors)
        self._cameras: dict[str, set[str]] = {}
        """By AprilTag sensor, the `CameraInfo` topics it hears."""

        self._measurements: list[Any] = []
        on_odometry = self._in_turn(router.odometry(self.odometry_topic))
        self._listen(ODOMETRY, self.odometry_topic, on_odometry, settings.odometry.reliable)
        self._tf: list[Any] = first._tf[:1] if first else [self._hear_tf("/tf", is_common=True)]
        if own := own_tf_topic(node, robot):
            self._tf.append(self._hear_tf(own, is_common=False))
        hints = self._resolved("initialpose")
        self._listen(INITIAL_POSE, hints, self._in_turn(router.initial_pose(hints)), True)
        for name, sensor in settings.sensor.items():
            if sensor.type:
                self._add_sensor(name, full_type(sensor.type))

    def poll(self) -> None:
        self._take_tf()
        for name in sorted(self._unknown):
            for publisher in self._node.get_publishers_info_by_topic(self.sensor_topics[name])[:1]:
                try:
                    self._add_sensor(name, publisher.topic_type)
                except UserError as error:
                    self.problems[name] = str(error)
                    self._health.note(str(error))
        for name, heard in self._cameras.items():
            for topic in set(self._camera_topics(name)) - heard:
                heard.add(topic)
                self._listen(CAMERA_INFO, topic, self._router.camera_info([name], topic), False)

    def _hear_tf(self, topic: str, is_common: bool) -> Any:
        fixed, latched = f"{topic}_static", DurabilityPolicy.TRANSIENT_LOCAL
        self._listen(
            TRANSFORMS, fixed, self._router.transforms(fixed, True, is_common), True, latched
        )
        handler = self._router.transforms(topic, False, is_common)
        return self._listen(TRANSFORMS, topic, handler, False, group=_Polled())

    def _take_tf(self) -> None:
        for subscription in self._tf:
            _take(subscription, _DEPTH)

    def _in_turn(self, handler: Handler) -> Handler:
        """First takes what else has arrived, since the executor serves odometry first."""

        def handle(message: Any) -> None:
            self._take_tf()
            for subscription in self._measurements:
                _take(subscription, _CATCH_UP)
            handler(message)

        return handle

    def _camera_topics(self, name: str) -> list[str]:
        if named := self._settings.sensor[name].camera_info_topic:
            return [self._resolved(named)]
        found = [t for t, types in self._node.get_topic_names_and_types() if CAMERA_INFO in types]
        return [topic for topic in found if not self._robot or f"/{self._robot}/" in topic]

    def _add_sensor(self, name: str, message_type: str) -> None:
        check_sensor_type(name, message_type)
        topic = self.sensor_topics[name]
        handler = self._router.sensor(name, topic, message_type)
        reliable = self._settings.sensor[name].reliable
        self._measurements.append(self._listen(message_type, topic, handler, reliable))
        self._unknown.discard(name)
        self.problems.pop(name, None)
        if message_type == APRILTAG_CORNERS:
            self._cameras[name] = set()
        self._node.get_logger().info(f"sensor '{name}' reads {message_type} on {topic}")

    def _resolved(self, topic: str) -> str:
        is_relative = self._robot and not topic.startswith(("/", "~"))
        try:
            name = f"{self._robot}/{topic}" if is_relative else topic
            return str(self._node.resolve_topic_name(name))
        except (InvalidTopicNameException, RuntimeError, ValueError):
            raise UserError(f"'{topic}' is not a valid topic name") from None

    def _listen(
        self,
        message_type: str,
        topic: str,
        handler: Handler,
        reliable: bool,
        durability: DurabilityPolicy = DurabilityPolicy.VOLATILE,
        group: _Polled | None = None,
    ) -> Any:
        kind, is_raw = interface(message_type), message_type == MARKER_ARRAY
        lean = LeanMarkers(partial(deserialize_message, message_type=kind), serialize_message)

        def receive(message: Any) -> None:
            try:
                handler(lean(message) if is_raw else message)
            except Exception:  # a robot is better off with a logged fault than with no pose
                self._health.drop(topic, "internal error", traceback.format_exc())

        reliability = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        qos = QoSProfile(depth=_DEPTH, reliability=reliability, durability=durability)
        events = subscription_events(warn=reliable)  # best effort suits any publisher
        return self._node.create_subscription(
            kind, topic, receive, qos, callback_group=group, event_callbacks=events, raw=is_raw
        )


def _take(subscription: Any, most: int) -> None:
    for _ in range(most):
        with subscription.handle:
            taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
        if taken is None:
            return
        subscription.callback(taken[0])
