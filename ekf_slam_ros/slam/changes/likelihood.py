"""The generalised likelihood ratio of jumps (Willsky and Jones, 1976), and their likeliest set.

With G the innovations' Jacobian by the jumps, the evidence is C = Σ Gᵀ S⁻¹ G and d = Σ Gᵀ S⁻¹ v.
Each jump is in units of its prior deviation, so a hypothesis h has the log Bayes factor
(d_hᵀ V d_h + log det V) / 2, with V = (I + C_hh)⁻¹.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ekf_slam_ros.geometry.arrays import Array, Indices

WIDTH = 3
"""The most parameters that a hypothesis has."""
_STARTS = 3  # a change, its best rival, and a fault of the odometry
_MAX_DEPTH = 10

Explanation = tuple[float, tuple[int, ...]]
"""Its log odds against no change at all, and its hypotheses."""


@dataclass(frozen=True)
class Evidence:
    """Its last parameter is a dummy with no information, which pads `members` to `WIDTH`."""

    information: Array
    vector: Array
    members: Indices
    """Each hypothesis's parameters."""
    log_priors: Array

    def checked(self) -> "Evidence":
        """Raises `LinAlgError` unless the information is positive semi-definite, or nearly."""
        np.linalg.cholesky(self.information + np.eye(len(self.vector)) / 2)
        return self

    def log_odds(self) -> Array:
        """Of each hypothesis alone."""
        return self.log_odds_and_squares()[0]

    def log_odds_and_squares(self) -> tuple[Array, Array]:
        """With dᵀ V d, which is χ² distributed if nothing has changed."""
        own, vectors = self.members, self.vector[self.members]
        lower = np.linalg.cholesky(self.information[own[:, :, None], own[:, None]] + np.eye(WIDTH))
        whitened = np.linalg.solve(lower, vectors[:, :, None])
        occam = np.log(np.einsum("kii->ki", lower)).sum(axis=1)
        squares = (whitened**2).sum(axis=(1, 2))
        return self.log_priors + squares / 2 - occam, squares

    def scaled(self, weight: float) -> "Evidence":
        """With every variance of the filter divided by `weight`."""
        return replace(self, information=weight * self.information, vector=weight * self.vector)

    def allowing(self, stddevs: Array) -> "Evidence":
        """With the parameters marginalised over jumps of these deviations."""
        free = np.flatnonzero(stddevs)
        cross = self.information[free]
        gain = np.linalg.solve(cross[:, free] + np.diag(stddevs[free] ** -2.0), cross).T
        return replace(
            self,
            information=self.information - gain.dot(cross),
            vector=self.vector - gain.dot(self.vector[free]),
        )

    def given(self, hypothesis: int) -> "Evidence":
        """The evidence for the others, if this one holds."""
        stddevs, log_priors = np.zeros(len(self.vector)), self.log_priors.copy()
        stddevs[self.members[hypothesis]], log_priors[hypothesis] = 1.0, -np.inf
        return replace(self.allowing(stddevs), log_priors=log_priors)

    def with_sums(
        self, parts: Sequence[Sequence[int]], log_priors: Sequence[float], stddev: float = 1.0
    ) -> "Evidence":
        """With further hypotheses, in each of which those parts jump by one common amount, of that
        prior deviation."""
        size, count = len(self.vector), len(parts)
        sums = np.zeros((size, count, WIDTH))
        for index, own in enumerate(parts):
            sums[self.members[own], index, range(WIDTH)] = stddev
        extended = np.hstack([np.eye(size, size - 1), sums.reshape(size, -1), np.zeros((size, 1))])
        members = np.arange(size - 1, size - 1 + count * WIDTH).reshape(count, WIDTH)
        return Evidence(
            extended.T.dot(self.information).dot(extended),
            self.vector.dot(extended),
            np.vstack([self.members, members]),
            np.append(self.log_priors, log_priors),
        )

    def log_odds_given(self, hypotheses: Collection[int]) -> Array:
        """Of each other hypothesis, if these hold."""
        return reduce(Evidence.given, hypotheses, self).log_odds()

    def joint_log_odds(self, hypotheses: Collection[int]) -> float:
        total, rest = 0.0, self
        for hypothesis in hypotheses:
            total, rest = total + rest.log_odds().item(hypothesis), rest.given(hypothesis)
        return total

    def likeliest(self, without: Collection[int] = ()) -> Explanation:
        """By forward selection from each of the few best hypotheses."""
        log_priors = self.log_priors.copy()
        log_priors[[*without]] = -np.inf
        start = replace(self, log_priors=log_priors)
        first, best = start.log_odds(), (0.0, tuple[int, ...]())
        for index in np.argsort(-first)[:_STARTS].tolist():
            total, chosen, rest = first.item(index), [index], start
            while total > -np.inf and len(chosen) < _MAX_DEPTH:
                gains = (rest := rest.given(chosen[-1])).log_odds()
                if gains.max() <= 0:
                    break
                total += gains.max()
                chosen.append(int(gains.argmax()))
            best = max(best, (total, tuple(chosen)))
        return best
