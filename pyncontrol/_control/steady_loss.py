"""The loss of a model of terms for a steady state.

The field stays 0, and training itself is the evolution. It first fits the guess g. Each later step
descends |(u - ū)/h - F[u]|², where ū is u with no gradient, as an implicit step of the length h
would. That drives u away from any root of F that grows at less than 1/h, and towards a stable one.
"""

import functools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._equations.residual import Inputs, misfit
from .._numerics.grading import Grading
from .._problem.dynamics import Dynamics
from .._problem.paths import walk
from .._problem.problem import Start
from .._problem.steady import relaxation_rate
from .path_loss import LEAST_LOSS, POLICY, Loss, PathLoss, Plan
from .site_chart import SiteChart, SiteField

_GUESSING = 0.05  # the share of the steps that fit g
_LAGS, _LONGEST = Grading(4.0), 0.4  # of the paths' nodes; the second as a share of the horizon


class SteadyLoss(PathLoss):
    @functools.cached_property
    def _rate(self) -> float:
        return relaxation_rate(
            self._dynamics.equations, self._dynamics.model, self._dynamics.parameters
        )

    def _pool(
        self, members: Sequence[Tensor], done: float, parts: list[int], rng: torch.Generator
    ) -> Iterator[Loss]:
        (c, mu), count = (part.float() for part in members), POLICY.times * POLICY.passes
        given, (x, noise) = self._chart.given(c, mu), self._asked(mu, rng)
        drawn = torch.rand(len(mu), count, generator=rng, dtype=mu.dtype, device="cpu").to(mu)
        lags = _LAGS(pad((torch.arange(count).to(mu) + drawn) / count, (1, 0)))
        times = self._dynamics.horizon * (1 - _LONGEST * self._share(done) * lags)
        points = list(walk(self._step(given, mu), x, times, noise, self._bounds, parts))
        scalars = pad(mu, (1, 0), value=self._dynamics.horizon)
        for n in range(POLICY.passes):
            x, g = torch.cat(points[n :: POLICY.passes], 1), None
            if done < _GUESSING:
                x, g = self._start(x, c, mu)
            for rows in torch.arange(len(mu), device=mu.device).split(self._plan.batch):
                inputs = Inputs(x[rows], scalars[rows], None if g is None else g[rows])
                yield functools.partial(self._steady, given[0][rows], given[1][rows], inputs)

    def _steady(self, local: Tensor, top: Tensor, inputs: Inputs) -> Tensor:
        dynamics, chart = self._dynamics, self._chart
        local, top = (pad(own, (0, 1), value=1) for own in chart.first((local, top))[0])
        theta = chart.decode((local, top), chart.decoders(local.dtype))
        weights = torch.full_like(inputs.x[..., 0], self._plan.size**-2)
        if inputs.given is None:
            rates, weights = self._rate * (theta - theta.detach()), weights / self._rate**2
            squares = dynamics.backend.loss(dynamics.residual, theta, rates, inputs, weights)
        else:
            squares = dynamics.backend.loss(misfit(dynamics.fields), theta, None, inputs, weights)
        return (squares + LEAST_LOSS).sqrt().mean()


def loss_for(
    dynamics: Dynamics, chart: SiteChart, field: SiteField, plan: Plan, start: Start
) -> PathLoss:
    return (SteadyLoss if dynamics.steady else PathLoss)(dynamics, chart, field, plan, start)
