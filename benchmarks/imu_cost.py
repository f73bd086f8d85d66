"""What a 400 Hz IMU costs the filter: one drive, with and without it, from built messages."""

import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from ekf_slam_ros.io.messages import message_fields as build
from ekf_slam_ros.io.messages.robot_messages import IMU
from ekf_slam_ros.replay import replay
from ekf_slam_ros.settings.parsing import parse_settings
from ekf_slam_ros.sim.bags import MemoryBag
from ekf_slam_ros.sim.drive import simulate
from ekf_slam_ros.sim.messages import BASE, Message, drive_messages, nanoseconds
from ekf_slam_ros.sim.scenarios import SCENARIOS, rectangle

RATE = 400  # Hz
ROUNDS = 3


def share_of_a_core(odometry_rate: float) -> tuple[float, float]:
    scenario = replace(SCENARIOS["loop"], route=rectangle(10.0, 6.0, 1, 1.0), rate=odometry_rate)
    drive, random = simulate(scenario, 0), np.random.default_rng(0)
    stamps = np.arange(drive.truth[0, 0], drive.truth[-1, 0], 1 / RATE)
    rates = np.gradient(np.interp(stamps, drive.truth[:, 0], np.unwrap(drive.truth[:, 3]))) * RATE
    messages = drive_messages(drive)
    for stamp, rate in zip(stamps.tolist(), rates, strict=True):
        fields = {
            "header": build.header(nanoseconds(stamp), BASE),
            "angular_velocity": build.vector(random.normal((0, 0, rate), 0.005)),
            "linear_acceleration": build.vector(random.normal((0, rate, 9.81), 0.05)),
        }
        messages.append(Message(stamp, "/imu/data", IMU, fields))
    bag = MemoryBag(messages)
    built = list(bag.messages(bag.topics))
    ready = SimpleNamespace(
        topics=bag.topics, damage=None, messages=lambda topics: (m for m in built if m[0] in topics)
    )

    def seconds(*sensors: str) -> float:
        started = time.process_time()
        replay(ready, parse_settings({"sensors": [*sensors]}))
        return time.process_time() - started

    times = [(seconds("markers"), seconds("markers", "imu")) for _ in range(ROUNDS)]
    without, with_imu = np.min(times, axis=0) * RATE / len(stamps)
    return without, with_imu


def main() -> None:
    for rate in (20.0, 50.0, 100.0):
        without, with_imu = share_of_a_core(rate)
        print(f"odometry at {rate:.0f} Hz: {without:.1%} of a core without, {with_imu:.1%} with")


if __name__ == "__main__":
    main()
