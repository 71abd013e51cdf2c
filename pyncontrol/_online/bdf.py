"""The default stepper: backward differentiation formulas in function space, of orders 1 to 4.

Each step fits u_θ to what the formula asks of the earlier functions. So θ may move as it likes, a
poor fit in one step is not carried along as a wrong velocity, and stiff equations take long steps.
A step solves for the head. The trunk is refitted once the steps' misfits have added up to a share
of the tolerance, since moving it is slow and disturbs the solution.
"""

import math

import torch
from torch import Tensor

from .._control import budget
from .._control.fitting import NOTHING, head_ridge, unit_size
from .._numerics.polynomials import blend, lagrange
from .._numerics.quadrature import Quadrature
from .._numerics.step_control import Attempt
from .._problem.dynamics import Dynamics
from .implicit_step import Fit, ImplicitStep
from .linearisation import Linearisation
from .trajectory import BlendedTrajectory

_MOST_MAGNIFICATION = 100.0  # the worst case of growth rarely lasts
_BLOWN_UP = 1e140  # a norm whose square nearly overflows
_FIRST_STEP = 0.2  # times √tolerance over the relative speed
_LEAST_SHARE = 0.02  # of the tolerance, that any step may use
# A norm counts as at least these shares of what the sources add, and of its own past: the fields of
# a system pass their size back and forth, while one field alone may truly decay.
_OF_SOURCES, _OF_SYSTEM, _OF_FIELD = 1e-2, 0.3, 1e-6
_SOURCE_TIMES = 5
# The accumulated misfit at which the trunk moves, as a share of the tolerance. It doubles, up to
# the second, while moves leave more than the third's share of the misfit.
_THRESHOLD, _MOST_THRESHOLD, _HELPED = 0.3, 2.4, 0.7
_HEAD_SUFFICES = 0.1  # a dear trunk rests until the head's residual adds this relative error
_LEAST_RIDGE, _MOST_RIDGE_MISFIT = 1e-13, 3e-3  # both relative
_FIRST_DAMPING, _MOST_DAMPING = 1e-7, 1e-4  # the last step's θ is close to the next one's
# No shorter step gets under a share of the misfit, or under the jolt of the trunk's last moves.
_OF_MISFIT, _OF_DEAR_MISFIT, _OF_JOLT, _JOLT_DECAY = 0.1, 0.3, 4, 0.7
_JUMP = 3  # a misfit that grows by this factor may mean a step too long to fit


def magnification(growth: float, time: float) -> float:
    return math.exp(min(max(growth * time - 1, 0), math.log(_MOST_MAGNIFICATION)))


class BDFStepper:
    """For one member, from θ [1,K,m].

    `growth` is the rate at which the PDE can magnify errors; early steps are stricter for it.
    """

    orders = range(1, 5)

    def __init__(
        self,
        dynamics: Dynamics,
        theta: Tensor,
        mu: Tensor,
        points: Quadrature,
        tolerance: float,
        growth: float,
    ) -> None:
        self.trajectory = BlendedTrajectory(dynamics, [0.0], [theta], [])
        self._dynamics, self._points, self._mu = dynamics, points, mu
        self._final_tolerance, self._growth = tolerance, growth
        self._linearisation, self._damping = Linearisation(dynamics, points), _FIRST_DAMPING
        self._accumulated, self._threshold, self._jolt = 0.0, _THRESHOLD, 0.0
        self._misfit, self._misfit_rate = 0.0, math.inf  # of the last step
        self._unit = float(unit_size(dynamics.model, points))
        u, self._first_slope = dynamics.at(theta, points.x, theta.new_zeros(1), mu)
        self._history = [u]
        zeros = {need: u.new_zeros(_SOURCE_TIMES, len(points.x)) for need in dynamics.needs}
        times = torch.linspace(0, dynamics.horizon, _SOURCE_TIMES).to(u)
        sources = dynamics.forcing(zeros, points.x, times, mu.expand(_SOURCE_TIMES, -1))
        self._floor = _OF_SOURCES * dynamics.horizon * self._norm(sources.nan_to_num(0, 0, 0))
        speed = self._norm(self._first_slope) / self._scale()
        self.first_step = _FIRST_STEP * self._tolerance**0.5 / (speed + NOTHING)

    @property
    def _tolerance(self) -> float:
        left = self._dynamics.horizon - self.trajectory.times[-1]
        return self._final_tolerance / magnification(self._growth, left)

    def _norm(self, values: Tensor) -> float:
        return math.sqrt(float(self._points.mean_square(values).sum()))

    def _scale(self) -> float:
        x, dynamics = self._points.x, self._dynamics
        now = x.new_full((1,), self.trajectory.times[-1])
        size = self._norm(dynamics.lifted(self._history[-1], x, now, self._mu))
        share = _OF_SYSTEM if dynamics.fields > 1 else _OF_FIELD
        self._floor = max(self._floor, share * size, NOTHING)
        return max(size, self._floor)

    def _error(self, u: Tensor, t: float, order: int) -> float:
        """The local error of that order, from how far u lies from the history's extrapolation."""
        times = self.trajectory.times[-order - 1 :]
        if len(times) == 1:
            return self._norm(u - self._history[0] - t * self._first_slope) / 2
        predicted = blend(lagrange(times, t)[0], self._history[-order - 1 :])
        return self._norm(u - predicted) * (t - times[-1]) / (t - times[0])

    def _fits(self, t: float, order: int, allowed: float, scale: float) -> list[Fit]:
        """The step on the present trunk; and then on a moved one, if that is due."""
        times, thetas, model = self.trajectory.times, self.trajectory.thetas, self._dynamics.model
        *past, newest = lagrange([*times[-order:], t], t)[1]
        target = blend([-weight / newest for weight in past], self._history[-order:])
        dear, fixed = budget.trunk_is_dear(model), not budget.trunk_can_move(model)
        ridge = _LEAST_RIDGE * self._unit**2
        if not (dear or fixed):
            expected = self._misfit_rate * (t - times[-1]), self._misfit, _MOST_RIDGE_MISFIT * scale
            heads = float(thetas[-1][..., model.head].norm())
            ridge = head_ridge(max(allowed, min(expected)), heads, scale / self._unit)
        step = ImplicitStep(self._linearisation, self._mu, t, 1 / newest, target, ridge)
        resting = fit = step.with_head(thetas[-1])
        if dear and model.head_size:
            allowed = max(allowed, _HEAD_SUFFICES * scale / (newest * self._dynamics.horizon))
        self._accumulated = max(0, self._accumulated + min(fit.misfit, scale) - allowed)
        due = self._accumulated >= self._threshold * self._tolerance * scale
        if fixed or (model.head_size and not due):
            return [resting]
        if len(times) > 1:
            guess = blend(lagrange(times[-2:], t)[0], thetas[-2:])
            fit = min(fit, step.with_head(guess), key=lambda found: found.cost)
        fit, self._damping = step.with_all(fit, allowed / 2, min(self._damping, _MOST_DAMPING))
        helped = fit.misfit < _HELPED * resting.misfit
        self._accumulated = 0.0
        self._threshold = _THRESHOLD if helped else min(2 * self._threshold, _MOST_THRESHOLD)
        return [resting, fit]

    def attempt(self, t: float, order: int) -> Attempt | None:
        dynamics, times, scale = self._dynamics, self.trajectory.times, self._scale()
        if not (scale < _BLOWN_UP and self.first_step > 0):
            return None
        h, whole = t - times[-1], self._tolerance * scale
        allowed = whole * max(h / dynamics.horizon, _LEAST_SHARE)
        fits = self._fits(t, order, allowed, scale)
        values = [dynamics.backend.fields(fit.theta, self._points.x) for fit in fits]
        errors, misfit = [self._error(u, t, order) for u in values], fits[-1].misfit
        # The first slope holds the part that the model cannot represent.
        error = min(errors) - (misfit / 2 if len(times) == 1 else 0)
        share = _OF_DEAR_MISFIT if budget.trunk_is_dear(dynamics.model) else _OF_MISFIT
        self._allowed = max(allowed, share * misfit, self._jolt)
        self._last = t, order, fits[-1], values[-1], scale, errors[-1] - error
        ratio = error / self._allowed if math.isfinite(misfit) else math.inf
        return Attempt(ratio, misfit > max(whole, _JUMP * self._misfit_rate * h))

    def ratio(self, order: int) -> float | None:
        t, _, _, u, _, _ = self._last
        known = order < len(self.trajectory.times)
        return self._error(u, t, order) / self._allowed if known else None

    def accept(self) -> None:
        (t, order, fit, u, scale, jolt), trajectory = self._last, self.trajectory
        self._misfit, self._misfit_rate = fit.misfit, fit.misfit / (t - trajectory.times[-1])
        trajectory.times.append(t)
        trajectory.thetas.append(fit.theta)
        trajectory.orders.append(order)
        trajectory.missed += fit.misfit / scale
        self._history = [*self._history[-self.orders[-1] :], u]
        self._jolt = min(max(_JOLT_DECAY * self._jolt, _OF_JOLT * jolt), self._tolerance * scale)
