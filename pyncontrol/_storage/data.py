"""Opens a data file of any kind, as a table or as named arrays."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .arrays import Arrays, Entry, read_hdf5, read_matlab, read_numpy
from .reading import UnusableFile, check_expansion, explained, optional_module
from .table_layout import column_name
from .tables import Column, Table, read_csv
from .workbooks import read_workbook

_ENDING = re.compile(r"\.(?![eE]\d+$)[A-Za-z][A-Za-z0-9]{0,11}$")  # but not that of 1.e5


def names_a_file(text: str) -> bool:
    """Returns whether the text ends as a file's name does, which no expression can."""
    return bool(_ENDING.search(text.strip()))


def _column(name: str, values: np.ndarray) -> Column:
    bad = np.flatnonzero(~np.isfinite(values))
    fault = f"row {bad[0] + 1}, column {name}: {values[bad[0]]} is not finite" if len(bad) else None
    return Column(name, values, fault)


def _numpy(path: Path) -> Table | Arrays:
    if not isinstance(found := read_numpy(path), Entry):
        return found
    if len(found.shape) not in (1, 2) or not found.size:
        raise UnusableFile(
            f"{path} must hold a table with a row per point, but has shape {found.shape}"
        )
    rows = found.numbers(path, "the array").reshape(found.shape[0], -1)
    return Table(False, [_column(str(k + 1), values) for k, values in enumerate(rows.T)])


def _parquet(path: Path) -> Table:
    """Reads the columns of numbers, and none of the others."""
    parquet, arrow = optional_module("pyarrow.parquet", path), optional_module("pyarrow", path)
    with parquet.ParquetFile(path) as file:
        schema, count = file.schema_arrow, file.metadata.num_rows
        if not count:
            raise UnusableFile(f"{path} has no row of numbers")
        kinds = arrow.types.is_integer, arrow.types.is_floating, arrow.types.is_decimal
        types = {field.name: getattr(field.type, "value_type", field.type) for field in schema}
        numeric = [
            field.name
            for field in schema
            if not field.type.num_fields and any(kind(types[field.name]) for kind in kinds)
        ]
        indices = (schema.pandas_metadata or {}).get("index_columns", ())
        check_expansion(path, "its numbers", 8 * count * (len(numeric) + len(indices)))
        table = file.read(list(dict.fromkeys(numeric)))
    columns = []
    for stored in (name for name in schema.names if column_name(name)):
        name = column_name(stored)
        column = Column(name, None, f"column {name} holds {types[stored]} entries, not numbers")
        if stored in numeric:
            column = _column(name, table[stored].cast(arrow.float64(), safe=False).to_numpy())
        columns.append(column._replace(is_index=stored in indices))
    names = [column.name for column in columns if not column.is_index]
    if names == [str(k) for k in range(len(names))] and not any(
        column.is_index and column.name.lower() in ("x", "x1") for column in columns
    ):
        return Table(False, [column for column in columns if not column.is_index])
    for index in indices:  # pandas stores a range by its ends alone
        if isinstance(index, dict) and index["name"]:
            values = index["start"] + index["step"] * np.arange(count, dtype=float)
            columns.append(Column(column_name(str(index["name"])), values, None, is_index=True))
    return Table(True, columns)


_TEXT = (".csv", ".tsv", ".txt", ".dat")
_READERS: dict[str, Callable[[Path], Table | Arrays]] = {
    ".npy": _numpy,
    ".npz": _numpy,
    ".mat": read_matlab,
    ".h5": read_hdf5,
    ".hdf5": read_hdf5,
    ".parquet": _parquet,
    ".xlsx": read_workbook,
    ".xlsm": read_workbook,
}


def open_data(path: Path) -> Table | Arrays:
    suffix = path.suffix.lower()
    if suffix in _TEXT:
        return read_csv(path)
    if suffix not in _READERS:
        raise ValueError(
            f"cannot read {path}: {suffix or 'such'} files are not read. Data files end in "
            f"{', '.join([*_TEXT, *_READERS])}; or load the numbers yourself, into pc.Samples"
        )
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    with explained(path):
        return _READERS[suffix](path)
