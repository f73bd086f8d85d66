"""Counts of what was used and dropped, and warnings that do not flood the log."""

import copy
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ekf_slam_ros.slam.inputs.trace import Trace

USED = "used"
NO_LOCK = "latitude and longitude are 0, as before a lock"
STALE = "it repeats an earlier one to the digit, although the robot has moved"
_WARN_EVERY = 10.0  # s, per topic and reason
_MAX_NOTES = 1000
_EXPLANATIONS = {
    "outlier": "it does not fit the landmark or robot with its id",
    "id seen twice": "one frame holds the same id twice",
    "stale": STALE,
    "map full": "the map holds 'map.max_landmarks' landmarks",
    "zero range": "its position is all zeros",
    "not finite": "its position holds NaN, inf or a huge number",
    "teammate silent": "the robot seen has sent no odometry for that time",
}


@dataclass
class TopicHealth:
    received: int = 0
    messages: Counter[str] = field(default_factory=Counter)
    """By outcome: `USED` or the reason for dropping."""
    sightings: Counter[str] = field(default_factory=Counter)
    """The single sightings within those messages, likewise."""
    details: dict[str, str] = field(default_factory=dict)
    """The latest explanation for each reason."""


class Health:
    """The bookkeeping behind `/diagnostics` and `summary.json`."""

    def __init__(self, warn: Callable[[str], object] = lambda _: None) -> None:
        self.topics: defaultdict[str, TopicHealth] = defaultdict(TopicHealth)
        self.events: Counter[str] = Counter()
        self.traces: dict[str, Trace] = {}
        """By robot, for those whose run is to be reported."""
        self.notes: list[str] = []
        self.doubts: list[dict[str, Any]] = []
        """The spells in which a pose was in doubt, as in `summary.json`."""
        self._doubting: dict[str, dict[str, Any]] = {}
        self._warn, self._about = warn, ""
        self._warned: dict[tuple[str, str], float] = {}

    def of(self, robot: str) -> "Health":
        """The same books, with that robot named in events and notes."""
        view = copy.copy(self)
        view._about = f"{robot}: " if robot else ""
        return view

    def use(self, topic: str) -> None:
        self.topics[topic].messages[USED] += 1

    def drop(self, topic: str, reason: str, detail: str) -> None:
        """Counts a dropped message. With no `detail` the reason is routine, and not logged."""
        self.topics[topic].messages[reason] += 1
        self._explain(topic, "message", reason, detail)

    def count_sightings(self, topic: str, outcomes: Mapping[str, int]) -> None:
        for outcome, count in outcomes.items():
            self.topics[topic].sightings[outcome] += count
            self._explain(topic, "sighting", outcome, _EXPLANATIONS.get(outcome, ""))

    def event(self, kind: str, detail: str) -> None:
        """Something done to the estimate that its user should hear of."""
        self.events[kind] += 1
        self._throttled((self._about, kind), self._about + detail)

    def doubt(self, stamp: float, reason: tuple[str, str] | None) -> None:
        """Follows whether the pose is in doubt, and if so the cause and its explanation."""
        spell = self._doubting.pop(self._about, None)
        if spell is None and reason is not None:
            self.doubts.append(spell := {"start": stamp})
            del self.doubts[:-_MAX_NOTES]
        if spell is not None:
            spell["end"] = stamp
            if reason is not None:
                spell["cause"], spell["text"] = reason[0], self._about + reason[1]
                self._doubting[self._about] = spell

    def note(self, text: str) -> None:
        """Said once."""
        text = self._about + text
        if text not in self.notes and len(self.notes) < _MAX_NOTES:
            self.notes.append(text)
            self._warn(text)

    def summary(self) -> dict[str, Any]:
        topics = {}
        for name, topic in self.topics.items():
            topics[name] = {"received": topic.received, **_split(topic.messages)}
            if topic.sightings:
                topics[name]["sightings"] = _split(topic.sightings)
            if topic.details:
                topics[name]["explanations"] = dict(topic.details)
        lists = {"doubts": [*map(dict, self.doubts)], "notes": list(self.notes)}
        return {"topics": topics, "events": dict(+self.events), **lists}

    def _explain(self, topic: str, what: str, reason: str, detail: str) -> None:
        if detail:
            self.topics[topic].details[reason] = detail
            self._throttled((topic, reason), f"{topic}: dropped a {what} ({reason}): {detail}")

    def _throttled(self, key: tuple[str, str], text: str) -> None:
        now = time.monotonic()
        if key not in self._warned or now - self._warned[key] >= _WARN_EVERY:
            self._warned[key] = now
            self._warn(text)


def _split(outcomes: Counter[str]) -> dict[str, Any]:
    dropped = {reason: count for reason, count in outcomes.items() if reason != USED and count}
    return {"used": outcomes[USED], "dropped": dropped}
