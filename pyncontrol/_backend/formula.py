"""A `Program` in the numbers that the kernels read. csrc/model/bytecode.hpp has the layout."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from .. import _forms
from .._equations.residual import Residual
from .._expressions import graph
from .._expressions.program import Instruction, Program
from .._forms import Form

_OPERATIONS = (
    *("number", "x", "scalar", "given", "value", "rate", "first", "second"),
    *("scale", "add", "add_product", "*", "/", "whole_power", "where", "**", "angle"),
    *("sin", "cos", "tan", "exp", "log", "sqrt", "sinh", "cosh", "tanh", "asin", "acos", "atan"),
    *("erf", "abs", "sign", "step"),
)
_MOST_STEPS = 1 << 15  # the results of a longer program would leave every cache
_LARGEST = 1e38  # beyond float32, the evaluation on tensors gives the error
Step = tuple[int, int, int, int, float]


class Formula(NamedTuple):
    steps: tuple[Step, ...]
    sums: tuple[Form, ...]  # of second or higher derivatives, which the steps read


def _input(kind: str, data: Any, labels: Sequence[str], sums: dict[Form, int]) -> tuple[Any, ...]:
    """Returns the operation, its indices a and b, and the weight that read a leaf."""
    if kind in ("t", "coefficient"):
        return "scalar", 0 if kind == "t" else 1 + labels.index(data), 0, 1.0
    if kind != "field":
        return (kind, 0, data, 1.0) if kind == "rate" else (kind, data, 0, 1.0)
    field, form = data
    if _forms.order(form) < 2:
        return ("first", form[0][0][0], field, 1.0) if form[0][0] else ("value", 0, field, 1.0)
    size = max((weight for _, weight in form), key=abs)  # so that multiples share one sum
    unit = tuple((axes, weight / size) for axes, weight in form)
    return "second", sums.setdefault(unit, len(sums)), field, size


def _step(instruction: Instruction, labels: Sequence[str], sums: dict[Form, int]) -> Step:
    op, args, data = instruction
    if op == "leaf":
        op, a, b, weight = _input(data[0], data[1], labels, sums)
        return _OPERATIONS.index(op), a, b, 0, weight
    if op in ("add", "add_product", "where"):  # whose first argument is c
        args = args[1], args[-1], args[0]
    a, b, c = (*args, *args[:1] * 2, 0, 0, 0)[:3]
    return _OPERATIONS.index(op), a, b, c, 1.0 if data is None else data


def encode(root: graph.Node, labels: Sequence[str], order: int) -> Formula | None:
    """Returns None if the kernels cannot take it. `labels` name the scalars after the time."""
    program, sums = Program([root]), dict[Form, int]()
    code = program.instructions[: program.outputs[0] + 1]
    if any(op not in (*_OPERATIONS, "leaf") for op, *_ in code) or len(code) > _MOST_STEPS:
        return None
    steps = tuple(_step(instruction, labels, sums) for instruction in code)
    fits = all(abs(step[-1]) < _LARGEST for step in steps)
    fits &= all(_forms.order(form) <= order for form in sums)
    return Formula(steps, tuple(sums)) if fits else None


@functools.lru_cache(maxsize=256)
def right_side_formula(roots: tuple[graph.Node, ...] | None) -> Formula | None:
    """Returns F for the Gram and residual kernels, which take one field and no scalars."""
    if (
        roots is None
        or len(roots) > 1
        or any(graph.leaves(roots, k) for k in ("t", "coefficient", "mean"))
    ):
        return None
    return encode(roots[0], (), graph.MOST_ORDER)


@functools.lru_cache(maxsize=256)
def square_formula(residual: Residual) -> Formula | None:
    """Returns |R|² for the loss and moments kernels, which take derivatives up to the second."""
    if (rows := residual.rows()) is None:
        return None
    return encode(graph.add(*(graph.multiply(row, row) for row in rows)), residual.labels, 2)


@functools.lru_cache(maxsize=256)
def row_formula(residual: Residual) -> Formula | None:
    """Returns R for the step kernel, which takes one field."""
    rows = None if residual.means else residual.rows()  # its given values are the noise
    return encode(rows[0], residual.labels, 2) if rows and len(rows) == 1 else None


def check_steps(steps: tuple[Step, ...], **counts: int) -> None:
    """Checks every index against the number of each kind of input, and of the `fields`.

    A registered operator gets its steps as text, and native code trusts them.
    """
    for n, (operation, a, b, c, weight) in enumerate(steps):
        op = _OPERATIONS[operation] if 0 <= operation < len(_OPERATIONS) else ""
        reads = 0 <= operation < _OPERATIONS.index("scale")
        limits = (counts.get(op, 1), counts["fields"], 1) if reads else (n, n, n)
        inside = all(0 <= index < limit for index, limit in zip((a, b, c), limits, strict=True))
        if not (op and inside) or (op == "whole_power" and not 0 < weight < _MOST_STEPS):
            raise ValueError(f"step {n} of the formula is not valid")
