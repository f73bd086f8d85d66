"""What a candidate odometry's messages show."""

import math
from bisect import bisect_left
from collections import deque
from typing import Any

import numpy as np

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.io.messages.odometry import ACKERMANN, OdometryReader
from ekf_slam_ros.settings.definitions import OdometrySettings
from ekf_slam_ros.slam.inputs.records import Odometry

FAR = 0.5  # m; well beyond the noise of a sighting, or of a parked robot's odometry
_KEPT = 500  # poses; over a second's at any rate, which is as late as a sensor may be


class Motion:
    """The messages may be any subset of the topic's."""

    def __init__(self, kind: str) -> None:
        settings = OdometrySettings(wheelbase=1.0 if kind == ACKERMANN else 0.0)
        self._reader = OdometryReader(kind, settings, lambda _: None)
        self._track: deque[tuple[float, float, float, float]] = deque(maxlen=_KEPT)
        self._last: Odometry | None = None
        self.frame = self.child = ""
        self.forwards = self.sideways = self.turned = 0.0
        """Sums of magnitudes, in metres and radians."""

    @property
    def is_heard(self) -> bool:
        return self._last is not None

    @property
    def latest(self) -> list[tuple[float, float, float, float]]:
        """The last row of `t, x, y, yaw`, if there is one."""
        return [self._track[-1]] if self._track else []

    @property
    def has_moved(self) -> bool:
        return self.forwards + self.sideways > FAR

    @property
    def slides(self) -> bool:
        """It moves sideways and never turns, as a GPS's position or velocity does."""
        return self.sideways > FAR and not self.turned

    def add(self, message: Any) -> None:
        now, before = self._reader.read(message), self._last
        self._last, self.frame, self.child = now, now.odom_frame, now.child_frame
        if before is None or now.stamp < before.stamp:
            self._track.clear()
            self._track.append((now.stamp, 0.0, 0.0, 0.0))
            return
        (ahead, left, turn), (_, x, y, yaw) = _step(before, now), self._track[-1]
        self.forwards, self.sideways = self.forwards + abs(ahead), self.sideways + abs(left)
        self.turned += abs(turn)
        cos, sin = math.cos(yaw + turn / 2), math.sin(yaw + turn / 2)
        x, y = x + cos * ahead - sin * left, y + sin * ahead + cos * left
        self._track.append((now.stamp, x, y, yaw + turn))

    def pose_at(self, stamp: float) -> Array | None:
        """`[x, y, yaw]`, with a yaw that is not wrapped."""
        after = bisect_left(self._track, (stamp,))
        if not 0 < after < len(self._track):
            return None
        start, end = np.array(self._track[after - 1]), np.array(self._track[after])
        return start[1:] + (end[1:] - start[1:]) * (stamp - start[0]) / (end[0] - start[0])


def _step(before: Odometry, now: Odometry) -> tuple[float, float, float]:
    """The motion between two records, in the base's axes halfway between them."""
    if before.pose is not None and now.pose is not None:
        east, north, turn = (now.pose - before.pose).tolist()
        turn = math.remainder(turn, math.tau)
        cos, sin = math.cos(before.pose[2] + turn / 2), math.sin(before.pose[2] + turn / 2)
        return cos * east + sin * north, cos * north - sin * east, turn
    if before.twist is None or now.twist is None:
        return 0.0, 0.0, 0.0
    ahead, left, turn = ((before.twist + now.twist) / 2 * (now.stamp - before.stamp)).tolist()
    return ahead, left, turn
