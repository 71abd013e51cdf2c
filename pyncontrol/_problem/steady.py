"""Steady states: the direction of time in which an equation settles, and how long that takes.

A steady state is the solution at a time by which the slowest decay that F shows has run its course.
So it is the limit of the evolution, and not any other root of F.
"""

import math

import torch
from torch import Tensor

from .. import _forms
from .._domains.base import ends
from .._domains.modes import first_eigenvalue
from .._equations.pde import Equations
from .._equations.ranges import Ranges, columns
from .._equations.residual import by_mean
from .._expressions.means import means_in
from .._models.base import Model
from .._runtime import generator

_MEMBERS, _POINTS = 16, 64
TURNOVERS = 10.0  # times the slowest decay's own time
_ROUNDING = 1e-9
_LEAD = 4.0  # of a relaxation's rate over the fastest growth


def _factors(equations: Equations, model: Model, parameters: Ranges) -> tuple[Tensor, ...]:
    """Returns the reaction [K,B,N], and the drift and the diffusion along each axis [K,B,N,d], at
    fields of 0. Last come the points."""
    rng, x = generator(0, "steady"), model.domain.measure(None).points(_POINTS, 0).x
    given, t = columns(parameters.draw(_MEMBERS, rng)), x.new_ones(_MEMBERS, 1)
    given |= by_mean(means_in(equations.roots or ()), None, x)
    with torch.enable_grad():
        jets = x.new_zeros(len(equations.needs), _MEMBERS, _POINTS).requires_grad_()
        parts = equations.evaluate(dict(zip(equations.needs, jets, strict=True)), x, t, given)
        slopes = [torch.autograd.grad((f + 0 * jets[0]).sum(), jets, None, True)[0] for f in parts]
    reaction = x.new_zeros(len(parts), _MEMBERS, _POINTS)
    drift, diffusion = x.new_zeros(2, *reaction.shape, x.shape[1])
    for n, (k, form) in enumerate(equations.needs):
        slope = slopes[k][n].nan_to_num(0, 0, 0)
        for axes, weight in form:
            if form == _forms.VALUE:
                reaction[k] += slope
            elif len(axes) == 1:
                drift[k, ..., axes[0]] += weight * slope
            elif len(axes) % 2 == 0 and len(set(axes)) == 1:  # as it acts on the longest wave
                wave = math.pi / (model.domain.upper[axes[0]] - model.domain.lower[axes[0]])
                diffusion[k, ..., axes[0]] += weight * slope * (-(wave**2)) ** (len(axes) // 2 - 1)
    return reaction, drift, diffusion, x


def runs_backwards(equations: Equations, model: Model, parameters: Ranges) -> bool:
    """Returns whether u_t = -F is the evolution that can settle: the one that diffuses forwards, or
    if neither diffuses, the one that decays."""
    reaction, _, diffusion, _ = _factors(equations, model, parameters)
    return (float(diffusion.sum()) or -float(reaction.sum())) < 0


def settling_time(equations: Equations, model: Model, parameters: Ranges) -> float:
    """Returns a horizon for the slowest field and parameters. A field's rate is that of its
    reaction and its boundary together; with neither, that at which it mixes."""
    reaction, drift, diffusion, x = _factors(equations, model, parameters)
    lower, upper = ends(model.domain, x)
    spread = diffusion.abs().mean(2)
    rates = reaction.mean(2).abs()
    if model.domain.bounded and (walls := model.of_field(0).rates):
        rates = rates + spread.mean(2) * first_eigenvalue(model.domain, walls)
    waves = math.pi / (upper - lower)
    mixing = (spread * waves**2 + drift.abs().mean(2) * waves).mean(2)
    rates = rates.where(rates > _ROUNDING * mixing, mixing)
    return TURNOVERS / float(rates[rates > 0].min()) if rates.any() else TURNOVERS


def relaxation_rate(equations: Equations, model: Model, parameters: Ranges) -> float:
    """Returns a rate above any at which F lets a quadratic grow."""
    reaction, drift, _, x = _factors(equations, model, parameters)
    stretch = (drift.std(2) / x.std(0)).square().mean(2).sqrt()
    fastest = float((reaction.abs().mean(2) + 2 * stretch).max())
    return _LEAD * max(fastest, TURNOVERS / settling_time(equations, model, parameters))
