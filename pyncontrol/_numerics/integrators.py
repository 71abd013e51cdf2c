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
RESOLVED = 5e-3  # the step error up to which an RK4 rollout counts as resolved


def interval(times: list[float], t: float) -> int:
    return max(0, min(bisect.bisect_left(times, t) - 1, len(times) - 2))


class Rollout(NamedTuple):
    times: list[float]
    states: Tensor  # [T,B,n]
    velocities: Tensor  # [T,B,n]
    step_error: Tensor  # [B]: the steps' own error estimates, summed, relative to the state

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
    times, zero = [horizon * n / steps for n in range(steps + 1)], s.new_zeros(len(s))
    states, slopes = s.new_empty(2, steps + 1, *s.shape)
    states[0], slopes[0], errors = s, velocity(s, zero, mu), zero.clone()
    for n in range(steps):
        states[n + 1], slopes[n + 1], error = advance(
            velocity, states[n], slopes[n], zero + times[n], horizon / steps, mu, integrator
        )
        errors += error.norm(dim=1)
    return Rollout(times, states, slopes, errors / states.norm(dim=2).amax(0).clamp_min(TINY))
