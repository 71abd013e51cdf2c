"""Fits a trunk by L-BFGS, where the Gauss-Newton matrix would cost too much."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._models.base import Model
from ..._numerics.least_squares import Projection
from ..._numerics.quadrature import Quadrature
from ..._problem.initial.collocation import power_of_two
from ..._runtime import progress_bar
from .anchor import GOAL, RUNNERS, pod_rows

_ROUND, _ROUNDS, _PATIENCE = 50, 30, 4  # iterations; rounds at effort 1; rounds without a gain
_TRIAL = 4  # rounds for each of the best starts
_GAIN, _HISTORY = 0.01, 30  # the share of the cost that counts as a gain; L-BFGS's memory
# Below this trunk, Levenberg–Marquardt affords enough iterations. Above this head, the trunk that
# it starts with fits well.
_LEAST_TRUNK, _MOST_HEAD = 1000, 160
_POINTS_PER_PARAMETER, _MOST_POINTS = 3, 1 << 15
_FAR = 100  # sides of the box from 0, beyond which float32 cannot tell its points apart
_HELD_OUT = 8  # one in this many points judges the fit
_GOOD_START = 0.01  # a relative error below which L-BFGS crawls
_LEAST_RIDGE = 1e-8  # relative; the features may be in float32


def suits(model: Model) -> bool:
    """Returns whether L-BFGS suits the model: a large trunk under a small head. A module's features
    take a pass each, which is too slow."""
    head, trunk = model.head_size, model.num_parameters - model.head_size
    return model.is_native and head <= _MOST_HEAD and trunk > _LEAST_TRUNK


def points_for(model: Model) -> int:
    return min(_MOST_POINTS, power_of_two(_POINTS_PER_PARAMETER * model.num_parameters))


def _precision(model: Model) -> torch.dtype:
    near = all(
        max(abs(a), abs(b)) < _FAR * (b - a)
        for a, b in zip(model.domain.lower, model.domain.upper, strict=True)
    )
    return torch.float32 if near else torch.float64


class _Misfit:
    """What a trunk's best heads leave of the targets [M,N], whose squares sum to 1."""

    def __init__(self, model: Model, points: Quadrature, targets: Tensor, ridge: float) -> None:
        self.ridge = max(ridge, _LEAST_RIDGE)
        root = points.roots
        size = model.enveloped(root, points.x).norm()  # tiny in many dimensions
        self.model, self.x = model, points.x.to(_precision(model))
        self.root = (root / size).to(self.x)
        self.targets = targets * root / (targets * root).norm()

    def __call__(self, theta: Tensor) -> Tensor:
        """The heads are at a minimum, so the gradient need not pass through them."""
        features = self.model.features(theta.to(self.x), self.x) * self.root
        heads = Projection(features.detach().double(), self.ridge, relative=True).heads(
            self.targets
        )
        misses = heads.to(features) @ features - self.targets.to(features)
        penalty = self.ridge * features.square().sum(1).mean() * heads.square().sum()
        return misses.square().sum() + penalty


class _Runner(NamedTuple):
    cost: float  # on the points that judge
    theta: Tensor


def _descend(
    start: _Runner, fit: _Misfit, check: _Misfit, rounds: int, tick: Callable[[], object]
) -> _Runner:
    """Returns the θ with the least cost on the points of `check`."""
    theta = start.theta.to(fit.x, copy=True).requires_grad_()
    optimiser = torch.optim.LBFGS(
        [theta], max_iter=_ROUND, history_size=_HISTORY, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimiser.zero_grad()
        cost = fit(theta).log()
        cost.backward()
        return cost

    best, idle = start, 0
    for _ in range(rounds):
        if best.cost < GOAL**2 or idle == _PATIENCE:
            break
        optimiser.step(closure)
        cost = float(check(theta.detach()))
        idle = 0 if cost < (1 - _GAIN) * best.cost else idle + 1
        if cost < best.cost:
            best = _Runner(cost, theta.detach().to(start.theta, copy=True))
        tick()
    return best


def descend(
    model: Model,
    points: Quadrature,
    values: Tensor,
    starts: list[Tensor],
    effort: float,
    ridge: float,
    progress: bool,
) -> Tensor | None:
    """Returns a θ [m] whose trunk suits the rows of values [M,N]; or None, if one of the starts
    does."""
    targets, count = pod_rows(values, points, model.head_size), len(points.x)

    def misfit(first: int, size: int) -> _Misfit:
        return _Misfit(model, points.part(first, size), targets[:, first : first + size], ridge)

    held = count // _HELD_OUT
    check, few, many = misfit(0, held), misfit(held, 2 * held), misfit(held, count - held)
    by_cost = operator.attrgetter("cost")
    runners = sorted((_Runner(float(check(s)), s) for s in starts), key=by_cost)[:RUNNERS]
    if runners[0].cost < _GOOD_START**2:
        return None
    trial, rounds = (max(1, round(effort * n)) for n in (_TRIAL, _ROUNDS))
    with progress_bar("trunk", len(runners) * trial + rounds, progress) as bar:
        tried = [_descend(start, few, check, trial, bar.update) for start in runners]
        return _descend(min(tried, key=by_cost), many, check, rounds, bar.update).theta
