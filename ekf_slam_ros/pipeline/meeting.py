"""Fuses one robot's sighting of another, when both are in one frame."""

import math
from dataclasses import dataclass

import numpy as np

from ekf_slam_ros.association.gates import distances, gate
from ekf_slam_ros.filters.ekf import NO_ANGLES
from ekf_slam_ros.filters.innovation import Innovation
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.models.teammate import teammate_misfits
from ekf_slam_ros.pipeline.estimator import Estimator
from ekf_slam_ros.pipeline.health import USED, Health
from ekf_slam_ros.pipeline.landmark_updates import CURVED, fuse_sightings
from ekf_slam_ros.pipeline.planar_frame import PlanarFrame

_INSISTENT = 8  # refusals in a row
_PATIENCE = 3.0  # s
_VOUCHING_TIME = 2.0  # s for which a landmark or a fix speaks for a pose


@dataclass
class Meeting:
    """One sighting, as if both robots had stood where the filter now has them."""

    observer: Estimator
    target: Estimator
    frame: PlanarFrame
    marker: Array
    """Its pose on the target's base."""

    def innovation(self, parts: slice) -> Innovation:
        """Of some of range, bearing and heading."""
        observer, frame = self.observer, self.frame
        rows = np.concatenate([observer.robot.rows, self.target.robot.rows])
        measured = np.append(np.nan_to_num(frame.measured), 0.0)[None, :3]

        def model(at: Array) -> tuple[Array, Array]:
            terms = at[..., :3], frame.origins, at[..., 3:], self.marker, measured
            residuals, jacobians = teammate_misfits(*terms, straight)
            return residuals[..., parts], jacobians[..., parts, :]

        straight, angles = False, slice(max(1 - parts.start, 0), None)
        residual, jacobians, rest = observer.filter.linearise(
            observer.state, rows[None], model, angles
        )
        if residual.size == 2 and math.hypot(*(residual[0] / (measured[0, 0], 1.0))) > CURVED:
            straight = True
            residual, jacobians, rest = observer.filter.linearise(
                observer.state, rows[None], model, NO_ANGLES
            )
        noise = np.diag(frame.variances[0, parts]) + (0.0 if rest is None else rest[0])
        return Innovation.of(observer.state, residual, jacobians[0], rows, noise)


class MeetingFusion:
    def __init__(self, health: Health) -> None:
        self._health = health
        self._refused: dict[frozenset[str], tuple[int, float]] = {}
        """By pair, how often in a row and since when."""
        self._fused_at: dict[tuple[str, str], float] = {}

    def fuse(self, meeting: Meeting) -> str:
        """Returns the outcome."""
        observer, target, now = meeting.observer, meeting.target, meeting.observer.waypoint.stamp
        pair = frozenset((observer.name, target.name))
        place = slice(0, 2 if observer.settings.sensor[meeting.frame.sensor].use_bearing else 1)
        if not self._correct(meeting, place, "place"):
            count, since = self._refused.get(pair, (0, now))
            self._refused[pair] = count + 1, since
            is_insistent = count + 1 >= _INSISTENT and now - since >= _PATIENCE
            if not (is_insistent and self._give_way(meeting, place)):
                return "outlier"
        if meeting.frame.has_heading(0):
            self._correct(meeting, slice(2, 3), "heading")
        self._refused.pop(pair, None)
        for robot, other in ((observer, target), (target, observer)):
            robot.seconded = max(robot.seconded, other.last_match, other.last_fix)
        self._fused_at[observer.name, target.name] = self._fused_at[target.name, observer.name] = (
            now
        )
        return USED

    def _correct(self, meeting: Meeting, parts: slice, part: str) -> bool:
        observer, target, innovation = meeting.observer, meeting.target, meeting.innovation(parts)
        limit = gate(innovation.residual.size, observer.settings.gate_probability)
        return bool(distances(innovation)[0] <= limit) and fuse_sightings(
            observer, meeting.frame.sensor, innovation, [target], part, target.waypoint.travel
        )

    def _give_way(self, meeting: Meeting, place: slice) -> bool:
        """Reopens the pose that has gone longer without being borne out by anything else."""
        observer, target, now = meeting.observer, meeting.target, meeting.observer.waypoint.stamp
        pair = {observer.name, target.name}

        def vouched(robot: Estimator) -> float:
            others = [
                t for (a, b), t in self._fused_at.items() if a == robot.name and b not in pair
            ]
            return max(robot.last_match, robot.last_fix, *others)

        lost = min((observer, target), key=lambda robot: (vouched(robot), -robot.robot.start))
        if now - vouched(lost) <= _VOUCHING_TIME or lost.is_exact:
            return False
        reach = meeting.frame.measured[0, 0]
        gap = math.hypot(*meeting.innovation(place).residual[0] * (1.0, reach)[place])
        self._health.of(lost.name).event("reopened", f"a teammate puts it {gap:.2f} m off")
        since = max(vouched(lost), self._fused_at.get((observer.name, target.name), -math.inf))
        lost.reopen(np.array([gap, gap, min(gap / max(reach, 1.0), 0.5)]) ** 2, since)
        lost.suspect_odometry()
        return self._correct(meeting, place, "place")
