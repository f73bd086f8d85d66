"""Looks through a bag for what a parameter file must say about the robot that made it."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ekf_slam_ros.errors import UnusableInputError
from ekf_slam_ros.io.bags.discovery import discover
from ekf_slam_ros.io.bags.reader import Bag
from ekf_slam_ros.io.bags.teams import team_parameters, without_others
from ekf_slam_ros.io.bags.topics import odometry_input, of_type, tf_topics
from ekf_slam_ros.io.discovery.choice import Discovery
from ekf_slam_ros.io.messages import fields
from ekf_slam_ros.io.messages.anonymous import LASER_SCAN
from ekf_slam_ros.io.messages.detectors import APRILTAG_CORNERS, CAMERA_INFO, Detector
from ekf_slam_ros.io.messages.odometry import ACKERMANN, OdometryReader
from ekf_slam_ros.io.messages.robot_messages import FIXES, IMU, TF, read_transform
from ekf_slam_ros.io.messages.router import adapter_for
from ekf_slam_ros.io.messages.tf_inputs import odometry_in, tags_in
from ekf_slam_ros.settings.definitions import ODOMETRY_NOISE, SensorSettings, Settings
from ekf_slam_ros.settings.parsing import parse_settings
from ekf_slam_ros.slam.inputs.health import Health
from ekf_slam_ros.slam.inputs.mounts import Mounts
from ekf_slam_ros.slam.pipeline import MAX_LEAD

_SAMPLE = 3000  # messages per topic
_GUESSED_TAG_SIZE = 0.16  # m
_GUESSED_WHEELBASE = 1.0  # m


@dataclass
class Survey:
    values: dict[str, Any] = field(default_factory=dict)
    suggested: list[str] = field(default_factory=list)
    """Parameters worth knowing about, to be shown commented out."""
    advice: list[str] = field(default_factory=list)
    """What the bag could not tell, and the user should check."""


class _Stream:
    def __init__(self, name: str, settings: SensorSettings, kind: str) -> None:
        self.settings, self.kind, self.detector = settings, kind, Detector(name, settings)
        self._adapter = adapter_for(name, kind, settings)
        self.frames: dict[str, float] = {}
        self.lateness: list[float] = []
        self.has_own_mount = False

    def note(self, message: Any, now: float | None) -> None:
        if self.kind in (APRILTAG_CORNERS, LASER_SCAN):  # reading them needs settings, or is slow
            headers = [(fields.frame(message.header.frame_id), fields.stamp(message.header))]
        else:
            records = self._adapter(message, self.detector)
            headers = [(record.frame, record.stamp) for record in records]
            self.has_own_mount |= any(
                getattr(r, "sensor_in_base", None) is not None for r in records
            )
        for frame, stamp in headers if not self.settings.stamp_on_arrival else ():
            self.frames.setdefault(frame, stamp)
            self.lateness += [] if now is None else [now - stamp]


def survey(bag: Bag) -> Survey:
    """For a team, the first robot's settings are used for all."""
    if len(robots := (found := discover(bag, {})).team) < 2:
        return _survey_robot(bag, found)
    first = without_others(bag, robots[0], robots)
    result = _survey_robot(first, discover(first, {}))
    for name in [name for name in result.values if name.endswith("topic")]:
        result.values[name] = result.values[name].removeprefix(f"{robots[0]}/")
    result.values["robots"] = robots
    found_ids, names = team_parameters(bag, robots), [f"{name}.marker_id" for name in robots]
    result.values |= {name: found_ids[name] for name in names if name in found_ids}
    if unknown := [name for name in names if name not in found_ids]:
        result.suggested += unknown
        result.advice.append("this is a team: set the 'marker_id' under which each robot is seen")
    return result


def _survey_robot(bag: Bag, found: Discovery) -> Survey:
    picked = parse_settings(found.parameters)
    odometry, kind = odometry_input(bag.topics, picked.odometry)
    result = Survey({"sensors": [*picked.sensors]})
    result.values |= (
        {"odometry.type": TF} if kind == TF else {"odometry.topic": odometry.lstrip("/")}
    )
    result.suggested = ["mode", "initial_pose", "datum", "map.load", "map.save"]
    result.suggested += [f"odometry.{name}" for name in ODOMETRY_NOISE]
    if kind == ACKERMANN:
        result.values["odometry.wheelbase"] = picked.odometry.wheelbase = _GUESSED_WHEELBASE
        result.advice.append("the bag cannot tell the wheelbase: measure 'odometry.wheelbase'")
    streams = {
        name: _Stream(name, own, own.type or bag.topics[own.topic].type)
        for name, own in picked.sensor.items()
    }
    mounts = _sample(bag, picked, odometry, kind, streams)
    for name, stream in streams.items():
        _describe_sensor(result, name, bag, stream)
        lost = [f for f, t in stream.frames.items() if mounts.in_base(f, t, patient=False) is None]
        if any(lost) and not stream.has_own_mount and stream.kind != IMU:  # an IMU levels itself
            result.values[f"{name}.mount"] = [0.0, 0.0, 0.0]
            result.advice.append(
                f"the bag has no transform from '{mounts.base_frame}' to '{lost[0]}': "
                f"set '{name}.mount'"
            )
    result.advice += [f"{topic} is left out: {why}" for topic, why in found.unused.items()]
    return result


def _sample(
    bag: Bag, picked: Settings, odometry: str, kind: str, streams: dict[str, _Stream]
) -> Mounts:
    mounts, now, counts = Mounts(picked, Health()), None, Counter[str]()
    reader = OdometryReader(kind, picked.odometry, lambda _: None)
    tf = tf_topics(bag.topics, ("tf", "tf_static"))
    inputs = {odometry, *(own.settings.topic for own in streams.values()), *tf} & bag.topics.keys()
    for topic, message in bag.messages(inputs):
        counts[topic] += 1
        if all(counts[t] >= min(_SAMPLE, bag.topics[t].count) for t in inputs - {topic}) and (
            counts[topic] > _SAMPLE
        ):
            break
        if message is None:
            continue
        with suppress(UnusableInputError):
            steps = [message] * (topic == odometry)
            if topic in tf:
                for stamped in message.transforms:
                    mounts.add(read_transform(stamped, True, lambda _: None), is_common=True)
                steps = [*odometry_in(message, picked)] * (kind == TF)
            for step in map(reader.read, steps):
                now = step.stamp
                mounts.base_in_child(step)
            for stream in streams.values():
                if stream.kind == TF and topic in tf:
                    stream.note([*tags_in(message, ())], now)
                elif topic == stream.settings.topic:
                    stream.note(message, now)
    mounts.base_frame = mounts.base_frame or "base_link"
    return mounts


def _describe_sensor(result: Survey, name: str, bag: Bag, stream: _Stream) -> None:
    kind, topic, values = stream.kind, stream.settings.topic, result.values
    values |= {f"{name}.topic": topic.lstrip("/"), f"{name}.type": kind}
    if (layout := stream.detector.any_landmarks.layout) is not None:
        values |= {f"{name}.fields.{role}": path for role, path in layout.named.items()}
    noise, optional = ["range_stddev", "bearing_stddev"], ["use_yaw", "max_range", "ignore_ids"]
    if kind in (IMU, *FIXES):
        noise, optional = ["gyro_stddev" if kind == IMU else "position_stddev"], []
    optional = ["mount", *optional]
    if kind == LASER_SCAN:
        optional = ["mount", "max_range", "features", "beam_stddev", "min_line_length", "radii"]
    result.suggested += [f"{name}.{item}" for item in noise + optional]
    if kind == APRILTAG_CORNERS:
        values[f"{name}.tag_size"] = _GUESSED_TAG_SIZE
        result.advice.append(f"the bag cannot tell the tags' size: measure '{name}.tag_size'")
        if not of_type(bag.topics, [CAMERA_INFO]):
            result.advice.append(f"'{name}' needs the camera's CameraInfo, which the bag lacks")
    typical, worst = np.percentile(stream.lateness or [0.0], [50, 99])
    if abs(typical) > MAX_LEAD:  # another epoch; a smaller offset is measured by the diagnosis
        values[f"{name}.stamp_on_arrival"] = True
        result.advice.append(f"{topic} is stamped {typical:.0f} s off the odometry's clock")
    elif typical < 5 and 1.5 * worst > values.get("max_delay", Settings().max_delay):
        values["max_delay"] = round(min(1.5 * float(worst), 10.0), 1)
