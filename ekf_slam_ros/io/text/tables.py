"""Tables as spreadsheets save them: any common separator, decimal commas, titles, empty rows."""

import csv
import math
import re
from collections.abc import Callable
from pathlib import Path

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.io.text.files import read_text

_HEADER_WITHIN = 30  # lines
_FORMULA = "=", "+", "-", "@", "\t", "\r"
_ERROR = re.compile(r"\s*#(N/A|NV|[A-Z]+(/0)?[!?])\s*[,;\t|]")
_UNIT = re.compile(r"\s*[(\[].*[)\]]$")


def read_table(
    path: Path, is_header: Callable[[list[str]], bool], expected: str
) -> list[tuple[int, dict[str, str]]]:
    """Each row's line number and its cells by lower-case column name."""
    lines = read_text(path).split("\n")
    for start, line in enumerate(lines[:_HEADER_WITHIN]):
        for separator in ",;\t| ":
            cells = _cells(line.lstrip("# "), separator, path)
            names = [_UNIT.sub("", cell).lower() for cell in cells]
            if is_header(names):
                return _rows(path, lines, start + 1, names, separator)
    raise UserError(f"{path}: found no header row with the columns {expected}")


def _rows(
    path: Path, lines: list[str], first: int, names: list[str], separator: str
) -> list[tuple[int, dict[str, str]]]:
    if twice := next((name for name in names if name and names.count(name) > 1), None):
        raise UserError(f"{path}: the column '{twice}' appears twice")
    rows = []
    for number, line in enumerate(lines[first:], first + 1):
        cells = _cells(line, separator, path)
        if not any(cells) or is_comment(line):
            continue
        if any(cells[len(names) :]):
            raise UserError(
                f"{path}, line {number}: more cells than columns; with decimal commas, "
                "separate the cells by semicolons"
            )
        rows.append((number, {n: cell for n, cell in zip(names, cells, strict=False) if cell}))
    return rows


def _cells(line: str, separator: str, path: Path) -> list[str]:
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise UserError(f"{path} is not a table: {error}") from None
    return [_unquoted(cell.strip()) for cell in cells]


def is_comment(line: str) -> bool:
    """A spreadsheet's error, such as `#N/A`, is none."""
    return line.lstrip().startswith("#") and not _ERROR.match(line)


def as_text_cell(text: str) -> str:
    """With the apostrophe that keeps a spreadsheet from taking it for a formula."""
    return f"'{text}" if text.lstrip("'").startswith(_FORMULA) else text


def _unquoted(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and cell.lstrip("'").startswith(_FORMULA) else cell


def parse_number(text: object, limit: float = math.inf) -> float:
    """A finite number with a decimal point or comma. Raises `ValueError` otherwise."""
    if not isinstance(text, str) or "_" in text:
        raise ValueError(text)
    number = float(text.replace("\u2212", "-").replace(",", "."))
    if not (math.isfinite(number) and abs(number) <= limit):
        raise ValueError(text)
    return number
