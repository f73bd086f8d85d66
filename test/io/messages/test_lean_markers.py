import numpy as np
import pytest
from rosbags.serde import SerdeError

from ekf_slam_ros.io.bags.storage import known_types
from ekf_slam_ros.io.messages import fields
from ekf_slam_ros.io.messages import message_fields as build
from ekf_slam_ros.io.messages.detectors import MARKER_ARRAY
from ekf_slam_ros.io.messages.lean_markers import LeanMarkers
from ekf_slam_ros.sim.bags import build_message


def decode(raw):
    return known_types().deserialize_cdr(raw, MARKER_ARRAY)


def encode(message, little_endian=True):
    return bytes(known_types().serialize_cdr(message, MARKER_ARRAY, little_endian=little_endian))


def random_array(random):
    markers = [
        {
            "header": build.header(int(random.integers(10**18)), "é" * random.integers(9)),
            "ns": "n" * random.integers(9),
            "id": int(random.integers(-9, 9)),
            "type": int(random.integers(12)),
            "action": int(random.integers(3)),
            "pose": build.planar_pose(random.normal(size=3)),
            "text": "t" * random.integers(3),
            "points": [build.vector((1, 2, 3))] * random.integers(2),
        }
        for _ in range(random.integers(5))
    ]
    return build_message(MARKER_ARRAY, {"markers": markers})


def essentials(message):
    return [
        (
            fields.stamp_ns(m.header),
            m.header.frame_id,
            m.id,
            m.type,
            m.action,
            fields.xyz(m.pose.position),
            fields.wxyz(m.pose.orientation),
        )
        for m in message.markers
    ]


def test_it_reads_what_the_library_reads_and_mostly_without_it():
    random, calls = np.random.default_rng(0), []
    read = LeanMarkers(lambda raw: calls.append(raw) or decode(raw), encode)
    for _ in range(300):
        message = random_array(random)
        assert essentials(read(encode(message))) == essentials(message)
    assert len(calls) < 10
    assert essentials(read(encode(message, little_endian=False))) == essentials(message)


def test_a_message_cut_short_or_too_long_is_still_refused():
    random, read = np.random.default_rng(1), LeanMarkers(decode, encode)
    for _ in range(100):
        raw = encode(random_array(random))
        read(raw)
        for spoilt in (raw[: random.integers(len(raw))], raw + bytes(8)):
            with pytest.raises(SerdeError):
                read(spoilt)


def test_looks_that_differ_in_bytes_but_not_in_length_are_stepped_over():
    random, calls = np.random.default_rng(2), []
    read = LeanMarkers(lambda raw: calls.append(raw) or decode(raw), encode)
    for stamp in range(50):
        markers = [
            {"header": build.header(stamp, "camera"), "id": key, "color": {"r": random.random()}}
            | {"pose": build.planar_pose(random.normal(size=3))}
            for key in range(random.integers(2, 6))
        ]
        message = build_message(MARKER_ARRAY, {"markers": markers})
        assert essentials(read(encode(message))) == essentials(message)
    assert len(calls) == 1
