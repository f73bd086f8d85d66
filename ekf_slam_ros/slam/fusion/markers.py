"""Fuses sightings that carry an id."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from ekf_slam_ros.association.gates import distances, gate, jointly_compatible, surely_compatible
from ekf_slam_ros.association.id_tracks import IdTrack, IdTracks
from ekf_slam_ros.filters.innovation import Innovation
from ekf_slam_ros.geometry.arrays import Mask
from ekf_slam_ros.slam.fusion.steps import Fusion
from ekf_slam_ros.slam.inputs.health import USED, Health
from ekf_slam_ros.slam.inputs.planar_frame import PlanarFrame
from ekf_slam_ros.slam.recovery.markers import MarkerRecovery
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.landmark_updates import (
    fuse_sightings,
    heading_innovation,
    note_match,
    point_innovation,
    record_named,
    seed_landmark,
)
from ekf_slam_ros.slam.state.robot import Robot

_INSISTENT = 2  # refusals after which a sighting may be right and the filter too sure
_OVERCONFIDENCE = 100.0  # factor by which the filter's variance may then be too small
_MOVED_MISSES = 10
_MOVED_TIME = 3.0  # s
_VOUCHING_TIME = 1.0  # s for which a fused measurement speaks for the pose


@dataclass(slots=True)
class _Matches:
    frame: PlanarFrame
    mapped: dict[int, Landmark]
    fitting: list[int]
    innovation: Innovation | None = None
    tracks: dict[int, IdTrack | None] = field(default_factory=dict)


class MarkerFusion(Fusion[PlanarFrame, _Matches]):
    """Serves all sensors with ids, since they see the same landmarks."""

    def __init__(self, robot: Robot, health: Health) -> None:
        self._robot, self._health = robot, health
        self._tracks = IdTracks()
        self._recovery = MarkerRecovery(robot, self._tracks, health)
        self._heading_misses: Counter[Landmark] = Counter()

    def match(self, frame: PlanarFrame) -> _Matches:
        robot, by_id = self._robot, self._robot.map.by_id
        usable = mapped = {i: by_id[key] for i, key in enumerate(frame.ids) if key in by_id}
        robot.map.recall(mapped.values())
        if not robot.map.placed:
            usable = {i: item for i, item in mapped.items() if self._recovery.may_fuse(item)}
        if not usable:
            return _Matches(frame, mapped, [])
        fitting, landmarks = [*usable], [*usable.values()]
        innovation = point_innovation(robot, frame, fitting, landmarks)
        distinct = len(set(landmarks)) == len(landmarks)
        if not (distinct and surely_compatible(innovation, robot.settings.gate_probability)):
            chosen, innovation = self._gate(innovation, landmarks, distinct)
            fitting = [fitting[i] for i in chosen]
        return _Matches(frame, mapped, fitting, innovation if fitting else None)

    def correct(self, matches: _Matches) -> None:
        frame, innovation = matches.frame, matches.innovation
        landmarks = [matches.mapped[index] for index in matches.fitting]
        if innovation and fuse_sightings(self._robot, frame.sensor, innovation, landmarks):
            note_match(self._robot, landmarks, by_id=True)
            if frame.measured.shape[1] == 3:
                self._correct_headings(frame, dict(zip(matches.fitting, landmarks, strict=True)))
        else:
            matches.fitting = []
        matches.tracks = self._follow(frame, matches.fitting)

    def relocalise(self, matches: _Matches) -> bool:
        fused = [matches.mapped[index] for index in matches.fitting]
        return self._recovery.review([*matches.mapped.values()], fused)

    def extend_map(self, matches: _Matches) -> list[str]:
        frame, mapped, tracks = matches.frame, matches.mapped, matches.tracks
        outcomes = [USED] * len(frame.ids)
        for index, key in enumerate(frame.ids if len(matches.fitting) < len(outcomes) else ()):
            if index in matches.fitting:
                continue
            if frame.ids.count(key) > 1:
                outcomes[index] = "id seen twice"
            elif index in mapped:
                outcomes[index] = self._refused(frame, index, mapped[index], tracks.get(index))
            else:
                outcomes[index] = self._unmapped(frame, index, tracks.get(index))
        return record_named(self._robot, frame, outcomes)

    def _gate(
        self, innovation: Innovation, landmarks: list[Landmark], distinct: bool
    ) -> tuple[list[int], Innovation]:
        probability = self._robot.settings.gate_probability
        limit, surprise = gate(2, probability), distances(innovation)
        if distinct and surprise[surprise.argmax()] <= limit:
            kept = jointly_compatible(innovation, probability)
            is_whole = len(kept) == len(landmarks)
            return kept.tolist(), innovation if is_whole else innovation.select(kept)
        passed = surprise <= limit
        closing = np.zeros_like(passed) if passed.all() else self._closing(innovation, landmarks)
        closing &= ~passed
        passed |= closing
        if not distinct:
            for index, landmark in enumerate(landmarks):
                twins = [i for i, other in enumerate(landmarks) if other is landmark]
                passed[index] &= index == min(twins, key=lambda i: float(surprise[i]))
        chosen = np.flatnonzero(passed)
        innovation = innovation.select(chosen) if len(chosen) < len(landmarks) else innovation
        allowance = _OVERCONFIDENCE if closing.any() else 1.0
        lenient = replace(innovation, spread=allowance * innovation.spread)
        kept = jointly_compatible(lenient, probability)
        return chosen[kept].tolist(), innovation.select(kept)

    def _closing(self, innovation: Innovation, landmarks: list[Landmark]) -> Mask:
        """Which sightings keep coming, of landmarks long unseen, and fit if we were too sure.

        Without this a filter that has drifted would refuse the very sightings that mend it.
        """
        limit = gate(2, self._robot.settings.gate_probability)
        plausible: Mask = distances(innovation, _OVERCONFIDENCE) <= limit
        for index, (landmark, unsure) in enumerate(
            zip(landmarks, _unsure(innovation), strict=True)
        ):
            track = self._tracks.get(landmark.id)
            insistent = track is not None and track.misses >= _INSISTENT
            plausible[index] &= insistent and unsure and not self._recovery.was_tracked(landmark)
        return plausible

    def _correct_headings(self, frame: PlanarFrame, fused: dict[int, Landmark]) -> None:
        """Headings are gated apart: a small tag's often flips while its position is sound."""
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
            if misses >= _MOVED_MISSES and robot.map.may_grow and not marker.exact:
                seed_landmark(robot, marker, frame, index, first_row=2)
                misses = 0
            self._heading_misses[marker] = misses

    def _follow(self, frame: PlanarFrame, fused: list[int]) -> dict[int, IdTrack | None]:
        """Adds the frame to the tracks. Of an id seen twice, only a fused sighting counts."""
        now = self._robot.waypoint
        x, y, yaw = now.base_in_track.tolist()
        cos, sin, tracks = math.cos(yaw), math.sin(yaw), {}
        parts = frame.points.tolist(), frame.point_variances.tolist(), frame.measured.tolist()
        for index, (key, (u, v), variance, seen) in enumerate(zip(frame.ids, *parts, strict=True)):
            if (is_fused := index in fused) or frame.ids.count(key) == 1:
                point = x + cos * u - sin * v, y + sin * u + cos * v
                track = IdTrack(point, variance, seen[0], now, now.stamp)
                if len(seen) == 3 and math.isfinite(seen[2]):
                    track.heading = yaw + seen[2], frame.variances[index, 2]
                tracks[index] = self._tracks.observe(key, track, is_fused)
        return tracks

    def _refused(
        self, frame: PlanarFrame, index: int, landmark: Landmark, track: IdTrack | None
    ) -> str:
        """Maps a landmark anew if it keeps being seen elsewhere while the pose is vouched for."""
        robot = self._robot
        if not self._recovery.may_fuse(landmark):
            return "robot not placed"
        now = robot.waypoint.stamp
        if (
            track is None
            or track.misses < _MOVED_MISSES
            or now - track.since < _MOVED_TIME
            or now - max(robot.last_match, robot.last_fix) > _VOUCHING_TIME
            or not robot.map.may_grow
            or landmark.exact
            or self._recovery.is_disputed
            or self._tracks.is_misread(track)
            or not self._is_out_of_reach(frame, index, landmark)
        ):
            return "outlier"
        seed_landmark(robot, landmark, frame, index)
        track.misses, landmark.moved_at = 0, now
        self._health.event("landmark moved", f"landmark {landmark.id!r} has moved; mapped it anew")
        return USED

    def _is_out_of_reach(self, frame: PlanarFrame, index: int, landmark: Landmark) -> bool:
        """Whether no drift of ours explains the sighting, or we are sure enough not to have any."""
        innovation = point_innovation(self._robot, frame, [index], [landmark])
        beyond = distances(innovation, 10 * _OVERCONFIDENCE)[0] > gate(2, 0.9999)
        return bool(beyond or not _unsure(innovation)[0])

    def _unmapped(self, frame: PlanarFrame, index: int, track: IdTrack | None) -> str:
        robot = self._robot
        if not robot.map.may_grow:
            return "not in the map"
        if (
            track is None
            or track.votes < robot.settings.map.confirm_frames
            or self._recovery.is_disputed
            or self._tracks.is_misread(track)
        ):
            return "unconfirmed"
        if len(robot.map.landmarks) >= robot.settings.map.max_landmarks:
            return "map full"
        size = 3 if frame.has_heading(index) else 2
        landmark = robot.map.add_landmark(robot, frame.ids[index], size)
        seed_landmark(robot, landmark, frame, index)
        track.misses = 0
        return USED


def _unsure(innovation: Innovation) -> Mask:
    """For each sighting, whether the state knows it less well than the sensor does."""
    ratios = innovation.spread.diagonal() / innovation.noise.diagonal()
    return np.asarray(ratios.reshape(-1, 2).max(axis=1) > 1.0)
