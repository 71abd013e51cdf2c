"""Weighted points, and norms on them."""

from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

Array = TypeVar("Array", Tensor, np.ndarray)
Order = TypeVar("Order", Tensor, float)
STANDARD_ERRORS = 3  # that a cautious norm adds to its estimate
_GOLDEN = (5**0.5 - 1) / 2


def spread_evenly(order: Order) -> Order:
    """Places in [0, 1) for whole numbers, such that any run of them covers it evenly."""
    return order * _GOLDEN % 1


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
        return (values * values).matmul(self.weights).div_(float(self.weights.shape[0]))

    def mean(self, values: Tensor) -> Tensor:
        """Returns the weighted mean over the last axis, which it keeps."""
        return (values @ self.weights / self.weights.sum())[..., None]

    def variance(self, values: Tensor) -> Tensor:
        return self.mean_square(values - self.mean(values))

    def cautious_norm(self, values: Tensor) -> Tensor:
        """The root mean square [B] of values [B,N], raised by its own sampling error."""
        terms = (values * values).mul_(self.weights)
        if (count := terms.shape[1]) < 2:
            return torch.full_like(terms[:, 0], torch.inf)
        total = terms.sum(1)
        spread = torch.linalg.vector_norm(terms.sub_(total.unsqueeze(1), alpha=1 / count), dim=1)
        margin = STANDARD_ERRORS * (count / (count - 1)) ** 0.5
        return total.add(spread, alpha=margin).div_(float(count)).sqrt_()

    def cautious_norms(self, values: Tensor, groups: Tensor) -> Tensor:
        """The same [B,G] on groups of the points, which `groups` [G,N] marks with 1."""
        terms = values.square() * self.weights
        return cautious(terms @ groups.T, terms.square() @ groups.T, groups.sum(1))


def cautious(sums: Array, squares: Array, counts: Array) -> Array:
    """A cautious norm, from the sums of that many terms and of their squares."""
    means = sums / counts
    variances = (squares / counts - means * means).clip(min=0)
    return (means + STANDARD_ERRORS * (variances / (counts - 1)) ** 0.5) ** 0.5
