"""The recorded drives through a changing world, and changes put into real recordings."""

import math

import changes
import numpy as np
import pytest

from ekf_slam_ros.geometry.pose import as_complex, as_pairs, poses_at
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


@pytest.mark.slow
def test_the_discs_that_dlr_names_have_moved_by_its_own_reference_path():
    """Each is held against the median shift of the discs in view with it, which is the path's."""
    with case_of("dlr").open() as (bag, settings, truth):
        named = replay(bag, settings).summary["changes"]
        seen = [own for _, message in bag.messages({"/detections"}) for own in message.markers]
    ids, stamps = np.array([own.id for own in seen]), np.array([*map(changes.stamp_of, seen)])
    poses = poses_at(truth.paths[""], stamps)
    rays = np.array([complex(own.pose.position.x, own.pose.position.y) for own in seen])
    places = as_pairs(as_complex(poses) + rays * np.exp(1j * poses[:, 2]))

    def shift(key, stamp):
        then, now = ((ids == key) & own for own in (stamps < stamp - 20, abs(stamps - stamp) < 20))
        if then.any() and now.any():
            yield np.median(places[now], axis=0) - np.median(places[then], axis=0)

    assert 0 < len(named) < 5
    for change in named:
        key, stamp = change["subject"], change["stamp"]
        others = {*ids[abs(stamps - stamp) < 10].tolist()} - {key}
        common = np.median([own for other in others for own in shift(other, stamp)], axis=0)
        assert math.dist(next(shift(key, stamp)), common) > 0.3
