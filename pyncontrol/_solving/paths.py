"""How u_θ varies between the times at which it was computed."""

import abc
import bisect
import functools
import math
from collections.abc import Callable, Sequence

from torch import Tensor

from .. import _forms
from .._forms import Need, Values
from .._posing.dynamics import Dynamics, by_field
from .chart import Chart
from .integrators import Rollout

Reading = Callable[[float], Values]
Rate = Callable[[float], Tensor]


class Path(abc.ABC):
    """B members' fields over time. Past its last time, a path that broke off is NaN."""

    times: list[float]
    missed = 0.0  # by the fits of its steps: summed, each relative to the solution

    @abc.abstractmethod
    def on(self, x: Tensor, needs: Sequence[Need]) -> tuple[Reading, Rate]:
        """Functions of t that give the needs at the points x, and the exact ∂u/∂t [B,K,N]."""

    @abc.abstractmethod
    def members(self, chosen: Tensor) -> "Path":
        """The same for some of the members."""

    def _interval(self, t: float) -> int:
        return max(0, min(bisect.bisect_left(self.times, t) - 1, len(self.times) - 2))


class ChartPath(Path):
    """Cubic Hermite interpolation of the chart's coordinates."""

    def __init__(self, dynamics: Dynamics, chart: Chart, rollout: Rollout) -> None:
        self.dynamics, self.chart, self.rollout = dynamics, chart, rollout
        self.times = rollout.times

    def members(self, chosen: Tensor) -> "ChartPath":
        times, states, slopes, rough = self.rollout
        part = Rollout(times, states[:, chosen], slopes[:, chosen], rough[chosen])
        return ChartPath(self.dynamics, self.chart, part)

    def state(self, t: float) -> tuple[Tensor, Tensor]:
        """s and ds/dt, each [B,n]."""
        _, states, slopes, _ = self.rollout
        if t == 0 or t > self.times[-1]:
            return states[0] * (1 if t == 0 else math.nan), slopes[0]
        n = self._interval(t)
        h = self.times[n + 1] - self.times[n]
        r, chord = (t - self.times[n]) / h, (states[n + 1] - states[n]) / h
        square = 3 * chord - 2 * slopes[n] - slopes[n + 1]
        cube = slopes[n] + slopes[n + 1] - 2 * chord
        s = states[n] + h * r * (slopes[n] + r * (square + r * cube))
        return s, slopes[n] + r * (2 * square + 3 * r * cube)

    def on(self, x: Tensor, needs: Sequence[Need]) -> tuple[Reading, Rate]:
        chart, backend = self.chart, self.dynamics.backend
        # On a fixed trunk the features are found once, unless a pass per member costs less.
        if not chart.full and (len(needs) > 1 or self.rollout.states.shape[1] > 4):
            forms = list(dict.fromkeys([_forms.VALUE, *(form for _, form in needs)]))
            raw = backend.features(chart.anchor, x, forms)
            features = {form: chart.basis.T @ f for form, f in zip(forms, raw, strict=True)}

            def parts(t: float, which: int) -> Tensor:
                return self.state(t)[which].unflatten(1, (chart.fields, -1))

            return (
                lambda t: {(k, form): parts(t, 0)[:, k] @ features[form] for k, form in needs},
                lambda t: parts(t, 1) @ features[_forms.VALUE],
            )

        def rate(t: float) -> Tensor:
            s, slope = self.state(t)
            # A central difference, too short to step over a kink if the model has any.
            h = (1e-6 if chart.model._smooth else 1e-10) * self.times[-1]
            ahead, behind = (backend.value(chart.theta(s + e * slope), x) for e in (h, -h))
            return (ahead - behind) / (2 * h)

        return lambda t: backend.values(chart.theta(self.state(t)[0]), x, needs), rate


def lagrange(nodes: Sequence[float], t: float) -> tuple[list[float], list[float]]:
    """The weights of a polynomial's values at the nodes in its value and its slope at t."""
    values, slopes = [], []
    for node in nodes:
        value, slope = 1.0, 0.0
        for other in nodes:
            if other != node:
                slope = (slope * (t - other) + value) / (node - other)
                value *= (t - other) / (node - other)
        values.append(value)
        slopes.append(slope)
    return values, slopes


def blend(weights: Sequence[float], parts: Sequence[Tensor]) -> Tensor:
    total = parts[0] * weights[0]
    for weight, part in zip(weights[1:], parts[1:], strict=True):
        total.add_(part, alpha=weight)
    return total


class BlendedPath(Path):
    """One member, as polynomials in t through the functions u_θ themselves, since θ may jump."""

    def __init__(
        self, dynamics: Dynamics, times: list[float], thetas: list[Tensor], orders: list[int]
    ) -> None:
        """θ is [1,K,m] at each time, and interval n has the degree orders[n]."""
        self.dynamics, self.times, self.thetas, self.orders = dynamics, times, thetas, orders

    def members(self, chosen: Tensor) -> "BlendedPath":
        return self

    def on(self, x: Tensor, needs: Sequence[Need]) -> tuple[Reading, Rate]:
        @functools.lru_cache(maxsize=8)
        def node(n: int) -> Values:
            return self.dynamics.backend.values(self.thetas[n], x, needs)

        def combined(t: float, which: int, need: Need) -> Tensor:
            if t > self.times[-1] or not self.orders:
                return node(0)[need] * (1 if t == 0 else math.nan)
            n = self._interval(t)
            used = range(n + 1 - self.orders[n], n + 2)
            weights = lagrange([self.times[j] for j in used], t)[which]
            return blend(weights, [node(j)[need] for j in used])

        fields = range(self.dynamics.fields)
        return (
            lambda t: {need: combined(t, 0, need) for need in needs},
            lambda t: by_field([combined(t, 1, (k, _forms.VALUE)) for k in fields]),
        )
