"""Scenarios by name, of one robot or of a team."""

from typing import Any

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.sim.drive import Drive, simulate
from ekf_slam_ros.sim.faults import FAULTS, simulate_faults
from ekf_slam_ros.sim.scenarios import SCENARIOS
from ekf_slam_ros.sim.team import TEAMS, simulate_team

NAMES = [*SCENARIOS, *TEAMS, *FAULTS]


def simulate_named(name: str, seed: int) -> tuple[dict[str, Drive], dict[str, Any]]:
    """Each robot's drive, and the parameters that their user would set."""
    if name in TEAMS:
        return simulate_team(TEAMS[name], seed), TEAMS[name].parameters()
    if name in FAULTS:
        drive = simulate_faults([name], seed).drive
        return {"": drive}, drive.scenario.parameters()
    if name not in SCENARIOS:
        raise UserError(f"there is no scenario '{name}'; choose from {', '.join(NAMES)}")
    return {"": simulate(SCENARIOS[name], seed)}, SCENARIOS[name].parameters()
