"""A large map's correlations as one list of numbers. docs/reference/formats.md gives the layout."""

from collections.abc import Iterator

import numpy as np

from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.slam.inputs.stored_map import SavedSubmap, SavedSubmaps

_MAX_LEVEL = 20


def triangle_rows(matrix: Array) -> Iterator[Array]:
    return (row[:length] for length, row in enumerate(matrix, 1))


def from_triangle(values: Array, size: int) -> Array:
    """Raises `ValueError` unless that is a covariance."""
    matrix = np.zeros((size, size))
    matrix[np.tri(size, dtype=bool)] = values
    matrix += np.tril(matrix, -1).T
    if not np.isfinite(matrix).all():
        raise ValueError
    try:
        np.linalg.cholesky(matrix + (1e-9 * matrix.trace() + 1e-15) * np.eye(size))
    except np.linalg.LinAlgError:  # no `ValueError` in older numpy
        raise ValueError from None
    return matrix


def pack(saved: SavedSubmaps) -> Iterator[Array]:
    def counted(values: list[int]) -> Array:
        return np.array([len(values), *values], dtype=float)

    yield np.append(len(saved.separators), saved.separators)
    yield counted(saved.open)
    yield from triangle_rows(saved.covariance)
    for item in saved.submaps:
        yield np.concatenate([[item.level], counted(item.members), counted(item.separators)])
        yield from (item.gain.ravel(), item.noise[np.tri(len(item.noise), dtype=bool)])


def unpack(reader: "Reader", landmark_sizes: Indices) -> SavedSubmaps:
    """Raises `ValueError` if the numbers do not fit landmarks of these sizes."""
    separators = reader.take(3 * reader.whole(2**31)).reshape(-1, 3).copy()
    sizes = np.append(landmark_sizes, np.full(len(separators), 3))
    opened = reader.indices(len(sizes))
    saved = SavedSubmaps(separators, [], opened, reader.covariance(sizes[opened].sum()))
    for _ in separators:
        item = SavedSubmap(reader.whole(_MAX_LEVEL), reader.indices(len(sizes)))
        item.separators, rows = reader.indices(len(sizes)), sizes[item.members].sum()
        if item.separators:
            item.gain = reader.take(rows * 3 * (len(item.separators) - 1)).reshape(rows, -1).copy()
            item.noise = reader.covariance(rows)
        saved.submaps.append(item)
    _check_tree(saved, len(landmark_sizes))
    return saved


def _check_tree(saved: SavedSubmaps, count: int) -> None:
    """Checks that each block is in one place, and depends only on separators one level up."""
    levels = np.array([*[0] * count, *(item.level + 1 for item in saved.submaps)])
    members = [index for item in saved.submaps for index in item.members]
    placed = [*saved.open, *(i for item in saved.submaps if item.separators for i in item.members)]
    fits = len(set(members)) == len(members) and len(known := set(placed)) == len(placed)
    if not (fits and known.issuperset([*members, *range(count, len(levels))])):
        raise ValueError
    for own, item in enumerate(saved.submaps, count):
        members_fit = (levels[item.members] == item.level).all()
        if not (members_fit and (levels[item.separators] == levels[own]).all()):
            raise ValueError
        has_repeats = len(set(item.separators)) < len(item.separators)
        if has_repeats or item.separators[:1] not in ([], [own]):
            raise ValueError


class Reader:
    """Reads numbers in turn, and raises `ValueError` at one that is not of the kind asked for."""

    def __init__(self, values: Array) -> None:
        if not np.isfinite(values).all():
            raise ValueError
        self._left = values

    def take(self, count: int) -> Array:
        if count > len(self._left):
            raise ValueError
        taken, self._left = self._left[:count], self._left[count:]
        return taken

    def whole(self, limit: int) -> int:
        if not 0 <= (value := self.take(1)[0]) < limit:
            raise ValueError
        return int(value)

    def indices(self, limit: int) -> list[int]:
        return [self.whole(limit) for _ in range(self.whole(limit + 1))]

    def covariance(self, size: int) -> Array:
        return from_triangle(self.take(size * (size + 1) // 2), size)
