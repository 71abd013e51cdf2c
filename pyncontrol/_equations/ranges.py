"""Named numbers that vary over a range: a family's coefficients, and a PDE's parameters."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._devices import on_host
from .._expressions import graph
from .._expressions.syntax import check_name

Columns = dict[str, Tensor]  # by label, each [B,1] or [1,1]
Shape = tuple[int, ...]  # of one member's value: a number, a vector or a matrix
# The one coefficient of a family that has none. It is always 0, and only counts the members.
PLACEHOLDER = "(member)"
_MOST_SIZE = 4096
_SLACK = 1e-6  # of an end's size: float32 may round a value past it


def labels(name: str, shape: Shape) -> list[str]:
    """Returns a name for each entry, row by row."""
    return [f"{name}{list(index)}" for index in np.ndindex(shape)] if shape else [name]


class Stated:
    """The values [B,L] that a caller has given, by label. It is a copy, through which gradients
    pass."""

    def __init__(self, labels: list[str], matrix: Tensor) -> None:
        self.labels, self.matrix = labels, matrix

    @classmethod
    def of(cls, *groups: Mapping[str, Tensor]) -> "Stated":
        """Joins values that are each [B,*shape], where B may be 1. Each group is sorted."""
        named = [pair for group in groups for pair in sorted(group.items())]
        count = common_count({name: value.shape[0] for name, value in named}) or 1
        parts = [v if v.ndim < 3 else v.flatten(1) for _, v in named]
        parts = [v if v.shape[0] == count else v.expand(count, *v.shape[1:]) for v in parts]
        if not parts:
            return cls([], torch.zeros(1, 0, dtype=torch.float64, device="cpu"))
        shapes = tuple((name, value.shape[1:]) for name, value in named)
        return cls(_all_labels(shapes), torch.column_stack([p.cpu().double() for p in parts]))

    @functools.cached_property
    def columns(self) -> Columns:
        with torch.enable_grad():
            return by_label(self.labels, self.matrix)

    @functools.cached_property
    def on_host(self) -> np.ndarray:
        return on_host(self.matrix)

    def place(self, wanted: list[str]) -> slice | list[int]:
        """Returns the columns with those labels."""
        first = self.labels.index(wanted[0]) if wanted else 0
        run = slice(first, first + len(wanted))
        return run if self.labels[run] == wanted else [*map(self.labels.index, wanted)]

    def select(self, wanted: list[str], count: int) -> Tensor:
        part = self.matrix[:, self.place(wanted)]
        return part if part.shape[0] == count else part.repeat(count, 1)


@functools.lru_cache(maxsize=64)
def _all_labels(shapes: tuple[tuple[str, Shape], ...]) -> list[str]:
    return [label for name, shape in shapes for label in labels(name, shape)]


def leaves(shapes: Mapping[str, Shape]) -> dict[str, Any]:
    """Returns each name's nodes, as a list or as the rows of a matrix."""
    flat = {n: [graph.leaf("coefficient", e) for e in labels(n, s)] for n, s in shapes.items()}
    return {n: np.array(flat[n], object).reshape(s or -1).tolist() for n, s in shapes.items()}


def columns(values: Mapping[str, Tensor]) -> Columns:
    """Returns the columns of values that are each [B,*shape]."""
    found: Columns = {}
    for name, value in values.items():
        if value.ndim > 1:
            found |= by_label(labels(name, value.shape[1:]), value.flatten(1))
        else:
            found[name] = value.reshape(value.shape[0], 1)
    return found


def by_label(names: list[str], matrix: Tensor) -> Columns:
    """Returns the columns of a matrix [B,C] by their labels."""
    return dict(zip(names, matrix.unsqueeze(2).unbind(1), strict=True)) if names else {}


def _read_range(name: str, span: Any) -> np.ndarray:
    """Returns the lower and the upper ends [2,*shape] of a user's range."""
    if not isinstance(span, tuple | list) or len(span) not in (2, 3):
        raise ValueError(f"{name} must be (low, high) or (low, high, size), not {span!r}")
    ends = []
    for end in span[:2]:
        if isinstance(end, list | tuple) or math.prod(getattr(end, "shape", ())) > 1:
            _checks.finite(f"an end of {name}", end := _checks.tensor(f"each end of {name}", end))
            ends.append(end.double().numpy(force=True))
        else:
            ends.append(np.array(_checks.real(f"each end of {name}", end)))
    shapes = {end.shape for end in ends if end.ndim}
    for size in span[2:]:
        sizes = size if isinstance(size, tuple | list) else [size]
        shapes.add(tuple(_checks.integer(f"the size of {name}", n, 1, _MOST_SIZE) for n in sizes))
    if len(shapes) > 1:
        raise ValueError(f"the ends and the size of {name} have different shapes: {sorted(shapes)}")
    shape = shapes.pop() if shapes else ()
    if len(shape) > 2 or not 0 < math.prod(shape) <= _MOST_SIZE:
        raise ValueError(
            f"{name} must be a number, a vector or a matrix of 1 to {_MOST_SIZE} entries, but has "
            f"shape {list(shape)}"
        )
    return np.stack([np.broadcast_to(end, shape) for end in ends])


class Ranges:
    """Reads {name: (low, high)} or (low, high, size). Each end may be an array, and the size that
    of a matrix. `role` is what messages call a name. If it is `padded`, no names stand for the
    placeholder."""

    def __init__(self, role: str, given: Mapping[str, Any], padded: bool = False) -> None:
        _checks.instance(f"{role}s", given, Mapping, "a dict, such as {'a': (0, 1)}")
        self.role = role
        self._named = {check_name(role, n): _read_range(n, span) for n, span in given.items()}
        self._spans = self._named or ({PLACEHOLDER: np.zeros(2)} if padded else {})
        self.shapes: dict[str, Shape] = {n: span.shape[1:] for n, span in self._spans.items()}
        self.ends: dict[str, tuple[float, float]] = {}  # by label
        # Sorted by name, as in a file, so that a matrix's columns do not depend on the given order.
        for name, span in sorted(self._spans.items()):
            pairs = map(tuple, span.reshape(2, -1).T.tolist())
            self.ends |= zip(labels(name, self.shapes[name]), pairs, strict=True)
        for label, (low, high) in self.ends.items():
            if low > high:
                raise ValueError(f"{label} runs from {low} to {high}; put the lower end first")
        self.labels = list(self.ends)
        ends = np.array([*self.ends.values()]).reshape(-1, 2).T
        self.limits = ends + _SLACK * abs(ends).max(0) * [[-1], [1]]  # [2,labels]

    def __bool__(self) -> bool:
        return bool(self.shapes)

    @property
    def has_one_member(self) -> bool:
        """Tells whether these are the coefficients of a family that names none."""
        return PLACEHOLDER in self.shapes

    def describe(self) -> dict[str, list[Any]]:
        """Returns the ranges as a user would give them."""
        found = {}
        for name, span in self._named.items():
            flat, shape = span.reshape(2, -1), self.shapes[name]
            size = [list(shape)] if len(shape) == 2 else shape
            alike = (flat == flat[:, :1]).all()
            found[name] = [*flat[:, 0].tolist(), *size] if alike else span.tolist()
        return found

    def by_name(self, matrix: Tensor) -> dict[str, Tensor]:
        """Returns the values [B,*shape] in a matrix [B,C] whose columns follow the labels."""
        shapes = sorted(self.shapes.items())
        parts = zip(shapes, matrix.split([math.prod(s) for _, s in shapes], 1), strict=True)
        return {name: part.reshape(len(matrix), *shape) for (name, shape), part in parts}

    def draw(self, count: int, generator: torch.Generator | None) -> dict[str, Tensor]:
        """Draws values uniformly, each [count,*shape]."""
        drawn = {}
        for name, span in self._spans.items():
            low, high = torch.from_numpy(span)
            shares = low.new_empty(count, *low.shape).uniform_(generator=generator)
            drawn[name] = torch.addcmul(low, shares, high - low)
        return drawn

    def read(self, given: Any, every: bool = True) -> tuple[dict[str, Tensor], int | None]:
        """Returns a user's values, each [B,*shape] with B perhaps 1; and B, if any has that axis.
        Gradients pass through. With `every`, none may be missing."""
        if given is None and not (every and self.shapes):
            return {}, None
        given, role = {} if given is None else given, self.role
        if type(given) is not dict:
            _checks.instance(f"{role}s", given, Mapping, "a dict of numbers")
        found: Columns = {}
        counts: dict[str, int | None] = {}
        if every and self.has_one_member:
            found[PLACEHOLDER] = torch.zeros(1, device="cpu")
        for name, value in given.items():
            own = self.shapes[_checks.choice(f"a {role}'s name", name, self._named)]
            array = _checks.tensor(name, value)
            shape = () if own == (1,) and array.ndim < 2 else own  # one entry may be a number
            if shape not in (array.shape, array.shape[1:]) or not array.numel():
                raise ValueError(
                    f"the {role} {name} must have shape {list(shape)}, or that for each initial "
                    f"value, but has {list(array.shape)}"
                )
            found[name] = array.reshape(-1, *own)
            counts |= {name: len(array)} if array.shape != shape else {}
        if missing := [name for name in self.shapes if every and name not in found]:
            span = self._spans[missing[0]]
            raise ValueError(
                f"the {role} {missing[0]} has no value; give {role}s={{{missing[0]!r}: ...}}, "
                f"from {span.min():g} to {span.max():g}"
            )
        return {n: found[n] for n in self.shapes if n in found}, common_count(counts)

    def outside(self, stated: Stated, count: int) -> np.ndarray:
        """Returns whether any of each member's values [count] lies outside its range."""
        given = set(stated.labels)
        known = [label for label in self.labels if label in given]
        low, high = (
            self.limits
            if known == self.labels
            else self.limits[:, [*map(self.labels.index, known)]]
        )
        matrix = stated.on_host[:, stated.place(known)]
        outside = ((matrix < low) | (matrix > high)).any(1)
        return outside if len(outside) == count else outside.repeat(count)


def stack(names: list[str], values: Columns, count: int) -> Tensor:
    """Stacks the values as [count, len(names)], on the CPU."""
    parts = [part if part.is_cpu else part.cpu() for part in map(values.__getitem__, names)]
    parts = [part if part.shape[0] == count else part.expand(count, 1) for part in parts]
    return (
        torch.cat(parts, 1).double()
        if parts
        else torch.zeros(count, 0, dtype=torch.float64, device="cpu")
    )


def common_count(counts: Mapping[str, int | None]) -> int | None:
    """Returns the size of the batch, from those of its parts by name. A part of 1, or None, serves
    all."""
    sizes = {name: count for name, count in counts.items() if count is not None}
    if len(set(sizes.values()) - {1}) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in sizes.items())
        raise ValueError(f"the batch's parts have different numbers of values: {listed}")
    return max(sizes.values(), default=None)
