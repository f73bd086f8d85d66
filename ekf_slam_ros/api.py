"""The filter for Python programs without ROS. docs/reference/api.md has an example."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ekf_slam_ros.diagnosis.changes.findings import unmapped_ids
from ekf_slam_ros.errors import UnusableInputError, UserError
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.tangent_plane import on_earth
from ekf_slam_ros.io.maps.map_file import save_map
from ekf_slam_ros.io.maps.prior import load_prior
from ekf_slam_ros.io.messages import fields
from ekf_slam_ros.io.text.params_file import read_parameters
from ekf_slam_ros.settings.parsing import parse_settings
from ekf_slam_ros.slam.inputs.health import NO_LOCK, Change, Health
from ekf_slam_ros.slam.inputs.records import Fix, Odometry, Sightings, landmark_id
from ekf_slam_ros.slam.inputs.stored_map import OK
from ekf_slam_ros.slam.pipeline import Pipeline

_BASE = "base_link"
Id = int | str | None


@dataclass(frozen=True)
class Pose:
    stamp: float
    x: float
    y: float
    yaw: float
    covariance: Array
    """Over `x, y, yaw`. Its variances are 1e6 until the robot is placed."""


@dataclass(frozen=True)
class Landmark:
    id: Id
    x: float
    y: float
    covariance: Array
    """Over `x, y`; zero if it is known exactly."""
    state: str = OK
    """`ok`, `moved`, `displaced`, `moving` or `missing`."""
    seen_at: tuple[float, float] | None = None
    """Where a displaced or moving one seems to be now."""


class Slam:
    """One robot's filter, from dotted parameter names or a parameter file.

    Stamps are seconds on one clock. Input that cannot be used is logged and dropped.
    """

    def __init__(self, parameters: Mapping[str, Any] | str | Path | None = None) -> None:
        is_file = isinstance(parameters, str | Path)
        warn = logging.getLogger("ekf_slam_ros").warning
        given = read_parameters(Path(str(parameters)), warn=warn) if is_file else parameters
        settings = parse_settings({**(given or {}), "base_frame": _BASE})  # type: ignore[dict-item]
        if settings.robots:
            raise UserError("Slam follows one robot; leave 'robots' unset")
        self._health = Health(warn)
        self._pipeline = Pipeline(settings, load_prior(settings, self._health), self._health)

    def add_odometry(self, stamp: float, x: float, y: float, yaw: float) -> None:
        """The odometry's integrated pose, in any fixed frame."""
        try:
            values = fields.finite("pose", (x, y, yaw))
            record = Odometry(_nanoseconds(stamp), "odom", _BASE, values, None)
            self._pipeline.add_odometry("odometry", record)
        except UnusableInputError as problem:
            self._health.drop("odometry", problem.reason, problem.detail)

    def add_sightings(
        self, stamp: float, sightings: Iterable[tuple[Id, Sequence[float]]], sensor: str = "markers"
    ) -> None:
        """Pairs of an id or None, and `(x, y[, z])` from the base or from `<sensor>.mount`."""
        pairs = [*sightings]
        if any(len(point) not in (2, 3) for _, point in pairs):
            raise UserError("a sighting is an id and two or three coordinates")
        try:
            fields.check_size(pairs, fields.MAX_SIGHTINGS)
            points = np.reshape([(*point, 0.0)[:3] for _, point in pairs], (-1, 3)).astype(float)
            ids = [landmark_id(key) for key, _ in pairs]
            self._add(sensor, Sightings(_nanoseconds(stamp) / 1e9, _BASE, points, ids))
        except UnusableInputError as problem:
            self._health.drop(sensor, problem.reason, problem.detail)

    def add_fix(
        self,
        stamp: float,
        latitude: float,
        longitude: float,
        stddev: float | None = None,
        sensor: str = "gps",
    ) -> None:
        """In degrees, with the error per axis in metres if it is known."""
        try:
            if latitude == longitude == 0:
                raise UnusableInputError("no fix", NO_LOCK)
            if not on_earth(latitude, longitude) or not (stddev is None or 0 < stddev < 1e3):
                raise UnusableInputError("bad fix", "its place or its deviation is impossible")
            stated = None if stddev is None else stddev**2 * np.eye(2)
            fix = Fix(_nanoseconds(stamp) / 1e9, _BASE, latitude, longitude, np.nan, stated)
            self._add(sensor, fix)
        except UnusableInputError as problem:
            self._health.drop(sensor, problem.reason, problem.detail)

    @property
    def pose(self) -> Pose | None:
        """At the newest odometry, with all measurements up to then. None before the first."""
        if (now := self._pipeline.now) is None:
            return None
        self._pipeline.flush()
        pose, covariance, _ = self._pipeline.loop.newest()
        x, y, yaw = pose.tolist()
        return Pose(now, x, y, yaw, covariance)

    @property
    def landmarks(self) -> list[Landmark]:
        self._pipeline.flush()
        found = []
        for item in self._pipeline.export_map().points:
            x, y = item.mean[:2].tolist()
            covariance = np.zeros((2, 2)) if item.covariance is None else item.covariance[:2, :2]
            health = item.health
            found.append(Landmark(item.id, x, y, covariance, health.state, health.seen_at))
        return found

    @property
    def changes(self) -> list[Change]:
        """The latest changes of the world or of a sensor, oldest first."""
        self._pipeline.flush()
        return self._health.changes[:]

    @property
    def unmapped_ids(self) -> dict[int | str, int]:
        """The sightings of each id that a frozen or full map lacks."""
        self._pipeline.flush()
        return unmapped_ids(self._health, self._pipeline.loop.world.home)

    def save_map(self, path: str | Path) -> None:
        """Writes a map file that `map.load` reads."""
        self._pipeline.flush()
        save_map(self._pipeline.export_map(), Path(path))

    def _add(self, sensor: str, record: Sightings | Fix) -> None:
        if sensor not in self._pipeline.settings.sensors:
            raise UserError(f"'{sensor}' is not one of 'sensors'")
        self._pipeline.add_measurement(sensor, sensor, record)


def _nanoseconds(stamp: float) -> int:
    if not abs(stamp) < 1e10:
        raise UnusableInputError("not finite", f"{stamp} is no stamp in seconds")
    return round(stamp * 1e9)
