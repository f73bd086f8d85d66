"""Truth files as people save them."""

import numpy as np
import pytest

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.geometry.pose import wrap
from ekf_slam_ros.geometry.tangent_plane import TangentPlane
from ekf_slam_ros.io.text.truth import read_poses

DATUM = TangentPlane(48.1486, 11.568)
TURN = np.linspace(0, 15, 60)
T, X, Y, YAW = 1.7e9 + TURN, 20 * np.sin(TURN), -20 * np.cos(TURN), wrap(TURN)
DEGREES, ZERO, QZ, QW = np.degrees(YAW), 0 * T, np.sin(YAW / 2), np.cos(YAW / 2)
LAT, LON = DATUM.geodetic_rows(np.column_stack([X, Y])).T


@pytest.fixture
def read(tmp_path):
    def read(header, columns, datum=None, gap=","):
        path, rows = tmp_path / "truth.csv", np.column_stack(columns)
        np.savetxt(path, rows, "%.10f", gap, header=header, comments="")
        return read_poses(path, datum)

    return read


@pytest.mark.parametrize(
    ("header", "columns", "gap"),
    [
        ("t [ms],x [mm],y [mm],yaw [deg]", (T * 1e3, X * 1e3, Y * 1e3, DEGREES), ","),
        ("Time;X;Y;Theta\nus;ft;ft;gon", (T * 1e6, X / 0.3048, Y / 0.3048, DEGREES / 0.9), ";"),
        ("stamp_ns,pos_x,pos_y,yaw_rad", (T * 1e9, X, Y, YAW), ","),
        ("timestamp,x,y,yaw", (T * 1e9, X, Y, TURN), ","),
        ("t,x,y,yaw", (T, X, Y, DEGREES), ","),
        ("t,x,y,heading", (T, X, Y, YAW), ","),
        ("t,east,north,heading", (T, X, Y, (90 - DEGREES) % 360), ","),
        ("t,lat,lon,azimuth [deg]", (T, LAT, LON, 90 - DEGREES), ","),
        ("t,x,y,yaw", (T, LON, LAT, YAW), ","),
        ("t,x,y,z,qw,qx,qy,qz", (T, X, Y, ZERO, QW, ZERO, ZERO, QZ), ","),
        ("# timestamp tx ty tz qx qy qz qw", (T, X, Y, ZERO, ZERO, ZERO, QZ, QW), "\t"),
        ("# timestamp tx ty tz qx qy qz qw", (T, X, Y, ZERO, ZERO, ZERO, QZ, QW), ","),
        ("", (T * 1e9, X, Y, ZERO, ZERO, ZERO, QZ, QW), " "),
    ],
)
def test_a_form_gives_the_plain_path(header, columns, gap, read):
    error = read(header, columns, DATUM, gap) - np.column_stack([T, X, Y, YAW])
    assert np.abs([*error[:, :3].T, wrap(error[:, 3])]).max() < 1e-4


@pytest.mark.parametrize(
    ("header", "columns", "words"),
    [
        ("t [frames],x,y,yaw", (T, X, Y, YAW), "unknown unit 'frames'"),
        ("t,x,y,yaw", (TURN * 1e11, X, Y, YAW), "too large for seconds"),
        ("t,lat,lon,yaw", (T, LAT, LON, YAW), "datum"),
        ("t,x,y,yaw", (T, LON, LAT, YAW), "look like degrees"),
        ("t,x,y,yaw", (T, ZERO, ZERO, DEGREES), "'yaw' is ambiguous"),
        ("t,x,y,heading [deg]", (T, TURN, TURN, ZERO + 45), "ambiguous"),
        ("t,x,y", (T, X, Y), "no header"),
        ("", (T, X, Y, ZERO, ZERO, ZERO, DEGREES, ZERO + 2), "quaternion"),
    ],
)
def test_a_refusal_names_its_cause(header, columns, words, read):
    with pytest.raises(UserError, match=words):
        read(header, columns)


def test_a_robot_turning_on_the_spot_is_in_metres_and_radians(read):
    columns = T, 2 + X / 1e4, 3 + Y / 1e4, TURN
    assert np.allclose(read("t,x,y,yaw", columns), np.column_stack(columns), rtol=0, atol=1e-6)
