"""What all robots share: the one state, the datum, and the islands."""

from itertools import count
from typing import Protocol

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.filters import FILTERS
from ekf_slam_ros.filters.compressed_map import CompressedMap
from ekf_slam_ros.filters.stochastic_map import Block, StochasticMap
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.pipeline.island import Island
from ekf_slam_ros.pipeline.map_snapshot import MapSnapshot
from ekf_slam_ros.pipeline.persistent_errors import PersistentErrors
from ekf_slam_ros.pipeline.records import LandmarkMap
from ekf_slam_ros.pipeline.settings import Settings


class RobotRows:
    def __init__(self, state: StochasticMap, settings: Settings) -> None:
        self.pose, self.calibration = state.add_robot(), state.add(3)
        self.wander = {name: state.add(2) for name in settings.sensors}
        persisting = any(sensor.persistent_share for sensor in settings.sensor.values())
        self.persistent = PersistentErrors(state) if persisting else None


class Resident(Protocol):
    robot: Block
    island: Island

    @property
    def pose(self) -> Array: ...

    def was_carried(self, before: Array) -> None: ...


class World:
    def __init__(self, settings: Settings, prior: LandmarkMap) -> None:
        if (given := len(prior.landmarks)) > (limit := settings.map.max_landmarks):
            raise UserError(f"the map has {given} landmarks; 'map.max_landmarks' is {limit}")
        self.settings, self.prior, self.datum = settings, prior, prior.datum
        self.state, self.filter = CompressedMap(), FILTERS[settings.filter]()
        self.rows = {name: RobotRows(self.state, own) for name, own in settings.members.items()}
        self.residents: dict[str, Resident] = {}
        self._numbers = count()
        self._nobody = self.state.add_robot() if settings.robots else self.rows[""].pose
        """The pivot of landmarks that no robot moves among."""
        first = Island(self.state, self._nobody, self._numbers)
        if settings.mode == "localization":
            self.state.held_from, first.may_grow = self.state.size, False
        first.load(prior)
        first.placed = first.anchored = bool(settings.robots)
        self.islands = [first] if not settings.robots or first.loaded or not first.may_grow else []

    @property
    def home(self) -> Island:
        """The island whose map is published and saved."""
        return max(self.islands, key=self.rank)

    def rank(self, island: Island) -> tuple[bool, bool, bool, bool, int]:
        """Of two islands that meet, the higher keeps its frame."""
        is_given = bool(island.loaded) or not island.may_grow
        is_deserted = not self.on(island)
        return is_given, island.placed, island.anchored, is_deserted, len(island.landmarks)

    def on(self, island: Island) -> list[Resident]:
        return [robot for robot in self.residents.values() if robot.island is island]

    def island_for(self, name: str) -> Island:
        """Where a robot starts, or starts anew. Only the first one starts at the origin."""
        if self.settings.robots:
            self._leave(name)
            self.islands.append(Island(self.state, self.rows[name].pose, self._numbers))
        *others, island = self.islands
        is_free = not (self.prior.landmarks or self.datum or any(i.placed for i in others))
        island.anchored = self.settings.mode == "mapping"
        island.placed = island.anchored or (is_free and name == next(iter(self.rows)))
        return island

    def join(self, island: Island, host: Island) -> None:
        """The island's rows must already be in the host's frame."""
        if not self.on(host):
            host.submaps.turn_with(island.submaps.robot)
        host.absorb(island)
        for robot in self.on(island):
            robot.island = host
        self.islands.remove(island)

    def await_earth(self) -> None:
        """The map frame will be the Earth's, so no start or given pose is in it."""
        for island in self.islands:
            island.placed = False

    def snapshot(self, island: Island | None = None) -> MapSnapshot:
        island = island or self.home
        datum = self.datum if island.placed or island.loaded else None
        return MapSnapshot(island.exported_landmarks(), island.submaps, datum)

    def _leave(self, name: str) -> None:
        if (robot := self.residents.pop(name, None)) is not None:
            island, staying = robot.island, self.on(robot.island)
            island.submaps.turn_with(staying[0].robot if staying else self._nobody)
            if not (staying or island.landmarks) and island.may_grow:
                self.islands.remove(island)
