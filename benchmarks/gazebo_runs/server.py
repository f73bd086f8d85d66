"""Gazebo Harmonic without a window, kept to this machine and to a partition of its own."""

import os
import subprocess
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PREFIX = Path(os.environ.get("EKF_SLAM_GAZEBO", ROOT / ".venv" / "gazebo"))
"""A conda environment with `gz-sim8` and `gz-tools2`, as `scripts/setup --gazebo` makes."""
GZ = PREFIX / "bin" / "gz"


def _environment() -> dict[str, str]:
    return os.environ | {
        "PATH": f"{PREFIX / 'bin'}{os.pathsep}{os.environ['PATH']}",
        "OGRE2_RESOURCE_PATH": str(PREFIX / "lib" / "OGRE-Next"),
    }


@contextmanager
def simulation(world: Path, log: Path, seed: int) -> Iterator["subprocess.Popen[bytes]"]:
    """Starts the world, paused. This process and its children then share its partition."""
    os.environ.update(GZ_IP="127.0.0.1", GZ_PARTITION=uuid.uuid4().hex)
    command = [str(GZ), "sim", "-s", "--headless-rendering", "--seed", str(seed + 1), str(world)]
    with log.open("w") as file:
        process = subprocess.Popen(command, stdout=file, stderr=file, env=_environment())
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def request(service: str, kind: str, text: str, attempts: int = 12) -> None:
    """Calls a service of the world. The first calls may come before the world is up."""
    command = [str(GZ), "service", "-s", service, "--timeout", "5000", "--req", text]
    command += ["--reqtype", f"gz.msgs.{kind}", "--reptype", "gz.msgs.Boolean"]
    for _ in range(attempts):
        done = subprocess.run(command, capture_output=True, text=True, env=_environment())
        if "data: true" in done.stdout:
            return
    raise RuntimeError(f"Gazebo did not serve {service}: {done.stdout}{done.stderr}")


def set_paused(world: str, paused: bool) -> None:
    request(f"/world/{world}/control", "WorldControl", f"pause: {str(paused).lower()}")
