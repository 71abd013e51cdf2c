"""The default stepper: backward differentiation formulas in function space, of orders 1 to 4.

Each step fits u_θ to what the formula asks of the earlier functions. So θ may move as it likes, a
poor fit in one step is not carried along as a wrong velocity, and stiff equations take long steps.
A step solves for the head. The trunk is refitted once the steps' misfits have added up to a share
of the tolerance, since moving it is slow and disturbs the solution.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._control import budget
from ..._control.fitting import NOTHING, head_ridge, unit_size
from ..._forms import Values
from ..._numerics.polynomials import blend, lagrange
from ..._numerics.quadrature import Quadrature
from ..._numerics.step_control import Attempt
from ..._problem.dynamics import Dynamics
from ..trajectory import BlendedTrajectory
from .implicit_step import Fit, ImplicitStep
from .linearisation import Linearisation
from .trunk_moves import TrunkMoves

_MOST_MAGNIFICATION = 100.0  # the worst case of growth rarely lasts
_BLOWN_UP = 1e140  # a norm whose square nearly overflows
_FIRST_STEP = 0.2  # times √tolerance over the relative speed
_LEAST_SHARE = 0.02  # of the tolerance, that any step may use
# After so many steps a local error's share falls as their number grows, or a wave's would add up to
# many times the tolerance. But only while it is under the second's share of the lower order's: any
# other is the noise of the fits, which shorter steps do not lower.
_EARLY, _SMOOTH = 25, 0.7
# A norm counts as at least these shares of what the sources add, and of its own past: the fields of
# a system pass their size back and forth, while one field alone may truly decay.
_OF_SOURCES, _OF_SYSTEM, _OF_FIELD = 1e-2, 0.3, 1e-6
_SOURCE_TIMES = 5
# On a large offset, errors are relative to this multiple of the variation, but to no less than
# these shares of what the model stands for, and of the whole.
_OF_VARIATION, _OF_MODEL, _OF_WHOLE = 4.0, 1e-2, 1e-6
# The accumulated misfit at which the trunk moves, as a share of the tolerance. It doubles, up to
# the second, while moves leave more than the third's share of the misfit.
_THRESHOLD, _MOST_THRESHOLD, _HELPED = 0.3, 2.4, 0.7
_HEAD_SUFFICES = 0.1  # a dear trunk rests until the head's residual adds this relative error
_LEAST_RIDGE, _MOST_RIDGE_MISFIT = 1e-13, 3e-3  # both relative
# No shorter step gets under a share of the misfit, or of what refits last perturbed.
_OF_MISFIT, _OF_DEAR_MISFIT, _OF_PERTURBATION, _PERTURBATION_DECAY = 0.1, 0.3, 4, 0.7
_ON_THE_WAY = 0.02  # the relative error of such a step
# The flops of a march's moves, times its tolerance. They are shared out over the horizon, so that a
# large model does not spend them all on a rough start.
_WORK = 1e9
_JUMP = 3  # a misfit that grows by this factor may mean a step too long to fit


def magnification(growth: float, time: float) -> float:
    return math.exp(min(max(growth * time - 1, 0), math.log(_MOST_MAGNIFICATION)))


def error_scale(whole: Tensor, variation: Tensor, modelled: Tensor) -> Tensor:
    """Returns what the tolerance is relative to, from the norms of a solution, of its variation,
    and of what is left of it without the boundary data."""
    least = torch.maximum(_OF_MODEL * modelled, _OF_WHOLE * whole)
    return torch.maximum(_OF_VARIATION * variation, least).minimum(whole)


class _Result(NamedTuple):
    fit: Fit
    u: Tensor
    misfit: float
    size: float  # the solution's `error_scale`
    heads: float  # the norm of the heads
    errors: dict[int, float]  # local ones, by order


class BDFStepper:
    """For one member, from θ [1,K,m] at the time `start`. Any means of F are extrapolated from the
    earlier steps.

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
        start: float = 0.0,
    ) -> None:
        self.trajectory = BlendedTrajectory(dynamics, [start], [theta], [])
        self._dynamics, self._points, self._mu = dynamics, points, mu
        self._final_tolerance, self._growth = tolerance, growth
        self._linearisation, self._moves = Linearisation(dynamics, points), TrunkMoves()
        self._accumulated, self._threshold, self._refit_perturbation = 0.0, _THRESHOLD, 0.0
        self._misfit, self._misfit_rate = 0.0, math.inf  # of the last step
        self._unit = float(unit_size(dynamics.model, points))
        at = points.x, theta.new_full((1,), start), mu
        if dynamics.rows:
            self.trajectory.thetas[0] = theta = self._meeting_rows(theta, start)
        u, self._first_slope = dynamics.at(theta, *at)
        self._touches = bool(dynamics.obstacle and dynamics.obstacle.dates is None)
        if dynamics.obstacle and self._touches:
            u = dynamics.obstacle.clipped(u[0], *at)[None]
            slope = -dynamics.obstacle.complement(-self._first_slope[0], u[0], *at)
            self._first_slope = slope[None]
        self._history, self._means = [u], list[Tensor]()
        self._keep_means()
        zeros = {need: u.new_zeros(_SOURCE_TIMES, len(points.x)) for need in dynamics.needs}
        times = torch.linspace(0, dynamics.horizon, _SOURCE_TIMES).to(u)
        sources = dynamics.right_side(zeros, points.x, times, mu.expand(_SOURCE_TIMES, -1))
        self._floor = (
            _OF_SOURCES * dynamics.horizon * float(self._norm(sources.nan_to_num(0, 0, 0)))
        )
        self._first_mean = points.mean(dynamics.lifted(u, *at))
        self._size, self._heads = map(float, self._sizes(theta, u, start))
        self._features: Values = {}  # of the last trunk, once they are needed
        self._moved = False  # whether the last step moved the trunk
        speed = float(self._norm(self._first_slope)) / self._scale()
        # On the way to a steady state, steps need only follow the solution roughly.
        self._rough = _ON_THE_WAY * dynamics.steady
        self.first_step = _FIRST_STEP * max(self._tolerance, self._rough) ** 0.5 / (speed + NOTHING)

    @property
    def _tolerance(self) -> float:
        left = self._dynamics.horizon - self.trajectory.times[-1]
        return self._final_tolerance / magnification(self._growth, left)

    def _meeting_rows(self, theta: Tensor, t: float) -> Tensor:
        """Returns the nearest function that meets the conditions, which g need not."""
        u = self._dynamics.backend.fields(theta, self._points.x)
        scale, tolerance = float(self._norm(u)) + NOTHING, self._final_tolerance
        ridge = _LEAST_RIDGE * self._unit**2
        step = ImplicitStep(self._linearisation, self._mu, t, 0.0, u, ridge)
        return self._moves.move(
            step, step.with_head(theta), _LEAST_SHARE * tolerance * scale, tolerance, scale
        ).theta

    def _keep_means(self) -> None:
        theta, t = self.trajectory.thetas[-1], self._mu.new_tensor(self.trajectory.times[-1:])
        if (found := self._dynamics.means_at(theta, self._points.x, t, self._mu)) is not None:
            self._means = [*self._means[-self.orders[-1] :], found]

    def _norm(self, values: Tensor) -> Tensor:
        return self._points.mean_square(values).sum().sqrt()

    def _sizes(self, theta: Tensor, u: Tensor, t: float) -> list[Tensor]:
        """Returns the solution's `error_scale` and the norm of the heads."""
        dynamics, x = self._dynamics, self._points.x
        whole = dynamics.lifted(u, x, x.new_full((1,), t), self._mu)
        size = error_scale(*map(self._norm, (whole, whole - self._first_mean, u)))
        return [size, theta[..., dynamics.model.head].norm()]

    def _scale(self) -> float:
        share = _OF_SYSTEM if self._dynamics.fields > 1 else _OF_FIELD
        self._floor = max(self._floor, share * self._size, NOTHING)
        return max(self._size, self._floor)

    def _error(self, u: Tensor, t: float, order: int) -> Tensor:
        """Returns the local error of that order, from how far u lies from the history's
        extrapolation."""
        times = self.trajectory.times[-order - 1 :]
        if len(times) == 1:
            return self._norm(u - self._history[0] - (t - times[0]) * self._first_slope) / 2
        predicted = blend(lagrange(times, t)[0], self._history[-order - 1 :])
        return self._norm(u - predicted) * ((t - times[-1]) / (t - times[0]))

    def _measured(self, fit: Fit, t: float, order: int) -> _Result:
        """Returns all that the controller needs, in one wait for the device."""
        u, known = self._dynamics.backend.fields(fit.theta, self._points.x), len(self._history)
        orders = [k for k in self.orders if k == order or (abs(k - order) == 1 and k < known)]
        numbers = [fit.cost, fit.square, *self._sizes(fit.theta, u, t)]
        cost, square, size, heads, *errors = torch.stack(
            numbers + [self._error(u, t, k) for k in orders]
        ).tolist()
        misfit = square**0.5 if math.isfinite(cost) else math.inf
        return _Result(fit, u, misfit, size, heads, dict(zip(orders, errors, strict=True)))

    def _results(self, t: float, order: int, allowed: float, scale: float) -> list[_Result]:
        """Returns the step on the present trunk; and then on a moved one, if that is due."""
        times, thetas, model = self.trajectory.times, self.trajectory.thetas, self._dynamics.model
        *past, newest = lagrange([*times[-order:], t], t)[1]
        target = blend([-weight / newest for weight in past], self._history[-order:])
        dear, fixed = budget.gauss_newton_too_costly(model), not budget.trunk_can_move(model)
        ridge = _LEAST_RIDGE * self._unit**2
        if not (dear or fixed):
            expected = self._misfit_rate * (t - times[-1]), self._misfit, _MOST_RIDGE_MISFIT * scale
            ridge = head_ridge(max(allowed, min(expected)), self._heads, scale / self._unit)
        known = self._means[-order - 1 :]
        means = blend(lagrange(times[-len(known) :], t)[0], known) if known else None
        step = ImplicitStep(self._linearisation, self._mu, t, 1 / newest, target, ridge, means)
        self._features = self._features or self._linearisation.features(thetas[-1][0])
        resting = self._measured(step.with_head(thetas[-1], self._features), t, order)
        if dear and model.head_size:
            allowed = max(allowed, _HEAD_SUFFICES * scale / (newest * self._dynamics.horizon))
        self._accumulated = max(0, self._accumulated + min(resting.misfit, scale) - allowed)
        due = self._accumulated >= self._threshold * self._tolerance * scale
        affordable = _WORK * (t / self._dynamics.horizon) ** 0.5
        due &= self._moves.flops * self._final_tolerance <= affordable
        if fixed or (model.head_size and not due):
            return [resting]
        fit = resting.fit
        if len(times) > 1 and self._moved:
            fit = fit.or_better(step.with_head(blend(lagrange(times[-2:], t)[0], thetas[-2:])))
        fit = self._moves.move(step, fit, allowed / 2, self._tolerance, scale)
        moved = self._measured(fit, t, order)
        helped, self._accumulated = moved.misfit < _HELPED * resting.misfit, 0.0
        self._threshold = _THRESHOLD if helped else min(2 * self._threshold, _MOST_THRESHOLD)
        return [resting, moved]

    def attempt(self, t: float, order: int) -> Attempt | None:
        dynamics, times, scale = self._dynamics, self.trajectory.times, self._scale()
        if not (scale < _BLOWN_UP and self.first_step > 0):
            return None
        h, whole = t - times[-1], self._tolerance * scale
        by_length, least = whole * h / dynamics.horizon, whole * _LEAST_SHARE
        results = self._results(t, order, max(by_length, least), scale)
        errors, misfit = [result.errors[order] for result in results], results[-1].misfit
        # The first slope holds the part that the model cannot represent.
        error = min(errors) - (misfit / 2 if len(times) == 1 else 0)
        share = _OF_DEAR_MISFIT if budget.gauss_newton_too_costly(dynamics.model) else _OF_MISFIT
        # A misfit to an obstacle or to a condition is the same at any step.
        share = 1.0 if self._touches or dynamics.rows else share
        if errors[-1] < _SMOOTH * results[-1].errors.get(order - 1, 0):
            least *= min(1, _EARLY / len(times))
        self._allowed = max(
            by_length, least, share * misfit, self._refit_perturbation, self._rough * scale
        )
        self._last = t, order, results, scale, errors[-1] - error
        ratio = error / self._allowed if math.isfinite(misfit) else math.inf
        return Attempt(ratio, misfit > max(whole, _JUMP * self._misfit_rate * h))

    def ratio(self, order: int) -> float | None:
        known = [result.errors[order] for result in self._last[2] if order in result.errors]
        return min(known) / self._allowed if known else None

    def accept(self) -> None:
        (t, order, results, scale, perturbation), trajectory = self._last, self.trajectory
        fit, u, misfit, self._size, self._heads, _ = results[-1]
        self._misfit, self._misfit_rate = misfit, misfit / (t - trajectory.times[-1])
        self._moved = len(results) > 1
        self._features = {} if self._moved else self._features
        trajectory.times.append(t)
        trajectory.thetas.append(fit.theta)
        trajectory.orders.append(order)
        trajectory.missed += misfit / scale
        self._keep_means()
        self._history = [*self._history[-self.orders[-1] :], u]
        self._refit_perturbation = min(
            max(_PERTURBATION_DECAY * self._refit_perturbation, _OF_PERTURBATION * perturbation),
            self._tolerance * scale,
        )
