"""Polynomial interpolation in time."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def lagrange(nodes: Sequence[float], t: float) -> tuple[list[float], list[float]]:
    """Returns the weights of a polynomial's values at the nodes in its value and its slope at t."""
    values, slopes = [], []
    for node in nodes:
        value, slope = 1.0, 0.0
        for other in nodes:
            if other != node:
                slope = (slope * (t - other) + value) / (node - other)
                value *= (t - other) / (node - other)
        values.append(value)
        slopes.append(slope)
    return values, slopes


def blend(weights: Sequence[float], parts: Sequence[Tensor]) -> Tensor:
    total = parts[0] * weights[0]
    for weight, part in zip(weights[1:], parts[1:], strict=True):
        total.add_(part, alpha=weight)
    return total


def chebyshev(scaled: Tensor, terms: int) -> Tensor:
    """Returns the Chebyshev polynomials [B,terms] at points [B] of [-1,1]."""
    degrees = torch.arange(terms, device=scaled.device)
    return (scaled.clamp(-1, 1).acos()[:, None] * degrees).cos()


def chebyshev_slopes(terms: int) -> Tensor:
    """Returns the matrix [terms,terms] that takes the polynomials' values to their slopes."""
    slopes = np.polynomial.chebyshev.chebder(np.eye(terms))
    return torch.from_numpy(np.pad(slopes, ((0, terms - len(slopes)), (0, 0))))


def hermite(shares: Tensor, steps: int) -> Tensor:
    """Returns the weights [B,2T,2(steps+1)] of cubic Hermite interpolation, for the values and then
    the slopes at shares [B,T] of [0,1]. They act on each knot's value and slope."""
    offset = shares[..., None] * steps - torch.arange(steps + 1, device=shares.device)
    rest = (1 - offset.abs()).relu()
    values = torch.stack([rest**2 * (3 - 2 * rest), rest**2 * offset / steps], -1)
    slopes = torch.stack([-6 * steps * rest * offset, rest * (3 * rest - 2)], -1)
    return torch.cat([values, slopes], 1).flatten(2)


def monomials(scaled: Tensor, powers: Tensor) -> Tensor:
    """Returns the monomials [B,terms] at points [B,P], for the exponents [terms,P]."""
    return (scaled[:, None] ** powers).prod(2)
