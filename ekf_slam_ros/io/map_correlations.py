"""The covariance between a saved map's landmarks: in the map file, or beside it if large.

It is the lower triangle, row by row, as little-endian doubles. A side file is named after its
content and written first, so whichever map file survives a crash finds its own.
"""

import base64
import glob
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.io.text_files import write_atomically
from ekf_slam_ros.pipeline.records import LandmarkMap

_MAX_INLINE_ROWS = 120
_SUFFIX = ".correlations"


def store(joint: Array | None, map_path: Path) -> dict[str, str]:
    """What the map file should hold under `correlations`."""
    if joint is None:
        return {}
    data = joint[np.tri(len(joint), dtype=bool)].astype("<f8").tobytes()
    if len(joint) <= _MAX_INLINE_ROWS:
        return {"base64": base64.b64encode(data).decode()}
    name = f"{map_path.resolve().name}.{hashlib.sha256(data).hexdigest()[:12]}{_SUFFIX}"
    write_atomically(map_path.resolve().with_name(name), data)
    return {"file": name}


def remove_stale(map_path: Path, reference: dict[str, str]) -> None:
    path = map_path.resolve()
    for side_file in path.parent.glob(f"{glob.escape(path.name)}.{'?' * 12}{_SUFFIX}"):
        if side_file.name != reference.get("file"):
            side_file.unlink(missing_ok=True)


def fetch(
    reference: Any, map_path: Path, landmark_map: LandmarkMap, warn: Callable[[str], object]
) -> Array | None:
    """The joint covariance; None, with a warning, if it is gone or no longer fits the map."""
    own = [item.covariance for item in landmark_map.landmarks if item.covariance is not None]
    size = sum(map(len, own))
    try:
        values = np.frombuffer(_bytes(reference, map_path, 4 * size * (size + 1)), dtype="<f8")
        joint = np.zeros((size, size))
        joint[np.tri(size, dtype=bool)] = values
        joint += np.tril(joint, -1).T
        _check(joint, own)
    except (OSError, ValueError, KeyError, TypeError):
        warn(
            f"the correlations of {map_path} are missing or do not fit its landmarks; "
            "taking the landmarks' errors to be independent"
        )
        return None
    return joint


def _bytes(reference: Any, map_path: Path, expected: int) -> bytes:
    if "base64" in reference:
        data = base64.b64decode(reference["base64"])
    else:
        with map_path.resolve().with_name(reference["file"]).open("rb") as file:
            data = file.read(expected + 1)
    if len(data) != expected:
        raise ValueError
    return data


def _check(joint: Array, own: list[Array]) -> None:
    start = 0
    for block in own:
        span = slice(start, start := start + len(block))
        if not np.allclose(joint[span, span], block, rtol=0, atol=1e-6 * block.trace()):
            raise ValueError
    if not np.isfinite(joint).all():
        raise ValueError
    np.linalg.cholesky(joint + (1e-9 * joint.trace() + 1e-15) * np.eye(len(joint)))
