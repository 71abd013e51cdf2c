"""Levenberg–Marquardt for a batch of independent least-squares problems."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .least_squares import TINY, NormalEquations

COLD, WARM = 1e-2, 1e-5  # first dampings, for a start that is far from a minimum and near one
_LINEAR_DAMPING = 1e-12  # for unknowns in which the problem is linear
_LEAST_DAMPING, _MOST_DAMPING = 1e-13, 1e3
_LOWER, _RAISE = 0.2, 8.0  # the damping's factor after the best of steps, and after a failed one
_TRIES = 6  # dampings for one linearisation
_STEP = 1e-5  # of a central difference in float64


class LeastSquares(Protocol):
    """Unknowns are [B,n], for the `members` [B] of the batch that are still active."""

    blocks: Tensor  # [n]: numbers the groups of unknowns that share a scale; odd ones are linear

    def evaluate(self, unknowns: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        """The unknowns and their cost. Linear ones may be replaced by their best values (variable
        projection), which lets the others take far longer steps."""

    def linearise(self, unknowns: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        """The Gauss–Newton matrix, and half the cost's gradient."""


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
        steps, size = _STEP * torch.eye(len(self.blocks)).to(unknowns), len(self.blocks)
        probes = unknowns[:, None] + torch.cat([steps, -steps, 0 * steps[:1]])
        found = self.misses(probes.flatten(0, 1), members.repeat_interleave(2 * size + 1))
        ahead, behind, here = found.unflatten(0, probes.shape[:2]).split(size, 1)
        rows = (ahead - behind) / (2 * _STEP)
        # An unknown that is pressed against its limit stays there.
        pressed = (unknowns.abs() >= self.limit) & ((rows @ here.mT)[..., 0] * unknowns < 0)
        rows = rows * ~pressed[..., None]
        return rows @ rows.mT, (rows @ here.mT)[..., 0]


class Iterate(NamedTuple):
    unknowns: Tensor  # [B,n]
    cost: Tensor  # [B]
    damping: Tensor  # [B], relative to the Gauss–Newton matrix's diagonal

    @classmethod
    def at(cls, problem: LeastSquares, unknowns: Tensor, damping: float) -> "Iterate":
        every = torch.arange(len(unknowns), device=unknowns.device)
        unknowns, cost = problem.evaluate(unknowns, every)
        return cls(unknowns, cost, torch.full_like(cost, damping))


def block_scale(matrix: Tensor, blocks: Tensor) -> Tensor:
    """The diagonal of [B,n,n], averaged within each entry's block.

    Damping by it makes a fit independent of the data's amplitude, which scales the trunk's
    columns and not the head's. Unlike the plain diagonal, it leaves a dead neuron damped.
    """
    member = torch.nn.functional.one_hot(blocks).to(matrix)
    means = matrix.diagonal(dim1=1, dim2=2) @ member / member.sum(0).clamp_min(1)
    return means[:, blocks].clamp_min(TINY)


def minimise(
    problem: LeastSquares,
    start: Iterate,
    iterations: int,
    goal: Tensor | float,
    *,
    patience: int,
    gain: float = 0.03,
    tick: Callable[[], object] = lambda: None,
) -> Iterate:
    """Lowers each member's cost until it meets the goal, or until `patience` iterations lower it by
    less than the share `gain`."""
    unknowns, value, damping = (part.clone() for part in start)
    active, history, linear = value > goal, [value.clone()], problem.blocks % 2 == 1
    for _ in range(iterations):
        members = active.nonzero()[:, 0]
        if not len(members):
            break
        matrix, slope = problem.linearise(unknowns[members], members)
        scale = block_scale(matrix, problem.blocks)
        for _ in range(_TRIES):
            ridge = torch.where(linear, _LINEAR_DAMPING, damping[members, None]) * scale
            system = NormalEquations(matrix, ridge, semidefinite=False)
            step = system.solve(-slope[..., None])[..., 0].nan_to_num(0, 0, 0)
            trial, cost = problem.evaluate(unknowns[members] + step, members)
            drop = value[members] - cost
            better = (drop > 0) & ~system.failed
            # Nielsen's rule: damp less the closer the drop is to the one predicted.
            ratio = drop / (step * (ridge * step - slope)).sum(1)
            change = torch.where(better, (1 - (2 * ratio - 1) ** 3).clamp_min(_LOWER), _RAISE)
            damping[members] = (damping[members] * change).clamp(_LEAST_DAMPING, _MOST_DAMPING)
            unknowns[members[better]] = trial[better]
            value[members[better]] = cost[better]
            if better.all():
                break
            members, matrix, slope, scale = (a[~better] for a in (members, matrix, slope, scale))
        history.append(value.clone())
        active &= value > goal
        if len(history) > patience:
            active &= value < (1 - gain) * history[-1 - patience]
        tick()
    return Iterate(unknowns, value, damping)
