"""Decides which anonymous sighting is of which landmark."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.distance import cdist

from ekf_slam_ros.association.gates import distances, gate
from ekf_slam_ros.association.jcbb import MARGIN, Pair, match
from ekf_slam_ros.filters.innovation import Innovation
from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.perception.scan_features import LINE
from ekf_slam_ros.slam.fusion.pairing import REACH, Nearby, possible_pairs
from ekf_slam_ros.slam.inputs.planar_frame import PlanarFrame
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.landmark_updates import shape_innovation
from ekf_slam_ros.slam.state.robot import Robot

_STRAY_WALLS = 0.08  # per metre of offset and radian of angle
_SHARP = 0.02  # chance of a stray sighting in a gate, under which the landmark is plainly expected
_EXPECTED = 2 * MARGIN  # log-likelihood in favour of such a landmark
_CROWDED = 1.0  # stray sightings expected in a gate, beyond which only a constellation can tell
_CONTEST = 1.0  # log-likelihood within which two sightings fit a landmark equally


@dataclass
class Association:
    matched: dict[int, Landmark] = field(default_factory=dict)
    innovation: Innovation | None = None
    """Of the matched sightings, in their order."""
    doubtful: set[int] = field(default_factory=set)
    """Sightings that may well be of a mapped landmark, so are not new ones."""
    twins: list[tuple[Landmark, Landmark]] = field(default_factory=list)
    """Landmarks that one sighting fits both of."""

    def drop(self, sightings: set[int]) -> None:
        """Makes these matched ones doubtful."""
        kept = [i for i, sighting in enumerate(self.matched) if sighting not in sightings]
        self.innovation = (
            self.innovation.select(np.array(kept)) if self.innovation and kept else None
        )
        self.matched = {i: item for i, item in self.matched.items() if i not in sightings}
        self.doubtful |= sightings


@dataclass(frozen=True)
class Leniency:
    """How much worse the state may be than it claims."""

    factor: float = 1.0
    position_variance: float = 0.0
    heading_variance: float = 0.0

    @property
    def pose_variances(self) -> Array:
        return np.array([self.position_variance, self.position_variance, self.heading_variance])


STRICT = Leniency()


def associate(
    robot: Robot, frame: PlanarFrame, sightings: Indices, nearby: Nearby, leniency: Leniency
) -> Association:
    if leniency is not STRICT:
        swing = leniency.heading_variance * (nearby.in_base**2).sum(axis=1)
        variances = leniency.factor * nearby.variances + leniency.position_variance + swing
        nearby = replace(nearby, variances=variances / 2)
    tried = possible_pairs(robot, frame, sightings, nearby)
    if not tried:
        return Association()
    seen, landmarks = [pair[0] for pair in tried], [nearby.landmarks[pair[1]] for pair in tried]
    plain = innovation = shape_innovation(robot, frame, np.array(seen), landmarks)
    if leniency is not STRICT:
        by_pose = plain.jacobian[:, :3]
        spread = leniency.factor * plain.spread + by_pose * leniency.pose_variances @ by_pose.T
        innovation = replace(plain, spread=spread)

    surprise, log_areas = distances(innovation), _log_areas(innovation.covariance)
    log_stray = _log_stray(frame, seen, sightings, nearby)
    sharp = (log_areas + log_stray < math.log(_SHARP)) & (leniency is STRICT)
    log_stray -= _EXPECTED * sharp
    gains = (-surprise / 2 - log_areas - log_stray).tolist()
    keys = [None if item.kind == LINE else i for (_, i), item in zip(tried, landmarks, strict=True)]
    pairs = list(map(Pair, seen, keys, log_stray.tolist()))
    limit = gate(2, min(robot.settings.gate_probability, 0.999))
    gated = np.flatnonzero((surprise <= limit) & (log_areas + log_stray < math.log(_CROWDED)))
    chosen = _choose(innovation, pairs, gains, gated.tolist(), limit)

    found = Association({seen[pair]: landmarks[pair] for pair in chosen})
    found.innovation = plain.select(np.array(chosen)) if chosen else None
    taken = {landmarks[pair] for pair in chosen if landmarks[pair].kind != LINE}
    tight = sharp | (log_areas < _log_areas(4 * innovation.noise))
    close = np.flatnonzero(tight & (surprise <= REACH**2)).tolist()
    found.doubtful = {seen[p] for p in close if landmarks[p] not in taken} - found.matched.keys()
    found.twins = [
        (landmarks[a], landmarks[b]) for a in close for b in close if a < b and seen[a] == seen[b]
    ]
    return found


def _choose(
    innovation: Innovation, pairs: list[Pair], gains: list[float], gated: list[int], limit: float
) -> list[int]:
    """Searches the gated pairs, then drops those whose landmark a stray sighting fits as well."""
    best: dict[int, float] = {}
    for pair in gated:
        best[pairs[pair].sighting] = max(best.get(pairs[pair].sighting, -math.inf), gains[pair])
    order = sorted(gated, key=lambda p: (-best[pairs[p].sighting], pairs[p].sighting))
    if not order:
        return []
    accepted = match(innovation.select(np.array(order)), [pairs[pair] for pair in order], limit)
    chosen = [order[index] for index in accepted]
    matched = {pairs[pair].sighting for pair in chosen}
    claims: dict[int | None, float] = {}
    for pair in gated:
        if pairs[pair].sighting not in matched and (key := pairs[pair].landmark) is not None:
            claims[key] = max(claims.get(key, -math.inf), gains[pair])
    return [p for p in chosen if claims.get(pairs[p].landmark, -math.inf) < gains[p] - _CONTEST]


def _log_areas(covariance: Array) -> Array:
    variances = covariance.diagonal()
    return np.asarray(np.log(math.tau * np.sqrt(variances[::2] * variances[1::2])))


def _log_stray(frame: PlanarFrame, seen: list[int], sightings: Indices, nearby: Nearby) -> Array:
    """The density of sightings that are of no mapped landmark, per metre and radian."""
    per_area = max(len(sightings), nearby.usual, 3) / (math.pi * max(nearby.reach, 1.0) ** 2)
    if len(sightings) > 2:  # they may crowd in one part of the view
        points = frame.points[sightings]
        spacing = np.sort(cdist(points, points), axis=1)[:, 2].mean()
        per_area = max(per_area, 0.5 / max(spacing, 1.5) ** 2)
    lines = [frame.shapes[index].kind == LINE for index in seen]
    return np.asarray(np.log(np.where(lines, _STRAY_WALLS, per_area * frame.measured[seen, 0])))
