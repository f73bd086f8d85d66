"""Examines one robot's latest inputs now and then, on a thread, for faults of the set-up."""

from concurrent.futures import Executor, Future

import numpy as np
from rclpy.node import Node

from ekf_slam_ros.diagnosis.findings import Finding
from ekf_slam_ros.diagnosis.inputs import Inputs
from ekf_slam_ros.diagnosis.setup import setup_faults
from ekf_slam_ros.io.messages.odometry import may_stand_in
from ekf_slam_ros.io.messages.robot_messages import ODOMETRY
from ekf_slam_ros.ros.subscriptions import Subscriptions
from ekf_slam_ros.slam.inputs.samples import ARC, Samples
from ekf_slam_ros.slam.pipeline import Pipeline

_SPAN = 180.0  # s of input
_EARLY, _LATER = 5.0, 30.0  # s between examinations: while the robot begins to drive, and then
_TRAVEL = 60.0  # m and rad, in which any fault shows


class SetupWatch:
    def __init__(
        self, node: Node, robot: str, pipeline: Pipeline, inputs: Subscriptions, thread: Executor
    ) -> None:
        self._node, self._robot, self._pipeline, self._inputs = node, robot, pipeline, inputs
        self._thread, pipeline.samples = thread, Samples(_SPAN)
        self._job: Future[list[Finding]] | None = None
        self._faults: list[Finding] = []
        self._travel = self._last = 0.0

    def poll(self) -> list[Finding]:
        """The faults that stand. One goes once the robot has driven far enough without it."""
        if self._job is not None and self._job.done():
            job, self._job = self._job, None
            if error := job.exception():
                self._pipeline.health.note(f"the set-up could not be examined: {error!r}")
            elif job.result() or self._travel > _TRAVEL / 2:
                self._faults = job.result()
        if self._job is None and (samples := self._pipeline.samples) and self._pipeline.now:
            now = max(
                [self._pipeline.now, *(s[-1].record.stamp for s in samples.sensors.values() if s)]
            )
            if abs(now - self._last) >= (_EARLY if self._travel < _TRAVEL else _LATER):
                spares = self._spares()
                inputs = Inputs.of(
                    self._robot, self._pipeline, self._inputs.odometry_topic, lambda: spares
                )
                self._travel, self._last = float(np.abs(inputs.rows[:, ARC]).sum()), now
                self._job = self._thread.submit(setup_faults, inputs)
        return self._faults

    def _spares(self) -> dict[str, None]:
        home = f"/{self._robot}/" if self._robot else "/"
        return {
            topic: None
            for topic, kinds in self._node.get_topic_names_and_types()
            if ODOMETRY in kinds
            and home in topic
            and topic != self._inputs.odometry_topic
            and may_stand_in(topic)
        }
