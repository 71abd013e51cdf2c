"""Initial values as expressions, and families of them with random coefficients."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._equations import graph
from .._equations.build import build
from .._equations.syntax import Syntax, check_name
from .._models.base import Model
from ..kernels._backend import Backend

Ranges = dict[str, tuple[float, float, int | None]]  # low, high, and the size of a vector
_MOST_SIZE = 4096


def labels(name: str, size: int | None) -> list[str]:
    """A coefficient's entries; `size` is None for a scalar."""
    return [name] if size is None else [f"{name}[{k}]" for k in range(size)]


def coefficient_leaves(sizes: Mapping[str, int | None]) -> dict[str, Any]:
    return {n: [graph.leaf("coefficient", e) for e in labels(n, s)] for n, s in sizes.items()}


def columns(coefficients: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Coefficients, each [B] or [B,size], as a column [B,1] for each label."""
    found: dict[str, Tensor] = {}
    for name, value in coefficients.items():
        names = labels(name, value.shape[1] if value.ndim == 2 else None)
        found.update(zip(names, value.reshape(len(value), -1).split(1, dim=1), strict=True))
    return found


class Expression:
    """g(x) from text. With coefficients, each [B] or [B,size], it is B functions."""

    def __init__(
        self,
        text: str,
        constants: Mapping[str, Any],
        coefficients: Mapping[str, Tensor] | None = None,
    ) -> None:
        self.coefficients = dict(coefficients or {})
        sizes = {n: c.shape[1] if c.ndim == 2 else None for n, c in self.coefficients.items()}
        self._names = {**constants, **coefficient_leaves(sizes)}
        self._syntax = Syntax(text, (), self._names)

    def __call__(self, x: Any, t: float = 0.0) -> Tensor:
        points = _checks.tensor("x", x)
        points = points.reshape(len(points), -1)
        given = {label: value.to(points) for label, value in columns(self.coefficients).items()}
        program = graph.Program([build(self._syntax, points.shape[1], (), self._names)])
        batch = [len(value) for value in given.values()][:1]
        result = program(points, points.new_full((), t), coefficient=given)[0]
        return result.expand(*batch, len(points))


class ModelFunction:
    """g = u_θ for θ [B,m]: the model's own functions, which need no fit."""

    def __init__(self, model: Model, theta: Tensor) -> None:
        self.model, self.theta = model, theta

    def __call__(self, x: Any) -> Tensor:
        points = _checks.tensor("x", x)
        return Backend(self.model).value(self.theta.to(points), points.reshape(len(points), -1))


class Family:
    """Initial values to train for: `Family("a*sin(pi*x) + b*x*(1 - x)", a=(-1, 1), b=(0, 2))`.

    Each coefficient is uniform on its (low, high); with (low, high, size) it is a vector. For a
    system, give a dict of expressions by field. `family(count, generator)` draws members, as a g.
    """

    def __init__(self, expression: str | Mapping[str, str], /, **ranges: Any) -> None:
        self._expression = dict(expression) if isinstance(expression, Mapping) else expression
        self._ranges: Ranges = {}
        for name, span in ranges.items():
            if not isinstance(span, tuple | list) or len(span) not in (2, 3):
                raise ValueError(f"{name} must be (low, high) or (low, high, size), not {span!r}")
            low, high = (_checks.real(f"each end of {name}", end) for end in span[:2])
            if low > high:
                raise ValueError(f"{name} runs from {low} to {high}; put the lower end first")
            size = (
                _checks.integer(f"the size of {name}", span[2], 1, _MOST_SIZE) if span[2:] else None
            )
            self._ranges[check_name("coefficient", name)] = (low, high, size)
        if not self._ranges:
            raise ValueError("a family needs at least one random coefficient, such as a=(-1, 1)")
        self(1, torch.Generator())  # reads the text

    def __repr__(self) -> str:
        return f"Family({self._expression!r}, {describe_family(self)['ranges']})"

    def __call__(self, count: int, generator: torch.Generator | None = None) -> Any:
        _checks.integer("count", count, 1)
        drawn = {}
        for name, (low, high, size) in self._ranges.items():
            values = torch.empty((count,) if size is None else (count, size), dtype=torch.float64)
            drawn[name] = values.uniform_(low, high, generator=generator)
        if isinstance(self._expression, dict):
            return {
                field: Expression(str(text), {}, drawn) for field, text in self._expression.items()
            }
        return Expression(self._expression, {}, drawn)


def ranges_of(family: Any) -> Ranges:
    """Empty for a family that is not a `Family`."""
    return family._ranges if isinstance(family, Family) else {}


def describe_family(family: Family) -> dict[str, Any]:
    ranges = {n: [e for e in span if e is not None] for n, span in family._ranges.items()}
    return {"expression": family._expression, "ranges": ranges}
