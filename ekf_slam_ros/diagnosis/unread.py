"""What a bag holds beyond the topics that were read."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import count

import numpy as np

from ekf_slam_ros.diagnosis.findings import CHECK, Finding
from ekf_slam_ros.diagnosis.track import Track
from ekf_slam_ros.errors import UnusableInputError
from ekf_slam_ros.io.bags.discovery import detectors, frame_of
from ekf_slam_ros.io.bags.reader import Bag
from ekf_slam_ros.io.bags.topics import Topics, of_type, robots_in, view_of
from ekf_slam_ros.io.messages.anonymous import LASER_SCAN, POSE_ARRAY
from ekf_slam_ros.io.messages.odometry import OdometryReader, is_odom_frame, may_stand_in
from ekf_slam_ros.io.messages.robot_messages import ODOMETRY
from ekf_slam_ros.io.messages.tf_inputs import tag_id
from ekf_slam_ros.settings.definitions import OdometrySettings, Settings, prefix_of
from ekf_slam_ros.slam.inputs.health import Health
from ekf_slam_ros.slam.inputs.odometry_steps import STILL, OdometrySteps
from ekf_slam_ros.slam.inputs.records import Sightings
from ekf_slam_ros.slam.pipeline import Pipeline

_MOST_SPARES = 4


def _own_topics(bag: Bag, robot: str, settings: Settings, read: Collection[str]) -> Topics:
    """Less those of other robots, and those that are left unread on purpose."""
    ours = {topic.lstrip("/").partition("/")[0] for topic in read}
    others = {*robots_in(bag.topics)} - ours
    return {
        name: topic
        for name, topic in view_of(robot, bag.topics, settings).items()
        if name.lstrip("/").partition("/")[0] not in others
        and name not in read
        and not any(fnmatchcase(name.lstrip("/"), p.lstrip("/")) for p in settings.unused_topics)
    }


def spare_odometry(bag: Bag, robot: str, settings: Settings, used: str) -> dict[str, Track | None]:
    topics = _own_topics(bag, robot, settings, [used])
    names = [
        name for name, topic in topics.items() if topic.type == ODOMETRY and may_stand_in(name)
    ]
    return {name: _track_of(bag, name) for name in names[:_MOST_SPARES]}


def _track_of(bag: Bag, topic: str) -> Track | None:
    plain, rows = OdometrySettings(), list[tuple[float, ...]]()
    reader, steps = OdometryReader(ODOMETRY, plain, lambda _: None), OdometrySteps(plain, Health())
    for _, message in bag.messages([topic]):
        with suppress(UnusableInputError):
            if message is None or (record := reader.read(message)).odom_frame == "map":
                continue  # a localiser's, which may rest on the same sensors
            if not rows or record.stamp > rows[-1][0]:
                step = steps.step_to(record, None)
                rows.append((record.stamp, *(STILL if step is None else step.arc)))
    return Track.of_arcs(np.array(rows)[:, 0], np.array(rows)[:, 1:]) if rows else None


def unread_landmarks(
    bag: Bag, robot: str, pipeline: Pipeline, read: Collection[str]
) -> Iterator[Finding]:
    """Scans, pose lists and TF are often something else, and count only if nothing is sighted."""
    assert pipeline.samples is not None
    settings, latest = (
        pipeline.settings,
        [own[-1] for own in pipeline.samples.sensors.values() if own],
    )
    frames = {item.record.frame for item in latest if isinstance(item.record, Sightings)}
    topics = _own_topics(bag, robot, settings, read)
    found = detectors(bag, topics) + ([] if frames else of_type(topics, [LASER_SCAN, POSE_ARRAY]))
    used = [
        name
        for name, own in pipeline.loop.robot.fits.items()
        if own.count or name == pipeline.loop.robot.imu
    ]
    name = next(own for n in count(1) if (own := f"markers{n if n > 1 else ''}") not in used)
    for topic in found:
        frame = frame_of(bag, topic)
        if not (frame in frames or frame == settings.map_frame or is_odom_frame(frame)):
            remedy = {"sensors": [*used, name], f"{name}.topic": topic}
            yield _unread(f"{topic} ({bag.topics[topic].type})", robot, remedy)
    if not frames and any(tag_id(name, ()) for name in pipeline.mounts.tree.moving()):
        yield _unread("TF", robot, None)


def _unread(where: str, robot: str, remedy: Mapping[str, object] | None) -> Finding:
    text = (
        f"{where} seems to hold landmarks, and was not read; list it under 'sensors', or under "
        "'unused_topics'."
    )
    return Finding(
        CHECK,
        "topic_unread",
        text,
        {prefix_of(robot) + k: v for k, v in remedy.items()} if remedy else None,
    )
