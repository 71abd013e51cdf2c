"""Obstacles: levels that the solution does not cross, at all times or on given dates.

At all times the solution has min(u_t - F, λ(u - level)) = 0. That holds for any λ > 0, so it is no
penalty: λ only weighs the two kinds of error. On a date, u is replaced by max(u, level).

That residual alone would let u leap off the level at no cost. So the second term also has the rate
at which u - level rises, which leaves the solutions as they are.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._equations.pde import Bound
from .._equations.ranges import by_label
from .._equations.residual import Inputs, Residual
from .._expressions import graph
from .._expressions.build import build
from .._expressions.graph import Node
from .._expressions.program import Program
from .._expressions.syntax import Syntax
from .._forms import VALUE, Values

_WEIGHT = 8.0  # λ times the horizon
SAME_TIME = 1e-6  # of the horizon; a float32 time may miss a date by less
_MOST_DATES = 1024


def read_obstacle(given: Any, dim: int, names: Mapping[str, Any]) -> Bound:
    if not isinstance(given, str):
        given = repr(_checks.real("obstacle, unless it is an expression,", given))
    try:
        return Bound(build(Syntax(given, (), names), dim, (), names), 1.0)
    except ValueError as error:
        raise ValueError(f"the obstacle, {error}") from None


def read_dates(given: Any, horizon: float) -> tuple[float, ...]:
    """Returns a user's exercise times in rising order, each once."""
    times = _checks.tensor("exercise_times", given).detach().double().flatten()
    _checks.finite("exercise_times", times)
    _checks.integer("the number of exercise_times", len(times), 1, _MOST_DATES)
    found, slack = list[float](), SAME_TIME * horizon
    for t in sorted(times.tolist()):
        if not -slack <= t <= horizon + slack:
            raise ValueError(
                f"exercise_times has the date {t:g}, but they must lie from 0 to the horizon "
                f"{horizon:g}"
            )
        t = 0.0 if t <= slack else horizon if t >= horizon - slack else t
        found += [t] * (not found or t - found[-1] > slack)
    return tuple(found)


class Obstacle:
    """The bounds of one field, in the time since g. They hold on the `dates`, or else always.
    `labels` name the columns of μ."""

    def __init__(
        self,
        bounds: Sequence[Bound],
        dates: Sequence[float] | None,
        horizon: float,
        labels: Sequence[str],
    ) -> None:
        self.bounds, self.dates, self.weight = bounds, dates, _WEIGHT / horizon
        self._horizon, self._labels = horizon, list(labels)
        self._levels = Program([bound.level for bound in bounds])

    def less(self, unit: float, data: Node) -> "Obstacle":
        """Returns the obstacle of the field over that unit, less the boundary data."""
        levels = (graph.combine([(1 / unit, own.level), (-1.0, data)]) for own in self.bounds)
        bounds = [own._replace(level=n) for own, n in zip(self.bounds, levels, strict=True)]
        return Obstacle(bounds, self.dates, self._horizon, self._labels)

    def snapped(self, t: float) -> float:
        """Returns the date that this time stands for, or else the time."""
        return next((d for d in self.dates or () if abs(d - t) <= SAME_TIME * self._horizon), t)

    def holds(self, t: float) -> bool:
        return self.dates is None or t in self.dates

    def levels(self, x: Tensor, t: Tensor, mu: Tensor) -> list[tuple[Tensor, float]]:
        """Returns each level, which broadcasts to [B,N], with its sign. t is [B]."""
        found = self._levels(x, t.to(x)[:, None], coefficient=by_label(self._labels, mu.to(x)))
        return [(level, bound.sign) for level, bound in zip(found, self.bounds, strict=True)]

    def clipped(self, u: Tensor, x: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        """Returns the values [B,N], moved to the right side of each level."""
        for level, sign in self.levels(x, t, mu):
            u = torch.where(sign * (u - level) < 0, level.to(u), u)
        return u

    def complement(
        self, gap: Tensor, u: Tensor, x: Tensor, t: Tensor, mu: Tensor, weight: float = 0.0
    ) -> Tensor:
        """Returns min(gap, λ·(u - level)) as [B,N], or the max for an upper level. `weight` is
        another λ."""
        for level, sign in self.levels(x, t, mu):
            other = (weight or self.weight) * (u - level)
            gap = torch.where(sign * (gap - other) > 0, other, gap)
        return gap

    def _imposed(self, gap: Node) -> Node:
        def where_positive(test: Node, a: Node, b: Node) -> Node:
            return graph.where(graph.apply("step", test), a, b)

        for level, (_, sign, _) in zip(self._levels.roots, self.bounds, strict=True):
            rate = graph.subtract(graph.leaf("rate", 0), graph.partial(level, "t"))
            rise = where_positive(graph.combine([(sign, rate)]), rate, graph.ZERO)
            height = graph.subtract(graph.leaf("field", (0, VALUE)), level)
            other = graph.combine([(self.weight, height), (1.0, rise)])
            gap = where_positive(graph.combine([(sign, gap), (-sign, other)]), other, gap)
        return gap

    def imposed(self, residual: Residual) -> Residual:
        """Returns the residual of the problem with the obstacle, from that of u_t = F."""

        def evaluate(values: Values, rates: Tensor | None, inputs: Inputs) -> Tensor:
            assert inputs.scalars is not None
            gap, at = residual.evaluate(values, rates, inputs)[:, 0], inputs.scalars
            assert rates is not None
            leaves: dict[str, Any] = {"field": values, "rate": {0: rates[:, 0]}, "gap": {None: gap}}
            given = by_label(self._labels, at[:, 1:])
            return program(inputs.x, at[:, :1], coefficient=given, **leaves)[0][:, None]

        def rows() -> Sequence[Node] | None:
            own = residual.rows()
            return own and [self._imposed(own[0])]

        if self.dates is not None:
            return residual
        program = Program([self._imposed(graph.leaf("gap"))])
        return dataclasses.replace(residual, evaluate=evaluate, rows=rows)
