"""Marching in θ itself, along the velocity that solves Gv = p."""

import math

import torch
from torch import Tensor

from .._control.fitting import NOTHING, head_blocks
from .._control.linear_chart import LinearChart
from .._numerics.integrators import Rollout, Velocity, advance
from .._numerics.least_squares import NormalEquations
from .._numerics.levenberg import block_scale
from .._numerics.quadrature import Quadrature
from .._numerics.step_control import Attempt
from .._problem.dynamics import Dynamics
from .trajectory import ChartTrajectory

_LEAST_RIDGE, _MOST_RIDGE = 1e-7, 1e9  # relative to G's diagonal
_ROUNDINGS = 100  # of G's own dtype, that the ridge must cover
_LEAST_SHARE = 0.05  # of the tolerance, that any step may use


def solve_velocity(
    dynamics: Dynamics, gram: Tensor, p: Tensor, fastest: Tensor | None = None
) -> Tensor:
    """v [B,m] with Gv ≈ p. G is rank-deficient, so it gets a small ridge, raised where rounding
    has left it indefinite, or |v| exceeds `fastest` [B]. A G that is not finite gives NaN."""
    ridge = max(_LEAST_RIDGE, _ROUNDINGS * torch.finfo(gram.dtype).eps)
    gram, p = gram.double(), p.double()
    scale = block_scale(gram, head_blocks(dynamics.model, 1, p.device))
    result = torch.full_like(p, torch.nan)
    left = (scale.isfinite() & p.isfinite()).all(1).nonzero()[:, 0]
    while len(left) and ridge < _MOST_RIDGE:
        system = NormalEquations(gram[left], ridge * scale[left], semidefinite=False)
        result[left], again = system.solve(p[left, :, None])[..., 0], system.failed
        if fastest is not None:
            again |= result[left].norm(dim=1) > fastest[left]
        left, ridge = left[again], 10 * ridge
    result[left] = torch.nan
    return result


def least_squares_velocity(dynamics: Dynamics, chart: LinearChart, points: Quadrature) -> Velocity:
    """On the identity chart."""

    def velocity(s: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        theta = chart.theta(s)
        forcing = dynamics.target(theta, points.x, t, mu)
        gram, p, _ = dynamics.backend.fields_gram(theta, points.x, forcing, points.weights)
        return chart.coordinates(chart.anchor + solve_velocity(dynamics, gram, p).view_as(theta))

    return velocity


class RK4Stepper:
    """For one member, from θ [1,K,m], with each step's error measured in u. It serves models with
    kinks, whose F is not continuous in θ, so that no implicit step can be linearised."""

    orders, first_step = range(3, 4), math.inf  # the order of the embedded step

    def __init__(
        self, dynamics: Dynamics, theta: Tensor, mu: Tensor, points: Quadrature, tolerance: float
    ) -> None:
        self._dynamics, self._mu, self._points, self._tolerance = dynamics, mu, points, tolerance
        self._chart = LinearChart.identity(
            dynamics.model, dynamics.fields, torch.zeros_like(theta[0, 0])
        )
        self._velocity = least_squares_velocity(dynamics, self._chart, points)
        s = self._chart.coordinates(theta)
        self._steps = [(0.0, s, self._velocity(s, s.new_zeros(1), mu))]

    @property
    def trajectory(self) -> ChartTrajectory:
        times, states, slopes = zip(*self._steps, strict=True)
        rollout = Rollout([*times], torch.stack(states), torch.stack(slopes), self._mu.new_zeros(1))
        return ChartTrajectory(self._dynamics, self._chart, rollout)

    def attempt(self, t: float, order: int) -> Attempt | None:
        (now, s, slope), dynamics, points = self._steps[-1], self._dynamics, self._points
        if not slope.isfinite().all():
            return None
        h, start = t - now, s.new_full((1,), now)
        new, slope, gap = advance(self._velocity, s, slope, start, h, self._mu, "rk4")
        self._last = t, new, slope
        u, other = (
            dynamics.backend.fields(self._chart.theta(a), points.x) for a in (new, new + gap)
        )
        whole = dynamics.lifted(u, points.x, start + h, self._mu)
        error, size = (float(points.mean_square(a).sum().sqrt()) for a in (u - other, whole))
        share = max(h / dynamics.horizon / 2, _LEAST_SHARE)
        return Attempt(error / (self._tolerance * share * size + NOTHING))

    def ratio(self, order: int) -> float | None:
        return None

    def accept(self) -> None:
        self._steps.append(self._last)
