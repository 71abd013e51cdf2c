"""The field's start from a set along the family: least squares on the stored p.

A sample that lies on the anchor's trunk gives the best velocity of its head by one small solve. The
field's affine map is the regression of those velocities on the samples' states. The trunk starts at
rest, which keeps a rollout where the samples are.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._control.galerkin_field import GalerkinField
from ..._control.linear_chart import LinearChart
from ..._numerics.least_squares import NormalEquations
from ..._problem.dynamics import Dynamics
from ..._problem.initial.collocation import Collocation
from ..._runtime import progress_bar
from ..head.galerkin import Galerkin
from ..head.reducer import EULER_STEPS
from ..head.warm_start import warm_start
from ..recipe import Recipe
from ..sampling.layout import Shards
from ..setup import LEAST_ACCURACY, Setup, in_chart, new_field, new_setup, settle
from .family import FamilySet
from .reducer import theta_options
from .stored import states_of
from .thetas import States

_MOST_TERMS = 1 << 13  # of the regression
_RIDGE = 1e-11  # relative to its diagonal
_OUTPUT = 1e-3  # the scale of the gated network's output, relative to the state per horizon


def _labelled(
    dynamics: Dynamics, chart: LinearChart, samples: Shards, shard: int
) -> Iterator[tuple[States, Tensor]]:
    """Yields each block's states on the anchor's trunk, with their heads' velocities [B,K·r]."""
    model, settings, basis = dynamics.model, samples.settings, chart.basis[:, : chart.leading]
    rows, measure = samples[shard], samples.measure(model)
    for first in range(0, len(rows["q"]), settings.block):
        block = {
            name: own[first : first + settings.block : 2].to(basis.device)
            for name, own in rows.items()
        }
        points = measure.points(settings.points, int(block["points_seed"][0]), basis.device)
        features = basis.T @ model.features(chart.anchor, points.x) * points.roots
        p = block["p"].double().unflatten(1, (chart.fields, -1))[..., model.head] @ basis
        velocities = NormalEquations(features @ features.T, 0.0).solve(p.flatten(0, 1).T).T
        yield in_chart(chart, states_of(block)), velocities.reshape(len(p), -1)


def _regress(
    dynamics: Dynamics, chart: LinearChart, field: GalerkinField, samples: Shards, progress: bool
) -> None:
    """Sets the field's affine map, in one pass over the shards."""
    size, count = field.matrix[..., 0].numel(), samples.settings.shards
    if size > _MOST_TERMS:
        raise ValueError(
            f"the field's affine map would have {size} terms, as F changes fast in time or has "
            "many parameters; train this problem without samples"
        )
    field.matrix.zero_()
    normal, right = field.matrix.new_zeros(size, size), torch.zeros_like(field.matrix.flatten(0, 1))
    with progress_bar("least squares", count, progress) as bar:
        for shard in range(count):
            parts, velocities = zip(*_labelled(dynamics, chart, samples, shard), strict=True)
            states = States.join([*parts])
            known = field.fitted(*states).unflatten(1, (chart.fields, -1))[..., : chart.leading]
            terms = field.terms(*states)
            normal.addmm_(terms.T, terms)
            right.addmm_(terms.T, torch.cat(velocities) - known.flatten(1))
            bar.update()
    scale = normal.diagonal().sqrt().clamp_min(torch.finfo(normal.dtype).tiny ** 0.25)[:, None]
    found = NormalEquations(normal / scale / scale.T, _RIDGE).solve(right / scale) / scale
    field.matrix.copy_(found.view_as(field.matrix))


def reduce_from_samples(
    collocation: Collocation, recipe: Recipe, family: FamilySet, samples: Shards, progress: bool
) -> Setup:
    """For a family on one trunk. The terms of the map, and any pointwise network, come from F's
    own form."""
    dynamics, chart = collocation.dynamics, family.chart
    steps = family.steps * (1 if recipe.integrator == "rk4" else EULER_STEPS)
    recipe = settle(recipe, **theta_options(recipe) | {"warm_start": True, "rollout_steps": steps})
    heads, warm = family.along(dynamics.horizon), None
    if recipe.warm_start:
        basis = chart.basis[:, : chart.leading]
        galerkin = Galerkin.on(dynamics, collocation.points, chart.anchor, basis)
        warm = warm_start(galerkin, heads, 10 * LEAST_ACCURACY, collocation.seed)
    states = heads._replace(s=family.state(heads.s))
    field = new_field(collocation, chart, recipe, states, warm)
    if warm:
        _regress(dynamics, chart, field, samples, progress)
    size = heads.s.square().mean().sqrt() / dynamics.horizon
    field.output_scale.copy_(size * (_OUTPUT if warm else 1))
    return new_setup(collocation, chart, field, recipe, states)
