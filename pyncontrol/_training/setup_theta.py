"""The set-ups in which V acts on θ itself."""

import dataclasses

import torch

from .._posing.initial import Initial, Reader
from .._runtime import generator, progress_bar
from .._solving.chart import Chart
from .._solving.explicit import solve_velocity
from .._solving.marching import marching_points
from .._solving.operator import Operator
from .recipe import Recipe
from .setup import LEAST_ACCURACY, Setup, in_chart, new_operator, settle
from .thetas import States, ThetaSet, balls, cube, moments, trajectory

_FULL_CHART_STEPS = 8
_TRAJECTORY_STEPS = 20


def unanchored(reader: Reader, members: Initial, recipe: Recipe, seed: int) -> Setup:
    """For a family that is given as θ, and so shares no trunk."""
    problem, known = reader.problem, members.coefficients
    assert members.theta is not None
    chart = Chart.identity(problem.model, len(members.fields), 0 * members.theta[0, 0])
    starts = States(chart.coordinates(members.theta), 0 * members.norm, known)
    recipe = settle(recipe, warm_start=True, learning_rate=3e-3)
    recipe = _settle_for_theta(recipe)
    times = torch.linspace(0, problem.horizon, len(known)).to(known)
    spread_out = starts._replace(t=times)
    operator = new_operator(problem, chart, recipe, seed, spread_out)
    _start_on_theta(operator, reader, spread_out, bool(recipe.warm_start))
    return Setup(operator, recipe, {"accuracy": known.new_tensor(LEAST_ACCURACY)})


def _settle_for_theta(recipe: Recipe) -> Recipe:
    steps = _FULL_CHART_STEPS if recipe.integrator == "rk4" else 200
    return settle(
        recipe,
        warm_start=False,
        rollout_steps=steps,
        width=128,
        depth=3,
        batch=64,
        learning_rate=1e-3,
    )


def _start_on_theta(operator: Operator, reader: Reader, states: States, warm: bool) -> None:
    """Scales the network's output; if `warm`, the drift gets the constant of least loss."""
    problem, chart = operator.problem, operator._chart
    count = max(2, min(32, int(3e8 / problem.model.num_parameters**2)))
    some = states.take(slice(None, None, max(1, len(states.s) // count)))
    theta = some._replace(s=chart.theta(some.s).flatten(1))
    gram, p, q, _ = moments(problem, theta, reader.points.part(0, 1024), True, False)
    assert gram is not None
    gram, p = gram.mean(0), p.mean(0).view(chart.fields, -1)
    left = q.mean()
    if warm:
        drift = solve_velocity(problem._dynamics, gram, p)
        operator._field.drift.copy_(chart.coordinates(chart.anchor + drift[None])[0])
        left = (left - (drift * p).sum()).abs()
    trace = gram.diagonal(dim1=1, dim2=2).sum()
    operator._field.output_scale.copy_((left / trace).sqrt())


def papers(
    reader: Reader, recipe: Recipe, seed: int, progress: bool, stored: ThetaSet | None
) -> Setup:
    """The paper's recipe: V on θ itself."""
    problem = reader.problem
    if stored:
        thetas = stored
    elif recipe.sampler == "cube":
        thetas = cube(problem, reader.device)
    else:
        thetas = balls(reader, recipe.centres, recipe.radius, seed, recipe.effort, progress)
    chart = Chart.identity(problem.model, problem._dynamics.fields, thetas.anchor)
    extras = {"centres": thetas.centres, "coefficients": thetas.coefficients}
    rng = generator(seed, "thetas")
    seen = [
        thetas.draw(problem, 512, rng),
        thetas.starts(problem, 0, max(2, len(thetas.centres)), rng),
    ]
    if recipe.loss == "l1+l2" and not stored:
        points = Reader(problem, seed, reader.device, marching_points(problem)).points
        paths, velocities = [], []
        with progress_bar("trajectories", recipe.trajectories, progress) as bar:
            for n in range(recipe.trajectories):
                start = thetas.starts(problem, n, 1, rng)
                states, found = trajectory(problem, start, points, _TRAJECTORY_STEPS)
                assert found.velocity is not None
                sound = found.velocity.isfinite().all(1)
                paths.append(states.take(sound))
                velocities.append(found.velocity[sound])
                bar.update()
        extras |= dict(
            zip(("path_s", "path_t", "path_coefficients"), States.join(paths), strict=True)
        )
        extras["path_velocity"] = torch.cat(velocities)
    states = in_chart(chart, States.join(seen))
    recipe = dataclasses.replace(_settle_for_theta(recipe), radius=thetas.radius or recipe.radius)
    operator = new_operator(problem, chart, recipe, seed, states)
    _start_on_theta(operator, reader, states, bool(recipe.warm_start))
    return Setup(operator, recipe, extras)
