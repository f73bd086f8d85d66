"""Fuses sightings that carry an id."""

import math
from collections import Counter
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from ekf_slam_ros.association.gates import (
    distances,
    gate,
    jointly_compatible,
    surely_compatible,
    within_noise,
)
from ekf_slam_ros.association.id_tracks import EXPIRY, IdTrack
from ekf_slam_ros.filters.innovation import Innovation, Linearisation
from ekf_slam_ros.geometry.pose import transform_points
from ekf_slam_ros.models.quantities import POINTS
from ekf_slam_ros.slam.changes.detector import ChangeDetector
from ekf_slam_ros.slam.fusion.marker_changes import MarkerChanges
from ekf_slam_ros.slam.fusion.marker_mapping import MarkerMapping
from ekf_slam_ros.slam.fusion.new_landmarks import seed_landmark
from ekf_slam_ros.slam.fusion.steps import Fusion
from ekf_slam_ros.slam.inputs.health import USED
from ekf_slam_ros.slam.inputs.planar_frame import PlanarFrame
from ekf_slam_ros.slam.recovery.markers import MarkerSource
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.landmark_updates import (
    correction_size,
    fuse_sightings,
    heading_innovation,
    learn_noise,
    note_match,
    record_named,
)
from ekf_slam_ros.slam.state.merging import approach
from ekf_slam_ros.slam.state.update import refuse

_FLIPPED = 10  # more rejected headings than accepted ones show that the first was the flipped one


@dataclass(slots=True)
class _Matches:
    frame: PlanarFrame
    mapped: dict[int, Landmark]
    """The landmarks that may be fused."""
    others: dict[int, Landmark]
    """Those that are left out."""
    fitting: list[int]
    measurement: Linearisation | None = None
    refused: Innovation | None = None
    """The whole frame's innovation, if every sighting was rejected."""
    tracks: dict[int, IdTrack | None] = field(default_factory=dict)
    is_held: bool = False
    """Whether its one sighting fits, but waits for a second."""


class MarkerFusion(Fusion[PlanarFrame, _Matches]):
    """Serves all sensors with ids, since they see the same landmarks."""

    def __init__(self, detector: ChangeDetector) -> None:
        arbiter = detector.arbiter
        self._robot, self._health, self._source = (
            arbiter.robot,
            arbiter.health,
            MarkerSource(arbiter),
        )
        self._tracks = self._source.tracks
        self._has_held = False
        self._changes = MarkerChanges(detector, self._source)
        self._mapping = MarkerMapping(self._robot, self._health, self._tracks, self._changes)
        self._heading_misses: Counter[Landmark] = Counter()

    def match(self, frame: PlanarFrame) -> _Matches:
        robot, changes = self._robot, self._changes
        self._mapping.review(frame)
        mapped, others = changes.identify(frame)
        usable = mapped
        if not robot.map.placed:
            usable = {i: item for i, item in mapped.items() if self._source.may_fuse(item)}
        if not usable:
            return _Matches(frame, mapped, others, [])
        fitting, landmarks = [*usable], [*usable.values()]
        measurement = changes.linearise(frame, fitting, landmarks)
        distinct = len(set(landmarks)) == len(landmarks)
        is_ordinary = distinct and robot.filter.at_mean and not self._source.admitted
        if is_ordinary and within_noise(measurement, robot.settings.gate_probability):
            self._has_held &= len(fitting) > 1
            return _Matches(frame, mapped, others, fitting, measurement)
        whole = innovation = measurement.against(robot.state)
        if self._source.admitted or not (
            distinct and surely_compatible(innovation, robot.settings.gate_probability)
        ):
            chosen, innovation = self._gate(innovation, landmarks, distinct)
            fitting = [fitting[i] for i in chosen]
        if not fitting:
            return _Matches(frame, mapped, others, [], refused=whole)
        if len(fitting) == 1 and self._must_wait(frame, fitting[0], innovation):
            return _Matches(frame, mapped, others, [], is_held=True)
        return _Matches(frame, mapped, others, fitting, innovation)

    def note_fit(self, matches: _Matches) -> None:
        mapped, fitting = matches.mapped, matches.fitting
        matches.tracks = self._follow(matches.frame, fitting)
        if matches.refused is not None:
            refuse(self._robot, matches.frame.sensor, POINTS, matches.refused)
        taken = [mapped[index] for index in fitting]
        is_whole = len(taken) == len(mapped) or matches.is_held
        self._source.note(taken, [] if is_whole else [i for i in mapped.values() if i not in taken])

    def correct(self, matches: _Matches) -> None:
        frame, innovation = matches.frame, matches.measurement
        landmarks = [matches.mapped[index] for index in matches.fitting]
        robot, fitted = self._robot, dict(zip(matches.fitting, landmarks, strict=True))
        changes = self._changes

        def anew() -> Innovation:
            return changes.linearise(frame, matches.fitting, landmarks).against(robot.state)

        if innovation and self._source.admitted:
            changes.detector.forget()  # the drift that was found would count as evidence
            innovation = anew()
        size = correction_size(robot, innovation) if innovation and not robot.doubt else 0.0
        if robot.note_correction(size):
            changes.detector.forget()  # as would the error of its linearisation
            innovation = approach(robot, anew(), anew)
        elif innovation:
            learn_noise(robot, frame, fitted, innovation)
        if innovation and fuse_sightings(robot, frame.sensor, innovation, landmarks):
            note_match(robot, landmarks, by_id=True)
            if frame.measured.shape[1] == 3:
                self._correct_headings(frame, fitted)
        else:
            matches.fitting = []
        self._source.admitted.clear()

    def extend_map(self, matches: _Matches) -> list[str]:
        frame, mapped, tracks = matches.frame, matches.mapped, matches.tracks
        outcomes, changes = [USED] * len(frame.ids), self._changes
        is_tested = self._robot.map.placed
        remapped = changes.review(frame, mapped, self._runs(matches)) if is_tested else []
        for index, key in enumerate(frame.ids if len(matches.fitting) < len(outcomes) else ()):
            if index in matches.fitting or index in remapped:
                continue
            if frame.ids.count(key) > 1:
                outcomes[index] = "id seen twice"
            elif index in matches.others:
                outcomes[index] = changes.follow(frame, index, matches.others[index])
            elif index in mapped and matches.is_held:
                outcomes[index] = "unconfirmed"
            elif index in mapped:
                may_fuse = self._source.may_fuse(mapped[index])
                outcomes[index] = "outlier" if may_fuse else "robot not placed"
            elif self._robot.doubt and len(mapped) > len(matches.fitting):
                outcomes[index] = "unconfirmed"
            else:
                outcomes[index] = self._mapping.add(frame, index, tracks.get(index))
        changes.restore(frame)
        return record_named(self._robot, frame, outcomes)

    def _runs(self, matches: _Matches) -> dict[int, IdTrack]:
        """The tracks of the rejected sightings that agree with the one before."""
        if len(matches.fitting) == len(matches.mapped) or matches.is_held:
            return {}
        return {
            index: track
            for index in matches.mapped
            if (track := matches.tracks.get(index))
            and track.misses > 1
            and not self._tracks.is_misread(track)
        }

    def _gate(
        self, innovation: Innovation, landmarks: list[Landmark], distinct: bool
    ) -> tuple[list[int], Innovation]:
        probability = self._robot.settings.gate_probability
        limit, squared_distances = gate(2, probability), distances(innovation)
        if distinct and squared_distances[squared_distances.argmax()] <= limit:
            kept = jointly_compatible(innovation, probability)
            is_whole = len(kept) == len(landmarks)
            return kept.tolist(), innovation if is_whole else innovation.select(kept)
        passed = squared_distances <= limit
        closing = np.array([item in self._source.admitted for item in landmarks]) & ~passed
        passed |= closing
        if not distinct:
            for index, landmark in enumerate(landmarks):
                twins = [i for i, other in enumerate(landmarks) if other is landmark]
                passed[index] &= index == min(twins, key=lambda i: float(squared_distances[i]))
        chosen = np.flatnonzero(passed)
        innovation = innovation.select(chosen) if len(chosen) < len(landmarks) else innovation
        if closing.any():
            return chosen.tolist(), innovation
        kept = jointly_compatible(innovation, probability)
        return chosen[kept].tolist(), innovation.select(kept)

    def _must_wait(self, frame: PlanarFrame, index: int, innovation: Innovation) -> bool:
        """Whether a lone sighting would move the robot by more than the sensor's noise.

        The gate then cannot reject a misread id, and those are more frequent than the accepted
        false alarm rate. Two misreads in a row are not.
        """
        limit = gate(2, self._robot.settings.gate_probability)
        has_held, self._has_held = self._has_held, False
        if self._source.admitted or distances(innovation, 0.0)[0] <= limit:
            return False
        track, now = self._tracks.get(frame.ids[index]), self._robot.waypoint
        if track is not None and now.stamp - track.seen_from.stamp <= EXPIRY:
            point = transform_points(now.base_in_track, frame.points[index]).tolist()
            variance = frame.point_variances[index] + track.variance_at(now)
            self._has_held = not track.agrees(point, variance)
        else:
            self._has_held = not has_held
        return self._has_held

    def _correct_headings(self, frame: PlanarFrame, fused: dict[int, Landmark]) -> None:
        """Headings are gated separately: a small tag's often flips while its position is good."""
        robot = self._robot
        posed = {i: m for i, m in fused.items() if m.block.size == 3 and frame.has_heading(i)}
        if not posed:
            return
        innovation = heading_innovation(robot, frame, np.array(list(posed)), [*posed.values()])
        passed = distances(innovation) <= gate(1, robot.settings.gate_probability)
        if passed.any():
            markers = list(compress(posed.values(), passed))
            chosen = innovation.select(np.flatnonzero(passed))
            fuse_sightings(robot, frame.sensor, chosen, markers, part="heading")
        for (index, marker), good in zip(posed.items(), passed, strict=True):
            misses = max(0, self._heading_misses[marker] + (-1 if good else 1))
            if misses >= _FLIPPED and robot.map.may_grow and not marker.exact:
                seed_landmark(robot, marker, frame, index, first_row=2)
                misses = 0
            self._heading_misses[marker] = misses

    def _follow(self, frame: PlanarFrame, fused: list[int]) -> dict[int, IdTrack | None]:
        """Adds the frame to the tracks. Of an id seen twice, only a fused sighting counts."""
        now = self._robot.waypoint
        x, y, yaw = now.base_in_track.tolist()
        cos, sin, tracks = math.cos(yaw), math.sin(yaw), {}
        parts = frame.points.tolist(), frame.variances.tolist(), frame.measured.tolist()
        for index, (key, (u, v), noise, seen) in enumerate(zip(frame.ids, *parts, strict=True)):
            if (is_fused := index in fused) or frame.ids.count(key) == 1:
                point = x + cos * u - sin * v, y + sin * u + cos * v
                variances = noise[0], noise[1] * seen[0] ** 2
                track = IdTrack(point, variances, yaw + seen[1], seen[0], now, now.stamp)
                if len(seen) == 3 and math.isfinite(seen[2]):
                    track.heading = yaw + seen[2], frame.variances[index, 2]
                tracks[index] = self._tracks.observe(key, track, is_fused)
        return tracks
