"""What the first rows of a table show: its header, where its data start, its kinds of column."""

import collections
import re
from typing import NamedTuple

NUMBER = re.compile(
    r"[+-]?(\d([\d.,]*\d)?\.?|[.,]\d+)([ed][+-]?\d+)?|[+-]?(nan|inf|infinity)", re.I | re.A
)
_DIGITS = r"(\d+\.?\d*|\.\d+)(e[+-]?\d+)?"
COMPLEX = re.compile(rf"\(?[+-]?({_DIGITS}\s*[+-]\s*)?{_DIGITS}[ij]\)?", re.I | re.A)
# What stands in place of a number: a spreadsheet's error, a mark of missing data, or a number with
# a unit or with groups of digits. A column of these is no column of text.
_SPOILT = re.compile(
    r"#[A-Z/0]+[!?]?|##+|Err:\d+|<?n/?a>?|null|none|missing|-+|\?|[$€£]?\s*\(?[+-]?\d[\d.,'’\s]*"
    r"(e[+-]?\d+)?\)?\s*(%|[$€£]|°?[a-z]{1,3})?",
    re.I,
)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+(e[+-]?\d+)?", re.I)
_AXIS = re.compile(r"x[ _]?\d*", re.I)
_COMMENT = re.compile(r"%|#(?![A-Z/0]+[!?]?$|#+$)")  # but not a spreadsheet's #N/A or ####
_UNIT = re.compile(r"\s*(\([^)]*\)|\[[^\]]*\]|@\s*[^\s=]+\s*=\s*\S+)")  # as in "u (K) @ t=0"
_UNNAMED = re.compile(r"Unnamed: \d+(\.\d+)?|__index_level_\d+__", re.I)  # by pandas

Row = tuple[int, list[str]]  # the number of its last line, and its cells


class Layout(NamedTuple):
    header: Row | None
    names: list[str] | None  # "" where a column has none
    first: int  # the line of the first row of data
    width: int
    numeric: list[int]  # the columns that hold numbers, or what stands in their place


def clean(cell: str) -> str:
    return cell.strip().lstrip("'").replace("−", "-")


def is_comment(cells: list[str]) -> bool:
    return bool(_COMMENT.match(cells[0]))


def _numbers_at(cells: list[str]) -> tuple[int, ...]:
    return tuple(k for k, cell in enumerate(cells) if _is_number(cell))


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or COMPLEX.fullmatch(cell))


def count_numbers(cells: list[str]) -> int:
    return 0 if is_comment(cells) else sum(map(_is_number, cells))


def _is_entry(cell: str) -> bool:
    return _is_number(cell) or bool(_SPOILT.fullmatch(cell))


def has_decimal_comma(cells: list[str]) -> bool:
    """Returns whether a row starts with such a number, and has a further entry."""
    return bool(_DECIMAL_COMMA.fullmatch(cells[0])) and any(map(_is_entry, cells[1:]))


class Labels:
    """Tells a label such as "#2" from a comment, by the usual shape of the given rows.

    A row that starts with a comment mark is data if the first column holds no numbers, and the row
    has its numbers where the others do. But it is commented out if it starts with "# " and then the
    label of another row.
    """

    def __init__(self, rows: list[Row]) -> None:
        plain = [cells for _, cells in rows if count_numbers(cells) > 1]
        marked = [cells for _, cells in rows if is_comment(cells) and len(_numbers_at(cells)) > 1]
        usual = plain or marked or [cells for _, cells in rows if count_numbers(cells)]
        shapes = collections.Counter((_numbers_at(cells), len(cells)) for cells in reversed(usual))
        self._labels = {cells[0] for cells in plain}
        self._columns, self._width = shapes.most_common(1)[0][0] if shapes else ((0,), 0)

    def resembles_data(self, cells: list[str]) -> bool:
        own, others = set(_numbers_at(cells)), set(self._columns) - {0}
        fits = own == others or (len(cells) == self._width and own & others)
        return bool(own and fits and len(cells) <= self._width + (not cells[-1]))

    def unmarked(self, row: Row) -> Row:
        """Returns the row, with its first cell in quotes if that would pass for a comment."""
        line, cells = row
        if not is_comment(cells) or cells[0].removeprefix("# ") in self._labels:  # commented out
            return row
        if 0 not in self._columns and self.resembles_data(cells):
            return line, [f'"{cells[0]}"', *cells[1:]]
        return row


def is_axis(name: str) -> bool:
    return bool(_AXIS.fullmatch(name))


def column_name(cell: str) -> str:
    """Returns a column's name without comment marks and units."""
    name = _UNIT.sub("", " ".join(cell.lstrip("#% ").split())).strip().strip('"')
    return "" if _UNNAMED.fullmatch(name) else name


def _names(cells: list[str], spaced: bool) -> list[str]:
    """If spaces part the cells, a unit or a comment mark has become a cell of its own."""
    return list(map(column_name, column_name(" ".join(cells)).split() if spaced else cells))


def _is_gap(cells: list[str]) -> bool:
    """Returns whether this is a row of data without a number, as opposed to a row of units or of
    dashes."""
    filled = [cell for cell in cells if cell]
    marks = all(map(_is_entry, filled)) and any(cell.strip("-") for cell in filled)
    return marks and not is_comment(cells)


def _start(rows: list[Row], spaced: bool) -> tuple[int | None, int]:
    """Returns the index of the header that names x, if there is one, and that of the first row of
    data."""
    counts = [count_numbers(cells) for _, cells in rows]
    first = next(n for n, count in enumerate(counts) if count >= min(2, max(counts)))
    for n in reversed(range(first)):
        if not counts[n] and any(map(is_axis, _names(rows[n][1], spaced))):
            return n, next(k for k in range(n + 1, first + 1) if counts[k] or _is_gap(rows[k][1]))
    # A title may hold a number. But in a row as wide as the data, it is a slip that must be named.
    while first and len(rows[first - 1][1]) == len(rows[first][1]):
        if not (counts[first - 1] or _is_gap(rows[first - 1][1])):
            break
        first -= 1
    return None, first


def find_layout(rows: list[Row], spaced: bool) -> Layout:
    """The rows are not empty, and one of them has a number."""
    header, first = _start(rows, spaced)
    counted = ["", *map(str, range(len(rows[first][1]) - 1))]
    if header is None and rows[first][1] == counted and len(rows) > first + 1:
        # pandas' header for unnamed columns, after that of its index.
        layout = find_layout(rows[first + 1 :], spaced)
        return layout._replace(header=rows[first], numeric=layout.numeric[1:])
    data = [cells for _, cells in rows[first:] if not is_comment(cells)]
    width = max(map(len, data))
    numeric = [k for k in range(width) if any(_is_entry(c[k]) for c in data if k < len(c))]
    if header is None and first and not spaced and len(numeric) > 1:
        above = _names(rows[first - 1][1], spaced) + [""] * width
        header = first - 1 if all(above[k] for k in numeric) else None
    names = None if header is None else _names(rows[header][1], spaced)
    return Layout(None if header is None else rows[header], names, rows[first][0], width, numeric)
