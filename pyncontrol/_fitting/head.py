"""Linear fits: combinations of fixed functions."""

import torch
from torch import Tensor

from .._points import Quadrature

_RIDGES = [10.0**-k for k in range(2, 14)]  # relative to the Gram matrix's largest eigenvalue


class LinearFit:
    """Ridge regression on features [w,N], for any ridge, from one eigendecomposition."""

    def __init__(self, features: Tensor, points: Quadrature) -> None:
        self.features, self.points = features, points
        self._weighted = features * (points.weights / len(points.weights))
        spectrum, self.vectors = torch.linalg.eigh(self._weighted @ features.T)
        self.spectrum = spectrum.clamp_min(0)
        self._top = float(spectrum[-1].clamp_min(1e-290)) if len(spectrum) else 1.0

    def _inverse(self, ridges: list[float]) -> Tensor:
        return 1 / (self.spectrum + self._top * self.spectrum.new_tensor(ridges)[:, None])

    def heads(self, values: Tensor, goal: Tensor | None = None) -> Tensor:
        """Heads [B,w] for values [B,N]. Given a mean square [B] that is good enough, each takes the
        largest ridge that comes near it, since small heads leave the trunk easy to move."""
        inner = values @ self._weighted.T @ self.vectors
        inverse = self._inverse(_RIDGES)
        if goal is None:
            return (inner * inverse[-1]) @ self.vectors.T
        explained = inner.square() @ (2 * inverse - self.spectrum * inverse.square()).T
        misfit = self.points.mean_square(values)[:, None] - explained
        good = misfit <= torch.maximum(goal, 1.2 * misfit[:, -1].abs())[:, None]
        return (inner * inverse[good.int().argmax(1)]) @ self.vectors.T

    def cross_validated(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Heads at the ridge that best predicts each point from the others, and those misses."""
        modes = self.vectors.T @ self.features
        weighted = self.vectors.T @ self._weighted
        inner = values @ weighted.T
        best = values.new_full((len(values), 1), torch.inf)
        heads, misses = torch.zeros_like(inner), values
        for inverse in self._inverse(_RIDGES):
            leverage = inverse @ (modes * weighted)
            trial = (values - (inner * inverse) @ modes) / (1 - leverage).clamp_min(1e-9)
            score = self.points.mean_square(trial)[:, None]
            heads = torch.where(score < best, inner * inverse, heads)
            misses, best = torch.where(score < best, trial, misses), torch.minimum(score, best)
        return heads @ self.vectors.T, misses


def cautious_norm(points: Quadrature, values: Tensor) -> Tensor:
    """The root mean square [B] of values [B,N], plus three standard errors of its estimate."""
    terms = values.square() * points.weights
    if terms.shape[1] < 2:
        return torch.full_like(terms[:, 0], torch.inf)
    return (terms.mean(1) + 3 * terms.std(1) / terms.shape[1] ** 0.5).sqrt()
