"""Rival poses from landmarks with ids: in a loaded map, round a loop, or after being carried."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.spatial.distance import pdist

from ekf_slam_ros.association.chances import (
    COMMIT,
    MISREAD,
    MOVED_UNSEEN,
    RACK,
    SLIP_TIME,
    TOGETHER,
)
from ekf_slam_ros.association.dead_reckoning import Waypoint
from ekf_slam_ros.association.id_tracks import EXPIRY, IdTrack, IdTracks
from ekf_slam_ros.association.locate import MAX_HEADING_STDDEV, locate_by_points
from ekf_slam_ros.association.rivals import (
    Correspondence,
    FaultHypothesis,
    Proposal,
    Rival,
    heading_gain,
    weigh,
)
from ekf_slam_ros.geometry.pose import inverse, rotation, transform_points, wrap
from ekf_slam_ros.slam.inputs.stored_map import MOVING
from ekf_slam_ros.slam.recovery import hypotheses
from ekf_slam_ros.slam.recovery.arbiter import Arbiter, Source
from ekf_slam_ros.slam.state.landmark import Landmark

_RANGE_ERROR = 0.05  # relative; range errors are proportional, and the same in every frame
_MAX_CORRESPONDENCES = 10
_SAME_TIME = 1.0  # s within which every camera has delivered a frame


@dataclass
class _Rejection:
    since: float
    latest: float
    count: int
    steady_from: Waypoint
    """The waypoint since which the landmark's sightings have agreed with the odometry."""
    steady_at: IdTrack | None = None


class MarkerSource(Source):
    def __init__(self, arbiter: Arbiter) -> None:
        self.tracks = IdTracks()
        self.admitted: set[Landmark] = set()
        """Rejected landmarks found to close a loop. Their next sighting bypasses the gate."""
        super().__init__("markers", arbiter)

    def forget(self) -> None:
        self._rejected: dict[Landmark, _Rejection] = {}
        self._landmark_of: dict[Correspondence, Landmark] = {}
        self._confirmed = self._robot.waypoint

    def may_fuse(self, landmark: Landmark) -> bool:
        return self._robot.map.placed or not landmark.loaded

    def note(self, fitting: list[Landmark], rejected: list[Landmark]) -> None:
        local, now = self._robot.map, self._robot.waypoint
        if fitting:
            self._confirmed = now
        if self._is_searching and any(item.loaded for item in fitting):
            confirming = {item for item, _ in self._fused(now.stamp - _SAME_TIME)} | {*fitting}
            local.anchored = sum(item.loaded for item in confirming) > 1
        for landmark in fitting if self._rejected else ():
            self._rejected.pop(landmark, None)
        for landmark in rejected:
            rejection, track = self._rejected.pop(landmark, None), self.tracks.get(landmark.id)
            if rejection is None or now.stamp - rejection.latest > EXPIRY:
                rejection = _Rejection(now.stamp, now.stamp, 0, now)
            rejection.latest, rejection.count = now.stamp, rejection.count + 1
            first = rejection.steady_at
            if track and not (first and first.agrees(track.point, first.variance_at(now))):
                rejection.steady_from, rejection.steady_at = now, track
            self._rejected[landmark] = rejection
            self._arbiter.alert(self)

    def dismiss(self, landmark: Landmark) -> None:
        """Its rejections are explained, and so are no evidence against the pose."""
        self._rejected.pop(landmark, None)
        if track := self.tracks.get(landmark.id):
            track.misses = 0

    def propose(self) -> list[Rival]:
        robot = self._robot
        if not (rejected := self._current_rejections()):
            return []
        robot.map.recall(rejected)
        first = min(self._rejected[item].since for item in rejected)
        noticed = first if self._is_searching else max(first, self._confirmed.stamp - _SAME_TIME)
        shape = robot.map.shape_variance([*rejected])
        self._landmark_of = {
            self._correspondence(item, track, shape): item for item, track in rejected.items()
        }
        correspondences = [*self._landmark_of]
        outliers = self._arbiter.outliers()
        inliers = [*outliers, *self._arbiter.inliers(noticed)]
        proposals = self._locate(rejected, correspondences)
        own = robot.pose if self.may_fuse(next(iter(rejected))) else None
        rivals = weigh(
            own, self._hypotheses([*rejected], noticed), proposals, correspondences, inliers
        )
        if rivals and own is not None:
            moved = self._moved_together([*rejected], correspondences)
            for rival in rivals:
                rival.log_odds -= moved
        best = max(rivals, key=lambda rival: rival.log_odds, default=None)
        if best and best.hypothesis.cause not in (hypotheses.DRIFT, hypotheses.START):
            # One glitch, such as a wrong stamp, can displace all sightings alike.
            runs = [self._rejected[item] for item in rejected]
            duration = max(run.latest for run in runs) - first
            log_glitch = MISREAD.log_chance(sum(run.count for run in runs), duration)
            log_glitch += sum(c.log_outlier_prior for c in outliers if c in best.taken)
            most = math.log(robot.calibration.noise_inflation) - log_glitch
            excess = max(0.0, best.log_odds - most)
            for rival in rivals:
                rival.log_odds -= excess
        return rivals

    def inliers(self, since: float) -> list[Correspondence]:
        found = []
        for item, track in self._fused(since):
            found.append(own := self._correspondence(item, track, 0.0))
            # To be an outlier, all its sightings since then must have been.
            misread = MISREAD.log_chance(
                track.votes, track.seen_from.stamp - max(since, track.since)
            )
            own.log_outlier_prior = float(np.logaddexp(misread, math.log(MOVED_UNSEEN)))
        return found

    def adopt(self, rival: Rival) -> None:
        found = {self._landmark_of[c]: c for c in rival.taken if c in self._landmark_of}
        robot, (landmark, correspondence) = self._robot, next(iter(found.items()))
        drift_variance = hypotheses.drift_from(robot, landmark)[:2, :2].trace()
        is_uncertain = drift_variance > correspondence.noise.trace() / 2
        is_linear = abs(wrap(rival.pose[2] - robot.pose[2])) <= MAX_HEADING_STDDEV
        is_loop = robot.map.landmarks[-1].born >= rival.hypothesis.cut
        is_misled = hypotheses.is_led_by_fixes(robot, landmark)
        is_drift = rival.hypothesis.cause == hypotheses.DRIFT and not is_misled
        if is_drift and is_uncertain and (is_linear or is_loop):
            self.admitted = {*found}  # the filter then distributes the correction round the loop
            robot.calibration.suspect()
        else:
            evidence = f"{len(found)} markers" if len(found) > 1 else f"landmark {landmark.id!r}"
            # These landmarks may yet prove to have moved, so the prior must reach the old pose.
            gap = math.dist(rival.pose[:2], robot.pose[:2]) if robot.map.placed else RACK / 2
            self._arbiter.move(rival, 100.0, [*found], evidence, min(gap, RACK))

    @property
    def _is_searching(self) -> bool:
        return bool(self._robot.map.loaded) and not self._robot.map.anchored

    def _fused(self, since: float) -> list[tuple[Landmark, IdTrack]]:
        """The newest few landmarks that were fused since that time."""
        by_id, found = self._robot.map.by_id, []
        for key, track in islice(self.tracks.newest_first(), 2 * _MAX_CORRESPONDENCES):
            is_recent = track.seen_from.stamp >= since
            if (
                is_recent
                and not track.misses
                and (item := by_id.get(key))
                and item not in self._rejected
            ):
                found.append((item, track))
        return found[:_MAX_CORRESPONDENCES]

    def _current_rejections(self) -> dict[Landmark, IdTrack]:
        """Rejected landmarks, newest first. Those rejected before the pose was last confirmed are
        dropped."""
        if not (self._is_searching or self._arbiter.has_rivals):
            since = self._confirmed.stamp - _SAME_TIME
            self._rejected = {k: r for k, r in self._rejected.items() if r.latest >= since}
        elif not self._is_searching:
            self._rejected = {k: r for k, r in self._rejected.items() if not self._is_past(k, r)}
        rejected = {}
        for landmark in islice(reversed(self._rejected), 2 * _MAX_CORRESPONDENCES):
            track = self.tracks.get(landmark.id)
            if track and track.misses and landmark.alive and not self.tracks.is_misread(track):
                rejected[landmark] = track
        if rejected:
            since = self._steady_from(rejected).stamp
            rejected = {k: track for k, track in rejected.items() if track.seen_from.stamp >= since}
        loaded = {landmark: track for landmark, track in rejected.items() if landmark.loaded}
        rejected = loaded if self._is_searching and loaded else rejected
        rejected = dict(islice(rejected.items(), _MAX_CORRESPONDENCES))
        readings = sum(self._rejected[landmark].count for landmark in rejected)
        return rejected if readings >= min(2, self._robot.settings.map.confirm_frames) else {}

    def _is_past(self, landmark: Landmark, rejection: _Rejection) -> bool:
        """Whether two landmarks as old as that one have fixed the pose since it left the view."""
        since = self._fused(rejection.latest + SLIP_TIME)
        return sum(item.born <= landmark.born for item, _ in since) > 1

    def _steady_from(self, rejected: Iterable[Landmark]) -> Waypoint:
        """The waypoint since which, by all these landmarks, the odometry has missed no motion."""
        runs = [self._rejected[item] for item in rejected]
        interrupted = [run.steady_from for run in runs if run.steady_from.stamp > run.since]
        first = min((run.steady_from for run in runs), key=lambda item: item.stamp)
        return max([first, *interrupted], key=lambda item: item.stamp)

    def _correspondence(
        self, landmark: Landmark, track: IdTrack, shape_variance: float
    ) -> Correspondence:
        """The variance is doubled: the map was made from sightings, and is taken to be as noisy."""
        robot, now = self._robot, self._robot.waypoint
        in_base = transform_points(inverse(now.base_in_track), np.array(track.point))
        turn = rotation(track.direction - now.base_in_track[2])
        drift = now.drift_since(track.seen_from, track.reach)
        noise = 2 * turn * track.variances @ turn.T + (drift + shape_variance) * np.eye(2)
        noise += (_RANGE_ERROR * track.reach) ** 2 * np.outer(turn[:, 0], turn[:, 0])
        rejection = self._rejected.get(landmark, _Rejection(now.stamp, now.stamp, 1, now))
        log_outlier_prior = MISREAD.log_chance(rejection.count, rejection.latest - rejection.since)
        if robot.map.placed:
            moved = landmark.move_chance(rejection.latest)
            if rejection.since - landmark.known_at > SLIP_TIME:  # else the wheels may be at fault
                rolled = dict(landmark.suspicions).get(MOVING, 0.0)  # the odds of an earlier visit
                moved = max(moved, rolled / (1 + rolled))
            if self._is_searching:  # or two landmarks could not refute a given pose
                moved = min(moved, MISREAD.chance**2)
            log_outlier_prior = float(np.logaddexp(log_outlier_prior, math.log(moved)))
        return Correspondence(
            in_base, robot.map.position(landmark), noise, log_outlier_prior, landmark.born
        )

    def _moved_together(self, rejected: list[Landmark], seen: list[Correspondence]) -> float:
        """What the filter's pose gains in log-likelihood, if these may be on one rack."""
        robot, places = self._robot, np.array([own.in_map for own in seen])
        if self._is_searching or len(seen) < 2 or pdist(places).max() > RACK:
            return 0.0
        chance = max(item.move_chance(robot.waypoint.stamp) for item in rejected)
        chance *= TOGETHER ** (len(seen) // 2)
        gap = float(np.linalg.norm(seen[0].linearise(robot.pose)[0]))
        drift = hypotheses.drift_from(robot, rejected[0])
        moved = hypotheses.landmarks_moved(chance, gap, drift)
        found = weigh(robot.pose, [moved], [], seen, [])
        return float(np.logaddexp.reduce([0.0, *(own.log_odds for own in found)]))

    def _hypotheses(self, rejected: list[Landmark], noticed: float) -> list[FaultHypothesis]:
        robot = self._robot
        if (
            not robot.map.placed and rejected[0].loaded
        ):  # the ids show that the robot is on this map
            return [hypotheses.somewhere_among(robot.map.positions(rejected), COMMIT)]
        seen = max(max(item.fused_at, item.born) for item in rejected)
        others = robot.map.open_landmarks()
        cuts = [noticed, *(item.born for item in others if seen < item.born < noticed)]
        found = hypotheses.drifted(drift := hypotheses.drift_from(robot, rejected[0]), seen)
        if hypotheses.is_led_by_fixes(robot, rejected[0]):
            found.append(hypotheses.misled(drift, seen))
        if self._is_searching and rejected[0].loaded:
            return [*found, hypotheses.started_elsewhere()]
        until = max(self._confirmed, self._steady_from(rejected), key=lambda item: item.stamp)
        found += hypotheses.carried_among(robot, others, cuts, until.stamp)
        return [*found, hypotheses.slipped(robot, self._confirmed, until, noticed)]

    def _locate(
        self, rejected: dict[Landmark, IdTrack], correspondences: list[Correspondence]
    ) -> list[Proposal]:
        now, headings = self._robot.waypoint, []
        for index, (landmark, track) in enumerate(rejected.items()):
            if track.heading is not None and landmark.block.size == 3:
                yaw = self._robot.state.values(landmark.block.rows)[2] - track.heading[0]
                drift = now.heading_drift - track.seen_from.heading_drift
                headings.append((index, yaw + now.base_in_track[2], track.heading[1] + drift))
        in_base, in_map = np.array([(c.in_base, c.in_map) for c in correspondences]).swapaxes(0, 1)
        variances = np.array([c.noise.trace() / 2 for c in correspondences])
        return [
            Proposal(pose, covariance, heading_gain(covariance[2, 2]) * bool(headings))
            for pose, covariance in locate_by_points(in_base, in_map, variances, headings)
        ]
