"""Initial values as expressions, and families of them with random coefficients."""

import copy
import functools
import json
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._backend import backend_of
from .._equations.ranges import Ranges, by_label, columns, leaves
from .._expressions import complex_parts, graph
from .._expressions.build import build
from .._expressions.program import Program
from .._expressions.rescaling import divided
from .._expressions.syntax import Syntax, check_length
from .._forms import Need, Values
from .._models.base import Model

_BLOCK = 1 << 18  # values of an expression that are found together, so that they stay cached


class _Text:
    """An expression, parsed once and built once for each dimension. `names` is the JSON of its
    constants and of its coefficients' sizes."""

    def __init__(self, text: str, names: str) -> None:
        constants, sizes = json.loads(names)
        self._names = constants | leaves(sizes)
        self.syntax, self._programs = Syntax(text, (), self._names), dict[Any, Program]()

    def program(self, dim: int, part: int | None) -> Program:
        """Returns the program of the real or the imaginary part, or of the whole, which must then
        be real."""
        if (dim, part) not in self._programs:
            root = build(self.syntax, dim, (), self._names, real=part is None)
            root = root if part is None else complex_parts.parts([root])[part]
            self._programs[dim, part] = Program([root])
        return self._programs[dim, part]


_parsed = functools.lru_cache(maxsize=64)(_Text)


class Expression:
    """g(x) from text. With coefficients, each [B] or [B,size], it is B functions."""

    def __init__(
        self,
        text: str,
        constants: Mapping[str, Any],
        coefficients: Mapping[str, Tensor] | None = None,
    ) -> None:
        check_length(text)
        self.coefficients = dict(coefficients or {})
        sizes = {n: c.shape[1] if c.ndim == 2 else None for n, c in self.coefficients.items()}
        self._key = text, json.dumps([constants, sizes], sort_keys=True)
        self.is_complex = _parsed(*self._key).syntax.is_complex
        self._part: int | None = None

    def copy(self, members: slice = slice(None)) -> "Expression":
        """Returns those members, with their own copy of the coefficients."""
        other, given = copy.copy(self), self.coefficients.items()
        other.coefficients = {name: (c if len(c) == 1 else c[members]).clone() for name, c in given}
        return other

    def part(self, n: int) -> "Expression":
        """Returns the real part for 0, and the imaginary one for 1."""
        other = copy.copy(self)
        other._part, other.is_complex = n, False
        return other

    def __call__(self, x: Any, t: float = 0.0) -> Tensor:
        if self.is_complex:
            return torch.complex(self.part(0)(x, t), self.part(1)(x, t))
        points = _checks.tensor("x", x)
        points = points.reshape(len(points), -1)
        given = columns({name: value.to(points) for name, value in self.coefficients.items()})
        batch = [max(c.shape[0] for c in self.coefficients.values())] if given else []
        program, now = program_of(self, points.shape[1]), points.new_full((), t)
        count, size = max(batch, default=1), max(1, _BLOCK // max(len(points), 1))
        if count <= size:
            return program(points, now, coefficient=given)[0].expand(*batch, len(points))
        parts = []
        for n in range(0, count, size):
            some = {label: c if len(c) == 1 else c[n : n + size] for label, c in given.items()}
            parts.append(
                program(points, now, coefficient=some)[0].expand(min(size, count - n), len(points))
            )
        return torch.cat(parts)


def program_of(g: Expression, dim: int) -> Program:
    return _parsed(*g._key).program(dim, g._part)


class ModelFunction:
    """g = u_θ for θ [B,m]: the model's own functions, which need no fit."""

    def __init__(self, model: Model, theta: Tensor) -> None:
        self.model, self.theta = model, theta

    def __call__(self, x: Any) -> Tensor:
        points = _checks.tensor("x", x)
        return backend_of(self.model).value(self.theta.to(points), points.reshape(len(points), -1))


class Family:
    """Initial values to train for: `Family("a*sin(pi*x) + b*x*(1 - x)", a=(-1, 1), b=(0, 2))`.

    Each coefficient is uniform on its (low, high); with (low, high, size) it is a vector. For a
    system, give a dict of expressions by field. `family(count, generator)` draws members, as a g.
    """

    def __init__(self, expression: str | Mapping[str, str], /, **ranges: Any) -> None:
        self._expression = dict(expression) if isinstance(expression, Mapping) else expression
        self._ranges = Ranges("coefficient", ranges)
        if not self._ranges:
            raise ValueError("a family needs at least one random coefficient, such as a=(-1, 1)")
        self(1, torch.Generator())  # reads the text

    def __repr__(self) -> str:
        return f"Family({self._expression!r}, {self._ranges.describe()})"

    def __call__(self, count: int, generator: torch.Generator | None = None) -> Any:
        _checks.count("count", count, len(self._ranges.labels))
        return member(self, self._ranges.draw(count, generator))


def member(family: Family, coefficients: Mapping[str, Tensor]) -> Any:
    """Returns the g with these coefficients."""
    if isinstance(family._expression, dict):
        texts = family._expression.items()
        return {field: Expression(str(text), {}, coefficients) for field, text in texts}
    return Expression(family._expression, {}, coefficients)


class FamilyProgram:
    """Values and derivatives of a family's members in those units, each at its own points if
    need be."""

    def __init__(
        self,
        family: Family,
        sources: Sequence[Expression],
        dim: int,
        needs: Sequence[Need],
        t: float,
        units: Sequence[float],
    ) -> None:
        roots = divided([program_of(g, dim).roots[0] for g in sources], units)
        self._program = Program([graph.form_of(roots[k], form) for k, form in needs])
        self.roots = self._program.roots
        self._labels, self._needs, self._t = family._ranges.labels, needs, t

    def __call__(self, x: Tensor, coefficients: Tensor) -> Values:
        """Evaluates g for x [N,d] or [B,N,d], and coefficients [B,C]."""
        given = by_label(self._labels, coefficients)
        found = self._program(x, x.new_full((), self._t), coefficient=given)
        shape = len(coefficients), x.shape[-2]
        return {need: value.expand(shape) for need, value in zip(self._needs, found, strict=True)}


def coefficients_in(family: Any, sources: Mapping[str, Any]) -> dict[str, Tensor] | None:
    """If these initial values, by field, are members of the family, returns their coefficients."""
    first = next(iter(sources.values()))
    if not isinstance(family, Family) or not isinstance(first, Expression):
        return None
    found = first.coefficients
    if {n: c.shape[1] if c.ndim == 2 else None for n, c in found.items()} != family._ranges.sizes:
        return None
    own = member(family, found)
    for field, source in sources.items():
        twin = own.get(field) if isinstance(own, dict) else own
        if not (isinstance(source, Expression) and twin and source._key == twin._key):
            return None
        if not all(
            source.coefficients[n] is c or source.coefficients[n].equal(c) for n, c in found.items()
        ):
            return None
    return found


def ranges_of(family: Any) -> Ranges:
    """Returns the coefficients' ranges, which are empty for a family that is not a `Family`."""
    return family._ranges if isinstance(family, Family) else Ranges("coefficient", {})


def describe_family(family: Family) -> dict[str, Any]:
    return {"expression": family._expression, "ranges": family._ranges.describe()}
