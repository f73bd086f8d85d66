"""The parts of the configured node: inputs, the filter, outputs and timers."""

import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.clock import Clock, ClockType, JumpThreshold
from rclpy.duration import Duration

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.io.messages.router import Router
from ekf_slam_ros.ros.configured_node import ConfiguredNode
from ekf_slam_ros.ros.inputs.graph_watch import GraphWatch
from ekf_slam_ros.ros.inputs.subscriptions import Subscriptions
from ekf_slam_ros.ros.messages import publisher
from ekf_slam_ros.ros.outputs.diagnostics import Diagnostics, changes_status, map_file_status
from ekf_slam_ros.ros.outputs.grid_output import GridOutput
from ekf_slam_ros.ros.outputs.landmark_output import LandmarkOutput
from ekf_slam_ros.ros.outputs.pose_output import PoseOutput
from ekf_slam_ros.ros.outputs.robot_markers import RobotMarkers
from ekf_slam_ros.ros.outputs.status_output import StatusOutput
from ekf_slam_ros.ros.services.map_services import MapServices
from ekf_slam_ros.ros.services.optimizer import Optimizer
from ekf_slam_ros.ros.services.worker import Worker
from ekf_slam_ros.slam.inputs.health import Health
from ekf_slam_ros.slam.inputs.records import Estimate
from ekf_slam_ros.slam.inputs.time_order import JUMP
from ekf_slam_ros.supervision.supervisor import Supervisor


class Wiring:
    def __init__(self, node: ConfiguredNode, health: Health) -> None:
        self._node, self._health, settings = node, health, node.settings
        self._graph = GraphWatch(node, node.live.given)
        node.live.change(discovered=self._graph.with_usual({}))
        self._examiner, self._saver = ThreadPoolExecutor(1, "diagnosis"), Worker(node, "save")
        self.supervisor = supervisor = Supervisor(
            node.live, health, settings.history_length, self._examiner, self._saver.thread
        )
        supervisor.on_pose_jump, supervisor.on_change = self._forget, self._follow_settings
        self._saved_at = time.monotonic()

        self._poses: dict[str, PoseOutput] = {}
        self._statuses: dict[str, StatusOutput] = {}
        self._inputs: dict[str, Subscriptions] = {}
        self._diagnostics: list[Diagnostics] = []
        for name, pipeline in supervisor.team.pipelines.items():
            poses = self._poses[name] = PoseOutput(node, name, pipeline)
            self._statuses[name] = StatusOutput(node, name, supervisor.monitors[name])
            on_estimate = supervisor.watched(name, partial(self._publish, name))
            router = Router(pipeline, on_estimate, poses.local.follow)
            first = next(iter(self._inputs.values()), None)
            inputs = self._inputs[name] = Subscriptions(node, name, pipeline, router, first)
            inputs.imu_group.is_urgent = poses.local.is_wanted
            self._diagnostics.append(Diagnostics(node, name, supervisor, inputs, poses))
        self._landmarks = LandmarkOutput(node, supervisor.team)
        self._grid = GridOutput(node, supervisor.team)
        self._reports = publisher(node, DiagnosticArray, "/diagnostics", 10, is_managed=False)
        MapServices(node, supervisor, self._saver)
        self._optimizer = Optimizer(node, supervisor)

        steady = Clock(clock_type=ClockType.STEADY_TIME)  # these must run while /clock is paused
        node.create_timer(0.1, self._tick, clock=steady)
        node.create_timer(1.0, self._report, clock=steady)
        self._jump_watch = None
        node.create_timer(0.25, RobotMarkers(node, self._poses, supervisor).publish, clock=steady)
        # A lone robot detects a restart from its odometry. In a team, each would only rejoin.
        if settings.robots and node.get_parameter("use_sim_time").value:
            back = JumpThreshold(min_forward=None, min_backward=Duration(seconds=-JUMP))
            clock = node.get_clock()
            self._jump_watch = clock.create_jump_callback(back, post_callback=self._on_jump)
        node.show_settings()
        self._publish_statuses()

    def set_active(self, is_active: bool) -> None:
        """The filter keeps running while inactive, so that the pose is known on activation."""
        for status in self._statuses.values():
            status.is_active = is_active
        self._publish_statuses()
        if is_active:
            self._grid.publish()
        else:
            self.supervisor.keeper.save_changes(self.supervisor.faults)

    def change_map(self, values: Mapping[str, Any]) -> None:
        self.supervisor.change(values)
        self._saved_at = time.monotonic()  # `map.load` may be about to follow `map.save`

    def close(self) -> None:
        """Fuses what is waiting, and saves the map."""
        if self._jump_watch is not None:
            self._jump_watch.unregister()
        try:
            self.supervisor.team.finish({k: own.odometry_topic for k, own in self._inputs.items()})
            self.supervisor.finish()
        finally:
            self._saver.close()
            self._optimizer.close()
            self._grid.close()
            self._examiner.shutdown(cancel_futures=True)

    def _publish(self, robot: str, estimate: Estimate) -> None:
        self._statuses[robot].publish()
        self._poses[robot].publish(estimate)

    def _publish_statuses(self, is_due: bool = False) -> None:
        for status in self._statuses.values():
            status.publish(is_due)

    def _tick(self) -> None:
        for inputs in self._inputs.values():
            inputs.poll()
        self._landmarks.tick()
        self._grid.tick()
        self._discover()
        self.supervisor.poll()
        self._publish_statuses()
        self._save_if_due()

    def _discover(self) -> None:
        node, graph, supervisor = self._node, self._graph, self.supervisor
        if node.settings.robots:
            return
        found = graph.poll()
        supervisor.team.pipelines[""].expects_fixes |= graph.has_receiver
        self._inputs[""].sample(graph.latest.spares, supervisor.watches[""].spares.hear)
        for topic, why in graph.latest.unused.items():
            self._health.remark(f"not using {topic}: {why}")
        try:
            if found is not None:
                discovered = graph.with_usual(found.parameters)
                supervisor.change_inputs(discovered, self._inputs[""].follow_settings)
        except UserError as error:
            self._health.note(f"cannot use the inputs that were discovered: {error}")

    def _follow_settings(self) -> None:
        for inputs in self._inputs.values():
            inputs.follow_settings()
        self._node.show_settings()

    def _save_if_due(self) -> None:
        keeper, now = self.supervisor.keeper, time.monotonic()
        if 0 < self._node.settings.map.save_period <= now - self._saved_at and not keeper.is_saving:
            keeper.save_changes(self.supervisor.faults)
            self._saved_at = now

    def _report(self) -> None:
        for poses in self._poses.values():
            poses.publish_path()
        self._publish_statuses(is_due=True)
        message = DiagnosticArray(status=[s for own in self._diagnostics for s in own.statuses()])
        message.status.append(changes_status(self._node, self.supervisor.team))
        if (saved := self.supervisor.keeper.last_saved) is not None:
            message.status.append(map_file_status(self._node, saved))
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._reports.publish(message)

    def _on_jump(self, jump: Any) -> None:
        if jump.delta.nanoseconds < 0 and self.supervisor.team.is_running:
            self.supervisor.team.restart()

    def _forget(self, time_went_back: bool) -> None:
        for poses in self._poses.values():
            poses.forget(time_went_back)
        self._publish_statuses()
