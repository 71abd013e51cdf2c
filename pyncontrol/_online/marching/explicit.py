"""Marching in θ itself, along the velocity that solves Gv = p."""

import math
from typing import Protocol

import torch
from torch import Tensor

from ..._control.base import Coordinates
from ..._control.fitting import NOTHING, head_blocks
from ..._control.linear_chart import LinearChart
from ..._numerics.integrators import Rollout, advance
from ..._numerics.least_squares import NormalEquations
from ..._numerics.levenberg import block_scale
from ..._numerics.quadrature import Quadrature
from ..._numerics.step_control import Attempt
from ..._problem.dynamics import Dynamics
from ..trajectory import ChartTrajectory

_LEAST_RIDGE, _MOST_RIDGE = 1e-7, 1e9  # relative to G's diagonal
_ROUNDINGS = 100  # of G's own dtype, that the ridge must cover
_LEAST_SHARE = 0.05  # of the tolerance, that any step may use


def solve_velocity(
    dynamics: Dynamics, gram: Tensor, p: Tensor, fastest: Tensor | None = None
) -> Tensor:
    """Returns v [B,m] with Gv ≈ p. G is rank-deficient, so it gets a small ridge, raised where
    rounding has left it indefinite, or |v| exceeds `fastest` [B]. A G that is not finite gives
    NaN."""
    ridge = max(_LEAST_RIDGE, _ROUNDINGS * torch.finfo(gram.dtype).eps)
    gram, p = gram.double(), p.double()
    scale = block_scale(gram, head_blocks(dynamics.model, 1))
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


class Motion(Protocol):
    """One member's state, and the velocity that least squares gives it."""

    @property
    def chart(self) -> Coordinates: ...

    def coordinates(self, theta: Tensor) -> Tensor: ...

    def points(self, theta: Tensor) -> Quadrature:
        """Returns the points on which to measure functions near u_θ."""

    def velocity(self, s: Tensor, t: Tensor, mu: Tensor) -> Tensor: ...


class PlainMotion:
    """On the identity chart, with fixed points."""

    def __init__(self, dynamics: Dynamics, points: Quadrature) -> None:
        zero = points.x.new_zeros(dynamics.model.num_parameters)
        self.chart = LinearChart.identity(dynamics.model, dynamics.fields, zero)
        self._dynamics, self._points = dynamics, points

    def coordinates(self, theta: Tensor) -> Tensor:
        return self.chart.coordinates(theta)

    def points(self, theta: Tensor) -> Quadrature:
        return self._points

    def velocity(self, s: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        dynamics, theta, (x, weights) = self._dynamics, self.chart.theta(s), self._points
        gram, p, _ = dynamics.backend.fields_gram(
            theta, x, dynamics.target(theta, x, t, mu), weights
        )
        return self.coordinates(solve_velocity(dynamics, gram, p).view_as(theta))


class RK4Stepper:
    """For one member, from θ [1,K,m], with each step's error measured in u. It serves models with
    kinks, whose F is not continuous in θ, so that no implicit step can be linearised; and mixtures,
    which move far faster than they change their shape."""

    orders, first_step = range(3, 4), math.inf  # the order of the embedded step

    def __init__(
        self, dynamics: Dynamics, theta: Tensor, mu: Tensor, motion: Motion, tolerance: float
    ) -> None:
        self._dynamics, self._mu, self._motion, self._tolerance = dynamics, mu, motion, tolerance
        s = motion.coordinates(theta)
        self._steps = [(0.0, s, motion.velocity(s, s.new_zeros(1), mu))]

    @property
    def trajectory(self) -> ChartTrajectory:
        times, states, slopes = zip(*self._steps, strict=True)
        rollout = Rollout([*times], torch.stack(states), torch.stack(slopes), self._mu.new_zeros(1))
        return ChartTrajectory(self._dynamics, self._motion.chart, rollout)

    def attempt(self, t: float, order: int) -> Attempt | None:
        (now, s, slope), dynamics, motion = self._steps[-1], self._dynamics, self._motion
        if not slope.isfinite().all():
            return None
        h, start = t - now, s.new_full((1,), now)
        new, slope, gap = advance(motion.velocity, s, slope, start, h, self._mu, "rk4")
        self._last = t, new, slope
        thetas = motion.chart.theta(torch.cat([new, new + gap]))
        points = motion.points(thetas[:1])
        u, other = dynamics.backend.fields(thetas, points.x).split(1)
        whole = dynamics.lifted(u, points.x, start + h, self._mu)
        error, size = (float(points.mean_square(a).sum().sqrt()) for a in (u - other, whole))
        share = max(h / dynamics.horizon / 2, _LEAST_SHARE)
        return Attempt(error / (self._tolerance * share * size + NOTHING))

    def ratio(self, order: int) -> float | None:
        return None

    def accept(self) -> None:
        self._steps.append(self._last)
