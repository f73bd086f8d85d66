"""How a sensor's opened biases enter its measurements: one column for each."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ekf_slam_ros.filters.innovation import Linearisation
from ekf_slam_ros.filters.stochastic_map import StochasticMap
from ekf_slam_ros.geometry.arrays import Array, Indices, Triple
from ekf_slam_ros.models.sighting import off_axis_term
from ekf_slam_ros.slam.inputs.planar_frame import PlanarFrame
from ekf_slam_ros.slam.state.biases.of_sensors import SensorBiases
from ekf_slam_ros.slam.state.landmark import Landmark


def pose_jacobian(biases: SensorBiases, facing: complex, speed: Triple, mount: complex) -> Array:
    """The Jacobian, by the opened biases, of the pose at which an unbiased sensor sees the
    same."""
    velocity = complex(speed[0], speed[1])
    terms: list[float] = []
    for quantity in biases.opened:
        if quantity.by_pose is None:
            terms += 0.0, 0.0, 0.0
        else:
            shift, turn = quantity.by_pose(velocity, speed[2], mount)
            shift *= facing
            terms += shift.real, shift.imag, turn
    return np.array(terms).reshape(-1, 3).T


def add_point_jacobian(
    biases: SensorBiases,
    jacobian: Array,
    frame: PlanarFrame,
    sightings: Sequence[int] | Indices,
    residuals: Array,
) -> None:
    """Fills in the columns of the biases that act on a sighting's range or bearing themselves.
    Each sighting has those two rows.

    They are evaluated at the expected range and bearing. At the measured ones, the noise would
    give a parked robot spurious information on the scale and the curvature.
    """
    acting = [(i, own) for i, own in enumerate(biases.opened) if own.by_range or own.by_bearing]
    if not (acting and len(sightings)):
        return
    x, y, terms = frame.sensor_in_base.item(0, 3), frame.sensor_in_base.item(1, 3), []
    points, measured = frame.points.tolist(), frame.measured.tolist()
    views, asides = frame.views.tolist(), []
    for index, (along, across) in zip(sightings, residuals.tolist(), strict=True):
        (u, v), (cosine, aside) = points[index], views[index]
        expected = 1 - along / measured[index][0]
        ground = math.hypot(u - x, v - y) * (expected if expected > 0.5 else 0.5)
        off_axis = off_axis_term(cosine + math.cos(aside - across) - math.cos(aside))
        terms.append((ground, off_axis))
        asides.append(aside - across)
    for place, item in acting:
        if by_range := item.by_range:
            mean = biases.means.get(item, 0.0)
            jacobian[::2, place] = [by_range(r, off_axis) - r * mean for r, off_axis in terms]
        if item.by_bearing:
            jacobian[1::2, place] = item.by_bearing(np.array(asides))


def tilt_jacobian(
    biases: SensorBiases,
    facing: complex,
    frame: PlanarFrame,
    matched: Iterable[tuple[int, Landmark]],
) -> Array:
    """For each sighting, as `pose_jacobian` without the heading, of the biases that act by its
    height."""
    rises = np.array([biases.heights.rise(own, frame.rises[index]) for index, own in matched])
    shifts = np.zeros((len(rises), len(biases.opened)), complex)
    for place, quantity in enumerate(biases.opened):
        if quantity.by_rise:
            shifts[:, place] = facing * quantity.by_rise(rises)
    return np.stack([shifts.real, shifts.imag], axis=1)


def blind_to_tilt(
    biases: SensorBiases, state: StochasticMap, measurement: Linearisation
) -> Linearisation:
    """An `augmented` measurement, with the Jacobian by the tilt that leaves its innovation
    uncorrelated with it. The lasting errors of landmarks at different heights mimic a tilt, and
    a parked robot would count them again in each frame."""
    rows, jacobian = measurement.rows, measurement.jacobian.copy()
    tilt = np.flatnonzero(np.isin(rows, [bias.block.start for bias in biases.tilt]))
    cross = state.marginal(rows)[tilt]
    jacobian[:, tilt] -= jacobian.dot(np.linalg.solve(cross[:, tilt], cross).T)
    return Linearisation(measurement.residual, jacobian, rows, measurement.noise)
