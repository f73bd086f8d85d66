"""Whatever form the inputs come in, the path ends near that of the plain form."""

import numpy as np
import pytest

from ekf_slam_ros.cli.main import main
from ekf_slam_ros.geometry.pose import poses_at, wrap
from ekf_slam_ros.report.scores import confidently_wrong, coverage, path_error
from ekf_slam_ros.sim.bags import write_bag
from ekf_slam_ros.sim.messages import drive_messages
from ekf_slam_ros.slam.inputs.records import UNKNOWN_VARIANCE
from support.forms import FORMS, found
from support.recover import near
from support.runs import during


def placed(result):
    return result.trajectory[result.trajectory[:, 4] < UNKNOWN_VARIANCE]


@pytest.mark.parametrize("name", FORMS)
def test_the_path_ends_near_the_twins(name, seeds):
    for seed in seeds(1):
        hold_against_twin(name, 1400 + seed)


def hold_against_twin(name, seed):
    form = FORMS[name](seed)
    truth, fit = form.drive.truth, "datum" not in form.given
    own = {key: value for key, value in form.given.items() if "odometry" not in key}
    result = found(form.messages, form.given)
    twin = found(form.twin or drive_messages(form.drive), own)
    rows, plain = placed(result), placed(twin)
    assert len(rows) >= 0.95 * len(plain)
    rows = rows[rows[:, 0] >= plain[0, 0]]
    assert path_error(rows, truth, fit) <= near(path_error(plain, truth, fit))
    assert abs(len(result.map.landmarks) - len(twin.map.landmarks)) <= 0.1 * len(twin.map.landmarks)
    assert confidently_wrong(rows, truth).mean() <= 0.01
    if name == "mast_on_a_slope":
        assert coverage(rows, truth) >= 0.8
    if name == "two_antennas":
        parked = during(result.trajectory, 10, 30)
        gaps = wrap(parked[:, 3] - poses_at(truth, parked[:, 0])[:, 2])
        assert np.degrees(np.abs(gaps)).max() < 5
        assert parked[:, 4].max() < 0.1**2


@pytest.mark.parametrize(
    "name",
    ["odometry_only_in_tf", "markers_only_in_tf", "custom_range_bearing", "skid_steer_with_gyro"],
)
def test_init_and_tune_write_files_that_replay_and_the_smoother_do_well_with(name, tmp_path):
    form, bag = FORMS[name](0), tmp_path / "bag"
    write_bag(bag, sorted(form.messages, key=lambda message: message.arrival))
    for command in ("init", "tune"):
        params, out = tmp_path / f"{command}.yaml", tmp_path / command
        assert main([command, str(bag), "--out", str(params)]) == 0
        flags = ["--params", str(params), "--out", str(out), "--smooth", "--no-report"]
        assert main(["replay", str(bag), *flags]) == 0
        for file in ("trajectory.csv", "smoothed.csv"):
            rows = np.loadtxt(out / file, delimiter=",", skiprows=1)
            assert path_error(rows, form.drive.truth) < 0.15
