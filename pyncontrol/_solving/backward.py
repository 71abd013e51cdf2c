"""Robust marching: backward differentiation formulas in function space, of orders 1 to 4.

Each step fits u_θ to what the formula asks of the earlier functions. So θ may move as it likes, a
poor fit in one step is not carried along as a wrong velocity, and stiff equations take long steps.
"""

import math

import torch
from torch import Tensor

from .._points import Quadrature
from .._posing.dynamics import Dynamics
from .implicit_step import ImplicitStep
from .paths import BlendedPath, blend, lagrange

MOST_ATTEMPTS, LEAST_STEP = 3000, 1e-10  # the latter as a share of the horizon
_MOST_ORDER = 4
_HEAD_SUFFICES = 0.1  # a large model's trunk rests until the head's residual adds this error


def march_backward(
    dynamics: Dynamics,
    theta: Tensor,
    coefficients: Tensor,
    points: Quadrature,
    horizon: float,
    tolerance: float,
) -> BlendedPath:
    """One member, from θ [1,K,m]. The path ends early if the solution blows up or stalls."""
    return _March(dynamics, theta, coefficients, points, horizon, tolerance).run()


class _March:
    def __init__(
        self,
        dynamics: Dynamics,
        theta: Tensor,
        coefficients: Tensor,
        points: Quadrature,
        horizon: float,
        tolerance: float,
    ) -> None:
        self.dynamics, self.points, self.coefficients = dynamics, points, coefficients
        self.horizon, self.tolerance = horizon, tolerance
        self.solver = ImplicitStep(dynamics, points, coefficients)
        self.path = BlendedPath(dynamics, [0.0], [theta], [])
        u, self.first_slope = dynamics.at(theta, points.x, theta.new_zeros(1), coefficients)
        self.history = [u]
        # A solution that starts at 0 is measured against what its sources will add.
        zeros = {need: points.x.new_zeros(5, len(points.x)) for need in dynamics.needs}
        times = torch.linspace(0, horizon, 5).to(u)
        sources = dynamics.forcing(zeros, points.x, times, coefficients.expand(5, -1))
        self.floor = 1e-2 * horizon * self.norm(sources.nan_to_num(0, 0, 0)) + 1e-150

    def norm(self, values: Tensor) -> float:
        return math.sqrt(float(self.points.mean_square(values).sum()))

    def scale(self) -> float:
        now = self.points.x.new_full((1,), self.path.times[-1])
        size = self.norm(self.dynamics.lifted(self.history[-1], self.points.x, now, self.coefficients))
        self.floor = max(self.floor, 1e-6 * size)
        return max(size, self.floor)

    def error(self, u: Tensor, t: float, order: int) -> float:
        """The local error of that order, from how far u lies from the history's extrapolation."""
        times = self.path.times[-order - 1 :]
        if len(times) == 1:
            return self.norm(u - self.history[0] - t * self.first_slope) / 2
        predicted = blend(lagrange(times, t)[0], self.history[-order - 1 :])
        return self.norm(u - predicted) * (t - times[-1]) / (t - times[0])

    def attempt(self, t: float, order: int, goal: float, scale: float) -> tuple[Tensor, float]:
        times, thetas = self.path.times, self.path.thetas
        *past, newest = lagrange([*times[-order:], t], t)[1]
        target = blend([-weight / newest for weight in past], self.history[-order:])
        guesses = [thetas[-1]] + [
            blend(lagrange(times[-n:], t)[0], thetas[-n:]) for n in (2, 3, 4) if len(times) >= n
        ]
        if self.solver.head_first:
            theta, misfit = self.solver.solve(guesses, t, 1 / newest, target, goal, True)
            if not misfit * newest * self.horizon > max(_HEAD_SUFFICES, self.tolerance) * scale:
                return theta, misfit
            guesses = [theta]
        return self.solver.solve(guesses, t, 1 / newest, target, goal, False)

    def run(self) -> BlendedPath:
        path, horizon = self.path, self.horizon
        speed = self.norm(self.first_slope) / self.scale()
        if not math.isfinite(speed):
            return path
        h = min(horizon / 50, 0.2 * self.tolerance**0.5 / (speed + 1e-300))
        order, held, doubts, misfit_rate = 1, 0, 0, math.inf
        for _ in range(MOST_ATTEMPTS):
            now, scale = path.times[-1], self.scale()
            if now == horizon or h < LEAST_STEP * horizon or not scale < 1e140:
                break
            t = horizon if now + 1.05 * h >= horizon else now + min(h, (horizon - now) / 2)
            h = t - now
            allowed = self.tolerance * scale * max(h / horizon, 0.01)
            theta, misfit = self.attempt(t, order, 0.3 * allowed, scale)
            u = self.dynamics.backend.value(theta, self.points.x)
            # What the model cannot represent sets a floor that no shorter step gets under. But a
            # misfit that jumps may mean that the step was too long to fit.
            jumped = misfit > allowed and misfit > 3 * misfit_rate * h and doubts < 2
            allowed, error = max(allowed, 0.3 * misfit), self.error(u, t, order)
            if len(path.times) == 1:
                error -= misfit / 2  # the first slope holds the part that cannot be represented
            if jumped or not (error <= 2 * allowed and math.isfinite(misfit)):
                shrink = (allowed / error) ** (1 / (order + 1)) if 0 < error < math.inf else 0
                h, doubts, held = h * min(0.6, max(0.2, 0.8 * shrink)), doubts + 1, 0
                order = max(1, order - (doubts > 1))
                continue

            near = [k for k in (order - 1, order + 1) if 1 <= k <= _MOST_ORDER and k < len(path.times)]
            errors = {order: error} | {k: self.error(u, t, k) for k in near if held >= 1}
            growths = {k: (allowed / max(e, 1e-9 * allowed)) ** (1 / (k + 1)) for k, e in errors.items()}
            path.times.append(t)
            path.thetas.append(theta)
            path.orders.append(order)
            self.history = [*self.history[-_MOST_ORDER:], u]
            best = max(growths, key=lambda k: growths[k])
            held = held + 1 if best == order else 0
            order, doubts, misfit_rate = best, 0, misfit / h
            # Higher orders stay stable only if the steps grow gently.
            h = min(h * min(0.9 * growths[best], 2.0 if order <= 2 else 1.5), horizon / 8)
        return path
