"""On all of space: the points that influence one member's answers.

The problem's measure pools those of the whole family, with F linearised at g. In many dimensions,
members that drift or spread differently have next to no points in common with it. And where the
solution steers the paths, g may not tell where they lead. So these are each member's own
Feynman–Kac paths, with F linearised at its computed solution.
"""

import itertools
import math
from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from ..._control.encoder_chart import EncoderChart
from ..._control.gated_field import GatedField
from ..._domains.space import GaussianMeasure
from ..._forms import Values, order
from ..._numerics.polynomials import hermite
from ..._online.faults.coverage import APART
from ..._online.reduced import ReducedModel
from ..._problem.dynamics import Dynamics
from ..._problem.initial.collocation import Collocation, InitialValues
from ..._problem.particles import Reader, Step, follow
from ..._problem.problem import family_program
from ..._problem.reach import reach
from ..._runtime import generator

_STEERED = 0.5  # the divergence by the solution above which paths are worth their cost
_STEPS = 12  # over the horizon, at least
_MEMBERS, _PARTICLES = 64, 32  # by which members are compared
_FARTHEST = 8.0  # spreads of the measure; early in training, a drift may be wild


def _follow(
    dynamics: Dynamics,
    read: Reader,
    x: Tensor,
    mu: Tensor,
    edges: Tensor,
    starts: Tensor,
    noise: Tensor,
) -> Iterator[Tensor]:
    """Yields the points x [B,N,d] after each step between the falling times edges [B,K+1]. Each
    rests until the time has fallen to its entry of `starts` [N]. The noise is [K,N,d]."""
    measure = dynamics.measure
    assert isinstance(measure, GaussianMeasure)
    low, high = (corner.to(x) for corner in measure.bounds(_FARTHEST))
    steps = (
        Step((later + earlier) / 2, (later[:, None].minimum(starts) - earlier[:, None]).relu_(), dw)
        for (later, earlier), dw in zip(itertools.pairwise(edges.T), noise, strict=True)
    )
    return follow(dynamics, read, x, mu, steps, (low, high))


def _noise(steps: int, x: Tensor, rng: torch.Generator) -> Tensor:
    return torch.randn(steps, *x.shape[1:], generator=rng, dtype=x.dtype, device="cpu").to(x.device)


def _divergence(x: Tensor, other: Tensor) -> float:
    """Returns the mean Kullback–Leibler divergence of members' points [B,N,d], taken as
    Gaussians."""
    offsets = (x.mean(1) - other.mean(1)).square()
    spreads = other.var(1, correction=0)
    ratios = x.var(1, correction=0) / spreads
    return float((offsets / spreads + ratios - 1 - ratios.log()).sum(1).nanmean() / 2)


def needs_paths(collocation: Collocation, members: InitialValues) -> bool:
    """Returns whether the points of a `Family`'s members at t = 0 lie far from those of all, or far
    from where they would lie if the solution were 0. F is linearised at g, and all the paths share
    their random numbers."""
    dynamics, measure, seed = collocation.dynamics, collocation.dynamics.measure, collocation.seed
    if not measure.moves or dynamics.means or members.coefficients is None:
        return False
    c, mu = members.coefficients[:_MEMBERS], members.mu[:_MEMBERS]
    family = family_program(
        collocation.problem, tuple(n for n in dynamics.needs if order(n[1]) < 2), dynamics.units
    )
    x = measure.place(measure.variates(_PARTICLES, seed, mu.device), 1.0).x.expand(len(mu), -1, -1)
    edges = torch.linspace(dynamics.horizon, 0, _STEPS + 1).to(x).expand(len(mu), -1)
    noise = _noise(_STEPS, x, generator(seed, "paths"))

    def ends(read: Reader) -> Tensor:
        return deque(_follow(dynamics, read, x, mu, edges, edges[0, :1], noise), 1)[0]

    own, plain = ends(lambda _, y, t: family(y, c)), ends(lambda *_: {})
    zeros = dict.fromkeys(dynamics.needs, torch.zeros_like(x[..., 0]))
    sources = dynamics.right_side(zeros, x, edges[:, _STEPS // 2], mu).square().mean().sqrt()
    if dynamics.horizon * sources > members.norm.mean():  # then g says little of the solution
        ones = {need: value + 1 for need, value in zeros.items()}
        if not torch.equal(ends(lambda *_: ones), plain):
            return True
    return _divergence(own, own.flatten(0, 1)[None]) > APART or _divergence(own, plain) > _STEERED


class Paths:
    """For pools of B members, with the times t [B,S] inside their rollout's steps. The paths set
    out from the points asked about, [B,N,d], and serve the answers at the lags [N]."""

    def __init__(
        self, dynamics: Dynamics, t: Tensor, asked: Tensor, lags: Tensor, rng: torch.Generator
    ) -> None:
        grading, horizon, self._steps = dynamics.measure.grading, dynamics.horizon, t.shape[1]
        self._dynamics, self._asked, self._starts = dynamics, asked, horizon * grading(lags)
        self._each = math.ceil(_STEPS / (self._steps + 1))  # between two of the times
        count = self._each * (self._steps + 1)
        ends = pad(pad(grading.inverse(t / horizon), (1, 0)), (0, 1), value=1).flip(1)
        places = interpolate(ends[:, None], count + 1, mode="linear", align_corners=True)[:, 0]
        self._blend = hermite((places[:, 1:] + places[:, :-1]) / 2, self._steps)[:, :count]
        self._edges, self._noise = horizon * grading(places), _noise(count, asked, rng)

    @torch.no_grad()
    def points(
        self, chart: EncoderChart, field: GatedField, coefficients: Tensor, mu: Tensor
    ) -> list[Tensor]:
        """Returns the points, each [B,N,d], at t = 0, and then at each of the times."""
        knots = field.knots(chart.encode(coefficients, mu), field.context(mu), self._steps)
        dynamics, states = self._dynamics, self._blend.bmm(knots.flatten(1, 2))

        def read(n: int, x: Tensor, t: Tensor) -> Values:
            values = dynamics.values(chart.theta(states[:, n]), x)
            return dynamics.with_data(values, x, t, mu)

        found = _follow(dynamics, read, self._asked, mu, self._edges, self._starts, self._noise)
        return [*itertools.islice(found, self._each - 1, None, self._each)][::-1]


@torch.no_grad()
def trained_reach(reduced: ReducedModel, coefficients: Tensor, mu: Tensor) -> GaussianMeasure:
    """Returns the measure that pools the paths of those members, under their computed solutions."""
    dynamics, chart, field, steps = reduced.dynamics, reduced.chart, reduced.field, reduced.steps
    assert isinstance(chart, EncoderChart) and isinstance(field, GatedField)
    knots = field.knots(chart.encode(coefficients, mu), field.context(mu), steps).flatten(1, 2)

    def read(_: int, x: Tensor, t: Tensor) -> Values:
        places = field.grading.inverse(t.to(mu) / dynamics.horizon)[:, None]
        theta = chart.theta(hermite(places, steps).bmm(knots)[:, 0])
        values = dynamics.with_data(dynamics.values(theta, x.to(mu)), x.to(mu), t, mu)
        return {need: value.cpu() for need, value in values.items()}

    return reach(dynamics, read, mu.cpu(), generator(0, "reach"))
