"""Two landmarks that are really one, joined by a constraint so that what both knew is kept."""

from collections.abc import Sequence

import numpy as np

from ekf_slam_ros.filters.innovation import Innovation, stack_jacobians
from ekf_slam_ros.geometry.pose import wrap
from ekf_slam_ros.models.line import end_points, expect_lines, tangent
from ekf_slam_ros.perception.scan_features import LINE
from ekf_slam_ros.pipeline.estimator import Estimator, Landmark

Pairs = Sequence[tuple[Landmark, Landmark]]


def sameness(estimator: Estimator, pairs: Pairs, variance: float) -> Innovation:
    """The measurement that each pair coincides, to within that variance of position."""
    mean = estimator.state.mean
    rows = np.array([[np.resize(item.block.rows, 3) for item in pair] for pair in pairs])
    residual, jacobians = np.zeros((len(pairs), 2)), np.zeros((len(pairs), 2, 6))
    variances = np.full((len(pairs), 2), variance)
    for index, (first, second) in enumerate(pairs):
        one, other = mean[first.block.span], mean[second.block.span]
        if first.kind == LINE:  # the first stands in for a robot that sees its own middle
            middle = np.array([[0.0, -sum(first.extent) / 2]])
            (expected,), (jacobians[index],) = expect_lines(one, middle, other[None])
            residual[index] = -expected[0], -wrap(expected[1])
            variances[index, 1] /= (min(np.ptp(first.extent), np.ptp(second.extent)) / 2) ** 2
        else:
            residual[index] = other[:2] - one[:2]
            jacobians[index, :, :2], jacobians[index, :, 3:5] = np.eye(2), -np.eye(2)
    jacobian = stack_jacobians(jacobians, pose_size=0)
    return Innovation.of(
        estimator.state, residual, jacobian, rows.ravel(), np.diag(variances.ravel())
    )


def merge_landmarks(estimator: Estimator, pairs: Pairs, variance: float) -> list[Landmark]:
    """Pulls each pair together. Returns the ones now spare, for the caller to remove."""
    if not estimator.correct(sameness(estimator, pairs, variance)):
        return []
    spare = []
    for pair in pairs:
        kept, other = sorted(pair, key=lambda item: (not item.exact, item.id is None, item.born))
        kept.hits, kept.trust = kept.hits + other.hits, max(kept.trust, other.trust)
        kept.on_trial = False
        kept.fused_at = max(kept.fused_at, other.fused_at)
        if kept.kind == LINE and not kept.exact:
            line, ends = (estimator.state.mean[item.block.span] for item in (kept, other))
            along = (end_points(ends, other.extent) - line[:2]) @ tangent(line[2])
            estimator.extend(kept, along.min(), along.max())
        spare.append(other)
    return spare
