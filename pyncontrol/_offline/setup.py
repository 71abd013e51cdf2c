"""What a reducer hands to the training loop: a chart, and a field to start from."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from .._control.ellipsoid import Ellipsoid
from .._control.galerkin_field import GalerkinField, Layout
from .._control.linear_chart import LinearChart
from .._online.reduced import ReducedModel
from .._problem.initial.collocation import Collocation
from .._runtime import generator
from .full.thetas import States
from .head.warm_start import WarmStart
from .recipe import Recipe

LEAST_ACCURACY = 1e-4  # a field that adds less relative error than this needs no more training
_CONSTANT = 1e-12  # an input whose spread is under this share of the largest is not scaled


class Setup(NamedTuple):
    """What a checkpoint keeps, and the first process sends to the others."""

    reduced: ReducedModel
    recipe: Recipe  # with every choice made
    # An "accuracy" and a "drift" to stop at; or the paper's "centres", and "path_*". A later
    # stage of training has the step at which it began as "first".
    extras: dict[str, Tensor]


def settle(recipe: Recipe, **choices: object) -> Recipe:
    left = {name: value for name, value in choices.items() if getattr(recipe, name) is None}
    return dataclasses.replace(recipe, **left)  # type: ignore[arg-type]


def linear_options(full: bool) -> dict[str, float]:
    """Returns the usual options of training on the head, or on all of θ."""
    return {"batch": 64 if full else 256, "learning_rate": 3e-3}


def new_field(
    collocation: Collocation,
    chart: LinearChart,
    recipe: Recipe,
    states: States,
    warm: WarmStart | None = None,
) -> GalerkinField:
    """Its inputs are scaled for the states, and its gated network is still 0."""
    dynamics, (affine, powers, pointwise) = collocation.dynamics, warm or (None, [], None)
    assert recipe.width and recipe.depth
    layout = Layout(
        size=chart.size,
        fields=chart.fields,
        leading=0 if affine is None else affine.shape[2] // chart.fields,
        coefficients=dynamics.mu_size,
        time_terms=1 + dynamics.uses_time
        if affine is None
        else affine.shape[1] // (len(powers) or 1),
        width=recipe.width,
        depth=recipe.depth,
        horizon=dynamics.horizon,
        powers=powers,
    )
    field = GalerkinField(dynamics, layout, generator(collocation.seed, "field"), pointwise)
    field.to(states.s.device)
    if affine is not None:
        field.matrix.copy_(affine)
    inputs = field.inputs(*states)
    field.centre.copy_(inputs.mean(0))
    spread = inputs.std(0)
    # The coordinates of one field share a scale: in whitened ones, a pointwise F treats them alike.
    shared = spread[: chart.size].view(chart.fields, -1).square().mean(1, keepdim=True).sqrt()
    spread[: chart.size] = shared.expand(-1, chart.size // chart.fields).flatten()
    field.spread.copy_(torch.where(spread > _CONSTANT * spread.max(), spread, 1.0))
    return field


def new_setup(
    collocation: Collocation,
    chart: LinearChart,
    field: GalerkinField,
    recipe: Recipe,
    states: States,
    **extras: Tensor,
) -> Setup:
    assert recipe.rollout_steps
    steps = recipe.rollout_steps, recipe.integrator
    return Setup(ReducedModel(collocation, chart, field, region_of(states), *steps), recipe, extras)


def region_of(states: States) -> Ellipsoid:
    return Ellipsoid.around(torch.cat([states.s, states.mu], 1))


def in_chart(chart: LinearChart, states: States) -> States:
    """Returns the chart's states, from states whose s is θ."""
    return states._replace(s=chart.coordinates(states.s.unflatten(1, (chart.fields, -1))))
