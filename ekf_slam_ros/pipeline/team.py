"""All robots, each with a pipeline and a clock of its own, so that none waits for another."""

from collections.abc import Callable

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.frame_tree import FrameTree
from ekf_slam_ros.pipeline.fusion import Fusion
from ekf_slam_ros.pipeline.health import Health
from ekf_slam_ros.pipeline.pipeline import Pipeline
from ekf_slam_ros.pipeline.records import Fix, LandmarkMap, Sightings
from ekf_slam_ros.pipeline.settings import Settings
from ekf_slam_ros.pipeline.teammates import Teammates
from ekf_slam_ros.pipeline.world import World


class Team:
    """A lone robot is a team of one, with an empty name. The arguments are `Pipeline`'s."""

    def __init__(
        self,
        settings: Settings,
        prior: LandmarkMap,
        health: Health,
        before_restart: Callable[[], object] = lambda: None,
        history: float = 0,
    ) -> None:
        self.settings, self.health = settings, health
        self._prior, self._before_restart = prior, before_restart
        self.pipelines: dict[str, Pipeline] = {}
        if not settings.robots:
            self.pipelines[""] = Pipeline(settings, prior, health, before_restart, history)
            return
        self._start_world()
        frames = FrameTree()
        for name, own in settings.robot.items():
            self.pipelines[name] = _Member(self, name, own, history)
        for pipeline in self.pipelines.values():
            pipeline.mounts.share(frames, [other.mounts for other in self.pipelines.values()])

    @property
    def world(self) -> World:
        return self._world if self.settings.robots else self.pipelines[""].fusion.estimator.world

    @property
    def is_running(self) -> bool:
        return any(pipeline.now is not None for pipeline in self.pipelines.values())

    def export_map(self) -> LandmarkMap:
        return self.world.snapshot().export()

    def flush(self) -> None:
        for pipeline in self.pipelines.values():
            pipeline.flush()

    def finish(self, odometry_topics: dict[str, str]) -> None:
        for name, topic in odometry_topics.items():
            self.pipelines[name].finish(topic)
        if self.settings.robots:
            self.teammates.fuse_ready(flush=True)
        for name, pipeline in self.pipelines.items():
            if pipeline.now is not None and pipeline.fusion.estimator.island is not self.world.home:
                self.health.of(name).note("it never joined the team, so its landmarks are left out")

    def reset(self) -> None:
        if self.settings.robots:
            self._start_world()
        for pipeline in self.pipelines.values():
            pipeline.reset()

    def restart(self) -> None:
        """Resets because time began anew for all."""
        for pipeline in self.pipelines.values():
            pipeline.end_run()
            pipeline.mounts.common.forget_moving()
        if self.settings.robots:
            self._before_restart()
        self.reset()

    def _start_world(self) -> None:
        self._world = World(self.settings, self._prior)
        self.teammates = Teammates(self._world, self.pipelines, self.health)


class _Member(Pipeline):
    """When its own clock jumps back it starts anew and joins again, and the map stays."""

    def __init__(self, team: Team, name: str, settings: Settings, history: float) -> None:
        self._team, self._name = team, name
        super().__init__(settings, team.world.prior, team.health.of(name), history=history)

    def _new_fusion(self) -> Fusion:
        return Fusion(self._team.world, self._name, self.health, self._history)

    def _measure(self, sensor: str, topic: str, record: Sightings | Fix, mount: Array) -> None:
        if isinstance(record, Sightings):
            record = self._team.teammates.sift(self._name, sensor, topic, record, mount)
        try:
            super()._measure(sensor, topic, record, mount)
        finally:
            self._team.teammates.fuse_ready()

    def _fuse_ready(self, flush: bool = False) -> None:
        self._team.teammates.fuse_ready()
        super()._fuse_ready(flush)
