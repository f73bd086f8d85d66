"""Sightings from a message of any type, by the names of its fields."""

import math
from dataclasses import dataclass
from dataclasses import fields as dataclass_fields
from typing import Any

import numpy as np

from ekf_slam_ros.errors import UnusableInputError
from ekf_slam_ros.geometry.spatial import OPTICAL_IN_BODY
from ekf_slam_ros.io.messages import fields
from ekf_slam_ros.io.messages.field_paths import FieldPath, header_of, is_list, names_in, walk
from ekf_slam_ros.io.messages.fields import Note
from ekf_slam_ros.settings.definitions import SensorSettings
from ekf_slam_ros.slam.inputs.records import Sightings, landmark_id

_OWNERS = "", "marker_", "tag_", "landmark_", "fiducial_", "anchor_", "beacon_", "aruco_"
_PLAIN = {
    "id": [f"{owner}id" for owner in _OWNERS] + ["signature", "label", "name"],
    "position": ["position", "translation", "point", "location", "center", "centre"],
    "range": ["range", "distance", "dist", "rho"],
    "bearing": ["bearing", "azimuth", "angle", "theta", "phi"],
}
_UNITS = {"": "", "_m": "", "_rad": "", "_mm": " / 1000", "_cm": " / 100", "_deg": " / 57.29577951"}
ITSELF = "self"
"""As a position's path: the entry has `x` and `y` itself."""


@dataclass
class Layout:
    """Paths, within an entry of the list. With no list, within the message, and to parallel arrays
    or to one sighting."""

    list: str = ""
    id: str = ""
    position: str = ""
    range: str = ""
    bearing: str = ""

    def __str__(self) -> str:
        return ", ".join(f"{name}: {path}" for name, path in vars(self).items() if path)


def guess_layout(message: Any, given: Layout) -> Layout | None:
    """Fills in what was not given. None while its lists are empty, and so show no names."""
    lists = {path: value for path, value in walk(message) if is_list(value)}
    options = [given.list] if given.list else [*lists, ""]
    for path in options:
        entries = FieldPath(path).of(message) if path else [message]
        if not is_list(entries):
            raise UnusableInputError("no such field", f"its '{path}' is no list")
        if not len(entries) or not names_in(entries[0]):
            continue
        found = Layout(path, *(vars(given)[role] or _find(entries[0], role) for role in _PLAIN))
        if given.range or (found.range and found.bearing and not given.position):
            found.position = ""
        if found.position:
            found.range = found.bearing = ""
        has_ids_beside = (
            path and not found.id and is_list(dict(walk(message)).get(_find(message, "id")))
        )
        if (found.position or (found.range and (found.bearing or found.id))) and not has_ids_beside:
            return found
    if any(not len(value) for value in lists.values()):
        return None
    raise UnusableInputError("unknown layout", "its fields show no position and no range")


def _find(entry: Any, role: str) -> str:
    """The least nested field with a plain name for that, or failing that one which has x and y."""
    paths = dict(sorted(walk(entry), key=lambda item: item[0].count(".")))
    for name in _PLAIN[role]:
        for path, value in paths.items():
            for unit, factor in _UNITS.items():
                last = path.rpartition(".")[2].lower()
                if last in (name + unit, f"{name}s{unit}") and (role == "position") == _is_place(
                    value
                ):
                    return path + factor
    if role != "position":
        return ""
    places = [p for p, v in paths.items() if _is_place(v) and any(w in p for w in ("pos", "point"))]
    return ITSELF if _is_place(entry) else next(iter(places), "")


def _is_place(value: Any) -> bool:
    return _point(value[0] if is_list(value) and len(value) else value) is not None


def _point(value: Any) -> tuple[float, float, float] | None:
    """Of a point, or of a pose or a transform however it is wrapped."""
    for name in ("pose", "pose", "transform", "position", "translation", "point"):
        value = getattr(value, name, value)
    if not hasattr(value, "y") or not hasattr(value, "x") or hasattr(value, "w"):
        return None
    return value.x, value.y, getattr(value, "z", 0.0)


class AnyLandmarks:
    """For one sensor. The layout is settled by its first message with a sighting."""

    def __init__(self, name: str, settings: SensorSettings, note: Note) -> None:
        self._name, self._settings, self._note = name, settings, note
        roles = [item.name for item in dataclass_fields(Layout)]
        self._given = Layout(*(getattr(settings, f"fields_{role}") for role in roles))
        self._paths = _paths(self._given)
        self.layout: Layout | None = None

    def read(self, message: Any) -> list[Sightings]:
        if self.layout is None and not self._settle(message):
            return []
        header, columns = header_of(message), self._columns(message)
        if "position" in columns:
            places = [_point(value) for value in columns["position"]]
            if None in places:
                raise UnusableInputError("no such field", "its position has no x and y")
            points = np.array(places, dtype=float).reshape(-1, 3) * self._paths["position"].factor
        else:
            ranges = np.array([*map(self._paths["range"].scaled, columns["range"])])
            turns = [self._paths["bearing"].scaled(value) for value in columns.get("bearing", ())]
            turns = [turn if math.isfinite(turn) else math.nan for turn in turns] or [0.0] * len(
                ranges
            )
            rays = np.column_stack([np.cos(turns), np.sin(turns), np.zeros(len(ranges))])
            points = np.where((ranges >= 0) & (ranges < math.inf), ranges, np.nan)[:, None] * rays
        ids = [*map(_id, columns.get("id", [None] * len(points)))]
        frame = fields.frame(header.frame_id)
        optical = "optical" in frame and "position" in columns
        if "position" not in columns and "optical" in frame:  # a bearing is about the upright
            points, optical = points @ OPTICAL_IN_BODY[:3, :3], True
        return [Sightings(fields.stamp(header), frame, points, ids, optical=optical)]

    def _settle(self, message: Any) -> bool:
        try:
            self.layout = layout = guess_layout(message, self._given)
        except UnusableInputError as problem:
            detail = f"{problem.detail}; name them under '{self._name}.fields'"
            raise UnusableInputError(problem.reason, detail) from None
        if layout is not None:
            self._paths = _paths(layout)
            if layout != self._given:
                self._note(f"'{self._name}.fields' are taken to be {layout}")
            if layout.range and not layout.bearing:
                self._settings.use_bearing = False
        return layout is not None

    def _columns(self, message: Any) -> dict[str, Any]:
        paths = {role: path for role, path in self._paths.items() if role != "list"}

        def value(path: FieldPath, entry: Any) -> Any:
            return entry if path.text == ITSELF else path.of(entry)

        if "list" in self._paths:
            fields.check_size(entries := self._paths["list"].of(message), fields.MAX_SIGHTINGS)
            return {role: [value(path, item) for item in entries] for role, path in paths.items()}
        found = {role: value(path, message) for role, path in paths.items()}
        columns = {role: item if is_list(item) else [item] for role, item in found.items()}
        fields.check_size(max(columns.values(), key=len), fields.MAX_SIGHTINGS)
        if len(set(map(len, columns.values()))) > 1:
            raise UnusableInputError("malformed", "its lists are of unequal lengths")
        return columns


def _paths(layout: Layout) -> dict[str, FieldPath]:
    return {role: FieldPath(text) for role, text in vars(layout).items() if text}


def _id(raw: Any) -> int | str | None:
    """A negative number stands for none."""
    raw = (raw[0] if len(raw) else None) if is_list(raw) else raw
    try:
        key = landmark_id(raw)
    except (TypeError, ValueError, OverflowError):
        raise UnusableInputError("no such field", "its id is neither a number nor text") from None
    return None if isinstance(key, int) and key < 0 else key
