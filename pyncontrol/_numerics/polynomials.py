"""Polynomial interpolation in time."""

from collections.abc import Sequence

import torch
from torch import Tensor


def lagrange(nodes: Sequence[float], t: float) -> tuple[list[float], list[float]]:
    """The weights of a polynomial's values at the nodes in its value and its slope at t."""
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
    """[B,terms] at points [B] of [-1,1]."""
    degrees = torch.arange(terms, device=scaled.device)
    return (scaled.clamp(-1, 1).acos()[:, None] * degrees).cos()
