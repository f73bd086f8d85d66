"""Whether the pose is good enough to navigate by: the rule behind `~/localized` and the verdict."""

import math
from dataclasses import dataclass

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.slam.inputs.records import UNKNOWN_VARIANCE, Estimate
from ekf_slam_ros.slam.pipeline import Pipeline

TOLERANCE = 0.5  # m, unless set
NOT_PLACED, IN_DOUBT, AT_FAULT, UNCERTAIN = "not placed", "in doubt", "set-up", "uncertain"

_ENTER, _LEAVE = 0.5, 0.65
"""Standard deviation over tolerance. The robot becomes localized at the first, where the error
along an axis is within tolerance 95% of the time, and stays so up to the second, at 88%."""
_AS_STATED = 1.3
"""Factor on both thresholds where the tolerance is twice the receiver's stated deviation. A filter
cannot average out a Gauss-Markov bias, so a receiver as good as it states must pass with a
margin."""
_HOLD = 2.0  # s without a failure before the status recovers; failures come in bursts
_PERIOD = 0.2  # s between checks, in which a deviation grows by centimetres
_REUSED = 1.0  # s, the period at which the status is published


@dataclass(frozen=True)
class Status:
    cause: str
    """Why the robot is not localized; empty if it is."""
    text: str
    deviation: float = math.inf
    """Of the position along its worst axis, relative to the nearby map."""
    tolerance: float = TOLERANCE

    @property
    def is_localized(self) -> bool:
        return not self.cause


def deviation_of(covariance: Array) -> float:
    (xx, xy), (_, yy) = covariance[:2, :2].tolist()
    return math.sqrt(max((xx + yy) / 2 + math.hypot((xx - yy) / 2, xy), 0.0))


class LocalizationMonitor:
    """Runs on the estimates' stamps, so a replay gives the same status as the live node."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self.seconds_placed = self.seconds_uncertain = 0.0
        self.worst: Status | None = None
        """The status with the largest deviation beyond the tolerance."""
        self.forget()

    def forget(self) -> None:
        self.status = Status(NOT_PLACED, "no pose yet: waiting for odometry")
        self._judged_at = self._failed_at = -math.inf
        self._blocker: tuple[str, str] | None = None
        self._is_within = self._was_localized = False
        self._nearby = -math.inf, 0.0, 0.0
        """When the deviation relative to the nearby map was last worked out, that deviation, and
        the variance of the position, summed over both axes."""
        self._corrected = -math.inf, 0.0
        """The time of the last correction, and the distance driven by then."""

    def since_correction(self) -> tuple[float, float]:
        """Seconds and metres since the last correction."""
        now = self._pipeline.now or 0.0
        distance = self._pipeline.loop.robot.waypoint.distance
        return now - self._corrected[0], max(distance - self._corrected[1], 0.0)

    def update(self, estimate: Estimate, fault: str = "") -> None:
        """`fault` describes a current fault of the set-up, if there is one."""
        robot, now = self._pipeline.loop.robot, self._pipeline.now or 0.0
        if (latest := max(robot.last_match, robot.last_fix)) > self._corrected[0]:
            self._corrected = latest, robot.waypoint.distance
        blocker = self._find_blocker(estimate, fault)
        if blocker == self._blocker and 0 <= now - self._judged_at < _PERIOD:
            return
        elapsed = min(abs(now - self._judged_at), 1.0)
        self._judged_at, self._blocker = now, blocker
        share, deviation, tolerance = self._measure(estimate, blocker is not None)
        if blocker is None:
            self._is_within = share <= (_LEAVE if self._is_within else _ENTER)
        sizes = f"may be {2 * deviation:.2f} m off, and 'tolerance' is {tolerance:.2f} m"
        cause, text = blocker or (
            ("", f"localized: the position's deviation is {deviation:.2f} m")
            if self._is_within
            else (UNCERTAIN, f"too uncertain: the position {sizes}")
        )
        if cause:
            self._failed_at = now
        elif self._was_localized and 0 <= now - self._failed_at < _HOLD:
            cause, text = self.status.cause, self.status.text
        self._was_localized |= not cause
        self.status = Status(cause, text, deviation, tolerance)
        self._record(elapsed, now)

    def _find_blocker(self, estimate: Estimate, fault: str) -> tuple[str, str] | None:
        pipeline, robot = self._pipeline, self._pipeline.loop.robot
        if fault:
            return AT_FAULT, f"the set-up is at fault: {fault}"
        if not robot.map.placed or estimate.covariance.item(2, 2) >= UNKNOWN_VARIANCE:
            if pipeline.receivers.is_aligning:
                return NOT_PLACED, "heading unknown: drive on until the GPS track shows it"
            if robot.name:
                awaited = "teammates, shared landmarks, GPS or initialpose"
                return NOT_PLACED, f"not joined: waiting for {awaited}"
            awaited = "mapped landmarks, GPS or initialpose"
            return NOT_PLACED, f"not placed in the map: waiting for {awaited}"
        if robot.doubt:
            return IN_DOUBT, f"the pose is in doubt: {robot.doubt[1]}"
        return None

    def _measure(self, estimate: Estimate, is_widened: bool) -> tuple[float, float, float]:
        """Deviation over tolerance, the deviation and the tolerance. They are relative to the
        landmarks, or to GPS if the landmarks do not constrain the pose and GPS does better."""
        pipeline, absolute = self._pipeline, deviation_of(estimate.covariance)
        given, stated = pipeline.settings.tolerance, pipeline.stated_deviations.values()
        nearby = absolute if is_widened else self._nearby_deviation(estimate)
        deviation, tolerance = min(nearby, absolute), given or TOLERANCE
        by_map = deviation / tolerance, deviation, tolerance
        if given or not stated or by_map[0] <= _ENTER:
            return by_map
        tolerance = 2 * min(stated)
        return min(by_map, (absolute / tolerance / _AS_STATED, absolute, tolerance))

    def _nearby_deviation(self, estimate: Estimate) -> float:
        """It costs as much as an update. So it is reused while the variance gained since could not
        take it to the threshold."""
        pipeline, now, (then, deviation, before) = self._pipeline, self._judged_at, self._nearby
        variance = estimate.covariance.item(0) + estimate.covariance.item(4)
        limit = _ENTER * (pipeline.settings.tolerance or TOLERANCE)
        is_safe = deviation**2 + max(variance - before, 0.0) < limit**2
        if not (is_safe and self.status.is_localized and 0 <= now - then < _REUSED):
            deviation = deviation_of(pipeline.loop.nearby_covariance())
            self._nearby = now, deviation, variance
        return deviation

    def _record(self, elapsed: float, now: float) -> None:
        status, worst = self.status, self.worst
        self.seconds_placed += elapsed * (status.cause != NOT_PLACED)
        if status.cause == UNCERTAIN:
            self.seconds_uncertain += elapsed
            self.worst = status if worst is None or status.deviation > worst.deviation else worst
        if (trace := self._pipeline.loop.robot.trace) is not None:
            trace.status.add(now, status.is_localized, status.deviation, status.tolerance)
