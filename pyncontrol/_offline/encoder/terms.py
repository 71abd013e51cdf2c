"""Training the encoder and the field of a model of terms."""

import functools
from collections.abc import Iterable, Iterator

import torch

from ..._control import path_loss
from ..._control.blueprint import Blueprint
from ..._control.ellipsoid import Ellipsoid
from ..._control.path_loss import Plan
from ..._control.site_chart import SiteChart, SiteField
from ..._control.steady_loss import loss_for
from ..._online.reduced import ReducedModel
from ..._problem.initial.collocation import Collocation, InitialValues
from ..._problem.problem import family_start, in_field_order
from ..._runtime import generator, say
from ..loop import Loss
from ..recipe import Recipe
from ..setup import Setup, settle
from .through_rollout import NETWORKS, EncoderObjective

MEMBERS = 32  # that show how a family lies; each has many sites
_POINTS_PER_PATH = 4  # of the recipe's, since a step reads each path at several times
# A step teaches the shared networks once for each site, so fewer sites take more steps.
_STEPS, _ENOUGH_SITES, _MOST_MORE = 10_000, 20, 1.5
_VALIDATED = 3  # batches; their loss is only shown


def reduce_terms(
    collocation: Collocation, members: InitialValues, recipe: Recipe, progress: bool
) -> Setup:
    problem, seed, device = collocation.problem, collocation.seed, collocation.device
    assert members.coefficients is not None
    sources = in_field_order(problem.pde, problem.initials(1, torch.Generator()))
    start, given = family_start(problem, collocation.dynamics), (members.coefficients, members.mu)
    blueprint = Blueprint(collocation.dynamics, sources, start, given, generator(seed, "encoder"))
    say(str(blueprint), progress)
    plan, rate = blueprint.plan, blueprint.learning_rate
    recipe = settle(
        recipe, **NETWORKS | {"batch": plan.batch, "learning_rate": rate}, rollout_steps=plan.steps
    )
    assert recipe.width and recipe.depth and recipe.rollout_steps
    chart, field = blueprint.chart_and_field(recipe.width, recipe.depth, device)
    region = Ellipsoid(*members.mu.new_ones(2, chart.size + members.mu.shape[1]))  # for now
    collocation = Collocation(problem, seed, device, dynamics=blueprint.dynamics)
    reduced = ReducedModel(collocation, chart, field, region, recipe.rollout_steps, "rk4")
    extras = {"size": members.mu.new_tensor(plan.size), "grows": members.mu.new_tensor(plan.grows)}
    return Setup(reduced, recipe, extras)


class OnPaths(EncoderObjective):
    # The validation loss hardly sees the error of a solution's mean, which the last steps remove.
    region_members, keeps_best = 2 * MEMBERS, False

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        chart, field, recipe, extras = (
            self.reduced.chart,
            self.reduced.field,
            self.recipe,
            setup.extras,
        )
        assert isinstance(chart, SiteChart) and isinstance(field, SiteField) and recipe.batch
        more = min(max(_ENOUGH_SITES / chart.widths.sites, 1), _MOST_MORE)
        self.default_steps = round(_STEPS * max(more, path_loss.effort(self.dynamics)))
        paths = -(-recipe.points // _POINTS_PER_PATH)
        plan = Plan(
            self.reduced.steps, recipe.batch, paths, float(extras["size"]), bool(extras["grows"])
        )
        start = family_start(self.reduced.problem, self.dynamics)
        self._loss = loss_for(self.dynamics, chart, field, plan, start)

    def decay(self, share: float) -> float:
        return path_loss.decay(share)

    def losses(self, count: int, seed: int) -> Iterator[Loss]:
        rng = generator(seed, "members")
        return self._loss.losses(count, functools.partial(self._members, rng=rng), rng, self.done)

    def validation(self, count: int, seed: int) -> Iterable[Loss]:
        return self.losses(_VALIDATED, seed)

    def finish(self) -> None:
        """The checks have to look where the paths have turned out to lead."""
        super().finish()
        members = self._members(MEMBERS, generator(self.seed, "pooled"))
        self.reduced.measure_on(self._loss.reach(*members))
