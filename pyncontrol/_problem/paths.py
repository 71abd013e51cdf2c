"""Feynman–Kac paths on all of space, by Euler–Maruyama steps that are as short as the drift
needs."""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from .._backend import Stepped
from .._equations.residual import Inputs
from .._forms import Need, Values
from .dynamics import Dynamics
from .means import scattered

# From the points [B,N,d] at the times [B], with those lengths [B,N] and normal variates [B,d,N].
Step = Callable[[Tensor, Tensor, Tensor, Tensor], Stepped]
_STABLE = 0.7  # the most that a step's length times the drift's stiffness may be
_MOST_PARTS = 12


def step_of(
    dynamics: Dynamics, theta: Tensor | None, inputs: Inputs, length: Tensor, noise: Tensor
) -> Stepped:
    """Takes one step along the paths of F's linearisation at θ, or at u = 0, with any jumps."""
    found = dynamics.backend.step(dynamics.evolution, theta, None, inputs, length, noise)
    return with_jumps(dynamics, theta, inputs, length, noise, found)


def with_jumps(
    dynamics: Dynamics,
    theta: Tensor | None,
    inputs: Inputs,
    length: Tensor,
    noise: Tensor,
    found: Stepped,
) -> Stepped:
    """Adds jumps to a step. Each path's chance comes from the variates of another."""
    if not (means := dynamics.means):
        return found

    def read(x: Tensor, needs: Sequence[Need]) -> Values:
        if theta is None:
            return dict.fromkeys(needs, x.new_zeros(x.shape[:2]))
        return dynamics.backend.values(theta, x, needs)

    chance = torch.special.ndtr(noise[:, 0].roll(1, 1))
    rows = scattered(chance.roll(1, 1))
    jump = means.jump(read, inputs, length, rows, chance)
    return found._replace(x=found.x + jump.x * jump.taken[..., None])


def parts_needed(step: Step, x: Tensor, t: Tensor, length: Tensor) -> int:
    """Returns into how many parts a step of that length [B] should be cut. A short move along the
    drift shows how fast the drift changes."""
    short, still = (length / _MOST_PARTS)[:, None].expand(x.shape[:2]), torch.zeros_like(x.mT)
    first = step(x, t, short, still).x
    moves = first - x, step(first, t, short, still).x - first
    least = torch.finfo(x.dtype).eps ** 0.5 * x.norm(dim=(1, 2))  # below it, rounding decides
    change = (moves[1] - moves[0]).norm(dim=(1, 2)) / (moves[0].norm(dim=(1, 2)) + least)
    parts = float(change.nan_to_num(0).max()) * _MOST_PARTS / _STABLE
    return max(1, math.ceil(min(parts, _MOST_PARTS)))


def normal_runs(shape: tuple[int, ...], like: Tensor, rng: torch.Generator) -> Iterator[Tensor]:
    """Yields normal variates of that shape without end. They are runs of one table, so they cost
    nothing; each path gets other ones at each step, but those of other paths recur."""
    size = math.prod(shape)
    table = torch.randn(2 * size, generator=rng, dtype=torch.float32, device="cpu").to(like)
    while True:
        for first in torch.randint(size, (64,), generator=rng, device="cpu").tolist():
            yield table[first : first + size].view(shape)


def walk(
    step: Step,
    x: Tensor,
    times: Tensor,
    noise: Iterator[Tensor],
    bounds: tuple[Tensor, Tensor],
    parts: list[int],
) -> Iterator[Tensor]:
    """Yields the points x [B,N,d] at each but the first of the falling times [B,P+1], held within
    the bounds [d]. `parts` says how each interval is cut. What it lacks is found, and added."""
    for n in range(times.shape[1] - 1):
        length = (times[:, n] - times[:, n + 1]).relu()
        if n == len(parts):
            parts.append(parts_needed(step, x, times[:, n], length))
        each = (length := length / parts[n])[:, None].expand(x.shape[:2])
        for k in range(parts[n]):
            x = step(x, times[:, n] - k * length, each, next(noise)).x.nan_to_num_().clamp_(*bounds)
        yield x
