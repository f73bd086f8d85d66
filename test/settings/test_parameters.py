import runpy
from pathlib import Path

import pytest

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.io.text.params_file import parse_overrides, read_parameters
from ekf_slam_ros.io.text.params_writer import format_parameters
from ekf_slam_ros.settings.parsing import effective_parameters, parse_settings
from ekf_slam_ros.sim.scenarios import SCENARIOS

CONFIG = Path(__file__).parents[2] / "config"


def read(tmp_path, text):
    (tmp_path / "p.yaml").write_text(text)
    return parse_settings(read_parameters(tmp_path / "p.yaml"))


@pytest.mark.parametrize("path", sorted(CONFIG.rglob("*.yaml")), ids=lambda path: path.name)
def test_shipped_files_are_valid_for_any_node_name(path):
    assert "\n/**:\n" in path.read_text()
    assert parse_settings(read_parameters(path)).sensors


def test_shipped_defaults_and_demo_match_the_code():
    assert parse_settings(read_parameters(CONFIG / "ekf_slam.yaml")) == parse_settings()
    demo = parse_settings(SCENARIOS["demo"].parameters())
    assert parse_settings(read_parameters(CONFIG / "demo.yaml")) == demo


@pytest.mark.parametrize(
    ("assignment", "words"),
    [
        ("odometry.yaw_per_metre:=1", "did you mean 'odometry.yaw_per_meter'"),
        ("odometery.topic:=a", "did you mean 'odometry.topic'"),
        ("marker.range_stddev:=1", "did you mean 'markers.range_stddev'"),
        ("markers.range_stdev:=1", "did you mean 'markers.range_stddev'"),
        ("range_stddev:=1", "range_stddev'\\?"),
        ("Mod:=slam", "did you mean 'mode'"),
        ("mode:=slamm", "one of slam, localization"),
        ("mode:=localization", "map.load"),
        ("markers.range_stddev:=-1", "from 0"),
        ("markers.range_stddev:=.nan", "a number"),
        ("markers.range_stddev:=true", "a number"),
        ("calibrate:=2", "true or false"),
        ("initial_pose:=[1, 2]", "3 values"),
        ("datum:=[91, 0, 0]", "latitude"),
        ("sensors:=[a, a]", "twice"),
        ("sensors:=[map]", "cannot be a sensor"),
        ("markers.tag_ids:=[1]", "equally long"),
        ("mode=slam", "name:=value"),
        ("datum:=[1,", "not valid YAML"),
        ("datum:=&a [*a]", "limit"),
    ],
)
def test_mistakes_are_named(assignment, words):
    with pytest.raises(UserError, match=words):
        parse_settings(parse_overrides([assignment]))


def test_numbers_in_any_spelling_and_blocks_left_out(tmp_path):
    settings = read(
        tmp_path,
        "/**:\n  ros__parameters:\n    use_sim_time: true\n    transform_rate: 30\n"
        "    initial_pose: [1, 0.5, 1e-3]\n    sensors: [cam1]\n    gps: {topic: x}\n"
        "    cam2.range_stddev: 1\n    cam1_old: {topic: y, fov: 1}\n    mode: mapping\n"
        "ekf_slam:\n  ros__parameters: {mode: slam}\n"
        "amcl:\n  ros__parameters: {alpha1: 0.2}\n",
    )
    assert (settings.transform_rate, settings.initial_pose) == (30.0, (1.0, 0.5, 0.001))
    assert (settings.mode, list(settings.sensor)) == ("slam", ["cam1"])


@pytest.mark.parametrize("text", ["", "mode: slam", "/**:\n  ros_parameters: {mode: slam}"])
def test_a_file_without_the_ros_wrapping_is_explained(text, tmp_path):
    with pytest.raises(UserError, match="ros__parameters"):
        read(tmp_path, text)


def test_written_files_read_back_the_same(tmp_path):
    settings = parse_settings({"map.save": 'a: "b"\n#é', "markers.range_stddev": 1e-7})
    values = {k: v for k, v in effective_parameters(settings).items() if v is not None}
    assert read(tmp_path, format_parameters(values, ["one\nmode: x"], ["datum"])) == settings


def test_the_reference_is_up_to_date(capsys):
    runpy.run_path(CONFIG.parent / "scripts" / "write_parameter_reference.py", run_name="__main__")
    assert capsys.readouterr().out == (CONFIG.parent / "docs/reference/parameters.md").read_text(
        "utf-8"
    )


def test_a_file_as_windows_saves_it(tmp_path):
    text = "My robot\r\n\r\n/**:\r\n  ROS__Parameters:\r\n\r\n    Mode: SLAM\r\n"
    text += "    Markers:\r\n      Range_Stddev: 0,05\r\n"
    (tmp_path / "p.yaml").write_bytes(text.encode("utf-16"))
    assert parse_settings(read_parameters(tmp_path / "p.yaml")) == parse_settings(
        {"markers.range_stddev": 0.05}
    )
    for ambiguous in ({"markers.max_range": "1,000"}, {"mode": "slam", "Mode": "mapping"}):
        with pytest.raises(UserError):
            parse_settings(ambiguous)


@pytest.mark.parametrize(
    ("keys", "node", "read", "words"),
    [
        (["ekf_slam", "/**"], None, 2, None),
        (["/**", "/r1/ekf_slam"], None, 1, "/r1/ekf_slam do not apply"),
        (["/**", "/r1/ekf_slam"], "r1/ekf_slam", 2, None),
        (["amcl", "/r1/**", "/r1/ekf_slam"], None, 3, "only if it is /r1/ekf_slam"),
        (["slam_node"], None, 1, "only if it is /slam_node"),
        (["/r1/ekf_slam", "/r2/ekf_slam"], None, None, "with --node"),
        (["ekf_slam"], "/r1/ekf_slam", None, "none for /r1/ekf_slam"),
    ],
)
def test_which_block_is_read(keys, node, read, words, tmp_path):
    path, said = tmp_path / "p.yaml", []
    blocks = (f"{k}: {{ros__parameters: {{path_length: {n}}}}}" for n, k in enumerate(keys, 1))
    path.write_text("\n".join(blocks))
    try:
        found = read_parameters(path, node, said.append)["path_length"]
    except UserError as error:
        found, said = None, [str(error)]
    assert found == read
    assert [words in text for text in said] == [True] * bool(words)
