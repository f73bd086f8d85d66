"""The east-north plane that touches the WGS 84 ellipsoid at a datum."""

import math
from dataclasses import dataclass

import numpy as np
import pymap3d

from ekf_slam_ros.geometry.arrays import Array


def on_earth(latitude: float, longitude: float) -> bool:
    """Whether these degrees name a place. False for NaN."""
    return abs(latitude) <= 90 and abs(longitude) <= 180


@dataclass(frozen=True)
class TangentPlane:
    """The map frame of a georeferenced run: x east, y north. Degrees and metres."""

    latitude: float
    longitude: float
    altitude: float = 0.0

    def to_map(self, latitude: float, longitude: float, altitude: float = math.nan) -> Array:
        """East, north and up of a place. An unknown altitude is taken to be the datum's."""
        altitude = altitude if math.isfinite(altitude) else self.altitude
        return np.array(pymap3d.geodetic2enu(latitude, longitude, altitude, *self._origin))

    def to_geodetic(self, east: float, north: float, up: float = 0.0) -> tuple[float, float, float]:
        """Latitude, longitude and altitude of a point of the map."""
        latitude, longitude, altitude = pymap3d.enu2geodetic(east, north, up, *self._origin)
        return float(latitude), float(longitude), float(altitude)

    def geodetic_rows(self, points: Array) -> Array:
        """Latitude and longitude of many points on the plane."""
        if not len(points):
            return points
        places = pymap3d.enu2geodetic(*points.T, np.zeros(len(points)), *self._origin)
        return np.column_stack(places[:2])

    def pose_in(self, other: "TangentPlane") -> Array:
        """This plane's origin and east axis as a planar pose in a nearby plane."""
        origin = other.to_map(*self._origin)
        axis = other.to_map(*self.to_geodetic(100.0, 0.0)) - origin
        return np.array([origin[0], origin[1], math.atan2(axis[1], axis[0])])

    @property
    def _origin(self) -> tuple[float, float, float]:
        return self.latitude, self.longitude, self.altitude
