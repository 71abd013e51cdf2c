"""Named numbers that vary over a range: a family's coefficients, and a PDE's parameters."""

import functools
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
_MOST_SIZE = 4096
_SLACK = 1e-6  # of an end's size: float32 may round a value past it


def labels(name: str, size: int | None) -> list[str]:
    """Returns a name for each entry; `size` is None for a scalar."""
    return [name] if size is None else [f"{name}[{k}]" for k in range(size)]


def shape_of(size: int | None, ndim: int) -> tuple[int, ...]:
    """Returns the shape of one member's value, in an array with so many axes."""
    return () if size is None or (size == 1 and ndim < 2) else (size,)


class Stated:
    """The values [B,L] that a caller has given, by label. It is a copy, through which gradients
    pass."""

    def __init__(self, labels: list[str], matrix: Tensor) -> None:
        self.labels, self.matrix = labels, matrix

    @classmethod
    def of(cls, *groups: Mapping[str, Tensor]) -> "Stated":
        """Joins values that are each [B] or [B,size], where B may be 1. Each group is sorted."""
        named = [pair for group in groups for pair in sorted(group.items())]
        count = common_count({name: value.shape[0] for name, value in named}) or 1
        parts = [v if v.shape[0] == count else v.expand(count, *v.shape[1:]) for _, v in named]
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
def _all_labels(shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> list[str]:
    return [label for name, shape in shapes for label in labels(name, *shape or [None])]


def leaves(sizes: Mapping[str, int | None]) -> dict[str, Any]:
    return {n: [graph.leaf("coefficient", e) for e in labels(n, s)] for n, s in sizes.items()}


def columns(values: Mapping[str, Tensor]) -> Columns:
    """Returns the columns of values that are each [B] or [B,size]."""
    found: Columns = {}
    for name, value in values.items():
        if value.ndim == 2:
            found |= by_label(labels(name, value.shape[1]), value)
        else:
            found[name] = value.reshape(value.shape[0], 1)
    return found


def by_label(names: list[str], matrix: Tensor) -> Columns:
    """Returns the columns of a matrix [B,C] by their labels."""
    return dict(zip(names, matrix.unsqueeze(2).unbind(1), strict=True)) if names else {}


class Ranges:
    """From {name: (low, high)} or (low, high, size). `role` is what messages call a name."""

    def __init__(self, role: str, given: Mapping[str, Any]) -> None:
        _checks.instance(f"{role}s", given, Mapping, "a dict, such as {'a': (0, 1)}")
        self.role, self.sizes = role, dict[str, int | None]()
        self.ends: dict[str, tuple[float, float]] = {}  # by label
        for name, span in given.items():
            if not isinstance(span, tuple | list) or len(span) not in (2, 3):
                raise ValueError(f"{name} must be (low, high) or (low, high, size), not {span!r}")
            low, high = (_checks.real(f"each end of {name}", end) for end in span[:2])
            if low > high:
                raise ValueError(f"{name} runs from {low} to {high}; put the lower end first")
            size = None
            if span[2:]:
                size = _checks.integer(f"the size of {name}", span[2], 1, _MOST_SIZE)
            name = check_name(role, name)
            self.sizes[name] = size
            self.ends |= dict.fromkeys(labels(name, size), (low, high))
        # Sorted by name, as in a file, so that a matrix's columns do not depend on the given order.
        self.labels = [e for name in sorted(self.sizes) for e in labels(name, self.sizes[name])]
        self.ends = {label: self.ends[label] for label in self.labels}
        ends = np.array([*self.ends.values()]).reshape(-1, 2).T
        self.limits = ends + _SLACK * abs(ends).max(0) * [[-1], [1]]  # [2,labels]

    def __bool__(self) -> bool:
        return bool(self.sizes)

    def describe(self) -> dict[str, list[float]]:
        return {
            name: [*self.ends[labels(name, size)[0]], *([size] if size else [])]
            for name, size in self.sizes.items()
        }

    def draw(self, count: int, generator: torch.Generator | None) -> dict[str, Tensor]:
        """Draws values uniformly, each [count] or [count,size]."""
        drawn = {}
        for name, size in self.sizes.items():
            values = torch.empty(
                (count, size) if size else (count,), dtype=torch.float64, device="cpu"
            )
            drawn[name] = values.uniform_(*self.ends[labels(name, size)[0]], generator=generator)
        return drawn

    def read(self, given: Any, every: bool = True) -> tuple[dict[str, Tensor], int | None]:
        """Returns a user's values, each [B] or [B,size] with B perhaps 1; and B, if any has that
        axis. Gradients pass through. With `every`, none may be missing."""
        if given is None and not (every and self.sizes):
            return {}, None
        given, role = {} if given is None else given, self.role
        if type(given) is not dict:
            _checks.instance(f"{role}s", given, Mapping, "a dict of numbers")
        found: Columns = {}
        counts: dict[str, int | None] = {}
        for name, value in given.items():
            size = self.sizes[_checks.choice(f"a {role}'s name", name, self.sizes)]
            array = _checks.tensor(name, value)
            shape = shape_of(size, array.ndim)
            if shape not in (array.shape, array.shape[1:]) or not array.numel():
                raise ValueError(
                    f"the {role} {name} must have shape {list(shape)}, or that for each initial "
                    f"value, but has {list(array.shape)}"
                )
            found[name] = array.reshape(-1, size) if size else array.reshape(-1)
            counts |= {name: len(array)} if array.shape != shape else {}
        if missing := [name for name in self.sizes if every and name not in found]:
            low, high = self.ends[labels(missing[0], self.sizes[missing[0]])[0]]
            raise ValueError(
                f"the {role} {missing[0]} has no value; give {role}s={{{missing[0]!r}: ...}}, "
                f"from {low:g} to {high:g}"
            )
        return {n: found[n] for n in self.sizes if n in found}, common_count(counts)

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
