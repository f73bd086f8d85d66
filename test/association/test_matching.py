import math

import numpy as np
import pytest

from ekf_slam_ros.association import jcbb
from ekf_slam_ros.association.constellation import find_constellation
from ekf_slam_ros.association.gates import gate
from ekf_slam_ros.filters.innovation import Innovation
from ekf_slam_ros.geometry.pose import inverse, transform_points


def matched(seen, landmarks, shift_stddev, stddev=0.05):
    """Points against a map whose only uncertainty is one shift."""
    tried = [(i, j) for i in range(len(seen)) for j in range(len(landmarks))]
    residual = np.array([np.subtract(seen[i], landmarks[j]) for i, j in tried], dtype=float)
    spread = np.kron(np.ones((len(tried), len(tried))), shift_stddev**2 * np.eye(2))
    innovation = Innovation(residual, None, None, stddev**2 * np.eye(len(spread)), spread)
    pairs = [jcbb.Pair(i, j, math.log(0.02)) for i, j in tried]
    return [tried[pair] for pair in jcbb.match(innovation, pairs, gate(2, 0.999))]


def test_joint_compatibility_beats_the_nearest_neighbour():
    landmarks = np.array([(0, 0), (1, 0), (2.4, 0), (1, 1.5)])
    seen = [*(landmarks[:3] + np.array([0.8, 0])), (1.1, 1.4)]
    assert matched(seen, landmarks, 1.0) == [(0, 0), (1, 1), (2, 2)]


def test_a_pattern_that_fits_two_ways_is_left_out():
    row = [(x, 0) for x in range(5)]
    assert matched([(1.5, 0), (2.5, 0)], row, 1.0) == []
    assert matched([(1.1, 0), (2.1, 0)], row, 0.1) == [(0, 1), (1, 2)]


def test_only_the_ambiguous_sighting_is_left_out():
    assert matched([(0, 0), (3, 0.04)], [(0, 0), (3, 0), (3, 0.08)], 0.05) == [(0, 0)]


def test_the_search_is_bounded_and_does_not_guess(monkeypatch):
    steps, conditioned = [], jcbb._conditioned
    monkeypatch.setattr(jcbb, "_conditioned", lambda *a: steps.append(1) or conditioned(*a))
    random = np.random.default_rng(0)
    assert matched(random.random((20, 2)), random.random((20, 2)), 1.0, 0.1) == []
    assert 20 < len(steps) <= jcbb.MAX_NODES


@pytest.mark.parametrize("seed", range(10))
def test_a_constellation_is_found_where_it_is_and_nowhere_else(seed):
    random = np.random.default_rng(seed)
    forest, pose = random.uniform(0, 80, (300, 2)), random.uniform(-3, 3, 3)
    grove = np.argsort(np.linalg.norm(forest - 40, axis=1))[:8]
    seen = np.concatenate([forest[grove], random.uniform(35, 45, (2, 2))])
    pattern = transform_points(inverse(pose), seen) + random.normal(0, 0.08, seen.shape)
    placement = max(find_constellation(pattern, 0.1, forest), key=lambda found: found.score)
    assert np.array_equal(grove[placement.ours], placement.theirs)
    assert len(placement.ours) >= 7
    elsewhere = find_constellation(pattern, 0.1, random.uniform(0, 80, (300, 2)))
    assert all(found.score < placement.score - 5 for found in elsewhere)


def test_a_perfect_grid_is_nowhere_in_particular():
    """A perfect fit of eight trees is no news where any eight would fit."""
    grid = np.mgrid[:8, :8].reshape(2, -1).T * (3.0, 4.0)
    found = find_constellation(grid[[0, 1, 2, 8, 9, 10, 16, 17]], 0.05, grid)
    assert found
    assert all(len(placement.ours) == 8 and placement.score < 1 for placement in found)
