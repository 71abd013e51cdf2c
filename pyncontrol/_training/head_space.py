"""Chooses the functions that the head may combine, and follows the family through them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _forms
from .._points import Quadrature
from .._posing.problem import Problem
from .._solving.integrators import ROUGH, Rollout, roll_out
from .galerkin import Galerkin

_MOST_STIFFNESS = 600.0  # the fastest rate times the horizon: RK4 needs about half as many steps
_MILD_STIFFNESS, _FEW = 40.0, 64
_NEGLIGIBLE = 1e-4
_MOST_STEPS = 1 << 13


class HeadSpace(NamedTuple):
    anchor: Tensor  # [m]
    basis: Tensor  # [w,r]; the features that it gives are orthonormal
    galerkin: Galerkin
    rollout: Rollout  # of the family's members
    shortfall: float  # the mean relative error that leaving the space may add


def leading_directions(states: Tensor, negligible: float) -> tuple[Tensor, int]:
    """The principal axes [r,r] of rows [M,r], and how many leave out only that share of them."""
    spectrum, axes = torch.linalg.eigh(states.T @ states)
    return axes.flip(1), max(1, int((spectrum.cumsum(0) > negligible**2 * spectrum.sum()).sum()))


def _by_field(states: Tensor, fields: int) -> Tensor:
    """Rows [..., K·r] as rows [M·K, r], with each field scaled to the same size."""
    parts = states.reshape(-1, fields, states.shape[-1] // fields)
    return (parts / parts.norm(dim=(0, 2), keepdim=True).clamp_min(1e-150)).flatten(0, 1)


def _spectrum(problem: Problem, matrix: Tensor, count: int) -> tuple[float, float]:
    """The fastest rate and growth, times the horizon, on the first `count` features."""
    fields = problem._dynamics.fields
    square = matrix[: matrix.shape[1]].view(fields, -1, fields, matrix.shape[1] // fields)
    part = square[:, :count, :, :count].reshape(fields * count, -1)
    rates = torch.linalg.eigvals(part.cpu()) * problem.horizon
    return float(rates.abs().max()), float(rates.real.max())


def _linearised(problem: Problem, galerkin: Galerkin, starts: Tensor, known: Tensor) -> Tensor:
    return galerkin.linearised(
        starts[0], known[0], problem.horizon / 2, 1e-5 * (float(starts.abs().max()) or 1)
    )


def _follow(
    problem: Problem, galerkin: Galerkin, starts: Tensor, known: Tensor, stiffness: float
) -> Rollout:
    """Doubles the steps until they resolve most members; a solve gives the rest more."""
    steps = max(6, math.ceil(stiffness / 2.4))
    while True:
        rollout = roll_out(galerkin, starts, known, problem.horizon, steps)
        broken = ~rollout.roughness.isfinite()
        if rollout.roughness.nan_to_num(1, 1).quantile(0.9) < ROUGH:
            return rollout
        if 2 * steps > _MOST_STEPS or (steps > 8 * max(stiffness, 32) and broken.any()):
            raise ValueError(
                f"{int(broken.sum())} of {len(starts)} members of the family blow up, and the rest "
                f"are not resolved by {steps} steps. Check the PDE's signs, shorten the horizon, "
                "or use pc.march, which takes implicit steps"
            )
        steps *= 2


def head_space(
    problem: Problem,
    points: Quadrature,
    anchor: Tensor,
    values: Tensor,
    known: Tensor,
    error: float,
    cutoff: float,
) -> HeadSpace:
    """For members with values [M,K,N], which the anchor fits to `error`, and coefficients [M,C].

    The features are ordered: those that the members need, and then the rest, smoothest first. The
    roughest are dropped until an explicit rollout is affordable. So are combinations smaller than
    `cutoff` times the largest, whose heads would lose too much to cancellation.
    """
    dynamics, fields = problem._dynamics, values.shape[1]
    root = (points.weights / len(points.x)).sqrt()
    forms = [_forms.VALUE, *map(_forms.derivative, range(points.x.shape[1]))]
    raw, *gradient = dynamics.backend.features(anchor, points.x, forms)
    axes, singular, _ = torch.linalg.svd(torch.linalg.qr((raw * root).T, mode="r")[1].T)
    basis = (axes / singular)[:, singular > cutoff * singular[0]]

    starts = (values * root) @ (basis.T @ raw * root).T
    axes, needed = leading_directions(
        _by_field(starts.flatten(1), fields), max(error / 3, _NEGLIGIBLE)
    )
    rest = basis @ axes[:, needed:]
    slopes = torch.cat([rest.T @ part * root for part in gradient], 1)
    basis = torch.cat([basis @ axes[:, :needed], rest @ torch.linalg.eigh(slopes @ slopes.T)[1]], 1)

    galerkin = Galerkin.on(dynamics, points, anchor, basis)
    matrix = _linearised(problem, galerkin, galerkin.project(values).flatten(1), known)
    own_rate, own_growth = _spectrum(problem, matrix, needed)
    count = galerkin.rank
    while True:
        rate, growth = _spectrum(problem, matrix, count)
        # Growth that the members' own directions do not show comes from the quadrature.
        tame = rate <= max(_MOST_STIFFNESS, 2 * own_rate) and growth <= 2 * max(own_growth, 0) + 8
        if tame or count == needed:
            break
        count = max(needed, int(0.92 * count))
    keep = torch.eye(galerkin.rank).to(basis)[:, :count]
    basis, galerkin = basis @ keep, galerkin.turned(keep)
    rollout = _follow(problem, galerkin, galerkin.project(values).flatten(1), known, rate)

    # Turn to the trajectories' principal axes. Those never used stay only if they cost little.
    sound = rollout.roughness < 0.1
    stride = max(1, len(rollout.times) // 64)
    axes, used = leading_directions(_by_field(rollout.states[::stride, sound], fields), _NEGLIGIBLE)
    axes = axes[:, :used] if rate > _MILD_STIFFNESS or count > _FEW else axes
    basis, galerkin = basis @ axes, galerkin.turned(axes)
    starts = galerkin.project(values).flatten(1)
    if galerkin.rank < count:
        rate = _spectrum(problem, _linearised(problem, galerkin, starts, known), galerkin.rank)[0]
        rollout = _follow(problem, galerkin, starts, known, rate)
    else:
        turned = ((part.unflatten(2, (fields, -1)) @ axes).flatten(2) for part in rollout[1:3])
        rollout = rollout._replace(states=next(turned), velocities=next(turned))
    return HeadSpace(anchor, basis, galerkin, rollout, _shortfall(galerkin, rollout, known))


def _shortfall(galerkin: Galerkin, rollout: Rollout, known: Tensor) -> float:
    residuals, count = [], len(rollout.times)
    for n in (count // 8, 3 * count // 8, 5 * count // 8, 7 * count // 8):
        s = rollout.states[n, :64]
        forcing = galerkin.forcing(s, torch.full_like(s[:, 0], rollout.times[n]), known[:64])
        left = forcing - galerkin.project(forcing) @ galerkin.features[_forms.VALUE]
        residuals.append(galerkin.points.mean_square(left).sum(1).sqrt())
    sizes = rollout.states[:, :64].norm(dim=2).amax(0).clamp_min(1e-150)
    return float((rollout.times[-1] * torch.stack(residuals).mean(0) / sizes).nanmean())
