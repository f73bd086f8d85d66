"""Fuses ranges without bearings, to landmarks already in the map."""

from dataclasses import dataclass

from ekf_slam_ros.association.gates import distances, gate
from ekf_slam_ros.filters.innovation import Innovation
from ekf_slam_ros.slam.fusion.steps import Fusion
from ekf_slam_ros.slam.inputs.health import USED
from ekf_slam_ros.slam.inputs.planar_frame import PlanarFrame
from ekf_slam_ros.slam.recovery.arbiter import Arbiter
from ekf_slam_ros.slam.recovery.beacons import BeaconSource
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.landmark_updates import fuse_sightings, point_innovation, record_named


@dataclass(slots=True)
class _Matches:
    frame: PlanarFrame
    beacons: dict[int, Landmark]
    outcomes: list[str]


class BeaconFusion(Fusion[PlanarFrame, _Matches]):
    def __init__(self, arbiter: Arbiter) -> None:
        self._robot, self._source = arbiter.robot, BeaconSource(arbiter)

    def match(self, frame: PlanarFrame) -> _Matches:
        by_id = self._robot.map.by_id
        beacons = {index: by_id[key] for index, key in enumerate(frame.ids) if key in by_id}
        self._robot.map.recall(beacons.values())
        return _Matches(frame, beacons, ["not in the map"] * len(frame.ids))

    def note_fit(self, matches: _Matches) -> None:
        for index, beacon in matches.beacons.items():
            fits = self._gated(matches.frame, index, beacon) is not None
            self._source.note(matches.frame, index, beacon, fits)

    def correct(self, matches: _Matches) -> None:
        """One range at a time, each gated against what the earlier ones left."""
        robot, frame = self._robot, matches.frame
        for index, beacon in matches.beacons.items():
            innovation = self._gated(frame, index, beacon)
            if innovation and fuse_sightings(robot, frame.sensor, innovation, [beacon]):
                matches.outcomes[index] = USED
            else:
                is_placed = robot.map.placed or not beacon.loaded
                matches.outcomes[index] = "outlier" if is_placed else "robot not placed"

    def extend_map(self, matches: _Matches) -> list[str]:
        return record_named(self._robot, matches.frame, matches.outcomes)

    def _gated(self, frame: PlanarFrame, index: int, beacon: Landmark) -> Innovation | None:
        robot = self._robot
        if beacon.loaded and not robot.map.placed:
            return None
        innovation = point_innovation(robot, frame, [index], [beacon], False)
        fits = distances(innovation)[0] <= gate(1, robot.settings.gate_probability)
        return innovation if fits else None
