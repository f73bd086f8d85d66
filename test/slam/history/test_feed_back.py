"""`~/optimize` without ROS: a bounded history is smoothed, and the filter moved to the result."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.io.text.trajectory import Trajectory
from ekf_slam_ros.replay import _wired
from ekf_slam_ros.report.scores import map_error
from ekf_slam_ros.settings.parsing import parse_settings
from ekf_slam_ros.sim.bags import MemoryBag
from ekf_slam_ros.sim.drive import simulate
from ekf_slam_ros.sim.messages import drive_messages
from ekf_slam_ros.sim.scenarios import SCENARIOS, grid_field
from ekf_slam_ros.sim.team import simulate_team, team_messages
from ekf_slam_ros.slam.history.factor_builder import FactorBuilder
from ekf_slam_ros.slam.history.smoother import feed_back, solve
from ekf_slam_ros.slam.inputs.health import Health
from ekf_slam_ros.slam.inputs.stored_map import LEFT_OUT, LandmarkMap
from ekf_slam_ros.slam.state.placing import place
from ekf_slam_ros.supervision.supervisor import Supervisor
from support.runs import SMALL, run
from support.teams import TRIO


class Live:
    """A team with a bounded history, fed bit by bit."""

    def __init__(self, messages, parameters, history):
        settings, bag = parse_settings(parameters), MemoryBag(messages)
        self.team = (supervisor := Supervisor(settings, Health(), history)).team
        self.routes = _wired(bag, supervisor, {name: Trajectory() for name in settings.members})[0]
        self.messages = bag.messages(self.routes)
        self.robots = [pipeline.loop.robot for pipeline in self.team.pipelines.values()]

    @classmethod
    def of(cls, drive, history, given=None):
        return cls(drive_messages(drive), drive.scenario.parameters() | (given or {}), history)

    def feed(self, count=None):
        for topic, message in islice(self.messages, count):
            for handle in self.routes[topic]:
                handle(message)

    def error_of_landmarks_in_use(self, drive):
        used = [i for i in self.team.export_map().landmarks if i.health.state not in LEFT_OUT]
        return map_error(LandmarkMap(used), drive.true_map(), fit=False)

    def take(self):
        return FactorBuilder(self.team.world, *self.robots)

    def optimise(self, builder=None):
        builder = builder or self.take()
        optimum = solve(builder)
        assert optimum.converged
        return feed_back(self.robots, builder, optimum)


def test_feeding_back_mends_a_bent_map_though_the_filter_went_on(figure, monkeypatch):
    monkeypatch.setattr("ekf_slam_ros.slam.state.merging._RELINEARISATIONS", 0)  # or none bends
    monkeypatch.setattr("ekf_slam_ros.slam.state.merging._LINEAR_TURN", np.inf)
    before, after = [], []
    for seed in range(8):
        drive = simulate(SCENARIOS["long_step"], seed)
        live = Live.of(drive, 10**6, {"filter": "ekf"})
        live.feed(1700)
        builder = live.take()
        live.feed(40)
        before.append(live.error_of_landmarks_in_use(drive))
        live.optimise(builder)
        after.append(live.error_of_landmarks_in_use(drive))
        live.feed()
        untouched = run(drive, {"filter": "ekf"}).summary["events"]
        assert live.team.health.events.total() <= sum(untouched.values())
    assert figure("map error after ~/optimize over before", np.mean(after) / np.mean(before)) < 0.9


def test_the_history_is_bounded_and_what_it_forgot_still_counts():
    drive = simulate(SMALL, 0)
    short, whole = Live.of(drive, 400), Live.of(drive, 10**6)
    for live in (short, whole):
        live.feed()
        live.optimise()
    journal = short.robots[0].journal
    assert len(journal.steps) + len(journal.sightings["markers"]) <= 420
    assert map_error(short.team.export_map(), whole.team.export_map(), fit=False) < 0.03


def test_a_result_is_void_once_the_robot_was_placed_anew():
    live = Live.of(simulate(SMALL, 0), 10**6)
    live.feed(200)
    builder = live.take()
    place(live.robots[0], np.ones(3), np.eye(3))
    with pytest.raises(UserError, match="placed anew"):
        live.optimise(builder)
    assert np.array_equal(live.robots[0].pose, np.ones(3))


@pytest.mark.parametrize("history", [10**6, 1500])
def test_closed_submaps_are_moved_to_the_optimum(history, shrink_submaps):
    shrink_submaps()
    drive = simulate(replace(grid_field(196), odometry_noise=(0.1, 0.05, 0.05, 0.05)), 0)
    live = Live.of(drive, history, {"filter": "ekf"})
    live.feed(800)
    local, builder = live.robots[0].map, live.take()
    before = map_error(live.team.export_map(), drive.true_map())
    optimum = solve(builder)
    assert feed_back(live.robots, builder, optimum) > 1e-3
    closed = [item for item in builder.landmarks if item.block in local.submaps.closed]
    best = optimum.graph.guess(optimum.values).landmarks
    assert len(closed) > 20
    assert np.allclose(local.positions(closed), [best[builder.landmarks[i]] for i in closed])
    assert map_error(live.team.export_map(), drive.true_map()) < 1.1 * before
    live.feed()
    assert map_error(live.team.export_map(), drive.true_map()) < 0.05
    assert not live.team.health.events


def test_a_team_is_smoothed_together_and_its_history_is_bounded():
    drives = simulate_team(TRIO, 0)
    short, whole = (Live(team_messages(drives), TRIO.parameters(), n) for n in (1500, 10**6))
    for live in (short, whole):
        live.feed(4000)
        builder = live.take()
        live.feed(100)
        assert 0 < live.optimise(builder) < 0.2
        live.feed()
        for robot in live.robots:
            assert np.allclose(robot.pose[:2], drives[robot.name].truth[-1, 1:3], atol=0.3)
    for robot in short.robots:
        tables = [*robot.journal.sightings.values(), *robot.journal.teammate_sightings.values()]
        assert robot.journal.checkpoint is short.robots[0].journal.checkpoint is not None
        assert len(robot.journal.steps) + sum(map(len, tables)) <= 1550
    assert map_error(short.team.export_map(), whole.team.export_map(), fit=False) < 0.03
