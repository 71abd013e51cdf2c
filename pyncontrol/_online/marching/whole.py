"""Solving for one initial value on a model of terms, with all times fitted at once.

Steps in time would each solve for every site's parameters apart, and there are thousands of them.
One field that all sites share takes far fewer points. So this is the training of an operator, for
a family of one member.
"""

import functools
import time
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._backend import soap_for
from ..._control import path_loss
from ..._control.blueprint import Blueprint
from ..._control.steady_loss import loss_for
from ..._problem.dynamics import Dynamics
from ..._problem.initial.collocation import Collocation, InitialValues
from ..._problem.initial.request import Request, Source, call_anyhow
from ..._problem.members import Members
from ..._problem.samples import Samples
from ..._runtime import generator, say
from ..trajectory import ChartTrajectory

_STEPS, _USUAL_TOLERANCE, _LEAST_STEPS, _MOST_STEPS = 4000, 1e-3, 300, 40_000
_ROUND, _WARM_UP, _WIDTH, _DEPTH = 100, 100, 64, 3


def _values(source: Source, member: int, t: float, x: Tensor) -> Tensor:
    """Returns one member of a source at the points [N,d]."""
    if isinstance(source, Members):
        return source.copy(slice(member, member + 1))(x, t).flatten()
    assert not isinstance(source, Samples)
    rows = torch.atleast_2d(call_anyhow(source, x.double()))
    return rows[member % len(rows)]


def _start(
    dynamics: Dynamics,
    sources: Sequence[Source],
    member: int,
    rng: torch.Generator,
    x: Tensor,
    _: Tensor,
    mu: Tensor,
) -> tuple[Tensor, Tensor]:
    """Is a `Start`. If any field has samples, random ones of theirs replace the points."""
    data = {k: source for k, source in enumerate(sources) if isinstance(source, Samples)}
    known: dict[int, Tensor] = {}
    if data:
        first, *others = data.values()
        if not all(other.x.equal(first.x) for other in others):
            raise ValueError(
                "on a Space, the fields' samples must have the same points; or use a pc.ResNet"
            )
        picks = torch.randint(len(first.x), x.shape[:2], generator=rng, device="cpu").flatten()
        rows = {k: torch.atleast_2d(source.values).cpu() for k, source in data.items()}
        known = {k: own[member % len(own), picks] for k, own in rows.items()}
        x = first.x.cpu()[picks].to(x).view_as(x)
    fields = (
        known[k] if k in known else _values(source, member, dynamics.start, x.flatten(0, 1))
        for k, source in enumerate(sources)
    )
    g = torch.stack(
        [
            own.to(x).view(x.shape[:2]) / unit
            for own, unit in zip(fields, dynamics.units, strict=True)
        ],
        1,
    )
    return x, dynamics.less_data(g, x, mu)


def fit_trajectory(
    collocation: Collocation,
    request: Request,
    member: int,
    initial: InitialValues,
    tolerance: float,
    deadline: float,
    reached: Callable[[float], object],
    progress: bool,
) -> tuple[ChartTrajectory, Collocation]:
    """Returns the trajectory of one member of the request, which `initial` holds alone, and the
    collocation that has its model and its points."""
    dynamics, mu, rng = collocation.dynamics, initial.mu, generator(collocation.seed, "whole")
    c = initial.coefficients
    if c is None:  # the family's coefficients say nothing of this g
        c = mu.new_tensor([[sum(ends) / 2 for ends in dynamics.family.ends.values()]])
    start = functools.partial(_start, dynamics, request.sources, member, rng)
    blueprint = Blueprint(dynamics, request.sources, start, (c, mu), rng)
    say(str(blueprint), progress and not member)
    chart, field = blueprint.chart_and_field(_WIDTH, _DEPTH, mu.device)
    loss = loss_for(blueprint.dynamics, chart, field, blueprint.plan, start)

    def draw(count: int) -> Sequence[Tensor]:
        return c.expand(count, -1), mu.expand(count, -1)

    optimiser = soap_for(weights := [*chart.parameters(), *field.parameters()])
    usual = _STEPS * path_loss.effort(dynamics)
    steps = round(min(max(usual * _USUAL_TOLERANCE / tolerance, _LEAST_STEPS), _MOST_STEPS))
    first, began = 0, time.monotonic()
    while first < steps:
        losses = loss.losses(min(_ROUND, steps - first), draw, rng, first / steps)
        for step, each in enumerate(losses, first):
            with torch.enable_grad():
                each().backward()
            rise = min(1, (step + 1) / _WARM_UP)
            optimiser.step(blueprint.learning_rate * rise * path_loss.decay(step / steps))
            for own in weights:
                own.grad = None
        first, now = step + 1, time.monotonic()
        reached(dynamics.horizon * first / steps)
        steps = int(min(steps, first + max(0, deadline - now) * first / (now - began)))
    chart.freeze()
    field.freeze()
    dynamics = blueprint.dynamics.changed(measure=loss.reach(*draw(blueprint.plan.batch)))
    rollout = field.roll_out(chart.encode(c, mu), mu, dynamics.horizon, blueprint.plan.steps, "rk4")
    return ChartTrajectory(dynamics, chart, rollout), collocation.with_dynamics(dynamics)
