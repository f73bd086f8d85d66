"""The recorded drives through a changing world, and changes put into real recordings."""

import changes
import pytest

from ekf_slam_ros.replay import replay
from scoring.cases import recordings
from scoring.figures import figures_of
from support.data import recording
from support.recover import near

TWINS = {  # the twin's path error, a kind of change, and of how many subjects
    "rack_moved": (0.06, "moved", 3),
    "survey_typo": (0.04, "displaced", 2),
    "one_id_twice": (0.24, "duplicate", 2),
    "tags_on_carts": (0.24, "moving", 3),
    "base_station_shifted": (0.03, "jump", 1),
    "false_rtk_fix": (0.05, "jump", 1),
    "camera_knocked": (0.07, "knocked", 1),
    "mixed_tag_sizes": (0.19, "size", 7),
}


def case_of(name):
    recording(name)
    return next(case for case in recordings(tuned=False) if case.row == f"plain/{name}")


@pytest.mark.parametrize("name", TWINS)
def test_each_recorded_change_is_named_and_does_no_harm(name):
    twin, kind, count = TWINS[name]
    with case_of(f"faults/{name}").open() as (bag, settings, truth):
        result = replay(bag, settings, trace=True)
        figures = figures_of(bag, result, truth)
    assert figures["path"] < near(twin)
    assert figures["wrong"] <= 0.01
    named = {own["subject"] for own in result.summary["changes"] if own["kind"] == kind}
    assert len(named) >= count


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("woods", changes.moved),
        ("woods", changes.knocked),
        ("mrclam6_robot2", changes.moved),
        ("mrclam6_robot3", changes.moved),
        ("pichi", changes.jumped),
    ],
)
def test_a_change_put_into_a_real_recording_is_named(name, edit):
    clean, none, _ = changes.run(case_of(name), None)
    error, found, site = changes.run(case_of(name), edit)
    assert not none
    assert {own["subject"] for own in found} == {site.subject}
    assert error < 1.5 * clean
