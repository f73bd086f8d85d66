"""Runs the filter over a bag, learns from what it recorded, and runs it again with that."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.io.anonymous import LASER_SCAN
from ekf_slam_ros.io.bags import Bag
from ekf_slam_ros.io.replay import Result, replay
from ekf_slam_ros.pipeline.parameters import parse_settings
from ekf_slam_ros.pipeline.settings import ODOMETRY_NOISE
from ekf_slam_ros.pipeline.testimony import Testimony
from ekf_slam_ros.tuning.conclusions import Tuned, as_parameters, as_values, conclude
from ekf_slam_ros.tuning.noise import Values
from ekf_slam_ros.tuning.session import Findings, Session
from ekf_slam_ros.tuning.speeds import Speeds

STAGES = 14
"""How often `tune` ticks."""

_MAX_SCANS = 1500
_HEALTHY = 0.7  # share of the readings that a run with sound noise uses
_SETBACK = 0.15  # of that share
_RETRIES = (10.0, 0.1)  # factors on the noise, if it uses fewer
_NOISES = (
    *ODOMETRY_NOISE,
    *(f"{name}_stddev" for name in ("range", "bearing", "yaw", "line", "position")),
    "range_stddev_per_meter",
)


class _FewerScans:
    """Finding features takes most of a replay's time, and a part of the scans shows the noise."""

    def __init__(self, bag: Bag) -> None:
        self._bag, self.topics, self.damage = bag, bag.topics, bag.damage

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, Any]]:
        seen = {name: 0 for name, topic in self.topics.items() if topic.type == LASER_SCAN}
        for topic, message in self._bag.messages(topics):
            if topic in seen:
                seen[topic] += 1
                if seen[topic] % math.ceil(max(self.topics[topic].count, 1) / _MAX_SCANS):
                    continue
            yield topic, message
        self.damage = self._bag.damage


def tune(
    bag: Bag, parameters: Mapping[str, Any], tick: Callable[[], object] = lambda: None
) -> Tuned:
    """The first run may have matched badly, so the second, with what was learnt, has the say."""
    bag, settings = _FewerScans(bag), parse_settings(parameters)
    given = as_values(settings)
    usual = as_values(parse_settings({"sensors": settings.sensors}))
    fixed: dict[str, Any] = {"map.save": "", "filter": "invariant"}

    def run(values: Values) -> Result:
        trial = {**parameters, **as_parameters(values, given, settings), **fixed}
        return replay(bag, parse_settings(trial), record=True)

    def learn(values: Values, result: Result, first: bool) -> tuple[Session, Findings]:
        tick()
        testimony = Testimony(result.estimator)
        session = None if testimony.is_empty else Session(testimony, values, given, usual)
        if session is None or not session.sensors:
            raise UserError(_nothing_to_learn(result))
        return session, session.learn(first, tick)

    values, result = _sound_start(run, given)
    if (
        not (testimony := Testimony(result.estimator)).is_empty
        and not Speeds(testimony.odometry()).steers
    ):
        scale, _, drift = np.sqrt(result.estimator.calibration_variance).tolist()
        fixed["odometry.calibration_stddev"] = [scale, 0.0, drift]
        result = run(values)
    before = _used_share(result)
    session, _ = learn(values, result, first=True)
    result = run(session.values)
    session, findings = learn(session.values, result, first=False)
    tuned = conclude(parameters, session.values, findings, result, session.sensors)
    after = _used_share(replay(bag, parse_settings(tuned.parameters | {"map.save": ""})))
    tick()
    if after < min(before - _SETBACK, 1 - 2 * _SETBACK):
        raise UserError(
            f"the values found fit only {after:.0%} of the readings, where others fit "
            f"{before:.0%}, so nothing is written; check the sensors' mounts and stamps"
        )
    return tuned


def _sound_start(
    run: Callable[[Values], Result], given: dict[str, float]
) -> tuple[dict[str, float], Result]:
    """Tries other noise if the given is so far off that most readings are refused."""
    best = given, run(given)
    for factor in _RETRIES:
        if _used_share(best[1]) >= _HEALTHY:
            break
        scaled = {
            name: min(value * factor, 100.0) if name.partition(".")[2] in _NOISES else value
            for name, value in given.items()
        }
        result = run(scaled)
        if _used_share(result) > _used_share(best[1]) + 0.1:
            best = scaled, result
    return best


def _used_share(result: Result) -> float:
    used = doubted = 0
    for topic in result.summary["topics"].values():
        counts = topic.get("sightings") or (topic if "outlier" in topic["dropped"] else None)
        if counts is not None:
            used += counts["used"]
            doubted += sum(
                counts["dropped"].get(r, 0) for r in ("outlier", "ambiguous", "unconfirmed")
            )
    return used / (used + doubted) if used + doubted else 1.0


def _nothing_to_learn(result: Result) -> str:
    causes = [*result.summary["notes"]]
    for topic in result.summary["topics"].values():
        causes += topic.get("explanations", {}).values()
    cause = causes[0] if causes else "no sensor gave 20 usable sightings or fixes"
    return f"there is nothing to compare the odometry with: {cause}"
