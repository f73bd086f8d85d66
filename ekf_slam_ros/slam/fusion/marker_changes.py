"""Connects the sightings that carry an id to the test for changes."""

import cmath
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ekf_slam_ros.association.chances import MISREAD
from ekf_slam_ros.association.id_tracks import IdTrack
from ekf_slam_ros.filters.innovation import Linearisation
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import as_complex, as_pairs, transform_points
from ekf_slam_ros.slam.changes.detector import ChangeDetector
from ekf_slam_ros.slam.changes.hypotheses import Rejected
from ekf_slam_ros.slam.changes.kinds import OF_RESIZED, OF_SENSORS
from ekf_slam_ros.slam.changes.presence import Presence
from ekf_slam_ros.slam.changes.responses import Responses
from ekf_slam_ros.slam.changes.schedule import SPAN
from ekf_slam_ros.slam.changes.trigger import Trigger
from ekf_slam_ros.slam.changes.windows import with_shifts, with_turns
from ekf_slam_ros.slam.fusion.new_landmarks import seed_landmark
from ekf_slam_ros.slam.inputs.health import USED
from ekf_slam_ros.slam.inputs.planar_frame import PlanarFrame
from ekf_slam_ros.slam.inputs.records import second_place
from ekf_slam_ros.slam.inputs.stored_map import LEFT_OUT
from ekf_slam_ros.slam.recovery.markers import MarkerSource
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.landmark_updates import linearise_points

_MAX_REJECTED = 6  # sightings in one review; more are no change of single landmarks
_MAX_BURSTS = 1000
_BLUR = 0.1  # m, and as much again per metre of range


@dataclass(slots=True)
class _Bursts:
    """A landmark's rejected sightings at one place, and the log prior that they were misreads."""

    place: Array
    since: float
    """When the latest run began."""
    earlier: float
    total: float


class MarkerChanges:
    def __init__(self, detector: ChangeDetector, source: MarkerSource) -> None:
        arbiter = detector.arbiter
        self._robot, self._source = arbiter.robot, source
        self.detector = detector
        self._windows = self.detector.windows
        self._responses = Responses(arbiter.robot, arbiter.health, self.detector)
        self._presence, self._bursts = Presence(arbiter.robot), dict[Landmark, _Bursts]()
        self._frame: PlanarFrame | None = None
        self._seen, self._turn = np.zeros((0, 2)), 0.0
        """That frame's measured points, turned about the sensor by the estimate of its knock."""
        self._reach, self._has_rejected, self._is_corrected = 0.0, False, False
        self._triggers, self._is_unscreened = defaultdict[str, Trigger](Trigger), False

    def identify(self, frame: PlanarFrame) -> tuple[dict[int, Landmark], dict[int, Landmark]]:
        """The sightings' landmarks: those to be used, and those that are left out. Of an id at two
        places, a sighting gets the nearer one's id. The frame is corrected for what has changed."""
        local, used, left_out = self._robot.map, dict[int, Landmark](), dict[int, Landmark]()
        if is_new := frame is not self._frame:
            self._frame, self._is_corrected = frame, False
            self._seen, self._turn = frame.points.copy(), 0.0
        for index, key in enumerate(frame.ids):
            if key is None or (landmark := local.by_id.get(key)) is None:
                continue
            if (second := local.by_id.get(second_place(key))) is not None:
                place = self._place(index)
                landmark = min(landmark, second, key=lambda i: math.dist(local.position(i), place))
                frame.ids[index] = landmark.id
            if landmark.health.state in LEFT_OUT:
                left_out[index] = landmark
            else:
                used[index], landmark.health.last_seen = landmark, self._robot.waypoint.stamp
        local.recall(used.values())
        if is_new and used:
            self._reach = max(self._reach, *map(frame.measured[:, 0].item, used))
        if (self.detector.restart_if_relocalised() or is_new) and local.placed:
            self._is_unscreened = True
            self.detector.schedule.watch(frame, used.values(), self._has_rejected)
            if self._windows.applied or self._is_corrected:
                self._turn_to(frame, self._windows.turn(frame.sensor))
                self._correct(frame, used)
        return used, left_out

    def linearise(
        self, frame: PlanarFrame, sightings: Sequence[int], landmarks: Sequence[Landmark]
    ) -> Linearisation:
        """Ranges and bearings, which also give evidence on changes."""
        measurement = linearise_points(self._robot, frame, sightings, landmarks)
        if self._is_unscreened and self._wakes(frame, landmarks, measurement):
            measurement = linearise_points(self._robot, frame, sightings, landmarks)
        measurement = with_turns(measurement, self._windows.by_subject.get(frame.sensor, ()))
        if self._windows.by_subject.keys().isdisjoint(landmarks):
            return measurement
        facing, mount, seen = cmath.rect(1.0, self._robot.yaw), frame.mount, self._seen.tolist()
        rays, gains = [], measurement.jacobian[:, :2].tolist()
        for line, (along, across) in enumerate(measurement.residual.tolist()):
            # Less its residual, since the noise in a measured ray would give spurious evidence.
            ray = (complex(*seen[sightings[line]]) - mount) * facing
            residual = (
                -along * complex(*gains[2 * line])
                - across / complex(*gains[2 * line + 1]).conjugate()
            )
            rays.append(ray - residual if abs(residual) < abs(ray) / 2 else ray)
        return with_shifts(measurement, *self._windows.shifts(None, landmarks, rays))

    def review(
        self, frame: PlanarFrame, mapped: dict[int, Landmark], runs: Mapping[int, IdTrack]
    ) -> list[int]:
        """Tests for a change, and responds. `runs` has the track of each rejected sighting.
        Returns the indices of those that have initialised a landmark."""
        self._has_rejected = bool(runs)
        if runs:
            self.detector.schedule.wake()
        for landmark, passes in self._presence.look(self._reach):
            self._responses.missing(landmark, passes)
        if not self.detector.is_due(bool(runs)):
            return []
        rejected = None
        if sightings := [i for i in runs if mapped[i].alive][:_MAX_REJECTED]:
            landmarks = [mapped[index] for index in sightings]
            misreads = [self._log_misread(index, mapped[index], runs[index]) for index in sightings]
            rejected = Rejected(self.linearise(frame, sightings, landmarks), landmarks, misreads)
        remapped = []
        for found in {own.subject: own for own in self.detector.review(rejected)}.values():
            index = next((i for i, item in mapped.items() if item is found.subject), None)
            place = None if index is None else self._place(index)
            unplaced = self._responses.apply(found, place, self._reach)
            if isinstance(found.subject, Landmark):
                self._source.dismiss(found.subject)
            elif found.kind in OF_SENSORS:  # its field of view has turned with it
                self._presence = Presence(self._robot)
            if unplaced is not None and index is not None:
                frame.ids[index] = unplaced.id
                self._remap(frame, index, unplaced)
                remapped.append(index)
        return remapped

    def follow(self, frame: PlanarFrame, index: int, landmark: Landmark) -> str:
        """Takes a sighting of a landmark that is left out, and gives its outcome."""
        robot = self._robot
        if robot.map.placed and not robot.doubt:
            robot.map.recall([landmark])
            sensor = complex(*robot.pose[:2]) + frame.mount * cmath.rect(1.0, robot.yaw)
            if self._responses.follow(landmark, sensor, self._ray(frame, index), self._blur(index)):
                self._remap(frame, index, landmark)
                return USED
        return landmark.health.state if landmark.health.state in LEFT_OUT else "unconfirmed"

    def restore(self, frame: PlanarFrame) -> None:
        """Undoes the corrections of a frame that has been fused. The smoother makes its own, with
        what is known by then. Only a knock that the sensor's mount cannot take stays corrected."""
        if frame is self._frame and self._is_corrected:
            self._turn_to(frame, self._windows.turn(frame.sensor, is_certain=True))
            for index, seen in enumerate(self._seen.tolist()):
                _move(frame, index, complex(*seen))

    def seed(self, frame: PlanarFrame, index: int, landmark: Landmark) -> None:
        seed_landmark(self._robot, landmark, frame, index)
        self.detector.schedule.watch_landmark(landmark)
        self._windows.seeded(frame.sensor, landmark, self._ray(frame, index))

    def _remap(self, frame: PlanarFrame, index: int, landmark: Landmark) -> None:
        self.detector.schedule.watch_landmark(landmark)
        self._correct(frame, {index: landmark})
        self.seed(frame, index, landmark)

    def _wakes(
        self, frame: PlanarFrame, landmarks: Sequence[Landmark], seen: Linearisation
    ) -> bool:
        """Starts the test, before a frame with a large residual is fused."""
        robot, schedule, self._is_unscreened = self._robot, self.detector.schedule, False
        is_held = len(landmarks) > 1 and robot.waypoint.stamp - robot.last_match < SPAN
        trigger = self._triggers[frame.sensor]
        if trigger.fires(seen, robot.waypoint.stamp, is_held) and schedule.wake():
            schedule.watch(frame, landmarks, False)
            return True
        return False

    def _turn_to(self, frame: PlanarFrame, turn: float) -> None:
        if turn != self._turn:
            rays = (as_complex(self._seen) - frame.mount) * cmath.rect(1.0, turn - self._turn)
            self._seen, self._turn = as_pairs(frame.mount + rays), turn

    def _correct(self, frame: PlanarFrame, landmarks: Mapping[int, Landmark]) -> None:
        """Takes the landmarks' estimated jumps out of the sightings."""
        self._is_corrected = True
        robot, windows, facing = self._robot, self._windows, cmath.rect(1.0, self._robot.yaw)
        for index, seen in enumerate(self._seen.tolist()):
            if (landmark := landmarks.get(index)) and windows.of(landmark, OF_RESIZED):
                self._responses.follow_scale(landmark)
            if windows.applied.isdisjoint(windows.by_subject.get(landmark, ())):
                _move(frame, index, complex(*seen))
                continue
            ray = (complex(*seen) - frame.mount) * facing
            rows, (shifts,) = windows.shifts(None, [landmark], [ray])
            _move(
                frame,
                index,
                complex(*seen) - shifts.dot(robot.state.values(np.array(rows))) / facing,
            )

    def _log_misread(self, index: int, landmark: Landmark, track: IdTrack) -> float:
        """Bursts of misreads are independent, so those at one place multiply."""
        place, earlier = self._place(index), 0.0
        if (last := self._bursts.pop(landmark, None)) is not None:
            is_there = math.dist(last.place, place) < self._blur(index)
            earlier = last.earlier if last.since == track.since else last.total * is_there
        total = earlier + MISREAD.log_chance(track.misses, track.seen_from.stamp - track.since)
        self._bursts[landmark] = _Bursts(place, track.since, earlier, total)
        if len(self._bursts) > _MAX_BURSTS:
            del self._bursts[next(iter(self._bursts))]
        return total

    def _blur(self, index: int) -> float:
        """How far apart two visits may put one place, by the errors of pose and sighting."""
        return _BLUR * (1 + math.hypot(*self._seen[index]))

    def _ray(self, frame: PlanarFrame, index: int) -> complex:
        """From the sensor to that sighting, along the map's axes."""
        return (complex(*self._seen[index]) - frame.mount) * cmath.rect(1.0, self._robot.yaw)

    def _place(self, index: int) -> Array:
        return np.asarray(transform_points(self._robot.pose, self._seen[index]))


def _move(frame: PlanarFrame, index: int, point: complex) -> None:
    """Replaces a sighting by one of that point on the base."""
    if point != complex(*frame.points[index]):
        ray = point - complex(*frame.origins[index])
        frame.points[index], frame.measured[index, :2] = (point.real, point.imag), cmath.polar(ray)
