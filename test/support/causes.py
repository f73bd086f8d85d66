"""Mistakes of set-up, each made on a sound drive. The seed varies the drive and the mistake."""

import copy
import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ekf_slam_ros.io.bags.discovery import discover
from ekf_slam_ros.io.messages import message_fields as build
from ekf_slam_ros.io.messages.detectors import APRILTAG_CORNERS, CAMERA_INFO
from ekf_slam_ros.mending import mended
from ekf_slam_ros.replay import replay
from ekf_slam_ros.sim.bags import MemoryBag
from ekf_slam_ros.sim.drive import START_TIME, Drive, integrate, simulate
from ekf_slam_ros.sim.messages import drive_messages, nanoseconds, odometry_message
from ekf_slam_ros.sim.scenarios import Camera, Gps, Scenario, around_path
from support.detectors import TAG_SIZE, as_detector
from support.forms import ON_EARTH

CAMERA = Camera(0.04, 0.01, 6.0, fov=2.0, position=(0.2, 0.0, 0.4), marker_heights=(0.2, 1.2))


@dataclass
class Mistake:
    drive: Drive
    messages: list
    given: dict = field(default_factory=dict)
    right: dict | None = None
    """What should have been given, where the messages are sound."""


def wander(seed, seconds=60, **changes):
    """Bends of either hand, at changing speed."""
    random = np.random.default_rng([seed, 3])
    speeds, turns = random.uniform(0.5, 1.4, seconds // 4), random.normal(0.1, 0.3, seconds // 4)
    route = [(4.0, *leg) for leg in zip(speeds.tolist(), turns.tolist(), strict=True)]
    scenario = Scenario(route, around_path(seconds * 2 // 3, 4.0), CAMERA, rate=5.0)
    scenario = replace(scenario, camera=replace(CAMERA, every=1), calibration=(1.01, 0.98, 0.0))
    return simulate(replace(scenario, **changes), seed), random


def run(messages, given, kept=None):
    bag = MemoryBag(sorted(messages, key=lambda message: message.arrival))
    return mended(partial(replay, bag), discover(bag, given).parameters | given, kept)[0]


def on(messages, topic):
    return [message.fields for message in messages if message.topic == topic]


def restamp(messages, topic, by):
    for fields in on(messages, topic):
        for header in [item["header"] for item in fields.get("markers", [fields])]:
            stamp = header["stamp"]["sec"] + header["stamp"]["nanosec"] * 1e-9
            header |= build.header(nanoseconds(stamp + by), header["frame_id"])
    return messages


def _outdoors(seed, seconds=60):
    return wander(seed, seconds, camera=None, layout=None, gps=Gps(white=0.1, wander=0.5, every=2))


def _gps_clock(seed):
    drive, random = _outdoors(seed)
    by = random.choice([3.0, 18.0, 37.0, -4.0, -1000.0])
    return Mistake(drive, restamp(drive_messages(drive), "/gps/fix", by), ON_EARTH)


def _gps_clock_unseen_on_arrival(seed):
    drive, random = _outdoors(seed, 200)
    late = copy.deepcopy(drive)
    late.fixes[:, 0] += random.uniform(3, 6)
    return Mistake(drive, drive_messages(late), ON_EARTH)


def _camera_clock(seed):
    drive, random = wander(seed)
    return Mistake(drive, restamp(drive_messages(drive), "/detections", random.uniform(-9, -2)))


def _delivered_late(seed):
    drive, random = wander(seed)
    delay, messages = random.uniform(1.5, 4), drive_messages(drive)
    late = [replace(m, arrival=m.arrival + delay * (m.topic == "/detections")) for m in messages]
    return Mistake(drive, late)


def _framed(is_optical, frame):
    """TF has both of a camera's frames, and the poses name this one."""

    def make(seed):
        drive, _ = wander(seed, camera=replace(CAMERA, every=1, optical=is_optical))
        other, _ = wander(seed, camera=replace(CAMERA, every=1, optical=not is_optical))
        messages = drive_messages(drive) + drive_messages(other)[:1]
        for marker in (m for fields in on(messages, "/detections") for m in fields["markers"]):
            marker["header"]["frame_id"] = frame
        return Mistake(drive, messages)

    return make


def _renumbered(number):
    def make(seed):
        drive, random = wander(seed)
        spoilt = copy.deepcopy(drive)
        for place, frame in enumerate(spoilt.frames):
            order = random.permutation(len(frame.ids)) if seed % 2 else range(len(frame.ids))
            frame.ids = [number(place, int(slot)) for slot in order]
        return Mistake(drive, drive_messages(spoilt))

    return make


def _tags(seed):
    camera = replace(CAMERA, every=1, optical=True, fov=1.3, max_range=5.0)
    drive, random = wander(seed, camera=camera, layout=around_path(70, 2.5))
    return drive, random, as_detector(drive, APRILTAG_CORNERS)


def _tag_size(seed):
    drive, random, messages = _tags(seed)
    return Mistake(
        drive,
        messages,
        {"markers.tag_size": TAG_SIZE * random.uniform(1.5, 2)},
        {"markers.tag_size": TAG_SIZE},
    )


def _uncalibrated(seed):
    drive, _, messages = _tags(seed)
    for message in messages:
        message.fields |= {"p": [0.0] * 12, "k": [0.0] * 9} if message.type == CAMERA_INFO else {}
    return Mistake(drive, messages, {"markers.tag_size": TAG_SIZE})


def _arcs(factors, world=wander, given=None):
    def make(seed):
        drive, _ = world(seed)
        return Mistake(
            drive, drive_messages(replace(drive, arcs=drive.arcs * factors)), given or {}
        )

    return make


def _twist(change):
    def make(seed):
        drive, _ = wander(seed)
        messages, poses = drive_messages(drive), integrate(np.zeros(3), drive.arcs)
        for fields, pose, arc in zip(on(messages, "/odom"), poses, 5.0 * drive.arcs, strict=True):
            fields["twist"] = {"twist": build.twist(change(arc, pose[2]))}
        return Mistake(drive, messages, {"odometry.source": "twist"})

    return make


def _along_the_frame(speeds, yaw):
    turned = complex(*speeds[:2]) * np.exp(1j * yaw)
    return turned.real, turned.imag, speeds[2]


def _other_source(drive, seed, topic, delay=0.0):
    arcs, stamps = simulate(drive.scenario, seed + 500).arcs, drive.truth[:, 0] + delay
    rows = zip(stamps, integrate(np.zeros(3), arcs).tolist(), (5 * arcs).tolist(), strict=True)
    return [replace(odometry_message(*row), topic=topic) for row in rows]


def _stalling(seed):
    drive, random = wander(seed)
    arcs = drive.arcs.copy()
    for start in 25 + 70 * np.arange(4):
        arcs[start : start + random.integers(10, 25)] = 0.0
    spares = [
        m for t in ("/odometry/filtered", "/wheel/odom") for m in _other_source(drive, seed, t)
    ]
    return Mistake(drive, drive_messages(replace(drive, arcs=arcs)) + spares)


def _falling_silent(seed):
    drive, random = wander(seed)
    end = START_TIME + random.uniform(15, 40)
    messages = [m for m in drive_messages(drive) if m.topic != "/odom" or m.arrival < end]
    return Mistake(drive, messages + _other_source(drive, seed, "/wheel/odom"))


def _dead(seed):
    drive, _ = wander(seed)
    messages = drive_messages(replace(drive, arcs=0 * drive.arcs))
    return Mistake(drive, messages + _other_source(drive, seed, "/wheel/odom"))


def _two_publishers(seed):
    drive, _ = wander(seed)
    return Mistake(
        drive, drive_messages(drive) + _other_source(drive, seed, "/odom", 0.1)[:: 1 + seed % 2]
    )


def _turned_camera(seed):
    drive, random = wander(seed)
    yaw = random.choice([math.pi, math.pi / 2, -0.8])
    return Mistake(drive, drive_messages(drive), {"markers.mount_correction": [0.0, 0.0, yaw]})


MISTAKES = {
    "gps_clock_differs": ("clock_offset", _gps_clock),
    "gps_clock_unseen_on_arrival": ("clock_offset", _gps_clock_unseen_on_arrival),
    "camera_clock_differs": ("clock_offset", _camera_clock),
    "delivered_late": ("late_input", _delivered_late),
    "optical_axes_in_camera_link": ("sensor_axes", _framed(True, "sensor")),
    "x_forward_in_optical_name": ("sensor_axes", _framed(False, "camera_optical")),
    "empty_frame_id": ("empty_frame", _framed(True, "")),
    "turned_camera": ("sensor_yaw", _turned_camera),
    "marker_ids_are_slots": ("ids_not_identities", _renumbered(lambda _, slot: slot)),
    "marker_ids_count_on": ("ids_not_identities", _renumbered(lambda at, slot: 50 * at + slot)),
    "wrong_tag_size": ("tag_size", _tag_size),
    "uncalibrated_camera": ("camera_not_calibrated", _uncalibrated),
    "mirrored_yaw": ("odometry_turn_sign", _arcs((1, -1, -1))),
    "mirrored_yaw_with_gps": (
        "odometry_turn_sign",
        _arcs((1, -1, -1), partial(_outdoors, seconds=160), ON_EARTH),
    ),
    "odometry_runs_backwards": ("odometry_distance_sign", _arcs((-1, -1, 1))),
    "wheels_half_the_size": (
        "odometry_scale",
        _arcs((0.5, 0.5, 1), partial(_outdoors, seconds=160), ON_EARTH),
    ),
    "twist_in_the_odom_frame": ("twist_frame", _twist(_along_the_frame)),
    "odometry_without_twist": ("twist_empty", _twist(lambda *_: (0.0, 0.0, 0.0))),
    "several_odometry_topics": ("odometry_stalls", _stalling),
    "odometry_falls_silent": ("odometry_stalls", _falling_silent),
    "odometry_never_moves": ("odometry_stalls", _dead),
    "two_odometry_publishers": ("two_publishers", _two_publishers),
}
