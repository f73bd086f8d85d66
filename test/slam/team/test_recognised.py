"""With nothing set, a bag of robots that see each other is run as a team."""

from argparse import Namespace
from dataclasses import replace

import pytest

from ekf_slam_ros.cli.console import parameters_for
from ekf_slam_ros.io.bags.survey import survey
from ekf_slam_ros.replay import replay
from ekf_slam_ros.report.scores import path_error
from ekf_slam_ros.settings.parsing import parse_settings
from ekf_slam_ros.sim.bags import MemoryBag
from ekf_slam_ros.sim.team import TEAMS, simulate_team, team_messages

IDS = {"a.marker_id": "1001", "b.marker_id": "1002", "c.marker_id": "1003"}


def short(name):
    """The first 40 s or so."""
    drives = simulate_team(TEAMS[name], 0)
    return drives, [item for item in team_messages(drives) if item.arrival < 1040.0]


def found(messages, *overrides):
    arguments = Namespace(params=None, node=None, overrides=[*overrides])
    return parameters_for(MemoryBag(messages), arguments)


@pytest.mark.parametrize("name", TEAMS)
def test_each_robot_is_known_by_how_its_marker_moves(name):
    assert found(short(name)[1]).items() >= IDS.items()


def test_the_team_is_replayed_in_one_frame():
    drives, messages = short("leapfrog")
    result = replay(MemoryBag(messages), parse_settings(found(messages)))
    assert not result.map.landmarks
    for name, drive in drives.items():
        assert path_error(result.runs[name].trajectory[-100:], drive.truth, fit=False) < 1.0


def test_robots_that_see_only_landmarks_are_no_team(capsys):
    def without_robots(item):
        markers = [own for own in item.fields["markers"] if own["id"] < 1000]
        return replace(item, fields={"markers": markers})

    messages = [without_robots(m) if "markers" in m.fields else m for m in short("team")[1]]
    assert "robots" not in found(messages)
    assert "using one robot of several" in capsys.readouterr().err


def test_naming_a_topic_picks_one_robot():
    assert "robots" not in found(short("team")[1], "odometry.topic:=/b/odom")


def test_init_writes_the_ids():
    assert survey(MemoryBag(short("leapfrog")[1])).values.items() >= IDS.items()
