"""Each kind of change is named, and the run ends near its twin."""

import itertools
import math

import numpy as np
import pytest

from ekf_slam_ros.io.maps.map_file import load_map, save_map
from ekf_slam_ros.report.scores import path_error
from ekf_slam_ros.slam.inputs.records import UNKNOWN_VARIANCE
from support.changes import (
    CHANGES,
    OF_TAGS,
    against_twin,
    changed_site,
    outcome,
    plain_site,
    run_site,
    shortcomings,
    with_prior,
)
from support.recover import near

HELD = {"tags_on_carts": 0.8, "mixed_tag_sizes": 0.8, "one_id_twice": 0.8}
"""The share of seeds that must hold, where it is under 0.85. Each is a binomial deviation under
what docs/results.md gives."""


def kinds(result):
    return {(own["kind"], own["subject"]) for own in result.summary["changes"]}


@pytest.mark.parametrize("name", CHANGES)
def test_each_kind_holds(name, tmp_path):
    assert not against_twin([name], 207, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", CHANGES)
def test_each_kind_holds_on_fresh_seeds(name, seeds, tmp_path, figure):
    found = {seed: against_twin([name], seed, tmp_path) for seed in seeds(20)}
    share = figure(f"{name}: share of seeds that hold", np.mean([not i for i in found.values()]))
    assert share >= HELD.get(name, 0.85), {seed: own for seed, own in found.items() if own}


@pytest.mark.slow
def test_two_kinds_in_one_drive(seeds, tmp_path, figure):
    """A map is either surveyed or saved, and holds an id once."""
    of_maps = {"rack_moved", "survey_typo", "one_id_twice"}
    pairs = itertools.combinations([kind.__name__ for kind in OF_TAGS], 2)
    pairs = itertools.cycle([pair for pair in pairs if not of_maps >= {*pair}])
    found = {(seed, own := next(pairs)): against_twin(own, seed, tmp_path) for seed in seeds(24)}
    share = figure("two kinds: share of seeds that hold", np.mean([not i for i in found.values()]))
    assert share >= 0.7, {key: own for key, own in found.items() if own}


@pytest.mark.parametrize("seed", [0, 2])
def test_tags_of_another_size_are_told_from_moved_ones_on_a_known_map(seed, tmp_path):
    assert not against_twin(["rack_moved", "mixed_tag_sizes"], seed, tmp_path)


@pytest.mark.parametrize("seed", [103, 108, 112])
def test_a_tag_of_another_size_that_has_also_moved_is_kept(seed, tmp_path):
    assert not against_twin(["rack_moved", "mixed_tag_sizes"], seed, tmp_path)


@pytest.mark.parametrize("seed", [107, 111])
def test_a_cart_s_large_residual_is_not_taken_for_a_loop_closure(seed, tmp_path):
    assert not against_twin(["tags_on_carts"], seed, tmp_path)


def test_a_tag_that_seemed_to_roll_does_not_relocalise_the_robot(tmp_path):
    site = changed_site(["tags_on_carts"], 3022)
    ours = outcome(site, run_site(site, 3022, tmp_path))
    assert (ours.path < 0.3, ours.wrong) == (True, 0)


def smoothing_gains(name, seed, folder):
    """The smoothed path's error over the live one's, and by how much the map's has grown. None if
    the filter has lost a landmark, and so has not found the change."""
    site = changed_site([name], seed)
    result = run_site(site, seed, folder, record=True)
    live = outcome(site, result)
    if live.lost:
        return None
    result.smooth()
    save_map(result.map, folder / "smoothed.yaml")
    assert len(load_map(folder / "smoothed.yaml").landmarks) == len(result.map.landmarks)
    (run,) = result.runs.values()
    smoothed = outcome(site, result, run.smoothed)
    return smoothed.path / live.path, smoothed.map - live.map


@pytest.mark.parametrize("name", CHANGES)
def test_smoothing_keeps_what_was_found(name, tmp_path):
    path, grown = smoothing_gains(name, 5, tmp_path)
    assert path < 1
    assert grown < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("name", CHANGES)
def test_smoothing_keeps_what_was_found_on_fresh_seeds(name, seeds, tmp_path, figure):
    gains = [smoothing_gains(name, seed, tmp_path) for seed in seeds(10)]
    assert gains.count(None) <= len(gains) / 5
    paths, grown = np.transpose([own for own in gains if own])
    assert figure(f"{name}: smoothed over live path error, median", np.median(paths)) < 0.9
    assert figure(f"{name}: smoothed over live path error, worst", max(paths)) < 1.5
    assert max(grown) < 0.05


@pytest.mark.parametrize("turn", [-0.1, 0.1])
def test_a_lone_camera_that_is_knocked_is_named(turn, tmp_path):
    """The heading follows the camera at once, so only the crabbing afterwards shows it."""
    site = plain_site(207)
    site.cameras["/detections"][2][site.times > 70] += turn
    (change,) = run_site(site, 207, tmp_path).summary["changes"]
    assert (change["kind"], change["subject"]) == ("knocked", "markers")
    assert change["size"] == pytest.approx(0.1, abs=0.03)


def test_a_knock_is_not_final_before_its_angle_is_estimated(tmp_path):
    assert not against_twin(["camera_knocked"], 7000, tmp_path)


def test_a_frozen_map_leaves_moved_tags_out_and_stays_as_it_is(tmp_path):
    site = changed_site(["rack_moved"], 207)
    result = run_site(site, 207, tmp_path, {"mode": "localization"})
    assert {("displaced", key) for key in site.subjects} <= kinds(result)
    for before, after in zip(site.prior.landmarks, result.map.landmarks, strict=True):
        assert (before.mean == after.mean).all()
        if after.id in site.subjects:
            assert abs(complex(*after.health.seen_at) - site.places[0, after.id]) < 0.2
    ours = outcome(site, result)
    assert (ours.path < 0.1, ours.wrong) == (True, 0)


def test_a_tag_that_was_taken_down_is_listed(tmp_path):
    site = changed_site(["rack_moved"], 207)
    result = run_site(site, 207, tmp_path)
    (gone,) = np.flatnonzero(np.isnan(site.places[0]))
    assert [own["id"] for own in result.summary["missing_landmarks"]] == [gone]


def test_it_works_among_submaps(tmp_path, shrink_submaps):
    shrink_submaps(rows=30, sizes=(5, 4))
    sites = [changed_site(["rack_moved"], 207, is_twin) for is_twin in (False, True)]
    results = [run_site(site, 207, tmp_path) for site in sites]
    assert results[0].map.submaps
    assert not shortcomings(*map(outcome, sites, results), sites[0].subjects)


@pytest.mark.parametrize("name", ["rack_moved", "mixed_tag_sizes", "camera_knocked"])
def test_the_smoother_is_no_worse_than_the_filter(name, tmp_path):
    site = changed_site([name], 207)
    result = run_site(site, 207, tmp_path, smooth=True)
    live, smoothed = (
        path_error(rows[rows[:, 4] < UNKNOWN_VARIANCE], site.drive.truth)
        for rows in (result.trajectory, result.smoothed)
    )
    assert smoothed < near(live)


def test_the_map_keeps_a_tags_size(tmp_path):
    site = changed_site(["mixed_tag_sizes"], 207)
    save_map(run_site(site, 207, tmp_path).map, path := tmp_path / "first.yaml")
    site.prior = load_map(path)
    scales = {own.id: own.range_scale[0] for own in site.prior.landmarks}
    often = site.often_seen()
    assert [scales[key] for key in often] == pytest.approx(site.scales[often], rel=0.06)
    again = run_site(site, 208, tmp_path)
    assert not {key for _, key in kinds(again)} & site.subjects
    rows = again.trajectory[again.trajectory[:, 4] < UNKNOWN_VARIANCE]
    assert path_error(rows, site.drive.truth) < 0.1


@pytest.mark.slow
def test_twenty_sessions_leave_an_unchanged_map_unchanged(first_seed, tmp_path, figure):
    site = plain_site(first_seed)
    with_prior(site, np.random.default_rng(first_seed), 0.03)
    first, truth = site.prior, site.places[0]
    for session in range(20):
        site.drive = plain_site(first_seed, drive_seed=session).drive
        result = run_site(site, session, tmp_path)
        assert not kinds(result)
        site.prior = result.map
    moves, errors = [], []
    for before, after in zip(first.landmarks, site.prior.landmarks, strict=True):
        moves.append(math.dist(before.mean, after.mean) / 0.03)
        error = after.mean - (truth[after.id].real, truth[after.id].imag)
        errors.append(error @ np.linalg.solve(after.covariance, error) / 2)
    assert figure("twenty sessions: largest move in first deviations", max(moves)) < 4.5
    assert figure("twenty sessions: NEES of the map", np.mean(errors)) < 3
