"""A parameter file that was written for a release goes on working."""

import math

import pytest
import yaml
from promises.interface import RELEASES, dotted, newest_only, outcome, replay, table

from ekf_slam_ros import Slam, UserError

LEARNT_SINCE = ("range_offsets", "sideways_scale", "mount_roll", "mount_pitch")
LEARNT_SINCE += ("range_scale_per_meter", "bearing_scale")
"""No released file can have set these, so they are learnt, as all that is unset is."""


def named(release, sensor, robot=None):
    """The released parameters of a lone robot, or of one in a team, by their full names."""
    found = {}
    for key, item in release["parameters"]["parameters"].items():
        name = key.replace("<sensor>", sensor)
        if robot and (item.get("per_robot") or "<robot>" in key):
            found[f"{robot}.{name.removeprefix('<robot>.')}"] = item
        elif not robot and "<robot>" not in key:
            found[name] = item
    return found


def defaults(parameters):
    return {name: item["default"] for name, item in parameters.items()}


def assert_in_force(given, summary):
    """`summary.json` shows no limit as null, and a sensor's unset topic as what that stands for."""
    expected = {
        name: None if value == math.inf else value
        for name, value in given.items()
        if value or not name.endswith(".topic")
    }
    found = {name: summary["parameters"].get(name, "gone") for name in expected}
    for name in [name for name in found if name.endswith(".learn")]:
        found[name] = [own for own in found[name] if own not in LEARNT_SINCE]
    assert found == expected


@pytest.mark.parametrize("name", ["init.yaml", "tune.yaml", "robot.yaml", "team.yaml"])
def test_a_released_file_takes_effect(name, files):
    given = dotted(yaml.safe_load((files / name).read_text())["/**"]["ros__parameters"])
    is_team = "robots" in given
    summary, rows = replay("team" if is_team else "robot", files / name, files / "out")
    assert_in_force({k: str(v) if "marker_id" in k else v for k, v in given.items()}, summary)
    assert summary["landmarks"] >= 5
    assert all(topic["used"] for topic in summary["topics"].values())
    truth = table("truth_b.csv" if is_team else "truth.csv")
    assert len(rows) == len(truth)


def test_every_default_is_accepted(release, files):
    given = defaults(named(release, "markers") | named(release, "gps"))
    assert_in_force(given, replay("robot", given, files / "out")[0])


def test_every_default_is_accepted_for_one_of_a_team(release, files):
    given = defaults(named(release, "markers", "a")) | {"robots": ["a", "b"]}
    assert_in_force(given, replay("team", given, files / "out")[0])


@pytest.mark.parametrize("robot", [None, "b"])
def test_every_parameter_takes_another_value(release, robot, files):
    """They go to a sensor that the bag lacks. Values that would stop the replay are replaced."""
    parameters = named(release, "spare", robot)
    given = {name: item["other"] for name, item in parameters.items() if "other" in item}
    prefix = f"{robot}." if robot else ""
    given |= {
        f"{prefix}sensors": ["markers", "spare"],
        f"{prefix}spare.use_ids": True,
        f"{prefix}odometry.max_speed": 5.0,
        f"{prefix}base_frame": f"{robot}/base_link" if robot else "base_link",
        f"{prefix}odometry.topic": f"/{robot}/odom" if robot else "/odom",
    }
    given.pop(f"{prefix}odometry.fields.steering", None)  # it excludes `turn_rate`
    given |= {"robots": ["a", "b"]} if robot else {"map.max_landmarks": 100}
    summary, rows = replay("team" if robot else "robot", given, files / "out")
    given.pop(f"{prefix}odometry.learn", None)  # shown as empty, since `calibrate` is off
    assert_in_force(given, summary)
    assert summary["poses"] == len(rows) * (2 if robot else 1)


def test_later_releases_recorded_no_less(release):
    assert dotted(release["live"]).items() <= dotted(RELEASES[-1]["live"]).items()
    newest = RELEASES[-1]["parameters"]["parameters"]
    for name, item in release["parameters"]["parameters"].items():
        assert newest[name]["live"] >= item["live"], name
        assert ("effect" in newest[name]) >= ("effect" in item), name


@newest_only
def test_parameters_still_change_the_estimate(release, files):
    idle = []
    for case, (through, given) in release["parameters"]["cases"].items():
        parameters = named(release, given["sensors"][0])
        base = defaults(parameters) | given
        plain = outcome(through, base, files / "out")
        assert outcome(through, base, files / "out") == plain
        for name, item in parameters.items():
            if item.get("effect") == case:
                changed = outcome(through, base | {name: item["other"]}, files / "out")
                idle += [name] * (changed == plain)
    assert not idle


def test_every_choice_and_limit_is_accepted(release, files):
    refused = []
    for name, item in named(release, "markers").items():
        for value in (*item.get("choices", ()), *item.get("limits", ())):
            given = {name: [value] if item["type"].endswith("[]") else value}
            try:
                Slam(given | ({"map.load": "maps/inline.yaml"} if name == "mode" else {}))
            except UserError as error:
                refused.append(str(error))
    assert not refused
