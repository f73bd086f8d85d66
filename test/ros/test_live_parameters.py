"""The live node reads a file as `replay` does, and takes back its own dump."""

import sys

import pytest
import yaml

from ekf_slam_ros.io.text.params_file import read_parameters
from ekf_slam_ros.settings.parsing import effective_parameters, parse_settings

parameter = pytest.importorskip("rclpy.parameter")

SERVICES = "rcl_interfaces/srv/"
AWKWARD = """\
noise: &noise {range_stddev: 0.07, bearing_stddev: 1e-7}
ekf_slam:
  ros__parameters:
    mode: mapping
    transform_rate: 5
/**:
  ros__parameters:
    mode: slam
    initial_pose: [1, 0.5, 1e-7]
    datum: null
    sensors: [front, rear]
    front: *noise
    rear: {<<: *noise, range_stddev: 0.2, only_ids: [1, tag_*], ignore_ids: []}
/r1/ekf_slam:
  ros__parameters: {transform_rate: 7}
"""
TEAM = "/**:\n  ros__parameters: {robots: [a, b], a.marker_id: 5, b.markers.fov: 1.0, sensors: %s}"


def start(peer, text, *words):
    (path := peer.folder / "given.yaml").write_text(text)
    if peer.process:
        peer.process.terminate()
        peer.process.wait(30)
    node = sys.executable, "-m", "ekf_slam_ros", "node"
    peer.spawn(*node, "--ros-args", "--params-file", path, *words)
    peer.wait(lambda: "settings:" in peer.log)
    return path


def dump(peer, node):
    """The values, and the text that `ros2 param dump` makes of them."""
    names = peer.call(f"{node}/list_parameters", f"{SERVICES}ListParameters").result.names
    found = peer.call(f"{node}/get_parameters", f"{SERVICES}GetParameters", {"names": names})
    values = dict(zip(names, map(parameter.parameter_value_to_python, found.values), strict=True))
    tree = {}
    for name, value in values.items():
        *groups, last = name.split(".")
        branch = tree
        for group in groups:
            branch = branch.setdefault(group, {})
        branch[last] = value
    return values, yaml.dump({node: {"ros__parameters": tree}}, default_flow_style=False)


def refusals(peer, node, messages):
    found = peer.call(f"{node}/set_parameters", f"{SERVICES}SetParameters", parameters=messages)
    return [
        (m.name, r.reason) for m, r in zip(messages, found.results, strict=True) if not r.successful
    ]


def load(peer, node, text):
    """As `ros2 param load` does."""
    (path := peer.folder / "load.yaml").write_text(text)
    found = parameter.parameter_dict_from_yaml_file(str(path), True, target_nodes=[node])
    return refusals(peer, node, [*found.values()])


@pytest.mark.parametrize(("space", "rate"), [("", 5.0), ("/r1", 7.0)])
def test_the_node_and_replay_read_an_awkward_file_alike(space, rate, peer):
    path, warnings = start(peer, AWKWARD, "-r", f"__ns:={space or '/'}"), []
    offline = parse_settings(read_parameters(path, f"{space}/ekf_slam", warnings.append))
    assert parse_settings(dump(peer, f"{space}/ekf_slam")[0]) == offline
    assert (offline.mode, offline.transform_rate) == ("slam", rate)
    assert offline.initial_pose == (1, 0.5, 1e-7)
    assert [own.range_stddev for own in offline.sensor.values()] == [0.07, 0.2]
    assert offline.sensor["rear"].only_ids == ("1", "tag_*")
    assert "ROS 2's own parser refuses" in warnings[0]
    assert "do not apply" in warnings[1]
    assert "do not apply" in peer.log


@pytest.mark.parametrize("words", [(), ("-p", "sensors:=[]")])
def test_no_sensors(words, peer):
    start(peer, f"/**:\n  ros__parameters:\n    sensors: {'[gps]' if words else '[]'}\n", *words)
    assert not parse_settings(dump(peer, "/ekf_slam")[0]).sensors


def test_a_file_for_another_node_is_named(peer):
    path = start(peer, "ekf_slam_node:\n  ros__parameters: {mode: mapping}\n")
    peer.wait(lambda: f"{path} has blocks for ekf_slam_node, but none for /ekf_slam" in peer.log)


@pytest.mark.parametrize("text", [AWKWARD, TEAM % "[markers]", TEAM % "[]"], ids=range(3))
def test_the_node_starts_from_its_own_dump_and_loads_it(text, peer):
    start(peer, text, "-r", "__node:=first")
    change = "/first: {ros__parameters: {odometry: {along_per_meter: %s}}}"
    assert not load(peer, "/first", change % 0.25)
    values, dumped = dump(peer, "/first")
    assert {v for k, v in values.items() if k.endswith("along_per_meter")} == {0.25}
    assert not load(peer, "/first", change % 0.5)
    assert not load(peer, "/first", dumped)
    assert dump(peer, "/first")[0] == values
    [(name, reason)] = load(peer, "/first", dumped.replace("filter: invariant", "filter: ekf"))
    assert (name, "read-only" in reason) == ("filter", True)

    path = start(peer, dumped.replace("/first", "/second"), "-r", "__node:=second")
    assert dump(peer, "/second")[0] == values
    offline = effective_parameters(parse_settings(read_parameters(path)))
    assert {name: None if v == [] else v for name, v in offline.items()}.items() <= values.items()
