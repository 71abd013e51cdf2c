"""Corrects a solution at some points by the mean of its error over paths: one Newton step on the
PDE. Whatever the operator has right adds no noise, so far fewer paths do than in plain Monte Carlo.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _forms
from .._devices import sent
from .._runtime import derive_seed, progress_bar, serial_torch, warn
from .batch import Batch, within_obstacle
from .estimate.error_paths import VALUE, Draws, ErrorPaths
from .estimate.measured import Measurement, differences

LEAST_PATHS, USUAL_PATHS, MOST_PATHS = 16, 4096, 1 << 24
_REPLICAS, _FIRST_PAIRS, _MOST_PAIRS = 32, 4, 1024  # in a round
_BLOCK = 1 << 22  # coordinates of one member's paths that are followed together
_FINER_SHARE = 4  # one path in so many is followed again with shorter steps
_LEFT_BIAS = 0.25  # of the correction for the steps' length, which is of the first order
_STOPPING_BIAS = 0.5  # of the correction, since paths stop at an obstacle only at their nodes
_BELOW_BIAS = 0.3  # noise under this share of the bias adds nothing to the error
_ROUNDINGS = 16  # of the solution's size, that the paths' precision may add


class Refined(NamedTuple):
    """Values that `Solution.refine` has corrected. Each error is one standard error, with any
    bias."""

    value: Tensor
    error: Tensor
    gradient: Tensor | None = None
    gradient_error: Tensor | None = None


class Goal(NamedTuple):
    tolerance: float | None  # of each value's error, over the root mean square of the values
    paths: int  # from each point, at most
    gradient: bool
    seed: int


class _Mean:
    """Of rounds of replicas, each round with the weight of its paths. It is [B,1+d,N]."""

    def __init__(self, like: Tensor) -> None:
        self._sums = like.new_zeros(3, *like.shape)

    def add(self, points: Tensor, replicas: Tensor, weight: int) -> None:
        variance, mean = torch.var_mean(replicas, 0)
        parts = torch.full_like(mean, weight), weight * mean, weight**2 * variance / len(replicas)
        self._sums[..., points] += torch.stack(parts)

    @property
    def value(self) -> Tensor:
        return self._sums[1] / self._sums[0].clamp_min(1)

    @property
    def variance(self) -> Tensor:
        return self._sums[2] / self._sums[0].clamp_min(1).square()


def _sample(
    paths: ErrorPaths, x: Tensor, edges: np.ndarray, draws: Draws, gradient: bool
) -> tuple[Tensor, Tensor]:
    """Returns replicas [R,B,1+d,N] of the error and, if asked, of its gradient; and what [B] an
    unread g adds."""
    count, dim = x.shape
    sets, lengths = x[None].to(paths.precision), x.new_ones(0, count)
    if gradient:
        axes = torch.eye(dim).to(x)[:, None].expand(-1, count, -1)
        around, lengths = differences(paths.dynamics.model.domain, x, axes)
        sets = torch.cat([x[None], *around])
    size = max(1, _BLOCK // (2 * draws.replicas * draws.pairs * len(sets) * dim))
    runs = enumerate(sets.split(size, 1))
    found = [
        paths.sample(own, edges, draws._replace(seed=derive_seed(draws.seed, n))) for n, own in runs
    ]
    own, ahead, behind = torch.cat([part.errors for part in found], 3).tensor_split(
        [1, 1 + len(lengths)], 2
    )
    return torch.cat([own, (ahead - behind) / lengths], 2), found[0].unread


def _refine(
    paths: ErrorPaths, x: Tensor, t: float, goal: Goal, done: Callable[[float], object]
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the values and any gradient [B,1+d,N] at the points x [N,d], in the dynamics' units,
    with their noise and their bias. `done` is told what share of the work is done.

    Euler's steps have a bias of the first order. Some paths are therefore followed twice, once with
    halved steps, and twice the difference is added.
    """
    needs = [VALUE, *((0, _forms.derivative(k)) for k in range(x.shape[1] * goal.gradient))]
    own = torch.stack([*paths.values(x, t, needs).values()], 1)
    sizes = own.square().mean(2, True).sqrt()
    measurement, edges = Measurement(paths, t), paths.edges(t) if t else np.zeros(1)
    share, obstacle = measurement.quadratic_share()[:, None, None], paths.dynamics.stated_obstacle
    share = share + _STOPPING_BIAS * bool(obstacle and obstacle.dates is None)
    main, finer, left = _Mean(own), _Mean(own), torch.arange(len(x), device=x.device)
    replicas, taken, exact = min(_REPLICAS, goal.paths // 2), 0, False
    pairs = _FIRST_PAIRS if goal.tolerance else goal.paths
    for n in itertools.count():
        pairs = min(pairs, _MOST_PAIRS, math.ceil((goal.paths - taken) / (2 * replicas)))
        draws = Draws(derive_seed(goal.seed, "refine", n), replicas, pairs)
        errors, unread = _sample(paths, x[left], edges, draws, goal.gradient)
        main.add(left, errors, pairs)
        rounding = _ROUNDINGS * torch.finfo(paths.precision).eps * sizes
        if not exact:
            draws = Draws(
                derive_seed(draws.seed, "finer"), replicas, -(-pairs // _FINER_SHARE), finest=2
            )
            coarse, fine = (
                _sample(paths, x[left], edges, draws._replace(parts=k), goal.gradient)[0]
                for k in (1, 2)
            )
            finer.add(left, 2 * (fine - coarse), draws.pairs)
            exact = bool(((fine - coarse).abs() <= rounding).all())  # as under constant factors
        taken, correction = taken + 2 * replicas * pairs, main.value + finer.value
        noise = (main.variance + finer.variance).sqrt()
        steps = _LEFT_BIAS * (finer.value.square() - finer.variance).relu().sqrt()
        typical = correction.square().mean(2, True).sqrt()
        bias = steps + share * correction.abs().maximum(typical) + rounding
        bias = bias + unread[:, None, None] * sizes / sizes[:, :1]
        over = torch.full_like(x[:, 0], goal.paths / taken)
        if goal.tolerance:
            wanted = goal.tolerance * (own + correction)[:, 0].square().mean(1, True).sqrt()
            room = (wanted.square() - bias[:, 0].square()).maximum((_BELOW_BIAS * bias[:, 0]) ** 2)
            over = (noise[:, 0].square() / room).nan_to_num(0).amax(0).minimum(over)
        done(1 / max(1.0, float(over.max())))
        if not len(left := left[over[left] > 1]):
            break
        # The variance is known only roughly at first, so a round at most multiplies the paths by 8.
        pairs = max(
            _FIRST_PAIRS, math.ceil(min(1.1 * float(over.max()) - 1, 7) * taken / (2 * replicas))
        )
    return own + correction, noise, bias


def refine_batch(batch: Batch, x: Tensor, t: float, goal: Goal, progress: bool) -> Refined:
    """Returns the results [B,N] and [B,N,d] in the user's units, with x's dtype and device."""
    found = batch.mu.new_zeros(3, batch.count, 1 + x.shape[1] * goal.gradient, len(x))
    with progress_bar("refining", batch.count, progress) as bar, serial_torch():
        for paths in batch.paths(np.full(batch.count, bool(len(x)))):

            def done(share: float, first: float = bar.n, count: int = len(paths.mu)) -> None:
                bar.update(max(0, first + share * count - bar.n))

            own = torch.stack(_refine(paths, x.to(batch.mu), t, goal, done))
            found[:, paths.members] = paths.dynamics.units[0] * own
    values, noise, bias = found
    values[:, 0] = within_obstacle(batch.dynamics, values[:, 0], x, t, batch.mu)
    errors = noise.hypot(bias).nan_to_num(math.inf, math.inf)
    errors += (
        sent(batch.still_to_come, errors)[:, None, None] * values.square().mean(2, True).sqrt()
    )
    errors[batch.faulty] = math.inf
    wanted = (goal.tolerance or math.inf) * values[:, 0].square().mean(1, True).sqrt()
    if goal.tolerance and (short := ~(errors[:, 0] <= wanted)).any():
        cause = (
            f"{goal.paths} paths leave more noise; allow more, or"
            if (bias[:, 0] < wanted)[short].all() and not batch.faulty
            else "the correction has a larger bias, which no more paths remove. So"
        )
        missed = f"{int(short.sum())} refined value(s) miss tol={goal.tolerance:g}"
        warn(f"{missed}: {cause} improve the solution")
    first = values[:, 0].to(x), errors[:, 0].to(x)
    return (
        Refined(*first, values[:, 1:].mT.to(x), errors[:, 1:].mT.to(x))
        if goal.gradient
        else Refined(*first)
    )
