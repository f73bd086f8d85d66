"""Simulated robots and the node on hosts of their own: network namespaces on one private bridge.

As a program, this is one robot: NAME START SECONDS OUT.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from ekf_slam_ros.io.messages import fields
from ekf_slam_ros.io.text.params_writer import format_parameters
from ekf_slam_ros.sim.drive import START_TIME
from ekf_slam_ros.sim.team import simulate_team, team_messages
from support.data import ROOT
from support.teams import TRIO

TEAM = replace(TRIO, members={k: replace(v, route=[*v.route] * 2) for k, v in TRIO.members.items()})
# Shared memory would pass by the cut link.
_DDS = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET", "FASTDDS_BUILTIN_TRANSPORTS": "UDPv4"}


def host(name):
    return f"ekf{os.getpid()}{name}"


def ip(where, *words):
    subprocess.run(["ip", "-n", host(where), *words], check=True)


@contextmanager
def network(robots):
    if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", host("hub")]).returncode:
        pytest.skip("network namespaces need root and iproute2")
    try:
        ip("hub", "link", "add", "net", "type", "bridge", "mcast_snooping", "0")
        for name in robots:
            subprocess.run(["ip", "netns", "add", host(name)], check=True)
            ip(
                "hub",
                "link",
                "add",
                f"to-{name}",
                "type",
                "veth",
                "peer",
                "net",
                "netns",
                host(name),
            )
            ip("hub", "link", "set", f"to-{name}", "master", "net", "up")
        for number, name in enumerate(["hub", *robots], 1):
            ip(name, "address", "add", f"10.77.0.{number}/24", "dev", "net")
            ip(name, "link", "set", "net", "up")
            ip(name, "link", "set", "lo", "up")
            ip(name, "route", "add", "224.0.0.0/4", "dev", "net")
        yield
    finally:
        for name in ("hub", *robots):
            subprocess.run(["ip", "netns", "delete", host(name)])


@contextmanager
def running(where, *arguments):
    paths = os.pathsep.join([str(ROOT / "test"), str(ROOT), os.environ.get("PYTHONPATH", "")])
    variables = os.environ | _DDS | {"PYTHONPATH": paths, "ROS_LOCALHOST_ONLY": "0"}
    command = ["ip", "netns", "exec", host(where), sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, env=variables) as process:
        try:
            yield process
        finally:
            process.kill()


def drive_with_a_cut(folder, robot, cut, restored, seconds):
    """By robot, the poses that reached it, as rows of arrival, stamp, x and y."""
    mounts = {"markers.mount": [0.2, 0.1, 0.0]}
    (folder / "team.yaml").write_text(format_parameters(TEAM.parameters() | mounts))
    node = "-m", "ekf_slam_ros", "node", "--ros-args", "--params-file", folder / "team.yaml"
    with network(TEAM.members), ExitStack() as stack:
        start = time.time() + 15
        stack.enter_context(running("hub", *node))
        robots = [
            stack.enter_context(
                running(name, "-m", "support.hosts", name, start, seconds, folder / name)
            )
            for name in TEAM.members
        ]
        for moment, state in ((cut, "down"), (restored, "up")):
            time.sleep(start + moment - time.time())
            ip("hub", "link", "set", f"to-{robot}", state)
        assert not any(process.wait(seconds + 60) for process in robots)
    return {name: np.array(json.loads((folder / name).read_text())) for name in TEAM.members}


def main(name, start, seconds, out):
    import rclpy

    from ekf_slam_ros.ros.messages import interface, make

    rclpy.init()
    node, start, heard = rclpy.create_node(name), float(start), []

    def hear(message):
        place = message.pose.pose.position
        heard.append([time.time() - start, fields.stamp(message.header), place.x, place.y])

    kind = interface("geometry_msgs/msg/PoseWithCovarianceStamped")
    node.create_subscription(kind, f"/{name}/ekf_slam/pose", hear, 10)
    messages = team_messages({name: simulate_team(TEAM, 0)[name]})
    messages = [
        m
        for m in messages
        if name in m.topic.split("/") and m.arrival < START_TIME + float(seconds)
    ]
    kinds = {message.topic: message.type for message in messages}
    publishers = {
        topic: node.create_publisher(interface(k), topic, 10) for topic, k in kinds.items()
    }
    executor = rclpy.get_global_executor()
    executor.add_node(node)
    for message in messages:
        while (left := start + message.arrival - START_TIME - time.time()) > 0:
            executor.spin_once(left)
        publishers[message.topic].publish(make(message.type, message.fields))
    Path(out).write_text(json.dumps(heard))


if __name__ == "__main__":
    main(*sys.argv[1:])
