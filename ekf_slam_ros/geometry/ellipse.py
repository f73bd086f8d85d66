"""Confidence ellipses."""

import math

import numpy as np

from ekf_slam_ros.geometry.arrays import Array

CHI_SQUARE_95 = -2 * math.log(0.05)
"""The squared Mahalanobis distance that holds 95% of a planar Gaussian."""


def ellipse_outline(centre: Array, covariance: Array, corners: int = 24) -> Array:
    """A closed polygon on the 95% ellipse of a position."""
    variances, axes = np.linalg.eigh(covariance[:2, :2])
    angles = np.linspace(0, math.tau, corners + 1)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    outline: Array = centre[:2] + circle * np.sqrt(CHI_SQUARE_95 * variances.clip(0)) @ axes.T
    return outline
