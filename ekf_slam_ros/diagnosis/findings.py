"""The findings of a diagnosis, and the verdict."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from ekf_slam_ros.io.text.params_writer import yaml_value

LEVELS = GOOD, CHECK, BAD = "good", "check", "bad"
HEADLINES = {
    GOOD: "The pose and its ellipse can be relied on.",
    CHECK: "The run worked, but needs a look.",
    BAD: "Do not trust this run.",
}


@dataclass
class Finding:
    level: str
    cause: str
    """One of those that docs/reference/findings.md explains."""
    text: str
    remedy: dict[str, Any] | None = None
    """Parameter values that fix it."""
    is_certain: bool = False
    """Whether the data leaves no doubt that the remedy is the right one."""
    is_fault: bool = False
    """Whether it is a fault of the set-up, from which other findings may follow."""

    def as_data(self) -> dict[str, Any]:
        return {"level": self.level, "cause": self.cause, "text": self.text, "remedy": self.remedy}


def fault(cause: str, what: str, remedy: dict[str, Any] | None, is_certain: bool) -> Finding:
    """A fault of the set-up. Its text ends with the remedy."""
    advice = f"; set {as_yaml(remedy)}" if remedy else ""
    return Finding(BAD, cause, f"{what}{advice}.", remedy, is_certain and bool(remedy), True)


def critical(findings: Iterable[Finding]) -> list[Finding]:
    """The findings that make the whole run untrustworthy."""
    return [item for item in findings if item.level == BAD]


def applicable(faults: Iterable[Finding], fixed: Iterable[str]) -> list[Finding]:
    """The faults whose remedy is certain and changes none of the `fixed` parameters. A parameter
    that is set for a team is fixed for each robot."""
    taken, found = {name.lower() for name in fixed}, []
    for item in faults:
        names = {name.lower() for name in item.remedy or ()}
        shared = {name.partition(".")[2] for name in names}
        if item.is_certain and names and not (names | shared) & taken:
            found.append(item)
            taken |= names
    return found


def as_applied(item: Finding) -> Finding:
    text = f"{item.text} That was applied; set it, and each run is right from its start."
    return replace(item, level=GOOD, text=text)


def as_yaml(parameters: dict[str, Any]) -> str:
    return " and ".join(f"'{name}: {yaml_value(value)}'" for name, value in parameters.items())


def conclusion(findings: Iterable[Finding]) -> dict[str, Any]:
    """The verdict and the findings, as `summary.json` has them."""
    ordered = sorted(findings, key=lambda item: (-LEVELS.index(item.level), not item.is_fault))
    return {
        "verdict": ordered[0].level if ordered else GOOD,
        "findings": [item.as_data() for item in ordered],
    }
