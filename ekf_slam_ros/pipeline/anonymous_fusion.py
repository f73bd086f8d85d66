"""Fuses one sensor's sightings that carry no id: points, cylinders, corners and lines."""

from dataclasses import replace

import numpy as np

from ekf_slam_ros.association.candidates import Candidate, Candidates
from ekf_slam_ros.filters.innovation import Innovation
from ekf_slam_ros.geometry.arrays import Indices
from ekf_slam_ros.geometry.pose import between, transform_points
from ekf_slam_ros.perception.scan_features import CORNER, LINE
from ekf_slam_ros.pipeline.estimator import Estimator
from ekf_slam_ros.pipeline.health import USED, Health
from ekf_slam_ros.pipeline.landmark import Landmark
from ekf_slam_ros.pipeline.landmark_updates import add_shaped_landmark, fuse_sightings
from ekf_slam_ros.pipeline.map_care import MapCare
from ekf_slam_ros.pipeline.matching import STRICT, Association, Leniency, associate
from ekf_slam_ros.pipeline.pairing import Nearby, nearby_landmarks
from ekf_slam_ros.pipeline.place_finding import PlaceFinder
from ekf_slam_ros.pipeline.planar_frame import PlanarFrame
from ekf_slam_ros.pipeline.scout import Scout

MAX_USED = 30
"""Sightings per frame; the nearest are taken."""

_SECOND_LOOKS = (Leniency(16.0), Leniency(4.0, 0.3**2, 0.1**2))  # a drifted map; slipping wheels
_CONVINCING = 3  # more landmarks that a second look must match
_MOST = 0.6
_MAX_REPEATS = 4
_FAR_APART = (0.3, 0.3, 0.2)  # m and rad between frames
_CONFIRM_TIME = 0.35  # s; long enough for a walking person to leave the spot


class AnonymousFusion:
    def __init__(self, name: str, estimator: Estimator, health: Health) -> None:
        self._estimator, self._health = estimator, health
        estimator.state.worthwhile = np.inf  # every frame asks for every landmark's variance
        self._candidates = Candidates()
        self._care = MapCare(name, estimator, health)
        self._places = PlaceFinder(name, estimator, health)
        self._scout = Scout(estimator)
        self._name = name
        self._reach = 0.0
        self._last_view = np.full(3, 1e6)  # so that the first frame counts as far from any other
        self._stride = 0.0
        """The motion since the last frame; above 1, the two are far apart."""

    def fuse(self, frame: PlanarFrame) -> list[str]:
        """Returns each sighting's outcome."""
        estimator = self._estimator
        here = estimator.waypoint.base_in_track
        self._stride = float((np.abs(between(self._last_view, here)) / _FAR_APART).max())
        self._last_view = here
        ranges = np.hypot(*frame.points.T)
        sightings = np.argsort(ranges)[:MAX_USED]
        self._reach = max(0.999 * self._reach, ranges[sightings].max(initial=0.0))
        self._scout.look_ahead(self._reach)
        nearby = nearby_landmarks(estimator, self._reach)
        found = self._match(frame, sightings, nearby)
        outcomes = ["frame too full"] * len(ranges)
        for index in sightings:
            outcomes[index] = USED if index in found.matched else "ambiguous"
        strangers = [
            i for i in sightings.tolist() if i not in found.matched.keys() | found.doubtful
        ]
        self._record(frame, found.matched)
        self._care.note_matches(frame, found.matched)
        for index, outcome in self._welcome(frame, strangers, held=len(found.matched) > 1):
            outcomes[index] = outcome
        self._care.tidy(frame, nearby, found.twins)
        self._places.review(len(found.matched), len(sightings))
        return outcomes

    def _record(self, frame: PlanarFrame, seen: dict[int, Landmark]) -> None:
        if (journal := self._estimator.journal) is not None:
            stamp = self._estimator.waypoint.stamp
            journal.add_sightings(stamp, frame, [*seen], [*seen.values()], [True] * len(seen))

    def _match(self, frame: PlanarFrame, sightings: Indices, nearby: Nearby) -> Association:
        """Associates and fuses. If too little fits, asks whether we were too sure of ourselves."""
        estimator = self._estimator
        found = associate(estimator, frame, sightings, nearby, STRICT)
        left = len(sightings) - len(found.matched)
        if left >= _CONVINCING and (len(found.doubtful) > 1 or left > len(found.matched)):
            needed = len(set(found.matched.values())) + max(_CONVINCING, left // 2)
            for leniency in _SECOND_LOOKS if not estimator.is_exact else ():
                second = associate(estimator, frame, sightings, nearby, leniency)
                if second.innovation and len(set(second.matched.values())) >= needed:
                    self._health.event("reopened", "the landmarks fit a pose that was ruled out")
                    estimator.reopen(leniency.pose_variances, estimator.last_match)
                    stale, found = second.innovation, second
                    parts = stale.residual, stale.jacobian, stale.rows, stale.noise
                    found.innovation = Innovation.of(estimator.state, *parts)
                    break
        if estimator.has_prior_map and not estimator.anchored:
            self._spare_loaded_map(found, len(sightings))
        learnt = estimator.settings.sensor[self._name].persistent_share > 0
        if found.innovation and frame.scan and estimator.settings.calibrate and not learnt:
            # Scans from nearly one spot repeat each other's errors, so together they count as one.
            noise = found.innovation.noise / np.clip(self._stride, 1 / _MAX_REPEATS, 1)
            found.innovation = replace(found.innovation, noise=noise)
        matched = list(found.matched.values())
        if not (
            found.innovation and fuse_sightings(estimator, self._name, found.innovation, matched)
        ):
            return Association(doubtful=found.doubtful | found.matched.keys(), twins=found.twins)
        estimator.note_match(matched)
        return found

    def _spare_loaded_map(self, found: Association, seen: int) -> None:
        """Until most of a frame fits the loaded map, a match with it may be chance: drops those."""
        estimator = self._estimator
        loaded = [landmark for landmark in found.matched.values() if landmark.loaded]
        if len(set(loaded)) >= _CONVINCING and len(loaded) >= _MOST * seen:
            estimator.island.anchored = True
        elif loaded and found.innovation and estimator.may_map and len(loaded) < seen:
            kept = [i for i, landmark in enumerate(found.matched.values()) if not landmark.loaded]
            found.innovation = found.innovation.select(np.array(kept)) if kept else None
            found.doubtful |= {i for i, landmark in found.matched.items() if landmark.loaded}
            found.matched = {i: item for i, item in found.matched.items() if not item.loaded}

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
            confirmed = candidate.hits >= settings.confirm_frames and lasted
            # Where scans are far apart a wall is seen twice at best, and both times must count.
            on_trial = (
                self._stride > 1 and frame.shapes[index].kind in (LINE, CORNER) and not confirmed
            )
            if not (confirmed or (on_trial and estimator.may_map)):
                outcomes.append((index, "unconfirmed"))
                continue
            landmark, outcome = None, "not in the map"
            if estimator.may_map and len(estimator.island.landmarks) >= settings.max_landmarks:
                outcome = "map full"
            elif estimator.may_map:
                landmark, outcome = add_shaped_landmark(estimator, frame, index, self._name), USED
                self._candidates.remove(candidate)
                self._record(frame, {index: landmark})
                self._care.note_birth(landmark, on_trial)
            if frame.shapes[index].kind != LINE:
                self._places.note(frame.points[index], frame.point_variances[index], landmark)
            outcomes.append((index, outcome))
        return outcomes
