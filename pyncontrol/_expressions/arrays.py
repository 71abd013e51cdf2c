"""Picks and rearranges the nodes of vectors and matrices, as NumPy does their numbers.

One entry alone is a scalar, so a scalar also serves as a vector or a matrix of size 1.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import graph
from .graph import Node


def whole(role: str, given: np.ndarray) -> int:
    if given.ndim or given.item().op != "number" or not float(given.item().data).is_integer():
        raise ArithmeticError(f"{role} must be one whole number that does not vary")
    return int(given.item().data)


def index(array: np.ndarray, places: Sequence[Sequence[np.ndarray | None]]) -> Any:
    """Returns the entries that an index, or a slice's start, stop and step, picks on each axis."""
    if not 0 < len(places) <= (array.ndim or 2):
        raise ArithmeticError("a vector takes one index, and a matrix one or two")
    array, picks = array if array.ndim else array.reshape([1] * len(places)), list[Any]()
    for place, size in zip(places, array.shape, strict=False):
        first, *rest = (None if n is None else whole("an index", n) for n in place)
        if rest and (rest[1] == 0 or not range(size)[slice(first, *rest)]):
            raise ArithmeticError(f"this slice takes none of the {size} entries")
        if not rest and first not in range(-size, size):
            raise ArithmeticError(f"there is no index {first}; they run from 0 to {size - 1}")
        picks.append(slice(first, *rest) if rest else first)
    return array[tuple(picks)]


def table(knots: np.ndarray, values: np.ndarray) -> tuple[list[float], list[Node]]:
    """Returns the checked columns of `interp`'s table."""
    if knots.ndim != 1 or knots.shape != values.shape:
        raise ArithmeticError("interp takes two or more knots, and a value for each")
    places = [knot.data for knot in knots if knot.op == "number"]
    if len(places) < len(knots) or any(a >= b for a, b in itertools.pairwise(places)):
        raise ArithmeticError("interp's knots must be numbers that increase")
    return places, values.tolist()


def _roll(vector: np.ndarray, shift: np.ndarray) -> np.ndarray:
    if vector.ndim > 1:
        raise ArithmeticError("roll takes a vector")
    return np.roll(vector, whole("roll's shift", shift) % vector.size)


def _trace(matrix: np.ndarray) -> Node:
    if matrix.ndim == 1 or len(set(matrix.shape)) > 1:
        raise ArithmeticError("trace takes a square matrix")
    return graph.add(*np.atleast_2d(matrix).diagonal())


def _diag(array: np.ndarray) -> np.ndarray:
    if array.ndim == 1:
        return np.where(np.eye(len(array), dtype=bool), array, np.array(graph.ZERO, object))
    return np.atleast_2d(array).diagonal()


REARRANGING: dict[str, Callable[..., Any]] = {
    "roll": _roll,
    "trace": _trace,
    "diag": _diag,
    "transpose": np.transpose,
}
