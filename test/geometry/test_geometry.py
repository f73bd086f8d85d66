import math

import numpy as np
import pytest

from ekf_slam_ros.geometry.arc import arc_to_pose, pose_to_arc
from ekf_slam_ros.geometry.ellipse import CHI_SQUARE_95, ellipse_outline
from ekf_slam_ros.geometry.frame_tree import MAX_FRAMES, FrameTree
from ekf_slam_ros.geometry.pose import (
    between,
    compose,
    compose_jacobians,
    difference,
    inverse,
    transform_points,
)
from ekf_slam_ros.geometry.rigid_fit import rigid_fit
from ekf_slam_ros.geometry.spatial import from_planar, quaternion_of, to_planar, turn_of
from ekf_slam_ros.geometry.tangent_plane import TangentPlane
from support.numerics import YAWS, assert_jacobian


def test_poses_agree_with_matrices():
    for a, b in np.random.default_rng(0).uniform(-3.1, 3.1, (200, 2, 3)):
        assert np.allclose(from_planar(compose(a, b)), from_planar(a) @ from_planar(b))
        assert np.allclose(compose(a, inverse(a)), 0)
        assert np.allclose(difference(compose(a, between(a, b)), b), 0)
        assert np.allclose(arc_to_pose(pose_to_arc(a)), a)


@pytest.mark.parametrize("yaw", YAWS)
def test_compose_jacobians(yaw):
    a, b = np.array([1.0, -2.0, yaw]), np.array([0.4, 0.3, 0.0])
    by_a, by_b = compose_jacobians(a, b)
    assert_jacobian(by_a, lambda x: compose(x, b), a)
    assert_jacobian(by_b, lambda x: compose(a, x), b)


@pytest.mark.parametrize("turn", [0.0, 1e-300, 1e-12, -1e-6, 1e-3, 0.5, -3.0])
def test_arcs_are_exact_at_any_turn_rate(turn):
    headings = turn * (np.arange(20000) + 0.5) / 20000
    expected = [2 * np.cos(headings).mean(), 2 * np.sin(headings).mean(), turn]
    assert np.allclose(arc_to_pose(np.array([2.0, 0.0, turn])), expected, rtol=0, atol=1e-8)


def test_rigid_fit_recovers_the_motion():
    random = np.random.default_rng(1)
    for pose in random.uniform(-3.1, 3.1, (50, 3)):
        points = random.normal(size=(5, 2))
        assert np.allclose(rigid_fit(points, transform_points(pose, points)), pose)


def test_ellipse_lies_at_the_95_percent_distance():
    covariance = np.array([[2.0, 0.7], [0.7, 0.5]])
    offsets = ellipse_outline(np.array([3.0, 4.0]), covariance) - (3, 4)
    assert np.allclose((offsets @ np.linalg.inv(covariance) * offsets).sum(1), CHI_SQUARE_95)


def test_tangent_plane_matches_the_ellipsoid_and_inverts():
    plane = TangentPlane(0.0, 10.0)
    assert plane.to_map(0.0, 10.001)[0] == pytest.approx(111.3195, abs=1e-3)
    assert plane.to_map(0.001, 10.0)[1] == pytest.approx(110.5743, abs=1e-3)
    for latitude, longitude in [(60, 5.9), (-33.9, 151.2), (10, 179.9999), (89, 0)]:
        plane = TangentPlane(latitude, longitude, 500.0)
        assert np.allclose(plane.to_map(*plane.to_geodetic(900, -700)), [900, -700, 0], atol=1e-4)


def test_frame_tree_chains_interpolates_and_never_guesses():
    tree = FrameTree()
    tree.add("root", "base", from_planar((0, 1, 0)), None)
    tree.add("root", "mast", from_planar((1, 1, math.pi - 0.1)), 10.0)
    tree.add("root", "mast", from_planar((3, 1, -math.pi + 0.3)), 12.0)
    tree.add("mast", "camera", from_planar((0, 0, 0.5)), None)
    assert np.allclose(to_planar(tree.lookup("base", "camera", 11.0)), [2, 0, 0.6 - math.pi])
    assert tree.lookup("base", "camera", 14.0) is None
    assert tree.lookup("base", "elsewhere", 11.0) is None
    tree.forget_moving()
    assert tree.lookup("base", "camera", 11.0) is None
    assert tree.lookup("mast", "camera", 11.0) is not None
    tree.add("mast", "camera", from_planar((7, 0, 0)), None)
    assert tree.lookup("mast", "camera", 11.0)[0, 3] == 7


def test_frame_tree_survives_loops_and_floods():
    tree = FrameTree()
    tree.add("a", "b", np.eye(4), None)
    tree.add("b", "a", np.eye(4), None)
    assert tree.lookup("a", "c", 0.0) is None
    assert sum(tree.add("a", str(n), np.eye(4), None) for n in range(2000)) == MAX_FRAMES - 2


def test_quaternions_and_matrices_convert_both_ways():
    turns = np.random.default_rng(0).normal(size=(200, 4))
    turns[:50, 0] *= 1e-9  # half turns
    for wxyz in turns:
        unit = np.sign(wxyz[0]) * wxyz / np.linalg.norm(wxyz)
        assert np.allclose(quaternion_of(turn_of(wxyz)), unit)
    assert np.allclose(turn_of([1, 0, 0, 1]) @ [1, 0, 0], [0, 1, 0])
