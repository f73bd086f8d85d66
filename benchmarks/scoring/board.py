"""The rows of the scoreboard: seeds pooled, as a table, and held against earlier ones."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from scoring.figures import VERDICTS, Figures

Board = Mapping[str, Figures]

_ERRORS = "path", "map", "gap_to_fixes", "smoothed_path", "smoothed_map"
_SHARES = {"wrong": +1, "inside": -1, "placed": -1}
"""With the direction in which each gets worse."""
_ERROR_TOLERANCE = 0.05, 0.002  # a share of the error, and metres on top
_SHARE_TOLERANCE = {"wrong": 0.005, "inside": 0.03, "placed": 0.03}
_TITLES = {
    "plain": "With the folder's own parameters, or none",
    "example": "With the example files",
    "tuned": "After `tune`",
    "gazebo": "Recorded in Gazebo",
    "simulated": "Simulated: the mean, and the worst seed in brackets",
}
_LOCALIZED = "localized", "localized_wrongly", "unlocalized_needlessly", "losses_per_minute"
_KINDS = "Sound", "In between", "Confidently wrong over 5% of the time"
_COLUMNS = {
    "path": "Path [m]",
    "stated": "Stated [m]",
    "smoothed_path": "Smoothed [m]",
    "map": "Map [m]",
    "odometry_map": "Map by odometry [m]",
    "landmarks": "Landmarks",
    "inside": "Inside",
    "wrong": "Confidently wrong",
    "placed": "Placed",
    "odometry": "Odometry [m]",
    "fixes": "Fixes [m]",
}
_TUNING_TOLERANCE = 0.1, 0.002


def pooled(runs: Sequence[Figures]) -> Figures:
    """Of several seeds, each figure's mean and worst, and the worst verdict."""
    row = dict(max(runs, key=lambda run: VERDICTS.index(run["verdict"])))
    for key in dict.fromkeys(k for run in runs for k, v in run.items() if isinstance(v, float)):
        values = [run[key] for run in runs if key in run]
        row[key] = float(f"{np.mean(values):.4g}")
        if len(runs) > 1 and key in (*_ERRORS, *_SHARES):
            worst = min(values) if _SHARES.get(key) == -1 else max(values)
            row[f"worst_{key}"] = float(f"{worst:.4g}")
    if kinds := [f"{_kind(run)}: {run['verdict']}" for run in runs if "wrong" in run]:
        row["runs"] = dict(Counter(kinds))
    return row


def _kind(run: Figures) -> str:
    is_sound = run["wrong"] <= 0.01 and run["inside"] >= 0.85 and run["placed"] > 0.5
    is_corrected = "odometry_alone" not in run.get("causes", ())
    return _KINDS[2 if run["wrong"] > 0.05 else 0 if is_sound and is_corrected else 1]


def harms(board: Board) -> dict[tuple[str, str], str]:
    """Where smoothing, `tune` or the sightings make a real recording worse, by row and step."""
    found = {}
    for name, row in board.items():
        plain = board.get(name.replace("tuned/", "plain/"), {})
        steps = [
            ("smoothing", "path", row.get("path"), row.get("smoothed_path"), _ERROR_TOLERANCE),
            ("sightings", "map", row.get("odometry_map"), row.get("map"), _ERROR_TOLERANCE),
        ]
        if name.startswith("tuned/") and "faults/" not in name:
            tolerances = dict.fromkeys(_ERRORS[:3], _TUNING_TOLERANCE) | {"wrong": (0.0, 0.001)}
            steps += [("tune", k, plain.get(k), row.get(k), own) for k, own in tolerances.items()]
        for step, key, before, after, tolerance in steps:
            if before is None or after is None:
                continue
            if after - before > np.dot(tolerance, (before, 1)):
                found[name, f"{step} {key}"] = (
                    f"{name}: with {step}, {key} goes from {before:.3g} to {after:.3g}"
                )
    return found


def regressions(board: Board, earlier: Board) -> Iterator[str]:
    """Of the rows that both have. Time is not judged, as it depends on the machine."""
    known = harms(earlier)
    yield from (text for key, text in harms(board).items() if key not in known)
    for name in (name for name in board if name in earlier):
        now, then = board[name], earlier[name]
        if VERDICTS.index(now["verdict"]) > VERDICTS.index(then["verdict"]):
            yield f"{name}: the verdict went from {then['verdict']} to {now['verdict']}"
        for key, before in then.items():
            kind = key.removeprefix("worst_")
            if kind not in (*_ERRORS, *_SHARES):
                continue
            if key not in now:
                yield f"{name}: {key} was {before:.3g}, and is missing"
                continue
            allowed = _SHARE_TOLERANCE.get(kind, np.dot(_ERROR_TOLERANCE, (before, 1)))
            if not _SHARES.get(kind, 1) * (now[key] - before) <= allowed:
                yield f"{name}: {key} went from {before:.3g} to {now[key]:.3g}"


def tables(board: Board) -> str:
    lines = []
    for group, title in _TITLES.items():
        if names := [name for name in board if name.startswith(f"{group}/")]:
            head = "Run", *_COLUMNS.values(), "Verdict", "Time [s]"
            lines += [f"### {title}", "", f"| {' | '.join(head)} |", "|---" * len(head) + "|"]
            lines += [*(_line(name.partition("/")[2], board[name]) for name in names), ""]
    if harmful := [f"- {text}" for text in harms(board).values()]:
        lines += ["### Steps that make it worse", "", *harmful, ""]
    lines += _localized_table(board)
    runs = sum((Counter(row.get("runs", {})) for row in board.values()), Counter[str]())
    lines += [
        "### Verdicts against the truth",
        "",
        "| Runs | good | check | bad |",
        "|---" * 4 + "|",
    ]
    for kind in _KINDS:
        counts = (str(runs[f"{kind}: {verdict}"]) for verdict in VERDICTS[:3])
        lines.append(f"| {kind} | {' | '.join(counts)} |")
    return "\n".join([*lines, ""])


def _localized_table(board: Board) -> list[str]:
    """Of the real recordings, as they run with nothing set."""
    rows = {
        name.removeprefix("plain/"): [row[key] for key in _LOCALIZED]
        for name, row in board.items()
        if name.startswith("plain/") and "faults/" not in name and "localized" in row
    }
    if not rows:
        return []
    head = "| Run | True | True, but over the tolerance | False, but under half | Losses a minute |"
    lines = ["### `~/localized` against the truth", "", head, "|---" * 5 + "|"]
    mean = np.mean([*rows.values()], axis=0).tolist()
    for name, values in [*((f"`{name}`", own) for name, own in rows.items()), ("Mean", mean)]:
        lines.append("| {} | {:.0%} | {:.1%} | {:.0%} | {:.1f} |".format(name, *values))
    return [*lines, ""]


def _line(name: str, row: Figures) -> str:
    def cell(key: str) -> str:
        form = {"wrong": ".1%", "inside": ".0%", "placed": ".0%"}.get(key, ".3g")
        worst = f" ({row[f'worst_{key}']:{form}})" if f"worst_{key}" in row else ""
        return f"{row[key]:{form}}{worst}" if key in row else ""

    path = (
        f"{cell('gap_to_fixes')} †" if "gap_to_fixes" in row and "path" not in row else cell("path")
    )
    cells = map(cell, [*_COLUMNS][1:])
    return f"| `{name}` | {path} | {' | '.join(cells)} | {row['verdict']} | {row['seconds']:.1f} |"
