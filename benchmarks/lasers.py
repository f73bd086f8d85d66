"""A laser recording through `replay`, the release and MRPT's `icp-slam`: [RECORDING].

Needs Debian's `mrpt-apps` and `libmrpt-obs-dev`.

Each reads the whole recording, and is timed as a process, start-up
included. `icp-slam` matches against a point map, and builds a grid of our resolution beside it.
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from release import ROOT, checkout, python

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.io.bags.reader import open_bag
from ekf_slam_ros.io.messages.fields import planar_pose, stamp
from ekf_slam_ros.report.scores import path_error
from scoring.cases import DATA

_LIBRARIES = "obs", "poses", "math", "io", "serialization", "rtti", "system", "core"
_CONFIG = """
[MappingApplication]
rawlog_file = {out}/scans.rawlog
rawlog_offset = 0
logOutput_dir = {out}/mrpt
LOG_FREQUENCY = 1000000
SAVE_3D_SCENE = 0
SAVE_POSE_LOG = 0
CAMERA_3DSCENE_FOLLOWS_ROBOT = 0
SHOW_PROGRESS_3D_REAL_TIME = 0
localizationLinDistance = 0.2
localizationAngDistance = 5
insertionLinDistance = 1.2
insertionAngDistance = 45
minICPgoodnessToAccept = 0.4
matchAgainstTheGrid = 0
pointsMap_count = 1
occupancyGrid_count = 1
[MappingApplication_pointsMap_00_insertOpts]
minDistBetweenLaserPoints = 0.05
[MappingApplication_occupancyGrid_00_creationOpts]
resolution = 0.05
[ICP]
maxIterations = 80
thresholdDist = 0.3
thresholdAng_DEG = 5
ALFA = 0.8
smallestThresholdDist = 0.05
onlyClosestCorrespondences = 1
ICP_algorithm = icpClassic
corresponding_points_decimation = 5
"""


def write_rawlog(bag_path: Path, out: str) -> Array:
    """Each scan with the odometry before it. The laser must be at the base. Gives their stamps."""
    lines, stamps, pose = [], [], [0.0, 0.0, 0.0]
    with open_bag(bag_path) as bag:
        for topic, message in bag.messages({"/odom", "/scan"}):
            if topic == "/odom":
                pose = planar_pose(message.pose.pose, print).tolist()
                continue
            far, aperture = message.range_max, message.angle_max - message.angle_min
            ranges = np.nan_to_num(message.ranges, nan=far, posinf=far)
            stamps.append(stamp(message.header))
            lines.append(
                " ".join(map(str, [stamps[-1], *pose, aperture, far, len(ranges), *ranges]))
            )
    headers = [f"-I{path}" for path in Path("/usr/include/mrpt").glob("*/include")]
    libraries = [f"-lmrpt-{name}" for name in _LIBRARIES]
    source, program = Path(__file__).with_name("rawlog_writer.cpp"), f"{out}/writer"
    build = ["g++", "-std=c++17", "-I/usr/include/eigen3", *headers, source, *libraries]
    subprocess.run([*map(str, build), "-o", program], check=True)
    subprocess.run([program, f"{out}/scans.rawlog"], input="\n".join(lines), text=True, check=True)
    return np.array(stamps)


def children_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def main(name: str = "freiburg079") -> None:
    bag, truth = (
        DATA / name / "bag",
        np.loadtxt(DATA / name / "truth.csv", delimiter=",", skiprows=1),
    )

    def report(who: str, started: float, rows: Array) -> None:
        print(f"{who}: {children_seconds() - started:.1f} s, {path_error(rows, truth):.3f} m")

    with tempfile.TemporaryDirectory() as out:
        for who, root in {"ours": ROOT, "the release": checkout()}.items():
            started = children_seconds()
            python(
                root, "-m", "ekf_slam_ros", "replay", bag, "--no-report", "--out", f"{out}/{who}"
            )
            report(
                who, started, np.loadtxt(f"{out}/{who}/trajectory.csv", delimiter=",", skiprows=1)
            )
        stamps = write_rawlog(bag, out)
        Path(out, "slam.ini").write_text(_CONFIG.format(out=out), encoding="utf-8")
        started = children_seconds()
        subprocess.run(["icp-slam", "slam.ini"], cwd=out, check=True, capture_output=True)
        rows = np.loadtxt(f"{out}/mrpt/log_estimated_path.txt")
        steps = (rows[:, 0] / rows[-1, 0] * (len(stamps) - 1)).round().astype(int)
        report("icp-slam", started, np.column_stack([stamps[steps], rows[:, 1:4]]))


if __name__ == "__main__":
    main(*sys.argv[1:])
