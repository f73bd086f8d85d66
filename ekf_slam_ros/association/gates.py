"""Chi-square tests of whether measurements fit the state."""

from functools import lru_cache

import numpy as np
from scipy.special import chdtri

from ekf_slam_ros.filters.innovation import Innovation
from ekf_slam_ros.geometry.arrays import Array, Indices


@lru_cache(maxsize=4096)
def gate(degrees_of_freedom: int, probability: float) -> float:
    """The squared Mahalanobis distance that a good measurement stays under this often."""
    return float(chdtri(degrees_of_freedom, 1 - probability))


def mahalanobis(residual: Array, covariance: Array) -> float:
    """The squared Mahalanobis distance of one residual."""
    return float(residual @ np.linalg.solve(covariance, residual))


def distances(innovation: Innovation, spread_factor: float = 1.0) -> Array:
    """Each measurement's own squared Mahalanobis distance, with the state's share scaled."""
    entries = innovation.entries(np.arange(len(innovation.residual)))
    own = (entries[:, :, None], entries[:, None, :])
    covariances = innovation.spread[own] * spread_factor + innovation.noise[own]
    return _block_distances(innovation.residual, covariances)


def jointly_compatible(innovation: Innovation, probability: float) -> Indices:
    """The measurements left once those that the others contradict are gone, worst first.

    When the pose is uncertain every sighting passes its own gate, a misread one too. Tested
    against what the rest of the frame predicts for it, it does not.
    """
    kept = np.arange(len(innovation.residual))
    limit = gate(innovation.residual.shape[1], probability)
    while len(kept) > 1:
        information = np.linalg.inv(innovation.covariance)
        entries = innovation.entries(np.arange(len(kept)))
        pull = (information @ innovation.residual.ravel())[entries]
        given_rest = _block_distances(pull, information[entries[:, :, None], entries[:, None, :]])
        if given_rest.max() <= limit:
            break
        worst = distances(innovation).argmax() if len(kept) == 2 else given_rest.argmax()
        others = np.delete(np.arange(len(kept)), worst)
        kept, innovation = kept[others], innovation.select(others)
    return kept


def _block_distances(residuals: Array, covariances: Array) -> Array:
    solved = np.linalg.solve(covariances, residuals[:, :, None])[:, :, 0]
    squares: Array = np.einsum("ij,ij->i", residuals, solved)
    return squares
