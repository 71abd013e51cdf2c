"""POD-Galerkin: the reducer for a family that shares one trunk."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._control.linear_chart import LinearChart
from ..._numerics.integrators import Rollout
from ..._numerics.least_squares import left_singular
from ..._online.batch import POOR_FIT
from ..._problem.initial.collocation import Collocation, InitialValues
from ..._runtime import warn
from ..full.thetas import States
from ..recipe import Recipe
from ..setup import LEAST_ACCURACY, Setup, linear_options, new_field, new_setup, settle
from .anchoring import family_basis
from .pod_basis import PODBasis
from .warm_start import warm_start

# Of the largest feature combination, the least that is kept; and of |s| per horizon, the least
# scale of the gated network's output. A full chart trains in float32.
_CUTOFF, _LEAST_OUTPUT = {"head": 1e-8, "full": 1e-4}, {"head": 1e-9, "full": 1e-3}
_POOR_SHORTFALL, _MAGNIFIED = 0.25, 20  # a shortfall is poor beyond this and so many fit errors
# The field's error as a share of the basis's. Adam settles for the larger share as its steps get
# dearer, and reaches it at this size of the chart.
_SHARE, _DEAR_SHARE, _DEAR_SIZE = 0.1, 0.4, 500
# A gap to Galerkin's own rollouts of this share of the basis's error adds 3 % to it. A residual
# overstates that error by up to the factor.
_DRIFT_SHARE, _OVERSTATED = 0.25, 15
_MOST_SHORTFALL = 0.1  # a larger one says nothing of the error's size
LEAST_STEPS, EULER_STEPS = 8, 50  # the second for each step of RK4
_TIMES, _STATES, _SCALE_STATES, _SCALE_POINTS = 32, 512, 8, 512  # that are sampled


def states_along(rollout: Rollout, mu: Tensor) -> States:
    """Returns a rollout's finite states, at some of its times."""
    stride = max(1, len(rollout.times) // _TIMES)
    states = rollout.states[::stride]
    times = states.new_tensor(rollout.times[::stride]).repeat_interleave(states.shape[1])
    every = States(states.flatten(0, 1), times, mu.repeat(len(states), 1))
    return every.take((rollout.step_error < 1).repeat(len(states)))


class HeadFit(NamedTuple):
    """How one trunk holds the family."""

    space: PODBasis
    error: float  # relative, of the initial values


def fit_head(
    collocation: Collocation, members: InitialValues, recipe: Recipe, progress: bool
) -> HeadFit:
    cutoff, seed = _CUTOFF["full" if recipe.chart == "full" else "head"], collocation.seed
    return HeadFit(*family_basis(collocation, members, seed, recipe.effort, cutoff, progress))


def reduce_by_pod(
    collocation: Collocation, members: InitialValues, recipe: Recipe, fit: HeadFit
) -> Setup:
    dynamics, seed, (space, error) = collocation.dynamics, collocation.seed, fit
    if error > POOR_FIT or space.shortfall > _POOR_SHORTFALL + _MAGNIFIED * error:
        remedy = "" if dynamics.family else " a pc.Family, whose coefficients an encoder can read,"
        if dynamics.model.head_size < (dim := dynamics.model.domain.dim):
            remedy = (
                f" since one narrower than its {dim} dimensions is blind to some of them,{remedy}"
            )
        warn(
            f"one trunk of {dynamics.model} holds the family poorly: its fit error is {error:.1%}, "
            f"and the PDE may add {space.shortfall:.0%}. Use a wider model,{remedy} or pc.march"
        )
    states, fields = states_along(space.rollout, members.mu), dynamics.fields
    chart = LinearChart(dynamics.model, fields, space.anchor, space.basis)
    chart, size = full_chart(space, states) if recipe.chart == "full" else chart, chart.size
    # A network alone learns the stiffest rates only roughly, so its steps need room.
    steps = (len(space.rollout.times) - 1) * (2 if recipe.warm_start is False else 1)
    recipe = settle(
        recipe,
        warm_start=True,
        rollout_steps=max(steps, LEAST_STEPS)
        if recipe.integrator == "rk4"
        else EULER_STEPS * steps,
        width=128 if size <= 64 else 256,
        depth=3,
        **linear_options(chart.full),
    )
    shortfall, share = min(space.shortfall, _MOST_SHORTFALL), _SHARE
    warm = None
    if recipe.warm_start:
        warm = warm_start(space.galerkin, states, max(LEAST_ACCURACY, share * shortfall), seed)
        share = max(share, _DEAR_SHARE * min(1, size / _DEAR_SIZE))
    padded = states._replace(s=chart.from_heads(states.s.unflatten(1, (fields, -1))))
    field = new_field(collocation, chart, recipe, padded, warm)
    sample = slice(None, None, max(1, len(states.s) // _STATES))
    start = field.fitted(*padded.take(sample)).unflatten(1, (fields, -1))
    left = space.galerkin(*states.take(sample)) - start[..., : space.galerkin.rank].flatten(1)
    floor = _LEAST_OUTPUT[chart.kind] * states.s.square().mean().sqrt() / dynamics.horizon
    field.output_scale.copy_(left.square().mean().sqrt() + floor)
    accuracy = floor.new_tensor(max(LEAST_ACCURACY, share * shortfall))
    drift = _DRIFT_SHARE * shortfall / (1 if space.measured else _OVERSTATED)
    goals = {"accuracy": accuracy, "drift": floor.new_tensor(max(LEAST_ACCURACY, drift))}
    return new_setup(collocation, chart, field, recipe, padded, **goals)


def full_chart(space: PODBasis, states: States) -> LinearChart:
    """Returns a chart of all of θ: the whitened head, and the other directions scaled to matter as
    much in sum."""
    dynamics, rank = space.galerkin.dynamics, space.galerkin.rank
    model, points = dynamics.model, space.galerkin.points.part(0, _SCALE_POINTS)
    heads = states.s[:: max(1, len(states.s) // _SCALE_STATES)].reshape(-1, rank) @ space.basis.T
    rows = dynamics.backend.jacobian(model.with_heads(space.anchor, heads), points.x)
    scale = float(points.mean_square(rows.mT).sum(1).mean()) ** -0.5
    basis = torch.cat([space.basis, scale * left_singular(space.basis)[0][:, rank:]], 1)
    return LinearChart(model, dynamics.fields, space.anchor, basis, scale, rank)
