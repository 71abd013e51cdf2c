"""Boxes."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .._devices import CPU
from .._expressions import graph
from .._numerics.quadrature import Quadrature
from .base import ROUNDING, Domain, Measure, Side, ends, per_axis, sobol

_CELLS = 4096  # of the piecewise linear quantile function
_FLOAT32_SLACK = 2e-7  # of a coordinate, by which rounding may have put a point outside


@dataclass(frozen=True, init=False)
class Box(Domain):
    """A product of intervals: `Box(0, 1, dim=10)`, or `Box([0, -1], [2, 1])` per axis."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]

    def __init__(self, lower: Any, upper: Any, dim: int | None = None) -> None:
        low, high = per_axis(dim, lower=lower, upper=upper)
        bad = ~((low < high) & (high - low).isfinite())
        if bad.any():
            k = int(bad.nonzero()[0])
            raise ValueError(
                f"a box needs finite ends with lower < upper, but x{k + 1} runs from "
                f"{low[k]} to {high[k]}"
            )
        object.__setattr__(self, "lower", tuple(low.tolist()))
        object.__setattr__(self, "upper", tuple(high.tolist()))

    def _outside(self, x: Tensor) -> Tensor:
        lower, upper = ends(self, x)
        slack = ROUNDING * (upper - lower) + _FLOAT32_SLACK * lower.abs().maximum(upper.abs())
        return (x < lower - slack) | (x > upper + slack)

    def contains(self, x: Tensor) -> Tensor:
        return ~self._outside(x).any(-1)

    def require_inside(self, name: str, x: Tensor) -> None:
        if (outside := self._outside(x)).any():
            n, k = outside.nonzero()[0].tolist()
            raise ValueError(
                f"{name} has {int(outside.any(1).sum())} points outside the box: point {n} has "
                f"x{k + 1} = {x[n, k]:.6g}, but the box spans "
                f"[{self.lower[k]:g}, {self.upper[k]:g}]"
            )

    def share(self, axis: int) -> graph.Node:
        """Returns y, which runs from 0 to 1 along the axis."""
        offset = graph.subtract(graph.leaf("x", axis), graph.number(self.lower[axis]))
        return graph.divide(offset, graph.number(self.upper[axis] - self.lower[axis]))

    def factor(self) -> graph.Node:
        shares = map(self.share, range(self.dim))
        return graph.product(
            [graph.multiply(y, graph.combine([(4, graph.ONE), (-4, y)])) for y in shares]
        )

    def side_name(self, axis: int, upper: bool) -> str:
        return f"x{axis + 1 if self.dim > 1 else ''}={(self.lower, self.upper)[upper][axis]:g}"

    def sides(self, inside: Tensor) -> list[Side]:
        found = []
        for k, upper in itertools.product(range(self.dim), (False, True)):
            x, normals = inside.clone(), torch.zeros_like(inside)
            x[:, k], normals[:, k] = (self.lower, self.upper)[upper][k], 2 * upper - 1
            found.append(Side(self.side_name(k, upper), x, normals, (k, upper)))
        return found

    def envelope(self, x: Tensor, kind: str) -> Tensor:
        lower, upper = ends(self, x)
        low, high, side = x - lower, upper - x, upper - lower
        if kind == "sine":  # from the nearer side, so that it is 0 on both
            factors = (math.pi * torch.where(low < high, low, high) / side).sin()
        else:
            factors = 4 * low * high / side**2
        # By halves: the derivatives of torch.prod divide by the factors, which may be 0.
        while (count := factors.shape[-1]) > 1:
            half = count // 2
            paired = factors[..., :half] * factors[..., half : 2 * half]
            factors = torch.cat([paired, factors[..., 2 * half :]], -1)
        return factors[..., 0]

    def measure(self, envelope: str | None) -> Measure:
        """Uniform points in many dimensions mostly land where α ≈ 0. So under α each axis follows a
        Beta(a, a) law, with a rising from 1 in the plane through 2 in ten dimensions towards 3, the
        law of α² itself. Under the sine envelope it follows the law of α² from three dimensions
        on."""
        if envelope == "sine" and self.dim > 2:
            return _BoxMeasure(self, None)
        return _BoxMeasure(self, 3 - 3 / self.dim**0.5 if envelope and self.dim > 2 else 1.0)

    def describe(self) -> dict[str, Any]:
        return {"box": {"lower": self.lower, "upper": self.upper}}


@functools.cache
def _quantiles(shape: float | None, device: torch.device) -> Tensor:
    if shape is None:
        y = np.linspace(0, 1, 64 * _CELLS + 1)
        shares = y - np.sin(2 * np.pi * y) / (2 * np.pi)
        return torch.from_numpy(np.interp(y[::64], shares, y)).to(device)
    return torch.from_numpy(special.betaincinv(shape, shape, np.linspace(0, 1, _CELLS + 1))).to(
        device
    )


@dataclass(frozen=True)
class _BoxMeasure(Measure):
    """The uniform measure, sampled from the Beta law of this `shape` along each axis."""

    box: Box
    shape: float | None  # None for the law 2 sin² πy

    def __str__(self) -> str:
        return "the whole box"

    def variates(self, count: int, seed: int, device: torch.device = CPU) -> Quadrature:
        y = sobol(self.box.dim, count, seed, device)
        weights = torch.ones_like(y[:, 0])
        if self.shape != 1:
            # The weights are exact for the piecewise linear quantile function.
            quantiles, cell = _quantiles(self.shape, device), (y * _CELLS).long()
            widths = quantiles.diff()[cell]
            y = quantiles[cell] + (y * _CELLS - cell) * widths
            weights = (widths * _CELLS).prod(1)
        lower, upper = ends(self.box, y)
        return Quadrature(lower + y * (upper - lower), weights)
