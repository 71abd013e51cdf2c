"""Tables of numbers, as spreadsheets in any locale write them.

The first lines show the dialect and the layout. The rest goes to NumPy's parser in pieces, and only
a piece that it refuses is read cell by cell, to skip what may be skipped and to name what may not.
"""

import cmath
import contextlib
import csv
import itertools
import math
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .table_layout import (
    COMPLEX,
    NUMBER,
    Labels,
    Row,
    clean,
    count_numbers,
    find_layout,
    has_decimal_comma,
    is_axis,
    is_comment,
)
from .text import read_pieces

_HEAD = 200  # rows with numbers that show the layout
_HEAD_CHARACTERS = 1 << 16  # but no more than these, if there are a few such rows
_DELIMITERS = ";\t| ,"  # a comma comes last, since it may be the decimal mark
_STATED = re.compile(r'"?sep=(.)"?', re.I)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WHOLE = re.compile(r"[+-]?\d+")
_SUMMARY = re.compile(r"(grand |sub)?total:?|sum:?|average:?", re.I)
_QUOTED = re.compile(r'"[^"\n]*"')
UNCALCULATED = "#UNCALCULATED!"  # stands for a workbook's formula that has no result


class Column(NamedTuple):
    name: str  # "" if it has none
    values: np.ndarray | None  # None for text, or for nothing
    fault: str | None  # its first cell that is no finite number, by line and column
    empty: bool = False
    is_index: bool = False  # whether the file says that it only names the rows


class Table(NamedTuple):
    named: bool
    columns: list[Column]
    # Set if the first row is 0, 1, 2, …, which pandas writes as a header: its line, and whether
    # whole numbers are written without a point elsewhere too, as pandas would not.
    counting: tuple[int, bool] | None = None


def _records(lines: Iterable[str], delimiter: str) -> Any:
    """Returns a CSV reader of those lines, whose quoted cells may span several."""
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)


def _split(lines: Iterable[str], delimiter: str, start: int = 1) -> Iterator[Row]:
    reader = _records(lines, delimiter)
    for record in reader:
        if any(cells := list(map(clean, record))):
            yield start - 1 + reader.line_num, cells


def _may_span_lines(text: str) -> bool:
    return '"' in text and '"' in _QUOTED.sub("", text)


def _whole_records(pieces: Iterable[str], delimiter: str) -> Iterator[str]:
    """Joins the pieces of a text wherever one ends inside quotes."""
    text, line = "", 1
    for piece in pieces:
        text += piece
        if _may_span_lines(text):
            lines = [*text.split("\n"), ""]  # the last is a record of its own, unless it is quoted
            reader = _records(lines, delimiter)
            opened = [0, *(reader.line_num for _ in reader)][-2]
            if opened < len(lines) - 1:
                continue
        yield text
        text, line = "", line + text.count("\n")
    if text:
        raise csv.Error(f"the row in line {line + opened} opens a quote that is never closed")


def _head(rows: Iterable[Row]) -> list[Row]:
    head, found, size = [], 0, 0
    for row in rows:
        head.append(row)
        found += count_numbers(row[1]) > 0
        size += sum(map(len, row[1])) * (found > 0)
        if found >= _HEAD or (size > _HEAD_CHARACTERS and found > 2):
            break
    return head


def _delimiter(lines: list[str]) -> str:
    """Returns the delimiter that gives the most rows of several numbers."""
    if stated := _STATED.fullmatch(lines[0].strip(" ")):
        return stated[1]
    end = len(lines)
    options = []
    for delimiter in reversed(_DELIMITERS):
        head = []
        with contextlib.suppress(csv.Error):  # under a wrong delimiter, a quote may run on
            head = _head(_split(lines[:end], delimiter))
        options.append((delimiter, _head(map(Labels(head).unmarked, head))))
        end = options[-1][1][-1][0] if head else end

    def score(option: tuple[str, list[Row]]) -> tuple[int, int, bool]:
        counts = [count_numbers(cells) for line, cells in option[1] if line <= end]
        parted = all(len(cells) > 1 for _, cells in option[1][-2:])
        return sum(count > 1 for count in counts), sum(count > 0 for count in counts), parted

    # "0,1;n/a 2,5" has two numbers between commas and one between semicolons, so a spoilt cell
    # would tip that score. But most rows then start with a number that has a decimal comma.
    (_, by_commas), *others = options
    rows = sum(count_numbers(cells) > 1 for _, cells in by_commas)
    for delimiter, head in reversed(others):
        if 2 * sum(has_decimal_comma(cells) for _, cells in head) > rows:
            return delimiter
    return max(reversed(options), key=score)[0]


class _NoNumbers(ValueError):
    pass


class _Numbers:
    """Gathers a table's numeric columns, and what is wrong with any column."""

    def __init__(self, path: Path, head: list[Row], delimiter: str) -> None:
        self.path, self.delimiter, self.labels = path, delimiter, Labels(head)
        head = list(map(self.labels.unmarked, head))
        if not any(count_numbers(cells) for _, cells in head):
            raise _NoNumbers(f"{path} has no row of numbers")
        self.layout = find_layout(head, delimiter == " ")
        self.skipped: list[int] = []  # the lines of comments that may be rows with a label
        self.width = max(self.layout.width, len(self.layout.names or ()))
        self.blocks: list[np.ndarray] = []
        self.faults: dict[int, str] = {}
        self.filled = set(self.layout.numeric)
        self.marks: dict[str, tuple[int, str]] = {}  # the first number with each decimal mark
        self.ungrouped = False  # whether one of them cannot be a thousands separator
        self.first_row: Row | None = None
        self.whole = False  # whether a later row has a whole number without a point

    def add_rows(self, rows: Iterable[Row]) -> None:
        layout, block = self.layout, []
        for line, cells in map(self.labels.unmarked, rows):
            if is_comment(cells) and self._may_be_labelled(cells):
                self.skipped.append(line)
            # A header may come again, where files were joined.
            if (
                line < layout.first
                or is_comment(cells)
                or (layout.header and cells == layout.header[1])
            ):
                continue
            if count_numbers(["", *cells[self.width :]]):
                raise ValueError(
                    f"{self.path}, line {line}: there are more numbers than in the rows before; "
                    "with decimal commas, part the columns by semicolons"
                )
            if any(_SUMMARY.fullmatch(c) for k, c in enumerate(cells) if k not in layout.numeric):
                raise ValueError(f"{self.path}, line {line}: this row sums up others; remove it")
            cells = (cells + [""] * self.width)[: self.width]
            self.whole = self.whole or bool(
                self.first_row and any(_WHOLE.fullmatch(cells[k]) for k in layout.numeric)
            )
            self.first_row = self.first_row or (line, cells)
            self.filled.update(k for k, cell in enumerate(cells) if cell)
            block.append([self._number(line, k, cells[k]) for k in layout.numeric])
        self.blocks.append(np.array(block).reshape(len(block), len(layout.numeric)))

    def _may_be_labelled(self, cells: list[str]) -> bool:
        """Returns whether a comment has the shape of the data, and no coordinate comes first."""
        names = self.layout.names
        return bool(names and not is_axis(names[0]) and self.labels.resembles_data(cells))

    def _number(self, line: int, column: int, cell: str) -> complex:
        value: complex = math.nan
        fault = _not_a_number(cell)
        if NUMBER.fullmatch(cell):
            for mark in ".,":
                if mark in cell:
                    self.marks.setdefault(mark, (line, cell))
                    self.ungrouped = self.ungrouped or not _GROUPED.fullmatch(cell)
            with contextlib.suppress(ValueError):
                value = float(cell.replace(",", ".").lower().replace("d", "e"))
                fault = f"{cell} is not finite"
        elif COMPLEX.fullmatch(cell):
            value = complex("".join(cell.strip("()").lower().replace("i", "j").split()))
        if not cmath.isfinite(value):
            self.faults.setdefault(column, f"line {line}, column {column + 1}: {fault}")
        return value

    def add_text(self, text: str, line: int) -> None:
        """Adds whole lines, the first of which has that number."""
        if (block := self._parsed(text)) is None:
            self.add_rows(_split(text.split("\n"), self.delimiter, line))
        else:
            self.blocks.append(block)
            last = text.rstrip().rpartition("\n")[2]
            self.whole = self.whole or any(
                _WHOLE.fullmatch(c) for _, cells in _split([last], self.delimiter) for c in cells
            )

    def _parsed(self, text: str) -> np.ndarray | None:
        """Returns the parsed rows, or None unless the text is all plain rows, with a decimal mark
        that is already certain."""
        delimiter, layout, commas = self.delimiter, self.layout, "," in self.marks
        if (self.marks and not self.ungrouped and (commas or delimiter == ";")) or not text.strip():
            return None
        if _may_span_lines(text):
            return None
        if commas:
            if "." in text or delimiter == ",":
                return None
            text = text.replace(",", ".")
        elif not self.marks and "." in text:
            return None
        every = len(layout.numeric) == layout.width
        try:
            block = np.loadtxt(
                text.split("\n"),
                delimiter=None if delimiter == " " else delimiter,
                usecols=None if every else layout.numeric,
                comments=None,
                quotechar='"',
                ndmin=2,
            )
        except ValueError:
            return None
        # With some columns left out, the parser would pass over a longer row, a comment or a total.
        regular = every or (
            text.count(delimiter) == len(block) * (layout.width - 1)
            and (layout.numeric[0] == 0 or not re.search('^[ "]*[#%]', text, re.M))
            and not _SUMMARY.search(text)
        )
        return (
            block
            if regular and block.shape[1] == len(layout.numeric) and np.isfinite(block).all()
            else None
        )

    def _check_marks(self) -> None:
        if len(self.marks) > 1:
            (line, cell), (other_line, other) = self.marks[","], self.marks["."]
            raise ValueError(
                f"{self.path} has {cell!r} in line {line} and {other!r} in line {other_line}; use "
                "one decimal mark, and no thousands separators"
            )
        doubtful = self.marks.get(",") or (self.marks.get(".") if self.delimiter == ";" else None)
        if doubtful and not self.ungrouped:
            raise ValueError(
                f"{self.path}, line {doubtful[0]}: {doubtful[1]!r} may have a decimal mark or a "
                "thousands separator; save the file with commas between columns and decimal points"
            )

    def table(self) -> Table:
        self._check_marks()
        if self.skipped:
            warnings.warn(
                f"{self.path}, line {self.skipped[0]}: this row starts with # or %, so it is read "
                "as a comment; if it is data, remove that mark",
                stacklevel=2,
            )
        layout, values = self.layout, np.concatenate(self.blocks)
        assert self.first_row
        (line, cells), numbers = self.first_row, dict(zip(layout.numeric, values.T, strict=True))
        names = layout.names or []
        if len(names) + 1 == layout.width and 0 in numbers and counts_rows(numbers[0]):
            names = ["", *names]  # R leaves out the name of its row numbers
        columns = []
        for k, name in enumerate((names + [""] * self.width)[: self.width]):
            if k in numbers and layout.header and names and not name:
                if k == 0 or counts_rows(numbers[k]):
                    continue
                raise ValueError(
                    f"{self.path}: the header in line {layout.header[0]} does not match the "
                    f"{len(numbers)} columns of numbers, as column {k + 1} has no name"
                    + "; with decimal commas, part the columns by semicolons"
                    * (self.delimiter == "," and not self.marks)
                )
            fault = (
                self.faults.get(k)
                if k in numbers
                else f"line {line}, column {k + 1}: {_not_a_number(cells[k])}"
            )
            if k in numbers or name:
                columns.append(Column(name, numbers.get(k), fault, k not in self.filled))
        counting = not layout.header and [cells[k] for k in layout.numeric] == [
            str(k) for k in range(len(numbers))
        ]
        return Table(
            bool(names), columns, (line, self.whole) if counting and len(values) > 1 else None
        )


def _not_a_number(cell: str) -> str:
    if cell == UNCALCULATED:
        return "its formula was never calculated; open the workbook in a spreadsheet and save it"
    return f"{cell!r} is not a number" if cell else "the cell is empty"


def counts_rows(values: np.ndarray) -> bool:
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def read_csv(path: Path) -> Table:
    """Skips titles, comments and empty rows."""
    pieces = read_pieces(path)
    first = next(pieces, "")
    delimiter = _delimiter(first.split("\n"))
    pieces = _whole_records(itertools.chain([first], pieces), delimiter)
    try:
        lines = next(pieces).split("\n")
        if _STATED.fullmatch(lines[0].strip(" ")):
            lines[0] = ""
        head = _head(_split(lines, delimiter))
        numbers = _Numbers(path, head, delimiter)
        numbers.add_rows(head)
        done = head[-1][0]
        for text in itertools.chain(["\n".join(lines[done:])], pieces):
            numbers.add_text(text, done + 1)
            done += text.count("\n")
    except csv.Error as error:
        raise ValueError(f"{path} is not a CSV file: {error}; check its quotes") from None
    return numbers.table()


def read_cells(path: Path, cells: Iterable[Iterable[object]]) -> Table | None:
    """Reads a table from a sheet's rows, or returns None if it has no numbers."""
    texts = ([("" if cell is None else clean(str(cell))) for cell in row] for row in cells)
    rows = ((line, row) for line, row in enumerate(texts, 1) if any(row))
    head = _head(rows)
    try:
        numbers = _Numbers(path, head, "")
    except _NoNumbers:
        return None
    numbers.add_rows(head)
    while block := list(itertools.islice(rows, _HEAD)):
        numbers.add_rows(block)
    return numbers.table()
