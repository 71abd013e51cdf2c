"""Weighted points, and norms on them."""

from typing import NamedTuple

import torch
from torch import Tensor

_STANDARD_ERRORS = 3  # that a cautious norm adds to its estimate


class Quadrature(NamedTuple):
    """Points [N,d] and weights [N]: mean(weights * f(x)) estimates the mean of f. Points that
    follow B densities are [B,N,d], with weights [B,N]."""

    x: Tensor
    weights: Tensor

    def to(self, target: torch.device | torch.dtype) -> "Quadrature":
        return Quadrature(self.x.to(target), self.weights.to(target))

    def part(self, start: int, count: int) -> "Quadrature":
        return Quadrature(self.x[start : start + count], self.weights[start : start + count])

    def mean_square(self, values: Tensor) -> Tensor:
        """Over the last axis."""
        if self.weights.ndim == 2:
            return (values.square() * self.weights).mean(-1)
        return values.square() @ self.weights / len(self.weights)

    def cautious_norm(self, values: Tensor) -> Tensor:
        """The root mean square [B] of values [B,N], raised by its own sampling error."""
        terms = values.square() * self.weights
        if terms.shape[1] < 2:
            return torch.full_like(terms[:, 0], torch.inf)
        return (terms.mean(1) + _STANDARD_ERRORS * terms.std(1) / terms.shape[1] ** 0.5).sqrt()
