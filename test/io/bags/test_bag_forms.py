"""Bags that are whole, but not as `ros2 bag record` leaves them."""

import pytest
import yaml
from rosbags.rosbag2 import StoragePlugin, Writer

from ekf_slam_ros.io.bags.reader import open_bag
from ekf_slam_ros.io.bags.storage import known_types, zstd
from ekf_slam_ros.sim.bags import build_message, write_bag
from ekf_slam_ros.sim.drive import simulate
from ekf_slam_ros.sim.messages import drive_messages, nanoseconds
from support.runs import SMALL

MESSAGES = drive_messages(simulate(SMALL, 0))
OURS = ["/odom", "/detections", "/tf_static"]


def count(path):
    with open_bag(path) as bag:
        assert bag.damage is None
        return sum(1 for _ in bag.messages(OURS))


def test_a_lone_compressed_file_is_read_whole(tmp_path):
    write_bag(tmp_path / "bag", MESSAGES)
    packed = tmp_path / "run.mcap.zstd"
    packed.write_bytes(zstd().compress(next((tmp_path / "bag").glob("*.mcap")).read_bytes()))
    assert count(packed) == len(MESSAGES)


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
def test_metadata_whose_qos_differs_from_the_storages_loses_nothing(storage, tmp_path):
    write_bag(tmp_path / "bag", MESSAGES, storage)
    metadata = yaml.safe_load((file := tmp_path / "bag" / "metadata.yaml").read_text())
    topics = metadata["rosbag2_bagfile_information"]["topics_with_message_count"]
    latched = topics[0]["topic_metadata"]["offered_qos_profiles"]
    for index, topic in enumerate(topics):
        topic["topic_metadata"]["offered_qos_profiles"] = latched if index else ""
    file.write_text(yaml.safe_dump(metadata))
    assert count(tmp_path / "bag") == len(MESSAGES)


def test_a_service_event_whose_definition_cannot_be_parsed_is_passed_over(tmp_path):
    store, connections = known_types(), {}
    with Writer(tmp_path / "bag", version=8, storage_plugin=StoragePlugin.MCAP) as writer:
        event = writer.add_connection(
            "/add/_service_event",
            "example_interfaces/srv/AddTwoInts_Event",
            msgdef="int64 a\nint64 b\n---\nint64 sum\n",
            rihs01="RIHS01_" + "0" * 64,
        )
        writer.write(event, nanoseconds(MESSAGES[0].arrival), bytes(16))
        for item in MESSAGES:
            if item.topic not in connections:
                connections[item.topic] = writer.add_connection(
                    item.topic, item.type, typestore=store
                )
            data = store.serialize_cdr(build_message(item.type, item.fields), item.type)
            writer.write(connections[item.topic], nanoseconds(item.arrival), data)
    assert (
        count(tmp_path / "bag") == count(next((tmp_path / "bag").glob("*.mcap"))) == len(MESSAGES)
    )
