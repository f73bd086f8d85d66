"""The table's Jacobians, against the corrections that they are to describe."""

import numpy as np
import pytest

from ekf_slam_ros.geometry.pose import as_complex, as_pairs, wrap
from ekf_slam_ros.geometry.spatial import from_euler, from_planar
from ekf_slam_ros.models.quantities import (
    ANCHOR_OFFSET,
    POINTS,
    SENSOR_BIASES,
    TILT,
    TIME_OFFSET,
    key_of,
    landmark_in,
)
from ekf_slam_ros.models.sighting import along_slant, expect_points, off_axis_term
from ekf_slam_ros.settings.definitions import SensorSettings
from ekf_slam_ros.slam.inputs.planar_frame import flatten
from ekf_slam_ros.slam.inputs.records import Sightings
from ekf_slam_ros.smoothing.corrections import corrected
from ekf_slam_ros.smoothing.evidence import Readings
from support.numerics import assert_jacobian

STEP = 1e-8


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("item", SENSOR_BIASES, ids=lambda item: item.name)
def test_each_jacobian_is_that_of_its_correction(item, seed):
    random, count = np.random.default_rng(seed), 20
    pose, landmarks = random.uniform(-3, 3, 3), random.uniform(5, 9, (count, 2))
    mounts, asides = random.uniform(-1, 1, (count, 2)), random.uniform(-1, 1, count)
    velocity, turn_rate = complex(*random.normal(size=2)), random.normal()
    measured, jacobians = expect_points(pose, mounts, landmarks)
    views, unused = np.column_stack([np.cos(asides), asides]), np.zeros(count)
    rest = measured, None, None, None, mounts, views, unused
    rises = random.uniform(-4, 4, count)
    readings = Readings("camera", POINTS, 1.0, unused, unused, mounts, *rest, rises)

    given = {own: own.default for own in SENSOR_BIASES}
    after = corrected(readings, given, given | {item: item.default + STEP})
    late, facing = after.stamps[0], np.exp(1j * pose[2])
    assert (late != 0) == (item is TIME_OFFSET)
    then = pose + late * np.array([(facing * velocity).real, (facing * velocity).imag, turn_rate])
    residuals = after.measured - expect_points(then, after.anchors, landmarks)[0]

    expected = np.zeros((count, 2))
    if item.by_pose:
        shift, turn = item.by_pose(velocity, turn_rate, as_complex(mounts))
        motion = np.column_stack([as_pairs(facing * shift + 0j * unused), turn + unused])
        expected += np.einsum("kij,kj->ki", jacobians[:, :, :3], motion)
    if item.by_rise:
        expected += np.einsum(
            "kij,kj->ki", jacobians[:, :, :2], as_pairs(facing * item.by_rise(rises))
        )
    if item.by_range:
        expected[:, 0] += item.by_range(measured[:, 0], off_axis_term(views[:, 0]))
    if item.by_bearing:
        expected[:, 1] += item.by_bearing(asides)
    assert np.abs(expected).max() > 0.1
    assert -wrap(residuals) / STEP == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("optical", [False, True])
@pytest.mark.parametrize("item", TILT, ids=lambda item: item.name)
def test_a_tilt_shifts_points_by_their_heights(item, optical):
    random, mount = np.random.default_rng(0), from_planar((0.3, -0.1, 0.7))
    mount[:3, :3] = mount[:3, :3] @ from_euler((0.2, -1.0, 0.0))
    seen = Sightings(0.0, "camera", random.uniform(1, 3, (9, 3)), [*range(9)], optical=optical)
    before, after = (
        flatten(seen, mount, SensorSettings(**{item.name: value}))[0] for value in (0.0, STEP)
    )
    shifts = as_complex(after.points - before.points) / STEP
    assert shifts == pytest.approx(item.by_rise(np.array(before.rises)), abs=1e-4)


@pytest.mark.parametrize("rise", [0.0, 3.0, -0.5])
def test_the_jacobian_of_a_range_along_the_slant(rise):
    def model(at):
        expected, jacobians = expect_points(at[:3], np.array([[0.3, -0.2]]), at[None, 3:5])
        return along_slant(expected[:, :1], jacobians[:, 0], at[5:])

    at = np.array([1.0, 2.0, 0.7, 4.0, 1.0, rise])
    assert_jacobian(np.hstack(model(at)[1:]), lambda x: model(x)[0], at)


@pytest.mark.parametrize("landmark", ["7", "hall.north", "a[1]", "x: {y}, #z"])
def test_any_id_comes_back_from_its_key(landmark):
    key = key_of(ANCHOR_OFFSET, landmark)
    assert landmark_in(key) == landmark_in(f"robot.uwb.{key}") == (ANCHOR_OFFSET, landmark)
    assert landmark_in("uwb.range_offset") is None
