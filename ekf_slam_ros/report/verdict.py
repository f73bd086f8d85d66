"""Says in plain words whether a run was good, and what to change."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ekf_slam_ros.report.contents import Report, RobotReport
from ekf_slam_ros.report.scores import rms
from ekf_slam_ros.settings.definitions import prefix_of

GOOD, CHECK, BAD = range(3)
_HEADLINES = "The run looks good.", "The run worked, but needs a look.", "Do not trust this run."
_ROUTINE = {"unconfirmed", "ignored id", "beyond max_range", "outside fov", "frame too full"}
_ROUTINE |= {"a teammate", "the robot itself", "not in the map", "teammate not joined"}
_ROUTINE |= {"beacon not yet fixed"}
_MANY, _MOST = 0.1, 0.5  # shares dropped
_TOO_WIDE, _TOO_NARROW = 0.5, 1.4  # innovations over their expected spread
_ENOUGH = 30  # innovations
_NOISES = {"east": "position", "north": "position", "heading": "yaw"}
_UPSETS = {
    "relocalised": "had to be found again",
    "reopened": "had to give way to sightings that it had ruled out",
    "slip": "slipped",
    "odometry jump": "had its odometry jump",
    "time went back": "started afresh since the clock jumped back",
}
_TUNE = "`ekf-slam tune` learns it from this bag"


@dataclass
class Finding:
    level: int
    text: str


def verdict(report: Report) -> tuple[Finding, list[Finding]]:
    """The headline, and what it rests on, worst first."""
    findings = [*_inputs(report.summary), *_events(report.summary), *_doubts(report)]
    for robot in report.robots:
        findings += [*_placing(robot), *_noise(robot), *_wheels(robot, report), *_truth(robot)]
    findings += [
        Finding(CHECK, _sentence(f"Note: {note}")) for note in report.summary.get("notes", ())
    ]
    if not any(robot.scores() for robot in report.robots):
        text = "Without --truth this judges only whether the sensors agree with each other."
        findings.append(Finding(GOOD, text))
    if "topics" in report.summary and not any(robot.trace.innovations for robot in report.robots):
        text = "No sighting or fix corrected the pose, so this is odometry alone."
        findings.append(Finding(CHECK, text))
    level = max((finding.level for finding in findings), default=GOOD)
    return Finding(level, _HEADLINES[level]), sorted(findings, key=lambda item: -item.level)


def _sentence(text: str) -> str:
    return text.rstrip(".") + "."


def _subject(robot: RobotReport) -> str:
    return f"Robot {robot.name}" if robot.name else "The robot"


def _placing(robot: RobotReport) -> Iterator[Finding]:
    if not len(placed := robot.placed):
        advice = "drive farther for GPS to show the heading, or give 'initial_pose'"
        yield Finding(BAD, f"{_subject(robot)} was never placed in the map: {advice}.")
    elif (waited := placed[0, 0] - robot.rows[0, 0]) > 1:
        level = CHECK if len(placed) < len(robot.rows) / 2 else GOOD
        yield Finding(level, f"{_subject(robot)} was placed in the map after {waited:.0f} s.")


def _inputs(summary: dict[str, Any]) -> Iterator[Finding]:
    for name, topic in summary.get("topics", {}).items():
        for what, counts in (("messages", topic), ("sightings", topic.get("sightings"))):
            dropped = {
                k: n for k, n in (counts or {}).get("dropped", {}).items() if k not in _ROUTINE
            }
            if (
                dropped
                and (share := sum(dropped.values()) / (sum(dropped.values()) + counts["used"]))
                > _MANY
            ):
                reason = max(dropped, key=dropped.__getitem__)
                detail = topic.get("explanations", {}).get(reason, "see docs/troubleshooting.md")
                advice = f" If the noise is set too small, {_TUNE}." * (reason == "outlier")
                text = f"{share:.0%} of the {what} on {name} were dropped, most as '{reason}': "
                yield Finding(BAD if share > _MOST else CHECK, text + _sentence(detail) + advice)
                break


def _events(summary: dict[str, Any]) -> Iterator[Finding]:
    events, subject = summary.get("events", {}), "A robot" if "robots" in summary else "The robot"
    for kind, words in _UPSETS.items():
        if count := events.get(kind):
            times = "once" if count == 1 else f"{count} times"
            advice = f" If nothing happened to it, its noise is set too small; {_TUNE}."
            yield Finding(CHECK, f"{subject} {words} {times}." + advice * (count > 2))
    if count := events.get("loop closed"):
        yield Finding(GOOD, f"Loops closed by the landmarks' pattern: {count}.")


def _doubts(report: Report) -> Iterator[Finding]:
    """Brief doubt is how outliers are ridden out, and needs no look."""
    if not (spells := report.summary.get("doubts")):
        return
    lengths = [spell["end"] - spell["start"] for spell in spells]
    longest = spells[int(np.argmax(lengths))]
    times = "once" if len(spells) == 1 else f"{len(spells)} times"
    text = (
        f"The pose was in doubt {times}, for {sum(lengths):.1f} s in all, and longest from "
        f"{longest['start'] - report.start:.0f} s on: {longest['text']}."
    )
    is_much = sum(lengths) > _MANY * report.duration * len(report.robots)
    yield Finding(CHECK if is_much else GOOD, text)


def _noise(robot: RobotReport) -> Iterator[Finding]:
    for (sensor, quantity), series in robot.trace.innovations.items():
        if len(values := series.rows()[:, 1]) < _ENOUGH:
            continue
        name, ratio = prefix_of(robot.name) + sensor, rms(values)
        said = f"The {quantity} errors of '{name}' are {ratio:.2f} times what the filter expects"
        parameter = f"'{name}.{_NOISES.get(quantity, quantity)}_stddev'"
        if ratio > _TOO_NARROW:
            yield Finding(CHECK, f"{said}. Raise {parameter} or the odometry's noise; {_TUNE}.")
        elif ratio < _TOO_WIDE:
            text = (
                f"{said}. {parameter} is too large, or its errors repeat between frames; {_TUNE}."
            )
            yield Finding(CHECK, text)
        else:
            yield Finding(GOOD, f"{said}, which is about right.")


def _wheels(robot: RobotReport, report: Report) -> Iterator[Finding]:
    if not len(rows := robot.trace.calibration.rows()):
        return
    for name, value, spread in zip(
        ("scale", "turn_scale"), rows[-1, 1:], rows[-1, 4:], strict=False
    ):
        parameter = f"{prefix_of(robot.name)}odometry.{name}"
        if abs(value - report.summary["parameters"][parameter]) > max(0.02, 3 * spread):
            text = f"The filter learnt '{parameter}' as {value:.3f}. Set that for a better start."
            yield Finding(GOOD, text)


def _truth(robot: RobotReport) -> Iterator[Finding]:
    if robot.truth is None or not len(robot.placed):
        return
    if not (scores := robot.scores()):
        spans = (f"{rows[0, 0]:.1f} to {rows[-1, 0]:.1f} s" for rows in (robot.truth, robot.rows))
        yield Finding(CHECK, "The truth covers {} and the run {}; use one clock.".format(*spans))
        return
    said = (
        f"{_subject(robot)} was {scores['path_error']:.3g} m from the truth (RMS; "
        f"{scores['path_error_after_fit']:.3g} m after a rigid fit), which lay inside its 95% "
        f"ellipse {scores['inside_95']:.0%} of the time"
    )
    if scores["inside_95"] < 0.75:
        misses = np.abs(np.divide(*robot.errors()))[:, :2].max(axis=1)
        level = BAD if np.median(misses) > 3 else CHECK
        yield Finding(level, f"{said}. The covariance is too small; {_TUNE}.")
    else:
        remark = " The covariance is wider than it need be." * (scores["nees"] < 0.2)
        yield Finding(GOOD, f"{said}.{remark}")
