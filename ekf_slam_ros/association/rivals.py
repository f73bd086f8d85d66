"""Log odds of rival poses against the filter's, on the same measurements.

See docs/reference/maths.md.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ekf_slam_ros.association.chances import DOUBT
from ekf_slam_ros.association.gates import gate, mahalanobis
from ekf_slam_ros.association.locate import MAX_HEADING_STDDEV
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import difference, rotation, wrap

MAX_RIVALS = 4
ANY_HEADING = math.pi**2 / 3
"""The variance of a uniformly distributed heading."""
LOG_SIZE_RANGE = math.log(1e3)  # an outlier's size is log-uniform over three decades
_MAX_ITERATIONS = 5
_LINEAR = 0.1  # rad; a smaller rotation is linear to 0.5% of the range


@dataclass(slots=True, eq=False)
class Correspondence:
    """A measurement that pairs a point in the current base frame with a point in the map.

    Each landmark and each GPS receiver gives one, however many readings it has made.
    """

    in_base: Array
    in_map: Array
    noise: Array
    """In the base's axes."""
    log_outlier_prior: float
    """Log probability that it is an outlier."""
    born: float = -math.inf
    """When the landmark was mapped. It shares any pose error that the robot had by then."""
    distance: float | None = None
    """Set for a range measurement, which gives only the distance between the two points."""

    def linearise(self, pose: Array) -> tuple[Array, Array, Array]:
        """The residual, the Jacobian of the expected value by the pose, and the noise
        covariance."""
        turn = rotation(pose[2])
        arm = turn.dot(self.in_base)
        gap, jacobian = self.in_map - pose[:2] - arm, np.array([[1, 0, -arm[1]], [0, 1, arm[0]]])
        if self.distance is None:
            return gap, jacobian, turn.dot(self.noise).dot(turn.T)
        length = max(math.hypot(*gap), 1e-9)
        return np.array([length - self.distance]), gap[None].dot(jacobian) / length, self.noise

    def log_density(self, pose: Array | None) -> float:
        """Log-likelihood at that pose. With no pose, as an outlier as large as its range."""
        if pose is None:
            gap = self.in_base if self.distance is None else np.array([self.distance])
            return self.log_outlier(gap, self.noise)
        residual, _, noise = self.linearise(pose)
        return float(np.logaddexp(log_normal(residual, noise), self.log_outlier(residual, noise)))

    def log_outlier(self, residual: Array, noise: Array) -> float:
        """Log of the outlier probability times the residual's density for an outlier."""
        size = residual.dot(residual) + noise.trace()
        volume = math.tau * size if len(residual) == 2 else 2 * math.sqrt(size)
        return self.log_outlier_prior - math.log(LOG_SIZE_RANGE * volume)


@dataclass(frozen=True)
class FaultHypothesis:
    """One possible cause of an error in the filter's pose."""

    cause: str
    log_prior: float
    covariance: Array | None
    """Of the true pose about the filter's. None means any distance and any heading."""
    lost: float
    """When the fault began."""
    cut: float
    """Landmarks mapped from this time on share the robot's error."""

    @property
    def is_broad(self) -> bool:
        return self.covariance is None or bool(self.covariance[2, 2] >= ANY_HEADING)

    def prior(self, gap: float) -> tuple[float, Array]:
        """The log prior and the covariance, for a pose error of about `gap` metres."""
        if self.covariance is not None:
            return self.log_prior, self.covariance
        return self.log_prior - math.log(LOG_SIZE_RANGE), np.diag(
            [gap**2 + 1, gap**2 + 1, ANY_HEADING]
        )


@dataclass
class Proposal:
    """A pose found by a search. Its covariance must be wide enough for updates to move it."""

    pose: Array
    covariance: Array
    log_gain: float = 0.0
    """Peak log-likelihood ratio, against chance, of evidence other than the correspondences."""


@dataclass
class Rival:
    pose: Array
    covariance: Array
    log_odds: float
    """Against the filter's pose."""
    hypothesis: FaultHypothesis
    proposal: Proposal | None = None
    taken: list[Correspondence] = field(default_factory=list)
    """The correspondences that are inliers for this pose."""

    @property
    def is_located(self) -> bool:
        """Whether the heading is known well enough to linearise. One point gives only a ring."""
        return not self.hypothesis.is_broad or bool(self.covariance[2, 2] <= MAX_HEADING_STDDEV**2)

    def is_near(self, other: "Rival") -> bool:
        gap = difference(self.pose, other.pose)
        return mahalanobis(gap, self.covariance + other.covariance) <= gate(3, 0.999)


def log_normal(residual: Array, covariance: Array) -> float:
    size = np.linalg.slogdet(math.tau * covariance)[1]
    return -0.5 * (mahalanobis(residual, covariance) + float(size))


def heading_gain(variance: float) -> float:
    """The `log_gain` of a measured heading, against a uniform one."""
    return 0.5 * math.log(math.tau / variance)


def weigh(
    own_pose: Array | None,
    hypotheses: Sequence[FaultHypothesis],
    proposals: Sequence[Proposal],
    outliers: Sequence[Correspondence],
    inliers: Sequence[Correspondence],
) -> list[Rival]:
    """Scores a rival for each proposal, and one for each hypothesis about the filter's own pose.

    `outliers` are the correspondences that the filter rejected, newest first, and `inliers` those
    that it fused. If the filter has no pose, it explains them all as outliers.
    """
    rivals = [
        rival for proposal in proposals for rival in _proposed(own_pose, hypotheses, proposal)
    ]
    if outliers and own_pose is not None:
        gap = float(np.linalg.norm(outliers[0].linearise(own_pose)[0]))
        for hypothesis in hypotheses:
            if hypothesis.is_broad and proposals:
                continue
            log_prior, covariance = hypothesis.prior(gap)
            rivals.append(Rival(own_pose, covariance, log_prior, hypothesis))
    for correspondence in (*outliers, *inliers):
        filter_density = correspondence.log_density(own_pose)
        for rival in rivals:
            if correspondence.born < rival.hypothesis.cut:
                is_ring = (
                    rival.proposal is None
                    and rival.hypothesis.is_broad
                    and correspondence is not outliers[0]
                )
                rival.log_odds += _score_and_update(rival, correspondence, is_ring) - filter_density
    return [r for r in rivals if not outliers or any(c in outliers for c in r.taken)]


def strongest(rivals: Sequence[Rival]) -> tuple[list[int], float]:
    """Indices of the rivals worth keeping, best first, and the best one's log odds against the
    filter and all the others. Rivals at the same pose count once."""
    odds, kept = [rival.log_odds for rival in rivals], list[int]()
    for index in sorted(range(len(rivals)), key=lambda i: -odds[i]):
        rival = rivals[index]
        comparable = (rivals[k] for k in kept if rivals[k].is_located == rival.is_located)
        if odds[index] >= DOUBT + max(0.0, *odds) and not any(map(rival.is_near, comparable)):
            kept.append(index)
    if not kept:
        return [], -math.inf
    others = [odds[index] for index in kept[1:]]
    return kept[:MAX_RIVALS], odds[kept[0]] - float(np.logaddexp.reduce([0.0, *others]))


def _proposed(
    own_pose: Array | None, hypotheses: Sequence[FaultHypothesis], proposal: Proposal
) -> list[Rival]:
    """The proposal under its likeliest hypothesis, and under the likeliest broad one, which does
    not shift it.

    The prior is the hypothesis's density times the proposal's volume, which penalises a wide
    search.
    """
    offset = np.zeros(3) if own_pose is None else difference(proposal.pose, own_pose)
    log_gain, rivals = proposal.log_gain - log_normal(np.zeros(3), proposal.covariance), []
    for hypothesis in hypotheses:
        log_prior, innovation_covariance = hypothesis.prior(math.hypot(*offset[:2]))
        innovation_covariance = innovation_covariance + proposal.covariance
        gain = np.linalg.solve(
            innovation_covariance, proposal.covariance
        ).T  # fuses the proposal with the prior
        covariance = proposal.covariance - gain @ proposal.covariance
        log_odds = log_prior + log_normal(offset, innovation_covariance) + log_gain
        rivals.append(
            Rival(proposal.pose - gain @ offset, covariance, log_odds, hypothesis, proposal)
        )
    rivals.sort(key=lambda rival: -rival.log_odds)
    broad = [rival for rival in rivals if rival.hypothesis.is_broad]
    return rivals[:1] + ([] if rivals[0].hypothesis.is_broad else broad[:1])


def _score_and_update(rival: Rival, correspondence: Correspondence, is_ring: bool) -> float:
    """The correspondence's log-likelihood. If it is probably an inlier, it also updates the rival.

    A ring of poses has no linearisation point, so it is scored but not updated.
    """
    pose = start = rival.pose
    for _ in range(_MAX_ITERATIONS):  # iterated EKF, as the heading may be far off
        residual, jacobian, noise = correspondence.linearise(pose)
        residual = residual + jacobian.dot(pose - start)
        cross = rival.covariance.dot(jacobian.T)
        innovation_covariance = jacobian.dot(cross) + noise
        gain = np.linalg.solve(innovation_covariance, cross.T).T
        previous, pose = pose, start + gain.dot(residual)
        is_unlocated = rival.hypothesis.is_broad and rival.proposal is None
        if is_unlocated or abs(pose[2] - previous[2]) < _LINEAR:
            break
    else:  # not converged: the linearised residual may be small by accident
        return correspondence.log_density(start)
    as_inlier, as_outlier = (
        log_normal(residual, innovation_covariance),
        correspondence.log_outlier(residual, noise),
    )
    if as_inlier > as_outlier and not is_ring:
        pose[2] = wrap(pose[2])
        rival.taken.append(correspondence)
        rival.pose, rival.covariance = pose, rival.covariance - gain.dot(cross.T)
    return float(np.logaddexp(as_inlier, as_outlier))
