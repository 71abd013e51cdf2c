"""Fits the frame of a family of densities: the moment closure of some members, as a polynomial."""

import itertools
import math

import torch
from torch import Tensor

from ..._control.closure import closure_velocity, keeps_mass
from ..._control.frame_chart import from_coordinates
from ..._devices import running_sums
from ..._numerics.gaussians import Gaussians, diagonal
from ..._numerics.integrators import roll_out
from ..._numerics.least_squares import NormalEquations
from ..._numerics.polynomials import chebyshev, monomials
from ..._problem.dynamics import Dynamics

MOST_TERMS = 256  # monomials, unless those of the first degree are more
_MOST_DEGREE, _LEAST_STEPS, _MOST_STEPS = 10, 16, 512
_TRIED = 8  # members on which the steps are chosen
_ACCURATE = 1e-4  # an error of the frame, in units of its own width
_RIDGE = 1e-10


def _follow(dynamics: Dynamics, starts: Tensor, mu: Tensor, steps: int) -> Tensor:
    """Returns Chebyshev terms [B,steps+1,size] of the coordinates. Equal steps in the angle φ,
    where t = T(1 - cos φ)/2, end at the nodes of that interpolant, and are short where g is
    sharpest."""
    horizon, kept = dynamics.horizon, keeps_mass(dynamics)

    def velocity(s: Tensor, angle: Tensor, mu: Tensor) -> Tensor:
        bumps = from_coordinates(s)[0]
        own = closure_velocity(dynamics, bumps, horizon * (1 - angle.cos()) / 2, mu)
        root = own.root.tril(-1) + (diagonal(own.root) / diagonal(bumps.root)).diag_embed()
        rate = Gaussians(bumps.log_mass_rate(own) * (not kept), own.mean, root).flat()
        return rate * (horizon * angle.sin() / 2)[:, None]

    states = roll_out(velocity, starts, mu, math.pi, steps).states.transpose(0, 1)
    nodes = -torch.linspace(0, math.pi, steps + 1).to(starts).cos()
    return torch.linalg.inv(chebyshev(nodes, steps + 1)) @ states


def _units(terms: Tensor) -> Tensor:
    """Returns how much a change of each coordinate matters, as [size]."""
    frame = Gaussians.from_flat(terms[:, 0].nanmean(0))
    sizes = diagonal(frame.root).exp()
    root = (1 / sizes).expand_as(frame.root).tril(-1) + torch.ones_like(sizes).diag_embed()
    return Gaussians(torch.ones_like(frame.height), sizes, root).flat()


def _powers(count: int, degree: int) -> list[list[int]]:
    picks = itertools.combinations_with_replacement(range(count + 1), degree)
    return [[pick.count(k + 1) for k in range(count)] for pick in picks]


def fit_frames(
    dynamics: Dynamics, starts: Tensor, scaled: Tensor, mu: Tensor
) -> tuple[Tensor, Tensor]:
    """Returns `FrameChart`'s frames and powers, from members with the coordinates `starts` at t = 0
    and the `scaled` coefficients and parameters. Steps and degree rise until they are accurate."""
    steps, few = _LEAST_STEPS, (starts[:_TRIED], mu[:_TRIED])
    coarse = _follow(dynamics, *few, steps)
    while steps < _MOST_STEPS:
        fine = _follow(dynamics, *few, 2 * steps)
        gap = fine - torch.nn.functional.pad(coarse, (0, 0, 0, steps))
        if (gap * _units(fine)).norm(dim=(1, 2)).max() < _ACCURATE:
            break
        steps, coarse = 2 * steps, fine
    terms = _follow(dynamics, starts, mu, steps)
    if not (sound := terms.isfinite().all(2).all(1)).double().mean() > 1 / 2:
        raise ValueError(
            "the moments of most members blow up, or change too fast to follow. Check the PDE's "
            "signs, shorten the horizon, or use pc.march"
        )
    terms, scaled, units = terms[sound], scaled[sound], _units(terms[sound])
    tails = running_sums((terms * units).square().sum(2).mean(0).flip(0), 0).flip(0)
    terms, count = terms[:, : max(1, int((tails > (_ACCURATE / 10) ** 2).sum()))], scaled.shape[1]
    best: tuple[float, Tensor, Tensor] | None = None
    for degree in range(1, _MOST_DEGREE + 1):
        if best and (best[0] < _ACCURATE or math.comb(count + degree, degree) > MOST_TERMS):
            break
        basis = monomials(scaled, powers := scaled.new_tensor(_powers(count, degree)))
        solver = NormalEquations(basis.T @ basis, _RIDGE * len(basis)).solve(basis.T)
        frames = (solver @ terms.flatten(1)).unflatten(1, terms.shape[1:])
        misses = ((basis @ frames.flatten(1)).view_as(terms) - terms) * units
        left_out = misses.norm(dim=(1, 2)) / (1 - (basis * solver.T).sum(1))  # each member in turn
        error = float(left_out.square().mean().sqrt())
        best = best if best and best[0] <= error else (error, frames, powers)
    assert best
    return best[1:]
