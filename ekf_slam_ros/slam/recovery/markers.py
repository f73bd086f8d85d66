"""Finds the robot from markers: in a loaded map, after a wrong start, or once carried off."""

import math

import numpy as np

from ekf_slam_ros.association.id_tracks import IdTrack, IdTracks
from ekf_slam_ros.association.locate import Located, locate_by_points
from ekf_slam_ros.geometry.pose import inverse, transform_points
from ekf_slam_ros.slam.inputs.health import Health
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.placing import move_robot, reopen
from ekf_slam_ros.slam.state.robot import Robot

WIDENING = 100.0
"""A located pose enters with this times its variance, as its sightings are fused again."""

_MAX_REFUSED = 10
_SAME_TIME = 1.0  # s within which sightings speak of the same situation
_TRACKED = 3.0  # s
_RETRY = 0.09  # s
_NEAR_MISS = 20.0  # deviations of a sighting
_PATIENCE = 10.0  # s for which one landmark must insist, with none against it, to be believed
_PATIENT_MISSES = 10
_DOUBT = "markers"


class MarkerRecovery:
    def __init__(self, robot: Robot, tracks: IdTracks, health: Health) -> None:
        self._robot, self._tracks = robot, tracks
        self._health = health
        self._fused_at: dict[Landmark, float] = {}
        self._refused_at: dict[Landmark, float] = {}
        self._last_try = -math.inf
        self.is_disputed = False
        """Whether refused landmarks outweigh fused ones, so that nothing should be mapped."""

    def may_fuse(self, landmark: Landmark) -> bool:
        return self._robot.map.placed or not landmark.loaded

    def was_tracked(self, landmark: Landmark) -> bool:
        """Whether it was fused a moment ago, so that any drift since is the odometry's alone."""
        return self._robot.waypoint.stamp - landmark.fused_at <= _TRACKED

    def review(self, seen: list[Landmark], fused: list[Landmark]) -> bool:
        """Weighs a frame's refused landmarks against its fused ones. True if the robot moved."""
        robot = self._robot
        now = robot.waypoint.stamp
        self._tally(seen, fused, now)
        seeking = bool(robot.map.loaded) and not robot.map.anchored
        if not (self._refused_at or seeking or self.is_disputed) or robot.is_exact:
            return False
        refused = self._refused(seeking)
        backing = [item for item in self._fused_at if item.loaded or not seeking]
        if seeking and len(backing) >= 2:
            robot.map.anchored = True
        insisting = {k: t for k, t in refused.items() if now - t.seen_from.stamp <= _SAME_TIME}
        repeated = [track for track in insisting.values() if track.misses > 1]
        self.is_disputed = robot.map.placed and len(repeated) > len(backing)
        self._report_doubt(insisting if self.is_disputed else {})
        if not insisting or 0 <= now - self._last_try < _RETRY:
            return False
        self._last_try = now
        located = self._locate(refused)
        if located is not None and (not robot.map.placed or located.support > max(1, len(backing))):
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

    def _refused(self, seeking: bool) -> dict[Landmark, IdTrack]:
        """The landmarks that were repeatedly refused since the pose was last borne out."""
        since = -math.inf if seeking else self._robot.last_match - _SAME_TIME
        self._refused_at = {k: t for k, t in self._refused_at.items() if t >= since}
        needed = min(2, self._robot.settings.map.confirm_frames)
        refused = {}
        for landmark in reversed(self._refused_at):
            track = self._tracks.get(landmark.id)
            misses = 1 if self.was_tracked(landmark) else needed
            if track is not None and track.misses >= misses and not self._tracks.is_misread(track):
                refused[landmark] = track
        loaded = {landmark: track for landmark, track in refused.items() if landmark.loaded}
        return dict(list((loaded if seeking and loaded else refused).items())[:_MAX_REFUSED])

    def _locate(self, refused: dict[Landmark, IdTrack]) -> Located | None:
        self._robot.map.recall(refused)
        state, now = self._robot.state, self._robot.waypoint
        track_in_base = inverse(now.base_in_track)
        in_base = transform_points(track_in_base, np.array([t.point for t in refused.values()]))
        in_map = self._robot.map.positions([*refused])
        variances = np.array([track.variance_at(now) for track in refused.values()])
        variances += self._robot.map.shape_variance(list(refused))
        headings = []
        for index, (landmark, track) in enumerate(refused.items()):
            if track.heading is not None and landmark.block.size == 3:
                yaw = state.mean[landmark.block.start + 2] - track.heading[0] - track_in_base[2]
                drift = now.heading_drift - track.seen_from.heading_drift
                headings.append((index, yaw, track.heading[1] + drift))
        return locate_by_points(in_base, in_map, variances, headings)

    def _move(self, located: Located, seeking: bool) -> None:
        robot = self._robot
        anchoring = seeking and any(item.loaded for item in self._refused_at)
        x, y, yaw = located.base_in_map
        self._health.event(
            "relocalised" if robot.map.placed else "placed",
            f"{located.support} markers put the robot at x {x:.2f}, y {y:.2f}, yaw {yaw:.2f}",
        )
        unsure = robot.map.worst_variance([*self._refused_at])
        covariance = WIDENING * (located.covariance + np.diag([unsure, unsure, 0.0]))
        if robot.map.placed:
            robot.calibration.suspect()
        carried = None if anchoring and not robot.map.anchored else ()
        move_robot(robot, located.base_in_map, covariance, carried, anchor=anchoring)
        self._settle()

    def _yield_to_one(self, insisting: dict[Landmark, IdTrack]) -> bool:
        """The last resort against a lock-out: reopens the pose until a lone landmark fits."""
        robot = self._robot
        now = robot.waypoint.stamp
        landmark, track = next(iter(insisting.items()))
        otherwise = max(robot.last_fix, robot.last_by_teammate)
        quiet = now - max(robot.last_match, otherwise, track.since)
        gap = self._gap(landmark, track)
        near = gap**2 <= _NEAR_MISS**2 * track.variance and track.misses > 2
        patient = quiet >= _PATIENCE and track.misses >= _PATIENT_MISSES
        if not (patient or (near and now - otherwise > _SAME_TIME)):
            return False
        self._health.event(
            "reopened", f"only landmark {landmark.id!r} is seen, and {gap:.2f} m off; believing it"
        )
        turn = min(gap / max(track.reach, 1.0), 0.5)
        reopen(robot, np.array([gap, gap, turn]) ** 2, robot.last_match)
        robot.calibration.suspect()
        self._settle()
        return True

    def _settle(self) -> None:
        self._refused_at.clear()
        self._fused_at.clear()
        self._report_doubt({})
        self.is_disputed = False

    def _gap(self, landmark: Landmark, track: IdTrack) -> float:
        robot = self._robot
        in_base = transform_points(inverse(robot.waypoint.base_in_track), np.array(track.point))
        seen = transform_points(robot.pose, in_base)
        return math.dist(seen, robot.map.position(landmark))

    def _report_doubt(self, insisting: dict[Landmark, IdTrack]) -> None:
        if not insisting:
            self._robot.doubts.pop(_DOUBT, None)
            return
        gap, reach = min((self._gap(k, track), track.reach) for k, track in insisting.items())
        turn = min(gap / max(reach, 1.0), math.pi)
        self._robot.doubts[_DOUBT] = np.array([gap, gap, turn]) ** 2
