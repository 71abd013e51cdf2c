"""What the objectives of an encoder share: the gradient passes back through the rollout."""

import abc
import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ... import _forms
from ..._backend import soap_for
from ..._control.ellipsoid import Ellipsoid
from ..._control.encoder_chart import EncoderChart
from ..._control.encoding import Encoding
from ..._control.gated_field import GatedField
from ..._equations.ranges import by_label, stack
from ..._numerics.optimiser import Optimiser
from ..._numerics.polynomials import hermite
from ..._problem.problem import family_program
from ..._runtime import generator
from ..loop import Loss, Objective
from ..setup import Setup

_STATE, _VECTOR = 24, 8  # directions of the chart, beside one for each input; numbers in a register
NETWORKS = {"width": 64, "depth": 3, "batch": 32, "learning_rate": 1e-2}
# Batches of points and times, which a round's steps take in turn; fewer if they hold more numbers.
_POOL, _POOL_NUMBERS = 8, 1 << 23
_FIT_WEIGHT = 3.0  # of the misfit at t = 0 beside the residual, since it acts for the longest
_LEAST_LOSS = 1e-16  # keeps the gradient of its root finite


def state_size(inputs: int) -> int:
    """Returns the size of the state, for an encoder with that many coordinates. Whole vectors keep
    the rollout's kernel fast."""
    return _STATE + round(inputs / _VECTOR) * _VECTOR


class Times(NamedTuple):
    """For each member, one within each of the rollout's S steps."""

    t: Tensor  # [B,S]
    lengths: Tensor  # [B,S]: how long the horizon would be, if all steps were as long as that one
    blend: Tensor  # [B,2S,2(S+1)]: from the rollout's knots to s, and then s', at those times


class EncoderObjective(Objective):
    """Trains a chart and a field together, by SOAP, on random members of a `Family`."""

    warm_up, clip = 100, None
    region_members = 512

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        chart, self.device = self.reduced.chart, self.reduced.collocation.device
        assert isinstance(chart, Encoding)
        self._encode = chart.encode
        self.module = torch.nn.ModuleDict({"chart": chart, "field": self.reduced.field})

    def optimiser(self) -> Optimiser:
        return soap_for(self.module.parameters())

    def decay(self, share: float) -> float:
        return 1 - share

    def is_done(self, history: list[dict[str, float]]) -> bool:
        return False

    def _members(self, count: int, rng: torch.Generator, corners: bool = False) -> list[Tensor]:
        """Returns the coefficients and μ; if asked, followed by as many from the corners of their
        box."""
        ends = self.dynamics.family.ends | self.dynamics.parameters.ends
        shares = torch.rand(count, len(ends), generator=rng, dtype=torch.float64, device="cpu")
        low, high = shares.new_tensor(list(ends.values())).T
        values = torch.lerp(low, high, torch.cat([shares, shares.round()]) if corners else shares)
        mu = stack(self.dynamics.mu_labels, by_label(list(ends), values), len(values))
        return [
            part.to(self.device) for part in (values[:, : len(self.dynamics.family.labels)], mu)
        ]

    def finish(self) -> None:
        """Finds the region that the family's trajectories fill, those from its corners included."""
        c, mu = self._members(self.region_members, generator(self.seed, "region"), corners=True)
        start, horizon = self._encode(c, mu), self.dynamics.horizon
        states = self.reduced.field.roll_out(start, mu, horizon, self.reduced.steps, "rk4").states
        states = torch.cat([states, mu.expand(len(states), -1, -1)], 2)
        self.reduced.region = Ellipsoid.around(states.flatten(0, 1))


class ThroughRollout(EncoderObjective):
    """The mean over members of √(3‖u - g‖² + T²‖∂u/∂t - F‖²), relative to the solution's size.

    ∂u/∂t is that of the interpolated rollout, so the loss also covers its steps. The root makes the
    loss a relative error, and keeps its gradient from fading as it falls.
    """

    default_steps = 8000
    passes = 1  # through each pool of members

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        chart, field = self.reduced.chart, self.reduced.field
        assert isinstance(chart, EncoderChart) and isinstance(field, GatedField)
        self.chart, self.field = chart, field
        needs = tuple((k, _forms.VALUE) for k in range(self.dynamics.fields))
        self.family = family_program(self.reduced.problem, needs, self.dynamics.units)
        self._validation: list[Loss] = []

    @abc.abstractmethod
    def points(self, times: Times, seed: int) -> Sequence[Tensor]:
        """Returns what a round's members share, with a row for each member of a pool."""

    @abc.abstractmethod
    def prepare(
        self, coefficients: Tensor, mu: Tensor, times: Times, points: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        """Returns what `squares` needs for a pool of members, beside their states. Each has the
        same number of rows for every member."""

    @abc.abstractmethod
    def squares(self, knots: Tensor, *prepared: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the relative squares of the misfit [B,G] and of the residual [B,S,G], on each of
        G groups of points, for the rollouts' knots [B,2(S+1),n]."""

    def _times(self, size: int, rng: torch.Generator) -> Times:
        steps, grading, horizon = self.reduced.steps, self.field.grading, self.dynamics.horizon
        places = torch.rand(size, steps, generator=rng, dtype=torch.float32, device="cpu")
        places = (torch.arange(steps, device=self.device) + places.to(self.device)) / steps
        lengths, blend = horizon * grading.slope(places), hermite(places, steps)
        blend[:, steps:] /= lengths[..., None]
        return Times(horizon * grading(places), lengths, blend)

    def losses(self, count: int, seed: int) -> Iterator[Loss]:
        batch, rng = self.recipe.batch, generator(seed, "members")
        assert batch
        numbers = batch * (self.reduced.steps + 1) * self.recipe.points * self.chart.model.box.dim
        pool = min(_POOL, math.ceil(2 * _POOL_NUMBERS / numbers))
        times = self._times(size := pool * batch, rng)
        points, each = self.points(times, seed), pool * self.passes
        members = self._members(math.ceil(count / each) * size, rng)
        for n, (c, mu) in enumerate(zip(*(a.float().split(size) for a in members), strict=True)):
            contexts = self.chart.context(c, mu), self.field.context(mu)
            shares = times.lengths.square()[:, None] / self.reduced.steps
            parts = *contexts, shares, *self.prepare(c, mu, times, points)
            draws = zip(*(part.chunk(pool) for part in parts), strict=True)
            for draw in (list(draws) * self.passes)[: count - n * each]:
                yield functools.partial(self._loss, *draw)

    def validation(self, count: int, seed: int) -> Iterable[Loss]:
        """What is prepared does not depend on the weights, so it is kept."""
        self._validation = self._validation or list(self.losses(count, seed))
        return self._validation

    def _loss(self, encoded: Tensor, context: Tensor, shares: Tensor, *prepared: Tensor) -> Tensor:
        start = self.chart.encoder.on_padded(encoded)
        knots = self.field.knots(start, context, self.reduced.steps).flatten(1, 2)
        misfit, residual = self.squares(knots, *prepared)
        square = misfit[:, None].baddbmm(shares, residual, beta=_FIT_WEIGHT)
        return (square + _LEAST_LOSS).sqrt().mean()
