"""Robust marching: backward differentiation formulas in function space, of orders 1 to 4.

Each step fits u_θ to what the formula asks of the earlier functions. So θ may move as it likes, a
poor fit in one step is not carried along as a wrong velocity, and stiff equations take long steps.
"""

import math

import torch
from torch import Tensor

from .._fitting.whole import LARGE, head_ridge, trunk_can_move, unit_size
from .._points import Quadrature
from .._posing.dynamics import Dynamics
from .implicit_step import Fit, ImplicitStep
from .linearisation import Linearisation
from .paths import BlendedPath, blend, lagrange

MOST_ATTEMPTS, LEAST_STEP = 3000, 1e-10  # the latter as a share of the horizon
_MOST_ORDER = 4
_CREDIT = 0.3  # the debt, as a share of the tolerance, at which the trunk moves
_HEAD_SUFFICES = 0.1  # a large model's trunk rests until the head's residual adds this error


def magnification(growth: float, time: float) -> float:
    """Limited, as the worst case rarely lasts: e^4.6 is 100."""
    return math.exp(min(max(growth * time - 1, 0), 4.6))


class BackwardMarch:
    """One member, from θ [1,K,m]. Its path ends early if the solution blows up or stalls.

    `growth` is the rate at which the PDE can magnify errors; early steps are stricter for it.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        theta: Tensor,
        coefficients: Tensor,
        points: Quadrature,
        horizon: float,
        tolerance: float,
        growth: float,
    ) -> None:
        self.dynamics, self.points, self.coefficients = dynamics, points, coefficients
        self.horizon, self.final_tolerance, self.growth = horizon, tolerance, growth
        self.linearisation, self.damping = Linearisation(dynamics, points), 1e-7
        self.debt, self.credit = 0.0, _CREDIT
        self.misfit, self.misfit_rate = 0.0, math.inf  # of the last step
        self.alpha = float(unit_size(dynamics.model, points))
        self.path = BlendedPath(dynamics, [0.0], [theta], [])
        u, self.first_slope = dynamics.at(theta, points.x, theta.new_zeros(1), coefficients)
        self.history = [u]
        # A solution that starts at 0 is measured against what its sources will add.
        zeros = {need: points.x.new_zeros(5, len(points.x)) for need in dynamics.needs}
        times = torch.linspace(0, horizon, 5).to(u)
        sources = dynamics.forcing(zeros, points.x, times, coefficients.expand(5, -1))
        self.floor = 1e-2 * horizon * self.norm(sources.nan_to_num(0, 0, 0)) + 1e-150

    @property
    def tolerance(self) -> float:
        return self.final_tolerance / magnification(self.growth, self.horizon - self.path.times[-1])

    def norm(self, values: Tensor) -> float:
        return math.sqrt(float(self.points.mean_square(values).sum()))

    def scale(self) -> float:
        now = self.points.x.new_full((1,), self.path.times[-1])
        size = self.norm(
            self.dynamics.lifted(self.history[-1], self.points.x, now, self.coefficients)
        )
        # The fields of a system pass their size back and forth; one field alone may truly decay.
        self.floor = max(self.floor, size * (0.3 if self.dynamics.fields > 1 else 1e-6))
        return max(size, self.floor)

    def error(self, u: Tensor, t: float, order: int) -> float:
        """The local error of that order, from how far u lies from the history's extrapolation."""
        times = self.path.times[-order - 1 :]
        if len(times) == 1:
            return self.norm(u - self.history[0] - t * self.first_slope) / 2
        predicted = blend(lagrange(times, t)[0], self.history[-order - 1 :])
        return self.norm(u - predicted) * (t - times[-1]) / (t - times[0])

    def attempt(self, t: float, order: int, allowed: float, scale: float) -> list[Fit]:
        """The step on the present trunk; and then on a moved one, if that is needed and helps."""
        times, thetas, model = self.path.times, self.path.thetas, self.dynamics.model
        *past, newest = lagrange([*times[-order:], t], t)[1]
        target = blend([-weight / newest for weight in past], self.history[-order:])
        large, fixed = model.num_parameters > LARGE, not trunk_can_move(model)
        ridge = 1e-13 * self.alpha**2
        if not (large or fixed):
            misfit = max(
                allowed, min(self.misfit_rate * (t - times[-1]), self.misfit, 3e-3 * scale)
            )
            ridge = head_ridge(
                misfit, float(thetas[-1][..., model._head].norm()), scale / self.alpha
            )
        step = ImplicitStep(self.linearisation, self.coefficients, t, 1 / newest, target, ridge)
        resting = fit = step.with_head(thetas[-1])
        if large and model._head_size:
            allowed = max(allowed, _HEAD_SUFFICES * scale / (newest * self.horizon))
        # Moving the trunk is slow and shakes the solution, so misfits may first run up a debt.
        self.debt = max(0, self.debt + min(fit.misfit, scale) - allowed)
        if fixed or (model._head_size and self.debt < self.credit * self.tolerance * scale):
            return [resting]
        if len(times) > 1:
            guess = blend(lagrange(times[-2:], t)[0], thetas[-2:])
            fit = min(fit, step.with_head(guess), key=lambda found: found.cost)
        fit, self.damping = step.with_all(fit, allowed / 2, min(self.damping, 1e-4))
        helped = fit.misfit < 0.7 * resting.misfit
        self.debt, self.credit = 0.0, _CREDIT if helped else min(2 * self.credit, 8 * _CREDIT)
        return [resting, fit]

    def run(self) -> BlendedPath:
        path, horizon = self.path, self.horizon
        large = self.dynamics.model.num_parameters > LARGE
        speed = self.norm(self.first_slope) / self.scale()
        if not math.isfinite(speed):
            return path
        h = min(horizon / 50, 0.2 * self.tolerance**0.5 / (speed + 1e-300))
        order, held, doubts, noise = 1, 0, 0, 0.0
        for _ in range(MOST_ATTEMPTS):
            now, scale = path.times[-1], self.scale()
            if now == horizon or h < LEAST_STEP * horizon or not scale < 1e140:
                break
            t = horizon if now + 1.05 * h >= horizon else now + min(h, (horizon - now) / 2)
            h = t - now
            allowed = self.tolerance * scale * max(h / horizon, 0.02)
            fits = self.attempt(t, order, allowed, scale)
            _, misfit, theta = fits[-1]
            values = [self.dynamics.backend.value(fit.theta, self.points.x) for fit in fits]
            found = [self.error(u, t, order) for u in values]
            u, error = values[-1], min(found)
            if len(path.times) == 1:
                error -= misfit / 2  # the first slope holds the part that cannot be represented
            # What the model cannot represent, and the jolt when its trunk moves, set a floor that
            # no shorter step gets under. But a misfit that jumps may mean a step too long to fit.
            allowed = max(allowed, (0.3 if large else 0.1) * misfit, noise)
            jumped = misfit > max(self.tolerance * scale, 3 * self.misfit_rate * h) and doubts < 2
            if jumped or not (error <= 2 * allowed and math.isfinite(misfit)):
                shrink = (allowed / error) ** (1 / (order + 1)) if 0 < error < math.inf else 0
                h, doubts, held = h * min(0.6, max(0.2, 0.8 * shrink)), doubts + 1, 0
                order = max(1, order - (doubts > 1))
                continue

            near = [
                k for k in (order - 1, order + 1) if 1 <= k <= _MOST_ORDER and k < len(path.times)
            ]
            errors = {order: error} | {k: self.error(u, t, k) for k in near if held >= 1}
            growths = {
                k: (allowed / max(e, 1e-9 * allowed)) ** (1 / (k + 1)) for k, e in errors.items()
            }
            path.times.append(t)
            path.thetas.append(theta)
            path.orders.append(order)
            path.missed += misfit / scale
            self.history = [*self.history[-_MOST_ORDER:], u]
            best = max(growths, key=lambda k: growths[k])
            held = held + 1 if best == order else 0
            order, doubts, self.misfit, self.misfit_rate = best, 0, misfit, misfit / h
            noise = min(max(0.7 * noise, 4 * (found[-1] - error)), self.tolerance * scale)
            # Higher orders stay stable only if the steps grow gently.
            h = min(h * min(0.9 * growths[best], 2.0 if order <= 2 else 1.5), horizon / 8)
        return path
