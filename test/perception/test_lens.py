import numpy as np
import pytest

from ekf_slam_ros.perception.lens import Lens

PINHOLE = np.array([500.0, 510.0, 320.0, 240.0])


@pytest.mark.parametrize("is_fisheye", [False, True])
@pytest.mark.parametrize("seed", range(20))
def test_undistorting_undoes_distorting(seed, is_fisheye):
    random = np.random.default_rng(seed)
    sizes = [0.05] * 4 + [0] * 4 if is_fisheye else [0.25, 0.05, 0.005, 0.005, 0.01, 0.05, 0, 0]
    lens = Lens(PINHOLE, PINHOLE, random.uniform(-1, 1, 8) * sizes, is_fisheye)
    rays = random.uniform(-0.5, 0.5, (30, 2))
    assert np.allclose(lens.rays(lens.pixels(rays), is_raw=True), rays, atol=1e-4)


def test_the_coefficients_are_in_the_order_that_camera_info_gives():
    (x, y), (k1, k2, p1, p2, k3) = (0.3, -0.2), (-0.2, 0.04, 0.01, -0.02, 0.005)
    square = x * x + y * y
    radial = 1 + k1 * square + k2 * square**2 + k3 * square**3
    bent = (
        x * radial + 2 * p1 * x * y + p2 * (square + 2 * x * x),
        y * radial + p1 * (square + 2 * y * y) + 2 * p2 * x * y,
    )
    lens = Lens(PINHOLE, PINHOLE, np.array([k1, k2, p1, p2, k3, 0, 0, 0]))
    assert np.allclose(lens.pixels(np.array([[x, y]])), PINHOLE[:2] * bent + PINHOLE[2:])
