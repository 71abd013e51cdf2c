"""Families of initial values with random coefficients."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._backend import differentiate
from .._equations.ranges import Ranges, by_label
from .._expressions import graph
from .._expressions.build import check_constants
from .._expressions.program import Program
from .._expressions.rescaling import divided
from .._forms import Form, Need, Values, derivative
from .members import Expression, FunctionMembers, Members, program_of, torch_only

Statement = str | Callable[..., Tensor]


class Family:
    """Initial values to train for: `Family("a*sin(pi*x) + b*x*(1 - x)", a=(-1, 1), b=(0, 2))`.

    Each coefficient is uniform on its (low, high). With (low, high, size) it is a vector, or a
    matrix if the size is a pair; and ends that are arrays give each entry its own range. With no
    coefficient, the family has one member. `constants={...}` names numbers, vectors and matrices.

    In place of the text, a function in torch operations may take x [N,d] and each coefficient by
    name, as [B] or [B,size], and give [B,N]. For a system, give a dict of either by field.
    `family(count, generator)` draws members, as a g.
    """

    def __init__(self, expression: Statement | Mapping[str, Statement], /, **ranges: Any) -> None:
        self._expression = dict(expression) if isinstance(expression, Mapping) else expression
        named = isinstance(ranges.get("constants"), Mapping | None)  # a range is a coefficient's
        self._constants = check_constants(ranges.pop("constants", None) if named else None)
        self._ranges = Ranges("coefficient", ranges, padded=True)
        if both := set(self._constants) & set(self._ranges.shapes):
            raise ValueError(f"{both.pop()!r} names both a constant and a coefficient")
        self(1, torch.Generator())  # reads the text

    def __repr__(self) -> str:
        return f"Family({self._expression!r}, {self._ranges.describe()})"

    def __call__(self, count: int, generator: torch.Generator | None = None) -> Any:
        _checks.count("count", count, len(self._ranges.labels))
        return member(self, self._ranges.draw(count, generator))


def member(family: Family, values: Mapping[str, Tensor]) -> Any:
    """Returns the g with these values of the coefficients."""

    def one(stated: Any) -> Members:
        if callable(stated):
            return FunctionMembers(stated, values)
        return Expression(stated, family._constants, values)

    if isinstance(family._expression, dict):
        return {field: one(g if callable(g) else str(g)) for field, g in family._expression.items()}
    return one(family._expression)


class FamilyProgram:
    """Values and derivatives of a family's members in those units, each at its own points if
    need be. `roots` are their graphs, or None if a Python function states any field."""

    def __init__(
        self,
        family: Family,
        sources: Sequence[Members],
        dim: int,
        needs: Sequence[Need],
        t: float,
        units: Sequence[float],
    ) -> None:
        self._ranges, self._needs, self._t, self._units = family._ranges, needs, t, units
        self._functions = {k: g for k, g in enumerate(sources) if isinstance(g, FunctionMembers)}
        roots = [
            program_of(g, dim).roots[0] if isinstance(g, Expression) else graph.ZERO
            for g in sources
        ]
        roots = divided(roots, units)
        self._program = Program([graph.form_of(roots[k], form) for k, form in needs])
        self.roots = None if self._functions else self._program.roots

    def __call__(self, x: Tensor, coefficients: Tensor) -> Values:
        """Evaluates g for x [N,d] or [B,N,d], and coefficients [B,C]."""
        given = by_label(self._ranges.labels, coefficients)
        results = self._program(x, x.new_full((), self._t), coefficient=given)
        found = dict(zip(self._needs, results, strict=True))
        for k, g in self._functions.items():
            forms = [form for field, form in self._needs if field == k]
            parts = _forms_of(g, x, self._ranges.by_name(coefficients), forms)
            found |= {(k, f): part / self._units[k] for f, part in zip(forms, parts, strict=True)}
        return {need: value.expand(len(coefficients), x.shape[-2]) for need, value in found.items()}

    def with_gradients(self, x: Tensor, coefficients: Tensor) -> Values:
        """Returns the fields at x [B,N,d] with their first derivatives, for a program of values
        alone. One pass of autograd gives those along all axes."""
        found: Values = {}
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            for (k, form), value in self(x, coefficients).items():
                slopes = torch.autograd.grad(value.sum() + 0 * x.sum(), x, retain_graph=True)[0]
                found[k, form] = value.detach()
                found |= {(k, derivative(n)): part for n, part in enumerate(slopes.unbind(2))}
        return found


def _forms_of(
    g: FunctionMembers, x: Tensor, values: Mapping[str, Tensor], forms: Sequence[Form]
) -> list[Tensor]:
    """Returns a function's forms [B,N] by autograd."""
    size = max(map(len, values.values())) * x.shape[-2]
    with torch_only():
        return differentiate(lambda y: _checks.tensor("g(x)", g.at(y, values)), x, forms, size)


def is_member(family: Any, sources: Mapping[str, Any]) -> bool:
    """Returns whether these initial values, by field, are the same members of the family."""
    first = next(iter(sources.values()))
    if not isinstance(family, Family) or not isinstance(first, Members):
        return False
    if {name: c.shape[1:] for name, c in first.values.items()} != family._ranges.shapes:
        return False
    own = member(family, first.values)
    for field, source in sources.items():
        twin = own.get(field) if isinstance(own, dict) else own
        if not (isinstance(source, Members) and twin and source.source == twin.source):
            return False
        theirs = source.values
        if not all(n in theirs and theirs[n].equal(c) for n, c in first.values.items()):
            return False
    return True


def ranges_of(family: Any) -> Ranges:
    """Returns the coefficients' ranges, which are empty for a family that is not a `Family`."""
    return family._ranges if isinstance(family, Family) else Ranges("coefficient", {})


def constants_in(family: Any) -> dict[str, Any]:
    return family._constants if isinstance(family, Family) else {}


def describe_family(family: Family) -> dict[str, Any]:
    """Returns what a file stores, with None in place of each function."""

    def text(stated: Any) -> Any:
        if isinstance(stated, dict):
            return {field: text(g) for field, g in stated.items()}
        return None if callable(stated) else stated

    found = {"expression": text(family._expression), "ranges": family._ranges.describe()}
    return found | ({"constants": family._constants} if family._constants else {})


def rebuild_family(description: Mapping[str, Any], absent: Callable[..., Tensor]) -> Family:
    """Rebuilds a family from `describe_family`, with `absent` in place of each function."""

    def stated(text: Any) -> Any:
        if isinstance(text, dict):
            return {field: stated(g) for field, g in text.items()}
        return absent if text is None else text

    named = {"constants": description.get("constants")} | description["ranges"]
    return Family(stated(description["expression"]), **named)
