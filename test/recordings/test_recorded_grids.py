"""The grid that `replay` writes for real scans, as Nav2's `map_server` would read it."""

import numpy as np
import pytest
from scipy import ndimage

from ekf_slam_ros.cli.main import main
from ekf_slam_ros.geometry.pose import transform_points
from ekf_slam_ros.io.maps.map_file import load_map
from ekf_slam_ros.occupancy.raster import FREE, OCCUPIED, UNKNOWN, Grid
from support.data import recording, table
from support.grids import as_map_server, values_at

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["birmingham0", "csail_raw", "freiburg079", "jarvis_complex"])
def test_the_path_is_free_and_the_returns_are_on_walls(name, tmp_path, figure):
    assert main(["replay", str(recording(name) / "bag"), "--out", str(tmp_path)]) == 0
    grid, scans = as_map_server(tmp_path / "grid.yaml"), load_map(tmp_path / "map.yaml").scans
    returns = np.concatenate([transform_points(own.pose, own.points) for own in scans])
    near = ndimage.binary_dilation(grid.cells == OCCUPIED, np.ones((3, 3)))
    on_walls = values_at(Grid(near.astype(int), grid.origin, grid.resolution), returns) == 1
    assert figure(f"{name}: returns within a cell of a wall", on_walls.mean()) >= 0.85
    assert (values_at(grid, [own.pose[:2] for own in scans]) == FREE).all()
    live = values_at(grid, table(tmp_path / "trajectory.csv")[:, 1:3]) == FREE
    assert figure(f"{name}: live poses in free cells", live.mean()) >= 0.99
    assert (grid.cells[[0, 0, -1, -1], [0, -1, 0, -1]] == UNKNOWN).all()
