"""An IMU helps where it can, and does no harm where it cannot."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ekf_slam_ros.geometry.pose import poses_at, wrap
from ekf_slam_ros.report.scores import confidently_wrong, path_error
from ekf_slam_ros.sim.drive import START_TIME, simulate
from ekf_slam_ros.sim.messages import drive_messages
from ekf_slam_ros.sim.scenarios import Scenario, rectangle
from ekf_slam_ros.sim.team import TEAMS, simulate_team, team_messages
from support.forms import PARKED, found
from support.imu import ABSENT, imu_messages, mounted, skidding
from support.runs import errors, run_messages

BLIND = Scenario(PARKED + rectangle(8.0, 5.0, 1, 1.0), odometry_noise=(0.01, 0.005, 0.02, 0.05))
LEVEL = Rotation.identity()


def heading_error(result, drive):
    rows = result.trajectory
    return np.abs(wrap(rows[:, 3] - poses_at(drive.truth, rows[:, 0])[:, 2])).max()


def notes(result):
    return " ".join(result.summary["notes"])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("has_tf", [False, True])
def test_a_skid_steer_turns_by_its_gyro_whose_bias_a_standstill_shows(seed, has_tf):
    drive = simulate(BLIND, seed)
    wheels = drive_messages(skidding(drive))
    result = found(wheels + imu_messages(drive, seed) + [mounted(drive, "imu")] * has_tf)
    assert errors(result, drive)[-1] < errors(found(wheels), drive)[-1] / 5
    assert abs(result.summary["calibration"]["gyro_bias"]) == pytest.approx(0.01, abs=0.002)
    assert not confidently_wrong(result.trajectory, drive.truth).any()


def test_when_it_falls_silent_the_wheels_carry_on_with_the_turn_scale_that_it_taught():
    drive = simulate(replace(BLIND, calibration=(1.0, 0.7, 0.0)), 1)
    imu = [item for item in imu_messages(drive, 1) if item.arrival < START_TIME + 25]
    result = found(drive_messages(drive) + imu)
    assert result.summary["events"]["imu silent"] == 1
    assert len(result.trajectory) == len(drive.truth)
    assert result.summary["calibration"]["turn_scale"] == pytest.approx(0.7, abs=0.07)
    assert heading_error(result, drive) < heading_error(found(drive_messages(drive)), drive) / 4


def test_a_rate_that_is_marked_absent_is_not_read():
    drive = simulate(BLIND, 2)
    imu = imu_messages(drive, 2, bias=0.5)
    for item in imu:
        item.fields["angular_velocity_covariance"] = ABSENT
    alone = found(drive_messages(drive)).trajectory
    assert np.allclose(found(drive_messages(drive) + imu).trajectory[:, :4], alone[:, :4])


def test_with_no_rate_the_changes_of_its_stated_heading_serve():
    drive = simulate(BLIND, 2)
    imu = imu_messages(drive, 2, bias=0.5, north=2.0)
    for item in imu:
        item.fields["angular_velocity_covariance"] = ABSENT
    assert heading_error(found(drive_messages(skidding(drive)) + imu), drive) < 0.1


def test_a_stated_heading_from_any_zero_bounds_the_drift_of_a_gyro_that_never_rests():
    drive = simulate(replace(BLIND, route=rectangle(8.0, 5.0, 4, 1.0)), 3)
    wheels = drive_messages(skidding(drive))
    free, held = (found(wheels + imu_messages(drive, 3, north=north)) for north in (None, 2.0))
    assert heading_error(held, drive) < heading_error(free, drive) / 3
    assert not confidently_wrong(held.trajectory, drive.truth).any()


def test_a_gyro_in_degrees_is_not_believed():
    drive = simulate(BLIND, 4)
    result = found(drive_messages(drive) + imu_messages(drive, 4, gain=180 / math.pi))
    assert "it must give rad/s" in notes(result)
    assert heading_error(result, drive) < 0.3


def test_a_reversed_gyro_is_named():
    drive = simulate(BLIND, 4)
    result = found(drive_messages(drive) + imu_messages(drive, 4, gain=-1.0))
    assert "turns against the wheels" in notes(result)
    assert heading_error(result, drive) < 0.1


def test_a_gyro_that_the_odometry_already_follows_is_not_counted_twice():
    drive = simulate(BLIND, 5)
    imu = imu_messages(drive, 5, bias=0.002, mount=LEVEL, per_step=1)
    drive.arcs[1:, 2] = [item.fields["angular_velocity"]["z"] / BLIND.rate for item in imu[1:]]
    result, alone = found(drive_messages(drive) + imu), found(drive_messages(drive))
    assert "already follows the gyro" in notes(result)
    assert (result.trajectory[-1, [4, 7, 9]] >= 0.999 * alone.trajectory[-1, [4, 7, 9]]).all()


def test_a_wheel_that_spins_is_a_slip_and_turns_nothing():
    drive = simulate(BLIND, 6)
    drive.arcs[300:320] += 0.025, 0.0, 0.1
    result = found(drive_messages(drive) + imu_messages(drive, 6))
    assert result.summary["events"]["slip"]
    assert heading_error(result, drive) < 0.1


def test_each_robot_of_a_team_turns_by_its_own_gyro():
    name, team = next(iter(TEAMS.items()))
    drives = simulate_team(team, 0)
    messages = team_messages({robot: skidding(drive) for robot, drive in drives.items()})
    for seed, (robot, drive) in enumerate(drives.items()):
        for item in imu_messages(drive, seed, bias=0.002, per_step=2):
            item.fields["header"]["frame_id"] = f"{robot}/imu"
            messages.append(replace(item, topic=f"/{robot}/imu/data"))
    sensors = {"sensors": ["markers", "imu"]}
    result = run_messages(messages, team.parameters() | sensors)
    for robot, drive in drives.items():
        rows = result.runs[robot].trajectory
        assert path_error(rows[len(rows) // 2 :], drive.truth) < 0.3, (name, robot)
