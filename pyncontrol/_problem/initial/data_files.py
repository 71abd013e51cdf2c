"""Points, and values at them, from a data file's columns or arrays."""

import itertools
import math
import re
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from ..._storage.arrays import Arrays
from ..._storage.data import open_data
from ..._storage.tables import Column, Table, counts_rows
from ..samples import Samples

_VALUE_NAMES = ("values", "u0", "g", "u")
_ROW_NAMES = re.compile(r"index|idx|id|i|n|no\.?|nr\.?|row|node|point|level_0", re.I)
_COORDINATE = re.compile(r"x[ _]?\d+|t|time", re.I)


def _find(path: Path, names: Collection[str], wanted: str) -> str | None:
    """Returns an exact match, or else the only one in another case."""
    close = [name for name in names if name.lower() == wanted.lower()]
    close = [name for name in close if name == wanted] or close
    if len(close) > 1:
        raise ValueError(
            f"{path} has {close}, and only one may stand for {wanted}; rename the others"
        )
    return close[0] if close else None


def _axis_names(path: Path, names: Sequence[str], dim: int) -> list[str] | None:
    """Returns the names of the coordinates: x1 to xd, or x, y and z."""
    plain = [re.sub(r"^([xX])[ _]", r"\1", name) for name in names]
    for wanted in ([f"x{k + 1}" for k in range(dim)], list("xyz"[:dim])):
        found = [_find(path, plain, name) for name in wanted]
        if len(found) == dim and all(found):
            return [names[plain.index(name or "")] for name in found]
    return None


def _value_name(
    path: Path, names: Collection[str], field: str, others: Collection[str]
) -> str | None:
    """`others` are the fields that come from the same file."""
    own = [name for name in names if name not in others]
    for wanted in (field, *(() if others else _VALUE_NAMES)):
        if found := _find(path, own, wanted):
            return found
    return None


def _sound(path: Path, columns: Sequence[Column]) -> np.ndarray:
    """Returns the checked columns, as [len(columns),N]."""
    if faults := [column.fault for column in columns if column.fault]:
        first = min(faults, key=lambda fault: [int(n) for n in re.findall(r"\d+", fault)[:2]])
        raise ValueError(f"{path}, {first}")
    return np.stack([column.values for column in columns if column.values is not None])


def _real(path: Path, coordinates: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(coordinates) and coordinates.imag.any():
        raise ValueError(f"{path}: the coordinates are complex, and not real numbers")
    return coordinates.real


def _without_header(path: Path, table: Table, dim: int) -> list[Column]:
    """Returns the columns, without a first row that is pandas' header 0, 1, …"""
    columns = table.columns
    if table.counting is None:
        return columns
    (line, whole), x = table.counting, _sound(path, columns[:dim]).T
    if (x[1:] == x[0]).all(1).any():  # its point comes again
        return [c._replace(values=c.values[1:]) for c in columns if c.values is not None]
    if not whole:
        raise ValueError(
            f"{path}, line {line}: this may be a row of data, or the header that pandas gives "
            "unnamed columns. Name the columns, as in x,u"
        )
    return columns


def _split_table(path: Path, table: Table, dim: int) -> tuple[np.ndarray, list[Column]]:
    """Returns the points [N,d], and the other columns."""
    columns = table.columns
    if len(columns) < dim:
        raise ValueError(f"{path} has {len(columns)} columns, but points have {dim} coordinates")
    if not table.named:
        columns = _without_header(path, table, dim)
        x = _sound(path, columns[:dim]).T
        if len(columns) > 4 * len(x) and len(x) <= dim + 1:
            shape = len(x), len(columns)
            raise ValueError(f"{path} has shape {shape}; it needs a row per point, so transpose it")
        return _real(path, x), columns[dim:]
    names = [column.name for column in columns]
    if (axes := _axis_names(path, names, dim)) is None:
        wanted = "x" if dim == 1 else f"x1 to x{dim}"
        raise ValueError(f"{path} has the columns {names}; it needs {wanted}")
    x = _sound(path, [columns[names.index(name)] for name in axes]).T
    return _real(path, x), [column for column in columns if column.name not in axes]


def _parts_joined(columns: list[Column]) -> list[Column]:
    """Makes one complex column u of each pair u.real and u.imag."""
    by_name, joined = {column.name: column for column in columns}, []
    for column in columns:
        whole, _, part = column.name.rpartition(".")
        real, imag = by_name.get(whole + ".real"), by_name.get(whole + ".imag")
        if part not in ("real", "imag") or not (real and imag):
            joined.append(column)
        elif column is real:
            values = None
            if real.values is not None and imag.values is not None:
                values = real.values + 1j * imag.values
            joined.append(Column(whole, values, real.fault or imag.fault))
    return joined


def _table_values(
    path: Path, rest: list[Column], dim: int, field: str, others: Collection[str]
) -> np.ndarray:
    """Returns a table's values, as [N] or [B,N]."""
    own = _value_name(path, [column.name for column in rest], field, others)
    numeric = [c for c in rest if c.values is not None and c.name not in (own, *others)]
    stray = [c.name for c in numeric if _COORDINATE.fullmatch(c.name)]
    candidates = {c.name for c in numeric if not (c.is_index or _ROW_NAMES.fullmatch(c.name))}
    if stray and (own or {*stray, *candidates} != {"T"}):  # T alone is a temperature
        raise ValueError(
            f"{path} has a column {stray[0]}, but here g depends on {dim} coordinate(s) alone"
        )
    if len(numeric) + bool(own) > 1 and any(c.name.lower() == "y" for c in numeric):
        raise ValueError(
            f"{path} has a column y, which may be a coordinate or a value; rename or remove it"
        )
    if own:
        for column in numeric:
            if column.values is not None and np.isnan(column.values).all():
                warnings.warn(f"{path}, {column.fault}; the column is not used", stacklevel=2)
        return _sound(path, [column for column in rest if column.name == own])[0]
    chosen = [c for c in rest if (c.values is not None or c.empty) and not c.is_index]
    chosen = [
        c
        for c in chosen
        if not (_ROW_NAMES.fullmatch(c.name) and c.values is not None and counts_rows(c.values))
    ]
    chosen = chosen or [column for column in rest if column.values is None]
    if others or not chosen:
        names = [column.name for column in rest]
        raise ValueError(f"{path} has {names} besides the points; it needs values named {field}")
    values = _sound(path, chosen)
    return values[0] if len(values) == 1 else values


def _axis_arrays(path: Path, arrays: Arrays, dim: int) -> list[str]:
    """Returns the names of the arrays that hold the coordinates, followed by any that repeat them.
    It is empty if there are none."""
    if axes := _axis_names(path, list(arrays), dim):
        # Beside the vectors x and y, the meshgrid X and Y leaves no doubt about the order.
        upper = [name.upper() for name in axes]
        ranks = {sum(n > 1 for n in arrays[name].shape) if name in arrays else 0 for name in upper}
        return upper + axes if ranks == {dim} != {1} else axes
    return [name] if (name := _find(path, arrays, "x")) else []


def _scopes(arrays: Arrays) -> tuple[Arrays, Arrays]:
    """Returns where to look in turn: among a file's variables, and then in its structs too."""
    return {name: entry for name, entry in arrays.items() if not entry.in_struct}, arrays


def _coordinates(path: Path, arrays: Arrays, dim: int) -> tuple[list[np.ndarray], list[str]]:
    """Returns an array for each axis, and the names of the file's arrays that gave them."""
    names = next(filter(None, (_axis_arrays(path, some, dim) for some in _scopes(arrays))), None)
    if not names:
        raise ValueError(f"{path} has the arrays {list(arrays)}, but no x for the points")
    axes = [_real(path, arrays[name].numbers(path, name)) for name in names[:dim]]
    if len(axes) == dim:
        return axes, names
    (x,) = axes
    if x.ndim < 2 or dim not in (x.shape[-1], x.shape[0]):
        raise ValueError(f"{path}: x must have shape [N, {dim}], but has {list(x.shape)}")
    return list(np.moveaxis(x, -1, 0) if x.shape[-1] == dim else x), names


def _grid(
    path: Path, axes: list[np.ndarray], name: str, values: np.ndarray
) -> list[np.ndarray] | None:
    """If the values lie on the grid of these vectors, returns each coordinate, on the grid's
    shape."""
    dim, sizes = len(axes), [axis.size for axis in axes]
    found: list[tuple[int, ...]] = []
    if values.ndim not in (dim, dim + 1) or dim == 1:
        return None
    for shape in dict.fromkeys([values.shape[-dim:], values.shape[:dim]]):
        if sorted(shape) == sorted(sizes):
            # Of the orders that fit, two are enough to show a doubt.
            places = [[k for k in range(dim) if sizes[k] == size] for size in shape]
            orders = (order for order in itertools.product(*places) if len(set(order)) == dim)
            found += itertools.islice(orders, 2)
    symmetric = (
        values.ndim == dim == 2 and len(found) > 1 and np.allclose(values, values.T, 1e-12, 0)
    )
    if len(found) > 1 and not symmetric:
        raise ValueError(
            f"{path}: {name} has shape {list(values.shape)}, so the order of its axes is "
            "ambiguous. Save each coordinate in that shape too, as meshgrid gives them"
        )
    if not found:
        return None
    mesh = np.meshgrid(*[axes[k].ravel() for k in found[0]], indexing="ij")
    return [mesh[found[0].index(k)] for k in range(dim)]


def _mesh(
    path: Path, axes: list[np.ndarray], name: str = "", values: np.ndarray | None = None
) -> list[np.ndarray]:
    """Returns the coordinates, all of one shape: that of scattered points, or of a grid."""
    if all(axis.size == max(axis.shape, default=1) for axis in axes):
        sparse = (
            len({axis.shape.index(axis.size) for axis in axes if axis.ndim == len(axes)})
            == len(axes)
            > 1
        )
        if sparse and (
            values is None
            or np.broadcast_shapes(*(a.shape for a in axes)) in (values.shape, values.shape[1:])
        ):
            return list(np.broadcast_arrays(*axes))
        if values is not None and (mesh := _grid(path, axes, name, values.squeeze())):
            return mesh
        axes = [axis.ravel() for axis in axes]
    if len({axis.shape for axis in axes}) > 1 or (len(axes) == 1 and axes[0].ndim > 1):
        shapes = [list(axis.shape) for axis in axes]
        against = "" if values is None else f", and {name} has {list(values.shape)}"
        raise ValueError(
            f"{path}: the coordinates have the shapes {shapes}{against}; each must hold one "
            "coordinate of every point, or one axis of a grid"
        )
    return axes


def _value_array(
    path: Path, rest: Arrays, counts: Sequence[int], field: str, others: Collection[str]
) -> str:
    """Returns the name of the values: the field's, or that of the only array that fits."""
    for scope in _scopes(rest):
        fitting = {
            entry.identity or name: name
            for name, entry in scope.items()
            if not entry.other and entry.size and any(entry.size % n == 0 for n in counts if n)
        }
        if name := _value_name(path, scope, field, others):
            return name
        if len(fitting) == 1 and not others:
            return fitting.popitem()[1]
    raise ValueError(f"{path} has {list(rest)} besides the points; it needs values named {field}")


def _array_values(
    path: Path, arrays: Arrays, dim: int, field: str, others: Collection[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the points [N,d], and the values [N] or [B,N]."""
    axes, names = _coordinates(path, arrays, dim)
    taken = {arrays[name].identity or name for name in names}
    rest = {name: entry for name, entry in arrays.items() if (entry.identity or name) not in taken}
    counts = axes[0].size, math.prod(axis.size for axis in axes)
    name = _value_array(path, rest, counts, field, others)
    values = rest[name].numbers(path, name)
    if not values.size:
        raise ValueError(f"{path}: {name} is empty")
    apart = len(names) > 1  # the columns of one array x are points, and no grid
    mesh = _mesh(path, axes, name, values if apart else None)
    x = np.stack([axis.ravel() for axis in mesh], 1)
    grid = mesh[0].squeeze().shape
    values = values.squeeze()
    first, last = values.shape[1:] == grid, values.shape[:-1] == grid
    if first and last and values.shape != grid:
        raise ValueError(f"{path}: {name} is square, so its rows may be points or initial values")
    if values.shape == grid or first or last:
        values = np.moveaxis(values, -1, 0) if last and values.shape != grid else values
        return x, values.reshape(*values.shape[: values.ndim - len(grid)], len(x))
    return x, values


def read_points(path: Path, dim: int) -> np.ndarray:
    found = open_data(path)
    if not isinstance(found, Table):
        return np.stack(
            [axis.ravel() for axis in _mesh(path, _coordinates(path, found, dim)[0])], 1
        )
    x, rest = _split_table(path, found, dim)
    if not found.named and rest:
        raise ValueError(f"{path} has {dim + len(rest)} columns, but points have {dim} coordinates")
    return x


def read_samples(
    path: Path, dim: int, field: str, others: Collection[str] = (), is_complex: bool = False
) -> Samples:
    """Returns one field's values. Unless `others` come from the same file, they need not bear its
    name."""
    found = open_data(path)
    if isinstance(found, Table):
        x, rest = _split_table(path, found, dim)
        values = _table_values(path, _parts_joined(rest), dim, field, others)
    else:
        x, values = _array_values(path, found, dim, field, others)
    if not is_complex and np.iscomplexobj(values) and values.imag.any():
        raise ValueError(f"{path}: the values are complex, but the PDE's fields are real")
    try:
        return Samples(x, values if is_complex else values.real)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
