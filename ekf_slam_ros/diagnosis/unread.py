"""What a bag holds beyond the topics that were read."""

import re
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
from ekf_slam_ros.io.messages.anonymous import LASER_SCAN, POINT_CLOUD, POSE_ARRAY
from ekf_slam_ros.io.messages.odometry import OdometryReader, is_odom_frame, may_stand_in
from ekf_slam_ros.io.messages.robot_messages import ODOMETRY
from ekf_slam_ros.io.messages.router import is_custom
from ekf_slam_ros.io.messages.tf_inputs import tag_id
from ekf_slam_ros.settings.definitions import OdometrySettings, Settings, prefix_of
from ekf_slam_ros.slam.inputs.health import Health
from ekf_slam_ros.slam.inputs.odometry_steps import STILL, OdometrySteps
from ekf_slam_ros.slam.inputs.records import Sightings
from ekf_slam_ros.slam.pipeline import Pipeline

_MOST_SPARES = 4
_NAMES = re.compile(
    r"landmark|marker|detection|fiducial|aruco|\btag|apriltag|beacon|reflector", re.IGNORECASE
)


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
    """Scans and TF count only if nothing is sighted, since they mostly serve something else."""
    assert pipeline.samples is not None
    settings, own = pipeline.settings, pipeline.loop.robot
    latest = (samples[-1].record for samples in pipeline.samples.sensors.values() if samples)
    frames = {record.frame for record in latest if isinstance(record, Sightings)}
    kinds = {bag.topics[topic].type for topic in read if topic in bag.topics}
    topics = _own_topics(bag, robot, settings, read)
    lists = [POSE_ARRAY, POINT_CLOUD, *(t.type for t in topics.values() if is_custom(t.type))]
    found = detectors(bag, topics) + [t for t in of_type(topics, lists) if _NAMES.search(t)]
    found += [] if frames else of_type(topics, [LASER_SCAN, POSE_ARRAY])
    used = [name for name, fit in own.fits.items() if fit.count or name == own.imu]
    name = next(free for n in count(1) if (free := f"markers{n if n > 1 else ''}") not in used)
    for topic in dict.fromkeys(found):
        frame, kind = frame_of(bag, topic), topics[topic].type
        is_retold = frame in frames and kind not in kinds  # many detectors say it in two types
        if not (is_retold or frame == settings.map_frame or is_odom_frame(frame)):
            remedy = {"sensors": [*used, name], f"{name}.topic": topic}
            yield _unread(f"{topic} ({kind})", robot, remedy)
    if not frames and any(tag_id(child, ()) for child in pipeline.mounts.tree.moving()):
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
