"""Publishes the map as markers for RViz."""

import math
from collections import defaultdict, deque
from itertools import islice
from typing import Any

import numpy as np
from geometry_msgs.msg import Point
from rclpy.node import Node
from scipy.spatial import cKDTree
from visualization_msgs.msg import Marker, MarkerArray

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.ellipse import ellipse_outline
from ekf_slam_ros.io.messages import message_fields as build
from ekf_slam_ros.io.messages.message_fields import Fields
from ekf_slam_ros.models.line import end_points
from ekf_slam_ros.perception.scan_features import CYLINDER, LINE
from ekf_slam_ros.ros.messages import LATCHED, fill, publisher
from ekf_slam_ros.slam.inputs.health import Change
from ekf_slam_ros.slam.inputs.stored_map import (
    DISPLACED,
    MISSING,
    MOVED,
    MOVING,
    OK,
    MappedLandmark,
)
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.storing.snapshot import exported
from ekf_slam_ros.slam.team.team import Team

BATCH = 50
"""A map of up to this many landmarks is sent whole. A larger one is sent 20 at a time."""
MAX_DETAILED = 3000
"""Of a larger map only the open and the changed landmarks are drawn in full, and all as dots."""

_PER_TICK = 10  # landmarks drawn at once, so that no tick stalls the node
_TICKS, _TURN_TICKS = BATCH // _PER_TICK, 2  # for a message, of a whole map and of a part
_DOTS = 200  # per message
_SAMPLED = 200  # landmarks whose spacing is measured
_LETTERS = 0.25, 2.0  # m; RViz sizes text in the world's units
_ESTIMATED = {"r": 0.95, "g": 0.45, "b": 0.1, "a": 1.0}
_EXACT = {"r": 0.2, "g": 0.75, "b": 0.35, "a": 1.0}
_WHITE = {"r": 1.0, "g": 1.0, "b": 1.0, "a": 1.0}
_STATE_COLORS = {
    MOVED: {"r": 0.1, "g": 0.85, "b": 0.9, "a": 1.0},
    DISPLACED: {"r": 1.0, "g": 0.3, "b": 0.35, "a": 1.0},
    MOVING: {"r": 0.85, "g": 0.35, "b": 1.0, "a": 1.0},
    MISSING: {"r": 0.6, "g": 0.6, "b": 0.6, "a": 1.0},
}


class LandmarkOutput:
    def __init__(self, node: Node, team: Team) -> None:
        self._team = team
        self._publisher = publisher(node, MarkerArray, "~/landmarks", LATCHED)
        # A zero stamp makes RViz use the latest transform, whatever its fixed frame is.
        self._header = build.header(0, team.settings.map_frame)
        self._ticks = self._next_dots = self._dots_shown = 0
        self._period, self._size = _TICKS, 1.0
        """`_size` is the height of a label, which the symbols and lines follow."""
        self._message: list[Any] = []
        self._spare: dict[tuple[str, int], list[Any]] = defaultdict(list)
        """Sent markers by namespace and action. Refilling one costs half of making one."""
        self._map = team.world.home
        self._waiting: deque[tuple[int, Landmark | None]] = deque()
        self._shown: dict[int, list[str]] = {}
        """By a landmark's number, the marker namespaces in use."""
        self._newest: list[Change] = []
        self._changes: dict[object, Change] = {}
        """The latest for each subject."""

    def tick(self) -> None:
        if not self._publisher.get_subscription_count():
            return
        if self._map is not self._team.world.home:
            self._map = self._team.world.home
            self._waiting.clear()
        if not (self._ticks or self._waiting):
            self._start_sweep()
        if not self._ticks and self._newest != self._team.health.changes[-1:]:
            self._put_changed_first()
        count = min(_PER_TICK, len(self._waiting))
        self._draw([self._waiting.popleft() for _ in range(count)])
        self._ticks = (self._ticks + 1) % self._period
        if not self._ticks:
            self._draw_dots()
            self._publisher.publish(MarkerArray(markers=self._message))
            for marker in self._message:
                self._spare[marker.ns, marker.action].append(marker)
            self._message = []

    def _start_sweep(self) -> None:
        local = self._map
        is_large = len(local.landmarks) > MAX_DETAILED
        detailed = [*self._changed(), *local.open_landmarks()] if is_large else local.landmarks
        present = {item.number: item for item in detailed if local.is_published(item)}
        self._waiting.extend((key, present.get(key)) for key in {**self._shown, **present})
        self._period = _TICKS if len(present) <= BATCH else _TURN_TICKS
        points = (item for item in local.open_landmarks() if item.kind != LINE)
        self._size = _label_size(local.positions([*islice(points, _SAMPLED)]))

    def _changed(self) -> list[Landmark]:
        changes, landmarks = self._changes, self._map.landmarks
        found = (item for item in landmarks if item.health.state != OK or item.id in changes)
        return [*islice(filter(self._map.is_published, found), MAX_DETAILED)]

    def _put_changed_first(self) -> None:
        """A sweep of a large map takes half a minute."""
        changes = self._team.health.changes
        self._newest, self._changes = changes[-1:], {item.subject: item for item in changes}
        first = {item.number: item for item in self._changed()}
        self._waiting = deque([*first.items(), *(e for e in self._waiting if e[0] not in first)])

    def _label(self, landmark: MappedLandmark) -> str:
        """Such as `12: moved 0.80 m, 35 s ago`."""
        name, state = "" if landmark.id is None else str(landmark.id), landmark.health.state
        news = "" if state == OK else state
        if (change := self._changes.get(landmark.id)) and (
            change.kind == state or (state == OK and change.kind not in _STATE_COLORS)
        ):
            now = max(own.now or change.stamp for own in self._team.pipelines.values())
            size = f" {change.size:.2f} m" if state in (MOVED, DISPLACED) else ""
            news = f"{change.kind}{size}, {_duration(max(now - change.stamp, 0.0))} ago"
        return ": ".join(filter(None, (name, news)))

    def _draw(self, entries: list[tuple[int, Landmark | None]]) -> None:
        alive = {key: item for key, item in entries if item is not None and item.alive}
        mapped = exported(self._map.submaps.atlas, [*alive.values()])
        shapes = (_shapes(item, self._label(item), self._size) for item in mapped)
        drawn = dict(zip(alive, shapes, strict=True))
        for key, _ in entries:
            gone = {name: {"action": Marker.DELETE} for name in self._shown.pop(key, [])}
            if key in drawn:
                self._shown[key] = list(drawn[key])
            for name, fields in (gone | drawn.get(key, {})).items():
                self._add(name, key, fields)

    def _draw_dots(self) -> None:
        local = self._map
        landmarks = local.landmarks if len(local.landmarks) > MAX_DETAILED else []
        if not (landmarks or self._dots_shown):
            return
        chunks = math.ceil(len(landmarks) / _DOTS)
        if self._dots_shown > chunks:
            self._dots_shown -= 1
            self._add("overview", self._dots_shown, {"action": Marker.DELETE})
            return
        index = self._next_dots % chunks
        self._next_dots, self._dots_shown = index + 1, max(self._dots_shown, index + 1)
        chunk = filter(local.is_published, landmarks[index * _DOTS : (index + 1) * _DOTS])
        dots = [Point(x=x, y=y) for x, y in local.positions([*chunk]).tolist()]
        scale = dict.fromkeys("xy", 0.4 * self._size)
        look = {"type": Marker.POINTS, "scale": scale, "color": _ESTIMATED}
        self._add("overview", index, look | {"points": dots})

    def _add(self, name: str, key: int, fields: Fields) -> None:
        named = {"header": self._header, "ns": name, "id": key}
        spare = self._spare[name, fields.get("action", Marker.ADD)]
        self._message.append(fill(spare.pop() if spare else Marker(), named | fields))


def _duration(seconds: float) -> str:
    unit, name = (3600, "h") if seconds > 7200 else (60, "min") if seconds > 120 else (1, "s")
    return f"{seconds / unit:.0f} {name}"


def _label_size(places: Array) -> float:
    """A quarter of the landmarks' usual spacing, at which labels seldom meet. It goes in steps, so
    that a growing map keeps its look."""
    if len(places) < 2:
        return 1.0
    spacing = np.median(cKDTree(places).query(places, 2)[0][:, 1])
    return float(2 ** (np.round(2 * np.log2(np.clip(spacing / 4, *_LETTERS))) / 2))


def _shapes(landmark: MappedLandmark, label: str, unit: float) -> dict[str, Fields]:
    """A landmark's markers, by namespace."""
    x, y, *yaw = landmark.mean.tolist()
    alert = _STATE_COLORS.get(landmark.health.state)
    color = alert or (_EXACT if landmark.covariance is None else _ESTIMATED)
    if landmark.kind == LINE:
        ends = [build.vector(end) for end in end_points(landmark.mean, landmark.extent).tolist()]
        look = {"type": Marker.LINE_LIST, "scale": {"x": 0.1}, "color": color}
        return {"lines": look | {"points": ends}}
    pose = build.planar_pose((x, y, yaw[0] if yaw else 0.0))
    kind, size = Marker.SPHERE, (0.5 * unit, 0.5 * unit, 0.5 * unit)
    if yaw:
        kind, size = Marker.ARROW, (unit, 0.25 * unit, 0.25 * unit)
    if landmark.kind == CYLINDER:
        kind, size = Marker.CYLINDER, (2 * landmark.radius, 2 * landmark.radius, 0.5)
    shapes = {
        "landmarks": {"type": kind, "pose": pose, "scale": build.vector(size), "color": color}
    }
    if label:
        above, height = (-0.9, 0.9) if " " in label else (0.9, 1.0)  # a sentence gets its own row
        shapes["labels"] = {
            "type": Marker.TEXT_VIEW_FACING,
            "pose": {"position": build.vector((x, y + above * unit, unit))},
            "scale": {"z": height * unit},
            "color": alert or _WHITE,
            "text": label,
        }
    if alert and (seen_at := landmark.health.seen_at) is not None:
        shapes["seen_at"] = {
            "type": Marker.LINE_LIST,
            "scale": {"x": 0.12 * unit},
            "color": color,
            "points": [Point(x=x, y=y), Point(x=float(seen_at[0]), y=float(seen_at[1]))],
        }
    if landmark.covariance is not None:
        outline = ellipse_outline(np.zeros(2), landmark.covariance, corners=16)
        shapes["ellipses"] = {
            "type": Marker.LINE_STRIP,
            "pose": {"position": build.vector((x, y))},
            "scale": {"x": 0.06 * unit},
            "color": color | {"a": 0.5},
            "points": [Point(x=x, y=y) for x, y in outline.tolist()],
        }
    return shapes
