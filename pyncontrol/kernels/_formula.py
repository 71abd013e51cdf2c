"""F as a program that the CPU kernels run themselves, which saves a sweep of the network."""

import functools
from typing import NamedTuple

from .. import _forms
from .._expressions import graph
from .._forms import Form

# In the order of csrc/cpu/formula.hpp.
_NUMBER, _X, _VALUE, _FIRST, _SECOND, _SCALE, _ADD, _MULTIPLY, _DIVIDE = range(9)
_MOST_STEPS, _MOST_POWER = 1024, 16
_LARGEST = 1e38  # beyond float32, the expression's own evaluation gives the error

Step = tuple[int, int, int, float]


class Formula(NamedTuple):
    steps: tuple[Step, ...]
    sums: tuple[Form, ...]  # of second derivatives, which the steps read


@functools.lru_cache(maxsize=256)
def formula(roots: tuple[graph.Node, ...] | None) -> Formula | None:
    """If there is one field, and F is a rational function of x and of derivatives up to order 2."""
    if roots is None or len(roots) > 1:
        return None
    steps: list[Step] = []
    sums: dict[Form, int] = {}
    results: dict[graph.Node, int] = {}

    def step(operation: int, a: int = 0, b: int = 0, c: float = 0.0) -> int:
        steps.append((operation, a, b, c))
        return len(steps) - 1

    for node in graph.nodes(roots):
        args = [results[a] for a in node.args]
        kind, data = node.data if node.op == "leaf" else (node.op, node.data)
        if kind == "number":
            result = step(_NUMBER, c=data)
        elif kind == "x":
            result = step(_X, data)
        elif kind == "field" and _forms.order(form := data[1]) <= 2:
            if _forms.order(form) == 2:
                result = step(_SECOND, sums.setdefault(form, len(sums)))
            else:
                result = step(_VALUE) if form == _forms.VALUE else step(_FIRST, form[0][0][0])
        elif kind == "sum":
            result = step(_SCALE, args[0], c=data[0])
            for weight, term in zip(data[1:], args[1:], strict=True):
                result = step(_ADD, result, term, weight)
        elif kind in ("*", "/"):
            result = step(_MULTIPLY if kind == "*" else _DIVIDE, args[0], args[1])
        elif kind == "**" and any(map(node.args[1].equals, range(2, _MOST_POWER + 1))):
            result = args[0]
            for _ in range(int(node.args[1].data) - 1):
                result = step(_MULTIPLY, result, args[0])
        else:
            return None
        results[node] = result
    if len(steps) > _MOST_STEPS or any(abs(c) > _LARGEST for *_, c in steps):
        return None
    return Formula(tuple(steps), tuple(sums))


def check_steps(steps: tuple[Step, ...], dim: int, sums: int) -> None:
    """A registered operator gets its steps as text, and native code trusts their indices."""
    for n, (operation, a, b, _) in enumerate(steps):
        limit = {_NUMBER: 1, _VALUE: 1, _X: dim, _FIRST: dim, _SECOND: sums}.get(operation, n)
        if not (_NUMBER <= operation <= _DIVIDE and 0 <= a < limit and 0 <= b < max(n, 1)):
            raise ValueError(f"step {n} of the formula is not valid")
