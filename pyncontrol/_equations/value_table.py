"""A batch's coefficients and parameters as one matrix, read with as few operations as can be."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._devices import on_host
from .ranges import Columns, Ranges, shape_of, stack

_NUMBERS = {float, int, np.float64, np.float32}


class Rows(NamedTuple):
    values: np.ndarray  # [B,labels], finite
    single: bool  # whether the user gave no batch axis
    inside: bool  # whether all lie in their ranges


class _Place(NamedTuple):
    """For a name's array with some number of axes."""

    columns: int | slice
    shape: tuple[int, ...]  # of one member's value
    batched: bool


def _entry(first: int, size: int | None) -> list[_Place]:
    """By the number of axes."""
    shapes = [shape_of(size, ndim) for ndim in range(3 if size else 2)]
    return [
        _Place(slice(first, first + shape[0]) if shape else first, shape, ndim > len(shape))
        for ndim, shape in enumerate(shapes)
    ]


def _common(counts: set[int]) -> int:
    """The size of a batch with parts of those sizes, or 0 if they do not agree."""
    return 0 if len(others := counts - {1}) > 1 else others.pop() if others else 1


def _array(value: Any) -> np.ndarray | None:
    """None if it is no plain array of real numbers on the CPU, or if it carries a gradient."""
    kind = type(value)
    try:
        if kind is Tensor:
            value = value.numpy()
        elif kind in _NUMBERS or kind is list or kind is tuple:
            value = np.array(value)
        elif kind is not np.ndarray:
            return None
    except (RuntimeError, TypeError, ValueError):
        return None
    return value if value.dtype.kind in "fi" and value.itemsize <= 8 else None


class ValueTable:
    """Its columns are the labels of the groups, in their order. It explains no mistake: whatever
    it does not take is left to `Ranges.read`."""

    def __init__(self, *groups: Ranges) -> None:
        self.labels = [label for group in groups for label in group.labels]
        sizes = [sorted(group.sizes.items()) for group in groups]
        firsts = itertools.accumulate((size or 1 for own in sizes for _, size in own), initial=0)
        self._groups = [{name: _entry(next(firsts), size) for name, size in own} for own in sizes]
        self._low, self._high = np.concatenate([group.limits for group in groups], 1)[:, None]

    def read(self, *given: Any) -> Rows | None:
        """From a dict for each group."""
        parts, counts = [], set()
        for values, group in zip(given, self._groups, strict=True):
            if values is None and not group:
                continue
            if type(values) is not dict or len(values) != len(group):
                return None
            for name, places in group.items():
                array = _array(values.get(name))
                if array is None or array.ndim >= len(places):
                    return None
                columns, shape, batched = places[array.ndim]
                if array.shape[batched:] != shape:
                    return None
                if batched:
                    counts.add(len(array))
                parts.append((columns, array))
        if not (count := _common(counts)):
            return None
        matrix = np.empty((count, len(self.labels)))
        for columns, array in parts:
            matrix[:, columns] = array
        return self._rows(matrix, not counts)

    def gather(self, stated: Columns, single: bool) -> tuple[Rows, Tensor] | None:
        """From a column for each label; with the same as a tensor, through which gradients pass."""
        if not (count := _common({stated[label].shape[0] for label in self.labels})):
            return None
        matrix = stack(self.labels, stated, count)
        rows = self._rows(np.array(on_host(matrix), order="C"), single)
        return rows and (rows, matrix)

    def _rows(self, matrix: np.ndarray, single: bool) -> Rows | None:
        inside = np.count_nonzero(self.inside(matrix)) == matrix.size
        return Rows(matrix, single, inside) if inside or np.isfinite(matrix).all() else None

    def inside(self, matrix: np.ndarray) -> np.ndarray:
        """Whether each entry lies in its range."""
        return (matrix >= self._low) & (matrix <= self._high)

    def named(self, matrix: np.ndarray) -> list[dict[str, Tensor]]:
        """The dicts that give that matrix."""
        whole = torch.from_numpy(matrix)
        return [
            {name: whole[:, places[-1].columns] for name, places in group.items()}
            for group in self._groups
        ]
