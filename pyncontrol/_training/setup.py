"""What stands before the first step of Adam: the chart, and a control field to start from."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from .._posing.problem import Problem
from .._runtime import generator
from .._solving.chart import Chart
from .._solving.field import ControlField, Layout
from .._solving.local import LocalNetwork
from .._solving.operator import Operator
from .._solving.region import Region
from .recipe import Recipe
from .thetas import States, ThetaSet

LEAST_ACCURACY = 1e-4


class Setup(NamedTuple):
    """What a checkpoint keeps, and the first process sends to the others."""

    operator: Operator
    recipe: Recipe  # with every choice made
    extras: dict[str, Tensor]  # an "accuracy" to stop at; or the paper's "centres", and "path_*"

    def theta_set(self) -> ThetaSet:
        anchor, extras = self.operator._chart.anchor, self.extras
        return ThetaSet(anchor, extras["centres"], extras["coefficients"], self.recipe.radius)


def settle(recipe: Recipe, **choices: object) -> Recipe:
    left = {name: value for name, value in choices.items() if getattr(recipe, name) is None}
    return dataclasses.replace(recipe, **left)  # type: ignore[arg-type]


def new_operator(
    problem: Problem,
    chart: Chart,
    recipe: Recipe,
    seed: int,
    states: States,
    affine: Tensor | None = None,
    local: LocalNetwork | None = None,
) -> Operator:
    """With a field whose inputs are scaled for the states, and whose network is still 0."""
    dynamics = problem._dynamics
    assert recipe.width and recipe.depth and recipe.rollout_steps
    layout = Layout(
        size=chart.size,
        fields=chart.fields,
        leading=0 if affine is None else affine.shape[2] // chart.fields,
        coefficients=dynamics.coefficients,
        time_terms=1 + dynamics.uses_time if affine is None else affine.shape[1],
        width=recipe.width,
        depth=recipe.depth,
        horizon=problem.horizon,
    )
    field = ControlField(layout, generator(seed, "field"), local).to(states.s.device)
    if affine is not None:
        field.matrix.copy_(affine)
    inputs = field.inputs(*states)
    field.centre.copy_(inputs.mean(0))
    spread = inputs.std(0)
    # The coordinates of one field share a scale: in whitened ones, a pointwise F treats them alike.
    shared = spread[: chart.size].view(chart.fields, -1).square().mean(1, keepdim=True).sqrt()
    spread[: chart.size] = shared.expand(-1, chart.size // chart.fields).flatten()
    field.spread.copy_(torch.where(spread > 1e-12 * spread.max(), spread, 1.0))
    region = region_of(states)
    return Operator(problem, chart, field, region, recipe.rollout_steps, recipe.integrator, seed)


def region_of(states: States) -> Region:
    return Region.around(torch.cat([states.s, states.coefficients], 1))


def in_chart(chart: Chart, states: States) -> States:
    """From states whose s is θ."""
    return states._replace(s=chart.coordinates(states.s.unflatten(1, (chart.fields, -1))))
