"""A large turn of a chain of landmarks, against the chain's exact geometry."""

import numpy as np
import pytest

from ekf_slam_ros.filters.bending import Tree
from ekf_slam_ros.filters.ekf import InvariantEkf
from ekf_slam_ros.filters.stochastic_map import StochasticMap

LINKS = 30


def chain(edges, order):
    """The mean of a robot and its landmarks, and the Jacobian by a turn at each joint."""
    places = np.append(0, edges.cumsum())
    levers = 1j * (places[:, None] - places[:-1]) * np.tri(LINKS + 1, LINKS, -1)
    both = np.column_stack([places, levers])[[LINKS, *order]]
    rows = np.stack([both.real, both.imag], 1).reshape(-1, LINKS + 1)
    rows = np.insert(rows, 2, [0.0, *[1.0] * LINKS], 0)
    return rows[:, 0], rows[:, 1:]


@pytest.mark.parametrize("seed", range(5))
def test_a_chain_and_its_covariance_turn_at_their_joints(seed):
    random, state = np.random.default_rng(seed), StochasticMap()
    edges = random.uniform(1, 3, LINKS) * np.exp(1j * random.normal(0, 0.1, LINKS).cumsum())
    order, turns = random.permutation(LINKS), random.uniform(0, 0.06, LINKS)
    robot = state.add_robot()
    for _ in order:
        state.add(2, robot)
    mean, jacobian = chain(edges, order)
    state.mean[:], state.covariance[:] = mean, 1e-3 * jacobian @ jacobian.T

    Tree(state).bend(InvariantEkf(), jacobian @ turns, 2)

    exact, by_turns = chain(edges * np.exp(1j * turns.cumsum()), order)
    exact[2] = turns.sum()
    assert abs(mean + jacobian @ turns - exact).max() > 3
    assert state.mean == pytest.approx(exact, abs=0.05)
    assert state.covariance == pytest.approx(1e-3 * by_turns @ by_turns.T, abs=0.05)
