"""On all of space: which points can influence those that are asked about.

Particles start from the points asked about, and a Gaussian is fitted to them after every few steps.
"""

import functools

import torch
from torch import Tensor

from .._backend import Stepped, step_on_tensors
from .._domains.space import GaussianMeasure
from .._equations.ranges import columns, stack
from .._equations.residual import Inputs
from .._runtime import generator
from . import paths
from .dynamics import Dynamics
from .family import FamilyProgram
from .particles import Reader, Step, follow

_MEMBERS, _PARTICLES = 128, 2048
_ROWS, _STEPS_PER_ROW = 4, 4
_CORRELATED = 1.2  # times the largest eigenvalue that sampling alone gives a correlation matrix
_TAIL = 4.0  # spreads, within which a Gaussian keeps all the particles
_HELD = 2.0  # spreads of the measure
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
    return measure_of(dynamics, torch.stack(list(found)[_STEPS_PER_ROW - 1 :: _STEPS_PER_ROW]))


def clouds_of(
    dynamics: Dynamics, step: paths.Step, like: Tensor, rng: torch.Generator, drifts: bool = True
) -> Tensor:
    """Returns where B members' paths are after equal parts of the horizon, as [L,B,N,d] on the
    CPU. `like` has a row for each member."""
    asked, count = dynamics.model.measure, len(like)
    assert isinstance(asked, GaussianMeasure)
    x = asked.points(_PARTICLES, 0).x.unflatten(0, (count, -1)).to(like)
    times = torch.linspace(dynamics.horizon, 0, _ROWS * _STEPS_PER_ROW + 1).to(x).expand(count, -1)
    centre, margin = asked.means[0].to(x), _FARTHEST * asked.scale.to(x)
    noise, parts = paths.normal_runs(x.mT.shape, x, rng), [] if drifts else [1] * times.shape[1]
    found = list(paths.walk(step, x, times, noise, (centre - margin, centre + margin), parts))
    return torch.stack(found[_STEPS_PER_ROW - 1 :: _STEPS_PER_ROW]).cpu().double()


def first_reach(dynamics: Dynamics, family: FamilyProgram | None) -> GaussianMeasure:
    """Does what `family_reach` does, in a time that is linear in d. `family` gives values alone.

    Where the solution steers the paths, g may not hold an unstable drift as the solution will. So
    there they spread no further than by diffusion alone.
    """
    rng, zero = (
        generator(0, "reach"),
        torch.zeros(_MEMBERS, _PARTICLES // _MEMBERS, dtype=torch.float64),
    )
    coefficients = stack(
        dynamics.family.labels, columns(dynamics.family.draw(_MEMBERS, rng)), _MEMBERS
    )
    mu = dynamics.random_mu(_MEMBERS, rng)

    def step(x: Tensor, t: Tensor, length: Tensor, noise: Tensor) -> Stepped:
        values = dict.fromkeys(dynamics.needs, zero)
        if family and dynamics.steers:
            values |= {
                n: v for n, v in family.with_gradients(x, coefficients).items() if n in values
            }
        inputs = Inputs(x, torch.column_stack([t, mu]))
        found = step_on_tensors(dynamics.evolution, values, None, inputs, length, noise)
        return paths.with_jumps(dynamics, None, inputs, length, noise, found)

    def diffuse(x: Tensor, t: Tensor, length: Tensor, noise: Tensor) -> Stepped:
        found = step(x, t, length, noise)
        return found._replace(x=x + found.x - step(x, t, length, 0 * noise).x)

    clouds = clouds_of(dynamics, step, mu, rng)
    if dynamics.steers:
        spreads, means = torch.std_mean(clouds, (1, 2), keepdim=True)
        most = clouds_of(dynamics, diffuse, mu, rng, drifts=False).std((1, 2), keepdim=True)
        clouds = means + (clouds - means) * (most / spreads).clamp_max(1)
    return measure_of(dynamics, clouds)


def needs_holding(dynamics: Dynamics) -> bool:
    """Returns whether the paths would run far beyond the measure if the solution did not steer
    them."""
    rng, measure = generator(0, "reach"), dynamics.measure
    assert isinstance(measure, GaussianMeasure)
    mu = dynamics.random_mu(_MEMBERS, rng)

    def step(x: Tensor, t: Tensor, length: Tensor, noise: Tensor) -> Stepped:
        inputs = Inputs(x, torch.column_stack([t, mu]))
        return paths.step_of(dynamics, None, inputs, length, noise)

    ends = (clouds_of(dynamics, step, mu, rng)[-1] - measure.means[-1]) / measure.scale
    return bool(ends.square().mean() > _HELD**2 * measure.spreads[-1].square().mean())


def measure_of(dynamics: Dynamics, found: Tensor) -> GaussianMeasure:
    """Returns the Gaussians that fit the points [L,B,N,d] after equal parts of the horizon."""
    asked = dynamics.model.measure
    assert isinstance(asked, GaussianMeasure)
    clouds, scale, x = [y.flatten(0, 1) for y in found], asked.scale, found[0]
    scaled, axes = torch.stack(clouds) / scale, None
    by_chance = (1 + (x.shape[-1] / len(clouds[-1])) ** 0.5) ** 2
    if (
        torch.linalg.eigvalsh(torch.atleast_2d(scaled[-1].T.corrcoef()))[-1]
        > _CORRELATED * by_chance
    ):
        axes = torch.linalg.eigh(scaled[-1].T.cov())[1].T
    spreads = (turned := scaled if axes is None else scaled @ axes.T).std(1)
    if dynamics.means:  # rare jumps may go much further
        spreads = spreads.maximum((turned - turned.mean(1, True)).abs().amax(1) / _TAIL)
    means = torch.cat([asked.means, torch.stack(clouds).mean(1)])
    kappa = spreads[-1].square().mean().log().clamp_min(0)  # the variance grows by e^κ
    return GaussianMeasure(scale, means, torch.cat([asked.spreads, spreads]), axes, kappa)
