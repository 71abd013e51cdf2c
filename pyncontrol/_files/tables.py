"""Tables of numbers in CSV, as spreadsheets in any locale write them."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .text import read_text

_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([ed][+-]?\d+)?|[+-]?(nan|inf|infinity)", re.I | re.A)
_AXIS = re.compile(r"x[ _]?\d*\b", re.I)
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$|#)")  # but not a spreadsheet's #N/A or ####
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
Row = tuple[int, list[str]]  # a line's number, and its cells


class Table(NamedTuple):
    names: list[str] | None  # in lower case
    values: np.ndarray  # [rows, columns]


def _rows(lines: list[str], delimiter: str) -> list[Row]:
    found = []
    for number, line in enumerate(lines, 1):
        cells = line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        cells = [cell.strip().lstrip("'").replace("−", "-") for cell in cells]
        if any(cells):
            found.append((number, cells))
    return found


def _numeric(cells: list[str]) -> bool:
    return all(_NUMBER.fullmatch(cell) for cell in cells if cell)


def _split(path: Path) -> tuple[str, list[Row]]:
    """By the delimiter that gives the most rows of several numbers. A comma comes last, since it
    may be the decimal mark."""
    lines = read_text(path).split("\n")
    if stated := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.I):
        return stated[1], _rows(["", *lines[1:]], stated[1])

    def score(option: tuple[str, list[Row]]) -> int:
        loose = option[0] == " "  # "1, 2" is not two numbers parted by a space
        return sum(
            sum(bool(_NUMBER.fullmatch(c)) and not (loose and c.endswith(",")) for c in cells) > 1
            for _, cells in option[1]
        )

    options = [(delimiter, _rows(lines, delimiter)) for delimiter in ";\t| ,"]
    best = max(options, key=score)
    return best if score(best) else options[0]


def read_table(path: Path) -> Table:
    """Skips titles, comments, empty rows and empty columns. Any other doubt is an error."""
    try:
        delimiter, rows = _split(path)
    except csv.Error as error:
        raise ValueError(f"{path} is not a CSV file: {error}") from None
    widest = max((sum(map(bool, cells)) for _, cells in rows if _numeric(cells)), default=0)
    if not widest:
        raise ValueError(f"{path} has no row that holds only numbers")
    # Titles may hold a lone number, such as a year. The data start with a row of numbers, or with
    # the rows before it that have some and are as wide: a slip in those must not pass for a title.
    first = next(n for n, (_, c) in enumerate(rows) if _numeric(c) and sum(map(bool, c)) >= min(2, widest))
    while first and sum(map(bool, cells := rows[first - 1][1])) >= widest:
        if not any(map(_NUMBER.fullmatch, cells)) or any(_AXIS.match(c) for c in cells) or _COMMENT.match(cells[0]):
            break
        first -= 1
    data = [row for row in rows[first:] if not _COMMENT.match(row[1][0])]
    width = max(len(cells) for _, cells in rows[max(0, first - 1) :])
    used = [k for k in range(width) if any(k < len(cells) and cells[k] for _, cells in data)]

    names = None
    for line, cells in reversed(rows[:first]):
        words = [cell.lstrip("#% ").lower() for cell in cells if cell not in ("#", "%")]
        words = [re.sub(r"\s*[(\[].*[)\]]$", "", word) for word in words + [""] * width]  # units
        if any(_AXIS.fullmatch(word) for word in words):
            if sum(map(bool, words)) > len(used) or not all(words[k] for k in used[1:]):
                raise ValueError(
                    f"{path}: the header in line {line} does not match the {len(used)} columns of "
                    "numbers; with decimal commas, part the columns by semicolons"
                )
            used = [k for k in used if words[k]]  # drops a column of row numbers
            names = [words[k] for k in used]
            data = [row for row in data if row[1] != cells]  # the header again, from joined files
            break
        if all(words[k] for k in used) and sum(map(bool, words)) == len(used) and delimiter != " ":
            names = names or [words[k] for k in used]
    cells_by_line = [(line, [(cells + [""] * width)[k] for k in used]) for line, cells in data]
    return Table(names, _numbers(path, cells_by_line, delimiter))


def _numbers(path: Path, rows: list[Row], delimiter: str) -> np.ndarray:
    marked = {
        mark: [(line, c) for line, cells in rows for c in cells if mark in c and _NUMBER.fullmatch(c)]
        for mark in ".,"
    }
    if marked["."] and marked[","]:
        (line, cell), (other_line, other) = marked[","][0], marked["."][0]
        raise ValueError(
            f"{path} has {cell!r} in line {line} and {other!r} in line {other_line}; use one decimal "
            "mark, and no thousands separators"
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
                raise ValueError(f"{path}, line {line}, column {k + 1}: {cell} is NaN or infinite")
    return values
