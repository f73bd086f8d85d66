"""The walk-throughs' commands, as they are written. Those of `ros2` need a full ROS, and Nav2."""

import contextlib
import os
import re
import signal
import subprocess
import time

import numpy as np
import pytest

from ekf_slam_ros.io.maps.map_file import load_map
from ekf_slam_ros.io.text.params_file import read_parameters
from ekf_slam_ros.occupancy.raster import FREE
from ekf_slam_ros.report.scores import map_error
from ekf_slam_ros.settings.parsing import parse_settings
from ekf_slam_ros.sim.catalogue import simulate_named
from support.data import ROOT
from support.grids import as_map_server, values_at

pytestmark = pytest.mark.slow
LONGEST = 300.0  # s for one block


def blocks(page, language):
    text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
    return re.findall(f"```{language}\n(.*?)```", text, re.DOTALL)


def follow(page, peer):
    """The page's output, and for each drive the last position and whether it was localized."""
    from support.live import LATCHED, POSE

    poses = peer.listen("/ekf_slam/pose", POSE)
    # It is sent only when it changes, which may be before the peer has found a new node.
    localized, drives = peer.listen("/ekf_slam/localized", "std_msgs/msg/Bool", LATCHED), []
    for text in blocks(page, "yaml"):
        (path := peer.folder / "shown.yaml").write_text(text)
        parse_settings(read_parameters(path))
    with (peer.folder / "log").open("w") as log:
        for script in [text for text in blocks(page, "bash") if not text.startswith("ros2 ")]:
            poses.clear()
            localized.clear()
            run(script, peer, log)
            if poses:
                place = poses[-1].pose.pose.position
                drives.append(([place.x, place.y], any(own.data for own in localized)))
    return peer.log, drives


def run(script, peer, log):
    options = {"cwd": peer.folder, "stdout": log, "stderr": log, "start_new_session": True}
    with subprocess.Popen(["bash", "-ec", script], **options) as shell:
        deadline = time.monotonic() + LONGEST
        while shell.poll() is None and time.monotonic() < deadline:
            peer.executor.spin_once(timeout_sec=0.1)
        if shell.returncode != 0:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    assert shell.returncode == 0, peer.log
    assert "Traceback" not in peer.log


def simulated(name, seed):
    return simulate_named(name, seed)[0][""]


def test_indoors(peer):
    _, ((mapped, _), (found, is_localized)) = follow("indoors", peer)
    assert is_localized
    assert found == pytest.approx(mapped, abs=0.2)
    grid = as_map_server(peer.folder / "floor.yaml")
    assert (values_at(grid, simulated("office", 0).truth[:, 1:3]) == FREE).mean() > 0.95


def test_outdoors(peer):
    log, ((place, is_localized),) = follow("outdoors", peer)
    assert is_localized
    assert place == pytest.approx(simulated("meadow", 0).truth[-1, 1:3], abs=0.3)
    for words in ("has found the heading", "sensor 'imu' reads", "verdict: good"):
        assert words in log


def test_warehouse(peer):
    log, (_, *later) = follow("warehouse", peer)
    true = simulated("warehouse_extended", 2)
    for place, is_localized in later:
        assert is_localized
        assert place == pytest.approx(true.truth[0, 1:3], abs=0.5)
    (size,) = re.findall(r"landmark 7 is (\S+) m from where the map has it", log)
    assert float(size) == pytest.approx(0.8, abs=0.15)
    assert {*re.findall(r"landmark (\d+) (?:is|has|keeps|seems)", log)} == {"7"}
    tags = load_map(peer.folder / "tags.csv")
    assert len(tags.landmarks) == 42
    assert map_error(tags, true.true_map(), fit=False) < 0.15
    moved = next(item for item in tags.landmarks if item.id == 7)
    assert np.allclose(moved.mean, true.landmarks[7, :2], atol=0.1)
