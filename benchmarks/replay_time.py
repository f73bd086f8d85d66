"""Times `ekf-slam replay --no-report` beside GTSAM's iSAM2 on the same bag: [BAG PARAMS].

Needs `pip install gtsam`. With no arguments it simulates the field of 1,024 landmarks. The bag
must have a MarkerArray sensor named `markers`. iSAM2 gets the same sightings and noise, and is
asked for the pose and its covariance at every frame.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from gtsam_peer import Isam2, read_frames

from ekf_slam_ros.io.text.params_file import read_parameters
from ekf_slam_ros.settings.parsing import parse_settings


def command_seconds(*arguments: str) -> float:
    started = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "ekf_slam_ros", *arguments], check=True, capture_output=True
    )
    return time.perf_counter() - started


def main(*given: str) -> None:
    with tempfile.TemporaryDirectory() as out:
        if not given:
            command_seconds("simulate", "field", "--out", out)
        bag, params = given or (f"{out}/bag", f"{out}/params.yaml")
        replay = "replay", bag, "--params", params, "--out", f"{out}/result", "--no-report"
        ours = sorted(command_seconds(*replay) for _ in range(3))[1]
        frames, odometry = read_frames(Path(bag), parse_settings(read_parameters(Path(params))))
    speed = (odometry[-1, 0] - odometry[0, 0]) / ours
    print(f"ekf-slam replay, median of 3: {ours:.1f} s, {speed:.0f} times real time", flush=True)
    started, solver = time.perf_counter(), Isam2()
    for frame in frames:
        solver.add(frame)
    theirs = time.perf_counter() - started
    print(f"iSAM2, without start-up and reading: {theirs:.1f} s; we take {ours / theirs:.2f} of it")


if __name__ == "__main__":
    main(*sys.argv[1:])
