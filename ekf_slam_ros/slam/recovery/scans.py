"""Rival poses from how whole laser scans fit a loaded map's grid. See docs/reference/maths.md.

Each scan is checked at the filter's pose. The grid is searched until a new pose is confirmed, and
while scans contradict it.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ekf_slam_ros.association.chances import SWITCH, TELEPORT, WRONG_START
from ekf_slam_ros.association.gates import mahalanobis
from ekf_slam_ros.association.rivals import (
    ANY_HEADING,
    Correspondence,
    FaultHypothesis,
    Proposal,
    Rival,
    weigh,
)
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import between, compose, compose_jacobians, difference
from ekf_slam_ros.occupancy.likelihood_field import RESOLUTION, LikelihoodField, Returns
from ekf_slam_ros.occupancy.raster import Raster
from ekf_slam_ros.perception.scan import Scan
from ekf_slam_ros.slam.recovery import hypotheses
from ekf_slam_ros.slam.recovery.arbiter import Arbiter, Source
from ekf_slam_ros.slam.recovery.patterns import PATTERN, PatternSource
from ekf_slam_ros.slam.recovery.recent_scans import RecentScans, returns, view
from ekf_slam_ros.slam.state.placing import NEIGHBOURS

_NEW_VIEW = 0.4  # m and rad of travel between two scans that are checked
_PAUSE = 0.5  # s between two at rest
_COVARIANCE = np.diag([0.1, 0.1, 0.02]) ** 2  # of a pose from the grid, whose cells are 0.1 m
_SAME = 0.5, 0.15  # m and rad, within which the refinement leads to one pose
_CANDIDATES = 12
_CHANGED = math.log(0.01)  # that a place no longer looks like its grid, as in a crowd
_HEAVY_TAIL = 0.25  # of a poor fit's log-likelihood, since a larger change is rarer


class ScanSource(Source):
    pause = 0.0

    def __init__(self, name: str, arbiter: Arbiter) -> None:
        self._sensor, self._recent = name, RecentScans(arbiter.robot.settings.sensor[name])
        self._raster = Raster(RESOLUTION)
        self._field: LikelihoodField | None = None
        self._has_been_confirmed = self._is_searching = False
        self._checked = self._viewed = self._agreed = arbiter.robot.waypoint
        self._seen: Returns | None = None
        self._poses, self._scores = np.zeros((0, 3)), np.zeros(0)
        """The best fits, the best first."""
        self._own = self._known = 0.0
        self._searches, self._spread = 0, _COVARIANCE
        super().__init__(f"'{name}'", arbiter)

    def forget(self) -> None:
        """The scans are kept, since they do not depend on the pose."""
        self._is_confirmed, self._given_at = False, self._robot.waypoint
        self._is_due, self._given = True, (self._robot.pose, self._robot.pose_covariance)
        self._epoch = self._robot.epoch

    def inliers(self, since: float) -> list[Correspondence]:
        return []

    def check(self, scan: Scan, sensor_in_base: Array) -> None:
        """Call it once the scan's features are fused."""
        now = self._robot.waypoint
        if self._epoch is not self._robot.epoch and not self._is_confirmed:  # placed by a fix
            self.forget()
        is_new = now.travel - self._viewed.travel >= _NEW_VIEW
        if not (is_new or self._is_due or abs(now.stamp - self._checked.stamp) >= _PAUSE):
            return
        self._checked, self._viewed, self._is_due = now, now if is_new else self._viewed, False
        if not self._is_searching:
            self._recent.clear()
            self._poses, self._scores, self._searches = np.zeros((0, 3)), np.zeros(0), 0
            if self._is_confirmed:
                self._seen = returns([view(scan, sensor_in_base)])
                self._score_own()
                if self._own > -SWITCH:
                    self._agreed = now
                    return
            self._draw()
        moved = self._recent.add(scan, sensor_in_base, now, is_new)
        self._seen, self._is_searching = self._recent.returns(), True
        self._search(moved, is_new)
        self._score_own()
        self._arbiter.alert(self)

    def propose(self) -> list[Rival]:
        robot, local, field = self._robot, self._robot.map, self._field
        if not self._is_searching or field is None:
            return []
        ahead = between(self._checked.base_in_track, robot.waypoint.base_in_track)
        own = self._own_evidence() if local.placed else 0.0
        is_complete = self._searches >= field.parts
        found = [
            Proposal(compose(pose, ahead), _COVARIANCE, score - own)
            for pose, score in zip(self._poses, self._scores.tolist(), strict=True)
            if is_complete
        ]
        if not local.placed:
            anywhere = replace(hypotheses.started_elsewhere(), log_prior=0.0)
            return weigh(None, [self._within(anywhere)], found, [], self._arbiter.outliers())
        found = [other for other in found if not _is_same(other.pose, robot.pose)]
        inliers, causes = self._held_by_others(), [*map(self._within, self._causes())]
        rivals = weigh(robot.pose, causes, found, [], inliers)
        is_mapped = self._known > 0.5 or not local.may_grow
        if not (self._is_confirmed or inliers) and is_mapped and not self._has_met_the_map():
            unfound = causes[0].log_prior + _CHANGED * is_complete
            rivals.append(Rival(robot.pose, self._spread, min(unfound - own, 0.0), causes[0]))
        # From then on, a wrong start is less likely than a jump that comes later.
        if is_complete and all(rival.log_odds < math.log(TELEPORT) for rival in rivals):
            self._is_confirmed = self._has_been_confirmed = True
            self._is_searching = self._own < -SWITCH
        return rivals

    def log_likelihood(self, rival: Rival) -> float:
        """Against that of the best pose that is known, so it only ever counts against a rival."""
        if self._field is None or self._seen is None or not rival.is_located:
            return 0.0
        back = between(self._robot.waypoint.base_in_track, self._checked.base_in_track)
        best = max([self._own, *self._scores[:1].tolist()])
        return min(self._fit(compose(rival.pose, back))[0] - best, 0.0)

    def adopt(self, rival: Rival) -> None:
        near = self._robot.site.loaded_around(rival.pose[:2], NEIGHBOURS)
        self._arbiter.move(rival, 0.0, near, f"the scans of {self.name}")

    def _draw(self) -> None:
        """From the scans that were kept before this pose came into question."""
        keys = self._robot.map.key_scans
        if self._field is None or self._robot.map.may_grow:
            scans = keys.placed(self._agreed.stamp if self._has_been_confirmed else -math.inf)
            scans = [own for own in scans if own.sensor == self._sensor] or scans
            if self._raster.update(scans):
                self._field = LikelihoodField(self._raster.grid().cropped()) if scans else None
            if self._field is not None:
                extent = max(self._field.area, np.var([own.pose[:2] for own in scans], 0).sum())
                self._spread = np.diag([extent, extent, ANY_HEADING])

    def _fit(self, pose: Array) -> tuple[float, float]:
        assert self._field is not None and self._seen is not None
        refined = self._field.refined(pose[None], self._seen)
        score, known = self._field.log_ratios(refined, self._seen)
        return score.item(), known.item()

    def _score_own(self) -> None:
        self._own = self._known = 0.0
        if self._field and self._seen and self._robot.map.placed:
            self._own, self._known = self._fit(pose := self._robot.pose)
            self._own = float(self._scores[_is_same(self._poses, pose)].max(initial=self._own))

    def _own_evidence(self) -> float:
        """The filter's pose has been fitted to the scans, so until it is confirmed, the prior of
        the pose that was given counts too."""
        own = float(np.logaddexp(self._own, _CHANGED + _HEAVY_TAIL * self._own))
        if self._is_confirmed:
            return own
        robot, (given, covariance) = self._robot, self._given
        moved = between(self._given_at.base_in_track, robot.waypoint.base_in_track)
        jacobian, covariance = compose_jacobians(given, moved)[0], covariance + _COVARIANCE
        drifted = jacobian @ covariance @ jacobian.T + hypotheses.drift_since(robot, self._given_at)
        drifted[2, 2] += robot.waypoint.heading_drift - self._given_at.heading_drift
        near, anywhere, fit = np.linalg.slogdet([covariance, self._spread, _COVARIANCE])[1] / 2
        near += mahalanobis(difference(robot.pose, compose(given, moved)), drifted) / 2
        return own + float(fit + np.logaddexp(-near, math.log(WRONG_START) - anywhere))

    def _within(self, cause: FaultHypothesis) -> FaultHypothesis:
        """A pose that may be anywhere is somewhere on this grid."""
        return replace(cause, covariance=self._spread) if cause.covariance is None else cause

    def _search(self, moved: Array | None, is_new: bool) -> None:
        field, seen = self._field, self._seen
        if field is None or seen is None:
            self._poses, self._scores = np.zeros((0, 3)), np.zeros(0)
            return
        poses = [] if moved is None else [compose(pose, moved) for pose in self._poses]
        self._searches *= moved is not None
        if is_new or self._searches < 3 * field.parts:
            found = field.search(seen, self._searches)
            poses += [*found[_distinct(found)]]
            self._searches += 1
        refined = field.refined(np.reshape(poses, (-1, 3)), seen)
        scores = field.log_ratios(refined, seen)[0]
        order = np.argsort(-scores)
        kept = order[_distinct(refined[order])]
        self._poses, self._scores = refined[kept], scores[kept]

    def _causes(self) -> list[FaultHypothesis]:
        robot, given = self._robot, self._given_at.stamp
        if not self._has_been_confirmed:
            return [hypotheses.started_elsewhere()]
        if not self._is_confirmed:
            return [FaultHypothesis(hypotheses.CARRIED, math.log(WRONG_START), None, given, given)]
        then = self._agreed
        drift = hypotheses.drifted(hypotheses.drift_since(robot, then) + _COVARIANCE, then.stamp)
        return [*hypotheses.carried(robot, then.stamp, then.stamp + 1e-9), *drift]

    def _held_by_others(self) -> list[Correspondence]:
        """Ids and fixes. A laser's features are made of the same beams."""
        others = [own for own in self._arbiter.sources if not isinstance(own, PatternSource)]
        return [each for own in others for each in own.inliers(self._agreed.stamp)]

    def _has_met_the_map(self) -> bool:
        """Whether so many loaded landmarks have matched that a poor fit must be the grid's."""
        loaded = self._robot.map.loaded
        met = sum(item.fused_at >= self._given_at.stamp for item in loaded)
        return met >= min(PATTERN, len(loaded) / 2)


def _is_same(poses: Array, other: Array) -> NDArray[np.bool_]:
    """For one pose, or for each row."""
    x, y, yaw = difference(poses, other).T
    return np.asarray((np.hypot(x, y) < _SAME[0]) & (abs(yaw) < _SAME[1]))


def _distinct(poses: Array) -> list[int]:
    """The first few that are not the same as an earlier one."""
    kept, is_left = list[int](), np.ones(len(poses), bool)
    while is_left.any() and len(kept) < _CANDIDATES:
        kept.append(int(is_left.argmax()))
        is_left &= ~_is_same(poses, poses[kept[-1]])
    return kept
