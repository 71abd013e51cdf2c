"""Planes at which two materials meet, as in div(a·∇u) with a jump in a.

The flux a·∂u is continuous there, so u has a kink. In the harmonic coordinate y, with dy/dx ∝ 1/a,
it has none. To find the ratio of the slopes, the jump is spread over a layer in which its sign s
rises from -1 to 1. There F is dominated by a(s)·p' + c(s)·s'·p for the slope p, so log p changes by
-∫c/a ds.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from ... import _forms
from ..._domains.box import Box
from ..._expressions import graph
from ..._expressions.graph import Node
from .constraints import Axis, plain_axes
from .probes import Probes

_THIN = 1e-3  # of the box's side: a tanh or erf this narrow is taken as a jump
_LEAST_LAYER = 0.01  # of the side: a material in less of it is hardly sampled
_DIGITS = 9  # of the side, to which two planes are the same
_STEP, _REACH = 0.1, 3.0  # of the tanh-sinh rule in s
_CONSTANT = 1e-6
_SIGN, _SLOPE = graph.leaf("layer", "s"), graph.leaf("layer", "s'")


class Plane(NamedTuple):
    axis: int
    share: float  # of the box's side


def plane_of(level: Node, box: Box) -> tuple[Plane, float] | None:
    """If the level is w·(x_k - c) for a c inside the box, returns that plane, and w."""
    found = {n.data for n in graph.nodes([level]) if n.op == "leaf"}
    if len(found) != 1 or (leaf := found.pop())[0] != "x":
        return None
    k, slope = leaf[1], graph.partial(level, *leaf)
    if slope.op != "number" or not slope.data:
        return None
    start = graph.with_leaf(level, "x", k, graph.number(box.lower[k])).data
    share = round(-start / slope.data / (box.upper[k] - box.lower[k]), _DIGITS)
    return (Plane(k, share), slope.data) if 0 < share < 1 else None


class Sharpener:
    """Makes functions as `graph.apply` does, but a thin layer as a jump."""

    def __init__(self, box: Box) -> None:
        self.box, self.widest = box, 0.0  # of those layers, as a share of the side

    def __call__(self, name: str, level: Node) -> Node:
        if name in ("tanh", "erf") and (found := plane_of(level, self.box)):
            (k, _), slope = found
            if (width := 1 / abs(slope * (self.box.upper[k] - self.box.lower[k]))) <= _THIN:
                self.widest, name = max(self.widest, width), "sign"
        return graph.apply(name, level)


def planes_in(roots: Sequence[Node], box: Box) -> list[Plane]:
    """Returns the planes across which a jump is differentiated."""
    found = (plane_of(n.args[0], box) for n in graph.nodes(roots) if n.op == "delta")
    return sorted({pair[0] for pair in found if pair})


def _position(plane: Plane, box: Box) -> float:
    return box.lower[plane.axis] + plane.share * (box.upper[plane.axis] - box.lower[plane.axis])


def _in_layer(root: Node, plane: Plane, box: Box) -> Node:
    def replace(node: Node) -> Node | None:
        if node.op == "leaf" and node.data == ("x", plane.axis):
            return graph.number(_position(plane, box))
        found = node.op in ("sign", "step", "delta") and plane_of(node.args[0], box)
        if not found or found[0] != plane:
            return None
        if node.op == "delta":
            if node.data:
                raise ArithmeticError("a jump is differentiated twice")
            return graph.combine([(1 / abs(found[1]), _SLOPE)])
        sign = graph.combine([(math.copysign(1, found[1]), _SIGN)])
        return sign if node.op == "sign" else graph.combine([(0.5, graph.ONE), (0.5, sign)])

    return graph.substitute([root], replace)[0]


def _ratio(root: Node, field: int, plane: Plane, box: Box, probes: Probes) -> float:
    """Returns the ratio of the field's slope after the plane to that before it."""
    root, k = _in_layer(root, plane, box), plane.axis
    push, diffusion = graph.partial(root, *_SLOPE.data), graph.ZERO
    for need in graph.leaves([root], "field"):
        if _forms.order(need[1]) > 2:
            raise ArithmeticError("the order is above 2")
        if need[0] == field and (weight := dict(need[1]).get((k, k))):
            diffusion = graph.combine(
                [(1, diffusion), (weight, graph.partial(root, "field", need))]
            )
    if probes.largest(push) == 0:
        return 1.0
    slope = graph.leaf("field", (field, _forms.derivative(k)))
    integrand = graph.divide(push, graph.multiply(diffusion, slope))
    tau = torch.arange(-_REACH, _REACH, _STEP, dtype=torch.float64, device="cpu")
    inner = math.pi / 2 * tau.sinh()
    values = probes.evaluate(
        integrand, probes.of([integrand]) | {_SIGN.data: inner.tanh()[:, None]}
    )
    changes = (_STEP * math.pi / 2 * tau.cosh() / inner.cosh() ** 2) @ values
    changes = changes[~changes.isnan()]  # where F has no meaning for a field's random value
    if not (len(changes) and changes.max() - changes.min() <= _CONSTANT):
        raise ArithmeticError("the ratio of the slopes is not one number")
    return math.exp(-float(changes.mean()))


def harmonic_axes(
    root: Node, field: int, planes: Sequence[Plane], box: Box, probes: Probes
) -> list[Axis]:
    """Returns the harmonic axes of the field whose F is the root. Raises an ArithmeticError if
    there are none."""
    axes = plain_axes(box)
    for k, group in itertools.groupby(planes, lambda plane: plane.axis):
        ratios = {plane: _ratio(root, field, plane, box, probes) for plane in group}
        ratios = {plane: ratio for plane, ratio in ratios.items() if ratio != 1}
        if not ratios:
            continue
        lengths = np.diff([0, *(plane.share for plane in ratios), 1])
        slopes = np.cumprod([1, *ratios.values()])
        slopes /= slopes @ lengths
        if ((lengths < _LEAST_LAYER) & (slopes * lengths > _LEAST_LAYER)).any():
            raise ArithmeticError("a layer is too thin")
        terms, scale = [(float(slopes[0]), axes[k].y)], axes[k].slopes[0]
        for plane, change in zip(ratios, np.diff(slopes).tolist(), strict=True):
            gap = graph.subtract(axes[k].y, graph.number(plane.share))
            terms += [(change / 2, gap), (change / 2, graph.apply("abs", gap))]
        kinks = zip(
            (_position(p, box) for p in ratios), np.cumsum(slopes * lengths).tolist(), strict=False
        )
        ends = scale * float(slopes[0]), scale * float(slopes[-1])
        axes[k] = Axis(graph.combine(terms), ends, tuple(kinks))
    return axes
