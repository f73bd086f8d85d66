"""The example world in real Gazebo, with the live node over DDS, driven as the manual says."""

import math
import os
import re
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
import yaml

from ekf_slam_ros.io.maps.map_file import load_map
from ekf_slam_ros.io.messages import fields
from ekf_slam_ros.io.messages import message_fields as build
from ekf_slam_ros.io.messages.robot_messages import ODOMETRY, TRANSFORMS
from ekf_slam_ros.io.text.params_file import read_parameters
from ekf_slam_ros.report.scores import path_error
from ekf_slam_ros.sim.messages import Message
from ekf_slam_ros.slam.inputs.records import UNKNOWN_VARIANCE
from support.data import ROOT
from support.marker_field import MARKERS, SENSORS, WORLD

TRUTH = {
    "ros_topic_name": "/truth",
    "gz_topic_name": "/rover/truth",
    "ros_type_name": ODOMETRY,
    "gz_type_name": "gz.msgs.Odometry",
    "direction": "GZ_TO_ROS",
}


def rows(messages):
    found = []
    for message in messages:
        place, turn = message.pose.pose.position, message.pose.pose.orientation
        found.append(
            (fields.stamp(message.header), place.x, place.y, 2 * math.atan2(turn.z, turn.w))
        )
    return np.array(found)


def turned(path, start, end):
    return np.diff(np.interp([start, end], path[:, 0], np.unwrap(path[:, 3])))[0]


def mounts():
    links = [
        build.transform(
            0, "rover/base_link", f"rover/base_link/{name}", build.planar_pose((0, 0, 0))
        )
        for name in SENSORS
    ]
    for link, place in zip(links, SENSORS.values(), strict=True):
        link["transform"]["translation"] = build.vector(place)
    return Message(0.0, "/tf_static", TRANSFORMS, {"transforms": links})


@pytest.fixture
def world(gazebo, peer, tmp_path):
    pytest.importorskip("ros_gz_interfaces.msg")
    (tmp_path / "truth.yaml").write_text(yaml.safe_dump([TRUTH]))
    relay = [sys.executable, "-m", "gazebo_runs.relay", ROOT / "gazebo" / "bridge.yaml"]
    with (
        gazebo.simulation(WORLD, tmp_path / "gazebo.log", seed=0),
        subprocess.Popen([*relay, tmp_path / "truth.yaml"]) as process,
    ):
        try:
            yield lambda paused: gazebo.set_paused("marker_field", paused)
        finally:
            peer.leave()
            process.kill()


@pytest.mark.slow
def test_the_documented_drive(world, peer, tmp_path, figure):
    manual = (ROOT / "docs" / "gazebo.md").read_text()
    topic, kind, twist = re.search(r'ros2 topic pub (\S+) (\S+) "(.*)"', manual).groups()
    command = Message(0.0, topic, kind, yaml.safe_load(twist))
    truth, wheels = peer.listen("/truth", ODOMETRY), peer.listen("/odom", ODOMETRY)
    tf = peer.listen("/tf", TRANSFORMS)
    given = read_parameters(ROOT / "config" / "gazebo.yaml")
    peer.start(given | {"map.save": str(tmp_path / "map.yaml")}, "-p", "use_sim_time:=true")
    with suppress(PermissionError):  # starved by the other tests, it would thin the fixes
        os.setpriority(os.PRIO_PROCESS, peer.process.pid, -10)
    peer.play([mounts(), command])
    world(paused=False)
    peer.diagnosis("filter", "heading unknown")
    for second in range(2, 80, 2):  # a lap and a quarter
        peer.send(command)
        peer.wait(lambda second=second: truth and truth[-1].header.stamp.sec >= second)

    world(paused=True)
    peer.idle(5.0)
    peer.diagnosis("clock", "paused")
    assert {status.level for status in peer.heard["/diagnostics"][-1].status} == {b"\0"}
    assert peer.call("/ekf_slam/save_map").success

    truth, wheels = rows(truth), rows(wheels)
    placed = [m for m in peer.heard["/ekf_slam/pose"] if m.pose.covariance[0] < UNKNOWN_VARIANCE]
    mapped = {item.id: item.mean for item in load_map(tmp_path / "map.yaml").landmarks}
    assert len(placed) > 0.75 * len(wheels)
    assert figure("Gazebo example, path", path_error(rows(placed), truth, fit=False)) < 0.2
    assert mapped.keys() == MARKERS.keys()
    worst = max(math.dist(mapped[key], place[:2]) for key, place in MARKERS.items())
    assert figure("Gazebo example, worst marker", worst) < 0.1
    ratio = turned(truth, 10, 75) / turned(wheels, 10, 75)
    assert figure("Gazebo example, true over reported turn", ratio) == pytest.approx(1, abs=0.02)
    assert min(math.dist(row[1:3], m[:2]) for row in truth for m in MARKERS.values()) > 1.0
    frames = {(link.header.frame_id, link.child_frame_id) for m in tf for link in m.transforms}
    assert frames == {("map", "rover/odom"), ("rover/odom", "rover/base_link")}
