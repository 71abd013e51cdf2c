"""Training an encoder together with the field, for a network of which every parameter moves."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._control.ellipsoid import Ellipsoid
from ..._control.encoder_chart import EncoderChart, encoder_ranges
from ..._control.fitting import NOTHING, unit_size
from ..._control.gated import Sizes
from ..._control.gated_field import GatedField
from ..._equations.residual import Inputs, misfit
from ..._numerics.quadrature import Quadrature
from ..._online.reduced import ReducedModel
from ..._problem.dynamics import Dynamics
from ..._problem.initial.collocation import FEW_POINTS, Collocation, InitialValues, power_of_two
from ..._problem.means import scattered
from ..._problem.problem import family_program
from ..._runtime import derive_seed, generator
from ..loop import Loss
from ..recipe import Recipe
from ..setup import Setup, settle
from .paths import Paths, trained_reach
from .through_rollout import NETWORKS, ThroughRollout, Times, state_size

_HEAD_SIZE = 8  # at which a head moves as far as the function; wider ones move less
_LEAST_STEPS, _MOST_STEPS, _STEPS_PER_TURNOVER = 3, 8, 1.5  # of the rollout
_SMALL_MEMBER = 0.005  # of the mean square: added to a member's own, by which its loss is divided
_PASSES = 5  # through a pool of members whose paths have been followed, since that is dear
_POOLED = 128  # members whose paths give the final measure
_WALL, _WALL_POINTS = 3.0, 64  # the weight of the boundary rows, and their points in a step
_BANDS = 4  # of the lags
_VARIATES, _LEAST_RUNS = 1 << 14, 8  # of a round; and the runs of them that members choose from


def _speeds(collocation: Collocation, members: InitialValues) -> tuple[Tensor, Tensor]:
    """Returns the norms [B] of F at t = 0, and of its part that depends on the solution."""
    dynamics, points = collocation.dynamics, collocation.points.part(0, FEW_POINTS)
    assert members.coefficients is not None
    values = family_program(collocation.problem, dynamics.needs, dynamics.units)(
        points.x, members.coefficients
    )
    whole, source = (
        dynamics.stated_right_side(given, points.x, 0 * members.norm, members.mu)
        for given in (values, {need: torch.zeros_like(part) for need, part in values.items()})
    )
    speed, own = (points.mean_square(part).sum(1).sqrt() for part in (whole, whole - source))
    return speed, own


def _rollout_steps(dynamics: Dynamics, rates: Tensor) -> int:
    """Chooses the steps by how often those rates [B] turn a typical member over, before the
    horizon; and at least so that graded steps grow by no more than e."""
    grading, turnovers = dynamics.measure.grading, dynamics.horizon * rates.nan_to_num(0).median()
    wanted = max(_STEPS_PER_TURNOVER * float(turnovers) * grading.slope(0.0), grading.kappa)
    return math.ceil(min(max(wanted, _LEAST_STEPS), _MOST_STEPS))


def _added_sizes(collocation: Collocation, members: InitialValues, rates: Tensor) -> Tensor:
    """Returns about what [K] the sources add to each field, if the rest of F damps it at those
    rates."""
    dynamics, points = collocation.dynamics, collocation.points
    zeros = dict.fromkeys(dynamics.needs, torch.zeros_like(members.fields[0].values))
    times = torch.linspace(0, dynamics.horizon, len(members.mu)).to(rates)
    sources = points.mean_square(dynamics.right_side(zeros, points.x, times, members.mu)).mean(0)
    damping = 1 / dynamics.horizon + rates.nan_to_num(0).median()
    return sources.nan_to_num(0, 0, 0).sqrt() / damping


def _field_sizes(members: InitialValues, added: Tensor) -> Tensor:
    """Returns the sizes [K] of what the model stands for."""
    sizes = torch.stack([d.points.mean_square(d.values).mean() for d in members.fields]).sqrt()
    if not (sizes := sizes.maximum(added)).max() > 0:
        raise ValueError("every member of the family is 0 and stays so; there is nothing to learn")
    return torch.where(sizes > 0, sizes, sizes.max())


def reduce_by_encoder(
    collocation: Collocation, members: InitialValues, recipe: Recipe, on_paths: bool
) -> Setup:
    problem, seed, device = collocation.problem, collocation.seed, collocation.device
    if not collocation.dynamics.family:
        raise ValueError("chart='encoder' needs a pc.Family, whose coefficients it reads")
    speeds, own = _speeds(collocation, members)
    added = _added_sizes(collocation, members, own / (members.norm + NOTHING))
    sizes, norms = _field_sizes(members, added), members.norm.hypot(added.norm())
    steps = _rollout_steps(collocation.dynamics, speeds / (norms + NOTHING))
    recipe = settle(recipe, **NETWORKS, rollout_steps=steps)
    assert recipe.width and recipe.depth and recipe.rollout_steps
    dynamics = collocation.dynamics.changed(model=collocation.model.narrowed())
    collocation = Collocation(problem, seed, device, dynamics=dynamics)
    model, points, rng = dynamics.model, collocation.points, generator(seed, "encoder")
    pairs = [model.typical(points.x, rng) for _ in members.fields]
    start, scale = (torch.stack(parts).to(device) for parts in zip(*pairs, strict=True))
    share = (_HEAD_SIZE / max(model.head_size, 1)) ** 0.5
    scale[:, model.head] *= share * sizes[:, None] / unit_size(model, points)
    inputs, shape = len(encoder_ranges(dynamics)), (recipe.width, recipe.depth)
    # Members may move along a direction for each parameter; the least size has room for one.
    size = state_size(len(dynamics.family.labels) + len(dynamics.parameters.labels[1:]))
    chart = EncoderChart(dynamics, start, scale, Sizes(inputs, size, *shape), rng).to(device)
    field = GatedField(
        dynamics,
        Sizes(size + 1 + dynamics.mu_size, size, *shape),
        rng,
        dynamics.measure.grading.kappa,
    ).to(device)
    region = Ellipsoid(*start.new_ones(2, size + dynamics.mu_size))  # until training has ended
    reduced = ReducedModel(collocation, chart, field, region, recipe.rollout_steps, "rk4")
    square = torch.maximum(members.norm.square().mean(), sizes.square().max())
    extras = {"square": square, "added": added.square().sum()}
    extras["on_paths"] = square.new_tensor(on_paths)
    return Setup(reduced, recipe, extras)


def _by_axis(x: Tensor) -> Tensor:
    """Returns the points [B·G,N,d], laid out as g reads them."""
    return x.flatten(0, 1).movedim(-1, 0).contiguous().movedim(0, -1)


class OnMeasure(ThroughRollout):
    """Its points come from the problem's measure. If that moves, they form two groups with a loss
    each: those that serve the answers at the horizon, and those that serve earlier ones. So a sharp
    start, which is hard to follow and soon forgotten, costs the horizon little accuracy."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._floor = _SMALL_MEMBER * float(setup.extras["square"])
        self._floor += float(setup.extras.get("added", 0))
        self._on_paths = bool(setup.extras.get("on_paths", False))
        self._paths: Paths | None = None  # of the round in hand
        self.passes = _PASSES if self._on_paths else 1

    def validation(self, count: int, seed: int) -> Iterable[Loss]:
        """Paths depend on the weights."""
        return self.losses(count, seed) if self._on_paths else super().validation(count, seed)

    def finish(self) -> None:
        """The estimate has to look where the paths have turned out to lead."""
        super().finish()
        if self._on_paths:
            members = self._members(_POOLED, generator(self.seed, "pooled"))
            self.reduced.measure_on(trained_reach(self.reduced, *members))

    def points(self, times: Times, seed: int) -> Sequence[Tensor]:
        measure, (size, steps) = self.dynamics.measure, times.t.shape
        groups = 1 + measure.moves
        count = max(self.recipe.points // (2 * groups), 1)  # for each group and time
        runs = max(_VARIATES // power_of_two(count), _LEAST_RUNS)
        variates = measure.variates(runs * count, derive_seed(seed, "points"), self.device)
        z, w = (part.unflatten(0, (runs, count)) for part in variates.to(torch.float32))
        shape, rng = (size, steps + 1, groups), generator(seed, "runs")
        picks = torch.randint(runs, shape, generator=rng, device="cpu").to(self.device)
        lags = z.new_ones(groups, count)
        lags[1:] = (torch.arange(count, device=self.device) + 0.5) / count
        shares = pad(times.t / self.dynamics.horizon, (1, 0))[..., None]
        x, weights = measure.place(Quadrature(z[picks], w[picks]), shares, lags)
        parts = [a[:, when].contiguous() for when in (0, slice(1, None)) for a in (x, weights)]
        if self._on_paths:
            asked = measure.place(Quadrature(z[picks[:, 0], ::2], w), 1.0).x.flatten(1, 2)
            self._paths = Paths(self.dynamics, times.t, asked, lags[:, ::2].flatten(), rng)
        return *parts, _by_axis(parts[0])

    def _with_paths(
        self, paths: Paths, coefficients: Tensor, mu: Tensor, points: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        """Every other point is replaced."""
        first, later = points[0].clone(), points[2].clone()
        found = paths.points(self.chart, self.field, coefficients, mu)
        for x, own in zip([first, *later.unbind(1)], found, strict=True):
            x[:, :, ::2] = own.unflatten(1, (x.shape[1], -1))
        return first, points[1], later, points[3], _by_axis(first)

    def prepare(
        self, coefficients: Tensor, mu: Tensor, times: Times, points: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        if self._paths:
            points = self._with_paths(self._paths, coefficients, mu, points)
        dynamics, (size, groups) = self.dynamics, points[0].shape[:2]
        x, weights = points[4], points[1].flatten(0, 1)
        c, mu = (part.repeat_interleave(groups, 0) for part in (coefficients, mu))
        g = dynamics.field_values(self.family(x, c))
        squares = (g.square().sum(1) * weights).view(size, groups, -1)
        sizes = squares.mean(2, True).expand_as(squares).clone()
        if groups > 1:  # g's size may change with the lag, and so may that of the answers
            bands = squares[:, 1].tensor_split(min(_BANDS, squares.shape[2]), 1)
            sizes[:, 1] = torch.cat([band.mean(1, True).expand_as(band) for band in bands], 1)
        sizes += self._floor
        g = dynamics.less_data(g, x, mu)
        first, later = points[1] / sizes, points[3] / sizes[:, None]
        steps = times.t.shape[1]
        t, mu = times.t.repeat_interleave(groups), mu.repeat_interleave(steps, 0)
        at_start = g, points[0].flatten(0, 1), first.flatten(0, 1)
        at_times = points[2].flatten(0, 2), torch.column_stack([t, mu]), later.flatten(0, 2)
        start = torch.eye(1, times.blend.shape[2], device=g.device).to(g).expand(size, -1, -1)
        blends = (part.repeat_interleave(groups, 1) for part in (start, *times.blend.chunk(2, 1)))
        return *at_start, *at_times, *blends

    def squares(self, knots: Tensor, *prepared: Tensor) -> tuple[Tensor, Tensor]:
        g, first_x, first_weights, x, scalars, weights, *blends = prepared
        batch, groups, _ = blends[0].shape
        dynamics = self.dynamics
        loss = self.dynamics.backend.loss
        first, theta, rates = self.chart.blended(knots, *blends)
        at_start = loss(
            misfit(dynamics.fields), first, None, Inputs(first_x, given=g), first_weights
        )
        later = loss(dynamics.residual, theta, rates, Inputs(x, scalars), weights)
        if rows := dynamics.rows:
            wall = rows.points(0, x.device).to(x)
            places = scattered(scalars[0, 0]) + torch.arange(
                max(1, _WALL_POINTS // wall.shape[1]), device=x.device
            )
            wall = wall[:, :, places[: wall.shape[2]] % wall.shape[2]]
            values = dynamics.backend.values(theta, wall[0].flatten(0, 1), rows.needs)
            misses = rows.misses(values, wall, scalars[:, 0], scalars[:, 1:])
            later = later + (_WALL * dynamics.assembly.row_rate * misses).square().mean(
                1
            ) * weights.mean(1)
        return at_start.view(batch, groups), later.view(batch, -1, groups)
