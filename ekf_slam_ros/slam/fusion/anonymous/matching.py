"""Data association without ids: individual gates, then joint compatibility."""

import math
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from ekf_slam_ros.association.gates import gate
from ekf_slam_ros.association.jcbb import (
    MARGIN,
    Pair,
    are_disjoint,
    diagonal_blocks,
    is_unambiguous,
    match,
)
from ekf_slam_ros.filters.innovation import Innovation
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.perception.classes import LOG_MISCLASSIFIED, differ
from ekf_slam_ros.perception.scan_features import LINE
from ekf_slam_ros.slam.fusion.anonymous.nearby import Nearby
from ekf_slam_ros.slam.fusion.anonymous.pairing import WIDE_GATE, possible_pairs
from ekf_slam_ros.slam.inputs.planar_frame import PlanarFrame
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.landmark_updates import shape_innovation
from ekf_slam_ros.slam.state.robot import Robot

_LINE_CLUTTER = 0.08  # per metre of offset and radian of angle
_LOG_SPARSE = math.log(
    0.02
)  # expected clutter in a gate, under which a sighting there is no new one
_LOG_PRIOR = 2 * MARGIN  # log prior odds in favour of such a gate's landmark
_LOG_CROWDED = 0.0  # a gate that expects more clutter than one is left to the pattern search
_TIE = 1.0  # log-likelihood within which two sightings fit a landmark equally


@dataclass
class Association:
    matched: dict[int, Landmark] = field(default_factory=dict)
    innovation: Innovation | None = None
    """Of the matched sightings, in their order."""
    ambiguous: set[int] = field(default_factory=set)
    """Sightings that may well be of a mapped landmark, so are not new ones."""
    duplicates: list[tuple[Landmark, Landmark]] = field(default_factory=list)
    """Pairs of landmarks that both fit one sighting."""

    def drop(self, sightings: set[int]) -> None:
        """Moves these sightings from `matched` to `ambiguous`."""
        kept = [i for i, sighting in enumerate(self.matched) if sighting not in sightings]
        self.innovation = (
            self.innovation.select(np.array(kept)) if self.innovation and kept else None
        )
        self.matched = {i: item for i, item in self.matched.items() if i not in sightings}
        self.ambiguous |= sightings


@dataclass(frozen=True)
class Inflation:
    """Of the covariance: `factor` times P, plus these variances on the pose."""

    factor: float = 1.0
    position_variance: float = 0.0
    heading_variance: float = 0.0

    @property
    def pose_variances(self) -> Array:
        return np.array([self.position_variance, self.position_variance, self.heading_variance])


NO_INFLATION = Inflation()


def associate(
    robot: Robot, frame: PlanarFrame, sightings: list[int], nearby: Nearby, inflation: Inflation
) -> Association:
    if inflation is not NO_INFLATION:
        by_heading = inflation.heading_variance * abs(nearby.in_base) ** 2
        variances = inflation.factor * nearby.variances + inflation.position_variance + by_heading
        nearby = replace(nearby, variances=variances / 2)
    points = frame.points.take(sightings, 0).view(complex).ravel()
    tried = possible_pairs(frame, sightings, points, nearby)
    if not tried:
        return Association()
    seen, landmarks = [pair[0] for pair in tried], [nearby.landmarks[pair[1]] for pair in tried]
    nominal = innovation = shape_innovation(robot, frame, np.array(seen), landmarks)
    if inflation is not NO_INFLATION:
        by_pose = nominal.jacobian[:, :3]
        inflated = (
            inflation.factor * nominal.predicted_covariance
            + by_pose * inflation.pose_variances @ by_pose.T
        )
        innovation = replace(nominal, predicted_covariance=inflated)

    per_area, ranges = _clutter_density(points, nearby), frame.measured[:, 0].tolist()
    mahalanobis, log_areas, is_sparse, pairs, scores, gated = [], [], [], [], [], []
    limit = gate(2, min(robot.settings.gate_probability, 0.999))
    blocks = diagonal_blocks(innovation.covariance)
    for pair, ((u, v), (a, b, c)) in enumerate(
        zip(innovation.residual.tolist(), blocks, strict=True)
    ):
        sighting, index = tried[pair]
        is_line = landmarks[pair].kind == LINE
        distance = (c * u * u - 2 * b * u * v + a * v * v) / max(a * c - b * b, 1e-300)
        log_area = math.log(math.tau * math.sqrt(max(a * c, 1e-300)))
        log_clutter = math.log(_LINE_CLUTTER if is_line else per_area * ranges[sighting])
        is_sparse.append(log_area + log_clutter < _LOG_SPARSE and inflation is NO_INFLATION)
        log_clutter -= _LOG_PRIOR * is_sparse[pair]
        if differ(frame.shapes[sighting].category, landmarks[pair].category):
            log_clutter -= LOG_MISCLASSIFIED
            distance = distance if distance <= limit else math.inf  # it may be a new neighbour
        mahalanobis.append(distance)
        log_areas.append(log_area)
        pairs.append(Pair(sighting, None if is_line else index, log_clutter))
        scores.append(-distance / 2 - log_area - log_clutter)
        if distance <= limit and log_area + log_clutter < _LOG_CROWDED:
            gated.append(pair)
    chosen, selected = _choose(innovation, pairs, scores, gated, limit)
    if chosen and (selected is None or innovation is not nominal):
        selected = _select(nominal, chosen)

    found = Association({seen[pair]: landmarks[pair] for pair in chosen}, selected)
    if len(chosen) == len(tried):
        return found
    taken = {landmarks[pair] for pair in chosen if landmarks[pair].kind != LINE}
    noise = innovation.noise.diagonal().tolist()
    close = [
        pair
        for pair, (a, c) in enumerate(zip(noise[::2], noise[1::2], strict=True))
        if mahalanobis[pair] <= WIDE_GATE**2
        and (is_sparse[pair] or log_areas[pair] < math.log(4 * math.tau * math.sqrt(a * c)))
    ]
    found.ambiguous = {seen[p] for p in close if landmarks[p] not in taken} - found.matched.keys()
    found.duplicates = [
        (landmarks[a], landmarks[b]) for a, b in combinations(close, 2) if seen[a] == seen[b]
    ]
    return found


def _select(innovation: Innovation, pairs: list[int]) -> Innovation:
    is_whole = pairs == [*range(len(innovation.residual))]
    return innovation if is_whole else innovation.select(np.array(pairs))


def _choose(
    innovation: Innovation, pairs: list[Pair], scores: list[float], gated: list[int], limit: float
) -> tuple[list[int], Innovation | None]:
    """Runs JCBB, then drops the pairs whose landmark an unmatched sighting fits as well.

    Also gives their innovation, if it has been factorised on the way.
    """
    if not gated:
        return [], None
    if are_disjoint(passed := [pairs[pair] for pair in gated]):
        selected = _select(innovation, gated)
        if is_unambiguous(selected, passed, limit):
            return gated, selected
    best: dict[int, float] = {}
    for pair in gated:
        best[pairs[pair].sighting] = max(best.get(pairs[pair].sighting, -math.inf), scores[pair])
    order = sorted(gated, key=lambda p: (-best[pairs[p].sighting], pairs[p].sighting))
    accepted = match(innovation.select(np.array(order)), [pairs[pair] for pair in order], limit)
    chosen = [order[index] for index in accepted]
    matched = {pairs[pair].sighting for pair in chosen}
    claims: dict[int | None, float] = {}
    for pair in gated:
        if pairs[pair].sighting not in matched and (key := pairs[pair].landmark) is not None:
            claims[key] = max(claims.get(key, -math.inf), scores[pair])
    kept = [p for p in chosen if claims.get(pairs[p].landmark, -math.inf) < scores[p] - _TIE]
    return kept, None


def _clutter_density(points: Array, nearby: Nearby) -> float:
    """Of sightings that are of no mapped landmark, per square metre."""
    per_area = max(nearby.mean_count, 3) / (math.pi * max(nearby.reach, 1.0) ** 2)
    if len(points) < 3:
        return per_area
    (gaps := abs(points[:, None] - points)).sort()  # they may crowd in one part of the view
    return max(per_area, 0.5 / max(sum(gaps[:, 2].tolist()) / len(gaps), 1.5) ** 2)
