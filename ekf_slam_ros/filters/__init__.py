"""The stochastic map and the filters that correct it."""

from ekf_slam_ros.filters.ekf import Ekf, InvariantEkf
from ekf_slam_ros.filters.ukf import Ukf

FILTERS: dict[str, type[Ekf]] = {"invariant": InvariantEkf, "ekf": Ekf, "ukf": Ukf}
