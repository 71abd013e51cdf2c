"""Fixed-step integration of s' = V(s, t, μ), for a batch whose members never mix."""

import bisect
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._devices import sent
from .grading import Grading
from .least_squares import TINY

Velocity = Callable[[Tensor, Tensor, Tensor], Tensor]  # of s [B,n], t [B] and μ [B,C]
INTEGRATORS = ("rk4", "euler")
MOST_STEPS = 10**7  # a rollout keeps every step, and this many take an hour
RESOLVED = 5e-3  # the step error up to which an RK4 rollout counts as resolved


def interval(times: list[float], t: float) -> int:
    return max(0, min(bisect.bisect_left(times, t) - 1, len(times) - 2))


def steps_of(times: list[float]) -> int:
    """Returns the steps in each period of a rollout. From one to the next, a time comes twice."""
    return next((n for n in range(1, len(times) - 1) if times[n] == times[n + 1]), len(times) - 1)


def knot_weights(
    times: list[float], grading: Grading, t: float
) -> tuple[tuple[int, int], list[list[float]]]:
    """Returns two knots, and the weights of their states and velocities in s and in ds/dt."""
    if t == 0 or t > times[-1]:
        return (0, 0), [[math.nan] * 4] * 2 if t else [[1, 0, 0, 0], [0, 0, 1, 0]]
    n, steps = interval(times, t), steps_of(times)
    start = times[own := n - n % (steps + 1)]
    span = times[own + steps] - start
    # In the time before the grading, on a scale from 0 to 1.
    places = [grading.inverse((time - start) / span) for time in (times[n], times[n + 1], t)]
    first, last, here = (span * grading.slope(place) for place in places)
    h = places[1] - places[0]
    r, q = (places[2] - places[0]) / h, (places[1] - places[2]) / h
    values = [
        q * q * (1 + 2 * r),
        r * r * (1 + 2 * q),
        h * first * r * q * q,
        -h * last * q * r * r,
    ]
    slopes = [-6 * r * q / h, 6 * r * q / h, first * q * (q - 2 * r), last * r * (r - 2 * q)]
    return (n, n + 1), [values, [weight / here for weight in slopes]]


@functools.lru_cache(maxsize=64)
def _knot_table(
    knots: tuple[float, ...], grading: Grading, times: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    ends, weights = zip(*(knot_weights(list(knots), grading, t) for t in times), strict=True)
    return np.array(ends), np.array(weights, float)


class Rollout(NamedTuple):
    times: list[float]
    states: Tensor  # [T,B,n]
    velocities: Tensor  # [T,B,n]
    step_error: Tensor  # [B]: the steps' own error estimates, summed, relative to the state
    grading: Grading = Grading()  # if it has one, the steps are equal before it

    @classmethod
    def equal_steps(
        cls,
        horizon: float,
        states: Tensor,
        slopes: Tensor,
        errors: Tensor,
        sizes: Tensor | None = None,
    ) -> "Rollout":
        """Returns a trajectory of equal steps, whose `errors` [B] are absolute. `sizes` [T,B] are
        the states' norms, if they are at hand."""
        steps = states.shape[0] - 1
        sizes = torch.linalg.vector_norm(states.detach(), dim=2) if sizes is None else sizes
        times = [horizon * n / steps for n in range(steps + 1)]
        return cls(times, states, slopes, errors / sizes.amax(0).clamp_min_(TINY))

    def graded(self, grading: Grading, horizon: float) -> "Rollout":
        """Maps equal steps over [0,1] to those steps under the grading and up to the horizon."""
        velocities = self.velocities / sent(
            [[[horizon * grading.slope(r)]] for r in self.times], self.states
        )
        times = grading.times(len(self.times) - 1, horizon)
        return self._replace(times=times, velocities=velocities, grading=grading)

    @classmethod
    def joined(cls, parts: Sequence["Rollout"], edges: Sequence[float]) -> "Rollout":
        """Joins the rollouts of the periods between those edges, each of which began at 0."""
        if len(parts) == 1:
            return parts[0]
        each = zip(parts, edges, edges[1:], strict=False)
        times = [t for own, a, b in each for t in (*(a + t for t in own.times[:-1]), b)]
        states, velocities = (torch.cat([own[n] for own in parts]) for n in (1, 2))  # type: ignore[misc]
        errors = torch.stack([own.step_error for own in parts]).sum(0)
        return cls(times, states, velocities, errors, parts[0].grading)

    def members(self, chosen: Tensor) -> "Rollout":
        states, velocities = self.states[:, chosen], self.velocities[:, chosen]
        return Rollout(self.times, states, velocities, self.step_error[chosen], self.grading)

    def at(self, t: float) -> tuple[Tensor, Tensor]:
        """Returns s and ds/dt [B,n], by cubic Hermite interpolation. Past the last time both are
        NaN."""
        if t in (0, self.times[-1]):
            return self.states[-1 if t else 0], self.velocities[-1 if t else 0]
        s, slope = self.at_each([t])[:, 0]
        return s, slope

    def at_each(self, times: Sequence[float]) -> Tensor:
        """Returns s and ds/dt at S times, as [2,S,B,n]."""
        knots, weights = _knot_table(tuple(self.times), self.grading, tuple(times))
        ends = torch.from_numpy(knots).to(self.states.device, non_blocking=True)
        given = torch.cat([self.states[ends], self.velocities[ends]], 1)
        found = torch.from_numpy(weights).to(given, non_blocking=True).bmm(given.flatten(2))
        return found.unflatten(2, given.shape[2:]).transpose(0, 1)


def advance(
    velocity: Velocity, s: Tensor, slope: Tensor, t: Tensor, h: float, mu: Tensor, integrator: str
) -> tuple[Tensor, Tensor, Tensor]:
    """Takes one step from s, where V is `slope`, and returns the new state, V there, and an
    estimate of the error."""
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


def visit(
    velocity: Velocity, s: Tensor, mu: Tensor, horizon: float, steps: int, integrator: str
) -> list[Tensor]:
    """Returns the states, V at them, and the error estimates of the steps that end there; each
    [T,B,n]."""
    zero = s.new_zeros(len(s))
    visited = [(s, velocity(s, zero, mu), torch.zeros_like(s))]
    for t in (horizon * n / steps for n in range(steps)):
        visited.append(
            advance(velocity, *visited[-1][:2], zero + t, horizon / steps, mu, integrator)
        )
    return [torch.stack(column) for column in zip(*visited, strict=True)]


def roll_out(
    velocity: Velocity, s: Tensor, mu: Tensor, horizon: float, steps: int, integrator: str = "rk4"
) -> Rollout:
    states, slopes, errors = visit(velocity, s, mu, horizon, steps, integrator)
    return Rollout.equal_steps(horizon, states, slopes, errors.detach().norm(dim=2).sum(0))
