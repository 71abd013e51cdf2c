"""The terms of an equation that read a field at other points: `expect`, `integral` and `u(y)`.

Each is one leaf ("mean", Mean) of the equation's graph. Its integrand is a graph of its own, which
may also have the leaves ("draw", Draw) and ("at", Reading).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from .._forms import VALUE
from . import graph
from .graph import Node

MOST_DRAWS = 4096


class Draw(NamedTuple):
    normal: bool  # else it is uniform on (0, 1)
    serial: int


@dataclass(frozen=True, eq=False)
class Reading:
    """A field's value at another point."""

    index: int
    point: tuple[Node, ...] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Mean:
    """In an integral, x is the variable of integration. Any other mean is over its draws."""

    integrand: Node = field(repr=False)
    is_integral: bool

    @property
    def roots(self) -> list[Node]:
        """Gives the integrand, and the coordinates of the points that it reads."""
        readings = graph.leaves([self.integrand], "at")
        return [self.integrand, *(node for reading in readings for node in reading.point)]


def means_in(roots: Sequence[Node]) -> list[Mean]:
    """Returns every mean, each after those in its own integrand."""
    found = [m for own in graph.leaves(roots, "mean") for m in (*means_in(own.roots), own)]
    return list(dict.fromkeys(found))


def is_elsewhere(node: Node) -> bool:
    """Returns whether the node reads a field at a point that moves with x, or has a draw."""
    moving = any(not mean.is_integral for mean in graph.leaves([node], "mean"))
    return moving or bool(graph.leaves([node], "at") or graph.leaves([node], "draw"))


def reading(index: int, point: Sequence[Node]) -> Node:
    if any(graph.leaves(point, kind) for kind in ("field", "at", "mean")):
        raise ArithmeticError("the point at which a field is read cannot depend on a field")
    return graph.leaf("at", Reading(index, tuple(point)))


def _terms(node: Node) -> list[tuple[float, Node]]:
    return list(zip(node.data, node.args, strict=True)) if node.op == "sum" else [(1.0, node)]


def _with_no_jump(node: Node) -> Node | None:
    return graph.leaf("field", (node.data[1].index, VALUE)) if graph.is_leaf(node, "at") else None


def expectation(node: Node) -> Node:
    """Solvers hold a mean fixed, so it keeps only what the jumps and the draws change: E[u(y)]
    becomes u + E[u(y) - u]. Otherwise they would take a smooth error for one that decays."""
    if not all(mean.is_integral for mean in graph.leaves([node], "mean")):
        raise ArithmeticError("one expect cannot hold another; put all the draws in one")
    at_rest = graph.substitute([node], _with_no_jump)[0]
    known = graph.combine([term for term in _terms(at_rest) if not is_elsewhere(term[1])])
    if not is_elsewhere(rest := graph.subtract(node, known)):
        return node
    return graph.combine([(1.0, graph.leaf("mean", Mean(rest, False))), (1.0, known)])


def integral(node: Node) -> Node:
    if is_elsewhere(node):
        raise ArithmeticError("an integral cannot hold an expect, a draw or u at another point")
    return graph.ZERO if node.equals(0) else graph.leaf("mean", Mean(node, True))


def closed(root: Node) -> Node:
    """Returns an equation in which each reading outside any `expect` is a mean with no draw."""
    readings = graph.leaves([root], "at")
    if graph.leaves([root, *(node for own in readings for node in own.point)], "draw"):
        raise ArithmeticError("randn and rand must stand inside expect(...)")
    if not readings:
        return root
    return graph.substitute([root], lambda n: expectation(n) if graph.is_leaf(n, "at") else None)[0]
