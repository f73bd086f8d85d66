"""The parameters of a bag in which several robots see each other."""

import copy
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ekf_slam_ros.errors import UnusableInputError
from ekf_slam_ros.geometry.spatial import OPTICAL_IN_BODY
from ekf_slam_ros.io.bags.discovery import MOST_SAMPLED, discover, listed
from ekf_slam_ros.io.bags.reader import Bag
from ekf_slam_ros.io.bags.topics import tf_topics
from ekf_slam_ros.io.discovery.choice import Discovery
from ekf_slam_ros.io.discovery.teammates import marker_ids
from ekf_slam_ros.io.discovery.topics import MARKERS
from ekf_slam_ros.io.messages.detectors import Detector
from ekf_slam_ros.io.messages.router import adapter_for
from ekf_slam_ros.settings.definitions import SensorSettings
from ekf_slam_ros.slam.inputs.records import LandmarkId


def without_others(bag: Bag, robot: str, robots: Sequence[str]) -> Bag:
    own, others = copy.copy(bag), tuple(f"{name}/" for name in robots if name != robot)
    own.topics = {k: v for k, v in bag.topics.items() if not k.lstrip("/").startswith(others)}
    return own


def team_parameters(bag: Bag, robots: Sequence[str]) -> dict[str, Any]:
    """`robots`, each one's inputs, and the ids that were found. Empty if none is seen."""
    each = {name: discover(without_others(bag, name, robots), {}) for name in robots}
    if not (ids := seen_as(bag, each)):
        return {}
    inputs = {f"{name}.{k}": v for name, own in each.items() for k, v in own.parameters.items()}
    return {"robots": [*robots], **inputs} | {f"{k}.marker_id": str(v) for k, v in ids.items()}


def seen_as(bag: Bag, each: dict[str, Discovery]) -> dict[str, LandmarkId]:
    catalogue, owners, readers = listed(bag, {}, ""), dict[str, str](), dict[str, Any]()
    for robot, found in each.items():
        for name, topic in found.inputs.items():
            if topic in bag.topics and name.startswith(("odometry", MARKERS)):
                owners[topic] = robot
            if topic in owners and name != "odometry":
                adapter = adapter_for(name, bag.topics[topic].type, SensorSettings())
                readers[topic] = adapter, Detector(name, SensorSettings())
    motions = {owners[k]: own for k, own in catalogue.odometries.items() if k in owners}
    paths, seen = defaultdict[str, list[Any]](list), defaultdict[Any, list[Any]](list)
    reading, counts = {*owners, *tf_topics(bag.topics, ("tf_static",))}, Counter[str]()
    for topic, message in bag.messages(reading):
        counts[topic] += 1
        if counts[topic] >= MOST_SAMPLED and topic in catalogue.odometries:
            break
        if message is None:
            continue
        if topic not in readers:
            catalogue.add(topic, message)
            if topic in owners:
                paths[owners[topic]] += motions[owners[topic]].latest
        elif (robot := owners[topic]) in paths:
            with suppress(UnusableInputError):
                for frame in readers[topic][0](message, readers[topic][1]):
                    mount = catalogue.frames.mount(frame.frame, motions[robot].child)
                    if mount is None:
                        mount = OPTICAL_IN_BODY if frame.optical else np.eye(4)
                    points = frame.points @ mount[:2, :3].T + mount[:2, 3]
                    for key, point in zip(frame.ids, points, strict=True):
                        if key is not None and np.isfinite(point).all():
                            seen[robot, key].append((frame.stamp, *point))
    in_order = {k: np.array(sorted(rows)) for k, rows in paths.items() if rows}
    sightings = {k: np.array(sorted(rows)) for k, rows in seen.items() if k[0] in in_order}
    return marker_ids(in_order, sightings) if sightings else {}
