"""Which rows of the state hold which of a robot's quantities."""

from collections.abc import Hashable

import numpy as np

from ekf_slam_ros.filters.compressed_map import CompressedMap
from ekf_slam_ros.filters.stochastic_map import Block
from ekf_slam_ros.models.quantities import CALIBRATION, Quantity


class RobotRows:
    """A quantity gets its rows when it is first needed, so one that a robot lacks costs nothing.
    They outlast a restart of the robot."""

    def __init__(self, state: CompressedMap) -> None:
        self.state, self.pose = state, state.add_robot()
        self.calibration = state.add(len(CALIBRATION))
        """Its rows directly follow the pose's, which `StochasticMap.advance` relies on."""
        self.jumps: dict[Block, None] = {}
        """Those of the changes that are under test."""
        self._blocks: dict[Hashable, Block] = {}
        self._mount_yaws: dict[Hashable, list[Block]] = {}

    def block(self, owner: Hashable, *quantities: Quantity) -> Block:
        """Consecutive rows for these quantities of that owner. New ones are exactly zero."""
        return self.take((owner, quantities), sum(item.size for item in quantities))

    def take(self, key: Hashable, size: int) -> Block:
        if (block := self._blocks.get(key)) is None:
            block = self._blocks[key] = self.state.add(size)
        return block

    def mount_yaws(self, sensor: Hashable) -> list[Block]:
        """The list of the blocks that turn a sensor on the base. The invariant filter takes its
        heading from the first sensor that asks."""
        own = self._mount_yaws.setdefault(sensor, [])
        self.state.mount_yaws.setdefault(self.pose, own)
        return own

    def clear(self, block: Block) -> None:
        """Marginalises out what these rows held, and makes them exactly zero."""
        self.state.assign(block.span, np.zeros(block.size), np.zeros((block.size, block.size)))

    def restart(self) -> None:
        self.jumps.clear()
        self._mount_yaws.clear()
        self.state.mount_yaws.pop(self.pose, None)
        for block in (self.pose, *self._blocks.values()):
            self.clear(block)
