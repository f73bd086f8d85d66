"""The report's figures."""

from collections.abc import Iterator, Mapping
from itertools import cycle

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.ellipse import ellipse_outline
from ekf_slam_ros.io.trajectory import covariances
from ekf_slam_ros.models.line import end_points
from ekf_slam_ros.pipeline.records import UNKNOWN_VARIANCE, LandmarkMap

_MAX_POINTS = 6000
_MAX_LABELS = 60
_MAX_ELLIPSES = 1500
_POSE_ELLIPSES = 25
_LANDMARK, _TRUTH = "#d1495b", "#333333"
_PATHS = "#1f6fb2", "#2a9d5c", "#e0961c", "#8a5fbf", "#17a8b8", "#8c6d46", "#d36fb5", "#7f7f7f"

Paths = Mapping[str, Array]
"""Trajectories by robot. A lone one's name is empty."""


def thinned(rows: Array, count: int = _MAX_POINTS) -> Array:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), count)).astype(int)]


def _placed(rows: Array) -> Array:
    return rows[rows[:, 4] < UNKNOWN_VARIANCE]


def _colored(paths: Paths) -> Iterator[tuple[str, Array, str]]:
    for (name, rows), color in zip(paths.items(), cycle(_PATHS)):
        yield name, rows, color


def map_figure(paths: Paths, landmark_map: LandmarkMap, truth: Array | None = None) -> Figure:
    """The path and the landmarks, with their 95% ellipses."""
    figure = Figure(figsize=(9, 6.5), constrained_layout=True)
    axes = figure.subplots()
    if truth is not None:
        axes.plot(*thinned(truth)[:, 1:3].T, color=_TRUTH, lw=0.8, ls="--", label="truth")
    for name, rows, color in _colored(paths):
        placed = _placed(rows)
        path = thinned(placed if len(placed) else rows, _MAX_POINTS // len(paths))
        axes.plot(*path[:, 1:3].T, color=color, lw=0.9, label=name or "estimate")
        axes.plot(*path[0, 1:3], "o", color=color, label="_" if name else "start")
        samples = thinned(placed, _POSE_ELLIPSES)
        outlines = list(map(ellipse_outline, samples[:, 1:3], covariances(samples)))
        ellipses = LineCollection(outlines, colors=color, lw=0.6, alpha=0.5)
        axes.add_collection(ellipses, autolim=False)

    if walls := [end_points(line.mean, line.extent) for line in landmark_map.lines]:
        axes.add_collection(LineCollection(walls, colors=_TRUTH, lw=1.6, label="walls"))
    if landmarks := landmark_map.points:
        points = np.array([item.mean[:2] for item in landmarks])
        crowded = len(landmarks) > _MAX_ELLIPSES
        look = (".", 1.0) if crowded else ("+", 6.0)
        axes.plot(
            *points.T, look[0], color=_LANDMARK, ms=look[1], label="landmarks", rasterized=crowded
        )
        some = landmarks[:: 1 + len(landmarks) // _MAX_ELLIPSES]
        outlines = [ellipse_outline(i.mean, i.covariance) for i in some if i.covariance is not None]
        axes.add_collection(LineCollection(outlines, colors=_LANDMARK, lw=0.7), autolim=False)
    for item in landmarks if len(landmarks) <= _MAX_LABELS else ():
        label = "" if item.id is None else str(item.id)[:20].replace("$", r"\$")
        place = item.mean[0], item.mean[1]
        axes.annotate(label, place, xytext=(4, 4), textcoords="offset points", size=8)

    names = ("east", "north") if landmark_map.datum else ("x", "y")
    axes.set(xlabel=f"{names[0]} [m]", ylabel=f"{names[1]} [m]")
    axes.set_aspect("equal", "datalim")
    axes.grid(alpha=0.25)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncol=6, frameon=False)
    return figure


def uncertainty_figure(paths: Paths) -> Figure:
    """The reported deviations of position and heading over time."""
    figure = Figure(figsize=(9, 3.6), constrained_layout=True)
    position, heading = figure.subplots(2, sharex=True)
    start = min(rows[0, 0] for rows in paths.values())
    for _, rows, color in _colored(paths):
        shown = thinned(_placed(rows), _MAX_POINTS // len(paths))
        seconds = shown[:, 0] - start
        position.plot(seconds, np.sqrt(shown[:, 4] + shown[:, 7]), color=color, lw=0.9)
        heading.plot(seconds, np.degrees(np.sqrt(shown[:, 9])), color=color, lw=0.9)
    position.set(ylabel="position [m]", ylim=(0, None))
    heading.set(ylabel="heading [°]", xlabel="time [s]", ylim=(0, None))
    return figure
