"""Where the robot is, from sightings of mapped landmarks alone."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ekf_slam_ros.association.gates import gate, mahalanobis
from ekf_slam_ros.geometry.arrays import Array, Mask
from ekf_slam_ros.geometry.pose import difference, quarter_turn, rotation, transform_points, wrap
from ekf_slam_ros.geometry.rigid_fit import rigid_fit

MAX_HEADING_STDDEV = 0.3  # rad; beyond it the filter's linearisation cannot be trusted
_AGREEMENT = gate(2, 0.999)
_DECISIVE = 20.0  # chi-square by which the best fit must beat any other


@dataclass
class Located:
    base_in_map: Array
    covariance: Array
    support: int
    """How many landmarks agree."""


def locate_by_points(
    in_base: Array, in_map: Array, variances: Array, headings: list[tuple[int, float, float]]
) -> Located | None:
    """The pose that most landmarks agree on; None if that is unclear or has an equal rival.

    `headings` holds, for each marker with one: its index, the robot's yaw it implies, and
    that yaw's variance.
    """
    guesses = [
        np.append(in_map[index] - rotation(yaw) @ in_base[index], yaw) for index, yaw, _ in headings
    ]
    for pair in map(list, combinations(range(len(in_base)), 2)):
        guesses.append(rigid_fit(in_base[pair], in_map[pair], 1 / variances[pair]))
    found = {}
    for guess in guesses:
        agreeing = _squared_gaps(guess, in_base, in_map) <= _AGREEMENT * variances
        if agreeing.any() and agreeing.tobytes() not in found:
            found[agreeing.tobytes()] = _refine(
                guess, in_base, in_map, variances, headings, agreeing
            )
    ranked = sorted(filter(None, found.values()), key=lambda located: -located.support)
    if not ranked or any(r.support == ranked[0].support and _differ(r, ranked[0]) for r in ranked):
        return None
    return ranked[0]


def _squared_gaps(pose: Array, in_base: Array, in_map: Array) -> Array:
    gaps: Array = ((transform_points(pose, in_base) - in_map) ** 2).sum(axis=1)
    return gaps


def _refine(
    guess: Array,
    in_base: Array,
    in_map: Array,
    variances: Array,
    headings: list[tuple[int, float, float]],
    agreeing: Mask,
) -> Located | None:
    """One Gauss-Newton step on the agreeing landmarks."""
    arms = in_base[agreeing] @ rotation(-guess[2])
    jacobian = np.column_stack([np.tile(np.eye(2), (len(arms), 1)), quarter_turn(arms).ravel()])
    weighted = jacobian.T / np.repeat(variances[agreeing], 2)
    information = weighted @ jacobian + np.diag([0, 0, 1e-6])
    pull = weighted @ (in_map[agreeing] - guess[:2] - arms).ravel()
    for index, yaw, variance in headings:
        gap = wrap(yaw - float(guess[2]))
        if agreeing[index] and gap**2 <= _AGREEMENT * variance:
            information[2, 2] += 1 / variance
            pull[2] += gap / variance
    covariance = np.linalg.inv(information)
    if covariance[2, 2] > MAX_HEADING_STDDEV**2:
        return None
    return Located(guess + covariance @ pull, covariance, int(agreeing.sum()))


def _differ(one: Located, other: Located) -> bool:
    gap = difference(one.base_in_map, other.base_in_map)
    return mahalanobis(gap, one.covariance + other.covariance) > gate(3, 0.999)


def locate_by_ranges(
    origins_in_base: Array, beacons: Array, ranges: Array, variances: Array
) -> Located | None:
    """The one pose that fits ranges taken along a stretch of track; None if several do."""
    from scipy.optimize import least_squares  # a tenth of the start-up, and only beacons need it

    stddevs = np.sqrt(variances)

    def misfit(pose: Array) -> Array:
        gaps = np.linalg.norm(transform_points(pose, origins_in_base) - beacons, axis=1) - ranges
        return np.asarray(gaps / stddevs)

    nearest = ranges.argmin()
    support = len(np.unique(beacons, axis=0))
    fits = []
    for side in np.arange(0.3, math.tau, math.tau / 4):
        position = beacons[nearest] + rotation(side)[:, 0] * ranges[nearest]
        for yaw in (0.0, math.tau / 3, -math.tau / 3):
            fit = least_squares(misfit, [*position, yaw], loss="soft_l1", f_scale=2, max_nfev=30)
            covariance = np.linalg.inv(fit.jac.T @ fit.jac + 1e-9 * np.eye(3))
            fits.append((2 * fit.cost, Located(fit.x, covariance, support), fit.fun))
    cost, best, residuals = min(fits, key=lambda fit: fit[0])
    rivals = (other for other_cost, other, _ in fits if other_cost < cost + _DECISIVE)
    if (
        np.mean(np.abs(residuals) < 3) < 0.8
        or best.covariance[2, 2] > MAX_HEADING_STDDEV**2
        or any(_differ(best, Located(r.base_in_map, best.covariance, 0)) for r in rivals)
    ):
        return None
    return best
