"""Fixed-step integration of s' = V(s, t, c), for a batch whose members never mix."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Velocity = Callable[[Tensor, Tensor, Tensor], Tensor]  # s [B,n], t [B], coefficients [B,C]
INTEGRATORS = ("rk4", "euler")
ROUGH = 5e-3  # the roughness up to which RK4 counts as resolved


class Rollout(NamedTuple):
    times: list[float]
    states: Tensor  # [T,B,n]
    velocities: Tensor  # [T,B,n]
    roughness: Tensor  # [B]: the steps' own error estimates, summed, relative to the state


def advance(
    velocity: Velocity, s: Tensor, slope: Tensor, t: Tensor, h: float, c: Tensor, integrator: str
) -> tuple[Tensor, Tensor, Tensor]:
    """One step from s, where V is `slope`: the new state, V there, and an estimate of the error."""
    if integrator == "euler":
        new = torch.add(s, slope, alpha=h)
        final = velocity(new, t + h, c)
        return new, final, (final - slope) * (h / 2)
    middle = t + h / 2
    second = velocity(torch.add(s, slope, alpha=h / 2), middle, c)
    third = velocity(torch.add(s, second, alpha=h / 2), middle, c)
    fourth = velocity(torch.add(s, third, alpha=h), t + h, c)
    new = torch.add(s, torch.add(slope + fourth, second + third, alpha=2), alpha=h / 6)
    final = velocity(new, t + h, c)
    return new, final, (final - fourth) * (h / 6)  # against the embedded third-order step


def roll_out(
    velocity: Velocity,
    start: Tensor,
    coefficients: Tensor,
    horizon: float,
    steps: int,
    integrator: str = "rk4",
    tick: Callable[[], object] = lambda: None,
) -> Rollout:
    times, zero = [horizon * n / steps for n in range(steps + 1)], torch.zeros_like(start[:, 0])
    states, slopes = start.new_empty(2, steps + 1, *start.shape)
    states[0], slopes[0], rough = start, velocity(start, zero, coefficients), zero.clone()
    for n in range(steps):
        states[n + 1], slopes[n + 1], error = advance(
            velocity,
            states[n],
            slopes[n],
            zero + times[n],
            horizon / steps,
            coefficients,
            integrator,
        )
        rough += error.norm(dim=1)
        tick()
    return Rollout(times, states, slopes, rough / states.norm(dim=2).amax(0).clamp_min(1e-300))
