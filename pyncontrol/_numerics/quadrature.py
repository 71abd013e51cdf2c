"""Weighted points, and norms on them."""

from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

Array = TypeVar("Array", Tensor, np.ndarray)
Order = TypeVar("Order", Tensor, float)
_STANDARD_ERRORS = 3  # that an upper limit adds to its estimate
_GOLDEN = (5**0.5 - 1) / 2


def spread_evenly(order: Order) -> Order:
    """Returns places in [0, 1) for whole numbers, such that any run of them covers it evenly."""
    return order * _GOLDEN % 1


class Quadrature(NamedTuple):
    """Points [N,d] and weights [N]: mean(weights * f(x)) estimates the mean of f. Points that
    follow B densities are [B,N,d], with weights [B,N]."""

    x: Tensor
    weights: Tensor

    @property
    def roots(self) -> Tensor:
        """Gives the factors that turn a mean square at the points into a plain sum of squares."""
        return (self.weights / self.weights.shape[-1]).sqrt()

    def to(self, target: torch.device | torch.dtype) -> "Quadrature":
        return Quadrature(self.x.to(target), self.weights.to(target))

    def part(self, start: int, count: int) -> "Quadrature":
        return Quadrature(self.x[start : start + count], self.weights[start : start + count])

    def mean_square(self, values: Tensor) -> Tensor:
        """Returns the mean square over the last axis."""
        if self.weights.ndim == 2:
            return (values.square() * self.weights).mean(-1)
        return (values * values).matmul(self.weights).div_(float(self.weights.shape[0]))

    def mean(self, values: Tensor) -> Tensor:
        """Returns the weighted mean over the last axis, which it keeps."""
        return (values @ self.weights / self.weights.sum())[..., None]

    def mean_and_variance(self, values: Tensor) -> Tensor:
        """Returns [2,...]: the mean over the last axis, and the mean square about it."""
        mean = self.mean(values)
        return torch.stack([mean[..., 0], self.mean_square(values - mean)])

    def rms_upper_limit(self, values: Tensor, groups: Tensor | None = None) -> Tensor:
        """Returns the root mean square [B] of values [B,N], raised by its own sampling error; or
        that [B,G] on each group of the points that `groups` [G,N] marks with 1."""
        terms = (values * values).mul_(self.weights)
        # Relative to their sum, since the squares of the terms could overflow.
        total = terms.sum(1, True).add_(torch.finfo(terms.dtype).tiny)
        terms = terms.div_(total)
        if groups is not None:
            sums = terms @ groups.T, terms.square() @ groups.T
            return total.sqrt() * rms_upper_limit(*sums, groups.sum(1))
        if (count := terms.shape[1]) < 2:
            return torch.full_like(terms[:, 0], torch.inf)
        return total[:, 0].sqrt() * rms_upper_limit(terms.sum(1), terms.square().sum(1), count)


def rms_upper_limit(sums: Array, squares: Array, counts: Array | int) -> Array:
    """Returns that limit from the sums of so many terms and of their squares."""
    spread = ((squares * counts - sums * sums).clip(min=0) / (counts - 1)) ** 0.5
    return ((sums + _STANDARD_ERRORS * spread) / counts) ** 0.5
