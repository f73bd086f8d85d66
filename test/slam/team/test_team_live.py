"""The real node with a team, over real DDS."""

import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from ekf_slam_ros.geometry.pose import poses_at
from ekf_slam_ros.io.maps.map_file import load_map
from ekf_slam_ros.io.messages import fields
from ekf_slam_ros.io.messages.detectors import MARKER_ARRAY
from ekf_slam_ros.io.messages.robot_messages import TRANSFORMS
from ekf_slam_ros.sim.messages import drive_messages
from ekf_slam_ros.sim.scenarios import circle
from ekf_slam_ros.sim.team import TEAMS, simulate_team, team_messages
from support import hosts
from support.live import LATCHED, POSE, interface
from support.teams import TRIO, changed

SHORT = changed(TRIO, *"abc", route=circle(6.0, 0.4, 1.5))


def play(peer, messages):
    """In step with the node."""
    poses = {name: peer.listen(f"/{name}/ekf_slam/pose", POSE) for name in "abc"}
    for topic in {m.topic for m in messages if m.topic.endswith("tf_static")}:
        peer.publishers[topic] = peer.node.create_publisher(interface(TRANSFORMS), topic, LATCHED)
    peer.connect(messages)
    for message in messages:
        heard = poses.get(message.topic.split("/")[1], [])
        count = len(heard)
        peer.send(message)
        if message.topic.endswith("tf_static"):
            peer.idle(0.5)
        if message.topic.endswith("/odom"):
            peer.wait(lambda heard=heard, count=count: len(heard) > count)
    peer.idle(1.5)
    return poses


def assert_near_truth(poses, drives):
    for name, heard in poses.items():
        place = fields.planar_pose(heard[-1].pose.pose, print)
        assert len(heard) == len(drives[name].truth)
        assert math.dist(place[:2], drives[name].truth[-1, 1:3]) < 0.3


def children(heard):
    return {(t.header.frame_id, t.child_frame_id) for message in heard for t in message.transforms}


def test_each_robot_gets_its_pose_path_and_transform(peer, tmp_path):
    drives, tf = simulate_team(SHORT, 0), peer.listen("/tf", TRANSFORMS)
    drawn = peer.listen("/ekf_slam/robots", MARKER_ARRAY)
    paths = peer.listen("/b/ekf_slam/path", "nav_msgs/msg/Path", 5)
    peer.start(SHORT.parameters() | {"map.save": str(tmp_path / "map.yaml")})
    peer.diagnosis("b odometry", "/b/odom is silent")
    assert_near_truth(play(peer, team_messages(drives)), drives)
    assert children(tf) == {("map", f"{name}/odom") for name in "abc"}
    assert len(paths[-1].poses) > 50
    assert [marker.text for marker in drawn[-1].markers if marker.ns == "names"] == ["a", "b", "c"]
    peer.diagnosis("c filter", "running")
    assert peer.call("/ekf_slam/save_map").success
    assert {item.id for item in load_map(tmp_path / "map.yaml").landmarks} <= {*range(20)}
    assert "s of a, b, c in" in peer.call("/ekf_slam/optimize").message
    assert peer.call("/ekf_slam/reset").success
    peer.diagnosis("c filter", "no pose yet")


@pytest.mark.slow
def test_robots_with_tf_topics_of_their_own_and_the_same_frame_names(peer):
    team = changed(SHORT, "b", camera=replace(SHORT.members["b"].camera, position=(-0.5, 0.3, 0.0)))
    drives = simulate_team(team, 0)
    messages = [
        replace(m, topic=f"/{name}{m.topic}")
        for name in drives
        for m in drive_messages(drives[name])
    ]
    heard = {name: peer.listen(f"/{name}/tf", TRANSFORMS) for name in drives}
    peer.start(team.parameters())
    assert_near_truth(play(peer, sorted(messages, key=lambda message: message.arrival)), drives)
    assert all(children(own) == {("map", "odom")} for own in heard.values())


@pytest.mark.slow
def test_a_shared_parameter_changes_live_for_those_without_their_own(peer):
    peer.start(SHORT.parameters() | {"b.markers.max_range": 50.0})
    value = {"name": "markers.max_range", "value": {"type": 3, "double_value": 0.1}}
    change = peer.call(
        "/ekf_slam/set_parameters", "rcl_interfaces/srv/SetParameters", {"parameters": [value]}
    )
    assert change.results[0].successful
    play(peer, team_messages(simulate_team(SHORT, 0))[:120])
    statuses = {s.name: {v.key for v in s.values} for s in peer.heard["/diagnostics"][-1].status}
    ignoring = [
        "sightings dropped: beyond max_range" in statuses[f"ekf_slam: {n} markers"] for n in "abc"
    ]
    assert ignoring == [True, False, True]


@pytest.mark.slow
def test_the_live_simulator_drives_a_team(peer):
    poses = peer.listen("/c/ekf_slam/pose", POSE)
    peer.start(TEAMS["team"].parameters(), "-p", "use_sim_time:=true")
    command = [
        sys.executable,
        "-m",
        "ekf_slam_ros",
        "simulator",
        "--ros-args",
        "-p",
        "scenario:=team",
    ]
    with subprocess.Popen([*command, "-p", "speed:=2"]) as simulator:
        try:
            peer.wait(lambda: poses and poses[-1].pose.covariance[35] < 0.1)
        finally:
            simulator.kill()


@pytest.mark.slow
def test_a_link_cut_for_30_s_holds_up_nobody_and_the_robot_recovers(tmp_path, figure):
    heard, drives = hosts.drive_with_a_cut(tmp_path, "b", 8, 38, 55), simulate_team(hosts.TEAM, 0)

    def rate(name, start, end):
        return ((heard[name][:, 0] >= start) & (heard[name][:, 0] < end)).sum() / (end - start)

    assert rate("b", 9, 38) == 0
    for name in "ac":
        assert figure(f"poses a second during the cut, {name}", rate(name, 8, 38)) == pytest.approx(
            10, rel=0.02
        )
    figure(
        "seconds until the lost robot hears its pose", heard["b"][heard["b"][:, 0] > 38][0, 0] - 38
    )
    assert rate("b", 48, 54) == pytest.approx(10, rel=0.1)
    for name, rows in heard.items():
        gaps = rows[-50:, 2:] - poses_at(drives[name].truth, rows[-50:, 1])[:, :2]
        assert figure(f"error after the cut, {name}", np.linalg.norm(gaps, axis=1).max()) < 0.3
