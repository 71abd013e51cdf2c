"""Everything before the first step of Adam: the chart, and a control field to start from."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from .._points import Quadrature
from .._posing.initial import Initial, Reader, draw
from .._posing.problem import Problem
from .._runtime import generator, progress_bar, warn
from .._solving.chart import Chart
from .._solving.explicit import solve_velocity
from .._solving.field import ControlField, Layout
from .._solving.fitter import Fitter
from .._solving.integrators import Rollout
from .._solving.local import LocalNetwork
from .._solving.marching import marching_points
from .._solving.operator import Operator
from .._solving.region import Region
from .anchoring import family_space
from .head_space import HeadSpace
from .recipe import Recipe
from .thetas import States, ThetaSet, balls, cube, moments, trajectory
from .warm_start import warm_start

_LEAST_ACCURACY = 1e-4
_FULL_CHART_STEPS = 8
_TRAJECTORY_STEPS = 20


class Setup(NamedTuple):
    """What a checkpoint keeps, and the first process sends to the others."""

    operator: Operator
    recipe: Recipe  # with every choice made
    extras: dict[str, Tensor]  # an "accuracy" to stop at; or the paper's "centres", and "path_*"

    def theta_set(self) -> ThetaSet:
        anchor, extras = self.operator._chart.anchor, self.extras
        return ThetaSet(anchor, extras["centres"], extras["coefficients"], self.recipe.radius)


def along(rollout: Rollout, coefficients: Tensor, most: int = 32) -> States:
    """A rollout's finite states, at up to about `most` of its times."""
    stride = max(1, len(rollout.times) // most)
    states = rollout.states[::stride]
    times = states.new_tensor(rollout.times[::stride]).repeat_interleave(states.shape[1])
    every = States(states.flatten(0, 1), times, coefficients.repeat(len(states), 1))
    return every.take((rollout.roughness < 1).repeat(len(states)))


def prepare(
    problem: Problem,
    recipe: Recipe,
    seed: int,
    device: torch.device,
    progress: bool,
    stored: ThetaSet | None = None,
) -> Setup:
    """`stored` is where a sample set's θ came from, when training reads one."""
    reader = Reader(problem, seed, device)
    if stored or recipe.paper:
        return _on_theta(reader, recipe, seed, progress, stored)
    count = max(256, problem.model._head_size)
    members = draw(reader, count, generator(seed, "members"))
    if members.theta is not None and recipe.chart != "head":
        return _unanchored(reader, members, recipe, seed)
    return _anchored(reader, members, recipe, seed, progress)


def _settle(recipe: Recipe, **choices: object) -> Recipe:
    left = {name: value for name, value in choices.items() if getattr(recipe, name) is None}
    return dataclasses.replace(recipe, **left)  # type: ignore[arg-type]


def _operator(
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
    region = Region.around(torch.cat([states.s, states.coefficients], 1))
    return Operator(problem, chart, field, region, recipe.rollout_steps, recipe.integrator, seed)


def _anchored(reader: Reader, members: Initial, recipe: Recipe, seed: int, progress: bool) -> Setup:
    problem, known = reader.problem, members.coefficients
    cutoff = 1e-4 if recipe.chart == "full" else 1e-8  # a full chart trains in float32
    space, error = family_space(reader, members, seed, recipe.effort, cutoff, progress)
    if error > 0.05 or space.shortfall > 0.25 + 20 * error:
        warn(
            f"one trunk of {problem.model} holds the family poorly: its fit error is {error:.1%}, "
            f"and the PDE may add {space.shortfall:.0%}. Use a wider model, or pc.march"
        )
    states, fields = along(space.rollout, known), problem._dynamics.fields
    full, size = recipe.chart == "full", states.s.shape[1]
    chart = (
        _full_chart(problem, space, states) if full else Chart(problem.model, fields, *space[:2])
    )
    # A network alone learns the stiffest rates only roughly, so its steps need room.
    steps = (len(space.rollout.times) - 1) * (2 if recipe.warm_start is False else 1)
    recipe = _settle(
        recipe,
        warm_start=True,
        rollout_steps=max(steps, 8) if recipe.integrator == "rk4" else 50 * steps,
        width=128 if size <= 64 else 256,
        depth=3,
        batch=64 if full else 256,
        learning_rate=3e-3,
    )
    # The field need not be much more accurate than the functions that it moves.
    accuracy = max(_LEAST_ACCURACY, 0.1 * min(space.shortfall, 0.1))
    warm = (
        warm_start(space.galerkin, states, problem.horizon, accuracy, seed)
        if recipe.warm_start
        else ()
    )
    padded = states._replace(s=chart.from_heads(states.s.unflatten(1, (fields, -1))))
    operator = _operator(problem, chart, recipe, seed, padded, *warm)
    sample = slice(None, None, max(1, len(states.s) // 512))
    start = operator._field.fitted(*padded.take(sample)).unflatten(1, (fields, -1))
    left = space.galerkin(*states.take(sample)) - start[..., : space.galerkin.rank].flatten(1)
    floor = (1e-3 if full else 1e-9) * states.s.square().mean().sqrt() / problem.horizon
    operator._field.output_scale.copy_(left.square().mean().sqrt() + floor)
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


def _unanchored(reader: Reader, members: Initial, recipe: Recipe, seed: int) -> Setup:
    """For a family that is given as θ, and so shares no trunk."""
    problem, known = reader.problem, members.coefficients
    chart = Chart.identity(problem.model, len(members.fields), cube(problem, reader.device).anchor)
    starts = States(Fitter(reader, chart, seed).fit(members)[0], 0 * members.norm, known)
    recipe = _settle(recipe, warm_start=True, learning_rate=3e-3)
    recipe = _settle_for_theta(recipe)
    times = torch.linspace(0, problem.horizon, len(known)).to(known)
    spread_out = starts._replace(t=times)
    operator = _operator(problem, chart, recipe, seed, spread_out)
    _start_on_theta(operator, reader, spread_out, bool(recipe.warm_start))
    return Setup(operator, recipe, {"accuracy": known.new_tensor(_LEAST_ACCURACY)})


def _settle_for_theta(recipe: Recipe) -> Recipe:
    steps = _FULL_CHART_STEPS if recipe.integrator == "rk4" else 200
    return _settle(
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


def _on_theta(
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
    operator = _operator(problem, chart, recipe, seed, states)
    _start_on_theta(operator, reader, states, bool(recipe.warm_start))
    return Setup(operator, recipe, extras)


def in_chart(chart: Chart, states: States) -> States:
    """From states whose s is θ."""
    return states._replace(s=chart.coordinates(states.s.unflatten(1, (chart.fields, -1))))
