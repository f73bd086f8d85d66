"""The latest release, out of git, to be timed beside today's code."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "4cdb506"
_FRAMES = """
import json, sys, speed, speed_solvers as solvers
drive = speed.simulate(speed.grid_field(int(sys.argv[1])), int(sys.argv[2]))
# Its worker imports `speed`, as in a run of its own and as ours does.
with speed.multiprocessing.get_context("spawn").Pool(1, __import__, ["speed"]) as pool:
    outcome = pool.apply(getattr(solvers, sys.argv[3]), (solvers.World.of(drive),))
print(json.dumps([*map(float, speed._scores(outcome, drive))]))
"""
_COMMANDS = {
    "replay woods": "replay {data}/woods/bag --no-report --out {out}",
    "replay mrclam6_robot1": "replay {data}/mrclam6_robot1/bag --no-report --out {out}",
    "replay freiburg079": "replay {data}/freiburg079/bag --no-report --out {out}",
    "tune mrclam6_robot1": "tune {data}/mrclam6_robot1/bag --out {out}/tuned.yaml",
    "tune mrclam6_team": "tune {data}/mrclam6_team/bag --out {out}/tuned.yaml "
    "--params config/examples/mrclam_team.yaml",
}


@cache
def checkout() -> Path:
    (folder := ROOT / "out" / "speed" / RELEASE).mkdir(parents=True, exist_ok=True)
    (folder / "COLCON_IGNORE").touch()
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def python(root: Path, *arguments: object) -> str:
    environment = os.environ | {"PYTHONPATH": f"{root}{os.pathsep}{root / 'benchmarks'}"}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, cwd=root, env=environment, capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise SystemExit(f"{' '.join(command[1:])} failed in {root}:\n{done.stderr}")
    return done.stdout


def frame_scores(size: int, seed: int, solver: str) -> list[float]:
    """By the release's own `speed.py`."""
    return json.loads(python(checkout(), "-c", _FRAMES, size, seed, solver))


def command_times(rounds: int, names: Sequence[str]) -> Iterator[tuple[str, float, float]]:
    """The fewest seconds of each command whose name holds one of these, today and in the release.
    First with start-up, and for a replay also by its own summary."""
    from scoring.cases import DATA  # here, or what it imports would count in our memory

    if not DATA.is_dir():
        raise SystemExit(f"there are no recordings in {DATA}; set EKF_SLAM_DATA")
    for name, line in _COMMANDS.items():
        if names and not any(part in name for part in names):
            continue
        seconds = defaultdict[str, list[float]](list)
        for root in (ROOT, checkout()) * (1 if "team" in name else rounds):  # it takes minutes
            with tempfile.TemporaryDirectory() as out:
                words = [word.format(data=DATA, out=out) for word in line.split()]
                started = time.perf_counter()
                python(root, "-m", "ekf_slam_ros", *words)
                seconds[name].append(time.perf_counter() - started)
                if (summary := Path(out, "summary.json")).exists():
                    timings = json.loads(summary.read_text(encoding="utf-8"))["timings"]
                    seconds[f"{name}, without start-up"].append(timings["replay_seconds"])
        for label, each in seconds.items():
            yield label, min(each[::2]), min(each[1::2])
