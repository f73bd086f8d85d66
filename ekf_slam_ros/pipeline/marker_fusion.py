"""Fuses sightings that carry an id."""

import math
from collections import Counter
from dataclasses import replace
from itertools import compress

import numpy as np

from ekf_slam_ros.association.gates import distances, gate, jointly_compatible, surely_compatible
from ekf_slam_ros.association.trails import Trail, Trails
from ekf_slam_ros.filters.innovation import Innovation
from ekf_slam_ros.geometry.arrays import Mask
from ekf_slam_ros.pipeline.estimator import Estimator
from ekf_slam_ros.pipeline.health import USED, Health
from ekf_slam_ros.pipeline.landmark import Landmark
from ekf_slam_ros.pipeline.landmark_updates import (
    fuse_sightings,
    heading_innovation,
    point_innovation,
    seed_landmark,
)
from ekf_slam_ros.pipeline.marker_recovery import MarkerRecovery
from ekf_slam_ros.pipeline.planar_frame import PlanarFrame

_INSISTENT = 2  # refusals after which a sighting may be right and the filter too sure
_OVERCONFIDENCE = 100.0  # factor by which the filter's variance may then be too small
_MOVED_MISSES = 10
_MOVED_TIME = 3.0  # s
_VOUCHING_TIME = 1.0  # s for which a fused measurement speaks for the pose


class MarkerFusion:
    """Serves all sensors with ids, since they see the same landmarks."""

    def __init__(self, estimator: Estimator, health: Health) -> None:
        self._estimator = estimator
        self._health = health
        self._trails = Trails()
        self._recovery = MarkerRecovery(estimator, self._trails, health)
        self._heading_misses: Counter[Landmark] = Counter()

    def fuse(self, frame: PlanarFrame) -> list[str]:
        """Returns each sighting's outcome."""
        by_id = self._estimator.island.by_id
        mapped = {i: by_id[key] for i, key in enumerate(frame.ids) if key in by_id}
        self._estimator.island.recall(mapped.values())
        fused = self._correct(frame, mapped)
        trails = self._follow(frame, fused)
        if self._recovery.review([*mapped.values()], [mapped[i] for i in fused]):
            fused = self._correct(frame, mapped)
            trails = self._follow(frame, fused)
        outcomes = [USED] * len(frame.ids)
        for index, key in enumerate(frame.ids if len(fused) < len(outcomes) else ()):
            if index in fused:
                continue
            if frame.ids.count(key) > 1:
                outcomes[index] = "id seen twice"
            elif index in mapped:
                outcomes[index] = self._refused(frame, index, mapped[index], trails.get(index))
            else:
                outcomes[index] = self._unmapped(frame, index, trails.get(index))
        return outcomes

    def _correct(self, frame: PlanarFrame, mapped: dict[int, Landmark]) -> list[int]:
        """Gates and fuses the sightings of mapped landmarks; returns those fused."""
        estimator = self._estimator
        usable = mapped
        if not estimator.placed:
            usable = {i: item for i, item in mapped.items() if self._recovery.may_fuse(item)}
        if not usable:
            return []
        fused, landmarks = [*usable], [*usable.values()]
        innovation = point_innovation(estimator, frame, fused, landmarks)
        distinct = len(set(landmarks)) == len(landmarks)
        if not (distinct and surely_compatible(innovation, estimator.settings.gate_probability)):
            chosen, innovation = self._gate(innovation, landmarks, distinct)
            fused, landmarks = [fused[i] for i in chosen], [landmarks[i] for i in chosen]
        if not (fused and fuse_sightings(estimator, frame.sensor, innovation, landmarks)):
            return []
        estimator.note_match(landmarks, by_id=True)
        if frame.measured.shape[1] == 3:
            self._correct_headings(frame, {i: mapped[i] for i in fused})
        return fused

    def _gate(
        self, innovation: Innovation, landmarks: list[Landmark], distinct: bool
    ) -> tuple[list[int], Innovation]:
        probability = self._estimator.settings.gate_probability
        limit, surprise = gate(2, probability), distances(innovation)
        if distinct and surprise[surprise.argmax()] <= limit:
            kept = jointly_compatible(innovation, probability)
            return kept.tolist(), innovation if len(kept) == len(landmarks) else innovation.select(
                kept
            )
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
        limit = gate(2, self._estimator.settings.gate_probability)
        plausible: Mask = distances(innovation, _OVERCONFIDENCE) <= limit
        for index, (landmark, unsure) in enumerate(
            zip(landmarks, _unsure(innovation), strict=True)
        ):
            trail = self._trails.get(landmark.id)
            insistent = trail is not None and trail.misses >= _INSISTENT
            plausible[index] &= insistent and unsure and not self._recovery.was_tracked(landmark)
        return plausible

    def _correct_headings(self, frame: PlanarFrame, fused: dict[int, Landmark]) -> None:
        """Headings are gated apart: a small tag's often flips while its position is sound."""
        estimator = self._estimator
        posed = {i: m for i, m in fused.items() if m.block.size == 3 and frame.has_heading(i)}
        if not posed:
            return
        innovation = heading_innovation(estimator, frame, np.array(list(posed)), [*posed.values()])
        passed = distances(innovation) <= gate(1, estimator.settings.gate_probability)
        if passed.any():
            markers = list(compress(posed.values(), passed))
            chosen = innovation.select(np.flatnonzero(passed))
            fuse_sightings(estimator, frame.sensor, chosen, markers, part="heading")
        for (index, marker), good in zip(posed.items(), passed, strict=True):
            misses = max(0, self._heading_misses[marker] + (-1 if good else 1))
            if misses >= _MOVED_MISSES and estimator.may_map and not marker.exact:
                seed_landmark(estimator, marker, frame, index, first_row=2)
                misses = 0
            self._heading_misses[marker] = misses

    def _follow(self, frame: PlanarFrame, fused: list[int]) -> dict[int, Trail | None]:
        """Adds the frame to the trails. Of an id seen twice, only a fused sighting counts."""
        now = self._estimator.waypoint
        x, y, yaw = now.base_in_track.tolist()
        cos, sin, trails = math.cos(yaw), math.sin(yaw), {}
        parts = frame.points.tolist(), frame.point_variances.tolist(), frame.measured.tolist()
        for index, (key, (u, v), variance, seen) in enumerate(zip(frame.ids, *parts, strict=True)):
            if (is_fused := index in fused) or frame.ids.count(key) == 1:
                point = x + cos * u - sin * v, y + sin * u + cos * v
                trail = Trail(point, variance, seen[0], now, now.stamp)
                if len(seen) == 3 and math.isfinite(seen[2]):
                    trail.heading = yaw + seen[2], frame.variances[index, 2]
                trails[index] = self._trails.observe(key, trail, is_fused)
        return trails

    def _refused(
        self, frame: PlanarFrame, index: int, landmark: Landmark, trail: Trail | None
    ) -> str:
        """Maps a landmark anew if it keeps being seen elsewhere while the pose is vouched for."""
        estimator = self._estimator
        if not self._recovery.may_fuse(landmark):
            return "robot not placed"
        now = estimator.waypoint.stamp
        if (
            trail is None
            or trail.misses < _MOVED_MISSES
            or now - trail.since < _MOVED_TIME
            or now - max(estimator.last_match, estimator.last_fix) > _VOUCHING_TIME
            or not estimator.may_map
            or landmark.exact
            or self._recovery.is_disputed
            or self._trails.is_misread(trail)
            or not self._is_out_of_reach(frame, index, landmark)
        ):
            return "outlier"
        seed_landmark(estimator, landmark, frame, index)
        trail.misses, landmark.moved_at = 0, now
        self._health.event("landmark moved", f"landmark {landmark.id!r} has moved; mapped it anew")
        return USED

    def _is_out_of_reach(self, frame: PlanarFrame, index: int, landmark: Landmark) -> bool:
        """Whether no drift of ours explains the sighting, or we are sure enough not to have any."""
        innovation = point_innovation(self._estimator, frame, [index], [landmark])
        beyond = distances(innovation, 10 * _OVERCONFIDENCE)[0] > gate(2, 0.9999)
        return bool(beyond or not _unsure(innovation)[0])

    def _unmapped(self, frame: PlanarFrame, index: int, trail: Trail | None) -> str:
        estimator = self._estimator
        if not estimator.may_map:
            return "not in the map"
        if (
            trail is None
            or trail.votes < estimator.settings.map.confirm_frames
            or self._recovery.is_disputed
            or self._trails.is_misread(trail)
        ):
            return "unconfirmed"
        if len(estimator.island.landmarks) >= estimator.settings.map.max_landmarks:
            return "map full"
        size = 3 if frame.has_heading(index) else 2
        landmark = estimator.add_landmark(frame.ids[index], size)
        seed_landmark(estimator, landmark, frame, index)
        trail.misses = 0
        return USED


def _unsure(innovation: Innovation) -> Mask:
    """For each sighting, whether the state knows it less well than the sensor does."""
    ratios = innovation.spread.diagonal() / innovation.noise.diagonal()
    return np.asarray(ratios.reshape(-1, 2).max(axis=1) > 1.0)
