"""Fits all of θ to initial values, each on its own."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .. import _forms
from .._models.base import Model
from .._points import Quadrature
from .._posing.initial import Data
from .._runtime import generator
from ..kernels._backend import Backend
from .head import LinearFit, cautious_norm
from .levenberg import Descent, minimise

LARGE = 1500  # above this many parameters, a step in all of θ is slow
_HELD_OUT = 8  # one in this many samples is kept back to measure the fit


def head_blocks(model: Model, fields: int, device: torch.device) -> Tensor:
    """Numbers each field's trunk and head, for `block_scale`."""
    blocks = 2 * torch.arange(fields, device=device)[:, None].repeat(1, model.num_parameters)
    blocks[:, model._head] += 1
    return blocks.flatten()


def linear_fit(model: Model, theta: Tensor, points: Quadrature) -> LinearFit:
    return LinearFit(Backend(model).features(theta, points.x, [_forms.VALUE])[0], points)


def best_starts(model: Model, fields: Sequence[Data], goal: Tensor, seed: int) -> Tensor:
    """θ [B,K,m]: for each member the model's start that suits all its fields, with fitted heads.

    Of starts that fit about as well, it takes the sharpest, which leaves most room for what the
    solution will develop.
    """
    candidates, misfits = [], []
    for start in model._starts(generator(seed, "starts")):
        start, thetas, misfit = start.to(goal), [], torch.zeros_like(goal)
        for data in fields:
            if not model._head_size:
                thetas.append(start.expand(len(goal), -1))
                continue
            fit = linear_fit(model, start, data.points)
            heads = fit.heads(data.values, goal)
            misses = heads @ fit.features - data.values
            if data.check_points is None:
                misses = fit.cross_validated(data.values)[1]
            thetas.append(model._with_heads(start, heads))
            misfit = misfit + data.points.mean_square(misses)
        candidates.append(torch.stack(thetas, 1))
        misfits.append(misfit)
    table = torch.stack(misfits)
    good = table <= torch.maximum(1.2 * table.amin(0), len(fields) * goal)
    if not model._head_size:
        return candidates[0]
    last = len(table) - 1 - good.flip(0).int().argmax(0)
    return torch.stack(candidates)[last, torch.arange(len(goal), device=goal.device)]


def refine(model: Model, theta: Tensor, points: Quadrature, values: Tensor, goal: Tensor) -> Tensor:
    """Levenberg–Marquardt from θ [B,m] towards values [B,N]."""
    backend, m = Backend(model), model.num_parameters
    if m > LARGE and model._head_size:
        goal = torch.maximum(goal, 1e-4 * points.mean_square(values))
    iterations = int(min(200, max(10, 3e11 / (len(points.x) * m * m))))
    blocks, results = head_blocks(model, 1, theta.device), []
    for chosen in torch.arange(len(theta), device=theta.device).split(max(1, 2**22 // m**2)):

        def misses(trial: Tensor, members: Tensor, wanted: Tensor = values[chosen]) -> Tensor:
            return backend.value(trial, points.x) - wanted[members]

        def cost(trial: Tensor, members: Tensor) -> Tensor:
            return points.mean_square(misses(trial, members))

        def normal(trial: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
            return backend.gram(trial, points.x, misses(trial, members), points.weights)[:2]

        first = cost(theta[chosen], chosen - chosen[0])
        start = Descent(theta[chosen], first, torch.full_like(first, 1e-4))
        results.append(minimise(start, cost, normal, blocks, iterations, goal[chosen]).theta)
    return torch.cat(results)


def fit_whole(
    model: Model, fields: Sequence[Data], goal: Tensor, seed: int, start: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """θ [B,K,m] with a mean square error per field near `goal` [B], and its error [B] on points
    that the fit did not see."""
    split = [_hold_out(data, seed) for data in fields]
    if start is None:
        unchecked = [part._replace(check_points=d.check_points) for part, d in zip(split, fields, strict=True)]
        start = best_starts(model, unchecked, goal, seed)
    thetas, errors = [], []
    for theta, data, part in zip(start.unbind(1), fields, split, strict=True):
        assert part.check_points is not None
        theta = refine(model, theta, part.points, part.values, goal)
        misses = Backend(model).value(theta, part.check_points.x) - part.check_values
        errors.append(cautious_norm(part.check_points, misses))
        thetas.append(theta if part is data else refine(model, theta, data.points, data.values, goal))
    return torch.stack(thetas, 1), torch.stack(errors).norm(dim=0)


def _hold_out(data: Data, seed: int) -> Data:
    if data.check_points is not None:
        return data
    count = len(data.points.x)
    order = torch.randperm(count, generator=generator(seed, "held out")).to(data.values.device)
    held, kept = order[: max(1, count // _HELD_OUT)], order[count // _HELD_OUT :]
    x, weights = data.points
    fit, check = (Quadrature(x[part], weights[part]) for part in (kept, held))
    return Data(fit, data.values[:, kept], check, data.values[:, held])
