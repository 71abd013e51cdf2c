"""The loss of a model of terms, on each member's own Feynman–Kac paths.

The error at the points that are asked about is a mean over the paths that lead back from them: of
the misfit where they end, and of the residual on their way. So those are the places to make both
small, and the paths follow the solution as it is learned.
"""

import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._backend import Stepped
from .._domains.space import GaussianMeasure
from .._equations.residual import Inputs, misfit
from .._forms import VALUE
from .._numerics.polynomials import hermite
from .._problem.dynamics import Dynamics
from .._problem.paths import Step, normal_runs, step_of, walk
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
    lead_in: int = 8  # steps of a path, from the horizon to its own period
    passes: int = 3  # through a pool of members, each at other times along the same paths
    most_periods: int = 9  # beyond so many, they are so alike that they take no more steps
    pool: int = 5  # batches whose paths are followed together
    farthest: float = 8.0  # spreads of the measure; early in training, a drift may be wild
    small_member: float = 0.1  # of the family's variation: added to a member's own
    # Where the solution must hold the paths, the horizon starts at the first of these shares of
    # itself, and is whole after the second share of the steps.
    growth: tuple[float, float] = 0.05, 0.3


POLICY = _Policy()
LEAST_LOSS = 1e-16  # keeps the gradient of its root finite


class Plan(NamedTuple):
    steps: int  # of the rollout
    batch: int  # members in a step of training
    paths: int  # of each
    size: float  # about the variation of the family's solutions
    grows: bool  # whether the paths would run away if the solution did not steer them


def effort(dynamics: Dynamics) -> float:
    """Returns the factor on the usual steps, which exercise dates share out among their periods."""
    return min(len(dynamics.periods) - 1, POLICY.most_periods) ** 0.5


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
        low, high = measure.bounds(POLICY.farthest)
        self._bounds = low.to(like), high.to(like)
        self._centre, self._scale = measure.means[0].to(like), measure.scale.to(like)
        radii = torch.arange(plan.paths, device=like.device) + 0.5
        self._radii = (radii / (POLICY.inner * plan.paths)).clamp_max(1)[:, None]

    def _knots(self, given: Pair, period: Tensor) -> Pair:
        """Returns the knots [B,R,n,size] of the members with those contexts, in those periods."""
        knots = self._field.knots(*self._chart.first(given), self._plan.steps, period)[0]
        local, top = (own.flatten(2, 3).transpose(1, 2).contiguous() for own in knots)
        return local, top

    @torch.no_grad()
    def _step(self, given: Pair, mu: Tensor) -> Step:
        """Returns the step along the paths of the members with those contexts."""
        dynamics, chart, field = self._dynamics, self._chart, self._field
        members, known = torch.arange(len(mu), device=mu.device), None
        if dynamics.steers:
            each = [self._knots(given, 0 * members + n) for n in range(field.periods)]
            known = [*map(torch.stack, zip(*each, strict=True))], chart.decoders(mu.dtype)

        def step(x: Tensor, t: Tensor, length: Tensor, noise: Tensor) -> Stepped:
            theta, inputs = None, Inputs(x, torch.column_stack([t, mu]))
            if known:
                period, places = field.locate(t)
                local, top = (own[period, members] for own in known[0])
                blend = hermite(places[:, None], self._plan.steps)[:, :1]
                theta = chart.decode(_rows((local, top), blend, 1), known[1])
            return step_of(dynamics, theta, inputs, length, noise)

        return step

    @torch.no_grad()
    def _wanted(
        self, x: Tensor, c: Tensor, mu: Tensor, given: Pair, period: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Does what a `Start` does. A later period starts from what exercise makes of the end of
        the one before it."""
        dynamics, chart, (y, g) = self._dynamics, self._chart, self._start(x, c, mu)
        if self._field.periods == 1:
            return y, g
        assert dynamics.obstacle
        last = hermite(torch.ones_like(x[:, 0, :1]), self._plan.steps)[:, :1]
        rows = _rows(self._knots(given, (period - 1).relu()), last, 1)
        theta, need = chart.decode(rows, chart.decoders(x.dtype)), (0, VALUE)
        held = dynamics.backend.values(theta, x, [need])[need]
        better = dynamics.obstacle.clipped(held, x, self._field.span(period, x)[0], mu)
        later = (period > 0)[:, None, None]
        return x.where(later, y), better[:, None].where(later, g)

    def reach(self, coefficients: Tensor, mu: Tensor) -> GaussianMeasure:
        """Returns the measure that pools those members' paths, under their computed solutions."""
        step = self._step(self._chart.given(coefficients.float(), mu.float()), mu.float())
        clouds = clouds_of(self._dynamics, step, mu.float(), generator(0, "reach"))
        return measure_of(self._dynamics, clouds)

    def losses(self, count: int, draw: Draw, rng: torch.Generator, done: float) -> Iterator[Loss]:
        """Returns a loss for each of the next steps, once that share of all steps is done."""
        size, parts = self._plan.batch * min(POLICY.pool, -(-count // POLICY.passes)), list[int]()
        pools = (self._pool(draw(size), done, parts, rng) for _ in itertools.count())
        return itertools.islice(itertools.chain.from_iterable(pools), count)

    def _share(self, done: float) -> float:
        """Returns how much of the horizon is trained on.

        Under an unstable drift the residual also vanishes for solutions that do not hold the paths,
        and a long horizon leads to those. So there the horizon grows, as in a march.
        """
        least, until = POLICY.growth
        return min(1.0, least + done / until) if self._plan.grows else 1.0

    def _asked(self, mu: Tensor, rng: torch.Generator) -> tuple[Tensor, Iterator[Tensor]]:
        """Returns the points [B,N,d] from which paths set out, and the variates of their steps."""
        noise = normal_runs((len(mu), len(self._scale), self._plan.paths), mu, rng)
        z = next(noise).view(len(mu), self._plan.paths, -1)
        return torch.addcmul(self._centre, z, self._radii * self._scale), noise

    def _places(self, like: Tensor, share: float, rng: torch.Generator) -> Tensor:
        """Returns falling places [B,P+2] of the rollout: where each member is asked about, then one
        in each of P equal parts of what lies before it, and 0."""
        grading, count = self._field.grading, POLICY.times * POLICY.passes
        drawn = torch.rand(len(like), 1 + count, generator=rng, dtype=like.dtype, device="cpu")
        early = torch.arange(1, len(like) + 1, device="cpu")[:, None] % POLICY.early == 0
        ends = grading.inverse(share * drawn[:, :1].where(early, 1))
        inner = (torch.arange(count, 0, -1, device="cpu") - drawn[:, 1:]) / count
        return (ends * pad(pad(inner, (1, 0), value=1), (0, 1))).to(like)

    def _weights(self, g: Tensor) -> Tensor:
        """Returns the paths' weights [B,N], from g [B,K,N] at the ends of such paths. The inner
        ones count for less if g is unusual there, as a product of many factors is."""
        inner = int(POLICY.inner * g.shape[2])
        squares = (g - g[..., inner:].mean(2, True)).square().sum(1)
        sizes = squares[:, inner:].mean(1, True).repeat(1, g.shape[2])
        sizes[:, :inner] += squares[:, :inner].mean(1, True)
        return 1 / (sizes + (POLICY.small_member * self._plan.size) ** 2)

    def _led_in(
        self, step: Step, x: Tensor, period: Tensor, asked: Tensor, noise: Iterator[Tensor]
    ) -> Tensor:
        """Returns where the paths from the horizon are at the ends of those periods. Members that
        are `asked` about at a place before that end stay where they are."""
        horizon, end = self._dynamics.horizon, torch.add(*self._field.span(period, x))
        shares = torch.linspace(0, 1, POLICY.lead_in + 1).to(x)
        times = end[:, None] + ((horizon - end) * (asked > 1 - 1e-6))[:, None] * (1 - shares)
        return deque(walk(step, x, times, noise, self._bounds, []), 1)[0]

    def _pool(
        self, members: Sequence[Tensor], done: float, parts: list[int], rng: torch.Generator
    ) -> Iterator[Loss]:
        (c, mu), plan = (part.float() for part in members), self._plan
        field, grading, given = self._field, self._field.grading, self._chart.given(c, mu)
        places, step = self._places(mu, self._share(done), rng), self._step(given, mu)
        x, noise = self._asked(mu, rng)
        period = torch.zeros(len(mu), dtype=torch.long, device=mu.device)
        if field.periods > 1:
            order = torch.randperm(len(mu) * field.periods, generator=rng, device="cpu")
            period += order[: len(mu)].to(period) % field.periods
            x = self._led_in(step, x, period, places[:, 0], noise)
        begins, spans = (part[:, None] for part in field.span(period, mu))
        times = begins + spans * grading(places)
        *points, last = walk(step, x, times, noise, self._bounds, parts)
        at_start = self._wanted(last, c, mu, given, period)
        # On a member's own points, its weight would depend on its errors, and bias its mean.
        weights = self._weights(self._wanted(last.roll(1, 0), c, mu, given, period)[1])
        for n in range(POLICY.passes):
            own, t = (part[:, 1 + n : -1 : POLICY.passes] for part in (places, times))
            lengths = spans * grading.slope(own)
            values, rates = hermite(pad(own, (1, 0)), plan.steps).chunk(2, 1)
            blends = values[:, :1], values[:, 1:], rates[:, 1:] / lengths[..., None]
            x = torch.stack(points[n :: POLICY.passes], 1).flatten(0, 1)
            scalars = torch.column_stack([t.flatten(), mu.repeat_interleave(POLICY.times, 0)])
            shares = (places[:, :1] * lengths).square() / POLICY.times
            each = (
                POLICY.fit_weight * weights,
                (shares[..., None] * weights[:, None]).flatten(0, 1),
            )
            batches = (
                part.chunk(len(mu) // plan.batch)
                for part in (*given, period, *blends, *at_start, x, scalars, *each)
            )
            yield from (
                functools.partial(self._loss, *batch) for batch in zip(*batches, strict=True)
            )

    def _loss(self, *batch: Tensor) -> Tensor:
        local, top, period, *blends, first_x, g, x, scalars, first_weights, weights = batch
        dynamics, chart = self._dynamics, self._chart
        knots, decoders = self._knots((local, top), period), chart.decoders(x.dtype)
        first, theta, rates = (
            chart.decode(_rows(knots, blend, last), decoders)
            for blend, last in zip(blends, (1, 1, 0), strict=True)
        )
        loss, at_start = dynamics.backend.loss, Inputs(first_x, given=g)
        square = loss(misfit(dynamics.fields), first, None, at_start, first_weights)
        later = loss(dynamics.residual, theta, rates, Inputs(x, scalars), weights)
        return (square + later.view(len(square), -1).sum(1) + LEAST_LOSS).sqrt().mean()
