"""How u_θ varies between the times at which it was computed."""

import abc
import functools
import math
from collections.abc import Callable, Sequence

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


class Trajectory(abc.ABC):
    """B members' fields over time. Past its last time, one that broke off is NaN."""

    times: list[float]
    missed = 0.0  # by the fits of its steps: summed, each relative to the solution

    @abc.abstractmethod
    def on(self, x: Tensor, needs: Sequence[Need], native: bool = True) -> tuple[Reading, Rate]:
        """Functions of t that give the needs at the points x, and the exact ∂u/∂t [B,K,N].
        Unless `native`, they have derivatives of every order."""

    @abc.abstractmethod
    def members(self, chosen: Tensor) -> "Trajectory":
        """The same for some of the members."""

    def theta(self, t: float) -> Tensor:
        """[B,K,m], if the solution is the model at some θ between the steps too."""
        raise NotImplementedError


class ChartTrajectory(Trajectory):
    """Cubic Hermite interpolation of the chart's coordinates."""

    def __init__(self, dynamics: Dynamics, chart: Coordinates, rollout: Rollout) -> None:
        self.dynamics, self.chart, self.rollout = dynamics, chart, rollout
        self.times = rollout.times

    def theta(self, t: float) -> Tensor:
        return self.chart.theta(self.rollout.at(t)[0])

    def members(self, chosen: Tensor) -> "ChartTrajectory":
        return ChartTrajectory(self.dynamics, self.chart, self.rollout.members(chosen))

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
            s, slope = state(t)
            return by_field(backend.moving(chart.theta(s), chart.tangent(s, slope), x, ())[1])

        return lambda t: backend.values(self.theta(t), x, needs), rate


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
        def node(n: int) -> Values:
            return backend_of(self.dynamics.model, native).values(self.thetas[n], x, needs)

        def combined(t: float, which: int, need: Need) -> Tensor:
            if t > self.times[-1] or not self.orders:
                return node(0)[need] * (1 if t == 0 else math.nan)
            n = interval(self.times, t)
            used = range(n + 1 - self.orders[n], n + 2)
            weights = lagrange([self.times[j] for j in used], t)[which]
            return blend(weights, [node(j)[need] for j in used])

        fields = range(self.dynamics.fields)
        return (
            lambda t: {need: combined(t, 0, need) for need in needs},
            lambda t: by_field([combined(t, 1, (k, _forms.VALUE)) for k in fields]),
        )
