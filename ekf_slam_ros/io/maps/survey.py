"""A table of surveyed points. docs/reference/formats.md lists the forms."""

import math
import re
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import wrap
from ekf_slam_ros.geometry.tangent_plane import TangentPlane
from ekf_slam_ros.io.maps.entries import from_entries
from ekf_slam_ros.io.text.columns import Columns, quantities
from ekf_slam_ros.io.text.files import Verbatim, read_text
from ekf_slam_ros.io.text.places import PAIRS, Warn, has_places, read_places
from ekf_slam_ros.io.text.tables import Table, find_table, from_text_cell, no_header
from ekf_slam_ros.slam.inputs.stored_map import LandmarkMap

_DEGREES_BEYOND = 1.0  # a larger x or y without a unit may be degrees
_RECEIVER_COLUMNS = 4  # with this many unread columns, a heading is the instrument's own
_HIGHEST = 50.0  # m, above any hall's ceiling: if every z is larger, they are elevations
_POINT = re.compile(
    r"(?i)(?:multi)?point ?(z?m?) ?\(+ ?([^\s(),]+) ([^\s(),]+)(?: ([^\s(),]*)[^(),]*)?\)+"
)
_DEVIATION = re.compile(r"std|sigma|deviation|accura|precision|uncertain|toleran")


def read_survey(path: Path, datum: TangentPlane | None, warn: Warn) -> LandmarkMap:
    text = read_text(path, warn=warn)
    if (table := find_table(text, path, _is_header)) is None:
        raise no_header(text, path, "id,x,y or id,latitude,longitude")
    is_own = bool(re.search(",cov_xx,cov_xy,cov_yy(,sightings,|$)", ",".join(table.header)))
    _sort_out_comments(table, is_own, warn)
    if not has_places(quantities(table.header)):
        table = _with_coordinates(table)
    columns = Columns(table)
    if not table.rows:
        raise UserError(f"{path} has a header but no landmarks")
    ids = [from_text_cell(cell) for cell in columns.text("id")]
    if ids[-1].lower() in ("total", "sum") and not (is_own and columns.text("kind")[-1]):
        raise table.fault(-1, "a row of totals is no landmark; remove it")
    places, origin = read_places(columns, datum, warn, math.inf if is_own else _DEGREES_BEYOND)
    entries = point_entries(columns, ids, places, is_own, warn)
    return from_entries(path, entries, origin, on_datum=True)


def point_entries(
    columns: Columns, ids: list[str], places: Array, is_own: bool, warn: Warn
) -> list[tuple[str, dict[str, Any]]]:
    """Each row's label, and its entry as a map file would hold it."""
    table = columns.table
    if np.isnan(places).any():
        row = int(np.isnan(places).any(axis=1).argmax())
        pair = next((pair for pair in PAIRS if pair[0] in columns or pair[1] in columns), PAIRS[0])
        name = pair[bool(columns.text(pair[0])[row])]
        raise table.fault(row, f"'{name}' is missing")
    for name in (table.header[column].lower() for column in columns.unread):
        for close in get_close_matches(name[:40], ("yaw", "radius", "stddev"), n=1, cutoff=0.85):
            if close not in columns:
                raise columns.fault(f"unknown column '{name}'; did you mean '{close}'?")
    numbers = {"x": places[:, 0], "y": places[:, 1], "yaw": _yaws(columns, is_own, warn)}
    numbers |= {"z": _heights(columns, is_own, warn), "stddev": _stddevs(columns, warn)}
    numbers["radius"] = _lengths(columns, "radius")
    texts = {"id": ids, "kind": columns.text("kind")}
    texts["class"] = [
        from_text_cell(cell) if table.row_word == "line" else cell for cell in columns.text("class")
    ]
    entries = []
    for row, (number, _) in enumerate(table.rows):
        entry: dict[str, Any] = {
            k: v for k, c in numbers.items() if not math.isnan(v := c.item(row))
        }
        entry |= {key: Verbatim(cells[row]) for key, cells in texts.items() if cells[row]}
        entries.append((f"{table.row_word} {number}", entry))
    return entries


def _lengths(columns: Columns, quantity: str) -> Array:
    if quantity in columns and not columns.unit(quantity):
        units = [columns.unit(name) for name in ("x", "easting") if name in columns]
        if any(unit and unit.kind == "length" and unit.size != 1 for unit in units):
            name = columns.name(quantity)
            raise columns.fault(f"the places are not in metres, so state the unit of '{name}' too")
    return columns.values(quantity)


def _heights(columns: Columns, is_own: bool, warn: Warn) -> Array:
    heights, path = _lengths(columns, "z"), columns.table.path
    if "z" in columns and not is_own and (least := np.nanmin(np.abs(heights))) > _HIGHEST:
        warn(
            f"{path}: '{columns.name('z')}' is not read, as {least:g} m looks like an elevation; "
            "give heights above the floor that the robot drives on"
        )
        return np.full_like(heights, math.nan)
    if "z" not in columns and "x" in columns and "height" in columns:
        warn(f"{path}: a height is read only from a column 'z', in metres above the floor")
    return heights


def _stddevs(columns: Columns, warn: Warn) -> Array:
    unread = [columns.table.header[column] for column in columns.unread]
    if "stddev" not in columns and (odd := [n for n in unread if _DEVIATION.search(n.lower())]):
        warn(
            f"{columns.table.path}: '{odd[0][:40]}' is not read, so the points are exact; "
            "name it 'stddev' if it is their standard deviation along each axis"
        )
    return _lengths(columns, "stddev")


def _is_header(header: list[str]) -> bool:
    held = quantities(header)
    return "id" in held and (has_places(held) or "wkt" in held)


def _sort_out_comments(table: Table, is_own: bool, warn: Warn) -> None:
    """`#4,1.0,2.0` may be a landmark named `#4`, or number 4 struck out."""
    rows = [
        (number, cells)
        for number, cells in table.comments
        if re.match(r"#\S", cells[0]) and sum(bool(re.match(r"-?\d", c)) for c in cells[1:]) > 1
    ]
    if not rows or quantities(table.header[:1]) != {"id"}:
        return
    if is_own or not table.rows:
        table.rows = sorted(table.rows + rows)
    else:
        number, cells = rows[0]
        warn(
            f"{table.path}, line {number}: skipped as a comment; "
            f'write "{cells[0][:40]}" in quotes if it is an id'
        )


def _with_coordinates(table: Table) -> Table:
    """A GIS's `POINT (1 2)` as the columns X and Y, and Z unless there is one."""
    names = ["X", "Y"] if "z" in quantities(table.header) else ["X", "Y", "Z"]
    for row, cell in enumerate(Columns(table).text("wkt")):
        if not (match := _POINT.fullmatch(cell[:200])):
            raise table.fault(row, f"expected a POINT, not {cell[:40]!r}")
        form, x, y, third = match.groups("")
        table.rows[row][1][:0] = [x, y, "" if form.lower() == "m" else third][: len(names)]
    table.header[:0] = names
    return table


def _yaws(columns: Columns, is_own: bool, warn: Warn) -> Array:
    yaws = columns.values("yaw")
    if "yaw" in columns:
        given = np.abs(yaws[np.isfinite(yaws)])
        limit = 2 * math.pi if (given == given.round()).all() else 4 * math.pi
        if given.max() > limit and not (is_own or columns.unit("yaw")):
            raise columns.fault(
                f"a yaw of {given.max():g} looks like degrees; name it 'yaw [deg]' or 'yaw [rad]'"
            )
        return yaws
    name = next((name for name in ("azimuth", "heading") if name in columns), None)
    advice = (
        "name it 'yaw [deg]' or 'yaw [rad]' if it turns anticlockwise from x, "
        "or 'compass [deg]' if clockwise from north"
    )
    if name is None or not any(re.search(r"\d", cell) for cell in columns.text(name)):
        for odd in (columns.table.header[column] for column in columns.unread):
            if odd.lower().startswith("yaw"):
                warn(f"{columns.table.path}: '{odd[:40]}' is not read; {advice}")
        return yaws
    shown = columns.name(name)
    is_vague = not re.search(r"(?i)heading|bearing|azimuth|compass", shown)
    if is_vague or (len(columns.unread) >= _RECEIVER_COLUMNS and "compass" not in shown.lower()):
        warn(f"{columns.table.path}: '{shown}' is not read; to give the landmarks' yaw, {advice}")
        return yaws
    if name == "heading" or not columns.unit(name):
        raise columns.fault(f"'{shown}' is ambiguous; {advice}")
    return wrap(math.pi / 2 - columns.values(name))
