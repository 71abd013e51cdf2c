"""Balls."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._devices import CPU
from .._expressions import graph
from .._numerics.quadrature import Quadrature
from .base import ROUNDING, Domain, Measure, Side, per_axis, sobol

_INNER, _CORE_WEIGHT = 7, 0.01  # one point in so many has a uniform radius, and that weight


@dataclass(frozen=True, init=False)
class Ball(Domain):
    """The points within `radius` of `centre`, which is a number or one per axis."""

    centre: tuple[float, ...]
    radius: float

    def __init__(self, dim: int, centre: Any = 0.0, radius: float = 1.0) -> None:
        (middle,) = per_axis(_checks.integer("dim", dim, 1), centre=centre)
        _checks.finite("centre", middle)
        radius = _checks.positive("radius", radius)
        given = {"centre": middle, "lower": middle - radius, "upper": middle + radius}
        vars(self).update({name: tuple(v.tolist()) for name, v in given.items()}, radius=radius)

    @property
    def volume(self) -> float:
        half = self.dim / 2
        return math.exp(half * math.log(math.pi * self.radius**2) - math.lgamma(half + 1))

    def contains(self, x: Tensor) -> Tensor:
        reach = self.radius + ROUNDING * (self.radius + max(map(abs, self.centre)))
        return (x - x.new_tensor(self.centre)).norm(dim=-1) <= reach

    def factor(self) -> graph.Node:
        offsets = [
            graph.subtract(graph.leaf("x", k), graph.number(c)) for k, c in enumerate(self.centre)
        ]
        squares = [(-(self.radius**-2), graph.multiply(a, a)) for a in offsets]
        return graph.combine([(1.0, graph.ONE), *squares])

    def sides(self, inside: Tensor) -> list[Side]:
        centre = inside.new_tensor(self.centre)
        normals = torch.nn.functional.normalize(inside - centre)
        return [Side("the boundary", centre + self.radius * normals, normals, None)]

    def measure(self, envelope: str | None) -> Measure:
        """Uniform points in many dimensions lie near the sphere, where α ≈ 0. So under α their
        radii are drawn as in √(2d) dimensions."""
        return _BallMeasure(self, min(self.dim, (2 * self.dim) ** 0.5) if envelope else self.dim)

    def describe(self) -> dict[str, Any]:
        return {"ball": {"dim": self.dim, "centre": self.centre, "radius": self.radius}}


@dataclass(frozen=True)
class _BallMeasure(Measure):
    """The uniform measure, sampled so that r to this `power` is uniform."""

    ball: Ball
    power: float
    core: bool = False

    def __str__(self) -> str:
        return "the whole ball"

    def with_core(self) -> Measure:
        return replace(self, core=True)

    def variates(self, count: int, seed: int, device: torch.device = CPU) -> Quadrature:
        ball, dim = self.ball, self.ball.dim
        z = torch.special.ndtri(sobol(dim, count, seed, device))
        r = torch.special.gammainc(z.new_tensor(dim / 2), z.square().sum(1) / 2) ** (1 / self.power)
        weights = dim / self.power * r ** (dim - self.power)
        if self.core:
            own = slice(None, None, _INNER)
            r[own], weights[own] = r[own] ** self.power, _CORE_WEIGHT
        x = z.new_tensor(ball.centre) + ball.radius * r[:, None] * torch.nn.functional.normalize(z)
        return Quadrature(x, weights)
