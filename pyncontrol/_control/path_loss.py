"""The loss of a model of terms, on each member's own Feynman–Kac paths.

The error at the points that are asked about is a mean over the paths that lead back from them: of
the misfit where they end, and of the residual on their way. So those are the places to make both
small, and the paths follow the solution as it is learned.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._backend import Stepped
from .._domains.space import GaussianMeasure
from .._equations.residual import Inputs, misfit
from .._numerics.polynomials import hermite
from .._problem.dynamics import Dynamics
from .._problem.paths import Step, normal_runs, walk
from .._problem.problem import Start
from .._problem.reach import clouds_of, measure_of
from .._runtime import generator
from .site_chart import Pair, SiteChart, SiteField

Draw = Callable[[int], Sequence[Tensor]]  # the coefficients and μ of so many members
Loss = Callable[[], Tensor]


class _Policy(NamedTuple):
    fit_weight: float = 3.0  # of the misfit beside the residual, since it acts for the longest
    early: int = 4  # one member in so many is asked about before the horizon
    # In many dimensions no random point lies near the centre, where users ask most often. So this
    # share of the paths starts at smaller radii.
    inner: float = 0.2
    times: int = 4  # at which a step of training reads a member's paths
    passes: int = 3  # through a pool of members, each at other times along the same paths
    pool: int = 5  # batches whose paths are followed together
    farthest: float = 8.0  # spreads of the measure; early in training, a drift may be wild
    small_member: float = 0.1  # of the family's variation: added to a member's own
    # Where the solution must hold the paths, the horizon starts at the first of these shares of
    # itself, and is whole after the second share of the steps.
    growth: tuple[float, float] = 0.05, 0.3


_POLICY = _Policy()
_LEAST_LOSS = 1e-16  # keeps the gradient of its root finite


class Plan(NamedTuple):
    steps: int  # of the rollout
    batch: int  # members in a step of training
    paths: int  # of each
    size: float  # about the variation of the family's solutions
    grows: bool  # whether the paths would run away if the solution did not steer them


def decay(share: float) -> float:
    """Returns the learning rate's factor after that share of the steps. The long tail averages the
    noise out of each solution's mean, which no diffusion removes."""
    return (1 - share) ** 2


def _rows(knots: Pair, blend: Tensor, last: float) -> Pair:
    """Returns the rows [B·S,n,size+1] of the blends [B,S,R] of the knots [B,R,n,size]."""
    local, top = (blend.bmm(own.flatten(2)).view(-1, *own.shape[2:]) for own in knots)
    return pad(local, (0, 1), value=last), pad(top, (0, 1), value=last)


class PathLoss:
    """The mean over members of √(3‖u - g‖² + T²‖∂u/∂t - F‖²), relative to the variation of g."""

    def __init__(
        self, dynamics: Dynamics, chart: SiteChart, field: SiteField, plan: Plan, start: Start
    ) -> None:
        self._dynamics, self._chart, self._field = dynamics, chart, field
        self._plan, self._start = plan, start
        measure, like = dynamics.measure, chart.embedding
        assert isinstance(measure, GaussianMeasure)
        low, high = measure.bounds(_POLICY.farthest)
        self._bounds = low.to(like), high.to(like)
        self._centre, self._scale = measure.means[0].to(like), measure.scale.to(like)
        radii = torch.arange(plan.paths, device=like.device) + 0.5
        self._radii = (radii / (_POLICY.inner * plan.paths)).clamp_max(1)[:, None]

    def _knots(self, given: Pair) -> Pair:
        """Returns the knots [B,R,n,size] of the members with those contexts."""
        knots = self._field.knots(*self._chart.first(given), self._plan.steps)[0]
        local, top = (own.flatten(2, 3).transpose(1, 2).contiguous() for own in knots)
        return local, top

    @torch.no_grad()
    def _step(self, given: Pair, mu: Tensor) -> Step:
        """Returns the step along the paths of the members with those contexts."""
        dynamics, chart = self._dynamics, self._chart
        known = (self._knots(given), chart.decoders(mu.dtype)) if dynamics.steers else None

        def step(x: Tensor, t: Tensor, length: Tensor, noise: Tensor) -> Stepped:
            theta, inputs = None, Inputs(x, torch.column_stack([t, mu]))
            if known:
                places = self._field.grading.inverse(t[:, None].relu() / dynamics.horizon)
                blend = hermite(places, self._plan.steps)[:, :1]
                theta = chart.decode(_rows(known[0], blend, 1), known[1])
            return dynamics.backend.step(dynamics.residual, theta, None, inputs, length, noise)

        return step

    def reach(self, coefficients: Tensor, mu: Tensor) -> GaussianMeasure:
        """Returns the measure that pools those members' paths, under their computed solutions."""
        step = self._step(self._chart.given(coefficients.float(), mu.float()), mu.float())
        clouds = clouds_of(self._dynamics, step, mu.float(), generator(0, "reach"))
        return measure_of(self._dynamics, clouds)

    def losses(self, count: int, draw: Draw, rng: torch.Generator, done: float) -> Iterator[Loss]:
        """Returns a loss for each of the next steps, once that share of all steps is done.

        Under an unstable drift the residual also vanishes for solutions that do not hold the paths,
        and a long horizon leads to those. So there the horizon grows, as in a march.
        """
        least, until = _POLICY.growth
        share = min(1.0, least + done / until) if self._plan.grows else 1.0
        size, parts = self._plan.batch * min(_POLICY.pool, -(-count // _POLICY.passes)), list[int]()
        pools = (self._pool(draw(size), share, parts, rng) for _ in itertools.count())
        return itertools.islice(itertools.chain.from_iterable(pools), count)

    def _places(self, like: Tensor, share: float, rng: torch.Generator) -> Tensor:
        """Returns falling places [B,P+2] of the rollout: where each member is asked about, then one
        in each of P equal parts of what lies before it, and 0."""
        grading, count = self._field.grading, _POLICY.times * _POLICY.passes
        drawn = torch.rand(len(like), 1 + count, generator=rng, dtype=like.dtype, device="cpu")
        early = torch.arange(1, len(like) + 1, device="cpu")[:, None] % _POLICY.early == 0
        ends = grading.inverse(share * drawn[:, :1].where(early, 1))
        inner = (torch.arange(count, 0, -1, device="cpu") - drawn[:, 1:]) / count
        return (ends * pad(pad(inner, (1, 0), value=1), (0, 1))).to(like)

    def _weights(self, g: Tensor) -> Tensor:
        """Returns the paths' weights [B,N], from g [B,K,N] at the ends of such paths. The inner
        ones count for less if g is unusual there, as a product of many factors is."""
        inner = int(_POLICY.inner * g.shape[2])
        squares = (g - g[..., inner:].mean(2, True)).square().sum(1)
        sizes = squares[:, inner:].mean(1, True).repeat(1, g.shape[2])
        sizes[:, :inner] += squares[:, :inner].mean(1, True)
        return 1 / (sizes + (_POLICY.small_member * self._plan.size) ** 2)

    def _pool(
        self, members: Sequence[Tensor], share: float, parts: list[int], rng: torch.Generator
    ) -> Iterator[Loss]:
        (c, mu), plan = (part.float() for part in members), self._plan
        horizon, grading, given = (
            self._dynamics.horizon,
            self._field.grading,
            self._chart.given(c, mu),
        )
        places = self._places(mu, share, rng)
        times, noise = (
            horizon * grading(places),
            normal_runs((len(mu), len(self._scale), plan.paths), mu, rng),
        )
        x = torch.addcmul(
            self._centre, next(noise).view(len(mu), plan.paths, -1), self._radii * self._scale
        )
        *points, last = walk(self._step(given, mu), x, times, noise, self._bounds, parts)
        at_start = self._start(last, c, mu)
        # On a member's own points, its weight would depend on its errors, and bias its mean.
        weights = self._weights(self._start(last.roll(1, 0), c, mu)[1])
        for n in range(_POLICY.passes):
            own, t = (part[:, 1 + n : -1 : _POLICY.passes] for part in (places, times))
            lengths = horizon * grading.slope(own)
            values, rates = hermite(pad(own, (1, 0)), plan.steps).chunk(2, 1)
            blends = values[:, :1], values[:, 1:], rates[:, 1:] / lengths[..., None]
            x = torch.stack(points[n :: _POLICY.passes], 1).flatten(0, 1)
            scalars = torch.column_stack([t.flatten(), mu.repeat_interleave(_POLICY.times, 0)])
            shares = (places[:, :1] * lengths).square() / _POLICY.times
            each = (
                _POLICY.fit_weight * weights,
                (shares[..., None] * weights[:, None]).flatten(0, 1),
            )
            batches = (
                part.chunk(len(mu) // plan.batch)
                for part in (*given, *blends, *at_start, x, scalars, *each)
            )
            yield from (
                functools.partial(self._loss, *batch) for batch in zip(*batches, strict=True)
            )

    def _loss(self, *batch: Tensor) -> Tensor:
        local, top, *blends, first_x, g, x, scalars, first_weights, weights = batch
        dynamics, chart = self._dynamics, self._chart
        knots, decoders = self._knots((local, top)), chart.decoders(x.dtype)
        first, theta, rates = (
            chart.decode(_rows(knots, blend, last), decoders)
            for blend, last in zip(blends, (1, 1, 0), strict=True)
        )
        loss, at_start = dynamics.backend.loss, Inputs(first_x, given=g)
        square = loss(misfit(dynamics.fields), first, None, at_start, first_weights)
        later = loss(dynamics.residual, theta, rates, Inputs(x, scalars), weights)
        return (square + later.view(len(square), -1).sum(1) + _LEAST_LOSS).sqrt().mean()
