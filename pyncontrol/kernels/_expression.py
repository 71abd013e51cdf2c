"""Expressions in a member's values, as a program for the CPU. csrc/cpu/expression_call.hpp has its
layout."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._expressions import graph
from .._expressions.graph import Node

_FUNCTIONS = (  # in that header's order
    *("number", "scale", "add", "*", "add_product", "/", "**", "angle", "where"),
    *("sin", "cos", "tan", "exp", "log", "sqrt", "sinh", "cosh", "tanh", "asin", "acos", "atan"),
    *("erf", "abs", "sign", "step"),
)
_MOST_POWER = 4  # that products find, far sooner than the general power


def _shared_parts(roots: Sequence[Node]) -> dict[Node, Node]:
    """The largest parts that read no coefficient, other than numbers; each with a leaf for it."""
    varies: dict[Node, bool] = {}
    for node in graph.nodes(roots):
        varies[node] = graph.is_leaf(node, "coefficient") or any(varies[a] for a in node.args)
    read = [*roots, *(a for node, own in varies.items() if own for a in node.args)]
    parts = [node for node in dict.fromkeys(read) if not varies[node] and node.op != "number"]
    return {part: graph.leaf("shared", n) for n, part in enumerate(parts)}


class Expressions:
    """The expressions at the points x [S,N,d] and the times t [S], for any values of `labels`.
    What is the same for all values is found here, once."""

    def __init__(self, roots: Sequence[Node], labels: Sequence[str], x: Tensor, t: Tensor) -> None:
        shared, x = _shared_parts(roots), x.double()
        self._table = x.new_empty(len(x), len(shared), x.shape[1])
        for row, part in enumerate(graph.Program(list(shared))(x, t.to(x)[:, None])):
            self._table[:, row] = part
        self._leaves = [*range(len(shared)), *labels]
        self._count, self._steps = len(self._leaves), list[list[float]]()
        self._slots: dict[Node, int] = {}
        program = graph.Program(graph.substitute(roots, shared.get))
        for node, terms, _ in program.steps:
            self._slots[node] = self._place(node, terms)
        results = [self._slots[root] for root in program.roots]
        self._program = x.new_tensor([*(n for step in self._steps for n in step), *results])
        self._sizes = len(shared), len(labels), self._count, len(self._steps), len(results)

    @property
    def flat(self) -> tuple[Any, ...]:
        """As the compiled module takes it. It holds only as long as this object."""
        return self._sizes, (self._table.data_ptr(), self._program.data_ptr())

    def _step(self, function: str, *slots: int, w: float = 0.0, to: int | None = None) -> int:
        """The operands that it does not read repeat the first."""
        if to is None:
            to, self._count = self._count, self._count + 1
        self._steps.append([_FUNCTIONS.index(function), to, *(*slots, *slots[:1] * 2)[:3], w])
        return to

    def _place(self, node: Node, terms: Sequence[Sequence[Node]]) -> int:
        if node.op == "leaf":
            return self._leaves.index(node.data[1])
        if node.op == "number":
            return self._step("number", 0, w=node.data)
        if node.op == "sum":
            return self._sum(node.data, terms)
        slots = [self._slots[a] for a in node.args]
        if node.op == "where":
            return self._step("where", *slots[1:], slots[0])
        if node.op == "**" and any(map(node.args[1].equals, range(2, _MOST_POWER + 1))):
            result = slots[0]
            for _ in range(int(node.args[1].data) - 1):
                result = self._step("*", result, slots[0])
            return result
        return self._step(node.op, *slots)

    def _sum(self, weights: Sequence[float], terms: Sequence[Sequence[Node]]) -> int:
        total, own = self._slots[terms[0][0]], None
        if weights[0] != 1:
            total = own = self._step("scale", total, w=weights[0])
        for weight, term in zip(weights[1:], terms[1:], strict=True):
            a, b = self._slots[term[0]], self._slots[term[-1]]
            total = own = self._step(
                "add_product" if term[1:] else "add", a, b, total, w=weight, to=own
            )
        return total
