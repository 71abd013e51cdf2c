"""Named arrays in NumPy, HDF5 and MATLAB files. Each is read only when it is asked for, and nothing
is ever unpickled."""

import functools
import math
import zipfile
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from .reading import UnusableFile, check_expansion, explained, optional_module

_HDF5, _MATLAB_HEADER = b"\x89HDF", 512
_MATLAB_NUMBERS = {"double", "single", "logical"}
_MATLAB_NUMBERS |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_REAL = 1e-9  # an imaginary part under this share of an array is rounding


class Entry(NamedTuple):
    """An array in a file, before it is read."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    other: str = ""  # what it holds, if not numbers
    identity: Hashable = None  # the same for all the names that link to it
    in_struct: bool = False  # whether it is a field of a MATLAB struct

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def numbers(self, path: Path, name: str) -> np.ndarray:
        """Returns its values in float64, or in complex128 if they are not real."""
        if self.other:
            raise UnusableFile(f"{path}: {name} holds {self.other} entries, not real numbers")
        check_expansion(path, name, 8 * self.size)
        with explained(path):
            array = np.asarray(self.load())
        if array.dtype.kind == "c":
            largest = np.abs(array).max(initial=0)
            array = array.real if np.abs(array.imag).max(initial=0) <= _REAL * largest else array
        return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


Arrays = dict[str, Entry]


def _other(dtype: np.dtype) -> str:
    return "" if dtype.kind in "fiubc" else str(dtype)


def _loaded(array: np.ndarray) -> Entry:
    return Entry(array.shape, lambda: array, _other(array.dtype))


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    return shape, dtype


def _npz_member(path: Path, member: str) -> np.ndarray:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return npy.read_array(file, allow_pickle=False)


def read_numpy(path: Path) -> Entry | Arrays:
    """Returns the one array of a .npy file, its named fields, or the arrays of an archive."""
    with path.open("rb") as file:
        if file.read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX:
            file.seek(0)
            shape, dtype = _npy_header(file)
            check_expansion(path, "the array", math.prod(shape) * dtype.itemsize)
            array = np.load(path, allow_pickle=False)
            return {name: _loaded(array[name]) for name in dtype.names or ()} or _loaded(array)
    found = {}
    with zipfile.ZipFile(path) as archive:
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as stream:
                shape, dtype = _npy_header(stream)
            load = functools.partial(_npz_member, path, member)
            found[member.removesuffix(".npy")] = Entry(shape, load, _other(dtype))
    return found


def _by_short_names(found: Arrays) -> Arrays:
    """Names each array without its groups, unless a different array has that name too."""
    owners: dict[str, set[Hashable]] = {}
    for name, entry in found.items():
        owners.setdefault(name.rpartition("/")[2], set()).add(entry.identity or name)
    return {
        short if len(owners[short := name.rpartition("/")[2]]) == 1 else name: entry
        for name, entry in found.items()
    }


def _matlab_class(item: Any) -> str:
    return np.bytes_(item.attrs.get("MATLAB_class", b"")).decode()


def _hdf5_values(path: Path, name: str) -> np.ndarray:
    """Reads a dataset, and unpacks it by the conventions of MATLAB and of netCDF."""
    with optional_module("h5py", path).File(path, "r") as file:
        dataset = file[name]
        check_expansion(path, name, 8 * math.prod(dataset.chunks or ()))
        array, attributes = np.asarray(dataset[()]), dataset.attrs
        if array.dtype.names:
            array = array["real"] + 1j * array["imag"]
        for mark in ("_FillValue", "missing_value"):
            if mark in attributes:
                array = np.where(np.isin(array, attributes[mark]), np.nan, array)
        scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
        array = array * np.full(1, scale, float) + np.full(1, offset, float)
        array = array.reshape(dataset.shape)
        return array.T if _matlab_class(dataset) else array  # MATLAB writes by columns


def _hdf5_entry(path: Path, name: str, dataset: Any) -> Entry:
    kind, load = _matlab_class(dataset), functools.partial(_hdf5_values, path, name)
    if dataset.shape is None or dataset.attrs.get("MATLAB_empty", 0):  # it holds its own shape
        return _loaded(np.empty(0))
    other = "" if dataset.dtype.names == ("real", "imag") else _other(dataset.dtype)
    if kind and kind not in _MATLAB_NUMBERS:
        other = kind
    return Entry(dataset.shape[:: -1 if kind else 1], load, other, hash(dataset.id))


def _broken_link(path: Path, name: str) -> np.ndarray:
    raise UnusableFile(f"{path}: {name} is a link to something that cannot be found")


def read_hdf5(path: Path) -> Arrays:
    h5py, found = optional_module("h5py", path), {}
    with h5py.File(path, "r") as file:
        groups, seen = [("", file)], {file["/"]}
        for prefix, group in groups:
            for key in (key for key in group if not key.startswith("#")):
                name, item = prefix + key, group.get(key)
                if item is None:
                    found[name] = Entry((0,), functools.partial(_broken_link, path, name))
                elif isinstance(item, h5py.Dataset):
                    in_struct = _matlab_class(group) == "struct"
                    found[name] = _hdf5_entry(path, name, item)._replace(in_struct=in_struct)
                elif "MATLAB_sparse" in item.attrs:
                    found[name] = Entry((), lambda: np.empty(0), "sparse")
                elif isinstance(item, h5py.Group) and item not in seen:
                    seen.add(item)
                    groups.append((name + "/", item))
    return _by_short_names(found)


def _struct_fields(name: str, value: np.ndarray) -> Iterator[tuple[str, Entry]]:
    """Yields the fields of one struct, and those of the structs inside it."""
    for field in value.dtype.names or () if value.size == 1 else ():
        part = np.asarray(value[field].item())
        yield from _struct_fields(f"{name}/{field}", part)
        if not part.dtype.names:
            yield f"{name}/{field}", _loaded(part)._replace(in_struct=True)


def read_matlab(path: Path) -> Arrays:
    with path.open("rb") as file:
        start = file.read(_MATLAB_HEADER + len(_HDF5))
    if start.startswith((_HDF5, b"MATLAB 7.3")) or start.endswith(_HDF5):
        return read_hdf5(path)
    from scipy import io  # it takes long to import

    def load(name: str) -> np.ndarray:
        return io.loadmat(path, variable_names=[name])[name]

    found: Arrays = {}
    try:
        for name, shape, kind in io.whosmat(path):
            if kind == "struct" and math.prod(shape) == 1:
                found.update(_struct_fields(name, load(name)))
            elif not name.startswith("__"):
                other = "" if kind in _MATLAB_NUMBERS else kind
                found[name] = Entry(shape, functools.partial(load, name), other)
    except io.matlab.MatReadError as error:
        raise ValueError(error) from None
    return _by_short_names(found)
