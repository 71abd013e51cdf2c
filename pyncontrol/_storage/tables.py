"""Tables of numbers in CSV, as spreadsheets in any locale write them."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .text import read_text

_NUMBER = re.compile(
    r"[+-]?(\d([\d.,]*\d)?\.?|[.,]\d+)([ed][+-]?\d+)?|[+-]?(nan|inf|infinity)", re.I | re.A
)
_AXIS = re.compile(r"x[ _]?\d*")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$|#)")  # but not a spreadsheet's #N/A or ####
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
Row = tuple[int, list[str]]  # a line's number, and its cells


class Table(NamedTuple):
    names: list[str] | None  # in lower case
    values: np.ndarray  # [rows, columns]


def _rows(lines: list[str], delimiter: str) -> list[Row]:
    found = []
    for number, line in enumerate(lines, 1):
        cells = (
            line.split()
            if delimiter == " "
            else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        )
        cells = [cell.strip().lstrip("'").replace("−", "-") for cell in cells]
        if any(cells):
            found.append((number, cells))
    return found


def _count(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def _split(path: Path) -> tuple[str, list[Row]]:
    """By the delimiter that gives the most rows of several numbers. A comma comes last, since it
    may be the decimal mark."""
    lines = read_text(path).split("\n")
    if stated := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.I):
        return stated[1], _rows(["", *lines[1:]], stated[1])

    def score(option: tuple[str, list[Row]]) -> tuple[int, int]:
        counts = [_count(cells) for _, cells in option[1]]
        return sum(count > 1 for count in counts), sum(count > 0 for count in counts)

    return max(((delimiter, _rows(lines, delimiter)) for delimiter in ";\t| ,"), key=score)


def _words(cells: list[str]) -> list[str]:
    """A header's names, without comment marks and units."""
    words = [cell.lstrip("#% ").lower() for cell in cells if cell not in ("#", "%")]
    return [re.sub(r"\s*[(\[].*[)\]]$", "", word) for word in words]


def _start(rows: list[Row]) -> tuple[Row | None, int]:
    """The header that names x, if there is one, and the index of the first row of data."""
    counts = [0 if _COMMENT.match(cells[0]) else _count(cells) for _, cells in rows]
    first = next(n for n, count in enumerate(counts) if count >= min(2, max(counts)))
    for n in reversed(range(first)):
        if not counts[n] and any(map(_AXIS.fullmatch, _words(rows[n][1]))):
            return rows[n], next(k for k in range(n, first + 1) if counts[k])
    # A title may hold a number. But in a row as wide as the data, it is a slip that must be named.
    while first and counts[first - 1] and len(rows[first - 1][1]) == len(rows[first][1]):
        first -= 1
    return None, first


def read_table(path: Path) -> Table:
    """Skips titles, comments, empty rows and columns of text. Any other doubt is an error."""
    try:
        delimiter, rows = _split(path)
    except csv.Error as error:
        raise ValueError(f"{path} is not a CSV file: {error}") from None
    if not any(_count(cells) for _, cells in rows if not _COMMENT.match(cells[0])):
        raise ValueError(f"{path} has no row of numbers")
    header, first = _start(rows)
    width = max(len(cells) for _, cells in rows)
    data = [
        (line, cells + [""] * (width - len(cells)))
        for line, cells in rows[first:]
        if not _COMMENT.match(cells[0]) and not (header and cells == header[1])  # of joined files
    ]
    used = [k for k in range(width) if any(_NUMBER.fullmatch(cells[k]) for _, cells in data)]
    names, words = None, _words(rows[first - 1][1]) + [""] * width
    if header:
        words = _words(header[1]) + [""] * width
        filled = {k for _, cells in data for k in range(width) if cells[k]}
        if not all(words[k] for k in used[1:]) or max(k for k, w in enumerate(words) if w) > max(
            filled
        ):
            raise ValueError(
                f"{path}: the header in line {header[0]} does not match the {len(used)} columns of "
                "numbers; with decimal commas, part the columns by semicolons"
            )
        used = [k for k in used if words[k]]  # drops a first column of row numbers
        names = [words[k] for k in used]
    elif first and delimiter != " " and len(used) > 1 and all(words[k] for k in used):
        names = [words[k] for k in used]
    return Table(
        names, _numbers(path, [(n, [cells[k] for k in used]) for n, cells in data], delimiter)
    )


def _numbers(path: Path, rows: list[Row], delimiter: str) -> np.ndarray:
    marked = {
        mark: [
            (line, c) for line, cells in rows for c in cells if mark in c and _NUMBER.fullmatch(c)
        ]
        for mark in ".,"
    }
    if marked["."] and marked[","]:
        (line, cell), (other_line, other) = marked[","][0], marked["."][0]
        raise ValueError(
            f"{path} has {cell!r} in line {line} and {other!r} in line {other_line}; use one "
            "decimal mark, and no thousands separators"
        )
    doubtful = marked[","] or (marked["."] if delimiter == ";" else [])
    if doubtful and all(_GROUPED.fullmatch(cell) for _, cell in doubtful):
        raise ValueError(
            f"{path}, line {doubtful[0][0]}: {doubtful[0][1]!r} may have a decimal mark or a "
            "thousands separator; save the file with commas between columns and decimal points"
        )
    values = np.empty((len(rows), len(rows[0][1])))
    for n, (line, cells) in enumerate(rows):
        for k, cell in enumerate(cells):
            try:
                plain = cell.replace(",", ".").lower().replace("d", "e")
                values[n, k] = float(plain if _NUMBER.fullmatch(cell) else "")
            except ValueError:
                fault = f"{cell!r} is not a number" if cell else "the cell is empty"
                raise ValueError(f"{path}, line {line}, column {k + 1}: {fault}") from None
            if not np.isfinite(values[n, k]):
                raise ValueError(f"{path}, line {line}, column {k + 1}: {cell} is not finite")
    return values
