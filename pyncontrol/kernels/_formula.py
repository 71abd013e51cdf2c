"""F as a program that the CPU kernels run themselves, which saves a sweep of the network."""

import functools
from typing import NamedTuple

from .. import _forms
from .._expressions import graph
from .._forms import Form

# In the order of csrc/cpu/formula.hpp.
_NUMBER, _X, _VALUE, _FIRST, _SECOND, _SCALE, _ADD, _MULTIPLY, _DIVIDE, _GIVEN = range(10)
_MOST_STEPS, _MOST_POWER = 1024, 16
_LARGEST = 1e38  # beyond float32, the expression's own evaluation gives the error

Step = tuple[int, int, int, float]


class Formula(NamedTuple):
    steps: tuple[Step, ...]
    sums: tuple[Form, ...]  # of second or higher derivatives, which the steps read
    given: graph.Program | None = None  # the parts that the caller must evaluate


ITSELF = Formula(((_VALUE, 0, 0, 0.0),), ())
MISFIT = Formula(((_VALUE, 0, 0, 0.0), (_GIVEN, 0, 0, 0.0), (_ADD, 0, 1, -1.0)), ())  # u - given


def _is_rational(node: graph.Node, order: int) -> bool:
    if node.op == "leaf":
        kind, data = node.data
        return kind == "x" or (kind == "field" and _forms.order(data[1]) <= order)
    if node.op == "**":
        return any(map(node.args[1].equals, range(2, _MOST_POWER + 1)))
    return node.op in ("number", "sum", "*", "/")


def _given_parts(root: graph.Node, order: int) -> list[graph.Node] | None:
    """The parts free of u that the kernels leave to their caller: all that is not rational in x,
    and all that is the same at every point. None if F is not rational in u and its derivatives."""
    reads: dict[graph.Node, set[str]] = {}
    for node in graph.nodes([root]):
        own = {node.data[0]} if node.op == "leaf" else set()
        reads[node] = own.union(*(reads[a] for a in node.args))
    parts, seen, stack = [], set(), [root]
    while stack:
        if (node := stack.pop()) in seen or node.op == "number":
            continue
        seen.add(node)
        if _is_rational(node, order) and reads[node] & {"x", "field"}:
            stack += node.args
        elif "field" in reads[node]:
            return None
        else:
            parts.append(node)
    return parts


@functools.lru_cache(maxsize=256)
def formula(roots: tuple[graph.Node, ...] | None, order: int) -> Formula | None:
    """If there is one field, and F is a rational function of its derivatives up to that order."""
    if roots is None or len(roots) > 1 or (parts := _given_parts(roots[0], order)) is None:
        return None
    marks = {part: graph.leaf("given", n) for n, part in enumerate(parts)}
    steps: dict[Step, int] = {}  # each once
    sums: dict[Form, int] = {}
    results: dict[graph.Node, int] = {}

    def step(operation: int, a: int = 0, b: int = 0, c: float = 0.0) -> int:
        return steps.setdefault((operation, a, b, c), len(steps))

    marked = graph.substitute(roots, marks.get)
    nodes = graph.nodes(marked)
    read = {*marked, *(a for n in nodes for a in (n.args[:1] if n.op == "**" else n.args))}
    for node in filter(read.__contains__, nodes):  # an exponent takes no step
        args = [results[a] for a in node.args if a in read]
        kind, data = node.data if node.op == "leaf" else (node.op, node.data)
        if kind == "number":
            result = step(_NUMBER, c=data)
        elif kind in ("x", "given"):
            result = step(_X if kind == "x" else _GIVEN, data)
        elif kind == "field" and _forms.order(form := data[1]) >= 2:
            result = step(_SECOND, sums.setdefault(form, len(sums)))
        elif kind == "field":
            result = step(_VALUE) if form == _forms.VALUE else step(_FIRST, form[0][0][0])
        elif kind == "sum":
            result = args[0] if data[0] == 1 and data[1:] else step(_SCALE, args[0], c=data[0])
            for weight, term in zip(data[1:], args[1:], strict=True):
                result = step(_ADD, result, term, weight)
        elif kind in ("*", "/"):
            result = step(_MULTIPLY if kind == "*" else _DIVIDE, args[0], args[1])
        else:
            result = args[0]
            for _ in range(int(node.args[1].data) - 1):
                result = step(_MULTIPLY, result, args[0])
        results[node] = result
    if len(steps) > _MOST_STEPS or any(abs(c) > _LARGEST for *_, c in steps):
        return None
    return Formula(tuple(steps), tuple(sums), graph.Program(parts) if parts else None)


def given_rows(steps: tuple[Step, ...]) -> int:
    return max((a + 1 for operation, a, _, _ in steps if operation == _GIVEN), default=0)


def check_steps(steps: tuple[Step, ...], dim: int, sums: int) -> None:
    """A registered operator gets its steps as text, and native code trusts their indices."""
    limits = {_NUMBER: 1, _VALUE: 1, _X: dim, _FIRST: dim, _SECOND: sums, _GIVEN: _MOST_STEPS}
    for n, (operation, a, b, _) in enumerate(steps):
        if not (
            0 <= operation <= _GIVEN and 0 <= a < limits.get(operation, n) and 0 <= b < max(n, 1)
        ):
            raise ValueError(f"step {n} of the formula is not valid")
