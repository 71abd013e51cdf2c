"""On all of space: which points can influence those that are asked about.

Particles start from the points asked about, and a Gaussian is fitted to them after every few steps.
"""

import functools

import torch
from torch import Tensor

from .._domains.space import GaussianMeasure
from .._equations.ranges import columns, stack
from .._runtime import generator
from .dynamics import Dynamics
from .family import FamilyProgram
from .particles import Reader, Step, follow

_MEMBERS, _PARTICLES = 128, 2048
_ROWS, _STEPS_PER_ROW = 4, 4
_CORRELATED = 1.2  # times the largest eigenvalue that sampling alone gives a correlation matrix
_FARTHEST = 1e3  # in the space's own scales; it holds back particles of a drift that blows up


def family_reach(dynamics: Dynamics, family: FamilyProgram | None) -> GaussianMeasure:
    """The solution is not yet known, so F is linearised at members of the family, with their higher
    derivatives taken as 0; or at 0, if the family has no expression."""
    rng = generator(0, "reach")
    coefficients = stack(
        dynamics.family.labels, columns(dynamics.family.draw(_MEMBERS, rng)), _MEMBERS
    )
    mu = dynamics.random_mu(_MEMBERS, rng)
    return reach(dynamics, lambda _, x, t: family(x, coefficients) if family else {}, mu, rng)


def reach(dynamics: Dynamics, read: Reader, mu: Tensor, rng: torch.Generator) -> GaussianMeasure:
    """Returns the Gaussians that the particles of B members with those μ fill, on the CPU."""
    asked, horizon = dynamics.model.measure, dynamics.horizon
    assert isinstance(asked, GaussianMeasure)
    centre, scale, h = asked.means[0], asked.scale, horizon / (_ROWS * _STEPS_PER_ROW)
    x = asked.points(_PARTICLES, 0).x.unflatten(0, (len(mu), -1))
    # Half of the members are asked about at the horizon, and the others at any time.
    ends = horizon * torch.linspace(0, 2, len(mu)).to(x).clamp_max(1)
    times = ((ends - (n + 0.5) * h) % horizon for n in range(_ROWS * _STEPS_PER_ROW))
    noise = functools.partial(torch.randn, x.shape, generator=rng, dtype=x.dtype, device="cpu")
    steps = (Step(t, x.new_tensor(h), noise()) for t in times)
    bounds = centre - _FARTHEST * scale, centre + _FARTHEST * scale
    found = follow(dynamics, read, x, mu, steps, bounds, pooled=True)
    clouds = [y.flatten(0, 1) for y in list(found)[_STEPS_PER_ROW - 1 :: _STEPS_PER_ROW]]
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
