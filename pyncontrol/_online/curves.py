"""A solution at one point and one time, in plain torch operations with no branch on a value. So
`torch.vmap` gives each point a time of its own, and a trace gives a module."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._control.base import Coordinates
from .._devices import constant
from .._models.base import Model
from .._numerics.grading import Grading
from .._numerics.integrators import Rollout, steps_of
from .._problem.dynamics import Dynamics
from .._problem.obstacle import SAME_TIME

# From one member's knots, a point [d] and the time [1] since g, it gives one field of u_θ as [1].
Curve = Callable[[Tensor, Tensor, Tensor], Tensor]
Answer = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]  # of x [d], t [], the knots and μ [C]


def _interval(times: Sequence[float], like: Tensor) -> Callable[[Tensor], Tensor]:
    """Returns a function that finds the interval [1] of a time. A date belongs to the earlier."""
    inner = like.new_tensor(times[1:-1]) + SAME_TIME * times[-1]
    return lambda t: (t > inner).sum(0, True)


def knots_of(rollout: Rollout) -> Tensor:
    """Returns the knots [B,T,2,n] that a chart's curve reads."""
    return torch.stack([rollout.states, rollout.velocities], 2).transpose(0, 1)


def chart_curve(
    chart: Coordinates, times: list[float], grading: Grading, field: int, like: Tensor
) -> Curve:
    steps, rows, find = steps_of(times), [], _interval(times, like)
    for n in range(len(times) - 1):
        start = times[first := n - n % (steps + 1)]
        span = times[first + steps] - start
        a, b = (grading.inverse(min(1, (t - start) / span)) for t in times[n : n + 2])
        rows.append([start, span, a, b - a, *((b - a) * span * grading.slope(r) for r in (a, b))])
    table, model = like.new_tensor(rows or [[math.nan] * 6]), chart.model.of_field(field)

    def curve(knots: Tensor, x: Tensor, t: Tensor) -> Tensor:
        start, span, place, length, first, last = table.index_select(0, n := find(t)).unbind(1)
        r = (grading.inverse((t - start) / span) - place) / length
        q, ends = 1 - r, knots.index_select(0, torch.cat([n, n + bool(rows)])).flatten(0, 1)
        weights = q * q * (1 + 2 * r), first * r * q * q, r * r * (1 + 2 * q), -last * q * r * r
        return model.evaluate(
            chart.theta((torch.stack(weights) * ends).sum(0, True))[0, field], x[None]
        )

    return curve


def blended_curve(
    model: Model, times: list[float], orders: list[int], field: int, like: Tensor
) -> Curve:
    """Its knots are θ [T,K,m]. Each factor of a Lagrange weight is a + b·t."""
    size, find, own = max(orders, default=0) + 1, _interval(times, like), model.of_field(field)
    places = torch.zeros(max(len(orders), 1), size, dtype=torch.long, device="cpu")
    factors = torch.zeros(2, *places.shape, size, dtype=torch.float64, device="cpu")
    for n, order in enumerate(orders):
        used = range(n + 1 - order, n + 2)
        places[n, : len(used)], factors[0, n, : len(used)] = torch.tensor(used), 1
        for j, k in ((j, k) for j in used for k in used if times[j] != times[k]):
            gap = times[j] - times[k]
            factors[:, n, j - used[0], k - used[0]] = factors.new_tensor([-times[k], 1]) / gap
    places, factors = places.to(like.device), factors.to(like)

    def curve(knots: Tensor, x: Tensor, t: Tensor) -> Tensor:
        a, b = factors.index_select(1, n := find(t))[:, 0]
        weights = math.prod((a + b * t).unbind(1))
        thetas = knots[:, field].index_select(0, places.index_select(0, n)[0])
        return (weights * torch.cat([own.evaluate(theta, x[None]) for theta in thetas])).sum(
            0, True
        )

    return curve


def answer(dynamics: Dynamics, curve: Curve, field: int, last: float) -> Answer:
    """Returns the user's field at the user's time. It is NaN before g, and after the time `last`
    since g."""
    slack, obstacle = SAME_TIME * dynamics.horizon, dynamics.stated_obstacle

    def value(x: Tensor, t: Tensor, knots: Tensor, mu: Tensor) -> Tensor:
        t = dynamics.horizon - t[None] if dynamics.terminal else t[None]
        t = t.clamp(last, last) if dynamics.steady else t
        u = curve(knots, x, t)[None]
        if dynamics.boundary:
            u = u + dynamics.boundary.value(x[None], t, mu[None])[:, field]
        u = dynamics.units[field] * u
        if obstacle:
            kept = obstacle.clipped(u, x[None], t, mu[None])
            holds = ((t - constant(obstacle.dates or [], t)).abs() <= slack).sum() > 0
            u = kept if obstacle.dates is None else torch.where(holds, kept, u)
        return torch.where((t >= -slack) & (t <= last + slack), u[0], math.nan)[0]

    return value


def over_points_and_members(function: Callable[..., Any]) -> Callable[..., Any]:
    """Maps a function with an answer's arguments to results [B,N,...]."""
    return torch.vmap(torch.vmap(function, (0, 0, None, None)), (None, None, 0, 0))
