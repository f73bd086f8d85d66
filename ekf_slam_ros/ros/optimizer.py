"""The `~/optimize` service: GraphSLAM on a thread of its own, while the filter goes on."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.task import Future
from std_srvs.srv import Trigger

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.pipeline.pipeline import Pipeline
from ekf_slam_ros.pipeline.smoother import feed_back, solve
from ekf_slam_ros.pipeline.testimony import Testimony


class Optimizer:
    def __init__(self, node: Node, pipeline: Pipeline) -> None:
        self._node, self._pipeline = node, pipeline
        self._worker = ThreadPoolExecutor(1, "optimize")
        self._solved: Future | None = None
        self._wake = node.create_guard_condition(self._on_solved)
        group = ReentrantCallbackGroup()  # in the default one, a waiting call would block all
        node.create_service(Trigger, "~/optimize", self._on_call, callback_group=group)

    def close(self) -> None:
        self._worker.shutdown()

    async def _on_call(self, _: Any, response: Any) -> Any:
        try:
            response.message, response.success = await self._optimise(), True
        except UserError as error:
            response.message = str(error)
        self._node.get_logger().info(f"~/optimize: {response.message}")
        return response

    async def _optimise(self) -> str:
        if self._solved is not None:
            raise UserError("an earlier call is still running")
        started, estimator = time.perf_counter(), self._pipeline.fusion.estimator
        if estimator.journal is None:
            raise UserError("nothing is recorded, since 'history_length' is 0")
        self._pipeline.flush()
        testimony = Testimony(estimator)
        if testimony.is_empty:
            raise UserError("there is no odometry yet")
        self._solved = Future()
        job = self._worker.submit(solve, testimony)
        job.add_done_callback(lambda _: self._wake.trigger())
        await self._solved
        self._solved = None
        if (error := job.exception()) is not None:
            raise UserError(f"the smoother failed, and the estimate is untouched: {error}")
        if not job.result().converged:
            raise UserError("the smoother found no optimum, and the estimate is untouched")
        farthest = feed_back(self._pipeline.fusion.estimator, testimony, job.result())
        stamps = job.result().graph.stamps
        return (
            f"smoothed the last {stamps[-1] - stamps[0]:.0f} s in "
            f"{time.perf_counter() - started:.1f} s; landmarks moved by up to {farthest:.3f} m"
        )

    def _on_solved(self) -> None:
        assert self._solved is not None
        self._solved.set_result(None)
