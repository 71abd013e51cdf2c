"""What F does to one Gaussian: the moment closure, and the directions in which it fails.

The closure moves the mass, the mean and the covariance as F does. That is the projection of F/u on
quadratics, so it is exact for a linear drift with constant diffusion.
"""

import functools
import itertools

import numpy as np
import torch
from torch import Tensor

from .. import _forms
from .._backend import Backend
from .._numerics.gaussians import Gaussians, diagonal
from .._problem.dynamics import Dynamics
from .._problem.initial.clouds import mixture_kernels
from .._runtime import generator

_NODES = 5  # of the Gauss–Hermite rule along an axis
_ELEMENTS = 1 << 16  # values of one form in flight
_PROBES, _ROUNDING = 8, 1e-9


@functools.lru_cache(maxsize=8)
def sparse_rule(dim: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Returns nodes [N,d] and weights [N] for the standard normal law. It is the product rule on
    every pair of axes, so what F does along one axis leaks into no other."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    weights, unit = weights / weights.sum(), np.eye(dim)
    line = [(z, w) for z, w in zip(nodes, weights, strict=True) if abs(z) > _ROUNDING]
    alone = 1 - (dim - 1) * sum(w for _, w in line)
    rule = [(z * axis, w * alone) for axis in unit for z, w in line]
    for a, b in itertools.combinations(unit, 2):
        rule += [(y * a + z * b, v * w) for (y, v), (z, w) in itertools.product(line, line)]
    rule.append((0 * unit[0], 1 - sum(w for _, w in rule)))
    z, w = (torch.from_numpy(np.array(part)).to(device) for part in zip(*rule, strict=True))
    return z, w


def _relative_forcing(
    dynamics: Dynamics, bumps: Gaussians, t: Tensor, mu: Tensor, whole: Tensor | None = None
) -> Tensor:
    """Returns F/u [B,N] at the rule's nodes."""
    z, kernels = sparse_rule(bumps.dim, t.device)[0], mixture_kernels(bumps.dim, 1)
    parts, size = [], max(1, _ELEMENTS // len(z))
    for rows in (slice(b, b + size) for b in range(0, len(t), size)):
        x = (own := bumps.take(rows)).place(z)
        theta, at, means = own.flat()[:, None], (x, t[rows], mu[rows]), None
        values = kernels.values(theta, x, dynamics.needs)
        if dynamics.means:
            read = functools.partial(kernels.values, theta)
            means = dynamics.means(read, *at, theta if whole is None else whole[rows])
        parts.append(dynamics.right_side(values, *at, means)[:, 0] / values[0, _forms.VALUE])
    return torch.cat(parts)


def _projected(ratios: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the means of ratios [B,N] times 1, z and zzᵀ - I."""
    z, weights = sparse_rule(dim, ratios.device)
    weighted = ratios * weights
    squares = (weighted @ (z[:, :, None] * z[:, None]).flatten(1)).unflatten(1, (dim, dim))
    diagonal(squares).sub_(weighted.sum(1, True))
    return weighted.sum(1), weighted @ z, squares


def closure_velocity(
    dynamics: Dynamics, bumps: Gaussians, t: Tensor, mu: Tensor, whole: Tensor | None = None
) -> Gaussians:
    """Returns the velocity of bumps [B], each as if it were alone. Any integrals are over the
    mixtures with the θ `whole`, if it is given."""
    rate, shift, squares = _projected(_relative_forcing(dynamics, bumps, t, mu, whole), bumps.dim)
    stretch = -(squares.tril(-1) + diagonal(squares).diag_embed() / 2)
    drift = torch.linalg.solve_triangular(bumps.root, shift[..., None], upper=False)[..., 0]
    return Gaussians(rate + diagonal(stretch).sum(1), drift, stretch @ bumps.root)


def misfit_directions(misses: Tensor, dim: int) -> Tensor:
    """Returns matrices [B,d,d] that are large along the directions in which misses [B,N] at the
    rule's nodes vary."""
    return _projected(misses.square(), dim)[2]


def closure_directions(dynamics: Dynamics, bumps: Gaussians, t: Tensor, mu: Tensor) -> Tensor:
    """Returns the misfit's directions for what the closure leaves of F, over the horizon."""
    ratios, z = _relative_forcing(dynamics, bumps, t, mu), sparse_rule(bumps.dim, t.device)[0]
    rate, shift, squares = _projected(ratios, bumps.dim)
    quadratic = ((z @ squares) * z).sum(2) - diagonal(squares).sum(1, True)
    misses = ratios - rate[:, None] - shift @ z.T - quadratic / 2
    return misfit_directions(dynamics.horizon * misses, bumps.dim)


@functools.lru_cache(maxsize=8)
def keeps_mass(dynamics: Dynamics) -> bool:
    """Returns whether F is a divergence: then the variation of its integral, Σ (-∂)^α ∂F/∂u_α,
    vanishes for any u. That is tried on a random mixture."""
    model, rng, cpu = dynamics.model, generator(0, "mass"), torch.device("cpu")
    theta, mu = next(model.starts(rng)).expand(_PROBES, 1, -1), dynamics.random_mu(_PROBES, rng)
    t = dynamics.horizon * torch.rand(_PROBES, generator=rng, dtype=mu.dtype, device=cpu)
    with torch.enable_grad():
        x = model.measure.points(_PROBES**2, 0).x.unflatten(0, (_PROBES, -1)).requires_grad_()
        values = Backend(model, False).values(theta, x, dynamics.needs)
        means = x.new_ones(1, len(dynamics.means.all), 1) if dynamics.means else None
        total = dynamics.stated_right_side(values, x, t, mu, means).sum() + 0 * sum(
            map(torch.sum, values.values())
        )
        slopes, terms = torch.autograd.grad(total, [*values.values()], create_graph=True), []
        for (_, form), slope in zip(values, slopes, strict=True):
            for axes, weight in form:
                term = weight * slope
                for k in axes:
                    term = -torch.autograd.grad((term + 0 * x[..., k]).sum(), x, create_graph=True)[
                        0
                    ][..., k]
                terms.append(term.detach())
        zeros = {need: torch.zeros_like(value) for need, value in values.items()}
    source = dynamics.stated_right_side(zeros, x.detach(), t, mu, means).nan_to_num(0)
    parts = torch.stack(terms).nan_to_num(0)
    return not source.any() and bool((parts.sum(0).abs() <= _ROUNDING * parts.abs().sum(0)).all())
