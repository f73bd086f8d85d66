"""`ekf-slam demo`: the live node against the simulator, over DDS."""

import os
from argparse import Namespace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ekf_slam_ros.diagnosis.findings import conclusion
from ekf_slam_ros.errors import UserError
from ekf_slam_ros.io.maps.map_file import load_map
from ekf_slam_ros.io.text.params_writer import format_parameters
from ekf_slam_ros.io.text.trajectory import write_csv
from ekf_slam_ros.report.contents import Report, RobotReport
from ekf_slam_ros.report.page import write_report
from ekf_slam_ros.report.scores import coverage, map_error, path_error
from ekf_slam_ros.report.truth import against_truth
from ekf_slam_ros.ros.demo_run import drive_node
from ekf_slam_ros.ros.simulator_node import SPEED
from ekf_slam_ros.settings.parsing import effective_parameters, parse_settings
from ekf_slam_ros.settings.values import checked
from ekf_slam_ros.sim.drive import integrate, simulate
from ekf_slam_ros.sim.messages import drive_messages
from ekf_slam_ros.sim.scenarios import SCENARIOS
from ekf_slam_ros.slam.inputs.records import UNKNOWN_VARIANCE


def run(arguments: Namespace) -> None:
    # A simulated robot must never reach a real one: stay on this machine, in a domain of our own.
    os.environ["ROS_DOMAIN_ID"] = str(60 + os.getpid() % 30)
    humble = os.environ.get("ROS_DISTRO") == "humble"
    os.environ |= {"ROS_LOCALHOST_ONLY": "1"} if humble else {}
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"

    speed = checked("--speed", arguments.speed, SPEED)
    out: Path = arguments.out
    out.mkdir(parents=True, exist_ok=True)
    drive = simulate(SCENARIOS["demo"], arguments.seed)
    values = drive.scenario.parameters() | {"map.save": str(out / "map.yaml")}
    (out / "params.yaml").write_text(format_parameters(values), encoding="utf-8")
    with tqdm(total=len(drive.truth), unit="pose", disable=None) as bar:
        rows = drive_node(out / "params.yaml", drive_messages(drive), speed, bar.update)
    placed = rows[rows[:, 4] < UNKNOWN_VARIANCE]
    if not len(placed):
        raise UserError("the node published no pose in the map; see its log above")

    landmark_map, truth = load_map(out / "map.yaml"), drive.truth
    odometry = np.column_stack([truth[:, 0], integrate(truth[0, 1:], drive.arcs)])
    score = (
        f"RMS path error against truth: {path_error(placed, truth, fit=False):.2f} m on the Earth, "
        f"{path_error(placed, truth):.2f} m after a rigid fit "
        f"(odometry alone: {path_error(odometry, truth):.2f} m).\n"
        f"RMS error of the {len(landmark_map.landmarks)} landmarks after a rigid fit: "
        f"{map_error(landmark_map, drive.true_map()):.2f} m.\n"
        f"The truth was inside the 95% ellipse {coverage(placed, truth):.0%} of the time."
    )
    write_csv(out / "trajectory.csv", rows)
    write_csv(out / "truth.csv", truth)
    robot = RobotReport("", rows, truth=truth)
    for row in odometry:
        robot.trace.odometry.add(*row)
    for stamp, east, north, _ in drive.fixes:
        robot.trace.fixes.add(stamp, east, north, True)
    summary = conclusion(against_truth(robot))
    summary["parameters"] = effective_parameters(parse_settings(values))
    write_report(out / "report.html", Report("Demo", [robot], landmark_map, summary))
    print(f"{score}\nReport: {out / 'report.html'}")
