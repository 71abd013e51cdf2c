"""Finds a trunk that holds the family's initial values, and what they turn into."""

import torch
from torch import Tensor

from .. import _forms
from .._fitting import descent
from .._fitting.anchor import GOAL, RIDGE, Anchor, fit_anchor
from .._fitting.whole import LARGE, drift, linear_fit
from .._posing.initial import Initial, Reader, draw
from .._posing.problem import Problem
from .._runtime import derive_seed, generator, progress_bar
from .._solving.chart import Chart
from .._solving.marching import Method, march_one
from .._solving.paths import ChartPath
from .head_space import HeadSpace, head_space

_FLOPS = 6.1e11  # for one stage of fitting the trunk, at effort 1
_STAGES, _RESTARTS = 3, 2
_GOOD_ENOUGH = 5e-3
_PROBES, _MARCHED, _SNAPSHOTS = 2, 12, 8


def family_anchor(
    reader: Reader, members: Initial, seed: int, effort: float, progress: bool, ridge: float = RIDGE
) -> tuple[Anchor, Tensor]:
    """The anchor of the initial values, and those values [M,K,N] at the reader's points."""
    problem, model, points = reader.problem, reader.problem.model, reader.points
    if not model._head_size:
        raise ValueError(
            f"{model} is linear in none of its last parameters, so initial values cannot share a "
            "trunk; end it with a torch.nn.Linear, or use pc.march"
        )
    values, flops, starts = [], effort * _FLOPS, _starts(reader, seed)
    for data in members.fields:
        if data.check_points is None:  # samples: carry them to our points through a fit
            own = fit_anchor(model, data.points, data.values, seed, flops, progress, starts)
            heads = linear_fit(model, own.theta, data.points).cross_validated(data.values)[0]
            values.append(heads @ model._features(own.theta, points.x))
        else:
            values.append(data.values)
    stacked = torch.stack(values, 1)
    rows = _rows(stacked)
    if not rows.any():  # all the motion comes from sources or boundary data
        zeros = {need: torch.zeros_like(values[0]) for need in problem._dynamics.needs}
        times = torch.linspace(0, problem.horizon, len(stacked)).to(stacked)
        forcing = problem._dynamics.forcing(zeros, points.x, times, members.coefficients)
        rows = _rows(model._times_alpha(forcing, points.x))
    elif descent.suits(model):
        found = _descended(reader, members, rows, starts, seed, effort, ridge, progress)
        if found is not None:
            starts = [found]
            if model.num_parameters > LARGE:
                flops = 0  # a few steps on the reader's points would only fit their noise
    some, known = stacked[:32], members.coefficients[:32]

    def mean_drift(anchor: Tensor) -> float:
        heads = (
            linear_fit(model, anchor, points).heads(some.flatten(0, 1)).unflatten(0, some.shape[:2])
        )
        sizes = points.mean_square(some).sum(1).sqrt()
        pushed = drift(problem, points, model._with_heads(anchor, heads), known)
        return float((pushed / (sizes + 0.05 * sizes.mean() + 1e-150)).mean())

    return fit_anchor(
        model, points, rows, seed, flops, progress, starts, mean_drift, ridge
    ), stacked


def _descended(
    reader: Reader,
    members: Initial,
    rows: Tensor,
    starts: list[Tensor],
    seed: int,
    effort: float,
    ridge: float,
    progress: bool,
) -> Tensor | None:
    """A large trunk would learn the reader's points by heart, so it gets more if there are any."""
    model = reader.problem.model
    if all(data.check_points is not None for data in members.fields):
        count = descent.points_for(model)
        reader = Reader(reader.problem, derive_seed(seed, "trunk"), reader.device, count)
        members = draw(reader, 128, generator(seed, "trunk"))
        rows = _rows(torch.stack([data.values for data in members.fields], 1))
    return descent.descend(model, reader.points, rows, starts, effort, ridge, progress)


def _starts(reader: Reader, seed: int) -> list[Tensor]:
    return [
        start.to(reader.device) for start in reader.problem.model._starts(generator(seed, "starts"))
    ]


def _rows(values: Tensor) -> Tensor:
    """[M,K,N] as [M·K,N], with each field that is not 0 scaled to the same size."""
    sizes = values.norm(dim=(0, 2), keepdim=True)
    return (values / sizes)[:, sizes.flatten() > 1e-12 * sizes.max()].flatten(0, 1)


def _snapshot_times(problem: Problem) -> list[float]:
    return [problem.horizon * (n / _SNAPSHOTS) ** 1.5 for n in range(1, _SNAPSHOTS + 1)]


def _snapshots(reader: Reader, anchor: Tensor, fields: Tensor, known: Tensor) -> Tensor:
    """One member's fields [K,N], marched with a free trunk: [times,K,N]."""
    problem, points, dynamics = reader.problem, reader.points, reader.problem._dynamics
    heads = linear_fit(problem.model, anchor, points).heads(
        fields, 1e-9 * points.mean_square(fields)
    )
    theta = problem.model._with_heads(anchor, heads)[None]
    path = march_one(problem, theta, known[None], points, Method(tolerance=3e-3))
    read = path.on(points.x, [(k, _forms.VALUE) for k in range(dynamics.fields)])[0]
    return torch.cat([dynamics.plain(read(t)) for t in _snapshot_times(problem)])


def _measured(problem: Problem, space: HeadSpace, marched: list[Tensor]) -> HeadSpace:
    """With its shortfall taken from the first members' snapshots, and not from the residual."""
    dynamics, points = problem._dynamics, space.galerkin.points
    chart = Chart(problem.model, dynamics.fields, space.anchor, space.basis)
    path, theirs = ChartPath(dynamics, chart, space.rollout), torch.stack(marched)
    states = (path.state(t)[0][: len(marched)] for t in _snapshot_times(problem))
    ours = torch.stack([dynamics.plain(space.galerkin.values(s)) for s in states], 1)
    gaps, sizes = (points.mean_square(part).sum(2).sqrt() for part in (ours - theirs, theirs))
    relative = (gaps / (sizes + 0.1 * sizes.amax(1, True))).amax(1).nanmean()
    return space._replace(shortfall=float(relative.nan_to_num(space.shortfall)))


def _pushed(problem: Problem, space: HeadSpace, known: Tensor) -> Tensor:
    """States [M,K,N] of the rollout, each moved on by F itself, and so out of the space."""
    galerkin, (times, states, *_), found = space.galerkin, space.rollout, []
    count = 4 * _MARCHED
    for n in range(0, len(times), max(1, len(times) // 4)):
        s = states[n, :count]
        u = problem._dynamics.plain(galerkin.values(s))
        forcing = galerkin.forcing(s, torch.full_like(s[:, 0], times[n]), known[:count])
        turnover = (
            galerkin.points.mean_square(u).sum() / galerkin.points.mean_square(forcing).sum()
        ).sqrt()
        found.append(u + forcing * turnover.nan_to_num(0).clamp_max(problem.horizon / 2))
    return torch.cat(found)


def family_space(
    reader: Reader, members: Initial, seed: int, effort: float, cutoff: float, progress: bool
) -> tuple[HeadSpace, float]:
    """The head space, and the relative error of the initial values in it.

    The trunk is fitted in stages. Where the PDE pushes members out of its space, later stages also
    fit what they become: marched snapshots in one or two dimensions, where equations are stiff and
    marching is cheap; above that, states moved on by F.
    """
    problem, model, points = reader.problem, reader.problem.model, reader.points
    anchor, values = family_anchor(reader, members, seed, effort, progress)
    known = members.coefficients

    def refit(later: list[Tensor], starts: list[Tensor]) -> tuple[Anchor, HeadSpace]:
        rows = torch.cat([values[: sum(map(len, later))], *later]) if later else values
        rows = _rows(rows[rows.flatten(1).isfinite().all(1)])
        found = fit_anchor(model, points, rows, seed, effort * _FLOPS, progress, starts)
        return found, head_space(problem, points, found.theta, values, known, found.error, cutoff)

    def leaks() -> bool:
        # A second derivative alone magnifies the fit's error several times; no snapshot mends that.
        return space.shortfall > max(4 * _GOOD_ENOUGH, 15 * anchor.error)

    space = head_space(problem, points, anchor.theta, values, known, anchor.error, cutoff)
    if not model._head_size < model.num_parameters <= LARGE:
        return space, anchor.error
    later: list[Tensor] = []
    if model.box.dim <= 2 and leaks():
        with progress_bar("snapshots", _MARCHED, progress) as bar:
            for fields, coefficients in zip(values[:_MARCHED], known, strict=False):
                later.append(_snapshots(reader, anchor.theta, fields, coefficients))
                space = _measured(problem, space, later)
                if len(later) >= _PROBES and space.shortfall < max(_GOOD_ENOUGH, 2 * anchor.error):
                    return space, anchor.error
                bar.update()
        richer, other = refit(later, [anchor.theta, *_starts(reader, seed)])
        other = _measured(problem, other, later)
        return (other, richer.error) if other.shortfall < space.shortfall else (space, anchor.error)
    stages, restarts = _STAGES - 1 + leaks(), 0
    while stages and (anchor.error > GOAL or leaks()):
        if leaks() or later:
            later = [_pushed(problem, space, known)]
        before, stages = anchor.error, stages - 1
        anchor, space = refit(later, [anchor.theta])
        if later and space.shortfall < 4 * _GOOD_ENOUGH:
            break
        if (
            not later
            and anchor.error > max(2 * _GOOD_ENOUGH, 0.7 * before)
            and restarts < _RESTARTS
        ):
            # Stuck on a plateau: race fresh starts.
            restarts += 1
            fresh, other = refit(later, _starts(reader, derive_seed(seed, "restart", restarts)))
            if fresh.error < anchor.error:
                anchor, space, stages = fresh, other, _STAGES - 1
    return space, anchor.error
