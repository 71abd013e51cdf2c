"""Points, and values at them, from .npy, .npz, .mat and CSV files."""

import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._storage.tables import Table, read_table
from .samples import Samples

SUFFIXES = (".npy", ".npz", ".mat", ".csv", ".tsv", ".txt", ".dat")
_VALUE_NAMES = ("values", "u0", "g", "u")
Named = dict[str, np.ndarray]


def _real(path: Path, name: str, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "c" and np.abs(array.imag).max(initial=0) <= 1e-9 * np.abs(array).max(
        initial=0
    ):
        array = array.real
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{path}: {name} holds {array.dtype} entries, not real numbers")
    return array.astype(float)


def _open(path: Path) -> Table | Named:
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"cannot read {path}: data files end in {', '.join(SUFFIXES)}")
    if path.suffix.lower() not in SUFFIXES[:3]:
        return read_table(path)
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    from scipy import io

    try:
        with path.open("rb") as file:
            loaded = (
                io.loadmat(file)
                if path.suffix.lower() == ".mat"
                else np.load(file, allow_pickle=False)
            )
            if not isinstance(loaded, np.ndarray):
                return {
                    k.lower(): np.asarray(v) for k, v in loaded.items() if not k.startswith("__")
                }
    except NotImplementedError:
        raise ValueError(f"{path} is a MATLAB 7.3 file; save it with save(..., '-v7')") from None
    except (
        ValueError,
        TypeError,
        IndexError,
        OSError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
        io.matlab.MatReadError,
    ) as error:
        raise ValueError(
            f"{path} is damaged, or is not a {path.suffix} file of numbers: {error}"
        ) from None
    if loaded.dtype.names:
        return {name.lower(): loaded[name] for name in loaded.dtype.names}
    if loaded.ndim not in (1, 2) or not loaded.size:
        raise ValueError(
            f"{path} must hold a table with a row per point, but has shape {loaded.shape}"
        )
    return Table(None, _real(path, "the array", loaded).reshape(len(loaded), -1))


def _axis_names(names: Sequence[str], dim: int) -> list[str] | None:
    """The names of the coordinates: x1 to xd, or x, y and z."""
    plain = {re.sub(r"^x[ _]", "x", name): name for name in names}
    for wanted in ([f"x{k + 1}" for k in range(dim)], list("xyz"[:dim])):
        if len(wanted) == dim and all(name in plain for name in wanted):
            return [plain[name] for name in wanted]
    return None


def _from_table(path: Path, table: Table, dim: int) -> tuple[np.ndarray, Named]:
    names, values = table
    if values.shape[1] < dim:
        raise ValueError(f"{path} has {values.shape[1]} columns, but points have {dim} coordinates")
    if names is None:
        if values.shape[1] > 4 * len(values) and len(values) <= dim + 1:
            raise ValueError(
                f"{path} has shape {values.shape}; it needs a row per point, so transpose it"
            )
        return values[:, :dim], {
            f"column {k + 1}": values[:, k] for k in range(dim, values.shape[1])
        }
    axes = _axis_names(names, dim)
    if axes is None or len(set(names)) < len(names):
        wanted = "x" if dim == 1 else f"x1 to x{dim}"
        raise ValueError(f"{path} has the columns {names}; it needs {wanted}, and no name twice")
    columns = dict(zip(names, values.T, strict=True))
    return np.stack([columns.pop(name) for name in axes], 1), columns


def _from_arrays(path: Path, arrays: Named, dim: int) -> tuple[np.ndarray, Named]:
    axes = _axis_names(list(arrays), dim)
    if axes:
        parts = [_real(path, name, arrays.pop(name)) for name in axes]
        if len({part.shape for part in parts}) > 1 or (dim == 1 and parts[0].squeeze().ndim > 1):
            raise ValueError(f"{path}: {axes} must each hold one coordinate of every point")
        grid = parts[0].shape  # as from meshgrid
        rest = {name: a.ravel() if a.shape == grid else a for name, a in arrays.items()}
        return np.stack([part.ravel() for part in parts], 1), rest
    if "x" not in arrays:
        raise ValueError(f"{path} has the arrays {list(arrays)}, but no x for the points")
    x = _real(path, "x", arrays.pop("x"))
    if x.ndim != 2 or dim not in x.shape:
        raise ValueError(f"{path}: x must have shape [N, {dim}], but has {list(x.shape)}")
    return x if x.shape[1] == dim else x.T, arrays


def read_points(path: Path, dim: int) -> np.ndarray:
    found = _open(path)
    x, rest = (
        _from_table(path, found, dim)
        if isinstance(found, Table)
        else _from_arrays(path, found, dim)
    )
    if isinstance(found, Table) and found.names is None and rest:
        raise ValueError(f"{path} has {dim + len(rest)} columns, but points have {dim} coordinates")
    return x


def read_samples(path: Path, dim: int, field: str, alone: bool) -> Samples:
    """One field's values. If it is the problem's only one, they need not bear its name."""
    found = _open(path)
    table = isinstance(found, Table)
    x, rest = (
        _from_table(path, found, dim)
        if isinstance(found, Table)
        else _from_arrays(path, found, dim)
    )
    if stray := [name for name in rest if table and re.fullmatch(r"x[ _]?\d+|t|time", name)]:
        raise ValueError(
            f"{path} has a column {stray[0]}, but here g depends on {dim} coordinate(s) alone"
        )
    if table and set(rest) > {"y"}:
        raise ValueError(
            f"{path} has a column y, which may be a coordinate or a value; rename or remove it"
        )
    names = [name for name in (field.lower(), *(_VALUE_NAMES if alone else ())) if name in rest][:1]
    if not names and alone:
        names = [name for name, a in rest.items() if len(x) in a.shape]
    if not names or (len(names) > 1 and not table):
        raise ValueError(
            f"{path} has {list(rest)} besides the points; it needs values named {field}"
        )
    values = np.stack([_real(path, name, rest[name]) for name in names])
    values = values[0].squeeze() if len(names) == 1 and len(x) > 1 else values
    if not table and values.ndim == 2 and len(values) == len(x):
        if values.shape[1] == len(x):
            raise ValueError(
                f"{path}: {names[0]} is square, so its rows may be points or initial values"
            )
        values = values.T
    try:
        return Samples(x, values)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
