"""On all of space: which points can influence those that are asked about.

By the Feynman–Kac formula, an error at (y, t - τ) reaches (x, t) along the paths of
dy = b dτ + √(2A) dW from x, where b = ∂F/∂∇u and A = ∂F/∂∇²u. So particles start from the points
asked about, and a Gaussian is fitted to them after each step.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .. import _forms
from .._devices import sent
from .._domains.space import GaussianMeasure
from .._equations.ranges import columns, stack
from .._forms import Values
from .._runtime import generator
from .dynamics import Dynamics
from .family import FamilyProgram

_MEMBERS, _PARTICLES = 128, 2048
_ROWS, _STEPS_PER_ROW = 4, 4
_STRONGEST = 2.0  # the most that the strongest member's diffusion counts for, over the mean
_CORRELATED = 1.2  # times the largest eigenvalue that sampling alone gives a correlation matrix
_FARTHEST = 1e3  # in the space's own scales; it holds back particles of a drift that blows up


def linearised_motion(
    dynamics: Dynamics, values: Values, x: Tensor, t: Tensor, mu: Tensor
) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
    """b [B,N,d]; and the terms of A, each a symmetric matrix [d,d] and its factor [B,N]. Each
    member follows one of a system's equations."""
    rows, each = torch.arange(len(x), device=x.device), dynamics.factors(values, x, t, mu)
    drift, terms = torch.zeros_like(x.movedim(-1, 0), memory_format=torch.contiguous_format), []
    for need in values:
        form, factor = need[1], each[0][need]
        if len(each) > 1:
            factor = torch.stack([own[need] for own in each])[rows % len(each), rows]
        if _forms.order(form) == 1:
            drift[form[0][0][0]] += factor
        elif _forms.order(form) == 2:
            matrix = np.zeros((len(drift), len(drift)))
            for axes, weight in form:
                matrix[axes] += weight
            terms.append((sent((matrix + matrix.T) / 2, x), factor))
    return drift.movedim(0, -1), terms


def _pooled(terms: list[tuple[Tensor, Tensor]], like: Tensor) -> Tensor:
    """One A [d,d] for all the members."""
    diffusion = like.new_zeros(like.shape[-1], like.shape[-1])
    for matrix, factor in terms:
        sizes = factor.abs().mean(1)
        strongest = (sizes.max() / sizes.mean()).nan_to_num(1).clamp_max(_STRONGEST)
        diffusion += matrix * factor.mean() * strongest
    return diffusion


def family_reach(dynamics: Dynamics, family: FamilyProgram | None) -> GaussianMeasure:
    """The solution is not yet known, so F is linearised at members of the family, with their higher
    derivatives taken as 0; or at 0, if the family has no expression."""
    rng = generator(0, "reach")
    coefficients = stack(
        dynamics.family.labels, columns(dynamics.family.draw(_MEMBERS, rng)), _MEMBERS
    )
    mu = dynamics.random_mu(_MEMBERS, rng)
    return reach(dynamics, lambda x, t: family(x, coefficients) if family else {}, mu, rng)


def reach(
    dynamics: Dynamics, read: Callable[[Tensor, Tensor], Values], mu: Tensor, rng: torch.Generator
) -> GaussianMeasure:
    """On the CPU, for B members with those μ, of which `read` gives what F needs at points [B,N,d]
    and times [B]."""
    asked, horizon = dynamics.model.measure, dynamics.horizon
    assert isinstance(asked, GaussianMeasure)
    centre, scale, h = asked.means[0], asked.scale, horizon / (_ROWS * _STEPS_PER_ROW)
    x = asked.points(_PARTICLES, 0).x.unflatten(0, (len(mu), -1))
    # Half of the members are asked about at the horizon, and the others at any time.
    ends = horizon * torch.linspace(0, 2, len(mu)).to(x).clamp_max(1)
    clouds = []
    for step in range(_ROWS * _STEPS_PER_ROW):
        t = (ends - (step + 0.5) * h) % horizon
        values = dict.fromkeys(dynamics.needs, torch.zeros_like(x[..., 0])) | read(x, t)
        drift, terms = linearised_motion(dynamics, values, x, t, mu)
        rates, axes = torch.linalg.eigh(_pooled(terms, x))
        noise = torch.randn(x.shape, generator=rng, dtype=x.dtype, device="cpu")
        x = x + h * drift + (noise * (2 * h * rates.abs()).sqrt()) @ axes.T
        x = x.clamp(centre - _FARTHEST * scale, centre + _FARTHEST * scale)
        if (step + 1) % _STEPS_PER_ROW == 0:
            clouds.append(x.flatten(0, 1))
    scaled, axes = torch.stack(clouds) / scale, None
    by_chance = (1 + (x.shape[-1] / len(clouds[-1])) ** 0.5) ** 2
    if (
        torch.linalg.eigvalsh(torch.atleast_2d(scaled[-1].T.corrcoef()))[-1]
        > _CORRELATED * by_chance
    ):
        axes = torch.linalg.eigh(scaled[-1].T.cov())[1].T
    spreads = (scaled if axes is None else scaled @ axes.T).std(1)
    means = torch.cat([asked.means, torch.stack(clouds).mean(1)])
    kappa = spreads[-1].square().mean().log().clamp_min(0)  # the variance grows by e^κ
    return GaussianMeasure(scale, means, torch.cat([asked.spreads, spreads]), axes, kappa)
