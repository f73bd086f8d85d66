"""Innovations of sightings against landmarks, and the update with them."""

import cmath
import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from ekf_slam_ros.filters.ekf import NO_ANGLES
from ekf_slam_ros.filters.innovation import (
    Innovation,
    Linearisation,
    diagonal,
    stack_flat,
    stack_jacobians,
)
from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import wrap
from ekf_slam_ros.models.line import expect_lines
from ekf_slam_ros.models.quantities import HEADINGS, POINTS, RANGES
from ekf_slam_ros.models.sighting import (
    along_slant,
    expect_headings,
    expect_points,
    few_point_terms,
    straight_residuals,
)
from ekf_slam_ros.perception.scan_features import LINE
from ekf_slam_ros.slam.inputs.health import USED
from ekf_slam_ros.slam.inputs.planar_frame import PlanarFrame
from ekf_slam_ros.slam.state.biases.jacobians import (
    add_point_jacobian,
    blind_to_tilt,
    tilt_jacobian,
)
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.robot import LARGE_CORRECTION, Robot
from ekf_slam_ros.slam.state.update import update

CURVED = 0.3  # share of the range; beyond it a residual is no longer linear in range and bearing
_FEW = 30  # sightings, up to which scalar code is faster than arrays
_SECOND = slice(1, 2)


def point_innovation(
    robot: Robot,
    frame: PlanarFrame,
    sightings: Sequence[int] | Indices,
    landmarks: Sequence[Landmark],
) -> Innovation:
    """Range and bearing of these sightings against these landmarks."""
    return linearise_points(robot, frame, sightings, landmarks).against(robot.state)


def linearise_points(
    robot: Robot,
    frame: PlanarFrame,
    sightings: Sequence[int] | Indices,
    landmarks: Sequence[Landmark],
) -> Linearisation:
    is_few = robot.filter.at_mean and len(landmarks) <= _FEW
    if is_few and (few := _few_points(robot, frame, sightings, landmarks)):
        return few
    sightings = np.asarray(sightings)
    rows, variances = _rows(robot, landmarks, (0, 1)), frame.variances.take(sightings, 0)
    terms = _point_terms(robot, frame, sightings, rows)
    return _stacked(robot, frame, sightings, rows, variances[:, :2], *terms, landmarks)


def linearise_range(
    robot: Robot, frame: PlanarFrame, index: int, beacon: Landmark, excess: Indices, shift: complex
) -> Linearisation:
    """`excess` is the row of the ranges' relative scale error, and `shift` how far the beacon is
    taken to be from its mapped place."""
    rows, origin = np.append(_rows(robot, [beacon], (0, 1)), excess), frame.origins[[index]]
    floor, offset = robot.biases[frame.sensor].floor, (shift.real, shift.imag)
    if (height := floor.heights.get(beacon)) is not None and floor.block:
        rows = np.append(rows, floor.block.rows)

    def model(at: Array) -> tuple[Array, Array]:
        expected, jacobians = expect_points(at[..., :3], origin, at[..., 3:5] + offset)
        distance, jacobian, scale = expected[..., :1], jacobians[..., 0, :], 1 + at[..., 5:6]
        by_floor = []
        if height is not None:
            distance, jacobian, by_rise = along_slant(distance, jacobian, height - at[..., 6:])
            by_floor.append(-scale * by_rise)
        jacobian = np.concatenate([scale * jacobian, distance, *by_floor], axis=-1)
        return frame.measured[index, 0] - scale * distance, jacobian[..., None, :]

    terms = robot.filter.linearise(robot.state, rows[None], model, NO_ANGLES)
    measurement = _stacked(robot, frame, [], rows[None], frame.variances[index, :1], *terms)
    return robot.biases[frame.sensor].of_landmarks.augmented(measurement, frame, index)


def shape_innovation(
    robot: Robot, frame: PlanarFrame, sightings: Indices, landmarks: Sequence[Landmark]
) -> Innovation:
    """As `point_innovation`, where some of the landmarks may be lines."""
    lines = np.array([item.kind == LINE for item in landmarks])
    if not lines.any():
        return point_innovation(robot, frame, sightings, landmarks)
    rows = _rows(robot, landmarks, (0, 1, 2))
    rows[~lines, 5] = rows[~lines, 4]  # unused: its column of the Jacobian stays zero
    robot.state.around(rows.ravel())
    variances, walls = frame.variances[sightings, :2], sightings[lines]
    variances[lines, 1] = frame.variances[walls, 2]

    def model(at: Array) -> tuple[Array, Array]:
        expected, jacobians = expect_lines(at[..., :3], frame.points[walls], at[..., 3:])
        expected[..., 1] = wrap(expected[..., 1] - frame.measured[walls, 2])
        return -expected, jacobians

    parts = [(lines, robot.filter.linearise(robot.state, rows[lines], model, _SECOND))]
    if not lines.all():
        parts.append((~lines, _point_terms(robot, frame, sightings[~lines], rows[~lines, :5])))
    residual, jacobians = np.zeros((len(rows), 2)), np.zeros((len(rows), 2, 6))
    left_over = None if parts[0][1][2] is None else np.zeros((len(rows), 2, 2))
    for which, (gaps, jacobian, rest) in parts:
        residual[which], jacobians[which, :, : jacobian.shape[2]] = gaps, jacobian
        if left_over is not None:
            left_over[which] = rest
    terms = residual, jacobians, left_over
    return _stacked(robot, frame, sightings, rows, variances, *terms).against(robot.state)


def heading_innovation(
    robot: Robot, frame: PlanarFrame, sightings: Indices, landmarks: Sequence[Landmark]
) -> Innovation:
    """The headings of these sightings against those of these markers. The model is linear."""
    rows = _rows(robot, landmarks, (2,))
    expected, jacobians = expect_headings(robot.pose, robot.state.values(rows[:, 3]))
    residual = wrap(frame.measured[sightings, 2:] - expected)
    terms = frame.variances[sightings, 2], residual, jacobians, None
    return _stacked(robot, frame, [], rows, *terms).against(robot.state)


def _rows(robot: Robot, landmarks: Sequence[Landmark], parts: Sequence[int]) -> Indices:
    """For each landmark, the robot's rows and then these of its own."""
    rows = np.empty((len(landmarks), 3 + len(parts)), dtype=int)
    rows[:, :3] = robot.block.rows
    rows[:, 3:] = np.add.outer([item.block.start for item in landmarks], parts)
    return rows


def _few_points(
    robot: Robot,
    frame: PlanarFrame,
    sightings: Sequence[int] | Indices,
    landmarks: Sequence[Landmark],
) -> Linearisation | None:
    """None if a residual is too large to be linear."""
    origins, measured = frame.origins.tolist(), frame.measured.tolist()
    stated, touched = frame.variances.tolist(), robot.block.rows.tolist()
    seen = []
    variances: list[float] = []
    for index, landmark in zip(sightings, landmarks, strict=True):
        first, own = landmark.block.start, stated[index]
        touched += first, first + 1
        variances += own[0], own[1]
        seen.append(origins[index] + measured[index])
    state, places = robot.state.around(rows := np.array(touched))
    if (terms := few_point_terms(state.values(places).tolist(), seen, CURVED)) is None:
        return None
    residual, jacobian = np.array(terms[0]).reshape(-1, 2), stack_flat(terms[1], len(seen), 2, 5)
    measurement = Linearisation(residual, jacobian, rows, diagonal(variances))
    return _with_biases(robot, frame, sightings, measurement, landmarks)


def _with_biases(
    robot: Robot,
    frame: PlanarFrame,
    ranged: Sequence[int] | Indices,
    measurement: Linearisation,
    landmarks: Sequence[Landmark],
) -> Linearisation:
    if not (biases := robot.biases[frame.sensor]).opened:
        return measurement
    by_biases = bias_jacobian(robot, frame, ranged, measurement)
    if has_tilt := bool(landmarks and biases.tilt):
        matched = zip(ranged, landmarks, strict=True)
        shifts = tilt_jacobian(biases, cmath.rect(1.0, robot.yaw), frame, matched)
        by_position = measurement.jacobian[:, :2].reshape(-1, 2, 2)
        by_biases += (by_position @ shifts).reshape(by_biases.shape)
    measurement = biases.augmented(measurement, by_biases, frame.applied)
    is_parked = has_tilt and biases.heights.is_parked(_spot(robot))
    return blind_to_tilt(biases, robot.state, measurement) if is_parked else measurement


def _spot(robot: Robot) -> object:
    return None if any(robot.held_speed) else robot.epoch


def bias_jacobian(
    robot: Robot, frame: PlanarFrame, ranged: Sequence[int] | Indices, measurement: Linearisation
) -> Array:
    """The measurement Jacobian by the sensor's opened biases. `ranged` are the sightings, if the
    measurement is of ranges and bearings."""
    jacobian = measurement.jacobian[:, :3].dot(robot.by_biases(frame.sensor, frame.mount))
    add_point_jacobian(robot.biases[frame.sensor], jacobian, frame, ranged, measurement.residual)
    return jacobian


def _point_terms(
    robot: Robot, frame: PlanarFrame, sightings: Indices, rows: Indices
) -> tuple[Array, Array, Array | None]:
    origins, measured = frame.origins.take(sightings, 0), frame.measured.take(sightings, 0)[:, :2]

    def polar(at: Array) -> tuple[Array, Array]:
        expected, jacobians = expect_points(at[..., :3], origins, at[..., 3:])
        residual = measured - expected
        residual[..., 1] = wrap(residual[..., 1])
        return residual, jacobians

    def straight(at: Array) -> tuple[Array, Array]:
        return straight_residuals(at[..., :3], origins[far], at[..., 3:], measured[far])

    linearise, state = robot.filter.linearise, robot.state
    residual, jacobians, left_over = linearise(state, rows, polar, _SECOND)
    pairs = zip(residual.tolist(), measured.tolist(), strict=True)
    if far := [i for i, ((a, b), (r, _)) in enumerate(pairs) if math.hypot(a / r, b) > CURVED]:
        residual[far], jacobians[far], rest = linearise(state, rows[far], straight, NO_ANGLES)
        if left_over is not None:
            left_over[far] = rest
    return residual, jacobians, left_over


def _stacked(
    robot: Robot,
    frame: PlanarFrame,
    ranged: Sequence[int] | Indices,
    rows: Indices,
    variances: Array,
    residual: Array,
    jacobians: Array,
    left_over: Array | None,
    landmarks: Sequence[Landmark] = (),
) -> Linearisation:
    touched = np.concatenate([robot.block.rows, rows[:, 3:].ravel()])
    noise = diagonal(variances.ravel())
    if left_over is not None:
        noise += stack_jacobians(left_over, pose_size=0)
    measurement = Linearisation(residual, stack_jacobians(jacobians), touched, noise)
    return _with_biases(robot, frame, ranged, measurement, landmarks)


def fuse_sightings(
    robot: Robot,
    sensor: str,
    measurement: Linearisation,
    landmarks: Sequence[Hashable],
    part: str = "place",
    own_travel: float = 0.0,
) -> bool:
    """Corrects the state, with the persistent errors of these landmarks' sightings.

    A teammate may take a landmark's place, and its `own_travel` then decorrelates the error too.
    """
    kind = HEADINGS if part != "place" else POINTS if measurement.residual.shape[1] == 2 else RANGES
    biases = robot.biases[sensor]
    may_learn = biases.opened and not biases.frozen and kind != HEADINGS
    if may_learn and robot.note_correction(correction_size(robot, measurement)):
        measurement = biases.as_if_known(measurement)
    if kind != HEADINGS:
        _note_sightings(landmarks, measurement, robot.waypoint.stamp)
    share, reach = robot.noise[sensor].persistence
    if share:
        keys = [(landmark, sensor, part) for landmark in landmarks]
        travel = robot.waypoint.travel + own_travel
        measurement = robot.persistent.split(measurement, keys, share, travel, reach)
    cut = robot.doubted_from
    holds_map = cut > -math.inf and any(getattr(i, "born", -math.inf) < cut for i in landmarks)
    return update(robot, sensor, kind, measurement, bool(share), holds_map)


def _note_sightings(landmarks: Sequence[Hashable], measurement: Linearisation, now: float) -> None:
    size, gains = measurement.residual.shape[1], measurement.jacobian[:, :2].tolist()
    for index, (item, errors) in enumerate(
        zip(landmarks, measurement.residual.tolist(), strict=True)
    ):
        if isinstance(item, Landmark):
            x, y = gains[2 * index + 1] if size == 2 else (0.0, 0.0)  # zero for a line's angle too
            across = errors[-1] ** 2 / (x * x + y * y) if x or y else 0.0
            item.note_sighting(now, errors[0] ** 2 + across)


def correction_size(robot: Robot, measurement: Linearisation) -> float:
    """How far the update may move the robot relative to its landmarks. Far from the start, a small
    correction rotates both by metres, and that does not count. Nor does what a change explains."""
    if measurement.largest_shift is None:
        size = _largest_shift(measurement.residual.ravel(), measurement.jacobian)
        if size > LARGE_CORRECTION:
            size = _largest_shift(_unexplained(robot, measurement), measurement.jacobian)
        measurement.largest_shift = size
    return measurement.largest_shift


def _largest_shift(residuals: Array, jacobian: Array) -> float:
    worst = 0.0
    for residual, (x, y) in zip(residuals.tolist(), jacobian[:, :2].tolist(), strict=True):
        # The angle of a line does not depend on the position.
        if (gain := x * x + y * y) and residual * residual > worst * gain:
            worst = residual * residual / gain
    return math.sqrt(worst)


def _unexplained(robot: Robot, measurement: Linearisation) -> Array:
    """The residual, less what the update puts into the jumps that are under test."""
    residual = measurement.residual.ravel()
    if not isinstance(measurement, Innovation) or (whitened := measurement.whitened()) is None:
        return residual
    jumps = {row for block in robot.rows.jumps for row in block.rows.tolist()}
    is_jump = [row in jumps for row in measurement.rows.tolist()]
    step = whitened[1].dot(whitened[0]).dot(measurement.cross_covariance)
    return np.asarray(residual - measurement.jacobian.dot(step * is_jump))


def learn_noise(
    robot: Robot, frame: PlanarFrame, matched: Mapping[int, Landmark], measurement: Linearisation
) -> None:
    noise, travel = robot.noise[frame.sensor], robot.waypoint.travel
    if (biases := robot.biases[frame.sensor]).tilt and robot.may_learn:
        biases.heights.note_spot(_spot(robot))
        biases.heights.observe(frame, matched, measurement.residual, travel)
    if noise.is_due(travel) and robot.may_learn:
        ranges = [
            math.nan if v.kind == LINE else frame.measured.item(k, 0) for k, v in matched.items()
        ]
        keys = [(landmark, frame.sensor, "place") for landmark in matched.values()]
        noise.observe_persistent(robot.persistent.moments(keys), ranges)
        noise.observe(measurement.innovation(robot.state), [*matched.values()], ranges, travel)


def note_match(robot: Robot, landmarks: Sequence[Landmark], by_id: bool = False) -> None:
    robot.last_match, frame = robot.waypoint.stamp, robot.map.submaps.now
    for landmark in landmarks:
        landmark.fused_at, landmark.block.used = robot.last_match, frame
        if by_id and not landmark.is_identified:
            robot.map.identify(landmark)


def record_named(robot: Robot, frame: PlanarFrame, outcomes: list[str]) -> list[str]:
    """The smoother gets every sighting with an id, as it can judge them better afterwards."""
    if robot.journal is not None:
        named = {index: key for index, key in enumerate(frame.ids) if key is not None}
        taken = [outcomes[index] == USED for index in named]
        robot.journal.add_sightings(robot.waypoint.stamp, frame, [*named], [*named.values()], taken)
    return outcomes
