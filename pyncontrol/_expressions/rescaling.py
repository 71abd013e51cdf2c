"""Equations for fields over their units, written so that no part of them overflows."""

import math
from collections.abc import Sequence

from . import graph
from .graph import Node

_MOST_FACTOR = 300  # as a power of 2: a larger one stays inside its power

Scaled = tuple[float, Node]  # a positive factor, and what it multiplies


def _whole(part: Scaled) -> Node:
    return part[1] if part[0] == 1 else graph.combine([part])


def _pulled_out(node: Node, args: list[Scaled]) -> Scaled:
    """Returns the node on those arguments, with their factors outside it if the operation
    allows."""
    factors, plain = zip(*args, strict=True)
    if all(factor == 1 for factor in factors):
        return 1.0, graph.rebuilt(node, plain)
    if node.op == "sum":
        weights = [weight * factor for weight, factor in zip(node.data, factors, strict=True)]
        most = max(abs(w) for w, factor in zip(weights, factors, strict=True) if factor != 1)
        return most, graph.combine((w / most, a) for w, a in zip(weights, plain, strict=True))
    powers = {"*": (1, 1), "/": (1, -1), "abs": (1,), "sqrt": (0.5,)}.get(node.op)
    if node.op == "**" and plain[1].op == "number":
        powers = plain[1].data, 0
    exponent = sum(p * math.log2(f) for p, f in zip(powers or (), factors, strict=False))
    if powers and abs(exponent) < _MOST_FACTOR:
        return 2.0**exponent, graph.rebuilt(node, plain)
    return 1.0, graph.rebuilt(node, [*map(_whole, args)])


def divided(roots: Sequence[Node], units: Sequence[float]) -> list[Node]:
    """Returns the data of each field over its unit."""
    return [_whole((1 / unit, root)) for root, unit in zip(roots, units, strict=True)]


def over_units(roots: Sequence[Node], units: Sequence[float]) -> list[Node]:
    """Returns the F of each field over its unit."""
    made: dict[Node, Scaled] = {}
    for node in graph.nodes(roots):
        if node.args:
            made[node] = _pulled_out(node, [made[a] for a in node.args])
        else:
            made[node] = units[node.data[1][0]] if graph.is_leaf(node, "field") else 1.0, node
    pairs = zip(map(made.__getitem__, roots), units, strict=True)
    return [_whole((factor / unit, node)) for (factor, node), unit in pairs]
