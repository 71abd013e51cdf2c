"""Ridged linear least squares, and the proper orthogonal decomposition (POD)."""

import functools

import torch
from torch import Tensor

from .._devices import running_sums
from .quadrature import Quadrature

ROUNDING = 1e-15  # times a Gram matrix's trace: about what rounding takes from an eigenvalue
TINY = 1e-280  # keeps a matrix of zeros, or a divisor, away from 0
_RIDGES = [10.0**-k for k in range(2, 14)]  # relative to the Gram matrix's largest eigenvalue
_NEAR_LEAST = 1.2  # a mean square within this factor of the least is as good
_MOST_LEVERAGE = 1 - 1e-9  # a point that is interpolated has leverage 1


class NormalEquations:
    """(G + diag(ridge))·x = b for Gram matrices [..., n, n], factored once for any b.

    `ridge` is a number or broadcasts to [..., n]. `failed` [...] marks the matrices that are not
    positive definite even so, or not finite; their solutions are NaN.
    """

    def __init__(self, gram: Tensor, ridge: Tensor | float, *, semidefinite: bool = True) -> None:
        matrix = gram.clone()
        diagonal = matrix.diagonal(dim1=-2, dim2=-1)
        diagonal += ridge + semidefinite * ROUNDING * diagonal.sum(-1, keepdim=True) + TINY
        self.factor, status = torch.linalg.cholesky_ex(matrix)
        # LAPACK reports a NaN as a failure. cuSOLVER may report success and leave it in the factor.
        pivots = self.factor.diagonal(dim1=-2, dim2=-1)
        self.failed = (status != 0) | ~pivots.isfinite().all(-1)
        pivots.masked_fill_(self.failed[..., None], torch.nan)

    def solve(self, right: Tensor) -> Tensor:
        """Solves for right-hand sides [..., n, k]."""
        return torch.cholesky_solve(right, self.factor)


class Projection:
    """The inner problem of variable projection: the best heads on the features [w,N] of one trunk.

    The features and the values carry the roots of the points' weights, so a head's cost is the sum
    of its squared misses, plus `ridge` times that of its own squares. A `relative` ridge is a share
    of the features' mean square.
    """

    def __init__(self, features: Tensor, ridge: Tensor | float, *, relative: bool = False) -> None:
        gram = row_products(features)
        self.features, self.ridge = features, ridge * gram.diagonal().mean() if relative else ridge
        self._system = NormalEquations(gram, self.ridge)

    def heads(self, values: Tensor) -> Tensor:
        """Returns the heads [M,w] for values [M,N]. They are NaN if rounding outweighs the
        ridge."""
        return self._system.solve(self.features @ values.T).T

    def corrected(self, heads: Tensor, misses: Tensor) -> Tensor:
        """Returns the heads [M,w] after a Gauss–Newton step, from their misses [M,N]."""
        return heads - self._system.solve(self.features @ misses.T + self.ridge * heads.T).T

    def fit(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the heads for values [M,N], their misses and their total cost."""
        heads = self.heads(values)
        misses = torch.addmm(values, heads, self.features, beta=-1)
        return heads, misses, misses.square().sum() + self.ridge * heads.square().sum()


class RidgePath:
    """The same fit for every ridge at once, on features [w,N], from one eigendecomposition."""

    def __init__(self, features: Tensor, points: Quadrature) -> None:
        self.features, self.points = features, points
        self._weighted = features * (points.weights / len(points.weights))
        spectrum, self._vectors = torch.linalg.eigh(self._weighted @ features.T)
        self._spectrum = spectrum.clamp_min(0)
        top = spectrum[-1:].clamp_min(TINY)
        self._inverses = 1 / (self._spectrum + top * spectrum.new_tensor(_RIDGES)[:, None])

    def heads(self, values: Tensor, goal: Tensor | None = None) -> Tensor:
        """Returns heads [B,w] for values [B,N]. Given a mean square [B] that is good enough, each
        takes the largest ridge that comes near it, since small heads leave the trunk easy to
        move."""
        inner, inverse = values @ self._weighted.T @ self._vectors, self._inverses
        if goal is None:
            return (inner * inverse[-1]) @ self._vectors.T
        explained = inner.square() @ (2 * inverse - self._spectrum * inverse.square()).T
        misfit = self.points.mean_square(values)[:, None] - explained
        good = misfit <= torch.maximum(goal, _NEAR_LEAST * misfit[:, -1].abs())[:, None]
        return (inner * inverse[good.int().argmax(1)]) @ self._vectors.T

    def misfit(self, values: Tensor) -> Tensor:
        """Returns the mean square [B] that the best heads leave of values [B,N]."""
        return self.points.mean_square(self.heads(values) @ self.features - values)

    @functools.cached_property
    def _best(self) -> tuple[Tensor, Quadrature]:
        """Returns, at the least ridge, the map from values to heads, and `held_out`'s points."""
        solver = (self._vectors * self._inverses[-1]) @ (self._vectors.T @ self._weighted)
        leverage = (solver * self.features).sum(0).clamp_max(_MOST_LEVERAGE)
        return solver.T, self.points._replace(weights=self.points.weights / (1 - leverage) ** 2)

    def held_out(self, values: Tensor) -> tuple[Tensor, Tensor, Quadrature]:
        """Returns the best heads; what they miss [B,N]; and the points, with weights that magnify
        each miss to what it would be had the fit not seen that point. It is for features that are
        well conditioned."""
        solver, points = self._best
        heads = values.mm(solver)
        return heads, torch.addmm(values, heads, self.features, alpha=-1), points

    def cross_validated(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Returns heads at the ridge that best predicts each point from the others, and those
        misses."""
        modes, weighted = self._vectors.T @ self.features, self._vectors.T @ self._weighted
        inner = values @ weighted.T
        best = values.new_full((len(values), 1), torch.inf)
        heads, misses = torch.zeros_like(inner), values
        for inverse in self._inverses:
            leverage = (inverse @ (modes * weighted)).clamp_max(_MOST_LEVERAGE)
            trial = (values - (inner * inverse) @ modes) / (1 - leverage)
            score = self.points.mean_square(trial)[:, None]
            heads = torch.where(score < best, inner * inverse, heads)
            misses, best = torch.where(score < best, trial, misses), torch.minimum(score, best)
        return heads @ self._vectors.T, misses


def pod(correlation: Tensor, negligible: float) -> tuple[Tensor, int]:
    """Returns the POD modes [n,n] of a correlation matrix, as columns from the most energetic; and
    how many of them leave out only the share `negligible` of the norm."""
    energies, modes = torch.linalg.eigh(correlation)
    return modes.flip(1), max(
        1, int((running_sums(energies, 0) > negligible**2 * energies.sum()).sum())
    )


def row_products(rows: Tensor, leaf: int = 128) -> Tensor:
    """Returns rows @ rows.T, from little more than one triangle. torch has no such routine."""
    if len(rows) <= leaf:
        return rows @ rows.T
    top, bottom = rows.chunk(2)
    corner = bottom @ top.T
    upper, lower = [row_products(top), corner.T], [corner, row_products(bottom)]
    return torch.cat([torch.cat(upper, 1), torch.cat(lower, 1)])


def left_singular(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Returns all the left singular vectors, and the values. It runs on the CPU, since the default
    driver on a GPU loses the small values of an ill-conditioned matrix."""
    vectors, values, _ = torch.linalg.svd(matrix.cpu())
    return vectors.to(matrix.device), values.to(matrix.device)


def eigenvalues(matrices: Tensor, most: int = 1 << 14) -> Tensor:
    """Returns those of symmetric matrices [...,n,n]. cuSOLVER fails on too many at once."""
    runs = matrices.flatten(0, -3).split(most)
    return torch.cat([*map(torch.linalg.eigvalsh, runs)]).view(matrices.shape[:-1])
