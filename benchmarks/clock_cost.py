"""What `/clock` costs the node, beside an rclpy node that does nothing else. Needs ROS."""

import os
import subprocess
import sys
import time
from pathlib import Path

import rclpy
from rosgraph_msgs.msg import Clock

SECONDS = 8.0
NODES = {
    "ekf_slam": ["-m", "ekf_slam_ros", "node"],
    "empty node": ["-c", "import rclpy; rclpy.init(); rclpy.spin(rclpy.create_node('empty'))"],
}


def cpu_seconds(pid: int) -> float:
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


def main() -> None:
    os.environ |= {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": "91"}
    rclpy.init()
    publisher = rclpy.create_node("clock").create_publisher(Clock, "/clock", 1)
    message, ticks = Clock(), 0
    for name, command in NODES.items():
        arguments = [sys.executable, *command, "--ros-args", "-p", "use_sim_time:=true"]
        with subprocess.Popen(arguments, stderr=subprocess.DEVNULL) as process:
            time.sleep(4.0)
            for rate in (50, 250, 1000):
                used, started = cpu_seconds(process.pid), time.monotonic()
                for count in range(round(SECONDS * rate)):
                    ticks += 10**9 // rate
                    message.clock.sec, message.clock.nanosec = divmod(ticks, 10**9)
                    publisher.publish(message)
                    time.sleep(max(0.0, started + count / rate - time.monotonic()))
                share = (cpu_seconds(process.pid) - used) / (time.monotonic() - started)
                print(f"{name}, /clock at {rate} Hz: {share:.0%} of one core")
            process.kill()


if __name__ == "__main__":
    main()
