"""Fuses one sensor's sightings that carry no id: points, cylinders, corners and lines."""

import math
from dataclasses import dataclass, field

import numpy as np

from ekf_slam_ros.association.candidates import Candidate, Candidates
from ekf_slam_ros.association.gates import distances, gate
from ekf_slam_ros.association.jcbb import MARGIN, Pair, match
from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import transform_points
from ekf_slam_ros.perception.scan_features import LINE
from ekf_slam_ros.pipeline.estimator import Estimator, Landmark
from ekf_slam_ros.pipeline.health import USED, Health
from ekf_slam_ros.pipeline.landmark_updates import add_shaped_landmark, shape_innovation
from ekf_slam_ros.pipeline.map_care import MapCare
from ekf_slam_ros.pipeline.pairing import REACH, Nearby, nearby_landmarks, possible_pairs
from ekf_slam_ros.pipeline.place_finding import PlaceFinder
from ekf_slam_ros.pipeline.planar_frame import PlanarFrame

MAX_USED = 40
"""Sightings per frame; the nearest are taken."""

_MAX_PAIRS = 100
_STRAY_WALLS = 1.0  # per metre of offset and radian of angle
_EXPECTED = 2 * MARGIN  # log-likelihood in favour of a landmark that is just where it should be
_SHARP = 0.02  # chance of a stray sighting near a landmark, under which it counts as such
_CONFIRM_TIME = 0.35  # s; long enough for a walking person to leave the spot


@dataclass
class Association:
    matched: dict[int, Landmark] = field(default_factory=dict)
    doubtful: set[int] = field(default_factory=set)
    """Sightings that may well be of a mapped landmark, so are not new ones."""
    twins: list[tuple[Landmark, Landmark]] = field(default_factory=list)
    """Landmarks that one sighting fits both of."""


class AnonymousFusion:
    def __init__(self, name: str, estimator: Estimator, health: Health) -> None:
        self._estimator = estimator
        self._candidates = Candidates()
        self._care = MapCare(name, estimator, health)
        self._places = PlaceFinder(name, estimator, health)
        self._name = name
        self._reach = 0.0

    def fuse(self, frame: PlanarFrame) -> list[str]:
        """Returns each sighting's outcome."""
        estimator = self._estimator
        ranges = np.hypot(*frame.points.T)
        sightings = np.argsort(ranges)[:MAX_USED]
        self._reach = max(0.999 * self._reach, ranges[sightings].max(initial=0.0))
        nearby = nearby_landmarks(estimator, self._reach)
        found = self._associate(frame, sightings, nearby)
        outcomes = ["frame too full"] * len(ranges)
        for index in sightings:
            outcomes[index] = USED if index in found.matched else "ambiguous"
        strangers = [
            i for i in sightings.tolist() if i not in found.matched.keys() | found.doubtful
        ]
        self._care.note_matches(frame, found.matched)
        for index, outcome in self._welcome(frame, strangers, held=len(found.matched) > 1):
            outcomes[index] = outcome
        self._care.tidy(frame, nearby, found.twins)
        self._places.review(len(found.matched), len(sightings))
        return outcomes

    def _associate(self, frame: PlanarFrame, sightings: Indices, nearby: Nearby) -> Association:
        """Gates, searches and fuses."""
        estimator, found = self._estimator, Association()
        tried = possible_pairs(estimator, frame, sightings, nearby)[: 2 * _MAX_PAIRS]
        if not tried:
            return found
        seen = np.array([sighting for sighting, _ in tried])
        landmarks = [nearby.landmarks[index] for _, index in tried]
        innovation = shape_innovation(estimator, frame, seen, landmarks)
        limit = gate(2, min(estimator.settings.gate_probability, 0.999))
        surprise, variances = distances(innovation), innovation.covariance.diagonal()
        log_areas = np.log(math.tau * np.sqrt(variances[::2] * variances[1::2]))
        log_stray = self._log_stray(frame, seen, len(sightings))
        sharp = log_areas + log_stray < math.log(_SHARP)
        gains = -surprise / 2 - log_areas - log_stray + _EXPECTED * sharp

        gated = np.flatnonzero(surprise <= limit).tolist()
        best: dict[int, float] = {}
        for pair in gated:
            best[seen[pair]] = max(best.get(seen[pair], -math.inf), gains[pair])
        order = sorted(gated, key=lambda pair: (-best[seen[pair]], seen[pair]))[:_MAX_PAIRS]
        pairs = [
            Pair(
                seen[pair],
                None if landmarks[pair].kind == LINE else tried[pair][1],
                log_stray[pair] - _EXPECTED * sharp[pair],
            )
            for pair in order
        ]
        chosen = (
            [order[i] for i in match(innovation.select(np.array(order)), pairs, limit)]
            if order
            else []
        )
        chosen = [
            p for p in chosen if not self._is_contested(p, chosen, gated, tried, gains, landmarks)
        ]
        if chosen and estimator.correct(innovation.select(np.array(chosen))):
            found.matched = {int(seen[pair]): landmarks[pair] for pair in chosen}
            estimator.note_match(list(found.matched.values()))

        taken = {item for item in found.matched.values() if item.kind != LINE}
        noise = innovation.noise.diagonal()
        tight = sharp | (log_areas < np.log(4 * math.tau * np.sqrt(noise[::2] * noise[1::2])))
        close = np.flatnonzero(tight & (surprise <= REACH**2)).tolist()
        found.doubtful = {int(seen[pair]) for pair in close if landmarks[pair] not in taken}
        found.twins = [
            (landmarks[a], landmarks[b])
            for a in close
            for b in close
            if a < b and seen[a] == seen[b]
        ]
        return found

    @staticmethod
    def _is_contested(
        pair: int,
        chosen: list[int],
        gated: list[int],
        tried: list[tuple[int, int]],
        gains: Array,
        landmarks: list[Landmark],
    ) -> bool:
        """Whether an unmatched sighting fits this pair's landmark about as well."""
        rivals = [p for p in gated if tried[p][1] == tried[pair][1] and p != pair]
        rivals = [p for p in rivals if all(tried[p][0] != tried[other][0] for other in chosen)]
        return landmarks[pair].kind != LINE and any(gains[p] > gains[pair] - 1 for p in rivals)

    def _log_stray(self, frame: PlanarFrame, seen: Indices, count: int) -> Array:
        """The density of sightings that are of no mapped landmark: per metre and radian."""
        per_area = max(count, 3) / (math.pi * max(self._reach, 1.0) ** 2)
        lines = np.array([frame.shapes[index].kind == LINE for index in seen])
        return np.asarray(np.log(np.where(lines, _STRAY_WALLS, per_area * frame.measured[seen, 0])))

    def _welcome(
        self, frame: PlanarFrame, strangers: list[int], held: bool
    ) -> list[tuple[int, str]]:
        """Follows the sightings that match nothing, and maps those that have proved themselves."""
        estimator, now = self._estimator, self._estimator.waypoint
        settings, yaw = estimator.settings.map, estimator.pose[2]
        points = transform_points(estimator.pose, frame.points[strangers]).tolist()
        seen = []
        for index, (x, y) in zip(strangers, points, strict=True):
            shape, variance = frame.shapes[index], frame.point_variances[index]
            normal = yaw + frame.measured[index, 2] if shape.kind == LINE else 0.0
            reach = frame.measured[index, 0]
            seen.append(Candidate(shape.kind, x, y, variance, normal, shape.size, reach, now))
        outcomes = []
        for index, candidate in zip(
            strangers, self._candidates.observe(seen, now, held), strict=True
        ):
            lasted = (
                now.stamp - candidate.seen_from.stamp >= _CONFIRM_TIME
                or settings.confirm_frames == 1
            )
            if candidate.hits < settings.confirm_frames or not lasted:
                outcomes.append((index, "unconfirmed"))
                continue
            landmark, outcome = None, "not in the map"
            if estimator.may_map and len(estimator.landmarks) >= settings.max_landmarks:
                outcome = "map full"
            elif estimator.may_map:
                landmark, outcome = add_shaped_landmark(estimator, frame, index, self._name), USED
                self._candidates.remove(candidate)
                self._care.note_birth(landmark)
            if frame.shapes[index].kind != LINE:
                self._places.note(frame.points[index], frame.point_variances[index], landmark)
            outcomes.append((index, outcome))
        return outcomes
