"""Finds a trunk that holds the family's initial values, and what they turn into."""

import itertools

import torch
from torch import Tensor

from ... import _forms
from ..._control import budget
from ..._control.fitting import NOTHING, linear_fit, projection_residual
from ..._online.marching.march import Method, march_one
from ..._problem.initial.collocation import Collocation, InitialValues
from ..._runtime import derive_seed, generator, progress_bar
from . import anchor_lbfgs
from .anchor import GOAL, RIDGE, SMALL_MEMBER, Anchor, fit_anchor, pod_rows
from .pod_basis import PODBasis, pod_basis

_FLOPS = 4.2e11  # for one stage of fitting the trunk, at effort 1: 41 iterations on heat's model
_STAGES, _RESTARTS = 3, 2
_GOOD_ENOUGH, _LEAK = 5e-3, 2e-2  # relative errors: to aim for, and that a later stage should mend
_POOR = 2 * _GOOD_ENOUGH  # an error at which a fit may be stuck
_MAGNIFIED = 15  # a second derivative alone makes this much of a fit's error; no snapshot mends it
_STALLED = 0.7  # a stage that leaves more than this share of the error is on a plateau
_LEAST_MARCHED, _MARCHED, _SNAPSHOTS = 2, 12, 8  # members, and times of each
_FOR_THE_WORST = 4  # times a typical member's error is allowed
_SNAPSHOT_TOLERANCE, _SNAPSHOT_FIT = 3e-3, 3e-5
_PUSHED, _PUSH_TIMES = 48, 4  # members, and times of each
_PROJECTED_MEMBERS, _LBFGS_MEMBERS = 32, 128
_ZERO_FIELD = 1e-12  # relative to the largest field


def family_anchor(
    collocation: Collocation,
    members: InitialValues,
    seed: int,
    effort: float,
    progress: bool,
    ridge: float = RIDGE,
) -> tuple[Anchor, Tensor]:
    """Returns the anchor of the initial values, and those values [M,K,N] at the collocation's
    points."""
    dynamics, model, points = collocation.dynamics, collocation.model, collocation.points
    if not model.head_size:
        raise ValueError(
            f"{model} is linear in none of its last parameters, so initial values cannot share a "
            "trunk; end it with a torch.nn.Linear, or use pc.march"
        )
    values, flops, starts = [], effort * _FLOPS, _starts(collocation, seed)
    for data in members.fields:
        if data.check_points is None:  # samples: carry them to our points through a fit
            own = fit_anchor(model, data.points, data.values, seed, flops, progress, starts)
            heads = linear_fit(model, own.theta, data.points).cross_validated(data.values)[0]
            values.append(heads @ model.features(own.theta, points.x))
        else:
            values.append(data.values)
    stacked = torch.stack(values, 1)
    rows = _rows(stacked)
    if not rows.any():  # all the motion comes from sources or boundary data
        zeros = {need: torch.zeros_like(values[0]) for need in dynamics.needs}
        times = torch.linspace(0, dynamics.horizon, len(stacked)).to(stacked)
        forcing = dynamics.right_side(zeros, points.x, times, members.mu)
        rows = _rows(model.enveloped(forcing, points.x))
    elif anchor_lbfgs.suits(model):
        found = _descended(collocation, members, rows, starts, seed, effort, ridge, progress)
        if found is not None:
            starts = [found]
            if budget.gauss_newton_too_costly(model):
                flops = 0  # a few steps on the collocation's points would only fit their noise
    some, mu = stacked[:_PROJECTED_MEMBERS], members.mu[:_PROJECTED_MEMBERS]

    def mean_projection_residual(anchor: Tensor) -> float:
        heads = (
            linear_fit(model, anchor, points).heads(some.flatten(0, 1)).unflatten(0, some.shape[:2])
        )
        sizes = points.mean_square(some).sum(1).sqrt()
        pushed = projection_residual(dynamics, points, model.with_heads(anchor, heads), mu)
        return float((pushed / (sizes + SMALL_MEMBER * sizes.mean() + NOTHING)).mean())

    return fit_anchor(
        model, points, rows, seed, flops, progress, starts, mean_projection_residual, ridge
    ), stacked


def _descended(
    collocation: Collocation,
    members: InitialValues,
    rows: Tensor,
    starts: list[Tensor],
    seed: int,
    effort: float,
    ridge: float,
    progress: bool,
) -> Tensor | None:
    """A large trunk would overfit the usual points, so it gets more if g can be evaluated there."""
    model = collocation.model
    if all(data.check_points is not None for data in members.fields):
        count = anchor_lbfgs.points_for(model)
        collocation = collocation.resized(count, derive_seed(seed, "trunk"))
        members = collocation.draw(_LBFGS_MEMBERS, generator(seed, "trunk"))
        rows = _rows(torch.stack([data.values for data in members.fields], 1))
    return anchor_lbfgs.descend(model, collocation.points, rows, starts, effort, ridge, progress)


def _starts(collocation: Collocation, seed: int) -> list[Tensor]:
    model = collocation.model
    starts = model.starts(generator(seed, "starts"))
    return [model.with_constant(start).to(collocation.device) for start in starts]


def _rows(values: Tensor) -> Tensor:
    """Returns values [M,K,N] as [M·K,N], with each field that is not 0 scaled to the same size."""
    sizes = values.norm(dim=(0, 2), keepdim=True)
    return (values / sizes)[:, sizes.flatten() > _ZERO_FIELD * sizes.max()].flatten(0, 1)


def _snapshot_times(horizon: float) -> list[float]:
    """Returns times that are denser at the start, where the solution changes fastest."""
    return [horizon * (n / _SNAPSHOTS) ** 1.5 for n in range(1, _SNAPSHOTS + 1)]


def _snapshots(collocation: Collocation, anchor: Tensor, fields: Tensor, mu: Tensor) -> Tensor:
    """Returns one member's fields [K,N], marched with a free trunk: [times,K,N]."""
    dynamics, points = collocation.dynamics, collocation.points
    heads = linear_fit(dynamics.model, anchor, points).heads(
        fields, _SNAPSHOT_FIT**2 * points.mean_square(fields)
    )
    theta = dynamics.model.with_heads(anchor, heads)[None]
    marched = march_one(dynamics, theta, mu[None], points, Method(tolerance=_SNAPSHOT_TOLERANCE))
    read = marched.on(points.x, [(k, _forms.VALUE) for k in range(dynamics.fields)])[0]
    return torch.cat([dynamics.field_values(read(t)) for t in _snapshot_times(dynamics.horizon)])


def _to_march(space: PODBasis) -> list[int]:
    """Picks members to march: by turns one that leaves the space the most, and any one. A nonlinear
    F may sharpen only a few."""
    turns = (n for pair in zip(space.worst, itertools.count()) for n in pair)
    return list(dict.fromkeys(turns))[:_MARCHED]


def _measured(space: PODBasis, marched: dict[int, Tensor]) -> PODBasis:
    """Returns the basis with its shortfall taken from those members' snapshots, and not from the
    residual."""
    dynamics, points = space.galerkin.dynamics, space.galerkin.points
    members, theirs = list(marched), torch.stack([*marched.values()])
    states = (space.rollout.at(t)[0][members] for t in _snapshot_times(dynamics.horizon))
    ours = torch.stack([dynamics.field_values(space.galerkin.values(s)) for s in states], 1)
    gaps, sizes = (points.mean_square(part).sum(2).sqrt() for part in (ours - theirs, theirs))
    each = (gaps / (sizes + 2 * SMALL_MEMBER * sizes.amax(1, True))).amax(1)
    relative = torch.fmax(each.nanmedian(), each.nanquantile(1) / _FOR_THE_WORST)
    return space._replace(shortfall=float(relative.nan_to_num(space.shortfall)), measured=True)


def _pushed(space: PODBasis, mu: Tensor) -> Tensor:
    """Returns states [M,K,N] of the rollout, each moved on by F itself, and so out of the space."""
    galerkin, (times, states, *_), found = space.galerkin, space.rollout, []
    dynamics, count = galerkin.dynamics, _PUSHED
    for n in range(0, len(times), max(1, len(times) // _PUSH_TIMES)):
        s = states[n, :count]
        u = dynamics.field_values(galerkin.values(s))
        forcing = galerkin.forcing(s, torch.full_like(s[:, 0], times[n]), mu[:count])
        turnover = (
            galerkin.points.mean_square(u).sum() / galerkin.points.mean_square(forcing).sum()
        ).sqrt()
        found.append(u + forcing * turnover.nan_to_num(0).clamp_max(dynamics.horizon / 2))
    return torch.cat(found)


def family_basis(
    collocation: Collocation,
    members: InitialValues,
    seed: int,
    effort: float,
    cutoff: float,
    progress: bool,
) -> tuple[PODBasis, float]:
    """Returns the POD basis, and the relative error of the initial values in it.

    The trunk is fitted in stages. Where the PDE pushes members out of its space, later stages also
    fit what they become: marched snapshots in one or two dimensions, where equations are stiff and
    marching is cheap; above that, states moved on by F.
    """
    dynamics, model, points = collocation.dynamics, collocation.model, collocation.points
    anchor, values = family_anchor(collocation, members, seed, effort, progress)
    mu = members.mu

    def refit(later: list[Tensor], starts: list[Tensor]) -> tuple[Anchor, PODBasis]:
        rows = torch.cat([values[: sum(map(len, later))], *later]) if later else values
        rows = _rows(rows[rows.flatten(1).isfinite().all(1)])
        found = fit_anchor(model, points, rows, seed, effort * _FLOPS, progress, starts)
        return found, pod_basis(dynamics, points, found.theta, values, mu, found.error, cutoff)

    def next_stage(later: list[Tensor]) -> tuple[Anchor, PODBasis]:
        """A poor trunk may be stuck because it ignores a direction, or be right to ignore it."""
        start = model.reopened(anchor.closest) if anchor.error > _POOR and not later else None
        if start is not None:
            found, its_space = refit(later, [start])
            if found.error < _STALLED * anchor.error:
                return found, its_space
        return refit(later, [anchor.closest])

    def leaks() -> bool:
        return space.shortfall > max(_LEAK, _MAGNIFIED * anchor.error)

    def with_snapshots(space: PODBasis) -> tuple[PODBasis, float]:
        marched: dict[int, Tensor] = {}
        enough = max(_GOOD_ENOUGH, 2 * anchor.error)
        with progress_bar("snapshots", _MARCHED, progress) as bar:
            for n in _to_march(space):
                marched[n] = _snapshots(collocation, anchor.theta, values[n], mu[n])
                space = _measured(space, marched)
                if len(marched) >= _LEAST_MARCHED and space.shortfall < enough:
                    return space, anchor.error
                bar.update()
        richer, other = refit([*marched.values()], [anchor.theta, *_starts(collocation, seed)])
        other = _measured(other, marched)
        return (other, richer.error) if other.shortfall < space.shortfall else (space, anchor.error)

    space = pod_basis(dynamics, points, anchor.theta, values, mu, anchor.error, cutoff)
    if budget.gauss_newton_too_costly(model) or not budget.trunk_can_move(model):
        return space, anchor.error
    later: list[Tensor] = []
    stages, restarts = _STAGES - 1 + leaks(), 0
    while stages and (anchor.error > GOAL or leaks()):
        if model.domain.dim <= 2 and leaks():
            break
        if leaks() or later:
            later = [_pushed(space, mu)]
        before, stages = anchor.error, stages - 1
        anchor, space = next_stage(later)
        if later and space.shortfall < _LEAK:
            break
        if not later and anchor.error > max(_POOR, _STALLED * before) and restarts < _RESTARTS:
            restarts += 1
            fresh, other = refit(
                later, _starts(collocation, derive_seed(seed, "restart", restarts))
            )
            if fresh.error < anchor.error:
                anchor, space, stages = fresh, other, _STAGES - 1
    if model.domain.dim <= 2 and leaks():
        return with_snapshots(space)
    if not later:
        return space, anchor.error
    # The anchor's own error is then mostly that of the states moved on, which may break a
    # condition.
    rows = pod_rows(_rows(values), points, 2 * model.head_size)
    return space, float(linear_fit(model, anchor.theta, points).misfit(rows).sum()) ** 0.5
