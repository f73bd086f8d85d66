"""The `~/optimize` service: GraphSLAM on a thread of its own, while the filter goes on."""

import time
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from std_srvs.srv import Trigger

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.ros.worker import Worker
from ekf_slam_ros.slam.history.factor_builder import FactorBuilder
from ekf_slam_ros.slam.history.smoother import check_whole, feed_back, solve
from ekf_slam_ros.slam.team.team import Team


class Optimizer:
    def __init__(self, node: Node, team: Team) -> None:
        self._node, self._team = node, team
        self._worker = Worker(node, "optimize")
        group = ReentrantCallbackGroup()  # in the default one, a waiting call would block all
        node.create_service(Trigger, "~/optimize", self._on_call, callback_group=group)

    def close(self) -> None:
        self._worker.wait()

    async def _on_call(self, _: Any, response: Any) -> Any:
        try:
            response.message, response.success = await self._optimise(), True
        except UserError as error:
            response.message = str(error)
        self._node.get_logger().info(f"~/optimize: {response.message}")
        return response

    async def _optimise(self) -> str:
        if self._worker.is_busy:
            raise UserError("an earlier call is still running")
        if (pipeline := self._team.pipelines.get("")) is None:
            raise UserError("to smooth a team, record a bag and use `ekf-slam replay --smooth`")
        started, robot = time.perf_counter(), pipeline.loop.robot
        if robot.journal is None:
            raise UserError("nothing is recorded, since 'history_length' is 0")
        pipeline.flush()
        check_whole(robot)
        builder = FactorBuilder(pipeline.loop.world, robot)
        if builder.is_empty:
            raise UserError("there is no odometry yet")
        try:
            optimum = await self._worker.run(lambda: solve(builder))
        except Exception as error:
            failure = f"the smoother failed, and the estimate is untouched: {error!r}"
            raise UserError(failure) from None
        if not optimum.converged:
            raise UserError("the smoother found no optimum, and the estimate is untouched")
        farthest = feed_back(pipeline.loop.robot, builder, optimum)
        stamps = optimum.graph.stamps
        return (
            f"smoothed the last {stamps[-1] - stamps[0]:.0f} s in "
            f"{time.perf_counter() - started:.1f} s; landmarks moved by up to {farthest:.3f} m"
        )
