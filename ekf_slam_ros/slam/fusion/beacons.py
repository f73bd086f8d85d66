"""Fuses ranges without bearings, to landmarks already in the map."""

from dataclasses import dataclass

from ekf_slam_ros.association.gates import distances, gate
from ekf_slam_ros.slam.fusion.steps import Fusion
from ekf_slam_ros.slam.inputs.health import USED, Health
from ekf_slam_ros.slam.inputs.planar_frame import PlanarFrame
from ekf_slam_ros.slam.recovery.beacons import BeaconRecovery
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.landmark_updates import fuse_sightings, point_innovation, record_named
from ekf_slam_ros.slam.state.robot import Robot


@dataclass(slots=True)
class _Matches:
    frame: PlanarFrame
    beacons: dict[int, Landmark]
    outcomes: list[str]


class BeaconFusion(Fusion[PlanarFrame, _Matches]):
    def __init__(self, robot: Robot, health: Health) -> None:
        self._robot, self._recovery = robot, BeaconRecovery(robot, health)

    def match(self, frame: PlanarFrame) -> _Matches:
        by_id = self._robot.map.by_id
        beacons = {index: by_id[key] for index, key in enumerate(frame.ids) if key in by_id}
        self._robot.map.recall(beacons.values())
        return _Matches(frame, beacons, ["not in the map"] * len(frame.ids))

    def correct(self, matches: _Matches) -> None:
        """One range at a time, each gated against what the earlier ones left."""
        robot, frame = self._robot, matches.frame
        for index, beacon in matches.beacons.items():
            self._recovery.remember(frame, index, beacon)
            if beacon.loaded and not robot.map.placed:
                matches.outcomes[index] = "robot not placed"
                continue
            innovation = point_innovation(robot, frame, [index], [beacon], False)
            fits = distances(innovation)[0] <= gate(1, robot.settings.gate_probability)
            is_fused = fits and fuse_sightings(robot, frame.sensor, innovation, [beacon])
            self._recovery.misses.append(0.0 if is_fused else abs(innovation.residual[0, 0]))
            matches.outcomes[index] = USED if is_fused else "outlier"

    def relocalise(self, matches: _Matches) -> bool:
        self._recovery.review()
        return False  # the new pose rests on these ranges already

    def extend_map(self, matches: _Matches) -> list[str]:
        return record_named(self._robot, matches.frame, matches.outcomes)
