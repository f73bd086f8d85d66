"""Judges how a run went from its own statistics, with no ground truth."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from ekf_slam_ros.diagnosis.evidence import LEARNABLE
from ekf_slam_ros.diagnosis.findings import BAD, CHECK, GOOD, Finding, as_yaml
from ekf_slam_ros.diagnosis.localization import LocalizationMonitor
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.settings.definitions import prefix_of
from ekf_slam_ros.slam.inputs.health import USED, Health
from ekf_slam_ros.slam.inputs.records import UNKNOWN_VARIANCE
from ekf_slam_ros.slam.inputs.stored_map import DISPLACED, MOVING
from ekf_slam_ros.slam.state.errors.calibration import CALIBRATION_STDDEV
from ekf_slam_ros.slam.state.robot import Robot

_ROUTINE = {"unconfirmed", "ignored id", "beyond max_range", "outside fov", "frame too full"}
_ROUTINE |= {"a teammate", "the robot itself", "not in the map", "teammate not joined"}
_ROUTINE |= {"beacon not yet fixed", "not used", DISPLACED, MOVING}
_HARMLESS = {"ambiguous", "stale", "no fix", "robot not placed"}
"""Dropping these is correct, and costs nothing while enough else is used."""
_CAUSES = {
    "not calibrated": "camera_not_calibrated",
    "no transform": "no_transform",
    "outlier": "outliers",
    "duplicate": "two_publishers",
}
_MANY, _MOST = 0.1, 0.5  # shares dropped
_TOO_WIDE, _TOO_NARROW = 0.3, 1.4  # RMS innovation over its predicted standard deviation
_MIN_INNOVATIONS = 30  # innovations
_SERIOUS_EVENTS = {
    "relocalised": "The robot proved to be elsewhere than estimated, and its pose jumped there",
    "map moved": "Later GPS fixes moved the whole map",
    "time went back": "The clock jumped back, and the filter started afresh",
}
_HANDLED_EVENTS = {
    "reopened": "The odometry drifted more than expected, and the sightings corrected it",
    "slip": "The wheels slipped, and the sensors corrected for it",
    "odometry jump": "The odometry jumped, and that step was skipped",
    "clock set back": "The clock was set back, and the pose carried on",
}
_TUNE = "unset it, or let `ekf-slam tune` learn it from this bag"


def of_health(health: Health, duration: float, start: float) -> Iterator[Finding]:
    """`duration` is the sum over all robots."""
    yield from _drops(health)
    yield from _events(health.events, duration)
    yield from _doubts(health.doubts, duration, start)
    yield from of_notes(health, health.notes)


def of_notes(health: Health, notes: list[str]) -> Iterator[Finding]:
    for text in notes:
        cause, is_harmful = health.problems.get(text, ("note", False))
        yield Finding(CHECK if is_harmful else GOOD, cause, sentence(f"Note: {text}"))


def of_robot(
    robot: Robot, rows: Array, topics: Mapping[str, str], health: Health
) -> Iterator[Finding]:
    """`topics` maps each of its sensors that is present to its topic."""
    subject = f"Robot {robot.name}" if robot.name else "The robot"
    unplaced = rows[rows[:, 4] >= UNKNOWN_VARIANCE, 0]
    if not robot.map.placed:
        advice = "drive farther for GPS to show the heading, or give 'initial_pose'"
        yield Finding(BAD, "not_placed", f"{subject} was never placed in the map: {advice}.")
    elif len(unplaced) and (waited := unplaced[-1] - rows[0, 0]) > 1:
        level = CHECK if len(unplaced) > len(rows) / 2 else GOOD
        yield Finding(level, "not_placed", f"{subject} was placed in the map after {waited:.0f} s.")
    yield from _idle(robot, topics, health)
    yield from _noise(robot)


def of_localization(robot: str, monitor: LocalizationMonitor) -> Iterator[Finding]:
    """Doubt, set-up faults and an unplaced robot are not counted: they have their own findings."""
    if (worst := monitor.worst) is not None:
        share = monitor.seconds_uncertain / monitor.seconds_placed
        text = (
            f"{f'Robot {robot}' if robot else 'The robot'} was too uncertain of its position for "
            f"{share:.0%} of the time: at worst it may have been {2 * worst.deviation:.2f} m off, "
            f"and 'tolerance' is {worst.tolerance:.2f} m."
        )
        yield Finding(CHECK if share > _MANY else GOOD, "beyond_tolerance", text)


def is_frequent(count: int, duration: float) -> bool:
    return count > 3 + duration / 30


def sentence(text: str) -> str:
    return text.rstrip(".") + "."


def _times(count: int) -> str:
    return "once" if count == 1 else f"{count} times"


def _idle(robot: Robot, topics: Mapping[str, str], health: Health) -> Iterator[Finding]:
    settings = robot.settings
    for name, own in settings.sensor.items():
        label, topic = f"'{prefix_of(robot.name)}{name}'", topics.get(name)
        is_used = topic is not None and health.topics[topic].messages[USED] > 0
        if robot.fits[name].count or (is_used and (name == robot.imu or robot.is_exact)):
            continue
        if topic is not None:
            yield Finding(CHECK, "sensor_unused", f"{label}, on {topic}, never corrected the pose.")
        elif settings.expects(name):
            text = f"{label} never corrected the pose: there is no topic '{own.topic}'."
            yield Finding(CHECK, "sensor_unused", text)
    if not (robot.is_exact or any(fit.count for fit in robot.fits.values()) or settings.robots):
        text = "No sighting or fix corrected the pose, so this is odometry alone."
        yield Finding(CHECK, "odometry_alone", text)


def _noise(robot: Robot) -> Iterator[Finding]:
    for name, fit in robot.fits.items():
        if fit.count < _MIN_INNOVATIONS:
            continue
        ratio = math.sqrt(fit.squares / fit.count)
        label = prefix_of(robot.name) + name
        said = f"The errors of '{label}' are {ratio:.2f} times what the filter expects"
        if ratio > _TOO_NARROW:
            text = f"{said}: its noise or the odometry's is set too small; {_TUNE}."
            yield Finding(CHECK, "noise_too_small", text)
        elif ratio < _TOO_WIDE:
            text = f"{said}, so the ellipse may be wider than it need be."
            yield Finding(GOOD, "noise_too_large", text)


def of_wheels(robot: Robot) -> Iterator[Finding]:
    """Until the filter has learnt an error so far beyond its prior, it is overconfident."""
    learnt, given = robot.calibration.named()["scale"], robot.settings.odometry.scale
    if learnt > 0 and abs(math.log(learnt / given)) > LEARNABLE * CALIBRATION_STDDEV[0]:
        remedy = {f"{prefix_of(robot.name)}odometry.scale": round(learnt, 2)}
        said = f"The odometry's distances had to be scaled by {learnt / given:.2f}"
        text = f"{said}; set {as_yaml(remedy)}."
        yield Finding(CHECK, "odometry_scale", text, remedy)


def _drops(health: Health) -> Iterator[Finding]:
    for name, topic in health.topics.items():
        for what, counts in (("messages", topic.messages), ("sightings", topic.sightings)):
            dropped = {k: n for k, n in counts.items() if n and k != USED and k not in _ROUTINE}
            share = sum(dropped.values()) / (sum(dropped.values()) + counts[USED] or 1)
            if share > _MANY:
                reason = max(dropped, key=dropped.__getitem__)
                harmful = (
                    share
                    * sum(dropped[k] for k in dropped.keys() - _HARMLESS)
                    / sum(dropped.values())
                )
                level = (
                    BAD if harmful > _MOST else CHECK if harmful > _MANY or share > _MOST else GOOD
                )
                detail = topic.details.get(reason, "see docs/reference/findings.md")
                text = f"{share:.0%} of the {what} on {name} were dropped, most as '{reason}': "
                cause, is_fault = _CAUSES.get(reason, "input_dropped"), reason == "not calibrated"
                yield Finding(level, cause, text + sentence(detail), is_fault=is_fault)
                if level != GOOD:
                    break


def _events(events: Mapping[str, int], duration: float) -> Iterator[Finding]:
    """Events that the filter handles do no harm, unless they are so frequent that the model is
    wrong."""
    for kind, words in (_SERIOUS_EVENTS | _HANDLED_EVENTS).items():
        if count := events.get(kind):
            level = CHECK if kind in _SERIOUS_EVENTS or is_frequent(count, duration) else GOOD
            yield Finding(level, kind.replace(" ", "_"), f"{words} ({_times(count)}).")
    if count := events.get("loop closed"):
        text = f"The robot recognised a mapped place, and closed the loop ({_times(count)})."
        yield Finding(GOOD, "loop_closed", text)


def _doubts(periods: list[dict[str, Any]], duration: float, start: float) -> Iterator[Finding]:
    """Brief doubt is the normal response to outliers, and needs no attention."""
    if periods:
        longest = max(periods, key=lambda period: period["end"] - period["start"])
        seconds = sum(period["end"] - period["start"] for period in periods)
        times = _times(len(periods))
        text = (
            f"The pose was in doubt {times}, for {seconds:.1f} s in all, and longest from "
            f"{longest['start'] - start:.0f} s on: {longest['text']}."
        )
        yield Finding(CHECK if seconds > _MANY * duration else GOOD, "doubt", text)
