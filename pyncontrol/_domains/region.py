"""The part of a box where an expression is positive."""

import ast
import functools
import itertools
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._devices import CPU, on_cpu_by_default
from .._expressions import graph
from .._expressions.build import build
from .._expressions.program import Program
from .._expressions.syntax import Syntax
from .._numerics.quadrature import Quadrature
from .._runtime import derive_seed
from .base import ROUNDING, Domain, Measure, Side, ends, sobol
from .box import Box

_PROBES, _FACE_PROBES = 1 << 16, 1 << 12
_LEAST_SHARE = 1e-3  # of the box, since points are drawn by rejection
_BISECTIONS = 50


def _smooth(syntax: Syntax, node: ast.expr, dim: int) -> graph.Node:
    """Returns an expression of the same sign. min and max become Rvachev's functions a + b ∓ √(a² +
    b²), which have no kink inside, and a comparison becomes a difference."""

    def plain(part: ast.expr) -> graph.Node:
        return build(syntax, dim, (), {}, part=part)

    if isinstance(node, ast.Compare):
        sides = itertools.pairwise(map(plain, [node.left, *node.comparators]))
        signs = [1.0 if isinstance(op, ast.Gt | ast.GtE) else -1.0 for op in node.ops]
        parts = [graph.combine([(s, a), (-s, b)]) for s, (a, b) in zip(signs, sides, strict=True)]
        both = True
    else:
        if isinstance(node, ast.BoolOp):
            joined, both = node.values, isinstance(node.op, ast.And)
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            joined, both = [node.left, node.right], isinstance(node.op, ast.BitAnd)
        elif isinstance(node, ast.Call) and (name := ast.unparse(node.func)) in ("min", "max"):
            joined, both = node.args, name == "min"
        else:
            return plain(node)
        parts = [_smooth(syntax, part, dim) for part in joined]
    a, *rest = parts
    for b in rest:
        root = graph.apply("sqrt", graph.add(graph.multiply(a, a), graph.multiply(b, b)))
        a = graph.combine([(1.0, a), (1.0, b), (-1.0 if both else 1.0, root)])
    return a


@functools.lru_cache(maxsize=32)
def _slopes(root: graph.Node, dim: int) -> Program:
    return Program([graph.along(root, k) for k in range(dim)])


@dataclass(frozen=True, init=False)
class Region(Domain):
    """The part of `box` where the expression in x is positive. It should be smooth there, and cross
    0 at the boundary with a slope. Parts may be joined by min and max, or by `and` and `or`."""

    box: Box
    expression: str

    @on_cpu_by_default
    def __init__(self, box: Box, expression: str) -> None:
        _checks.instance("box", box, Box, "a pc.Box")
        syntax = Syntax(expression, (), ())
        level = _smooth(syntax, syntax.tree, box.dim)
        if graph.leaves([level], "t"):
            raise ValueError("a region cannot depend on t")
        vars(self).update(box=box, expression=expression, lower=box.lower, upper=box.upper)
        vars(self)["_level"] = Program([level])
        x = box.measure(None).points(_PROBES, 0).x
        values = self._values(x)
        share = float((values > 0).double().mean())
        if share < _LEAST_SHARE:
            raise ValueError(
                f"the region is empty, or nearly: {expression!r} is positive at {share:.2%} of "
                f"{_PROBES} points of the box, and must be at {_LEAST_SHARE:.1%} or more"
            )
        largest = float(values.max())
        factors = [graph.combine([(1 / _checks.real("the region's expression", largest), level)])]
        for side in box.sides(x[:_FACE_PROBES]):  # those that bound the region
            if self._values(side.x).max() > ROUNDING * largest:
                k, upper = side.place or (0, False)
                y = box.share(k)
                factors.append(graph.subtract(graph.ONE, y) if upper else y)
        vars(self).update(_share=share, _factor=graph.product(factors))

    @property
    def volume(self) -> float:
        return vars(self)["_share"] * self.box.volume

    def _values(self, x: Tensor) -> Tensor:
        return vars(self)["_level"](x)[0].expand(x.shape[:-1]).nan_to_num(-1)

    def _gradient(self, root: graph.Node, x: Tensor) -> Tensor:
        slopes = _slopes(root, self.dim)(x)
        return torch.stack([slope.expand(x.shape[:-1]) for slope in slopes], -1).nan_to_num(0, 0, 0)

    def contains(self, x: Tensor) -> Tensor:
        lower, upper = ends(self, x)
        if (inside := self._values(x) >= 0).all():
            return self.box.contains(x)
        slope = self._gradient(vars(self)["_level"].roots[0], x).abs()
        slack = ROUNDING * slope @ (upper - lower + lower.abs().maximum(upper.abs()))
        return (inside | (self._values(x) >= -slack)) & self.box.contains(x)

    def factor(self) -> graph.Node:
        return vars(self)["_factor"]

    def sides(self, inside: Tensor) -> list[Side]:
        """Finds the boundary by bisection, along lines from the points to just beyond the box."""
        lower, upper = ends(self, inside)
        rays = torch.special.ndtri(sobol(self.dim, len(inside), 0)).to(inside)
        outside = inside + 2 * (upper - lower) * rays / rays.abs().amax(1, True)
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            held = (self._values(middle) > 0) & ((middle > lower) & (middle < upper)).all(1)
            inside, outside = (
                middle.where(m[:, None], e) for m, e in ((held, inside), (~held, outside))
            )
        normals = -torch.nn.functional.normalize(self._gradient(self.factor(), inside))
        return [Side("the boundary", inside, normals, None)]

    def measure(self, envelope: str | None) -> Measure:
        return _RegionMeasure(self)

    def draw(self, count: int, seed: int) -> Tensor:
        found, size = list[Tensor](), min(int(2 * count / vars(self)["_share"]), 4 * _PROBES)
        while sum(map(len, found)) < count:
            x = self.box.measure(None).points(size, derive_seed(seed, len(found))).x
            found.append(x[self._values(x) > 0])
        return torch.cat(found)[:count]

    def describe(self) -> dict[str, Any]:
        return {"region": {**self.box.describe(), "expression": self.expression}}


@dataclass(frozen=True)
class _RegionMeasure(Measure):
    region: Region

    def __str__(self) -> str:
        return "the whole region"

    def variates(self, count: int, seed: int, device: torch.device = CPU) -> Quadrature:
        x = self.region.draw(count, seed).to(device)
        return Quadrature(x, torch.ones_like(x[:, 0]))
