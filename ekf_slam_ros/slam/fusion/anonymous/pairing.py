"""Individual gates: which landmarks each anonymous sighting might be."""

import math

import numpy as np

from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import as_complex
from ekf_slam_ros.perception.scan_features import CYLINDER, LINE, POINT
from ekf_slam_ros.slam.fusion.anonymous.nearby import Nearby
from ekf_slam_ros.slam.inputs.planar_frame import PlanarFrame
from ekf_slam_ros.slam.state.landmark import Landmark

REACH = 6.0
"""Deviations within which a landmark is tried, or keeps a sighting from becoming a new one."""

_PER_SIGHTING = 3
_ALIGNED = math.cos(0.6)
_WALL_GAP = 0.3  # m between two pieces of one wall


def possible_pairs(frame: PlanarFrame, sightings: Indices, nearby: Nearby) -> list[tuple[int, int]]:
    """Indices of a sighting and a nearby landmark, generously gated and a few per sighting."""
    if not nearby.landmarks or not len(sightings):
        return []
    offsets = as_complex(frame.points[sightings])[:, None] - nearby.in_base
    allowed = REACH * np.sqrt(frame.point_variances[sightings, None] + nearby.variances)
    gaps, walls = abs(offsets), nearby.walls
    pieces = [place for place, i in enumerate(sightings.tolist()) if frame.shapes[i].kind == LINE]
    if pieces:
        gaps[pieces] = np.inf
    if pieces and len(walls):
        among = np.array(pieces)[:, None], walls
        gaps[among] = _wall_gaps(frame, sightings[pieces], nearby, offsets[among], allowed[among])
    found: dict[int, list[tuple[float, int]]] = {}
    indices, places = np.nonzero((gaps <= allowed).T)
    close = sightings[places].tolist(), indices.tolist(), gaps[places, indices].tolist()
    for sighting, index, gap in zip(*close, strict=True):
        if _is_alike(frame, sighting, nearby.landmarks[index]):
            found.setdefault(sighting, []).append((gap, index))
    return [(i, index) for i, own in found.items() for _, index in sorted(own)[:_PER_SIGHTING]]


def _is_alike(frame: PlanarFrame, sighting: int, landmark: Landmark) -> bool:
    shape = frame.shapes[sighting]
    if POINT in (shape.kind, landmark.kind):
        return LINE not in (shape.kind, landmark.kind)
    if shape.kind == landmark.kind == CYLINDER:
        return radii_agree(shape.size, landmark.radius, frame.measured[sighting, 0])
    return shape.kind == landmark.kind


def radii_agree(radius: float, other: float, distance: float = 0.0) -> bool:
    return not abs(radius - other) > 0.02 + 0.005 * distance + 0.3 * max(radius, other)


def _wall_gaps(
    frame: PlanarFrame, pieces: Indices, nearby: Nearby, offsets: Array, allowed: Array
) -> Array:
    """How far each seen piece is off each wall; infinite if it faces elsewhere or lies past its
    ends. `offsets` are from the walls' anchors, as complex numbers."""
    halves = np.array([[frame.shapes[index].size] for index in pieces.tolist()])
    (starts, ends), offsets = nearby.extents.T, offsets * nearby.backs
    along, facing = -offsets.imag, np.exp(1j * frame.measured[pieces, 2:]) * nearby.backs
    beyond = np.maximum(starts - along, along - ends) - halves
    is_on = (facing.real >= _ALIGNED) & (beyond <= np.minimum(_WALL_GAP, allowed))
    return np.where(is_on, np.maximum(abs(offsets.real) - 0.02 * abs(along), 0.0), np.inf)
