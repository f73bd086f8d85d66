"""Holds back a match without an id whose gate is so wide that it would move the robot.

Such a gate, tried in every frame, sooner or later catches clutter. That seldom comes twice at one
spot, so the next frame must bear the match out.
"""

import math

from ekf_slam_ros.association.chances import FALSE_ALARM
from ekf_slam_ros.association.constellation import MIN_POINTS
from ekf_slam_ros.association.dead_reckoning import Waypoint
from ekf_slam_ros.association.gates import gate
from ekf_slam_ros.association.jcbb import PINNED
from ekf_slam_ros.geometry.pose import transform_points
from ekf_slam_ros.perception.scan_features import CORNER, LINE
from ekf_slam_ros.slam.fusion.matching import Association
from ekf_slam_ros.slam.inputs.planar_frame import PlanarFrame
from ekf_slam_ros.slam.state.landmark import Landmark

_SAME_SPOT = gate(2, 1 - FALSE_ALARM)
_Claims = tuple[PlanarFrame, dict[int, Landmark], Waypoint]


class Corroboration:
    def __init__(self) -> None:
        self._latest: _Claims | None = None
        self._previous: _Claims | None = None

    def sift(self, frame: PlanarFrame, found: Association, now: Waypoint) -> None:
        if found.innovation is None:
            return
        if self._latest is not None and self._latest[0] is not frame:
            self._previous = self._latest
        self._latest = frame, found.matched, now
        ratios = (found.innovation.spread.diagonal() / found.innovation.noise.diagonal()).tolist()
        waiting = {
            index
            for (index, landmark), u, v in zip(
                found.matched.items(), ratios[::2], ratios[1::2], strict=True
            )
            if (1 + u) * (1 + v) > PINNED**2
            and landmark.kind not in (LINE, CORNER)  # clutter is not shaped like a wall
            and not self._is_repeat(frame, index, landmark, now)
        }
        if 0 < len(waiting) < MIN_POINTS:  # more are a pattern, and bear each other out
            found.drop(waiting)

    def _is_repeat(self, frame: PlanarFrame, index: int, landmark: Landmark, now: Waypoint) -> bool:
        if self._previous is None:
            return False
        before, matched, then = self._previous
        point = transform_points(now.base_in_track, frame.points[index])
        variance = 2 * frame.point_variances[index]
        variance += now.drift_since(then, frame.measured[index, 0])
        spots = (before.points[i] for i, item in matched.items() if item is landmark)
        gaps = (math.dist(point, transform_points(then.base_in_track, spot)) for spot in spots)
        return any(gap**2 <= _SAME_SPOT * variance for gap in gaps)
