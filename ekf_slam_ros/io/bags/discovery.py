"""With no parameter file: every topic that can be used, and for each of the others why not."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from ekf_slam_ros.errors import UnusableInputError
from ekf_slam_ros.io.bags.reader import Bag
from ekf_slam_ros.io.bags.topics import Topics, of_type, resolve, robots_in, tf_topics
from ekf_slam_ros.io.messages import fields
from ekf_slam_ros.io.messages.anonymous import LASER_SCAN, POINT_CLOUD, POSE_ARRAY
from ekf_slam_ros.io.messages.any_landmarks import Layout, guess_layout
from ekf_slam_ros.io.messages.detectors import ADAPTERS, APRILTAG_CORNERS
from ekf_slam_ros.io.messages.field_paths import header_of
from ekf_slam_ros.io.messages.odometry import ACKERMANN, NOT_RAW, POSE, SPEEDS, is_odom_frame
from ekf_slam_ros.io.messages.robot_messages import FIXES, IMU, INITIAL_POSE, ODOMETRY, TF
from ekf_slam_ros.io.messages.router import SENSORS, is_custom
from ekf_slam_ros.io.messages.tf_inputs import odometry_in, tags_in
from ekf_slam_ros.settings.definitions import Settings
from ekf_slam_ros.settings.parsing import MAX_SENSORS

_LISTS = POSE_ARRAY, POINT_CLOUD
_SAMPLE = 2000  # messages of a topic in which to find what it holds


@dataclass
class Discovery:
    parameters: dict[str, Any] = field(default_factory=lambda: {"sensors": []})
    unused: dict[str, str] = field(default_factory=dict)
    """By topic, why."""


def discover(bag: Bag, given: Mapping[str, Any]) -> Discovery:
    """`given` parameters will go on top. Where they name a topic, no other of its kind is added."""
    return _Search(bag, given).found


def detectors(bag: Bag, topics: Topics) -> list[str]:
    """Those of the topics that plainly list landmarks."""
    named = of_type(topics, ADAPTERS.keys() - {LASER_SCAN, *_LISTS})
    custom = of_type(topics, [item.type for item in topics.values() if is_custom(item.type)])
    return named + [topic for topic in custom if _lists_landmarks(bag, topic)]


def _lists_landmarks(bag: Bag, topic: str) -> bool:
    for _, message in islice(bag.messages({topic}), _SAMPLE):
        try:
            header_of(message)
            if (layout := guess_layout(message, Layout())) is not None:
                return bool(layout.bearing or (layout.id and (layout.list or layout.range)))
        except UnusableInputError:
            break
    return False


def frame_of(bag: Bag, topic: str) -> str:
    """Or the topic itself, if its frame does not tell one sensor from another."""
    for _, message in islice(bag.messages({topic}), _SAMPLE):
        with suppress(UnusableInputError, IndexError, AttributeError):
            first = message if hasattr(message, "header") else message.markers[0]
            frame = fields.frame(header_of(first).frame_id)
            is_shared = not frame or frame.rpartition("/")[2].startswith("base")
            return frame if bag.topics[topic].type in FIXES or not is_shared else topic
    return topic


class _Search:
    def __init__(self, bag: Bag, given: Mapping[str, Any]) -> None:
        self._bag, self._given, self._topics, self.found = bag, given, bag.topics, Discovery()
        ours = self._find_odometry()
        others = [name for name in robots_in(bag.topics) if not ours.startswith(f"/{name}/")]
        self._topics = {k: v for k, v in bag.topics.items() if k.split("/")[:2][-1] not in others}
        self._taken = {
            resolve(str(v), self._topics) for k, v in given.items() if k.endswith(".topic")
        }
        self._add("markers", self._landmarks())
        self._add("gps", [t for kind in FIXES for t in of_type(self._topics, [kind])])
        self._add("imu", (imus := of_type(self._topics, [IMU]))[:1])
        self.found.unused |= dict.fromkeys(imus[1:], "one IMU is enough")
        for topic, reason in self._leftovers():
            if topic not in (*self._taken, ours):
                self.found.unused.setdefault(topic, reason)

    def _find_odometry(self) -> str:
        """Whole odometry first, and poses last, since those are mostly something else."""
        topics, parameters = self._topics, self.found.parameters
        if {"odometry.topic", "odometry.type"} & self._given.keys():
            return resolve(str(self._given.get("odometry.topic", "odom")), topics) or ""
        found = of_type(topics, [ODOMETRY]) or of_type(topics, {*SPEEDS} - {ACKERMANN})
        if not found and any(any(odometry_in(m, Settings())) for m in self._frames(_SAMPLE)):
            parameters["odometry.type"] = TF
            return ""
        if found := found or of_type(topics, [ACKERMANN]) or of_type(topics, [POSE]):
            parameters["odometry.topic"] = "/odom" if "/odom" in found else found[0]
        return parameters.get("odometry.topic", "")

    def _landmarks(self) -> list[str]:
        """Detectors with ids first. Tags in TF stand in for corners whose size is not known."""
        topics = self._topics
        named = detectors(self._bag, topics)
        is_sized = any(name.endswith(("tag_size", "tag_sizes")) for name in self._given)
        unsized = [t for t in named if topics[t].type == APRILTAG_CORNERS and not is_sized]
        patterns = self._given.get("markers.frames", ())
        patterns = [patterns] if isinstance(patterns, str) else [*map(str, patterns)]
        if named == unsized and any(any(tags_in(m, patterns)) for m in self._frames(None)):
            self.found.unused |= dict.fromkeys(unsized, "the same tags are in TF, with their size")
            named = [TF]
        scans = of_type(topics, [LASER_SCAN])
        return named + scans if named else [*dict.fromkeys(of_type(topics, ADAPTERS)[:1] + scans)]

    def _add(self, stem: str, topics: list[str]) -> None:
        parameters, frames = self.found.parameters, dict[str, str]()
        if {f"{stem}.topic", f"{stem}.type"} & self._given.keys():
            parameters["sensors"].append(stem)
            self.found.unused |= {t: f"'{stem}' is given" for t in topics if t not in self._taken}
            return
        for topic in [topic for topic in topics if topic not in self._taken]:
            frame = frame_of(self._bag, topic) if topic != TF and len(topics) > 1 else TF
            if frame in frames:
                self.found.unused[topic] = f"it comes from the same sensor as {frames[frame]}"
            elif frames and (is_odom_frame(frame) or frame == "map"):
                self.found.unused[topic] = f"it is in the frame '{frame}', so is no sensor's view"
            elif len(parameters["sensors"]) < MAX_SENSORS - 2:
                name, frames[frame] = f"{stem}{len(frames) + 1 if frames else ''}", topic
                parameters["sensors"].append(name)
                parameters[f"{name}.topic"] = topic
                parameters |= {f"{name}.type": TF} if topic == TF else {}
                self._taken.add(topic)

    def _frames(self, most: int | None) -> Iterator[Any]:
        messages = islice(self._bag.messages(tf_topics(self._topics)), most)
        return (message for _, message in messages if message is not None)

    def _leftovers(self) -> Iterator[tuple[str, str]]:
        for name, topic in self._topics.items():
            is_odometry = topic.type in (ODOMETRY, POSE, *SPEEDS)
            if name.endswith("initialpose") or not (topic.type in SENSORS or is_odometry):
                continue
            if not topic.count:
                yield name, "it is empty"
            elif any(word in name.lower() for word in NOT_RAW):
                yield name, "its name marks it as the truth, a command or a filter's output"
            elif is_odometry:
                yield name, "one source of odometry is used; 'odometry.topic' chooses"
            elif topic.type == INITIAL_POSE:
                yield name, "it may rest on the same sensors; if not, list it under 'sensors'"
            else:
                yield name, "such points are seldom landmarks; if they are, list it under 'sensors'"
