"""Training an encoder together with the field, with the gradient passing through the rollout."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _forms
from .._control.ellipsoid import Ellipsoid
from .._control.encoder_chart import EncoderChart, encoder_ranges
from .._control.fitting import NOTHING, unit_size
from .._control.gated import Sizes
from .._control.gated_field import GatedField
from .._equations.ranges import by_label, stack
from .._numerics.polynomials import hermite
from .._numerics.quadrature import Quadrature
from .._numerics.soap import SOAP
from .._online.reduced import ReducedModel
from .._problem.collocation import FEW_POINTS, Collocation, InitialValues, power_of_two
from .._problem.dynamics import by_field
from .._problem.problem import dynamics_of, family_program
from .._runtime import derive_seed, generator
from .loop import Loss, Objective
from .recipe import Recipe
from .setup import Setup, settle

_STATE = 24  # directions of the chart, beside one for each of the encoder's inputs
_HEAD_SIZE = 8  # at which a head moves as far as the function; wider ones move less
_LEAST_STEPS, _MOST_STEPS, _STEPS_PER_TURNOVER = 3, 8, 1.5  # of the rollout
_FIT_WEIGHT = 3.0  # of the misfit at t = 0 beside the residual, since it acts for the longest
_SMALL_MEMBER = 0.05  # of the mean square: added to a member's own, by which its loss is divided
_LEAST_LOSS = 1e-16  # keeps the gradient of its root finite
_VARIATES = 1 << 15  # of a round
_POOL = 8  # batches of points and times, which a round's steps take in turn
_REGION_MEMBERS = 512


def _rollout_steps(collocation: Collocation, members: InitialValues) -> int:
    """By how often F at t = 0 would turn a typical member over, before the horizon."""
    dynamics, points = collocation.dynamics, collocation.points.part(0, FEW_POINTS)
    assert members.coefficients is not None
    program = family_program(collocation.problem, dynamics.needs)
    values = program(points.x, members.coefficients)
    forcing = dynamics.right_side(values, points.x, 0 * members.norm, members.mu)
    rates = points.mean_square(forcing).sum(1).sqrt() / (members.norm + NOTHING)
    wanted = _STEPS_PER_TURNOVER * dynamics.horizon * float(rates.nan_to_num(0).median())
    return math.ceil(min(max(wanted, _LEAST_STEPS), _MOST_STEPS))


def _field_sizes(collocation: Collocation, members: InitialValues) -> Tensor:
    """[K]: of what the model stands for; or, for a field that starts at 0, of what F adds to it."""
    dynamics, points = collocation.dynamics, collocation.points
    sizes = torch.stack([d.points.mean_square(d.values).mean() for d in members.fields]).sqrt()
    zeros = dict.fromkeys(dynamics.needs, torch.zeros_like(members.fields[0].values))
    times = torch.linspace(0, dynamics.horizon, len(members.mu)).to(sizes)
    sources = points.mean_square(dynamics.forcing(zeros, points.x, times, members.mu)).mean(0)
    sizes = torch.where(sizes > 0, sizes, dynamics.horizon * sources.nan_to_num(0, 0, 0).sqrt())
    if not sizes.max() > 0:
        raise ValueError("every member of the family is 0 and stays so; there is nothing to learn")
    return torch.where(sizes > 0, sizes, sizes.max())


def reduce_by_encoder(collocation: Collocation, members: InitialValues, recipe: Recipe) -> Setup:
    problem, seed, device = collocation.problem, collocation.seed, collocation.device
    if not collocation.dynamics.family:
        raise ValueError("chart='encoder' needs a pc.Family, whose coefficients it reads")
    steps, sizes = _rollout_steps(collocation, members), _field_sizes(collocation, members)
    recipe = settle(recipe, width=64, depth=3, batch=32, learning_rate=1e-2, rollout_steps=steps)
    assert recipe.width and recipe.depth and recipe.rollout_steps
    dynamics = dynamics_of(problem, collocation.model.narrowed())
    collocation = Collocation(problem, seed, device, dynamics=dynamics)
    model, points, rng = dynamics.model, collocation.points, generator(seed, "encoder")
    pairs = [model.typical(points.x, rng) for _ in members.fields]
    start, scale = (torch.stack(parts).to(device) for parts in zip(*pairs, strict=True))
    share = (_HEAD_SIZE / max(model.head_size, 1)) ** 0.5
    scale[:, model.head] *= share * sizes[:, None] / unit_size(model, points)
    inputs, shape = len(encoder_ranges(dynamics)), (recipe.width, recipe.depth)
    size = _STATE + inputs
    chart = EncoderChart(dynamics, start, scale, Sizes(inputs, size, *shape), rng).to(device)
    field = GatedField(dynamics, Sizes(size + 1 + dynamics.mu_size, size, *shape), rng).to(device)
    region = Ellipsoid(*start.new_ones(2, size + dynamics.mu_size))  # until training has ended
    reduced = ReducedModel(collocation, chart, field, region, recipe.rollout_steps, "rk4")
    square = torch.maximum(members.norm.square().mean(), sizes.square().max())
    return Setup(reduced, recipe, {"square": square})


class _Draw(NamedTuple):
    """Members, each with points at t = 0 and at one time within each of the rollout's S steps."""

    coefficients: Tensor  # [B,C]
    mu: Tensor
    g: Tensor  # [B,K,N], less the boundary data
    square: Tensor  # [B]: against which a member's loss is measured
    first_x: Tensor  # [B,N,d]
    first_weights: Tensor  # [B,N]
    x: Tensor  # [B,S,N,d]
    weights: Tensor  # [B,S,N]
    t: Tensor  # [B,S]
    blend: Tensor  # [B,2S,2(S+1)]: from the rollout's knots to s, and then s', at those times


class ThroughRollout(Objective):
    """The mean over members of √(3‖u - g‖² + T²‖∂u/∂t - F‖²), relative to ‖g‖.

    ∂u/∂t is that of the interpolated rollout, so the loss also covers its steps. The root makes the
    loss a relative error, and keeps its gradient from fading as it falls.
    """

    default_steps, warm_up, clip = 8000, 100, 1.0

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        chart, field = self.reduced.chart, self.reduced.field
        assert isinstance(chart, EncoderChart) and isinstance(field, GatedField)
        self.chart, self.field, self.device = chart, field, chart.start.device
        self.module = torch.nn.ModuleDict({"chart": chart, "field": field})
        self._needs = tuple((k, _forms.VALUE) for k in range(self.dynamics.fields))
        self._family = family_program(self.reduced.problem, self._needs)
        self._floor = _SMALL_MEMBER * float(setup.extras["square"])

    def optimiser(self) -> torch.optim.Optimizer:
        return SOAP(self.module.parameters())

    def decay(self, share: float) -> float:
        return 1 - share

    def is_done(self, history: list[dict[str, float]]) -> bool:
        return False

    def _members(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients and μ at shares [B, C+P] of their ranges."""
        ends = self.dynamics.family.ends | self.dynamics.parameters.ends
        low, high = shares.new_tensor(list(ends.values())).T
        values = torch.lerp(low, high, shares)
        mu = stack(self.dynamics.mu_labels, by_label(list(ends), values), len(values))
        return values[:, : len(self.dynamics.family.labels)], mu

    def _random_shares(self, count: int, rng: torch.Generator) -> Tensor:
        size = len(self.dynamics.family.labels) + len(self.dynamics.parameters.labels)
        return torch.rand(count, size, generator=rng, dtype=torch.float64, device="cpu")

    def losses(self, count: int, seed: int) -> Iterator[Loss]:
        dynamics, rng, steps = self.dynamics, generator(seed, "members"), self.reduced.steps
        assert self.recipe.batch
        batch, points = self.recipe.batch, self.recipe.points // 2  # for each of the times
        size, points = _POOL * batch, max(points, 1)
        total = max(_VARIATES // power_of_two(points), _POOL) * points
        z, w = dynamics.measure.variates(total, derive_seed(seed, "points"))
        shares = torch.rand(size, steps, generator=rng, dtype=torch.float32, device="cpu")
        runs = torch.randint(total // points, (size, steps + 1), generator=rng, device="cpu")
        members = self._members(self._random_shares(math.ceil(count / _POOL) * size, rng))
        z, w, shares, coefficients, mus = (
            a.to(self.device, torch.float32) for a in (z, w, shares, *members)
        )
        z, w, runs = z.unflatten(0, (-1, points)), w.view(-1, points), runs.to(self.device)
        shares = (torch.arange(steps, device=self.device) + shares) / steps
        first = dynamics.measure.place(Quadrature(z[runs[:, 0]], w[runs[:, 0]]), 0.0)
        later = dynamics.measure.place(Quadrature(z[runs[:, 1:]], w[runs[:, 1:]]), shares)
        fixed = *first, *later, shares * dynamics.horizon, hermite(shares, steps, dynamics.horizon)
        for n, (c, mu) in enumerate(zip(coefficients.split(size), mus.split(size), strict=True)):
            g = dynamics.plain(self._family(first.x, c))
            square = (g.square().sum(1) * first.weights).mean(1) + self._floor
            g = g - dynamics.lifted(torch.zeros_like(g), first.x, torch.zeros_like(square), mu)
            draws = zip(*(part.split(batch) for part in (c, mu, g, square, *fixed)), strict=True)
            for parts in list(draws)[: count - n * _POOL]:
                yield functools.partial(self._loss, _Draw(*parts))

    def _loss(self, draw: _Draw) -> Tensor:
        dynamics, chart, (batch, steps) = self.dynamics, self.chart, draw.t.shape
        start = chart.encode(draw.coefficients, draw.mu)
        u = dynamics.plain(dynamics.backend.values(chart.theta(start), draw.first_x, self._needs))
        misfit = ((u - draw.g).square() * draw.first_weights[:, None]).mean(2).sum(1)
        knots = self.field.knots(start, draw.mu, steps).flatten(1, 2)
        s, v = (part.flatten(0, 1) for part in draw.blend.bmm(knots).chunk(2, 1))
        x, t, mu = draw.x.flatten(0, 1), draw.t.flatten(), draw.mu.repeat_interleave(steps, 0)
        values, moved = dynamics.backend.moving(chart.theta(s), chart.push(v), x, dynamics.needs)
        defect = (by_field(moved) - dynamics.forcing(values, x, t, mu)).unflatten(0, (batch, steps))
        residual = (defect.square() * draw.weights[:, :, None]).mean((1, 3)).sum(1)
        square = (_FIT_WEIGHT * misfit + dynamics.horizon**2 * residual) / draw.square
        return (square + _LEAST_LOSS).sqrt().mean()

    def finish(self) -> None:
        """Finds the region that the family's trajectories fill, those from its corners included."""
        shares = self._random_shares(_REGION_MEMBERS, generator(self.seed, "region"))
        c, mu = (
            part.to(self.device) for part in self._members(torch.cat([shares, shares.round()]))
        )
        start, horizon = self.chart.encode(c, mu), self.dynamics.horizon
        states = self.field.roll_out(start, mu, horizon, self.reduced.steps, "rk4").states
        states = torch.cat([states, mu.expand(len(states), -1, -1)], 2)
        self.reduced.region = Ellipsoid.around(states.flatten(0, 1))
