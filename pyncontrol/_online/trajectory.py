"""How u_θ varies between the times at which it was computed."""

import abc
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor

from .. import _forms
from .._control.base import Coordinates
from .._forms import Need, Values
from .._numerics.integrators import Rollout, interval
from .._numerics.polynomials import blend, lagrange
from .._problem.dynamics import Dynamics, by_field
from ..kernels._mapped import backend_of

_FEW_MEMBERS = 4  # up to this many, a pass for each costs less than the chart's basis

Reading = Callable[[float], Values]
Rate = Callable[[float], Tensor]
Nodes = tuple[Sequence[float], Tensor]  # S times, with points [N,d] for all or [S,N,d] for each
Sampled = tuple[Values, Tensor | None, Tensor]


def _for_rows(x: Tensor, members: int) -> Tensor:
    """Points as the kernels take them, for rows that run through the members at each time."""
    return x if x.ndim == 2 else x[0] if len(x) == 1 else x.repeat_interleave(members, 0)


class Trajectory(abc.ABC):
    """B members' fields over time. Past its last time, one that broke off is NaN."""

    times: list[float]
    missed = 0.0  # by the fits of its steps: summed, each relative to the solution
    precision = torch.float64  # that is enough for a coarse estimate

    @abc.abstractmethod
    def on(self, x: Tensor, needs: Sequence[Need], native: bool = True) -> tuple[Reading, Rate]:
        """Functions of t that give the needs at the points x, and the exact ∂u/∂t [B,K,N].
        Unless `native`, they have derivatives of every order."""

    @abc.abstractmethod
    def members(self, chosen: Tensor) -> "Trajectory":
        """The same for some of the members."""

    def sampled(
        self, groups: Iterable[Nodes], needs: Sequence[Need], rates: bool
    ) -> Iterator[Sampled]:
        """For each group: the needs, if asked ∂u/∂t, and the points. They have S·B rows."""
        on = functools.lru_cache(maxsize=1)(lambda x: self.on(x, needs))
        for times, x in groups:
            each = [on(x if x.ndim == 2 else x[n]) for n in range(len(times))]
            pairs = [
                (read(t), rate(t) if rates else None)
                for t, (read, rate) in zip(times, each, strict=True)
            ]
            values = {need: torch.cat([found[need] for found, _ in pairs]) for need in needs}
            slopes = [slope for _, slope in pairs if slope is not None]
            yield (
                values,
                torch.cat(slopes) if rates else None,
                _for_rows(x, len(values[needs[0]]) // len(times)),
            )

    def theta(self, t: float, lapse: Tensor | None = None) -> Tensor:
        """[B,K,m], if the solution is the model at some θ between the steps too."""
        raise NotImplementedError


class ChartTrajectory(Trajectory):
    """Cubic Hermite interpolation of the chart's coordinates."""

    def __init__(self, dynamics: Dynamics, chart: Coordinates, rollout: Rollout) -> None:
        self.dynamics, self.chart, self.rollout = dynamics, chart, rollout
        self.times, self.precision = rollout.times, chart.precision

    def theta(self, t: float, lapse: Tensor | None = None) -> Tensor:
        s, slope = self.rollout.at(t)
        theta = self.chart.theta(s)
        return theta if lapse is None else theta + lapse.to(s) * self.chart.tangent(s, slope)

    def members(self, chosen: Tensor) -> "ChartTrajectory":
        return ChartTrajectory(self.dynamics, self.chart, self.rollout.members(chosen))

    def sampled(
        self, groups: Iterable[Nodes], needs: Sequence[Need], rates: bool
    ) -> Iterator[Sampled]:
        chart, backend = self.chart, backend_of(self.chart.model)
        forms = list(dict.fromkeys([_forms.VALUE, *(form for _, form in needs)]))
        for times, points in groups:
            x = _for_rows(points, self.rollout.states.shape[1])
            s, slope = self.rollout.at_each(times).to(x).flatten(1, 2)
            if x.ndim == 2 and (basis := chart.basis_at(x, forms)):
                s, slope = (part.unflatten(1, (chart.fields, -1)) for part in (s, slope))
                values = {(k, form): s[:, k] @ basis[form] for k, form in needs}
                yield values, slope @ basis[_forms.VALUE] if rates else None, x
                continue
            values, moved = backend.moving(
                chart.theta(s), chart.tangent(s, slope) if rates else None, x, needs
            )
            yield values, by_field(moved) if rates else None, x

    def on(self, x: Tensor, needs: Sequence[Need], native: bool = True) -> tuple[Reading, Rate]:
        chart, backend, state = self.chart, backend_of(self.chart.model, native), self.rollout.at
        forms = list(dict.fromkeys([_forms.VALUE, *(form for _, form in needs)]))
        many = len(needs) > 1 or self.rollout.states.shape[1] > _FEW_MEMBERS
        if many and (basis := chart.basis_at(x, forms)):

            def parts(t: float, which: int) -> Tensor:
                return state(t)[which].unflatten(1, (chart.fields, -1))

            return (
                lambda t: {(k, form): parts(t, 0)[:, k] @ basis[form] for k, form in needs},
                lambda t: parts(t, 1) @ basis[_forms.VALUE],
            )

        def rate(t: float) -> Tensor:
            s, slope = (part.to(x) for part in state(t))
            return by_field(backend.moving(chart.theta(s), chart.tangent(s, slope), x, ())[1])

        return lambda t: backend.values(chart.theta(state(t)[0].to(x)), x, needs), rate


class BlendedTrajectory(Trajectory):
    """One member, as polynomials in t through the functions u_θ themselves, since θ may jump."""

    def __init__(
        self, dynamics: Dynamics, times: list[float], thetas: list[Tensor], orders: list[int]
    ) -> None:
        """θ is [1,K,m] at each time, and interval n has the degree orders[n]."""
        self.dynamics, self.times, self.thetas, self.orders = dynamics, times, thetas, orders

    def members(self, chosen: Tensor) -> "BlendedTrajectory":
        return self

    def on(self, x: Tensor, needs: Sequence[Need], native: bool = True) -> tuple[Reading, Rate]:
        @functools.lru_cache(maxsize=8)
        def node(n: int, asked: tuple[Need, ...]) -> Values:
            return backend_of(self.dynamics.model, native).values(self.thetas[n], x, asked)

        def combined(t: float, which: int, need: Need) -> Tensor:
            asked = tuple(needs) if need in needs else (need,)
            if t > self.times[-1] or not self.orders:
                return node(0, asked)[need] * (1 if t == 0 else math.nan)
            n = interval(self.times, t)
            used = range(n + 1 - self.orders[n], n + 2)
            weights = lagrange([self.times[j] for j in used], t)[which]
            return blend(weights, [node(j, asked)[need] for j in used])

        fields = range(self.dynamics.fields)
        return (
            lambda t: {need: combined(t, 0, need) for need in needs},
            lambda t: by_field([combined(t, 1, (k, _forms.VALUE)) for k in fields]),
        )
