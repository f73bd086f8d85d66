"""The map file. docs/maps.md describes the format."""

import math
import re
from collections.abc import Callable
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ekf_slam_ros.errors import UnusableInputError, UserError
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.tangent_plane import TangentPlane, on_earth
from ekf_slam_ros.io.maps import correlations
from ekf_slam_ros.io.maps.fiducial_slam import is_fiducial_map, read_fiducial_map
from ekf_slam_ros.io.text.files import parse_yaml, read_text, untitled, write_atomically
from ekf_slam_ros.io.text.tables import parse_number, read_table
from ekf_slam_ros.models.line import end_points, tangent
from ekf_slam_ros.perception.scan_features import CORNER, CYLINDER, LINE
from ekf_slam_ros.slam.inputs.records import MAX_MAGNITUDE, LandmarkMap, MappedLandmark, landmark_id

FORMAT_VERSION = 1
MAX_MAP_BYTES = 128 * 2**20
_FIRST_LINE = "# ekf_slam_ros map"
_LAST_LINE = "# end of map"
_KEYS = ("format_version", "datum", "landmarks", "lines", "correlations")
_ENTRY_KEYS = ("id", "x", "y", "yaw", "covariance", "latitude", "longitude", "altitude", "radius")
_LINE_KEYS = ("start", "end", "anchor", "covariance", "angle", "distance")
_LANDMARKS_KEY = re.compile(r"(?i)landmarks[\"']?\s*:")
_COLUMNS = {"lat": "latitude", "lon": "longitude", "lng": "longitude", "long": "longitude"}


def save_map(landmark_map: LandmarkMap, path: Path) -> None:
    """Replaces the file in one step; a crash leaves the old map or the new."""
    lines = [_FIRST_LINE, f"format_version: {FORMAT_VERSION}"]
    if (datum := landmark_map.datum) is not None:
        lines.append(f"datum: {_flow({key: float(value) for key, value in vars(datum).items()})}")
    lines.append("landmarks:" if landmark_map.points else "landmarks: []")
    lines += [f"  - {_flow(_entry(landmark))}" for landmark in landmark_map.points]
    lines += ["lines:"] if landmark_map.lines else []
    lines += [f"  - {_flow(_line_entry(line))}" for line in landmark_map.lines]
    reference = correlations.store(landmark_map, path)
    if reference:
        lines.append(f"correlations: {_flow(reference)}")
    write_atomically(path, "\n".join([*lines, _LAST_LINE, ""]).encode())
    correlations.remove_stale(path, reference)


def _flow(value: Any) -> str:
    """YAML on one line. Numbers are written here, since PyYAML takes a minute over a large map."""
    if isinstance(value, float):
        text = repr(float(value))
        return text if "." in text else text.replace("e", ".0e")
    if isinstance(value, list):
        return f"[{', '.join(map(_flow, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, str):
        return str(yaml.safe_dump([value], default_flow_style=True, width=2**30)).strip()[1:-1]
    return str(value)


def _entry(landmark: MappedLandmark) -> dict[str, Any]:
    entry: dict[str, Any] = {} if landmark.id is None else {"id": landmark.id}
    entry.update(zip(("x", "y", "yaw"), landmark.mean.tolist(), strict=False))
    if landmark.kind == CYLINDER:
        entry["radius"] = float(landmark.radius)
    elif landmark.kind == CORNER:
        entry["kind"] = CORNER
    return entry | _covariance_entry(landmark)


def _line_entry(line: MappedLandmark) -> dict[str, Any]:
    (x, y, normal), (start, end) = line.mean.tolist(), end_points(line.mean, line.extent).tolist()
    polar = {"angle": normal, "distance": x * math.cos(normal) + y * math.sin(normal)}
    return {"start": start, "end": end, **polar, "anchor": [x, y], **_covariance_entry(line)}


def _covariance_entry(landmark: MappedLandmark) -> dict[str, Any]:
    covariance = landmark.covariance
    return {} if covariance is None else {"covariance": covariance.ravel().tolist()}


def load_map(
    path: Path, warn: Callable[[str], object] = lambda _: None, datum: TangentPlane | None = None
) -> LandmarkMap:
    """Reads a map file, a `fiducial_slam` map, or a survey, which is laid out about `datum`."""
    if path.suffix.lower() in (".csv", ".tsv"):
        return _survey(path, datum)
    text = read_text(path, MAX_MAP_BYTES)
    if is_fiducial_map(text):
        return read_fiducial_map(text, path)
    if path.suffix.lower() == ".txt" and not _LANDMARKS_KEY.search(text):
        return _survey(path, datum)
    if text.startswith(_FIRST_LINE) and _LAST_LINE not in text:
        last = text.strip().rpartition("\n")[2].strip()[:80]
        raise UserError(f"{path} is cut short after {last!r}: its line '{_LAST_LINE}' is missing")
    tree = _mapping(parse_yaml(untitled(text), path), _KEYS, str(path))
    if (version := tree.get("format_version", "1")) not in ("1", "1.0"):
        raise UserError(f"{path} has format_version {version}; this release reads {FORMAT_VERSION}")
    if not isinstance(tree.get("landmarks"), list):
        raise UserError(f"{path} needs a list under 'landmarks'")
    own_datum = None
    if "datum" in tree:
        own_datum = _place(_mapping(tree["datum"], _ENTRY_KEYS, f"{path}, datum"), f"{path}, datum")
    entries = [(f"landmark entry {n}", entry) for n, entry in enumerate(tree["landmarks"], 1)]
    result = _from_entries(path, entries, own_datum or datum, on_datum=own_datum is not None)
    if not isinstance(lines := tree.get("lines", []), list):
        raise UserError(f"{path} needs a list under 'lines'")
    result.landmarks += [_line(raw, f"{path}, line entry {n}") for n, raw in enumerate(lines, 1)]
    if "correlations" in tree:
        correlations.fetch(tree["correlations"], path, result, warn)
    return result


def is_own_format(path: Path) -> bool:
    """Whether saving a map over this file would keep its format."""
    return bool(_LANDMARKS_KEY.search(read_text(path, MAX_MAP_BYTES)))


def _survey(path: Path, datum: TangentPlane | None) -> LandmarkMap:
    rows = read_table(path, _is_survey_header, "id,x,y or id,latitude,longitude")
    if not rows:
        raise UserError(f"{path} has a header but no landmarks")
    if rows[-1][1].get("id", "").lower() in ("total", "sum"):
        raise UserError(f"{path}, line {rows[-1][0]}: a row of totals is no landmark; remove it")
    entries = [(f"line {n}", {_COLUMNS.get(k, k): v for k, v in row.items()}) for n, row in rows]
    return _from_entries(path, entries, datum, on_datum=False)


def _is_survey_header(names: list[str]) -> bool:
    columns = {_COLUMNS.get(name, name) for name in names}
    return "id" in columns and ({"x", "y"} <= columns or {"latitude", "longitude"} <= columns)


def _from_entries(
    path: Path, entries: list[tuple[str, Any]], datum: TangentPlane | None, on_datum: bool
) -> LandmarkMap:
    result = LandmarkMap(datum=datum if on_datum else None)
    seen = set()
    for label, raw in entries:
        where = f"{path}, {label}"
        if isinstance(raw, dict) and "id" in raw:
            where += f" (id {str(raw['id'])[:40]})"
        entry = _mapping(raw, _ENTRY_KEYS, where)
        if "x" not in entry and "latitude" in entry:
            place = _place(entry, where)
            result.datum = result.datum or datum or place
            height = place.altitude if "altitude" in entry else math.nan
            position = result.datum.to_map(place.latitude, place.longitude, height)[:2].tolist()
        else:
            position = [_number(entry, "x", where), _number(entry, "y", where)]
        mean = np.array(position + ([_number(entry, "yaw", where)] if "yaw" in entry else []))
        landmark = MappedLandmark(_id(entry, where), mean, _covariance(entry, len(mean), where))
        if "radius" in entry:
            landmark.kind, landmark.radius = CYLINDER, _number(entry, "radius", where)
        elif entry.get("kind") == CORNER:
            landmark.kind = CORNER
        if landmark.id is not None and landmark.id in seen:
            raise UserError(f"{where}: that id is in the map twice")
        seen.add(landmark.id)
        result.landmarks.append(landmark)
    return result


def _line(raw: Any, where: str) -> MappedLandmark:
    """Its ends define it; `angle` and `distance` are written only for the reader."""
    entry = _mapping(raw, _LINE_KEYS, where)
    start, end = (_numbers(entry, key, 2, where) for key in ("start", "end"))
    if math.dist(start, end) < 1e-3:
        raise UserError(f"{where}: 'start' and 'end' must differ")
    normal = math.atan2(end[0] - start[0], start[1] - end[1])
    anchor = _numbers(entry, "anchor", 2, where) if "anchor" in entry else (start + end) / 2
    low, high = ((np.array([start, end]) - anchor) @ tangent(normal)).tolist()
    mean = np.append(start - low * tangent(normal), normal)
    return MappedLandmark(None, mean, _covariance(entry, 3, where), LINE, extent=(low, high))


def _numbers(entry: dict[str, Any], key: str, count: int, where: str) -> Array:
    if not isinstance(values := entry.get(key), list) or len(values) != count:
        raise UserError(f"{where}: '{key}' must list {count} numbers")
    return np.array([_number({key: value}, key, where) for value in values])


def _mapping(raw: Any, known: tuple[str, ...], where: str) -> dict[str, Any]:
    """Keys in lower case, empty values left out. Other keys may be there, but not near misses."""
    if not isinstance(raw, dict):
        raise UserError(f"{where}: expected keys such as {', '.join(known[:3])}")
    result = {key.strip().lower(): v for key, v in raw.items() if v not in ("", "~", "null")}
    for key in {key.strip().lower() for key in raw} - set(known):
        if key.isdigit():
            raise UserError(f"{where}: stray '{key}'; write decimals with a point")
        if close := get_close_matches(key, known, n=1, cutoff=0.85):
            raise UserError(f"{where}: unknown key '{key}'; did you mean '{close[0]}'?")
    return result


def _number(entry: dict[str, Any], key: str, where: str) -> float:
    if key not in entry:
        raise UserError(f"{where}: '{key}' is missing")
    try:
        return parse_number(entry[key], MAX_MAGNITUDE)
    except ValueError:
        raise UserError(f"{where}: '{key}' must be a finite number, not {entry[key]!r}") from None


def _place(entry: dict[str, Any], where: str) -> TangentPlane:
    latitude, longitude = _number(entry, "latitude", where), _number(entry, "longitude", where)
    if not on_earth(latitude, longitude):
        raise UserError(f"{where}: {latitude}, {longitude} is not a latitude and longitude")
    altitude = _number(entry, "altitude", where) if "altitude" in entry else 0.0
    return TangentPlane(latitude, longitude, altitude)


def _id(entry: dict[str, Any], where: str) -> int | str | None:
    if not isinstance(entry.get("id", ""), str):
        raise UserError(f"{where}: 'id' must be a whole number or a name")
    try:
        return landmark_id(entry.get("id"))
    except UnusableInputError as problem:
        raise UserError(f"{where}: {problem.detail}") from None


def _covariance(entry: dict[str, Any], size: int, where: str) -> Array | None:
    if "covariance" not in entry:
        return None
    matrix = _numbers(entry, "covariance", size**2, where).reshape(size, size)
    slack = 1e-6 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > slack or np.linalg.eigvalsh(matrix)[0] < -slack:
        raise UserError(f"{where}: 'covariance' must be symmetric, with no negative variance")
    return matrix
