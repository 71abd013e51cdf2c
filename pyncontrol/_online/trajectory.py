"""How u_θ varies between the times at which it was computed."""

import abc
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from .. import _forms
from .._backend import AnyOrderBackend, Backend, Stepped, backend_of, step_on_tensors
from .._control.base import Coordinates
from .._devices import sent
from .._equations.residual import Inputs, Read, Residual
from .._forms import Need, Values
from .._models.base import Model
from .._numerics.integrators import Rollout, interval
from .._numerics.polynomials import blend, lagrange
from .._problem.dynamics import Dynamics, by_field
from .curves import Curve, blended_curve, chart_curve, knots_of

_FEW_MEMBERS = 4  # up to this many, a pass for each costs less than the chart's basis

Reading = Callable[[float], Values]
Rate = Callable[[float], Tensor]
Nodes = tuple[Sequence[float], Tensor]  # S times, with points [N,d] for all or [S,N,d] for each
Sampled = tuple[Values, Tensor | None, Tensor]


def scalars_at(times: Sequence[float], mu: Tensor, like: Tensor) -> Tensor:
    """Returns t and μ as [S·B,1+C], in rows that run through the members at each time."""
    scalars = like.new_empty(len(times), len(mu), 1 + mu.shape[1])
    scalars[..., 0], scalars[..., 1:] = sent(times, like)[:, None], mu
    return scalars.flatten(0, 1)


def _backend(model: Model, native: bool) -> Backend:
    return backend_of(model) if native else AnyOrderBackend(model)


class Survey(NamedTuple):
    """What the coarse checks of B members read, where one pass can find it all."""

    states: np.ndarray  # [T,B,n]
    norm: np.ndarray  # [B]: of g
    fit_error: np.ndarray  # [B,1+bands]: on all the points, and then on each band
    residuals: np.ndarray  # [nodes,B,2·bands+1]: `Residual.moments` at the estimate's nodes
    sizes: np.ndarray  # [2,S,B]: the solution's mean and variance at the judged times


class Trajectory(abc.ABC):
    """B members' fields over time. Past its last time, one that broke off is NaN."""

    times: list[float]
    missed = 0.0  # by the fits of its steps: summed, each relative to the solution
    precision = torch.float64  # that is enough for a coarse estimate
    survey: Survey | None = None

    @abc.abstractmethod
    def on(self, x: Tensor, needs: Sequence[Need], native: bool = True) -> tuple[Reading, Rate]:
        """Returns functions of t that give the needs at the points x, and the exact ∂u/∂t [B,K,N].
        Unless `native`, they have derivatives of every order."""

    @abc.abstractmethod
    def members(self, chosen: Tensor) -> "Trajectory":
        """Returns the trajectory of some of the members."""

    @abc.abstractmethod
    def curve(self, field: int) -> tuple[Curve, Tensor]:
        """Returns the curve of a field, and the members' knots."""

    def values(self, x: Tensor, t: float, field: int) -> Tensor:
        """Returns one field [B,N] at the points x, which are on its device, without a graph."""
        need = field, _forms.VALUE
        return self.on(x.double(), [need])[0](t)[need]

    def sampled(
        self, groups: Iterable[Nodes], needs: Sequence[Need], rates: bool
    ) -> Iterator[Sampled]:
        """Yields, for each group, the needs, if asked ∂u/∂t, and the points. They have S·B rows."""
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
                Inputs(x).for_rows(len(values[needs[0]])).x,
            )

    def moments(
        self, residual: Residual, times: Sequence[float], x: Tensor, mu: Tensor, marks: Tensor
    ) -> Tensor:
        """Returns `Residual.moments` in S·B rows, for points x [S,N,d] at S times."""
        values, rates, points = next(self.sampled([(times, x)], residual.needs, True))
        inputs = self.completed(residual, times, Inputs(points, scalars_at(times, mu, x)))
        return residual.moments(values, rates, inputs, marks)

    def reader(self, times: Sequence[float]) -> Read:
        """Returns a reader of the S·B rows at those times."""
        return lambda x, needs: self.at_rows(times, x, needs, False)[0]

    def completed(self, residual: Residual, times: Sequence[float], inputs: Inputs) -> Inputs:
        """Returns the inputs of such rows, with the residual's means."""
        assert inputs.scalars is not None
        return residual.completed(inputs, len(inputs.scalars), self.reader(times))

    def at_rows(
        self, times: Sequence[float], x: Tensor, needs: Sequence[Need], rates: bool
    ) -> tuple[Values, Tensor | None]:
        """Returns the needs and if asked ∂u/∂t in S·B rows, each at its own points [S·B,N,d]."""
        raise NotImplementedError

    def step(
        self,
        residual: Residual,
        times: Sequence[float],
        inputs: Inputs,
        length: Tensor,
        noise: Tensor,
    ) -> Stepped:
        """Does what `Backend.step` does, for such rows."""
        values, rates = self.at_rows(times, inputs.x, residual.needs, True)
        return step_on_tensors(residual, values, rates, inputs, length, noise)

    def theta(self, t: float, lapse: Tensor | None = None) -> Tensor:
        """Returns θ [B,K,m], if the solution is the model at some θ between the steps too."""
        raise NotImplementedError


class ChartTrajectory(Trajectory):
    """Cubic Hermite interpolation of the chart's coordinates."""

    def __init__(self, dynamics: Dynamics, chart: Coordinates, rollout: Rollout) -> None:
        self.dynamics, self.chart, self.rollout = dynamics, chart, rollout
        self.times, self.precision = rollout.times, chart.precision

    def _in(self, dtype: torch.dtype) -> Rollout:
        rollout = self.rollout
        return rollout._replace(
            states=rollout.states.to(dtype), velocities=rollout.velocities.to(dtype)
        )

    def moments(
        self, residual: Residual, times: Sequence[float], x: Tensor, mu: Tensor, marks: Tensor
    ) -> Tensor:
        inputs, backend = Inputs(x, scalars_at(times, mu, x)), backend_of(self.chart.model)
        return backend.moments(residual, *self._moving(times, x.dtype), inputs, marks)

    def at_rows(
        self, times: Sequence[float], x: Tensor, needs: Sequence[Need], rates: bool
    ) -> tuple[Values, Tensor | None]:
        theta, v = self._moving(times, x.dtype)
        values, moved = backend_of(self.chart.model).moving(theta, v if rates else None, x, needs)
        return values, by_field(moved) if rates else None

    def step(
        self,
        residual: Residual,
        times: Sequence[float],
        inputs: Inputs,
        length: Tensor,
        noise: Tensor,
    ) -> Stepped:
        moving = self._moving(times, inputs.x.dtype)
        return backend_of(self.chart.model).step(residual, *moving, inputs, length, noise)

    def _moving(self, times: Sequence[float], dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Returns θ and its velocity in S·B rows."""
        s, slope = self._in(dtype).at_each(times).flatten(1, 2)
        return self.chart.theta(s), self.chart.tangent(s, slope)

    def theta(self, t: float, lapse: Tensor | None = None) -> Tensor:
        s, slope = self.rollout.at(t)
        theta = self.chart.theta(s)
        return theta if lapse is None else theta + lapse.to(s) * self.chart.tangent(s, slope)

    def curve(self, field: int) -> tuple[Curve, Tensor]:
        knots, grading = knots_of(self.rollout), self.rollout.grading
        return chart_curve(self.chart, self.times, grading, field, knots), knots

    def members(self, chosen: Tensor) -> "ChartTrajectory":
        return ChartTrajectory(self.dynamics, self.chart, self.rollout.members(chosen))

    def sampled(
        self, groups: Iterable[Nodes], needs: Sequence[Need], rates: bool
    ) -> Iterator[Sampled]:
        chart, backend = self.chart, backend_of(self.chart.model)
        forms = list(dict.fromkeys([_forms.VALUE, *(form for _, form in needs)]))
        for times, points in groups:
            s, slope = self._in(points.dtype).at_each(times).flatten(1, 2)
            x = Inputs(points).for_rows(len(s)).x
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
        chart, backend, state = self.chart, _backend(self.chart.model, native), self.rollout.at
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
        """θ is [1,K,m] at each time, and interval n has the degree orders[n]. Where the solution
        jumps, a time comes twice."""
        self.dynamics, self.times, self.thetas, self.orders = dynamics, times, thetas, orders

    def extend(self, later: "BlendedTrajectory") -> None:
        """Appends a trajectory that begins where this one ends."""
        self.times += later.times
        self.thetas += later.thetas
        self.orders += [1, *later.orders]
        self.missed += later.missed

    def curve(self, field: int) -> tuple[Curve, Tensor]:
        knots = torch.stack(self.thetas, 1)
        return blended_curve(self.dynamics.model, self.times, self.orders, field, knots), knots

    def members(self, chosen: Tensor) -> "BlendedTrajectory":
        return self

    def _blend(self, t: float) -> tuple[Sequence[int], tuple[list[float], list[float]]]:
        """Returns the steps whose functions make the solution at t, with their weights in it and in
        its rate."""
        if t > self.times[-1] or not self.orders:
            weights = [1.0 if t == 0 else math.nan]
            return [0], (weights, weights)
        n = interval(self.times, t)
        used = range(n + 1 - self.orders[n], n + 2)
        return used, lagrange([self.times[j] for j in used], t)

    def at_rows(
        self, times: Sequence[float], x: Tensor, needs: Sequence[Need], rates: bool
    ) -> tuple[Values, Tensor | None]:
        blends = [self._blend(t) for t in times]
        counts = [len(used) for used, _ in blends]
        theta = torch.cat([self.thetas[j] for used, _ in blends for j in used]).to(x)
        points = torch.cat([own.expand(n, -1, -1) for own, n in zip(x, counts, strict=True)])
        found = backend_of(self.dynamics.model).values(theta, points, needs)
        weights = sent(scipy.linalg.block_diag(*(own for _, own in blends)).tolist(), x)
        values = {need: weights[::2] @ own for need, own in found.items()}
        if not rates:
            return values, None
        slopes = weights[1::2] @ self.dynamics.field_values(found).flatten(1)
        return values, slopes.view(len(x), -1, x.shape[1])

    def on(self, x: Tensor, needs: Sequence[Need], native: bool = True) -> tuple[Reading, Rate]:
        @functools.lru_cache(maxsize=8)
        def node(n: int, asked: tuple[Need, ...]) -> Values:
            return _backend(self.dynamics.model, native).values(self.thetas[n], x, asked)

        def combined(t: float, which: int, need: Need) -> Tensor:
            asked = tuple(needs) if need in needs else (need,)
            used, weights = self._blend(t)
            return blend(weights[which], [node(j, asked)[need] for j in used])

        fields = range(self.dynamics.fields)
        return (
            lambda t: {need: combined(t, 0, need) for need in needs},
            lambda t: by_field([combined(t, 1, (k, _forms.VALUE)) for k in fields]),
        )
