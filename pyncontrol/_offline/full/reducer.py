"""The reducers in which V acts on θ itself."""

import dataclasses

import torch
from torch import Tensor

from ..._control import budget
from ..._control.linear_chart import LinearChart
from ..._online.marching.explicit import solve_velocity
from ..._online.marching.march import marching_points
from ..._problem.initial.collocation import Collocation, InitialValues
from ..._runtime import generator, progress_bar
from ..recipe import Recipe
from ..setup import LEAST_ACCURACY, Setup, in_chart, new_field, new_setup, settle
from .family import FamilySet
from .thetas import States, ThetaSet, balls, cube, moments, trajectory

_ROLLOUT_STEPS = {"rk4": 8, "euler": 200}
_TRAJECTORY_STEPS = 20
_SEEN = 512  # states that scale the field's inputs
_GRAM_FLOPS, _GRAM_POINTS, _MOST_GRAMS = 5e11, 1024, 32  # for the constant velocity


def reduce_given_theta(collocation: Collocation, members: InitialValues, recipe: Recipe) -> Setup:
    """Reduces a family that is given as θ, and so shares no trunk."""
    dynamics, mu = collocation.dynamics, members.mu
    assert members.theta is not None
    chart = LinearChart.identity(dynamics.model, dynamics.fields, 0 * members.theta[0, 0])
    times = torch.linspace(0, dynamics.horizon, len(mu)).to(mu)
    states = States(chart.coordinates(members.theta), times, mu)
    recipe = settle(recipe, warm_start=True, learning_rate=3e-3)
    return _setup(collocation, chart, recipe, states, accuracy=mu.new_tensor(LEAST_ACCURACY))


def theta_options(recipe: Recipe) -> dict[str, object]:
    """Returns the usual options of a field on all of θ."""
    sizes = {"width": 128, "depth": 3, "batch": 64, "learning_rate": 1e-3}
    return sizes | {"warm_start": False, "rollout_steps": _ROLLOUT_STEPS[recipe.integrator]}


def reduce_along_theta(collocation: Collocation, recipe: Recipe, family: FamilySet) -> Setup:
    """Reduces a sample set along a family that is given as θ."""
    states = family.along(collocation.dynamics.horizon)
    return _setup(collocation, family.chart, settle(recipe, warm_start=True), states)


def _setup(
    collocation: Collocation, chart: LinearChart, recipe: Recipe, states: States, **extras: Tensor
) -> Setup:
    """Scales the network's output. With a warm start, the drift gets the constant of least loss."""
    recipe = settle(recipe, **theta_options(recipe))
    dynamics, field = collocation.dynamics, new_field(collocation, chart, recipe, states)
    count = budget.iterations(_GRAM_FLOPS, _GRAM_POINTS, chart.model.num_parameters, 2, _MOST_GRAMS)
    some = states.take(slice(None, None, max(1, len(states.s) // count)))
    theta = some._replace(s=chart.theta(some.s).flatten(1))
    gram, p, q, _ = moments(dynamics, theta, collocation.points.part(0, _GRAM_POINTS), True, False)
    assert gram is not None
    gram, p, left = gram.mean(0), p.mean(0).view(chart.fields, -1), q.mean()
    if recipe.warm_start:
        drift = solve_velocity(dynamics, gram, p)
        field.drift.copy_(chart.coordinates(chart.anchor + drift[None])[0])
        left = (left - (drift * p).sum()).abs()
    field.output_scale.copy_((left / gram.diagonal(dim1=1, dim2=2).sum()).sqrt())
    return new_setup(collocation, chart, field, recipe, states, **extras)


def reduce_as_the_paper(
    collocation: Collocation, recipe: Recipe, progress: bool, thetas: ThetaSet | None = None
) -> Setup:
    """`thetas` are those of a sample set, if there is one."""
    dynamics, seed, stored = collocation.dynamics, collocation.seed, thetas is not None
    if thetas is None and recipe.sampler == "cube":
        thetas = cube(dynamics, collocation.device)
    elif thetas is None:
        thetas = balls(collocation, recipe.centres, recipe.radius, seed, recipe.effort, progress)
    chart = LinearChart.identity(dynamics.model, dynamics.fields, thetas.anchor)
    extras, rng = {"centres": thetas.centres, "coefficients": thetas.mu}, generator(seed, "thetas")
    seen = [
        thetas.draw(dynamics, _SEEN, rng),
        thetas.starts(dynamics, 0, max(2, len(thetas.centres)), rng),
    ]
    if recipe.loss == "l1+l2" and not stored:
        points = collocation.resized(marching_points(dynamics.model)).points
        visited, velocities = [], []
        with progress_bar("trajectories", recipe.trajectories, progress) as bar:
            for n in range(recipe.trajectories):
                start = thetas.starts(dynamics, n, 1, rng)
                states, found = trajectory(dynamics, start, points, _TRAJECTORY_STEPS)
                assert found.velocity is not None
                sound = found.velocity.isfinite().all(1)
                visited.append(states.take(sound))
                velocities.append(found.velocity[sound])
                bar.update()
        extras |= zip(("path_s", "path_t", "path_coefficients"), States.join(visited), strict=True)
        extras["path_velocity"] = torch.cat(velocities)
    recipe = dataclasses.replace(recipe, radius=thetas.radius or recipe.radius)
    return _setup(collocation, chart, recipe, in_chart(chart, States.join(seen)), **extras)
