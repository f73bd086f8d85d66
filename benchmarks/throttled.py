"""The node on a share of one core, with 50 Hz odometry and a 10 Hz laser of 1,080 beams, beside
`replay` of the same messages and a node that only relays: [SHARE]. Needs ROS.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import live
import rclpy

from ekf_slam_ros.report.scores import path_error
from ekf_slam_ros.sim.drive import simulate
from ekf_slam_ros.sim.messages import drive_messages
from ekf_slam_ros.sim.scenarios import SCENARIOS


def main(share: str = "0.25") -> None:
    office = SCENARIOS["office"]
    assert office.laser is not None
    world = replace(office, rate=50.0, laser=replace(office.laser, beams=1080, every=5))
    drive = simulate(world, 0)
    messages, parameters = drive_messages(drive), world.parameters()
    print(
        f"replay: {path_error(live.replayed(messages, parameters).trajectory, drive.truth):.4f} m"
    )
    live.keep_to_this_machine()
    rclpy.init()
    with tempfile.TemporaryDirectory() as folder:
        report, rows = live.measure(
            live.ours(parameters, Path(folder)), messages, share=float(share)
        )
    print(f"ekf_slam: {path_error(rows, drive.truth):.4f} m; {report}", flush=True)
    print("relay:", live.measure(*live.relay_beside(messages), share=float(share))[0])


if __name__ == "__main__":
    main(*sys.argv[1:])
