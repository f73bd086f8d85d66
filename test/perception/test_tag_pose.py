import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

from ekf_slam_ros.perception.tag_pose import fit_tag
from support.detectors import CENTRE, FACING, FOCAL, TAG_SIZE, project

TAG36H11_ID0 = 0xD5D628584
"""Its 6 x 6 cells, row by row; 1 is white."""


def poses(count, far):
    random = np.random.default_rng(0)
    for _ in range(count):
        angles = *random.uniform(-0.7, 0.7, 2), random.uniform(-3, 3)
        turn = FACING @ Rotation.from_euler("XYZ", angles).as_matrix()
        yield turn, np.append(random.uniform(-0.2, 0.2, 2), 1.0) * random.uniform(1.2, far)


def angle_between(turn, other):
    return np.arccos(np.clip((np.trace(turn.T @ other) - 1) / 2, -1, 1))


def test_exact_corners_give_the_exact_pose():
    for turn, position in poses(200, 10.0):
        found = fit_tag((project(turn, position) - CENTRE) / FOCAL)
        assert np.allclose(found[0], turn, atol=1e-6)
        assert np.allclose(TAG_SIZE * found[1], position, atol=1e-6)


@pytest.mark.parametrize(
    "corners",
    [np.zeros((4, 2)), [(0, 0), (1, 1), (2, 2), (3, 3)], [(0, 0), (1, 1), (1, 0), (0, 1)]],
)
def test_shapes_that_are_no_square_give_no_pose(corners):
    assert fit_tag(0.1 * np.array(corners, dtype=float)) is None


def render(turn, position):
    cells = np.ones((10, 10))
    cells[1:9, 1:9] = 0
    cells[2:8, 2:8] = np.reshape([int(bit) for bit in f"{TAG36H11_ID0:036b}"], (6, 6))
    v, u = (np.mgrid[:960, :1280] + 0.5) / 2
    rays = np.stack([(u - CENTRE[0]) / FOCAL, (v - CENTRE[1]) / FOCAL, np.ones_like(u)], axis=-1)
    plane = rays @ np.linalg.inv(np.column_stack([turn[:, :2] * TAG_SIZE / 8, position])).T
    column, row = (
        np.floor(5 + plane[..., 0] / plane[..., 2]),
        np.floor(5 - plane[..., 1] / plane[..., 2]),
    )
    image = cells[row.clip(0, 9).astype(int), column.clip(0, 9).astype(int)]
    image = gaussian_filter(image.reshape(480, 2, 640, 2).mean(axis=(1, 3)), 0.5)
    return (30 + 190 * image + np.random.default_rng(0).normal(0, 2, image.shape)).astype(np.uint8)


@pytest.fixture(scope="session")
def detector():
    library = pytest.importorskip("pupil_apriltags")
    library.Detector.__del__ = lambda _: None  # it frees the family before the detector using it
    return library.Detector(families="tag36h11", quad_decimate=1.0)


def test_rendered_tags_through_a_real_detector(detector, figure):
    position_errors, angle_errors = [], []
    for turn, position in poses(20, 4.0):
        (tag,) = detector.detect(render(turn, position))
        found = fit_tag((tag.corners - CENTRE) / FOCAL)
        assert tag.tag_id == 0
        position_errors.append(np.linalg.norm(TAG_SIZE * found[1] - position))
        angle_errors.append(angle_between(found[0], turn))
    assert figure("rendered tags to 4 m, worst position error", max(position_errors)) < 0.05
    assert figure("rendered tags to 4 m, median angle error", np.median(angle_errors)) < 0.03
