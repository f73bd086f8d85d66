"""Finds the robot from markers: in a loaded map, after a wrong start, or once carried off."""

import math

import numpy as np

from ekf_slam_ros.association.locate import Located, locate_by_points
from ekf_slam_ros.association.trails import Trail, Trails
from ekf_slam_ros.geometry.pose import inverse, transform_points
from ekf_slam_ros.pipeline.estimator import Estimator
from ekf_slam_ros.pipeline.health import Health
from ekf_slam_ros.pipeline.landmark import Landmark

WIDENING = 100.0
"""A located pose enters with this times its variance, as its sightings are fused again."""

_MAX_WITNESSES = 10
_SAME_TIME = 1.0  # s within which sightings speak of the same situation
_TRACKED = 3.0  # s
_RETRY = 0.09  # s
_NEAR_MISS = 20.0  # deviations of a sighting
_PATIENCE = 10.0  # s for which one landmark must insist, with none against it, to be believed
_PATIENT_MISSES = 10
_DOUBT = "markers"


class MarkerRecovery:
    def __init__(self, estimator: Estimator, trails: Trails, health: Health) -> None:
        self._estimator = estimator
        self._trails = trails
        self._health = health
        self._fused_at: dict[Landmark, float] = {}
        self._refused_at: dict[Landmark, float] = {}
        self._last_try = -math.inf
        self.is_disputed = False
        """Whether refused landmarks outweigh fused ones, so that nothing should be mapped."""

    def may_fuse(self, landmark: Landmark) -> bool:
        return self._estimator.placed or not landmark.loaded

    def was_tracked(self, landmark: Landmark) -> bool:
        """Whether it was fused a moment ago, so that any drift since is the odometry's alone."""
        return self._estimator.waypoint.stamp - landmark.fused_at <= _TRACKED

    def review(self, seen: list[Landmark], fused: list[Landmark]) -> bool:
        """Weighs a frame's refused landmarks against its fused ones. True if the robot moved."""
        estimator = self._estimator
        now = estimator.waypoint.stamp
        self._tally(seen, fused, now)
        seeking = estimator.has_prior_map and not estimator.anchored
        if not (self._refused_at or seeking or self.is_disputed) or estimator.is_exact:
            return False
        witnesses = self._witnesses(seeking)
        backing = [item for item in self._fused_at if item.loaded or not seeking]
        if seeking and len(backing) >= 2:
            estimator.island.anchored = True
        insisting = {k: t for k, t in witnesses.items() if now - t.seen_from.stamp <= _SAME_TIME}
        repeated = [trail for trail in insisting.values() if trail.misses > 1]
        self.is_disputed = estimator.placed and len(repeated) > len(backing)
        self._report_doubt(insisting if self.is_disputed else {})
        if not insisting or 0 <= now - self._last_try < _RETRY:
            return False
        self._last_try = now
        located = self._locate(witnesses)
        if located is not None and (not estimator.placed or located.support > max(1, len(backing))):
            self._move(located, seeking)
            return True
        return self.is_disputed and not backing and self._yield_to_one(insisting)

    def _tally(self, seen: list[Landmark], fused: list[Landmark], now: float) -> None:
        for landmark in seen:
            self._refused_at.pop(landmark, None)
            if landmark in fused:
                self._fused_at[landmark] = now
            else:
                self._fused_at.pop(landmark, None)
                self._refused_at[landmark] = now
        if now - min(self._fused_at.values() or (now,)) > _SAME_TIME:
            self._fused_at = {k: t for k, t in self._fused_at.items() if now - t <= _SAME_TIME}

    def _witnesses(self, seeking: bool) -> dict[Landmark, Trail]:
        """The landmarks that were repeatedly refused since the pose was last borne out."""
        since = -math.inf if seeking else self._estimator.last_match - _SAME_TIME
        self._refused_at = {k: t for k, t in self._refused_at.items() if t >= since}
        needed = min(2, self._estimator.settings.map.confirm_frames)
        witnesses = {}
        for landmark in reversed(self._refused_at):
            trail = self._trails.get(landmark.id)
            misses = 1 if self.was_tracked(landmark) else needed
            if trail is not None and trail.misses >= misses and not self._trails.is_misread(trail):
                witnesses[landmark] = trail
        loaded = {landmark: trail for landmark, trail in witnesses.items() if landmark.loaded}
        return dict(list((loaded if seeking and loaded else witnesses).items())[:_MAX_WITNESSES])

    def _locate(self, witnesses: dict[Landmark, Trail]) -> Located | None:
        self._estimator.island.recall(witnesses)
        state, now = self._estimator.state, self._estimator.waypoint
        track_in_base = inverse(now.base_in_track)
        in_base = transform_points(track_in_base, np.array([t.point for t in witnesses.values()]))
        in_map = self._estimator.island.positions([*witnesses])
        variances = np.array([trail.variance_at(now) for trail in witnesses.values()])
        variances += self._estimator.island.shape_variance(list(witnesses))
        headings = []
        for index, (landmark, trail) in enumerate(witnesses.items()):
            if trail.heading is not None and landmark.block.size == 3:
                yaw = state.mean[landmark.block.start + 2] - trail.heading[0] - track_in_base[2]
                drift = now.heading_drift - trail.seen_from.heading_drift
                headings.append((index, yaw, trail.heading[1] + drift))
        return locate_by_points(in_base, in_map, variances, headings)

    def _move(self, located: Located, seeking: bool) -> None:
        estimator = self._estimator
        anchoring = seeking and any(item.loaded for item in self._refused_at)
        x, y, yaw = located.base_in_map
        self._health.event(
            "relocalised" if estimator.placed else "placed",
            f"{located.support} markers put the robot at x {x:.2f}, y {y:.2f}, yaw {yaw:.2f}",
        )
        unsure = estimator.island.worst_variance([*self._refused_at])
        covariance = WIDENING * (located.covariance + np.diag([unsure, unsure, 0.0]))
        if estimator.placed:
            estimator.suspect_odometry()
        (estimator.move_frame if anchoring else estimator.relocate)(located.base_in_map, covariance)
        if anchoring:
            estimator.anchor()
        self._settle()

    def _yield_to_one(self, insisting: dict[Landmark, Trail]) -> bool:
        """The last resort against a lock-out: reopens the pose until a lone landmark fits."""
        estimator = self._estimator
        now = estimator.waypoint.stamp
        landmark, trail = next(iter(insisting.items()))
        otherwise = max(estimator.last_fix, estimator.seconded)
        quiet = now - max(estimator.last_match, otherwise, trail.since)
        gap = self._gap(landmark, trail)
        near = gap**2 <= _NEAR_MISS**2 * trail.variance and trail.misses > 2
        patient = quiet >= _PATIENCE and trail.misses >= _PATIENT_MISSES
        if not (patient or (near and now - otherwise > _SAME_TIME)):
            return False
        self._health.event(
            "reopened", f"only landmark {landmark.id!r} is seen, and {gap:.2f} m off; believing it"
        )
        turn = min(gap / max(trail.reach, 1.0), 0.5)
        estimator.reopen(np.array([gap, gap, turn]) ** 2, estimator.last_match)
        estimator.suspect_odometry()
        self._settle()
        return True

    def _settle(self) -> None:
        self._refused_at.clear()
        self._fused_at.clear()
        self._report_doubt({})
        self.is_disputed = False

    def _gap(self, landmark: Landmark, trail: Trail) -> float:
        estimator = self._estimator
        in_base = transform_points(inverse(estimator.waypoint.base_in_track), np.array(trail.point))
        seen = transform_points(estimator.pose, in_base)
        return math.dist(seen, estimator.island.position(landmark))

    def _report_doubt(self, insisting: dict[Landmark, Trail]) -> None:
        if not insisting:
            self._estimator.doubts.pop(_DOUBT, None)
            return
        gap, reach = min((self._gap(k, trail), trail.reach) for k, trail in insisting.items())
        turn = min(gap / max(reach, 1.0), math.pi)
        self._estimator.doubts[_DOUBT] = np.array([gap, gap, turn]) ** 2
