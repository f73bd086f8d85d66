"""The open landmarks that a sighting without an id may be of, as arrays for a whole frame."""

import numpy as np

from ekf_slam_ros.perception.scan_features import LINE
from ekf_slam_ros.slam.state.landmark import Landmark


class Unnamed:
    """Oldest first. `version` says which state of the map it lists."""

    def __init__(self, landmarks: list[Landmark], version: object) -> None:
        self.landmarks, self.version = landmarks, version
        self.points = [item for item in landmarks if item.kind != LINE]
        self.starts = np.array([item.block.start for item in landmarks], dtype=int)
        """Their first rows."""
        self.is_line = np.array([item.kind == LINE for item in landmarks], dtype=bool)
        self.extents = np.array([item.extent for item in landmarks], dtype=float).reshape(-1, 2)
        self.reach = np.array([item.reach for item in landmarks], dtype=float)
        self._places = {item: place for place, item in enumerate(landmarks)}

    def append(self, landmark: Landmark, version: object) -> None:
        """A new one, of no extent so far."""
        self._places[landmark], self.version = len(self.landmarks), version
        self.landmarks = [*self.landmarks, landmark]
        self.points = self.points if landmark.kind == LINE else [*self.points, landmark]
        self.starts = np.concatenate([self.starts, [landmark.block.start]])
        self.is_line = np.concatenate([self.is_line, [landmark.kind == LINE]])
        self.extents = np.concatenate([self.extents, [[0.0, 0.0]]])
        self.reach = np.concatenate([self.reach, [0.0]])

    def note_extent(self, line: Landmark) -> None:
        if (place := self._places.get(line)) is not None:
            self.extents[place], self.reach[place] = line.extent, line.reach
