"""Processor time and peak memory of `--smooth` against map size, beside the release and GTSAM.

The drives are those of `speed.py`. Each is replayed and smoothed in a process of its own. The time
is that of smoothing alone: the optimum, every marginal covariance and the map's correlations.
GTSAM, if it is installed, starts from our filter's estimate as our smoother does, and gives the
optimum and the marginals, but no correlations.
"""

import argparse
import importlib.util
import json

import release

_REPLAY = """
import json, sys, time
from pathlib import Path
from ekf_slam_ros.replay import replay
from ekf_slam_ros.settings.parsing import parse_settings
from ekf_slam_ros.sim.bags import MemoryBag
from ekf_slam_ros.sim.drive import simulate
from ekf_slam_ros.sim.messages import drive_messages
from ekf_slam_ros.sim.scenarios import grid_field
from ekf_slam_ros.slam.history.smoother import smooth

def peak():
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024

def measure(work):
    before, seconds = peak(), []
    for _ in range(int(sys.argv[2])):
        started = time.process_time()
        work()
        seconds.append(time.process_time() - started)
    print(json.dumps([len(result.map.landmarks), min(seconds), before, peak()]))

drive = simulate(grid_field(int(sys.argv[1])), 0)
settings = parse_settings(drive.scenario.parameters())
result = replay(MemoryBag(drive_messages(drive)), settings, record=True)
"""
_OURS = _REPLAY + "measure(lambda: smooth(result.world, result.robot))"
_GTSAM = (
    _REPLAY
    + """
import gtsam
from gtsam_peer import Isam2
from speed_solvers import World
from ekf_slam_ros.geometry.pose import poses_at
world = World.of(drive)
frames, path = [*world.frames()], poses_at(result.trajectory, world.stamps)

def batch():
    peer, graph, values = Isam2(), gtsam.NonlinearFactorGraph(), gtsam.Values()
    for index, (frame, pose) in enumerate(zip(frames, path)):
        graph.push_back(peer._factors(frame)[0])
        values.insert(index, gtsam.Pose2(*pose))
    for item in result.map.landmarks:
        values.insert(peer._keys[item.id], item.mean[:2])
    options = gtsam.LevenbergMarquardtParams()
    options.setlambdaInitial(1e-9)
    best = gtsam.LevenbergMarquardtOptimizer(graph, values, options).optimize()
    marginals = gtsam.Marginals(graph, best)
    return [marginals.marginalCovariance(key) for key in best.keys()]

measure(batch)
"""
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", type=int, nargs="*", default=(250, 2500), help="in landmarks")
    parser.add_argument("--rounds", type=int, default=2, metavar="N", help="keep the fastest")
    parser.add_argument("--alone", action="store_true", help="without the release and GTSAM")
    given = parser.parse_args()
    solvers = {"ours": (release.ROOT, _OURS)}
    if not given.alone:
        solvers[release.RELEASE] = release.checkout(), _OURS
        if importlib.util.find_spec("gtsam"):
            solvers["GTSAM batch"] = release.ROOT, _GTSAM
    print("| solver | landmarks | time [s] | over the first | peak before [MB] | peak [MB] |")
    print("|---" * 6 + "|")
    for name, (root, script) in solvers.items():
        first = None
        for size in given.sizes:
            output = release.python(root, "-c", script, size, given.rounds)
            count, seconds, before, peak = json.loads(output)
            first = first or seconds
            cells = f"{seconds:.2f} | {seconds / first:.1f} | {before:.0f} | {peak:.0f}"
            print(f"| {name} | {count} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
