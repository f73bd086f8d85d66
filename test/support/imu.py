"""An IMU on a simulated drive, on the level or on hills."""

import copy
import math

import numpy as np
from scipy.spatial.transform import Rotation

from ekf_slam_ros.io.messages import message_fields as build
from ekf_slam_ros.io.messages.robot_messages import IMU, TRANSFORMS
from ekf_slam_ros.sim.messages import BASE, Message, nanoseconds

ABSENT = [-1.0] + [0.0] * 8
UPSIDE_DOWN = Rotation.from_euler("xz", [math.pi, 0.7])


def attitudes(rows, gradient=None):
    """Of the base at rows of `t, x, y, yaw`, on ground whose slope is `gradient(x, y)`."""
    slopes = np.zeros((len(rows), 2)) if gradient is None else gradient(rows[:, 1], rows[:, 2])
    ahead = np.column_stack([np.cos(rows[:, 3]), np.sin(rows[:, 3])])
    forward = np.column_stack([ahead, (ahead * slopes).sum(axis=1)])
    up = np.column_stack([-slopes, np.ones(len(rows))])
    forward, up = (axis / np.linalg.norm(axis, axis=1)[:, None] for axis in (forward, up))
    return Rotation.from_matrix(np.stack([forward, np.cross(up, forward), up], axis=2))


def imu_messages(
    drive, seed, bias=0.01, gain=1.0, mount=UPSIDE_DOWN, gradient=None, north=None, per_step=5
):
    """With `north`, it states its orientation, with a heading that far off."""
    random, truth = np.random.default_rng([seed, 7]), drive.truth
    stamps = np.linspace(truth[0, 0], truth[-1, 0], per_step * (len(truth) - 1) + 1)
    columns = [*truth[:, :3].T, np.unwrap(truth[:, 3])]
    rows = np.column_stack([np.interp(stamps, truth[:, 0], column) for column in columns])
    turned, period = attitudes(rows, gradient) * mount, stamps[1] - stamps[0]
    rates = (turned[:-1].inv() * turned[1:]).as_rotvec() / period
    rates = (np.vstack([rates[:1], rates]) + np.vstack([rates, rates[-1:]])) / 2
    rates = gain * rates + bias * random.choice([-1, 1], 3) + random.normal(0, 0.003, rates.shape)
    pushes = np.gradient(np.gradient(rows[:, 1:3], period, axis=0), period, axis=0)
    forces = turned.inv().apply(np.column_stack([pushes, np.full(len(rows), 9.81)]))
    forces += random.normal(0, 0.05, forces.shape)
    stated = (Rotation.from_euler("z", north or 0.0) * turned).as_quat()
    messages = []
    for stamp, rate, force, quaternion in zip(stamps.tolist(), rates, forces, stated, strict=True):
        fields = {
            "header": build.header(nanoseconds(stamp), "imu"),
            "angular_velocity": build.vector(rate),
            "linear_acceleration": build.vector(force),
        }
        if north is None:
            fields["orientation_covariance"] = ABSENT
        else:
            fields["orientation"] = dict(zip("xyzw", quaternion.tolist(), strict=True))
        messages.append(Message(stamp, "/imu/data", IMU, fields))
    return messages


def mounted(drive, frame, turn=UPSIDE_DOWN, place=(0.0, 0.0, 0.0)):
    matrix, start = np.eye(4), drive.truth[0, 0]
    matrix[:3, :3], matrix[:3, 3] = turn.as_matrix(), place
    link = build.transform(nanoseconds(start), BASE, frame, build.spatial_pose(matrix))
    return Message(start, "/tf_static", TRANSFORMS, {"transforms": [link]})


def skidding(drive):
    """The wheels report from 1.2 to 1.8 times the turn, by the ground."""
    spoilt = copy.deepcopy(drive)
    spoilt.arcs[:, 2] *= 1.5 + 0.3 * np.sin(drive.truth[:, 1] / 2 + drive.truth[:, 2] / 3)
    return spoilt
