"""Fits all of θ to initial values, each on its own."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from .._backend import backend_of
from .._models.base import Model
from .._numerics.least_squares import Projection, RidgePath
from .._numerics.levenberg import WARM, Iterate, minimise
from .._numerics.quadrature import Quadrature
from .._problem.dynamics import Dynamics
from .._problem.initial.collocation import FieldValues
from .._runtime import generator
from . import budget

Score = Callable[[Tensor], Tensor]
Number = TypeVar("Number", float, Tensor)
NOTHING = 1e-150  # added to a norm that may be 0; its square is still a number
_PHASE, _MOST_PHASES, _PHASE_FLOPS = 15, 8, 1e10  # iterations; phases; a budget for one of each
_PATIENCE = 4
_FAR = 25  # times its goal: an error at which a fit starts again
_MUCH_CLOSER = 0.5  # the share of that error that a rougher fit must get under
_DEAR_GOAL = 1e-2  # the relative error at which a dear trunk stops
_RIDGE_ERROR = 3e-3  # the relative error above which a ridge on the heads stops growing
_START_SHARE = 1e-2  # of the goal's norm, for a start's heads: the PDE magnifies what they miss
_MATRIX_ENTRIES = 1 << 22  # of the members that are fitted together
_HELD_OUT = 8  # one in this many samples is kept back to measure the fit


def head_blocks(model: Model, fields: int) -> Tensor:
    """Numbers each field's trunk and head, for `block_scale`."""
    return (2 * torch.arange(fields)[:, None] + model.scale_groups()).flatten()


def linear_fit(model: Model, theta: Tensor, points: Quadrature) -> RidgePath:
    return RidgePath(model.features(theta, points.x), points)


def projection_residual(
    dynamics: Dynamics, points: Quadrature, theta: Tensor, mu: Tensor
) -> Tensor:
    """Returns how far [B] the PDE would push θ [B,K,m], which share a trunk, out of its features'
    span."""
    now = torch.full_like(theta[:, 0, 0], dynamics.horizon / 2)
    forcing, model = dynamics.at(theta, points.x, now, mu)[1], dynamics.model
    fit = functools.cache(lambda own: linear_fit(own, theta[0, 0], points))
    left = [fit(model.of_field(k)).misfit(part) for k, part in enumerate(forcing.unbind(1))]
    return dynamics.horizon * torch.stack(left).sum(0).sqrt().nan_to_num(0)


def best_starts(
    model: Model, fields: Sequence[FieldValues], goal: Tensor, seed: int, extra: Score | None = None
) -> Tensor:
    """Returns θ [B,K,m]: for each member, the model's start that suits its fields best, with fitted
    heads.

    `extra` is added to a start's error, and is usually its `projection_residual`.
    """
    starts = [start.to(goal) for start in model.starts(generator(seed, "starts"))]
    best = starts[0].repeat(len(goal), len(fields), 1)
    least = torch.full_like(goal, torch.inf)
    for start in starts if model.head_size else ():
        heads, misfit = [], torch.zeros_like(goal)
        for k, data in enumerate(fields):
            fit = linear_fit(model.of_field(k), start, data.points)
            if data.check_points is None:
                found, misses = fit.cross_validated(data.values)
            else:
                found = fit.heads(data.values, _START_SHARE**2 * goal)
                misses = found @ fit.features - data.values
            heads.append(found)
            misfit += data.points.mean_square(misses)
        theta = model.with_heads(start, torch.stack(heads, 1))
        score = misfit.sqrt() + (extra(theta) if extra else 0)
        best, least = torch.where((score < least)[:, None, None], theta, best), least.fmin(score)
    return best


def head_ridge(misfit: Number, heads: Number, scale: Number) -> Number:
    """Returns a ridge that costs about as much as the misfit, so that heads grow only for a like
    gain.

    `heads` is their norm, and `scale` the one that the function's own size calls for. Without a
    ridge, neurons drift together, their heads grow to cancel, and the trunk can no longer move.
    """
    return (2 * misfit / (heads + scale + NOTHING)) ** 2


def unit_size(model: Model, points: Quadrature) -> Tensor:
    """Returns the norm of α: that of the model, if its network gives 1."""
    return points.mean_square(model.enveloped(torch.ones_like(points.weights), points.x)).sqrt()


class _Refinement:
    """The least-squares problem of some members, with a ridge [B] on their heads. Moving a trunk
    from its start by its own length costs `proximal_weight` [B]."""

    def __init__(
        self,
        model: Model,
        points: Quadrature,
        values: Tensor,
        start: Tensor,
        ridge: Tensor,
        proximal_weight: Tensor,
    ) -> None:
        self.model, self.points, self.values, self._of_heads = model, points, values, ridge
        self.backend, self.blocks = backend_of(model), head_blocks(model, 1)
        is_head = (self.blocks % 2).to(start)
        self._centre = start * (1 - is_head)
        on_trunk = proximal_weight / self._centre.square().sum(1).clamp_min(1)
        self._ridges = torch.lerp(on_trunk[:, None], ridge[:, None], is_head)

    def _misses(self, theta: Tensor, members: Tensor) -> Tensor:
        return self.backend.value(theta, self.points.x) - self.values[members]

    def evaluate(self, theta: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        theta, head, roots = theta.clone(), self.model.head, self.points.roots
        for row, n in zip(theta, members, strict=True) if self.model.head_size else ():
            projection = Projection(
                self.model.features(row, self.points.x) * roots, self._of_heads[n]
            )
            (best,) = projection.heads(self.values[n, None] * roots)
            row[head] = torch.where(best.isnan(), row[head], best)
        penalty = (self._ridges[members] * (theta - self._centre[members]).square()).sum(1)
        return theta, self.points.mean_square(self._misses(theta, members)) + penalty

    def linearise(self, theta: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        x, weights = self.points
        gram, slope, _ = self.backend.gram(theta, x, self._misses(theta, members), weights)
        ridges = self._ridges[members]
        return gram + ridges.diag_embed(), slope + ridges * (theta - self._centre[members])


def refine(
    model: Model,
    theta: Tensor,
    points: Quadrature,
    values: Tensor,
    goal: Tensor,
    proximal_weight: float = 0.0,
) -> Tensor:
    """Runs Levenberg–Marquardt from θ [B,m] towards values [B,N], until the mean square meets the
    goal.

    It runs in phases, each with the ridge that suits the misfit so far. Moving the trunk by its
    own length costs `proximal_weight` times that misfit.
    """
    m, theta, squares = model.num_parameters, theta.clone(), points.mean_square(values)
    if budget.gauss_newton_too_costly(model) and model.head_size:
        goal = torch.maximum(goal, _DEAR_GOAL**2 * squares)
    phases = budget.iterations(_PHASE_FLOPS, len(points.x), m, 1, _MOST_PHASES)
    scale = squares.sqrt() / unit_size(model, points)
    for _ in range(phases if budget.trunk_can_move(model) else 0):
        misfit = points.mean_square(backend_of(model).value(theta, points.x) - values)
        capped = misfit.minimum(_RIDGE_ERROR**2 * squares).sqrt()
        ridge = head_ridge(capped / 2, theta[:, model.head].norm(dim=1), scale)
        proximal_weights = proximal_weight * capped.square()
        for chosen in (misfit > goal).nonzero()[:, 0].split(max(1, _MATRIX_ENTRIES // m**2)):
            if not len(chosen):
                return theta
            fit = _Refinement(
                model,
                points,
                values[chosen],
                theta[chosen],
                ridge[chosen],
                proximal_weights[chosen],
            )
            start = Iterate.at(fit, theta[chosen], WARM)
            theta[chosen] = minimise(fit, start, _PHASE, goal[chosen], patience=_PATIENCE).unknowns
    return theta


def _fit_from(
    start: Tensor,
    model: Model,
    fields: Sequence[FieldValues],
    goal: Tensor,
    seed: int,
    proximal_weight: float,
) -> tuple[Tensor, Tensor]:
    thetas, errors = [], []
    for k, (theta, data) in enumerate(zip(start.unbind(1), fields, strict=True)):
        own, part = model.of_field(k), _hold_out(data, seed)
        assert part.check_points is not None and part.check_values is not None
        theta = refine(own, theta, part.points, part.values, goal, proximal_weight)
        misses = backend_of(own).value(theta, part.check_points.x) - part.check_values
        errors.append(part.check_points.rms_upper_limit(misses))
        thetas.append(
            theta
            if part is data
            else refine(own, theta, data.points, data.values, goal, proximal_weight)
        )
    return torch.stack(thetas, 1), torch.stack(errors).norm(dim=0)


def fit_whole(
    model: Model,
    fields: Sequence[FieldValues],
    goal: Tensor,
    seed: int,
    extra: Score | None = None,
    proximal_weight: float = 0.0,
) -> tuple[Tensor, Tensor]:
    """Returns θ [B,K,m] with a mean square error per field near `goal` [B], and its error [B] on
    points that the fit did not see.

    A start that cannot hold a sharp g has a small projection residual, since it loses what would
    move. So a fit that ends far from its goal is tried again from the start that is best
    without `extra`.
    """
    kept = [_hold_out(data, seed)._replace(check_points=data.check_points) for data in fields]
    start = best_starts(model, kept, goal, seed, extra)
    theta, error = _fit_from(start, model, fields, goal, seed, proximal_weight)
    far = error > _FAR * (len(fields) * goal).sqrt()
    if not (extra and model.head_size and not budget.gauss_newton_too_costly(model) and far.any()):
        return theta, error
    rougher = best_starts(model, kept, goal, seed)
    if len(again := (far & (rougher != start).flatten(1).any(1)).nonzero()[:, 0]):
        some = [data.members(again) for data in fields]
        other, its = _fit_from(rougher[again], model, some, goal[again], seed, proximal_weight)
        better = its < _MUCH_CLOSER * error[again]
        theta[again[better]], error[again[better]] = other[better], its[better]
    return theta, error


def _hold_out(data: FieldValues, seed: int) -> FieldValues:
    if data.check_points is not None:
        return data
    count = len(data.points.x)
    order = torch.randperm(count, generator=generator(seed, "held out")).to(data.values.device)
    held, kept = order[: max(1, count // _HELD_OUT)], order[count // _HELD_OUT :]
    x, weights = data.points
    fit, check = (Quadrature(x[part], weights[part]) for part in (kept, held))
    return FieldValues(fit, data.values[:, kept], check, data.values[:, held])
