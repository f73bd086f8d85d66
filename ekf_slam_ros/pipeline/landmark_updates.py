"""The filter's side of a sighting: innovations against landmarks, and a landmark's first value."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from ekf_slam_ros.association.gates import softened
from ekf_slam_ros.filters.ekf import NO_ANGLES
from ekf_slam_ros.filters.innovation import Innovation, stack_jacobians
from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import wrap
from ekf_slam_ros.models.line import expect_lines, place_line
from ekf_slam_ros.models.sighting import (
    expect_headings,
    expect_points,
    few_point_terms,
    place_landmark,
    straight_residuals,
)
from ekf_slam_ros.perception.scan_features import CYLINDER, LINE
from ekf_slam_ros.pipeline.estimator import Estimator
from ekf_slam_ros.pipeline.landmark import Landmark
from ekf_slam_ros.pipeline.planar_frame import MIN_VARIANCE, PlanarFrame

CURVED = 0.3  # share of the range; beyond it a residual is no longer linear in range and bearing
_FEW = 30  # sightings, up to which plain numbers beat arrays
_SECOND = slice(1, 2)


def point_innovation(
    estimator: Estimator,
    frame: PlanarFrame,
    sightings: Sequence[int] | Indices,
    landmarks: Sequence[Landmark],
    use_bearing: bool = True,
) -> Innovation:
    """Range and bearing, or range alone, of these sightings against these landmarks."""
    is_plain = use_bearing and estimator.filter.at_mean and len(landmarks) <= _FEW
    if is_plain and (plain := _few_points(estimator, frame, [*sightings], landmarks)):
        return plain
    sightings = np.asarray(sightings)
    rows, variances = _rows(estimator, landmarks, (0, 1)), frame.variances.take(sightings, 0)
    if use_bearing:
        terms = _point_terms(estimator, frame, sightings, rows)
        return _innovation(estimator, rows, variances[:, :2], *terms)

    def ranges(at: Array) -> tuple[Array, Array]:
        expected, jacobians = expect_points(at[..., :3], frame.origins[sightings], at[..., 3:])
        return frame.measured[sightings, :1] - expected[..., :1], jacobians[..., :1, :]

    terms = estimator.filter.linearise(estimator.state, rows, ranges, NO_ANGLES)
    return _innovation(estimator, rows, variances[:, :1], *terms)


def shape_innovation(
    estimator: Estimator, frame: PlanarFrame, sightings: Indices, landmarks: Sequence[Landmark]
) -> Innovation:
    """As `point_innovation`, where some of the landmarks may be lines."""
    lines = np.array([item.kind == LINE for item in landmarks])
    if not lines.any():
        return point_innovation(estimator, frame, sightings, landmarks)
    rows = _rows(estimator, landmarks, (0, 1, 2))
    rows[~lines, 5] = rows[~lines, 4]  # unused: its column of the Jacobian stays zero
    variances, walls = frame.variances[sightings, :2], sightings[lines]
    variances[lines, 1] = frame.variances[walls, 2]

    def model(at: Array) -> tuple[Array, Array]:
        expected, jacobians = expect_lines(at[..., :3], frame.points[walls], at[..., 3:])
        expected[..., 1] = wrap(expected[..., 1] - frame.measured[walls, 2])
        return -expected, jacobians

    parts = [(lines, estimator.filter.linearise(estimator.state, rows[lines], model, _SECOND))]
    if not lines.all():
        parts.append((~lines, _point_terms(estimator, frame, sightings[~lines], rows[~lines, :5])))
    residual, jacobians = np.zeros((len(rows), 2)), np.zeros((len(rows), 2, 6))
    left_over = None if parts[0][1][2] is None else np.zeros((len(rows), 2, 2))
    for which, (gaps, slopes, rest) in parts:
        residual[which], jacobians[which, :, : slopes.shape[2]] = gaps, slopes
        if left_over is not None:
            left_over[which] = rest
    return _innovation(estimator, rows, variances, residual, jacobians, left_over)


def heading_innovation(
    estimator: Estimator, frame: PlanarFrame, sightings: Indices, landmarks: Sequence[Landmark]
) -> Innovation:
    """The headings of these sightings against those of these markers. The model is linear."""
    rows = _rows(estimator, landmarks, (2,))
    expected, jacobians = expect_headings(estimator.pose, estimator.state.values(rows[:, 3]))
    residual = wrap(frame.measured[sightings, 2:] - expected)
    return _innovation(estimator, rows, frame.variances[sightings, 2], residual, jacobians, None)


def _rows(estimator: Estimator, landmarks: Sequence[Landmark], parts: Sequence[int]) -> Indices:
    """For each landmark, the robot's rows and then these of its own."""
    rows = np.empty((len(landmarks), 3 + len(parts)), dtype=int)
    rows[:, :3] = estimator.robot.rows
    rows[:, 3:] = np.add.outer([item.block.start for item in landmarks], parts)
    return rows


def _few_points(
    estimator: Estimator, frame: PlanarFrame, sightings: list[int], landmarks: Sequence[Landmark]
) -> Innovation | None:
    """None if a residual is too large to be linear."""
    origins, measured = frame.origins.tolist(), frame.measured.tolist()
    stated, touched = frame.variances.tolist(), estimator.robot.rows.tolist()
    seen, variances = [], []
    for index, landmark in zip(sightings, landmarks, strict=True):
        touched += landmark.block.start, landmark.block.start + 1
        seen.append(origins[index] + measured[index])
        variances += stated[index][:2]
    rows = np.array(touched)
    gaps, slopes = few_point_terms(estimator.state.values(rows).tolist(), seen)
    for along, across, sighting in zip(gaps[::2], gaps[1::2], seen, strict=True):
        if math.hypot(along / sighting[2], across) > CURVED:
            return None
    jacobian = stack_jacobians(np.fromiter(slopes, float, len(slopes)).reshape(-1, 2, 5))
    residual = np.array(gaps).reshape(-1, 2)
    return Innovation.of(estimator.state, residual, jacobian, rows, _diagonal(variances))


def _diagonal(variances: list[float] | Array) -> Array:
    matrix = np.zeros((len(variances), len(variances)))
    matrix.ravel()[:: len(variances) + 1] = variances
    return matrix


def _point_terms(
    estimator: Estimator, frame: PlanarFrame, sightings: Indices, rows: Indices
) -> tuple[Array, Array, Array | None]:
    origins, measured = frame.origins.take(sightings, 0), frame.measured.take(sightings, 0)[:, :2]

    def polar(at: Array) -> tuple[Array, Array]:
        expected, jacobians = expect_points(at[..., :3], origins, at[..., 3:])
        residual = measured - expected
        residual[..., 1] = wrap(residual[..., 1])
        return residual, jacobians

    def straight(at: Array) -> tuple[Array, Array]:
        return straight_residuals(at[..., :3], origins[far], at[..., 3:], measured[far])

    linearise, state = estimator.filter.linearise, estimator.state
    residual, jacobians, left_over = linearise(state, rows, polar, _SECOND)
    pairs = zip(residual.tolist(), measured.tolist(), strict=True)
    if far := [i for i, ((a, b), (r, _)) in enumerate(pairs) if math.hypot(a / r, b) > CURVED]:
        residual[far], jacobians[far], rest = linearise(state, rows[far], straight, NO_ANGLES)
        if left_over is not None:
            left_over[far] = rest
    return residual, jacobians, left_over


def _innovation(
    estimator: Estimator,
    rows: Indices,
    variances: Array,
    residual: Array,
    jacobians: Array,
    left_over: Array | None,
) -> Innovation:
    touched = np.concatenate([estimator.robot.rows, rows[:, 3:].ravel()])
    noise = _diagonal(variances.ravel())
    if left_over is not None:
        noise += stack_jacobians(left_over, pose_size=0)
    return Innovation.of(estimator.state, residual, stack_jacobians(jacobians), touched, noise)


def fuse_sightings(
    estimator: Estimator,
    sensor: str,
    innovation: Innovation,
    landmarks: Sequence[Hashable],
    part: str = "place",
    own_travel: float = 0.0,
) -> bool:
    """Corrects the state, with what these landmarks' earlier sightings showed of their errors.

    A teammate may stand in for a landmark, and its `own_travel` then changes the view too.
    """
    settings = estimator.settings.sensor[sensor]
    if estimator.persistent is not None and settings.persistent_share:
        keys = [(landmark, sensor, part) for landmark in landmarks]
        clock = estimator.waypoint.travel + own_travel, settings.persistent_travel
        innovation = estimator.persistent.split(innovation, keys, settings.persistent_share, *clock)
    if estimator.trace is not None:
        quantities = ("range", "bearing") if part == "place" else (part,)
        estimator.trace.add_innovation(estimator.waypoint.stamp, sensor, quantities, innovation)
    return estimator.correct(softened(innovation) if settings.persistent_share else innovation)


def seed_landmark(
    estimator: Estimator, landmark: Landmark, frame: PlanarFrame, index: int, first_row: int = 0
) -> None:
    """Sets a landmark's rows, from `first_row` on, to what one sighting says."""
    size = min(landmark.block.size, 3 if frame.has_heading(index) else 2)
    origin, seen = frame.origins[index], frame.measured[index, :size]
    sources, variances = estimator.robot.rows, frame.variances[index, :size]
    value, slopes, noise = estimator.filter.place(
        estimator.state, sources, lambda pose, z: place_landmark(pose, origin, z), seen, variances
    )
    settings = estimator.settings.sensor[frame.sensor]
    if estimator.persistent is not None and settings.persistent_share:
        keys = [(landmark, frame.sensor, part) for part in ("place", "heading")]
        clock = estimator.waypoint.travel, settings.persistent_travel
        errors = estimator.persistent.rows(keys[: size - 1], *clock).ravel()[:size]
        by_seen = place_landmark(estimator.pose, origin, seen)[2]
        by_error = -by_seen * np.sqrt(settings.persistent_share * variances)
        value = value + by_error @ estimator.state.values(errors)
        sources, slopes = np.append(sources, errors), np.hstack([slopes, by_error])
        noise = noise * (1 - settings.persistent_share)
    part = slice(first_row, size)
    span = slice(landmark.block.start + first_row, landmark.block.start + size)
    estimator.state.assign(span, value[part], noise[part, part], slopes[part], sources)


def add_shaped_landmark(
    estimator: Estimator, frame: PlanarFrame, index: int, sensor: str
) -> Landmark:
    """Maps an anonymous sighting."""
    shape = frame.shapes[index]
    landmark = estimator.add_landmark(None, 3 if shape.kind == LINE else 2)
    landmark.kind, landmark.sensor = shape.kind, sensor
    landmark.radius = shape.size if shape.kind == CYLINDER else math.nan
    if shape.kind != LINE:
        seed_landmark(estimator, landmark, frame, index)
        return landmark
    normal = frame.measured[index, 2]
    across = np.array([math.cos(normal), math.sin(normal)])
    line, by_pose, noise = estimator.filter.place(
        estimator.state,
        estimator.robot.rows,
        lambda pose, seen: place_line(pose, frame.points[index] + seen[0] * across, seen[1]),
        np.array([0.0, normal]),
        frame.variances[index, ::2],
    )
    noise += MIN_VARIANCE * np.eye(3)
    estimator.state.assign(landmark.block.span, line, noise, by_pose, estimator.robot.rows)
    landmark.extend(-shape.size, shape.size)
    return landmark
