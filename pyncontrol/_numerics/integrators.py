"""Fixed-step integration of s' = V(s, t, μ), for a batch whose members never mix."""

import bisect
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .least_squares import TINY

Velocity = Callable[[Tensor, Tensor, Tensor], Tensor]  # of s [B,n], t [B] and μ [B,C]
INTEGRATORS = ("rk4", "euler")
MOST_STEPS = 10**7  # a rollout keeps every step, and this many take an hour
RESOLVED = 5e-3  # the step error up to which an RK4 rollout counts as resolved


def interval(times: list[float], t: float) -> int:
    return max(0, min(bisect.bisect_left(times, t) - 1, len(times) - 2))


class Rollout(NamedTuple):
    times: list[float]
    states: Tensor  # [T,B,n]
    velocities: Tensor  # [T,B,n]
    step_error: Tensor  # [B]: the steps' own error estimates, summed, relative to the state

    @classmethod
    def equal_steps(
        cls, horizon: float, states: Tensor, slopes: Tensor, errors: Tensor
    ) -> "Rollout":
        """`errors` [B] are absolute."""
        times = [horizon * n / (len(states) - 1) for n in range(len(states))]
        return cls(
            times, states, slopes, errors / states.detach().norm(dim=2).amax(0).clamp_min(TINY)
        )

    def members(self, chosen: Tensor) -> "Rollout":
        states, velocities = self.states[:, chosen], self.velocities[:, chosen]
        return Rollout(self.times, states, velocities, self.step_error[chosen])

    def at(self, t: float) -> tuple[Tensor, Tensor]:
        """s and ds/dt [B,n], by cubic Hermite interpolation. Past the last time s is NaN."""
        times, states, slopes, _ = self
        if t == 0 or t > times[-1]:
            return states[0] * (1 if t == 0 else math.nan), slopes[0]
        n = interval(times, t)
        h = times[n + 1] - times[n]
        r, chord = (t - times[n]) / h, (states[n + 1] - states[n]) / h
        square = 3 * chord - 2 * slopes[n] - slopes[n + 1]
        cube = slopes[n] + slopes[n + 1] - 2 * chord
        s = states[n] + h * r * (slopes[n] + r * (square + r * cube))
        return s, slopes[n] + r * (2 * square + 3 * r * cube)


def advance(
    velocity: Velocity, s: Tensor, slope: Tensor, t: Tensor, h: float, mu: Tensor, integrator: str
) -> tuple[Tensor, Tensor, Tensor]:
    """One step from s, where V is `slope`: the new state, V there, and an estimate of the error."""
    if integrator == "euler":
        new = torch.add(s, slope, alpha=h)
        final = velocity(new, t + h, mu)
        return new, final, (final - slope) * (h / 2)
    middle = t + h / 2
    second = velocity(torch.add(s, slope, alpha=h / 2), middle, mu)
    third = velocity(torch.add(s, second, alpha=h / 2), middle, mu)
    fourth = velocity(torch.add(s, third, alpha=h), t + h, mu)
    new = torch.add(s, torch.add(slope + fourth, second + third, alpha=2), alpha=h / 6)
    final = velocity(new, t + h, mu)
    return new, final, (final - fourth) * (h / 6)  # against the embedded third-order step


def roll_out(
    velocity: Velocity, s: Tensor, mu: Tensor, horizon: float, steps: int, integrator: str = "rk4"
) -> Rollout:
    zero = s.new_zeros(len(s))
    visited, errors = [(s, velocity(s, zero, mu))], zero
    for t in (horizon * n / steps for n in range(steps)):
        s, slope, error = advance(velocity, *visited[-1], zero + t, horizon / steps, mu, integrator)
        visited.append((s, slope))
        errors = errors + error.detach().norm(dim=1)
    states, slopes = map(torch.stack, zip(*visited, strict=True))
    return Rollout.equal_steps(horizon, states, slopes, errors)
