"""Finds a trunk that holds the family's initial values, and what they turn into."""

import torch
from torch import Tensor

from .. import _forms
from .._fitting.anchor import Anchor, fit_anchor
from .._fitting.whole import LARGE, drift, linear_fit
from .._points import Quadrature
from .._posing.initial import Initial, Reader
from .._posing.problem import Problem
from .._runtime import progress_bar
from .._solving.marching import Method, march_one
from .head_space import HeadSpace, head_space

_FLOPS = 1.5e12  # for one fit of the trunk, at effort 1
_GOOD_ENOUGH = 5e-3
_MARCHED, _SNAPSHOTS = 12, 8


def family_anchor(
    reader: Reader, members: Initial, seed: int, effort: float, progress: bool
) -> tuple[Anchor, Tensor]:
    """The anchor of the initial values, and those values [M,K,N] at the reader's points."""
    problem, model, points = reader.problem, reader.problem.model, reader.points
    if not model._head_size:
        raise ValueError(
            f"{model} is linear in none of its last parameters, so initial values cannot share a "
            "trunk; end it with a torch.nn.Linear, or use pc.march"
        )
    values = []
    for data in members.fields:
        if data.check_points is None:  # samples: carry them to our points through a fit
            own = fit_anchor(model, data.points, data.values, seed, effort * _FLOPS / 4, progress)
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
    some, known = stacked[:32], members.coefficients[:32]

    def mean_drift(anchor: Tensor) -> float:
        heads = linear_fit(model, anchor, points).heads(some.flatten(0, 1)).unflatten(0, some.shape[:2])
        sizes = points.mean_square(some).sum(1).sqrt()
        pushed = drift(problem, points, model._with_heads(anchor, heads), known)
        return float((pushed / (sizes + 0.05 * sizes.mean() + 1e-150)).mean())

    return fit_anchor(model, points, rows, seed, effort * _FLOPS, progress, drift=mean_drift), stacked


def _rows(values: Tensor) -> Tensor:
    """[M,K,N] as [M·K,N], with each field that is not 0 scaled to the same size."""
    sizes = values.norm(dim=(0, 2), keepdim=True)
    return (values / sizes)[:, sizes.flatten() > 1e-12 * sizes.max()].flatten(0, 1)


def _snapshots(
    problem: Problem, points: Quadrature, anchor: Tensor, values: Tensor, known: Tensor, progress: bool
) -> Tensor:
    """Some members, marched with a free trunk: their fields [M',K,N] at several times."""
    dynamics, found = problem._dynamics, []
    needs = [(k, _forms.VALUE) for k in range(dynamics.fields)]
    fit = linear_fit(problem.model, anchor, points)
    with progress_bar("snapshots", _MARCHED, progress) as bar:
        for fields, coefficients in zip(values[:_MARCHED], known[:_MARCHED, None], strict=True):
            heads = fit.heads(fields, 1e-7 * points.mean_square(fields))
            theta = problem.model._with_heads(anchor, heads)[None]
            path = march_one(problem, theta, coefficients, points, Method(tolerance=3e-3))
            read = path.on(points.x, needs)[0]
            for n in range(1, _SNAPSHOTS + 1):
                found.append(dynamics.plain(read(problem.horizon * (n / _SNAPSHOTS) ** 1.5)))
            bar.update()
    snapshots = torch.cat(found)
    return snapshots[snapshots.flatten(1).isfinite().all(1)]


def family_space(
    reader: Reader, members: Initial, seed: int, effort: float, progress: bool
) -> tuple[HeadSpace, float]:
    """The head space, and the relative error of the initial values in it.

    If the PDE pushes the members out of it, the trunk is fitted again, to marched snapshots too.
    """
    problem, model, points = reader.problem, reader.problem.model, reader.points
    anchor, values = family_anchor(reader, members, seed, effort, progress)
    known = members.coefficients
    space = head_space(problem, points, anchor.theta, values, known, anchor.error)
    movable = model._head_size < model.num_parameters <= LARGE
    # A second derivative alone magnifies the fit's error several times; no snapshot mends that.
    if movable and space.shortfall > max(_GOOD_ENOUGH, 20 * anchor.error):
        snapshots = _snapshots(problem, points, anchor.theta, values, known, progress)
        rows = _rows(torch.cat([values[: 4 * _MARCHED], snapshots]))
        richer = fit_anchor(model, points, rows, seed, effort * _FLOPS, progress, anchor.theta)
        other = head_space(problem, points, richer.theta, values, known, richer.error)
        if other.shortfall + richer.error < space.shortfall + anchor.error:
            return other, richer.error
    return space, anchor.error
