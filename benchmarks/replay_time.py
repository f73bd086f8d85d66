"""Times `ekf-slam replay` beside GTSAM's iSAM2 on the same bag: BAG PARAMS.

Needs `pip install gtsam`. The bag must have a MarkerArray sensor named `markers`. iSAM2 gets
the same sightings and noise, and is asked for the pose and its covariance at every frame.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from gtsam_peer import Isam2, read_frames

from ekf_slam_ros.io.params_file import read_parameters
from ekf_slam_ros.pipeline.parameters import parse_settings


def main(bag: str, params: str) -> None:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "ekf_slam_ros", "replay", bag, "--params", params]
        started = time.perf_counter()
        subprocess.run([*command, "--out", out], check=True, capture_output=True)
        print(
            f"ekf-slam replay, start-up and report included: {time.perf_counter() - started:.1f} s"
        )
    settings = parse_settings(read_parameters(Path(params)))
    started = time.perf_counter()
    frames, _ = read_frames(Path(bag), settings)
    print(f"reading the bag alone: {time.perf_counter() - started:.1f} s", flush=True)
    started = time.perf_counter()
    solver = Isam2()
    for frame in frames:
        solver.add(frame)
    print(f"iSAM2, reading not included: {time.perf_counter() - started:.1f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
