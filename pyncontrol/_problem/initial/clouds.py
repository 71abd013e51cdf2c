"""Weighted points that follow Gaussians, for integrals over all of R^d."""

import functools
import math

import torch
from torch import Tensor

from ... import _forms
from ..._backend import Backend
from ..._domains.base import sobol
from ..._domains.space import Space
from ..._models.mixture import GaussianMixture
from ..._numerics.gaussians import Gaussians
from ..._numerics.quadrature import Quadrature


@functools.lru_cache(maxsize=32)
def mixture_kernels(dim: int, components: int) -> Backend:
    return Backend(GaussianMixture(Space(dim), components))


def normal_points(dim: int, count: int, seed: int, device: torch.device) -> Tensor:
    return torch.special.ndtri(sobol(dim, count, seed, device))


def summed(bumps: Gaussians, x: Tensor) -> Tensor:
    """Returns the density [B,N], for bumps [B,K] and points [B,N,d]."""
    kernels = mixture_kernels(bumps.dim, bumps.height.shape[1])
    return kernels.derivatives(bumps.flat().flatten(1), x, [_forms.VALUE])[0]


def cloud(bumps: Gaussians, z: Tensor, variance: float | None = None) -> Quadrature:
    """Returns points [B,N,d] and weights [B,N] for bumps [B,K]: mean(weights·f) estimates the
    integral of f. Each bump gets an equal share of the normal variates z, [N,d] or [B,N,d], times
    `variance`.

    By default that suits the squares of functions like the bumps: it is a little over theirs of
    1/2, and less so in more dimensions, where each axis adds to the spread of the weights.
    """
    count, spread = bumps.height.shape[1], (variance or 0.5 + 2 / (bumps.dim + 2)) ** 0.5
    shares = torch.full_like(bumps.height, -math.log(count))
    proposal = Gaussians.with_masses(shares, bumps.mean, bumps.root / spread)
    each = z[..., : z.shape[-2] // count * count, :].unflatten(-2, (count, -1))
    x = proposal.place(each).flatten(1, 2)
    return Quadrature(x, 1 / summed(proposal, x))
