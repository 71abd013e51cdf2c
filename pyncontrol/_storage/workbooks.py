"""The table in an Excel workbook."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .reading import UnusableFile, check_expansion, optional_module
from .tables import UNCALCULATED, Table, read_cells

_ALWAYS_ALLOWED = 16_000_000  # bytes; a workbook is read far more slowly than an array
_CELL_BYTES = 8  # that each cell up to a row's last counts for, even if it is empty
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_TO_RECALCULATE = re.compile(rb"fullCalcOnLoad=[\"'](1|true)")


def _rows(path: Path, sheet: Any, values_only: bool) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs state them wrongly
    size = 0
    for row in sheet.iter_rows(values_only=values_only):
        size += _CELL_BYTES * max(len(row), 1)
        if size > _ALWAYS_ALLOWED:
            check_expansion(path, f"the sheet {sheet.title}", size, _ALWAYS_ALLOWED)
        yield row


def _results(path: Path, sheet: Any, formulas: Any, to_recalculate: bool) -> list[list[Any]]:
    """Returns a sheet's values, with a mark for each formula that has no result.

    A program that cannot calculate stores no result, or stores 0 and asks for a recalculation.
    """
    rows: list[list[Any]] = []
    by_column: dict[int, list[int]] = {}  # the rows that have a formula
    for cells, sources in zip(_rows(path, sheet, False), _rows(path, formulas, False), strict=True):
        rows.append([cell.value for cell in cells])
        for k in (k for k, source in enumerate(sources) if source.data_type == "f"):
            by_column.setdefault(k, []).append(len(rows) - 1)
            if cells[k].value is None and cells[k].data_type == "n":
                rows[-1][k] = UNCALCULATED
    for k, lines in by_column.items():
        if to_recalculate and not any(rows[n][k] for n in lines):
            for n in lines:
                rows[n][k] = UNCALCULATED
    return rows


def read_workbook(path: Path) -> Table:
    openpyxl = optional_module("openpyxl", path)
    with zipfile.ZipFile(path) as archive:
        parts = [part for part in archive.infolist() if part.filename.endswith((".xml", ".rels"))]
        check_expansion(path, "it", sum(part.file_size for part in parts), _ALWAYS_ALLOWED)
        has_formulas, to_recalculate = (
            any(pattern.search(archive.read(part)) for part in parts if name in part.filename)
            for pattern, name in ((_FORMULA, "worksheets"), (_TO_RECALCULATE, "workbook"))
        )
    found = {}
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", module="openpyxl")  # about its styles
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        formulas = openpyxl.load_workbook(file, read_only=True) if has_formulas else None
        for sheet in book.worksheets:
            rows = (
                _results(path, sheet, formulas[sheet.title], to_recalculate)
                if formulas
                else _rows(path, sheet, True)
            )
            try:
                if table := read_cells(path, rows):
                    found[sheet.title] = table
            except ValueError as error:
                raise UnusableFile(error) from None
    with_x = {
        title: table
        for title, table in found.items()
        if any(column.name.startswith(("x", "X")) for column in table.columns)
    }
    if len(found := with_x or found) != 1:
        which = f"numbers in the sheets {list(found)}; keep one" if found else "no row of numbers"
        raise UnusableFile(f"{path} has {which}")
    return next(iter(found.values()))
