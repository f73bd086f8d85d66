"""Changes that are far from linear, or that mislead the robot's placing: the map must survive."""

import math

import numpy as np
import pytest

from support.changes import outcome, plain_site, run_site, shift, with_prior, with_rear_camera


def knocked(seed, degrees, has_rear):
    site = plain_site(seed)
    if has_rear:
        with_rear_camera(site)
    site.cameras["/detections"][2][site.times > 70] += math.radians(degrees)
    return site


def rack_around(site, first, size):
    nearest = sorted(
        site.often_seen(), key=lambda i: abs(site.places[0, i] - site.places[0, first])
    )
    return nearest[:size]


def moved_at_the_start(seed, size, low, high):
    """On a saved map, the first tag in view has moved, with its neighbours."""
    site, random = plain_site(seed), np.random.default_rng(seed)
    with_prior(site, random, 0.03)
    is_seen = site.views()[1]
    first = min(site.often_seen(), key=lambda index: is_seen[:, index].argmax())
    site.subjects = {*rack_around(site, first, size)}
    site.places[:, [*site.subjects]] += shift(random, low, high)
    return site


def moved_far_while_unseen(seed):
    """A rack of three tags moves by metres in the second lap."""
    site, random = plain_site(seed), np.random.default_rng(seed)
    rack, offset = rack_around(site, site.unchanged(random)[0], 3), shift(random, 2, 6)
    before, is_seen = site.places.copy(), site.views()[1][:, rack].any(1)
    site.places[:, rack] += offset
    is_seen |= site.views()[1][:, rack].any(1)
    frames = range(len(is_seen) // 3, len(is_seen))
    frame = next(index for index in frames if not is_seen[index - 3 : index + 3].any())
    site.places[:frame], site.subjects = before[:frame], {*rack}
    return site


def keeps_the_map(site, seed, folder):
    """Whether every tag ends in its place, and no other has been blamed."""
    ours = outcome(site, run_site(site, seed, folder))
    return ours.map < 0.08 and not ours.lost and ours.named <= site.subjects


@pytest.mark.parametrize("has_rear", [False, True])
@pytest.mark.parametrize("degrees", [-30, 20])
def test_a_camera_that_swivels_is_named_with_its_angle(degrees, has_rear, tmp_path):
    site = knocked(207, degrees, has_rear)
    result = run_site(site, 207, tmp_path)
    (change,) = result.summary["changes"]
    assert (change["kind"], change["subject"]) == ("knocked", "markers")
    assert change["size"] == pytest.approx(math.radians(abs(degrees)), rel=0.25)
    assert outcome(site, result).map < 0.05


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("seed", [0, 1, 7])
def test_a_start_beside_moved_tags_does_not_blame_the_others(seed, size, tmp_path):
    assert keeps_the_map(moved_at_the_start(seed, size, 0.6, 1.5), seed, tmp_path)


@pytest.mark.parametrize("seed", [27, 33, 36])
def test_a_rack_that_has_moved_by_metres_does_not_carry_the_map_along(seed, tmp_path):
    assert keeps_the_map(moved_far_while_unseen(seed), seed, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "make", "least"),
    [
        ("a start beside a moved tag", lambda seed: moved_at_the_start(seed, 1, 0.6, 1.5), 0.85),
        ("a start beside a moved rack", lambda seed: moved_at_the_start(seed, 3, 0.6, 1.5), 0.85),
        ("the same, moved by metres", lambda seed: moved_at_the_start(seed, 3, 2, 5), 0.5),
        ("a rack moved by metres", moved_far_while_unseen, 0.75),
    ],
)
def test_the_map_is_kept_on_fresh_seeds(name, make, least, seeds, tmp_path, figure):
    kept = [keeps_the_map(make(seed), seed, tmp_path) for seed in seeds(20)]
    assert figure(f"{name}: share of seeds that keep the map", np.mean(kept)) >= least
