"""Chooses the functions that the head may combine, by POD of the family's Galerkin trajectories."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ... import _forms
from ..._control.fitting import NOTHING
from ..._control.scaling import Scaling
from ..._numerics.integrators import RESOLVED, Rollout, Velocity, roll_out
from ..._numerics.least_squares import left_singular, pod
from ..._numerics.polynomials import monomials
from ..._numerics.quadrature import Quadrature, spread_evenly
from ..._problem.dynamics import Dynamics
from ..._problem.features.timeline import timeline_of
from .galerkin import Galerkin

# A stiffness is the fastest rate times the horizon.
_MOST_STIFFNESS, _MILD_STIFFNESS, _STIFFNESS_PER_STEP = 600.0, 40.0, 2.4
_SPURIOUS_GROWTH = 8  # beyond twice the members' own, times the horizon: the quadrature's doing
_KEPT = 0.92  # of the features, each time the roughest are dropped
_FEW = 64  # features that cost little, if they are not stiff
_NEGLIGIBLE = 1e-4  # of the norm, in a POD
_LEAST_STEPS, _MOST_STEPS, _HOPELESS_STEPS = 6, 1 << 13, 256
_RESOLVED_SHARE, _SOUND = 0.9, 0.1  # of the members; and the step error of a usable one
_DIFFERENCE, _AFFINE = (
    1e-5,
    1e-12,
)  # relative: the step of a linearisation, and an exact one's error
_MANY_STEPS, _POLYNOMIAL = 32, 1e-7  # that repay a polynomial in the parameters; and its error
_POD_TIMES, _SHORTFALL_MEMBERS, _STIFFNESS_MEMBERS = 64, 64, 4


class PODBasis(NamedTuple):
    anchor: Tensor  # [m]
    basis: Tensor  # [w,r]; the features that it gives are orthonormal
    galerkin: Galerkin
    rollout: Rollout  # of the family's members
    shortfall: float  # the mean relative error that leaving the space may add
    worst: list[int]  # some of the members, from the one to which it may add the most
    measured: bool = False  # whether the shortfall is against marching, and not a residual


def _pod(states: Tensor, fields: int, negligible: float) -> tuple[Tensor, int]:
    """Returns the POD of states [..., K·r], with each field scaled to the same size."""
    parts = states.reshape(-1, fields, states.shape[-1] // fields)
    rows = (parts / parts.norm(dim=(0, 2), keepdim=True).clamp_min(NOTHING)).flatten(0, 1)
    return pod(rows.T @ rows, negligible)


def _spectrum(dynamics: Dynamics, matrix: Tensor, count: int) -> tuple[float, float]:
    """Returns the fastest rate and growth, times the horizon, on the first `count` features."""
    fields = dynamics.fields
    square = matrix[: matrix.shape[1]].view(fields, -1, fields, matrix.shape[1] // fields)
    part = square[:, :count, :, :count].reshape(fields * count, -1)
    rates = torch.linalg.eigvals(part.cpu()) * dynamics.horizon
    return float(rates.abs().max()), float(rates.real.max())


def _linearised(dynamics: Dynamics, galerkin: Galerkin, starts: Tensor, mu: Tensor) -> Tensor:
    """Linearises at the first member or, with parameters, at the stiffest of several values and
    both ends."""
    step = _DIFFERENCE * (float(starts.abs().max()) or 1)
    ends = mu.new_tensor(dynamics.mu_ranges).reshape(-1, 2).T
    tried = torch.cat([mu[:_STIFFNESS_MEMBERS], ends]) if dynamics.parameters else mu[:1]
    maps = (galerkin.linearised(starts[0], one, dynamics.horizon / 2, step) for one in tried)
    return max(maps, key=lambda matrix: float(matrix[: matrix.shape[1]].norm()))


def _probe(starts: Tensor) -> Tensor:
    return starts + starts.roll(1, 1) if starts.any() else torch.ones_like(starts)


def _cheapest(dynamics: Dynamics, galerkin: Galerkin, starts: Tensor, mu: Tensor) -> Velocity:
    """Returns the Galerkin velocity, for members that share their time. If that gives the same, it
    is one matrix and a source that is affine in μ."""
    if dynamics.parameters:
        return galerkin
    size, scale = starts.shape[1], float(starts.abs().max()) or 1.0
    matrix = galerkin.linearised(starts[0], mu[0], 0.0, scale)
    units = torch.eye(mu.shape[1] + 1, mu.shape[1], dtype=mu.dtype, device=mu.device)

    def affine(s: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        terms = matrix
        if dynamics.uses_time:
            sources = galerkin(s.new_zeros(len(units), size), t[:1].expand(len(units)), units)
            terms = torch.cat([matrix[:size], sources[:-1] - sources[-1], sources[-1:]])
        return torch.addmm(terms[-1], torch.cat([s, mu], 1), terms[:-1])

    s, pieces = _probe(starts), timeline_of(dynamics).centres()
    for time in [dynamics.horizon * spread_evenly(1.0), *pieces]:
        t = torch.full_like(s[:, 0], time)
        true = galerkin(s, t, mu)
        if not (affine(s, t, mu) - true).norm() < _AFFINE * true.norm():
            return galerkin
    return affine


def _by_parameters(dynamics: Dynamics, galerkin: Galerkin, starts: Tensor, mu: Tensor) -> Velocity:
    """Returns the velocity of these members, as a polynomial of matrices in the PDE's parameters if
    that gives the same for less. Finding it takes many linearisations."""
    if dynamics.uses_time or not dynamics.is_linear:
        return galerkin
    terms, listed = galerkin.affine(starts[0], mu[0], float(starts.abs().max()) or 1.0)
    scaling = Scaling(list(dynamics.parameters.ends.values())).to(mu.device)
    weights = monomials(scaling(mu[:, dynamics.first_parameter :]), mu.new_tensor(listed))[:, None]
    matrix = terms.flatten(1)

    def affine(s: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        parts = torch.addmm(matrix[-1], torch.cat([s, mu], 1), matrix[:-1])
        return weights.bmm(parts.view(len(s), len(listed), -1))[:, 0]

    probe = _probe(starts), 0 * starts[:, 0], mu
    true = galerkin(*probe)
    exact = (affine(*probe) - true).norm() < _POLYNOMIAL * true.norm()
    return affine if exact and matrix.shape[1] < len(galerkin.points.x) else galerkin


def _follow(
    dynamics: Dynamics, galerkin: Galerkin, starts: Tensor, mu: Tensor, stiffness: float
) -> Rollout:
    """Doubles the steps until they resolve most members; a solve gives the rest more."""
    steps = max(_LEAST_STEPS, math.ceil(stiffness / _STIFFNESS_PER_STEP))
    steps = max(steps, timeline_of(dynamics).equal_steps())
    velocity, tried = _cheapest(dynamics, galerkin, starts, mu), False
    while True:
        if dynamics.parameters and steps >= _MANY_STEPS and not tried:
            velocity, tried = _by_parameters(dynamics, galerkin, starts, mu), True
        rollout = roll_out(velocity, starts, mu, dynamics.horizon, steps)
        broken = ~rollout.step_error.isfinite()
        if rollout.step_error.nan_to_num(1, 1).quantile(_RESOLVED_SHARE) < RESOLVED:
            return rollout
        if 2 * steps > _MOST_STEPS or (
            steps > max(8 * stiffness, _HOPELESS_STEPS) and broken.any()
        ):
            raise ValueError(
                f"{int(broken.sum())} of {len(starts)} members of the family blow up, and the rest "
                f"are not resolved by {steps} steps. Check the PDE's signs, shorten the horizon, "
                "or use pc.march, which takes implicit steps"
            )
        steps *= 2


def pod_basis(
    dynamics: Dynamics,
    points: Quadrature,
    anchor: Tensor,
    values: Tensor,
    mu: Tensor,
    error: float,
    cutoff: float,
) -> PODBasis:
    """Returns the POD basis for members with values [M,K,N], which the anchor fits to `error`, and
    μ [M,C].

    The features are ordered: those that the members need, and then the rest, smoothest first. The
    roughest are dropped until an explicit rollout is affordable. So are combinations smaller than
    `cutoff` times the largest, whose heads would lose too much to cancellation.
    """
    fields = dynamics.fields
    root = points.roots
    forms = [_forms.VALUE, *map(_forms.derivative, range(points.x.shape[1]))]
    raw, *gradient = dynamics.backend.features(anchor, points.x, forms)
    axes, singular = left_singular(torch.linalg.qr((raw * root).T, mode="r")[1].T)
    basis = (axes / singular)[:, singular > cutoff * singular[0]]

    starts = (values * root) @ (basis.T @ raw * root).T
    axes, needed = _pod(starts.flatten(1), fields, max(error / 3, _NEGLIGIBLE))
    rest = basis @ axes[:, needed:]
    slopes = torch.cat([rest.T @ part * root for part in gradient], 1)
    basis = torch.cat([basis @ axes[:, :needed], rest @ torch.linalg.eigh(slopes @ slopes.T)[1]], 1)

    galerkin = Galerkin.on(dynamics, points, anchor, basis)
    matrix = _linearised(dynamics, galerkin, galerkin.project(values).flatten(1), mu)
    own_rate, own_growth = _spectrum(dynamics, matrix, needed)
    count = galerkin.rank
    while True:
        rate, growth = _spectrum(dynamics, matrix, count)
        tame = rate <= max(_MOST_STIFFNESS, 2 * own_rate)
        if (tame and growth <= 2 * max(own_growth, 0) + _SPURIOUS_GROWTH) or count == needed:
            break
        count = max(needed, int(_KEPT * count))
    keep = torch.eye(galerkin.rank).to(basis)[:, :count]
    basis, galerkin = basis @ keep, galerkin.turned(keep)
    rollout = _follow(dynamics, galerkin, galerkin.project(values).flatten(1), mu, rate)

    # Turn to the trajectories' POD modes. Those never used stay only if they cost little.
    sound = rollout.step_error < _SOUND
    stride = max(1, len(rollout.times) // _POD_TIMES)
    axes, used = _pod(rollout.states[::stride, sound], fields, _NEGLIGIBLE)
    axes = axes[:, :used] if rate > _MILD_STIFFNESS or count > _FEW else axes
    basis, galerkin = basis @ axes, galerkin.turned(axes)
    starts = galerkin.project(values).flatten(1)
    if galerkin.rank < count:
        rate = _spectrum(dynamics, _linearised(dynamics, galerkin, starts, mu), galerkin.rank)[0]
        rollout = _follow(dynamics, galerkin, starts, mu, rate)
    else:
        turned = ((part.unflatten(2, (fields, -1)) @ axes).flatten(2) for part in rollout[1:3])
        rollout = rollout._replace(states=next(turned), velocities=next(turned))
    shortfalls = _shortfalls(galerkin, rollout, mu)
    worst = shortfalls.nan_to_num(0).argsort(descending=True).tolist()
    return PODBasis(anchor, basis, galerkin, rollout, float(shortfalls.nanmean()), worst)


def _shortfalls(galerkin: Galerkin, rollout: Rollout, mu: Tensor) -> Tensor:
    residuals, horizon = [], rollout.times[-1]
    edges = timeline_of(galerkin.dynamics).refined([horizon * n / 4 for n in range(5)])
    for start, end in itertools.pairwise(edges):
        n = int(len(rollout.times) * (start + end) / (2 * horizon))
        s = rollout.states[n, :_SHORTFALL_MEMBERS]
        forcing = galerkin.forcing(
            s, torch.full_like(s[:, 0], rollout.times[n]), mu[:_SHORTFALL_MEMBERS]
        )
        left = forcing - galerkin.project(forcing) @ galerkin.features[_forms.VALUE]
        residuals.append((end - start) * galerkin.points.mean_square(left).sum(1).sqrt())
    sizes = rollout.states[:, :_SHORTFALL_MEMBERS].norm(dim=2).amax(0).clamp_min(NOTHING)
    return torch.stack(residuals).sum(0) / sizes
