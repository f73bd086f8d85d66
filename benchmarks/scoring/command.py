"""Scores every recording and scenario, and writes scoreboard.json, scoreboard.md and each run."""

import argparse
import json
import sys
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from fnmatch import fnmatch
from functools import partial
from pathlib import Path

from tqdm import tqdm

from scoring.board import Board, pooled, regressions, tables
from scoring.cases import DATA, ROOT, Case, gazebo_recordings, recordings, simulations
from scoring.figures import VERDICTS, score

RECORD = ROOT / "benchmarks" / "scoreboard.json"
TABLES = RECORD.with_suffix(".md")
SEEDS = 8


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="benchmarks/scoreboard", description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="where to write")
    add("--against", type=Path, metavar="FILE", help="exit 1 if a figure is worse than in this")
    add("--tune", action="store_true", help="also score each recording after `tune`")
    add("--only", nargs="+", default=["*"], metavar="ROW", help="such as 'plain/faults/*'")
    add("--seeds", type=int, default=SEEDS, metavar="N", help="of each scenario")
    add("--first-seed", type=int, default=0, metavar="N")
    add("--record", action="store_true", help=f"put the rows in {RECORD.name} and {TABLES.name}")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments = parser.parse_args(argv)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    if seeds != range(SEEDS) and arguments.record:
        parser.error("--record is for the default seeds")
    try:
        earlier = _read(arguments.against) if arguments.against else {}
    except (OSError, ValueError) as error:
        parser.error(f"cannot read {arguments.against}: {error}")
    if not DATA.is_dir():
        print(f"there are no recordings in {DATA}; set EKF_SLAM_DATA", file=sys.stderr)
    cases: list[Case] = [*recordings(arguments.tune), *gazebo_recordings(), *simulations(seeds)]
    cases = [case for case in cases if any(fnmatch(case.row, row) for row in arguments.only)]
    if not cases:
        parser.error(f"no row is like {' or '.join(arguments.only)}")

    out = arguments.out.resolve()
    out.mkdir(parents=True, exist_ok=True)
    board = _scored(cases, out)
    _write(board, out / "scoreboard.json")
    print(tables(board))
    if arguments.record:
        repeatable = {name: row for name, row in board.items() if not name.startswith("gazebo/")}
        _write({**(_read(RECORD) if RECORD.exists() else {}), **repeatable}, RECORD)
    worse = [*regressions(board, earlier)]
    for line in worse:
        print(f"worse: {line}")
    if arguments.against:
        print(f"compared {len(board.keys() & earlier.keys())} of {len(earlier)} earlier rows")
    return int(bool(worse))


def _scored(cases: Sequence[Case], out: Path) -> Board:
    runs = defaultdict(list)
    with ProcessPoolExecutor() as pool:
        results = tqdm(pool.map(partial(score, out=out), cases), total=len(cases), disable=None)
        for case, figures in zip(cases, results, strict=True):
            runs[case.row].append(figures)
    return {row: pooled(each) for row, each in runs.items()}


def _read(path: Path) -> Board:
    board = json.loads(path.read_text(encoding="utf-8-sig"))
    rows = board.values() if isinstance(board, dict) else [None]
    if not all(isinstance(row, dict) and row.get("verdict") in VERDICTS for row in rows):
        raise ValueError("it is not a scoreboard.json")
    return board


def _write(board: Board, path: Path) -> None:
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(row)}" for name, row in board.items())
    path.write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")
    path.with_suffix(".md").write_text(tables(board), encoding="utf-8")
