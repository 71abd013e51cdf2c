"""Weighted Sobol points, for means over the box."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ._box import ends
from ._models.base import Model

_CELLS = 4096


class Quadrature(NamedTuple):
    """Points [N,d] and weights [N]: mean(weights * f(x)) estimates the mean of f over the box."""

    x: Tensor
    weights: Tensor

    def to(self, target: torch.device | torch.dtype) -> "Quadrature":
        return Quadrature(self.x.to(target), self.weights.to(target))

    def part(self, start: int, count: int) -> "Quadrature":
        return Quadrature(self.x[start : start + count], self.weights[start : start + count])

    def mean_square(self, values: Tensor) -> Tensor:
        """Over the last axis."""
        return values.square() @ self.weights / len(self.weights)


@functools.cache
def _beta_quantiles(shape: float) -> Tensor:
    return torch.from_numpy(special.betaincinv(shape, shape, np.linspace(0, 1, _CELLS + 1)))


def sobol(model: Model, count: int, seed: int) -> Quadrature:
    """Scrambled Sobol points in float64, drawn where the model is not small.

    Under a zero boundary, uniform points in many dimensions mostly land where α ≈ 0. So each axis
    follows a Beta(a, a) law, with a rising from 1 in the plane through 2 in ten dimensions
    towards 3, the law of α² itself. Sample sets regenerate their points from a seed through this
    function, so a change to it needs a new version of their format.
    """
    dim = model.box.dim
    engine = torch.quasirandom.SobolEngine(dim, scramble=True, seed=seed)
    # Through float32, which the engine uses for its first point if that is the default dtype.
    y = engine.draw(count, dtype=torch.float64).float().double().clamp(2**-25, 1 - 2**-25)
    weights = torch.ones_like(y[:, 0])
    if model.boundary == "dirichlet" and dim > 2:
        # The quantile function is taken as piecewise linear, and the weights are exact for that.
        quantiles = _beta_quantiles(3 - 3 / dim**0.5)
        cell = (y * _CELLS).long()
        widths = quantiles.diff()[cell]
        y = quantiles[cell] + (y * _CELLS - cell) * widths
        weights = (widths * _CELLS).prod(1)
    lower, upper = ends(model.box, y)
    return Quadrature(lower + y * (upper - lower), weights)


def enough_points(model: Model) -> int:
    """How many points keep a fit of this model honest between them."""
    wanted = max(8 * model._head_size, {1: 1024, 2: 2048}.get(model.box.dim, 4096))
    return 1 << (wanted - 1).bit_length()
