"""Levenberg–Marquardt for a batch of independent least-squares problems."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._devices import on_host
from .least_squares import TINY, NormalEquations

COLD, WARM = 1e-2, 1e-5  # first dampings, for a start that is far from a minimum and near one
_LINEAR_DAMPING = 1e-12  # for unknowns in which the problem is linear
_LEAST_DAMPING, _MOST_DAMPING = 1e-13, 1e3
_LOWER, _RAISE = 0.2, 8.0  # the damping's factor after the best of steps, and after a failed one
_TRIES = 6  # dampings for one linearisation
_CORRECTIONS = 3  # chord steps after one trial, at most
_STEP = 1e-5  # of a central difference in float64


class LeastSquares(Protocol):
    """Unknowns are [B,n], for the `members` [B] of the batch that are still active."""

    # [n], on the CPU: numbers the groups of unknowns that share a scale. Odd ones are linear.
    blocks: Tensor

    def evaluate(self, unknowns: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the unknowns and their cost. Linear ones may be replaced by their best values
        (variable projection), which lets the others take far longer steps."""

    def linearise(self, unknowns: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the Gauss–Newton matrix, and half the cost's gradient."""


# For the members [B] that have just been evaluated: their misses, times the transpose of the
# Jacobian at the last linearisation.
LaggedSlope = Callable[[Tensor], Tensor]


class Differences:
    """The problem of misses(unknowns [B,n], members) [B,N], linearised by central differences. The
    unknowns are of size about 1, and are kept within ±`limit`."""

    def __init__(
        self, misses: Callable[[Tensor, Tensor], Tensor], blocks: Tensor, limit: float = math.inf
    ) -> None:
        self.misses, self.blocks, self.limit = misses, blocks, limit

    def evaluate(self, unknowns: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        unknowns = unknowns.clamp(-self.limit, self.limit)
        return unknowns, self.misses(unknowns, members).square().sum(1)

    def linearise(self, unknowns: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        steps = _STEP * torch.eye(len(self.blocks), device=unknowns.device).to(unknowns)
        size = len(self.blocks)
        probes = unknowns[:, None] + torch.cat([steps, -steps, 0 * steps[:1]])
        found = self.misses(probes.flatten(0, 1), members.repeat_interleave(2 * size + 1))
        ahead, behind, here = found.unflatten(0, probes.shape[:2]).split(size, 1)
        rows = (ahead - behind) / (2 * _STEP)
        # An unknown that is pressed against its limit stays there.
        pressed = (unknowns.abs() >= self.limit) & ((rows @ here.mT)[..., 0] * unknowns < 0)
        rows = rows * ~pressed[..., None]
        return rows @ rows.mT, (rows @ here.mT)[..., 0]


class Iterate(NamedTuple):
    """The cost and the damping may be on the CPU, which spares a wait."""

    unknowns: Tensor  # [B,n]
    cost: Tensor  # [B]
    damping: Tensor  # [B], relative to the Gauss–Newton matrix's diagonal

    @classmethod
    def at(cls, problem: LeastSquares, unknowns: Tensor, damping: float) -> "Iterate":
        every = torch.arange(len(unknowns), device=unknowns.device)
        unknowns, cost = problem.evaluate(unknowns, every)
        return cls(unknowns, cost, torch.full_like(cost, damping))


def block_scale(matrix: Tensor, blocks: Tensor) -> Tensor:
    """Returns the diagonal of [B,n,n], averaged within each entry's block.

    Damping by it makes a fit independent of the data's amplitude, which scales the trunk's
    columns and not the head's. Unlike the plain diagonal, it leaves a dead neuron damped.
    """
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    member = torch.nn.functional.one_hot(blocks).to(matrix.device, matrix.dtype, non_blocking=True)
    return (diagonal @ member / member.sum(0).clamp_min(1) @ member.T).clamp_min(TINY)


def _descent(system: NormalEquations, slope: Tensor) -> Tensor:
    return system.solve(-slope[..., None])[..., 0].nan_to_num(0, 0, 0)


def _corrected(
    problem: LeastSquares,
    lagged: LaggedSlope,
    system: NormalEquations,
    members: Tensor,
    trial: Tensor,
    costs: Tensor,
) -> tuple[Tensor, Tensor]:
    """Takes chord steps from a trial, for as long as they lower a cost. A straight step leaves a
    valley that bends, and these lead back into it, so that steps can be much longer."""
    for _ in range(_CORRECTIONS):
        latest, found = problem.evaluate(trial + _descent(system, lagged(members)), members)
        better = found < costs
        trial, costs = torch.where(better[:, None], latest, trial), costs.where(~better, found)
        if not better.any():
            break
    return trial, costs


def minimise(
    problem: LeastSquares,
    start: Iterate,
    iterations: int,
    goal: Tensor | float,
    *,
    patience: int,
    gain: float = 0.03,
    lagged: LaggedSlope | None = None,
    tick: Callable[[], object] = lambda: None,
) -> Iterate:
    """Lowers each member's cost until it meets the goal, or until `patience` iterations lower it by
    less than the share `gain`. The host steers it, and waits for the device once a trial.

    Give `lagged` if it and an evaluation cost much less than a linearisation. Each chord step that
    it allows adds a wait.
    """
    unknowns, device = start.unknowns.clone(), start.unknowns.device
    value, damping = (on_host(part).copy() for part in start[1:])
    goals = on_host(goal) if isinstance(goal, Tensor) else goal
    active, history = value > goals, [value.copy()]
    linear = (problem.blocks % 2 == 1).to(device, non_blocking=True)

    def sent(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(device, non_blocking=True)

    for _ in range(iterations):
        if not len(members := active.nonzero()[0]):
            break
        matrix, slope = problem.linearise(unknowns[sent(members)], sent(members))
        scale = block_scale(matrix, problem.blocks)
        for _ in range(_TRIES):
            rows = sent(members)
            ridge = torch.where(linear, _LINEAR_DAMPING, sent(damping[members, None])) * scale
            system = NormalEquations(matrix, ridge, semidefinite=False)
            step = _descent(system, slope)
            trial, costs = problem.evaluate(unknowns[rows] + step, rows)
            if lagged:
                trial, costs = _corrected(problem, lagged, system, rows, trial, costs)
            found = (
                costs.masked_fill(system.failed, math.inf),
                (step * (ridge * step - slope)).sum(1),
            )
            cost, predicted = on_host(torch.stack(found))
            better = cost < value[members]
            # Nielsen's rule: damp less the closer the drop is to the one predicted.
            with np.errstate(all="ignore"):
                lower = np.fmax(1 - (2 * (value[members] - cost) / predicted - 1) ** 3, _LOWER)
            change = np.where(better, lower, _RAISE)
            damping[members] = (damping[members] * change).clip(_LEAST_DAMPING, _MOST_DAMPING)
            unknowns[rows] = torch.where(sent(better[:, None]), trial, unknowns[rows])
            value[members[better]] = cost[better]
            if better.all():
                break
            members, left = members[~better], sent((~better).nonzero()[0])
            matrix, slope, scale = matrix[left], slope[left], scale[left]
        history.append(value.copy())
        active &= value > goals
        if len(history) > patience:
            active &= value < (1 - gain) * history[-1 - patience]
        tick()
    return Iterate(unknowns, *(torch.from_numpy(a).to(start.cost.device) for a in (value, damping)))
