"""The model that meets a problem's conditions with zero data, whatever its θ.

Along each axis, u = E·N(Ξ). A side with a value gives E a zero. A side with a flux gives Ξ a
turning point, about which N(Ξ) is even, and E the slope that a Robin condition asks for. The
factors for one side are even about the other, so they leave its conditions alone.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..._domains.box import Box
from ..._domains.modes import Rates
from ..._expressions import graph
from ..._expressions.graph import ONE, Node
from ..._models.mapping import Mapping
from ..._models.resnet import ResNet
from .sides import Condition, Conditions, Sides


class Axis(NamedTuple):
    """A coordinate y that rises from 0 to 1, and is linear between its `kinks`."""

    y: Node
    slopes: tuple[float, float]  # at the two ends
    kinks: tuple[tuple[float, float], ...] = ()  # x and y at each


def plain_axes(box: Box) -> list[Axis]:
    slopes = [1 / (b - a) for a, b in zip(box.lower, box.upper, strict=True)]
    return [Axis(box.share(k), (slope, slope)) for k, slope in enumerate(slopes)]


def _wave(name: str, quarters: float, y: Node) -> Node:
    return graph.apply(name, graph.combine([(quarters * math.pi / 2, y)]))


def _is_even(listed: Sequence[Condition]) -> bool:
    return [c.order for c in listed] not in ([], [0], [0, 1])


def _input(y: Node, lower: bool, upper: bool) -> Node:
    """Returns Ξ, from -1 to 1, with a turning point at those ends."""
    if lower and upper:
        return graph.negate(_wave("cos", 2, y))
    if lower:
        return graph.combine([(1.0, ONE), (-2.0, _wave("cos", 1, y))])
    return graph.combine([(-1.0, ONE), (2.0, _wave("sin", 1, y) if upper else y)])


def _inward_rate(listed: Sequence[Condition], upper: bool, axis: Axis) -> float:
    """Returns the slope of u into the box, in y, over u; -∞ if nothing holds it."""
    if not listed or listed[0].order == 0:
        return math.inf if listed else -math.inf
    return (1 if upper else -1) * listed[0].weights.get(0, 0.0) / axis.slopes[upper]


def _factors(listed: Sequence[Condition], upper: bool, axis: Axis) -> list[Node]:
    distance = _wave("sin", 1, graph.subtract(ONE, axis.y) if upper else axis.y)
    if not listed:
        return []
    if listed[0].order == 0:
        return [distance] * (2 if listed[-1].order == 1 else 1)
    rate = _inward_rate(listed, upper, axis) * 2 / math.pi
    if rate < 0:
        return [graph.apply("exp", graph.combine([(rate, distance)]))]
    return [graph.combine([(1 / (1 + rate), ONE), (rate / (1 + rate), distance)])]


def _mapping(sides: Sides, periodic: set[int], axes: Sequence[Axis], size: int) -> Mapping:
    """Returns a mapping with `size` inputs, of which any that are left over are 0."""
    inputs, factors, rates = list[tuple[int, Node]](), list[Node](), list[Rates]()
    for k, axis in enumerate(axes):
        if k in periodic:
            inputs += [(k, _wave(name, 4, axis.y)) for name in ("cos", "sin")]
            rates.append(None)
            continue
        ends = [sides.get((k, upper), []) for upper in (False, True)]
        even = _is_even(ends[0]), _is_even(ends[1])
        inputs.append((k, own := _input(axis.y, *even)))
        for _, y in axis.kinks:  # where two materials meet, the second derivative jumps too
            gap = graph.combine([(0.5, own), (-0.5, _input(graph.number(y), *even))])
            inputs.append((k, graph.multiply(gap, graph.apply("abs", gap))))
        for upper, listed in zip((False, True), ends, strict=True):
            factors += _factors(listed, upper, axis)
        rates.append((_inward_rate(ends[0], False, axis), _inward_rate(ends[1], True, axis)))
        if all(listed and listed[0].order == 0 for listed in ends):
            factors.append(graph.number(2))  # so that it reaches 1
    inputs += [(0, graph.ZERO)] * (size - len(inputs))
    which, nodes = zip(*inputs, strict=True)
    sealed = all(own is None or min(own) >= 0 for own in rates)
    return Mapping(
        Box(-1, 1, size), nodes, graph.product(factors), which, rates if sealed else None
    )


def constrained(model: ResNet, conditions: Conditions, axes: Sequence[Sequence[Axis]]) -> ResNet:
    """`axes` are each field's. Conditions that the kernels know by themselves are left to them."""
    periodic, dim = conditions.periodic, model.domain.dim
    kinds = [
        (
            sorted((p, [sorted(c.weights.items()) for c in cs]) for p, cs in sides.items()),
            [axis.kinks for axis in own],
        )
        for sides, own in zip(conditions.by_field, axes, strict=True)
    ]
    if all(kind == kinds[0] for kind in kinds):
        kinds, found = kinds[:1], [weights for _, weights in kinds[0][0]]
        known = {"dirichlet": [[[(0, 1.0)]]] * 2 * dim, "neumann": [[[(1, 1.0)]]] * 2 * dim}
        known["periodic"] = [] if len(periodic) == dim else [[]]
        for boundary in (b for b in known if known[b] == found and not any(kinds[0][1])):
            envelope = model.envelope if boundary == "dirichlet" else None
            shape = model.width, model.depth, model.activation
            return ResNet(model.domain, *shape, boundary, envelope=envelope)
    size = max(
        sum(2 if k in periodic else 1 + len(a.kinks) for k, a in enumerate(own)) for own in axes
    )
    pairs = list(zip(conditions.by_field, axes, strict=True))[: len(kinds)]
    mappings = [_mapping(sides, periodic, own, size) for sides, own in pairs]
    return model.mapped(mappings, repr((sorted(periodic), kinds)))
