"""Fits a Gaussian mixture to one initial density.

Components that coincide would stay so for ever. So they start apart, along the directions in which
g is not Gaussian, or in which F will make it so.
"""

import torch
from torch import Tensor

from .._models.mixture import GaussianMixture
from .._numerics.gaussians import Gaussians, whitener
from .._numerics.least_squares import TINY
from .._numerics.quadrature import Quadrature
from .._problem.dynamics import Dynamics
from .._problem.initial.clouds import cloud, normal_points, summed
from .._problem.initial.collocation import power_of_two
from .._problem.initial.densities import Densities, matched
from .._runtime import derive_seed
from .closure import closure_directions, misfit_directions, sparse_rule
from .fitting import refine

_POINTS_PER_PARAMETER, _LEAST_POINTS, _MOST_POINTS = 8, 1024, 1 << 15
_SPREAD = 0.5  # of the variance along the first direction, that lies between the components
_REACH = 0.9  # times √components: the outermost one's distance, in standard deviations of all
_GAUSSIAN = 1e-8  # a mean square below which nothing calls for more than one Gaussian
_TIMES = 3  # at which F is probed
_FAR, _EM_STEPS, _PRIOR = 0.05, 40, 1e-3  # a relative error that calls for EM; a share of each mass
_ROUNDS, _GAIN = 3, 0.7  # of fresh points for least squares, while each leaves this share


def density_points(model: GaussianMixture) -> int:
    wanted = max(_LEAST_POINTS, _POINTS_PER_PARAMETER * model.num_parameters)
    return min(_MOST_POINTS, power_of_two(wanted))


def _split(bump: Gaussians, directions: Tensor, count: int, seed: int) -> Gaussians:
    """Returns bumps [count] with the same moments as the one bump. Along the first direction they
    lie as the trapezoidal rule's nodes, so their sum is very nearly that bump."""
    sizes, axes = (part.flip(-1) for part in torch.linalg.eigh(directions.nan_to_num(0, 0, 0)))
    nodes = normal_points(bump.dim, count, seed, sizes.device)
    nodes[:, 0] = _REACH * (count - 1) ** 0.5 * torch.linspace(-1, 1, count).to(nodes)
    shares = (-nodes[:, 0].square() / 2).softmax(0)
    offsets = ((nodes - shares @ nodes) * sizes.clamp_min(0) / sizes[0].clamp_min(TINY)) @ axes.T
    between = (shares[:, None] * offsets).T @ offsets
    factor = _SPREAD * (sizes[0] > _GAUSSIAN) / torch.linalg.eigvalsh(between)[-1].clamp_min(TINY)
    root = whitener(torch.eye(bump.dim).to(nodes) - factor * between) @ bump.root
    means = bump.place(offsets * factor.sqrt())
    return Gaussians.with_masses(bump.log_mass + shares.log(), means, root.expand(count, -1, -1))


def _start(dynamics: Dynamics, g: Densities, mu: Tensor, count: int, seed: int) -> Gaussians:
    """Returns first bumps [1,count], shared among g's modes."""
    modes = g.modes.take((0, g.modes.height[0].isfinite())).take(slice(count))
    (z, weights), total, parts = sparse_rule(modes.dim, mu.device), len(modes.height), []
    times = torch.linspace(0, dynamics.horizon, _TIMES).to(mu)
    for k in range(total):
        bump = modes.take(k)
        x = bump.place(z)[None]
        points, values = g.at(Quadrature(x, weights[None]))
        directions = torch.eye(bump.dim).to(z)  # samples do not tell them
        if points.x is x:
            own = bump.logs(x).exp()
            directions = misfit_directions((values - own) / (values + own), bump.dim)[0]
        copies = modes.take([k] * _TIMES)
        directions += closure_directions(dynamics, copies, times, mu.expand(_TIMES, -1)).mean(0)
        parts.append(_split(bump, directions, len(range(k, count, total)), derive_seed(seed, k)))
    return Gaussians(*(torch.cat(column)[None] for column in zip(*parts, strict=True)))


def _em_step(bumps: Gaussians, g: Densities, z: Tensor) -> Gaussians:
    """Each component takes the moments of its share of g, with a little of its own to keep it
    sound."""
    (x, weights), values = g.at(cloud(bumps, z, 1.0))
    shares = bumps.logs(x[:, None]).softmax(1).nan_to_num(0)
    masses = shares * (weights * values)[:, None] / x.shape[1]
    own = bumps.place(z[: len(z) // shares.shape[1]])
    prior = (_PRIOR * masses.sum(2, True) + _PRIOR**2 * masses.sum()) / own.shape[2]
    points = torch.cat([x[:, None].expand(-1, shares.shape[1], -1, -1), own], 2)
    return matched(points, torch.cat([masses, prior.expand(own.shape[:3])], 2))


def misfit(bumps: Gaussians, g: Densities, z: Tensor) -> Tensor:
    """Returns the norm [B] of the bumps' sum less g. Points follow each of the two, as neither need
    cover the other."""
    norms = []
    for around in (bumps, g.modes):
        points, values = g.at(cloud(around, z))
        norms.append(points.rms_upper_limit(summed(bumps, points.x) - values))
    return torch.maximum(*norms)


def fit_density(
    dynamics: Dynamics, g: Densities, mu: Tensor, goal: Tensor, seed: int
) -> tuple[Tensor, Tensor]:
    """Returns θ [1,m] for one member, with a mean square error near `goal` [1]; and its error [1],
    on points that the fit did not see."""
    model = dynamics.model
    assert isinstance(model, GaussianMixture)

    def variates(use: int | str) -> Tensor:
        return normal_points(
            model.box.dim, density_points(model), derive_seed(seed, use), mu.device
        )

    bumps, check = _start(dynamics, g, mu, model.components, seed), variates("check")
    error = misfit(bumps, g, check)
    points, values = g.at(cloud(g.modes, check))
    if error > _FAR * points.mean_square(values).sqrt():
        z = variates("EM")
        for _ in range(_EM_STEPS):
            bumps = _em_step(bumps, g, z)
        error = misfit(bumps, g, check)
    theta = bumps.flat().flatten(1)
    for n in range(_ROUNDS):
        if not error.square() > goal:
            break
        (x, weights), values = g.at(cloud(model.gaussians(theta), variates(n), 1.0))
        trial = refine(model, theta, Quadrature(x[0], weights[0]), values, goal)
        before, after = error, misfit(model.gaussians(trial), g, check)
        theta, error = (trial, after) if after < error else (theta, error)
        if not after < _GAIN * before:
            break
    return theta, error
