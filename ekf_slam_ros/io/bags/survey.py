"""Looks through a bag for what a parameter file must say about the robot that made it."""

import copy
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ekf_slam_ros.errors import UnusableInputError
from ekf_slam_ros.geometry.frame_tree import FrameTree
from ekf_slam_ros.io.bags.reader import Bag
from ekf_slam_ros.io.bags.topics import odometry_topic, of_type, pick_by_type, robots_in
from ekf_slam_ros.io.messages import fields, robot_messages
from ekf_slam_ros.io.messages.anonymous import LASER_SCAN, POINT_CLOUD, POSE_ARRAY
from ekf_slam_ros.io.messages.detectors import ADAPTERS, APRILTAG_CORNERS, CAMERA_INFO, Detector
from ekf_slam_ros.io.messages.robot_messages import FIX, TRANSFORMS
from ekf_slam_ros.settings.definitions import ODOMETRY_NOISE, SensorSettings, Settings
from ekf_slam_ros.settings.parsing import parse_settings

_SAMPLE = 3000  # messages per topic
_GUESSED_TAG_SIZE = 0.16  # m


@dataclass
class Survey:
    values: dict[str, Any] = field(default_factory=dict)
    suggested: list[str] = field(default_factory=list)
    """Parameters worth knowing of, to be shown commented out."""
    advice: list[str] = field(default_factory=list)
    """What the bag could not tell, and the user should check."""


@dataclass
class _Stream:
    frames: dict[str, float] = field(default_factory=dict)
    lateness: list[float] = field(default_factory=list)
    traits: set[str] = field(default_factory=set)


def survey(bag: Bag) -> Survey:
    """Of a team, the first robot stands for all."""
    if not (robots := sorted(robots_in(bag.topics))):
        return _survey_robot(bag)
    first, others = copy.copy(bag), tuple(f"{name}/" for name in robots[1:])
    first.topics = {k: v for k, v in bag.topics.items() if not k.lstrip("/").startswith(others)}
    result = _survey_robot(first)
    for name in [name for name in result.values if name.endswith("topic")]:
        result.values[name] = result.values[name].removeprefix(f"{robots[0]}/")
    result.values["robots"] = robots
    result.suggested += [f"{name}.marker_id" for name in robots]
    result.advice.append("this is a team: set the 'marker_id' under which each robot is seen")
    return result


def _survey_robot(bag: Bag) -> Survey:
    picked = parse_settings(pick_by_type(bag.topics))
    odometry = odometry_topic(bag.topics, picked)
    names = _sensor_names(bag)
    streams, tree, base = _sample(bag, odometry, list(names))

    result = Survey({"sensors": list(names.values()), "odometry.topic": odometry.lstrip("/")})
    result.suggested = ["mode", "initial_pose", "datum", "map.load", "map.save"]
    result.values |= {f"odometry.{n}": getattr(picked.odometry, n) for n in ODOMETRY_NOISE}
    traits = streams[odometry].traits
    if "has speeds" in traits and "has poses" not in traits:
        result.values["odometry.source"] = "twist"
    for topic, name in names.items():
        _describe_sensor(result, name, topic, bag, streams[topic])
        lost = [f for f, t in streams[topic].frames.items() if tree.lookup(base, f, t) is None]
        if lost and "own mount" not in streams[topic].traits:
            result.values[f"{name}.mount"] = [0.0, 0.0, 0.0]
            result.advice.append(
                f"the bag has no transform from '{base}' to '{lost[0]}': set '{name}.mount'"
            )
    return result


def _sensor_names(bag: Bag) -> dict[str, str]:
    names = {}
    # Clouds and pose lists are mostly something else, and a laser is not needed beside a detector.
    detectors = of_type(bag.topics, ADAPTERS.keys() - {POSE_ARRAY, POINT_CLOUD, LASER_SCAN})
    landmarks = detectors or of_type(bag.topics, ADAPTERS)[:1]
    for stem, topics in (("markers", landmarks), ("gps", of_type(bag.topics, [FIX]))):
        for number, topic in enumerate(topics, 1):
            names[topic] = stem if number == 1 else f"{stem}{number}"
    return names


def _sample(
    bag: Bag, odometry: str, sensors: list[str]
) -> tuple[dict[str, _Stream], FrameTree, str]:
    streams: dict[str, _Stream] = defaultdict(_Stream)
    tree, base, now = FrameTree(), "base_link", None
    counts: Counter[str] = Counter()
    first_pose = None
    tf = [t for t in of_type(bag.topics, [TRANSFORMS]) if re.search("(^|/)tf(_static)?$", t)]
    for topic, message in bag.messages([odometry, *sensors, *tf]):
        counts[topic] += 1
        if all(counts[t] >= min(_SAMPLE, bag.topics[t].count) for t in (odometry, *sensors)):
            break
        if message is None:
            continue
        stream = streams[topic]
        try:
            if topic in tf:
                for stamped in message.transforms:
                    link = robot_messages.read_transform(stamped, True, lambda _: None)
                    tree.add(link.parent, link.child, link.child_in_parent, None)
            elif topic == odometry:
                base = fields.frame(message.child_frame_id) or base
                now = fields.stamp(message.header)
                pose = fields.xyz(message.pose.pose.position)
                first_pose = first_pose or pose
                stream.traits |= {"has poses"} if pose != first_pose else set()
                stream.traits |= {"has speeds"} if message.twist.twist.linear.x else set()
            else:
                _note_measurement(stream, message, bag.topics[topic].type, now)
        except UnusableInputError:
            continue
    return streams, tree, base


def _note_measurement(stream: _Stream, message: Any, kind: str, now: float | None) -> None:
    headers = []
    if kind in (FIX, APRILTAG_CORNERS, LASER_SCAN):
        headers.append((fields.frame(message.header.frame_id), fields.stamp(message.header)))
    else:
        for seen in ADAPTERS[kind](message, Detector("", SensorSettings())):
            headers.append((seen.frame, seen.stamp))
            stream.traits |= {"own mount"} if seen.sensor_in_base is not None else set()
    for frame, stamp in headers:
        stream.frames.setdefault(frame, stamp)
        if now is not None:
            stream.lateness.append(now - stamp)


def _describe_sensor(result: Survey, name: str, topic: str, bag: Bag, stream: _Stream) -> None:
    kind, values = bag.topics[topic].type, result.values
    values |= {f"{name}.topic": topic.lstrip("/"), f"{name}.type": kind}
    noise = ["position_stddev"] if kind == FIX else ["range_stddev", "bearing_stddev"]
    values |= {f"{name}.{item}": getattr(SensorSettings(), item) for item in noise}
    optional = ["mount"] if kind == FIX else ["mount", "use_yaw", "max_range", "ignore_ids"]
    if kind == LASER_SCAN:
        optional = ["mount", "max_range", "features", "beam_stddev", "min_line_length", "radii"]
    result.suggested += [f"{name}.{item}" for item in optional]
    if kind == APRILTAG_CORNERS:
        values[f"{name}.tag_size"] = _GUESSED_TAG_SIZE
        result.advice.append(f"the bag cannot tell the tags' size: measure '{name}.tag_size'")
        if not of_type(bag.topics, [CAMERA_INFO]):
            result.advice.append(f"'{name}' needs the camera's CameraInfo, which the bag lacks")
    typical, worst = np.percentile(stream.lateness or [0.0], [50, 99])
    if abs(typical) > 5:
        values[f"{name}.stamp_on_arrival"] = True
        result.advice.append(f"{topic} is stamped {typical:.0f} s off the odometry's clock")
    elif 1.5 * worst > values.get("max_delay", Settings().max_delay):
        values["max_delay"] = round(min(1.5 * float(worst), 10.0), 1)
