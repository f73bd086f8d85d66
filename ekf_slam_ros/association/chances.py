"""How often things go wrong. Recovery's decisions follow from these, by Bayes' rule."""

import math
from dataclasses import dataclass

FALSE_ALARM = 1e-3
"""The chance that we accept of changing the map for a wrong pose."""
COMMIT = -math.log(FALSE_ALARM)
"""The log odds at which Wald's sequential test then ends."""
SWITCH = COMMIT / 2
"""Those at which to act in ways that can be undone: two such mistakes make one false alarm."""
DOUBT = math.log(0.01)
"""Those from which a pose is covered: at most 1% of poses should be confidently wrong."""

DRIFTS = {1.0: 1.0, 9.0: 0.05, 100.0: 0.005}
"""The chance that the filter's variance is too small by each factor. Noise is set by guess."""
SLIP_RATE = 0.003  # per second: once in five minutes
SLIP_TIME = 3.0  # s that it lasts
CARRY_RATE = 1e-3  # per second in which no sensor holds the pose
LIFT_RATE = 0.02  # if the wheels also stand still: little else takes the view from a robot at rest
CARRY_SPEED, CARRY_TURN = 2.0, 0.5  # m/s and rad/s, a brisk walk
TELEPORT = 1e-5
"""That the robot is anywhere at all, with no time to get there: a simulator, a blocked sensor."""
WRONG_START = 0.1
"""That a pose which the user gave is not where the robot is."""
MOVE_RATE = 1e-6  # per second that a landmark goes unseen: once in twelve days
PRESENT = 0.7
"""That a landmark without an id, in plain view, is both in the map and detected."""


@dataclass(frozen=True)
class Glitch:
    """A sensor's error that sets in by chance, and passes with a time constant."""

    chance: float
    lifetime: float

    def log_chance(self, readings: int, duration: float) -> float:
        """Of that many wrong readings in a row. Time counts, so a higher rate adds nothing."""
        first = math.log(self.chance)
        return first + max(-duration / self.lifetime, (readings - 1) * first)


MISREAD = Glitch(0.05, 0.5)
"""A wrong id, a reflection, or a radio's blocked line of sight."""
MULTIPATH = Glitch(0.05, 2.0)
"""Fixes that are far off."""
