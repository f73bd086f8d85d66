"""The real node, with nothing set and nobody watching."""

import math
import re
from dataclasses import replace

import pytest

from ekf_slam_ros.io.maps.map_file import load_map
from ekf_slam_ros.sim.drive import START_TIME, simulate
from ekf_slam_ros.sim.messages import drive_messages
from ekf_slam_ros.sim.scenarios import SCENARIOS
from support.bench import parked
from support.causes import MISTAKES, run
from support.live import LATCHED, needs
from support.neighbours import bystanders

lifecycle = pytest.importorskip("lifecycle_msgs.msg")
State, Transition = lifecycle.State, lifecycle.Transition


def set_text(peer, name, text):
    change = {"parameters": [{"name": name, "value": {"type": 4, "string_value": text}}]}
    service = "rcl_interfaces/srv/SetParameters"
    return peer.call("/ekf_slam/set_parameters", service, change).results[0]


def get(peer, name):
    service = "rcl_interfaces/srv/GetParameters"
    return peer.call("/ekf_slam/get_parameters", service, {"names": [name]}).values[0]


def last_place(peer):
    position = peer.heard["/ekf_slam/pose"][-1].pose.pose.position
    return position.x, position.y


def test_a_laser_is_found_among_what_other_nodes_publish(peer):
    office = SCENARIOS["office"]
    drive = simulate(replace(office, route=office.route[:2]), 0)
    messages = sorted(drive_messages(drive) + bystanders(drive), key=lambda item: item.arrival)
    peer.start()
    for message in messages:
        peer.advertise(message)
    peer.wait(lambda: all(peer.publishers[t].get_subscription_count() for t in ("/odom", "/scan")))
    peer.idle(1.0)
    for message in messages:
        peer.send(message)
        if message.topic == "/odom":
            peer.idle(0.02 if "sensor 'laser' reads" in peer.log else 0.1)
    assert math.dist(last_place(peer), drive.truth[-1, 1:3]) < 0.3
    assert peer.diagnosis("laser", "receiving")
    assert re.findall(r"sensor '(\w+)' reads", peer.log) == ["laser"]
    assert peer.diagnosis("markers", "nobody publishes it").level == b"\0"
    assert [*get(peer, "sensors").string_array_value] == ["gps", "markers", "laser"]
    assert get(peer, "laser.topic").string_value == "/scan"


def test_swapped_axes_are_mended_while_driving(peer):
    messages = MISTAKES["optical_axes_in_camera_link"][1](0).messages
    messages = sorted(messages, key=lambda item: item.arrival)
    messages = [message for message in messages if message.arrival < START_TIME + 40]
    localized = peer.listen("/ekf_slam/localized", "std_msgs/msg/Bool", LATCHED)
    peer.start()
    peer.connect(messages)
    peer.idle(1.0)
    peer.play(messages[:-20])
    peer.diagnosis("set-up", "mended: sensor_axes")
    peer.play(messages[-20:])
    assert math.dist(last_place(peer), run(messages, {}, kept=()).trajectory[-1, 1:3]) < 0.01
    assert localized[-1].data
    assert get(peer, "markers.optical").bool_value


def test_an_odometry_that_stalls_gives_way_to_the_robots_other_one(peer):
    mistake = MISTAKES["several_odometry_topics"][1](0)
    messages = sorted(mistake.messages, key=lambda item: item.arrival)
    messages = [message for message in messages if message.arrival < START_TIME + 25]
    peer.start()
    for message in messages:
        peer.advertise(message)
    peer.wait(lambda: peer.publishers["/wheel/odom"].get_subscription_count())
    for message in messages:
        peer.send(message)
        if message.topic == "/odom":  # in real time until it has been discovered, and then twice
            peer.idle(0.1 if "not using /wheel/odom" in peer.log else 0.2)
    assert get(peer, "odometry.topic").string_value == "/wheel/odom"
    assert not peer.publishers["/odom"].get_subscription_count()
    assert math.dist(last_place(peer), mistake.drive.truth[124, 1:3]) < 0.6


def test_the_map_is_frozen_changed_and_searched_without_a_restart(peer, tmp_path):
    path = tmp_path / "map.yaml"
    peer.start({"sensors": ["markers"]})
    localized = peer.listen("/ekf_slam/localized", "std_msgs/msg/Bool", LATCHED)
    status = peer.listen("/ekf_slam/status", "diagnostic_msgs/msg/DiagnosticStatus", LATCHED)
    peer.wait(lambda: localized and status)
    assert (localized[-1].data, status[-1].level) == (False, b"\1")
    peer.play(parked())
    peer.wait(lambda: localized[-1].data and status[-1].message.startswith("localized"))
    assert float({item.key: item.value for item in status[-1].values}["deviation"]) < 0.1

    assert set_text(peer, "map.save", str(path)).successful
    assert set_text(peer, "mode", "localization").successful
    peer.wait(path.exists)
    assert "cannot read" in set_text(peer, "map.load", str(tmp_path / "none.yaml")).reason
    assert (get(peer, "mode").string_value, get(peer, "map.load").string_value) == (
        "localization",
        "",
    )
    peer.call("/ekf_slam/relocalize", "std_srvs/srv/Empty")
    peer.wait(lambda: not localized[-1].data)
    peer.play(parked(103.0, tags={1: (3.0, 1.0), 2: (2.0, -2.0), 9: (1.0, 1.0)}))
    peer.wait(lambda: localized[-1].data)
    assert "does not change the map" in peer.call("/ekf_slam/save_map").message
    assert [item.id for item in load_map(path).landmarks] == [1, 2, 3]
    assert [item.data for item in localized] == [False, True, False, True]


def change_state(peer, transition):
    request = {"transition": {"id": transition}}
    done = peer.call("/ekf_slam/change_state", "lifecycle_msgs/srv/ChangeState", request).success
    return done, peer.call("/ekf_slam/get_state", "lifecycle_msgs/srv/GetState").current_state.id


def test_a_manager_that_configures_a_running_node_is_refused(peer):
    peer.start()
    assert change_state(peer, Transition.TRANSITION_CONFIGURE) == (
        False,
        State.PRIMARY_STATE_ACTIVE,
    )
    peer.play(parked(steps=3))


def test_a_lifecycle_manager_takes_it_through_every_transition(peer, tmp_path):
    needs("bond")
    path = tmp_path / "map.yaml"
    path.write_text("landmarks: [{id: 1")
    given = {
        "autostart": False,
        "sensors": ["markers"],
        "map.load": str(path),
        "map.save": str(path),
    }
    peer.start(given, waits=False)
    poses, bond = peer.heard["/ekf_slam/pose"], peer.listen("/bond", "bond/msg/Status")
    localized = peer.listen("/ekf_slam/localized", "std_msgs/msg/Bool", LATCHED)
    unconfigured, inactive = State.PRIMARY_STATE_UNCONFIGURED, State.PRIMARY_STATE_INACTIVE
    assert change_state(peer, Transition.TRANSITION_CONFIGURE) == (False, unconfigured)
    assert "not valid YAML" in peer.log
    path.unlink()

    for start in (100.0, 200.0):
        assert change_state(peer, Transition.TRANSITION_CONFIGURE) == (True, inactive)
        poses.clear()
        peer.connect(parked())
        for message in parked(start, 5):
            peer.send(message)
        peer.idle(0.3)
        assert not poses
        assert change_state(peer, Transition.TRANSITION_ACTIVATE) == (
            True,
            State.PRIMARY_STATE_ACTIVE,
        )
        peer.play(parked(start + 1))
        peer.wait(lambda: localized[-1].data)
        assert (bond[-1].id, bond[-1].active) == ("ekf_slam", True)
        assert change_state(peer, Transition.TRANSITION_DEACTIVATE) == (True, inactive)
        peer.wait(lambda: path.exists() and not (localized[-1].data or bond[-1].active))
        assert change_state(peer, Transition.TRANSITION_CLEANUP) == (True, unconfigured)
        peer.wait(lambda: not peer.publishers["/odom"].get_subscription_count())
    shutdown = Transition.TRANSITION_UNCONFIGURED_SHUTDOWN
    assert change_state(peer, shutdown) == (True, State.PRIMARY_STATE_FINALIZED)
    assert len(load_map(path).landmarks) == 3
    assert "Traceback" not in peer.log
