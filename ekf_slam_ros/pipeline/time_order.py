"""Stamp order: for the odometry stream, and for measurements that arrive late."""

import heapq
import math
from itertools import count
from typing import Generic, TypeVar

from ekf_slam_ros.errors import UnusableInputError
from ekf_slam_ros.pipeline.records import Odometry

Item = TypeVar("Item")

MAX_QUEUED = 2000
JUMP = 2.0  # s; a larger step in the odometry's stamps may be a glitch or a new clock
_RESTART_MESSAGES = 3
_RESOLUTION_NS = 1000  # stamps are float seconds downstream
_WARM_UP = 2.0  # s from a sensor's first message, in which its latency is still unknown
_WARM_UP_HOLD = 0.5  # s
_MARGIN = 1.25
_FORGET_TIME = 30.0  # s


class OdometryClock:
    """Tells repeats, stragglers and stray stamps from a clock that really jumped."""

    def __init__(self) -> None:
        self._newest_ns: int | None = None
        self._period = 0.0
        self._suspects: list[Odometry] = []

    def admit(self, message: Odometry) -> tuple[list[Odometry], list[Odometry], bool]:
        """Messages now fit to use, messages now found stray, and whether time began anew.

        After a jump, messages are kept back until those that follow show it to be real.
        """
        gap_ns = _RESOLUTION_NS if self._newest_ns is None else message.stamp_ns - self._newest_ns
        gap = gap_ns * 1e-9
        if abs(gap_ns) < _RESOLUTION_NS:
            raise UnusableInputError("duplicate", "its stamp repeats the previous message's")
        if -JUMP <= gap < 0:
            raise UnusableInputError("out of order", f"it is {-gap:.3f} s older than the last")
        stray, run = self._suspects, [message]
        if not 0 < gap <= max(JUMP, 5 * self._period):
            if stray and _continues(stray[-1], message, backwards=gap < 0):
                stray, run = [], [*stray, message]
            if len(run) < (_RESTART_MESSAGES if gap < 0 else 2):
                self._suspects = run
                return [], stray, False
        self._period = gap if len(run) == 1 else run[-1].stamp - run[-2].stamp
        self._suspects, self._newest_ns = [], message.stamp_ns
        return run, stray, gap < 0

    def flush(self) -> list[Odometry]:
        """The messages still kept back."""
        suspects, self._suspects = self._suspects, []
        return suspects


def _continues(previous: Odometry, message: Odometry, backwards: bool) -> bool:
    gap_ns = message.stamp_ns - previous.stamp_ns
    return _RESOLUTION_NS <= gap_ns <= (10 * JUMP * 1e9 if backwards else math.inf)


class MeasurementQueue(Generic[Item]):
    """Holds measurements just as long as others have lately been late, then yields them in order.

    Sensors that are on time cost no delay at all.
    """

    def __init__(self, max_delay: float) -> None:
        self._max_delay = max_delay
        self._heap: list[tuple[float, str, int, Item]] = []
        self._arrivals = count()
        self._lateness = 0.0
        self._lateness_stamp = 0.0
        self._sources: set[str] = set()
        self._warm_until = -math.inf

    def __len__(self) -> int:
        return len(self._heap)

    def push(self, stamp: float, source: str, item: Item, now: float | None) -> Item | None:
        """Queues an item. Returns the oldest one if that had to make room."""
        if source not in self._sources:
            self._sources.add(source)
            self._warm_until = max(self._warm_until, stamp + _WARM_UP)
        if now is not None and now - stamp > self._recent_lateness(now):
            self._lateness, self._lateness_stamp = now - stamp, now
        heapq.heappush(self._heap, (stamp, source, next(self._arrivals), item))
        return heapq.heappop(self._heap)[-1] if len(self._heap) > MAX_QUEUED else None

    def pop(self, now: float, flush: bool = False) -> Item | None:
        """The oldest item, if it has waited long enough for any older one."""
        hold = _MARGIN * self._recent_lateness(now)
        if now < self._warm_until:
            hold = max(hold, _WARM_UP_HOLD)
        hold = 0.0 if flush else min(hold, self._max_delay)
        if self._heap and self._heap[0][0] <= now - hold:
            return heapq.heappop(self._heap)[-1]
        return None

    def _recent_lateness(self, now: float) -> float:
        lateness = self._lateness * math.exp(-abs(now - self._lateness_stamp) / _FORGET_TIME)
        return lateness if lateness > 1e-3 else 0.0
