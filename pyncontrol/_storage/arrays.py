"""Opens a data file of any kind, as a table or as named arrays. Nothing is ever unpickled."""

import importlib
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .table_layout import column_name
from .tables import Column, Table, read_cells, read_csv

Arrays = dict[str, np.ndarray]  # an entry that is not numbers has the dtype object
_HDF5, _MATLAB_HEADER = b"\x89HDF", 512
_ENDING = re.compile(r"\.(?![eE]\d+$)[A-Za-z][A-Za-z0-9]{0,11}$")  # but not that of 1.e5
_REAL = 1e-9  # an imaginary part under this share of an array is rounding
_DAMAGED = (ValueError, TypeError, LookupError, OSError, EOFError, SyntaxError)
_DAMAGED += (zipfile.BadZipFile, zlib.error)  # type: ignore[assignment]


class _Understood(ValueError):
    """A fault that is not damage to the file."""


def names_a_file(text: str) -> bool:
    """No expression ends as a file's name does."""
    return bool(_ENDING.search(text.strip()))


def real(path: Path, name: str, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "c":
        small = np.abs(array.imag).max(initial=0) <= _REAL * np.abs(array).max(initial=0)
        array = array.real if small else array
    if array.dtype.kind not in "fiub":
        raise _Understood(f"{path}: {name} holds {array.dtype} entries, not real numbers")
    return array.astype(float, copy=False)


def _optional(module: str, path: Path) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"reading {path} needs {module.partition('.')[0]}, which the extra pyncontrol[files] "
            'has: in a clone, run `pip install ".[files]"`'
        ) from None


def _column(name: str, values: np.ndarray) -> Column:
    if values.dtype.kind not in "fiu":
        return Column(name, None, f"column {name} holds {values.dtype} entries, not real numbers")
    bad = np.flatnonzero(~np.isfinite(values))
    fault = f"row {bad[0] + 1}, column {name}: {values[bad[0]]} is not finite" if len(bad) else None
    return Column(name, values.astype(float), fault)


def _table(path: Path, array: np.ndarray) -> Table | Arrays:
    if array.dtype.names:
        return {name: array[name] for name in array.dtype.names}
    if array.ndim not in (1, 2) or not array.size:
        raise _Understood(
            f"{path} must hold a table with a row per point, but has shape {array.shape}"
        )
    rows = real(path, "the array", array).reshape(len(array), -1)
    return Table(False, [_column(str(k + 1), values) for k, values in enumerate(rows.T)])


def _numpy(path: Path) -> Table | Arrays:
    with path.open("rb") as file:
        loaded = np.load(file, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return _table(path, loaded)
        found = {}
        for name in loaded:
            try:
                found[name] = np.asarray(loaded[name])
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                found[name] = np.empty(0, object)
        return found


def _hdf5(path: Path) -> Arrays:
    """Each dataset goes by its own name, and by its whole path if another has that name too."""
    h5py, found = _optional("h5py", path), {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#"):
            kind = item.attrs.get("MATLAB_class")
            numbers = item.dtype.kind in "fiubc" and kind != b"char" and item.shape is not None
            array = np.asarray(item[()]) if numbers else np.empty(0, object)
            found[name] = array if kind is None else array.T  # MATLAB writes by columns

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    short = [name.rpartition("/")[2] for name in found]
    pairs = zip(short, found.items(), strict=True)
    return {own if short.count(own) == 1 else name: array for own, (name, array) in pairs}


def _matlab(path: Path) -> Arrays:
    with path.open("rb") as file:
        start = file.read(_MATLAB_HEADER + len(_HDF5))
        if start.startswith((_HDF5, b"MATLAB 7.3")) or start.endswith(_HDF5):
            return _hdf5(path)
        from scipy import io

        try:
            loaded = io.loadmat(file)
        except io.matlab.MatReadError as error:
            raise ValueError(error) from None
    return {name: np.asarray(value) for name, value in loaded.items() if not name.startswith("__")}


def _parquet(path: Path) -> Table:
    table = _optional("pyarrow.parquet", path).read_table(path)
    pairs = zip(map(column_name, table.column_names), table.columns, strict=True)
    columns = [_column(name, values.to_numpy()) for name, values in pairs if name]
    if not table.num_rows:
        raise _Understood(f"{path} has no row of numbers")
    return Table([c.name for c in columns] != [str(k) for k in range(len(columns))], columns)


def _workbook(path: Path) -> Table:
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:  # about its styles
        book = _optional("openpyxl", path).load_workbook(file, read_only=True, data_only=True)
        tables = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            try:
                tables[sheet.title] = read_cells(path, sheet.iter_rows(values_only=True))
            except ValueError as error:
                raise _Understood(error) from None
    found = {title: table for title, table in tables.items() if table}
    with_x = {
        title: t
        for title, t in found.items()
        if any(c.name[:1] in "xX" for c in t.columns if c.name)
    }
    if len(found := with_x or found) != 1:
        which = f"numbers in the sheets {list(found)}; keep one" if found else "no row of numbers"
        raise _Understood(f"{path} has {which}")
    return next(iter(found.values()))


_TEXT = (".csv", ".tsv", ".txt", ".dat")
_READERS: dict[str, Callable[[Path], Table | Arrays]] = {
    ".npy": _numpy,
    ".npz": _numpy,
    ".mat": _matlab,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".parquet": _parquet,
    ".xlsx": _workbook,
    ".xlsm": _workbook,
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
    try:
        return _READERS[suffix](path)
    except _Understood as error:
        raise ValueError(str(error)) from None
    except _DAMAGED as error:
        raise ValueError(
            f"{path} is damaged, or is not a {suffix} file of numbers: {error}"
        ) from None
