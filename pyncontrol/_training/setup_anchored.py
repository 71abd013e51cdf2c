"""The set-up for a family that shares one trunk."""

import torch
from torch import Tensor

from .._points import Quadrature
from .._posing.initial import Initial, Reader
from .._posing.problem import Problem
from .._runtime import warn
from .._solving.chart import Chart
from .._solving.integrators import Rollout
from .anchoring import family_space
from .head_space import HeadSpace
from .recipe import Recipe
from .setup import LEAST_ACCURACY, Setup, new_operator, settle
from .thetas import States
from .warm_start import warm_start

_LARGE_CHART = 256


def _along(rollout: Rollout, coefficients: Tensor, most: int = 32) -> States:
    """A rollout's finite states, at up to about `most` of its times."""
    stride = max(1, len(rollout.times) // most)
    states = rollout.states[::stride]
    times = states.new_tensor(rollout.times[::stride]).repeat_interleave(states.shape[1])
    every = States(states.flatten(0, 1), times, coefficients.repeat(len(states), 1))
    return every.take((rollout.roughness < 1).repeat(len(states)))


def anchored(reader: Reader, members: Initial, recipe: Recipe, seed: int, progress: bool) -> Setup:
    problem, known = reader.problem, members.coefficients
    cutoff = 1e-4 if recipe.chart == "full" else 1e-8  # a full chart trains in float32
    space, error = family_space(reader, members, seed, recipe.effort, cutoff, progress)
    if error > 0.05 or space.shortfall > 0.25 + 20 * error:
        warn(
            f"one trunk of {problem.model} holds the family poorly: its fit error is {error:.1%}, "
            f"and the PDE may add {space.shortfall:.0%}. Use a wider model, or pc.march"
        )
    states, fields = _along(space.rollout, known), problem._dynamics.fields
    full, size = recipe.chart == "full", states.s.shape[1]
    chart = (
        _full_chart(problem, space, states) if full else Chart(problem.model, fields, *space[:2])
    )
    # A network alone learns the stiffest rates only roughly, so its steps need room.
    steps = (len(space.rollout.times) - 1) * (2 if recipe.warm_start is False else 1)
    recipe = settle(
        recipe,
        warm_start=True,
        rollout_steps=max(steps, 8) if recipe.integrator == "rk4" else 50 * steps,
        width=128 if size <= 64 else 256,
        depth=3,
        batch=64 if full else 256,
        learning_rate=3e-3,
    )
    # The field need not be much more accurate than the functions that it moves.
    accuracy = max(LEAST_ACCURACY, 0.1 * min(space.shortfall, 0.1))
    warm = (
        warm_start(space.galerkin, states, problem.horizon, accuracy, seed)
        if recipe.warm_start
        else ()
    )
    padded = states._replace(s=chart.from_heads(states.s.unflatten(1, (fields, -1))))
    operator = new_operator(problem, chart, recipe, seed, padded, *warm)
    sample = slice(None, None, max(1, len(states.s) // 512))
    start = operator._field.fitted(*padded.take(sample)).unflatten(1, (fields, -1))
    left = space.galerkin(*states.take(sample)) - start[..., : space.galerkin.rank].flatten(1)
    floor = (1e-3 if full else 1e-9) * states.s.square().mean().sqrt() / problem.horizon
    operator._field.output_scale.copy_(left.square().mean().sqrt() + floor)
    if warm and size > _LARGE_CHART:
        # Here Adam takes many times as long as all the rest, and cannot lower the model's error.
        accuracy = max(accuracy, 0.4 * min(space.shortfall, 0.1))
    return Setup(operator, recipe, {"accuracy": floor.new_tensor(accuracy)})


def _full_chart(problem: Problem, space: HeadSpace, states: States) -> Chart:
    """All of θ: the whitened head, and the other directions scaled to matter as much in sum."""
    model, (x, weights) = problem.model, space.galerkin.points.part(0, 512)
    heads = states.s[:: max(1, len(states.s) // 8)].reshape(-1, space.galerkin.rank) @ space.basis.T
    rows = problem._dynamics.backend.jacobian(model._with_heads(space.anchor, heads), x)
    scale = float(Quadrature(x, weights).mean_square(rows.mT).sum(1).mean()) ** -0.5
    unused = torch.linalg.svd(space.basis)[0][:, space.galerkin.rank :]
    basis = torch.cat([space.basis, scale * unused], 1)
    return Chart(model, problem._dynamics.fields, space.anchor, basis, scale, space.galerkin.rank)
