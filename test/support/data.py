"""The real recordings. They are not part of the project; tests that need them skip."""

import os
from pathlib import Path

import numpy as np
import pytest

from ekf_slam_ros.io.bags.reader import open_bag
from ekf_slam_ros.io.text.params_file import read_parameters
from ekf_slam_ros.replay import replay
from ekf_slam_ros.settings.parsing import parse_settings

ROOT = Path(__file__).parents[2]
DATA = Path(os.environ.get("EKF_SLAM_DATA", ROOT.parent / "shared" / "data"))


def recording(name):
    if not (DATA / name).exists():
        pytest.skip(f"the recording {name} is absent")
    return DATA / name


def table(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)


def example(name):
    return ROOT / "config" / "examples" / f"{name}.yaml"


def replay_recording(name, config, parameters=None, without=(), **options):
    with open_bag(recording(name) / "bag") as bag:
        for topic in without:
            del bag.topics[topic]
        return replay(
            bag, parse_settings(read_parameters(example(config)) | (parameters or {})), **options
        )
