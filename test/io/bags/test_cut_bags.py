"""Bags as a power loss leaves them."""

import shutil

import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

from ekf_slam_ros.cli.main import main
from ekf_slam_ros.errors import UserError
from ekf_slam_ros.io.bags.reader import open_bag
from ekf_slam_ros.io.bags.storage import known_types
from ekf_slam_ros.io.messages import fields
from ekf_slam_ros.io.messages.robot_messages import ODOMETRY
from ekf_slam_ros.sim.bags import write_bag
from ekf_slam_ros.sim.laser import Laser
from ekf_slam_ros.sim.messages import odometry_message, scan_message

COUNT = 3000


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("bags"), np.random.default_rng(0)
    messages = [
        odometry_message(100 + 0.1 * n, random.normal(size=3) / 99, [0] * 3) for n in range(COUNT)
    ]
    write_bag(folder / "mcap", messages)
    write_bag(folder / "sqlite", messages, "SQLITE3")
    packed = rosbag2.Writer(folder / "zstd", version=8, storage_plugin=rosbag2.StoragePlugin.MCAP)
    packed.set_compression(rosbag2.CompressionMode.STORAGE, rosbag2.CompressionFormat.ZSTD)
    old_types = get_typestore(Stores.ROS1_NOETIC)
    with AnyReader([folder / "mcap"]) as reader, packed, rosbag1.Writer(folder / "ros1.bag") as old:
        ours = packed.add_connection("/odom", ODOMETRY, typestore=known_types())
        theirs = old.add_connection("/odom", ODOMETRY, typestore=old_types)
        for _, stamp, raw in reader.messages():
            packed.write(ours, stamp, raw)
            old.write(theirs, stamp, known_types().cdr_to_ros1(raw, ODOMETRY))
    found = {
        name: next((folder / name).glob("*_0.*"), None) or next((folder / name).glob(f"{name}.*"))
        for name in ("mcap", "sqlite", "zstd")
    }
    return found | {"ros1": folder / "ros1.bag"}


@pytest.mark.parametrize("kind", ["mcap", "zstd", "sqlite", "ros1"])
@pytest.mark.parametrize(("share", "zeros"), [(0.3, False), (0.62, True), (0.9, False)])
def test_a_cut_bag_gives_what_it_holds(kind, share, zeros, files, tmp_path):
    data = files[kind].read_bytes()
    kept = data[: round(share * len(data))]
    (path := tmp_path / files[kind].name).write_bytes(kept.ljust(len(data) * zeros, b"\0"))
    with open_bag(path) as bag:
        stamps = [fields.stamp(message.header) for _, message in bag.messages(["/odom"]) if message]
        assert "cut short" in bag.damage or "damaged" in bag.damage
    assert len(stamps) > (share - 0.1) * COUNT
    assert np.allclose(stamps, 100 + 0.1 * np.arange(len(stamps)))
    assert path.read_bytes().rstrip(b"\0") == kept.rstrip(b"\0")


def test_messages_longer_than_a_page_are_recovered(tmp_path):
    random = np.random.default_rng(0)
    scans = [random.random(random.integers(100, 5000)).astype("f") for _ in range(60)]
    write_bag(
        tmp_path / "bag",
        [scan_message(Laser(), 9.0 + n, r) for n, r in enumerate(scans)],
        "SQLITE3",
    )
    (path,) = tmp_path.glob("bag/*.db3")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with open_bag(tmp_path / "bag") as bag:
        found = [message for _, message in bag.messages(["/scan"])]
    assert len(found) > 30
    assert all(np.array_equal(m.ranges, scans[m.header.stamp.sec - 9]) for m in found)


@pytest.mark.parametrize("metadata", ["missing", "empty", "whole"])
def test_replay_warns_of_a_cut_folder(metadata, files, tmp_path, capsys):
    shutil.copytree(files["mcap"].parent, bag := tmp_path / "bag")
    (bag / files["mcap"].name).write_bytes(files["mcap"].read_bytes()[:500_000])
    if metadata != "whole":
        (bag / "metadata.yaml").unlink() if metadata == "missing" else (
            bag / "metadata.yaml"
        ).write_text("")
    assert main(["replay", str(bag), "--out", str(tmp_path), "--no-report"]) == 0
    assert "cut short" in capsys.readouterr().err
    assert len((tmp_path / "trajectory.csv").read_text().splitlines()) > 500


@pytest.mark.parametrize("kind", ["mcap", "sqlite", "ros1"])
def test_any_short_stump_opens_or_is_refused_in_words(kind, files, tmp_path):
    for size in (0, 5, 20, 60, 300, 4100, 9000):
        (path := tmp_path / files[kind].name).write_bytes(files[kind].read_bytes()[:size])
        try:
            with open_bag(path) as bag:
                assert len([*bag.messages(bag.topics)]) < 20
        except UserError as error:
            refusal = str(error)
        else:
            refusal = "cannot read"
        assert "cannot read" in refusal
