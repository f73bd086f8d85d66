"""The map file. docs/reference/formats.md describes the format."""

import io
import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.geometry.tangent_plane import TangentPlane
from ekf_slam_ros.io.maps import correlations, session
from ekf_slam_ros.io.maps.entries import (
    ENTRY_KEYS,
    flow,
    from_entries,
    health_entry,
    mapping,
    read_line,
    read_place,
)
from ekf_slam_ros.io.maps.fiducial_slam import is_fiducial_map, read_fiducial_map
from ekf_slam_ros.io.maps.geojson import is_geojson, read_geojson
from ekf_slam_ros.io.maps.grid import scans
from ekf_slam_ros.io.maps.survey import read_survey
from ekf_slam_ros.io.text.files import comment_out_title, parse_yaml, read_text
from ekf_slam_ros.io.text.writing import write_atomically
from ekf_slam_ros.models.line import end_points
from ekf_slam_ros.perception.scan_features import CORNER, CYLINDER
from ekf_slam_ros.slam.inputs.stored_map import LandmarkHealth, LandmarkMap, MappedLandmark

FORMAT_VERSION = 2
MAX_MAP_BYTES = 128 * 2**20
"""Not counting a saved map's correlations."""
_FIRST_LINE = "# ekf_slam_ros map"
_LAST_LINE = "# end of map"
_KEYS = ("format_version", "datum", "landmarks", "lines", "scans", "correlations", *session.KEYS)
_BASE64 = re.compile(r"\n  base64: \|\n([A-Za-z0-9+/= \n]*\n)(?=  crc32:)")
_UNSEEN = health_entry(LandmarkHealth())
_LANDMARKS_KEY = re.compile(r"(?i)landmarks[\"']?\s*:")


def save_map(landmark_map: LandmarkMap, path: Path) -> None:
    """Replaces the file in one step; a crash leaves the old map or the new."""
    write_atomically(path, encode_map(landmark_map))


def encode_map(landmark_map: LandmarkMap) -> bytes:
    """The whole file. It is made a line at a time, so that other threads keep running."""
    file = io.BytesIO()
    for line in _lines(landmark_map):
        file.write(f"{line}\n".encode())
    for data in correlations.encoded(landmark_map):
        file.write(data)
    file.write(f"{_LAST_LINE}\n".encode())
    return file.getvalue()


def _lines(landmark_map: LandmarkMap) -> Iterator[str]:
    yield from (_FIRST_LINE, f"format_version: {FORMAT_VERSION}")
    if (datum := landmark_map.datum) is not None:
        yield f"datum: {flow({key: float(value) for key, value in vars(datum).items()})}"
    points, lines = landmark_map.points, landmark_map.lines
    yield "landmarks:" if points else "landmarks: []"
    yield from (f"  - {flow(_entry(landmark))}" for landmark in points)
    yield from ["lines:"] if lines else []
    yield from (f"  - {flow(_line_entry(line))}" for line in lines)
    yield from session.lines(landmark_map)
    yield from scans.lines(landmark_map.scans)


def _entry(landmark: MappedLandmark) -> dict[str, Any]:
    entry: dict[str, Any] = {} if landmark.id is None else {"id": landmark.id}
    entry.update(zip(("x", "y", "yaw"), landmark.mean.tolist(), strict=False))
    if math.isfinite(landmark.height):
        entry["z"] = float(landmark.height)
    if landmark.category:
        entry["class"] = landmark.category
    if landmark.range_scale[0] != 1:
        entry["range_scale"], entry["range_scale_stddev"] = map(float, landmark.range_scale)
    if landmark.kind == CYLINDER:
        entry["radius"] = float(landmark.radius)
    elif landmark.kind == CORNER:
        entry["kind"] = CORNER
    return entry | _estimates(landmark)


def _line_entry(line: MappedLandmark) -> dict[str, Any]:
    (x, y, normal), (start, end) = line.mean.tolist(), end_points(line.mean, line.extent).tolist()
    polar = {"angle": normal, "distance": x * math.cos(normal) + y * math.sin(normal)}
    polar |= {"z": float(line.height)} if math.isfinite(line.height) else {}
    return {"start": start, "end": end, **polar, "anchor": [x, y], **_estimates(line)}


def _estimates(landmark: MappedLandmark) -> dict[str, Any]:
    covariance, health = landmark.covariance, health_entry(landmark.health)
    entry = {} if covariance is None else {"covariance": covariance.ravel().tolist()}
    return entry if health == _UNSEEN else entry | {"health": health}


def load_map(
    path: Path, warn: Callable[[str], object] = lambda _: None, datum: TangentPlane | None = None
) -> LandmarkMap:
    """Reads a map file, a `fiducial_slam` map, or a survey or GeoJSON, laid out about `datum`."""
    result, is_independent = _load(path, warn, datum)
    result.has_lost_correlations |= any(line.covariance is not None for line in result.lines)
    result.has_lost_correlations &= result.needs_correlations and not is_independent
    return result


def _load(
    path: Path, warn: Callable[[str], object], datum: TangentPlane | None
) -> tuple[LandmarkMap, bool]:
    """The map, and whether it states that its landmarks' errors are independent."""
    if path.suffix.lower() in (".csv", ".tsv"):
        return read_survey(path, datum, warn), False
    text, block = _read(path, warn)
    if is_geojson(text) or (path.suffix.lower() == ".geojson" and not _LANDMARKS_KEY.search(text)):
        return read_geojson(text, path, datum, warn), False
    if is_fiducial_map(text):
        return read_fiducial_map(text, path), False
    if path.suffix.lower() == ".txt" and not _LANDMARKS_KEY.search(text):
        return read_survey(path, datum, warn), False
    if text.startswith(_FIRST_LINE) and _LAST_LINE not in text:
        last = text.strip().rpartition("\n")[2].strip()[:80]
        raise UserError(f"{path} is cut short after {last!r}: its line '{_LAST_LINE}' is missing")
    tree = mapping(parse_yaml(comment_out_title(text), path), _KEYS, str(path))
    if (version := tree.get("format_version", "1")) not in ("1", "1.0", "2", "2.0"):
        raise UserError(f"{path} has format_version {version}; this release reads 1 and 2")
    if not isinstance(tree.get("landmarks"), list):
        raise UserError(f"{path} needs a list under 'landmarks'")
    own_datum = None
    if "datum" in tree:
        own_datum = read_place(
            mapping(tree["datum"], ENTRY_KEYS, f"{path}, datum"), f"{path}, datum"
        )
    entries = [(f"landmark entry {n}", entry) for n, entry in enumerate(tree["landmarks"], 1)]
    result = from_entries(path, entries, own_datum or datum, on_datum=own_datum is not None)
    if not isinstance(lines := tree.get("lines", []), list):
        raise UserError(f"{path} needs a list under 'lines'")
    result.landmarks += [
        read_line(raw, f"{path}, line entry {n}") for n, raw in enumerate(lines, 1)
    ]
    result.scans = scans.read(tree.get("scans", []), path, warn)
    session.read(tree, path, result, warn)
    is_independent = tree.get("correlations") == correlations.INDEPENDENT
    if "correlations" in tree and not is_independent:
        if block and isinstance(tree["correlations"], dict):
            tree["correlations"]["base64"] = block
        correlations.restore(tree["correlations"], path, result, warn)
    return result, is_independent


def is_own_format(path: Path) -> bool:
    """Whether saving a map over this file would keep its format."""
    text, _ = _read(path, lambda _: None)
    return bool(_LANDMARKS_KEY.search(text)) and not is_geojson(text)


def _read(path: Path, warn: Callable[[str], object]) -> tuple[str, str]:
    """The text, and separately the correlations' base64, which the YAML parser need not see."""
    is_saved = False
    with suppress(OSError), path.open("rb") as file:  # `read_text` reports the error
        is_saved = _FIRST_LINE.encode() in file.readline(80)
    limit = correlations.MAX_BYTES if is_saved else MAX_MAP_BYTES
    text, block = read_text(path, limit, warn), ""
    if found := _BASE64.search(text):
        text, block = text[: found.start(1)] + text[found.end(1) :], found[1]
    if len(text) > MAX_MAP_BYTES:
        raise UserError(f"{path} is larger than the limit of {MAX_MAP_BYTES // 2**20} MiB")
    return text, block
