"""Times `ekf-slam replay` beside GTSAM's iSAM2 on the same bag: BAG PARAMS.

Needs `pip install gtsam`. The bag must have a MarkerArray sensor named `markers`. iSAM2 gets
the same sightings and noise, and is asked for the pose and its covariance at every frame.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import gtsam
import numpy as np

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import between
from ekf_slam_ros.io.bags import open_bag
from ekf_slam_ros.io.detectors import ADAPTERS, MARKER_ARRAY, Detector
from ekf_slam_ros.io.params_file import read_parameters
from ekf_slam_ros.io.robot_messages import read_odometry, read_transform
from ekf_slam_ros.models.motion import motion_variance
from ekf_slam_ros.pipeline.parameters import parse_settings
from ekf_slam_ros.pipeline.planar_frame import PlanarFrame, flatten
from ekf_slam_ros.pipeline.settings import Settings


def read_frames(path: Path, settings: Settings) -> list[tuple[Array, PlanarFrame]]:
    """Each frame, with the odometry's pose when it came."""
    frames, pose, mount = [], np.zeros(3), np.eye(4)
    sensor = settings.sensor["markers"]
    with open_bag(path) as bag:
        for topic, message in bag.messages(["/odom", "/detections", "/tf_static"]):
            if topic == "/tf_static":
                mount = read_transform(message.transforms[0], True, print).child_in_parent
            elif topic == "/odom":
                pose = np.asarray(read_odometry(message, "pose", print).pose)
            else:
                for seen in ADAPTERS[MARKER_ARRAY](message, Detector("markers", sensor)):
                    frames.append((pose, flatten(seen, mount, sensor)[0]))
    return frames


def run_isam2(frames: list[tuple[Array, PlanarFrame]], settings: Settings) -> None:
    odometry, diagonal = settings.odometry, gtsam.noiseModel.Diagonal.Variances
    noise = odometry.along_per_meter, odometry.across_per_meter
    turning = odometry.yaw_per_meter, odometry.yaw_per_radian
    solver, pose, known = gtsam.ISAM2(), gtsam.Pose2(), set()
    for index, (odom, frame) in enumerate(frames):
        graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        if index:
            step = between(frames[index - 1][0], odom)
            spread = diagonal(motion_variance(step, *noise, *turning) + 1e-8)
            graph.add(gtsam.BetweenFactorPose2(index - 1, index, gtsam.Pose2(*step), spread))
            pose = pose.compose(gtsam.Pose2(*step))
        else:
            graph.add(gtsam.PriorFactorPose2(0, pose, diagonal(np.full(3, 1e-8))))
        values.insert(index, pose)
        for name, point, variances in zip(frame.ids, frame.points, frame.variances, strict=True):
            key, bearing = gtsam.symbol("l", name), gtsam.Rot2(np.arctan2(point[1], point[0]))
            spread = diagonal(variances[::-1].copy())
            graph.add(gtsam.BearingRangeFactor2D(index, key, bearing, np.hypot(*point), spread))
            if key not in known:
                known.add(key)
                values.insert(key, pose.transformFrom(point))
        solver.update(graph, values)
        pose = solver.calculateEstimatePose2(index)
        solver.marginalCovariance(index)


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
    frames = read_frames(Path(bag), settings)
    print(f"reading the bag alone: {time.perf_counter() - started:.1f} s", flush=True)
    started = time.perf_counter()
    run_isam2(frames, settings)
    print(f"iSAM2, reading not included: {time.perf_counter() - started:.1f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
