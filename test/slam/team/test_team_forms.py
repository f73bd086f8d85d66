"""A team takes the same forms of input as one robot."""

from dataclasses import replace

import pytest

from ekf_slam_ros.io.messages.odometry import TWIST
from ekf_slam_ros.io.messages.robot_messages import TRANSFORMS
from ekf_slam_ros.report.scores import path_error
from ekf_slam_ros.sim.scenarios import circle
from ekf_slam_ros.sim.team import TEAMS, simulate_team, team_messages
from support.forms import link
from support.runs import run_messages

MEMBERS = TEAMS["team"].members
TEAM = replace(
    TEAMS["team"],
    members={name: replace(MEMBERS[name], route=circle(12.0, 1, 2.0)) for name in "bc"},
)


def odometry_in_tf(item):
    own = item.fields
    links = [link(own["header"], own["child_frame_id"], own["pose"]["pose"])]
    return replace(item, topic="/tf", type=TRANSFORMS, fields={"transforms": links})


def speeds(item):
    header = item.fields["header"] | {"frame_id": item.fields["child_frame_id"]}
    return replace(item, type=TWIST, fields={"header": header} | item.fields["twist"])


def tags_in_tf(item):
    links = [link(m["header"], f"tag36h11:{m['id']}", m["pose"]) for m in item.fields["markers"]]
    return replace(item, topic="/tf", type=TRANSFORMS, fields={"transforms": links})


@pytest.mark.parametrize(
    ("topic", "spell", "given"),
    [
        ("/odom", odometry_in_tf, {"odometry.type": "tf"}),
        ("/odom", speeds, {}),
        ("/detections", tags_in_tf, {"markers.type": "tf"}),
    ],
)
def test_each_robot_does_as_well_as_with_plain_messages(topic, spell, given):
    drives = simulate_team(TEAM, 0)
    plain = team_messages(drives)
    messages = [spell(item) if item.topic.endswith(topic) else item for item in plain]
    result = run_messages(messages, TEAM.parameters() | given)
    twin = run_messages(plain, TEAM.parameters())
    assert len(result.map.landmarks) == len(twin.map.landmarks)
    for name, drive in drives.items():
        ours, theirs = (
            path_error(r.runs[name].trajectory[100:], drive.truth) for r in (result, twin)
        )
        assert ours == pytest.approx(theirs, abs=0.02)
