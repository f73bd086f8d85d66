"""Trajectories as rows of numbers, and as CSV and TUM files."""

from array import array
from pathlib import Path

import numpy as np

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.io.text.files import read_text
from ekf_slam_ros.io.text.tables import is_comment, parse_number, read_table
from ekf_slam_ros.slam.inputs.records import Estimate

COLUMNS = ("t", "x", "y", "yaw", "cov_xx", "cov_xy", "cov_xyaw", "cov_yy", "cov_yyaw", "cov_yawyaw")
_TUM_WIDTH = 8


class Trajectory:
    """Collects poses at 80 bytes each."""

    def __init__(self) -> None:
        self._values = array("d")

    def append(self, estimate: Estimate) -> None:
        self.add(estimate.stamp_ns / 1_000_000_000, estimate.base_in_map, estimate.covariance)

    def add(self, stamp: float, pose: Array, covariance: Array) -> None:
        (xx, xy, x_yaw), (_, yy, y_yaw), (_, _, yaw) = covariance.tolist()
        self._values.fromlist([stamp, *pose.tolist(), xx, xy, x_yaw, yy, y_yaw, yaw])

    def rows(self) -> Array:
        return np.array(self._values).reshape(-1, len(COLUMNS))


def as_rows(stamps: Array, poses: Array, spreads: Array) -> Array:
    return np.column_stack([stamps, poses, spreads[(slice(None), *np.triu_indices(3))]])


def covariances(rows: Array) -> Array:
    """The 3 x 3 covariance of each row."""
    return rows[:, [4, 5, 6, 5, 7, 8, 6, 8, 9]].reshape(-1, 3, 3)


def read_poses(path: Path) -> Array:
    """Rows of `t, x, y, yaw` in time order, from a table with those columns or a TUM file."""
    try:
        table = read_table(path, lambda names: set(COLUMNS[:4]) <= set(names), "t, x, y, yaw")
        cells = [(number, [row.get(name, "") for name in COLUMNS[:4]]) for number, row in table]
        is_tum = False
    except UserError:
        cells = _tum_rows(read_text(path))
        if not (is_tum := bool(cells) and len(cells[0][1]) == _TUM_WIDTH):
            raise
    rows = []
    for number, line in cells:
        if len(line) != (_TUM_WIDTH if is_tum else 4) or not all(map(_is_number, line)):
            expected = "t x y z qx qy qz qw" if is_tum else "t, x, y and yaw"
            raise UserError(f"{path}, line {number}: expected numbers for {expected}")
        rows.append(list(map(parse_number, line)))
    if len(rows) < 2:
        raise UserError(f"{path} holds fewer than two poses")
    poses = np.array(sorted(rows))
    if is_tum:
        x, y, z, w = poses[:, 4:].T
        poses[:, 3] = np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
    return poses[:, :4]


def _tum_rows(text: str) -> list[tuple[int, list[str]]]:
    """Line numbers and cells, from the first line that starts with a number."""
    rows: list[tuple[int, list[str]]] = []
    for number, line in enumerate(text.split("\n"), 1):
        cells = line.replace(";", " ").split()
        cells = line.split(",") if line.count(",") == _TUM_WIDTH - 1 and len(cells) == 1 else cells
        if any(cells) and not is_comment(line) and (rows or _is_number(cells[0])):
            rows.append((number, cells))
    return rows


def _is_number(text: str) -> bool:
    try:
        parse_number(text)
    except ValueError:
        return False
    return True


def write_csv(path: Path, rows: Array) -> None:
    """Writes as many of the columns as the rows have."""
    count = rows.shape[1]
    formats = ["%.6f", "%.6f", "%.6f", "%.8f"] + ["%.12g"] * (count - 4)
    np.savetxt(path, rows, formats, ",", header=",".join(COLUMNS[:count]), comments="")


def write_tum(path: Path, rows: Array) -> None:
    half, zeros = rows[:, 3] / 2, np.zeros((len(rows), 3))
    table = np.column_stack([rows[:, :3], zeros, np.sin(half), np.cos(half)])
    np.savetxt(path, table, ["%.6f"] * 3 + ["%g"] * 3 + ["%.9f"] * 2)
