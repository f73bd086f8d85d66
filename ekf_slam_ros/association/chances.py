"""Prior probabilities of faults, and the decision thresholds of relocalisation."""

import math
from dataclasses import dataclass

FALSE_ALARM = 1e-3
"""The accepted probability of changing the map for a wrong pose."""
COMMIT = -math.log(FALSE_ALARM)
"""Log odds at which Wald's sequential probability ratio test accepts a hypothesis."""
SWITCH = COMMIT / 2
"""Log odds for reversible actions: two such mistakes are as likely as one false alarm."""
DOUBT = math.log(0.01)
"""Log odds above which the published covariance must cover a rival pose, so that at most 1% of
poses are confidently wrong."""

DRIFTS = {1.0: 1.0, 9.0: 0.05, 100.0: 0.005}
"""Probability that the filter's variance is too small by each factor, as users guess the noise."""
SLIP_RATE = 0.003  # per second: once in five minutes
SLIP_TIME = 3.0  # s; the duration of a slip
CARRY_RATE = 1e-3  # per second in which no sensor constrains the pose
LIFT_RATE = 0.02  # likewise while the wheels stand: little else blinds a robot at rest
CARRY_SPEED, CARRY_TURN = 2.0, 0.5  # m/s and rad/s, a brisk walk
TELEPORT = 1e-5
"""Probability of an instant move to anywhere, as in a simulator or behind a blocked sensor."""
WRONG_START = 0.1
"""Probability that an initial pose given by the user is wrong."""
MOVE_RATE = 1e-6  # per second that a landmark goes unseen: once in twelve days
MOVED_UNSEEN = 1e-3
"""Probability that a landmark which comes into view is not where the map has it: it was moved, its
survey is wrong, or a second one has its id."""
MOVED_SINCE_SAVED = 0.01
"""The same, the first time that a landmark of a stored map or a survey is seen."""
TOGETHER, RACK = 0.2, 7.0
"""Probability that a given neighbour or two have moved with it, as on one rack; and the length in
metres of what is moved in one piece."""
MOBILE, MOBILE_TIME = 0.05, 600.0
"""The same for one that has already moved within that many seconds. By `MOVE_RATE`, a second move
so soon has a chance under `FALSE_ALARM`, so it shows that the landmark rides on something."""
PRESENT = 0.7
"""Probability that an anonymous landmark in full view is both mapped and detected."""


@dataclass(frozen=True)
class Glitch:
    """A burst of outliers, which starts with probability `chance` and ends with a time constant."""

    chance: float
    lifetime: float

    def log_chance(self, readings: int, duration: float) -> float:
        """Log probability of that many outliers in a row.

        It depends on their duration, so a higher sensor rate adds no evidence.
        """
        first = math.log(self.chance)
        return first + max(-duration / self.lifetime, (readings - 1) * first)


MISREAD = Glitch(0.05, 0.5)
"""A wrong id, a reflection, or a radio's blocked line of sight."""
MULTIPATH = Glitch(0.05, 2.0)
"""GPS fixes that are far off."""
