"""Levenberg–Marquardt for a batch of independent least-squares problems."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_HEAD_DAMPING = 1e-12
_LEAST_DAMPING, _MOST_DAMPING = 1e-13, 1e3
_TRIES = 6


class Descent(NamedTuple):
    theta: Tensor  # [B,n]
    cost: Tensor  # [B]
    damping: Tensor  # [B], relative to the normal matrix's diagonal


def block_scale(matrix: Tensor, blocks: Tensor) -> Tensor:
    """The diagonal of [B,n,n], averaged within each entry's block. Odd blocks are heads.

    Damping by it makes a fit independent of the data's amplitude, which scales the trunk's
    columns and not the head's. Unlike the plain diagonal, it leaves a dead neuron damped.
    """
    member = torch.nn.functional.one_hot(blocks).to(matrix)
    means = matrix.diagonal(dim1=1, dim2=2) @ member / member.sum(0).clamp_min(1)
    return means[:, blocks].clamp_min(1e-280)


def minimise(
    start: Descent,
    settle: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
    normal: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
    blocks: Tensor,
    iterations: int,
    goal: Tensor | float,
    patience: int = 10,
    gain: float = 0.03,
    tick: Callable[[], object] = lambda: None,
) -> Descent:
    """Lowers each member's mean square until it meets the goal, or stalls.

    settle(θ, members) gives θ with the best head for its trunk, and its mean square. Solving for
    the head like this (variable projection) lets the trunk take far longer steps. normal(θ,
    members) gives the Gauss-Newton matrix and half the gradient. A member stalls when `patience`
    iterations lower its cost by less than the share `gain`.
    """
    theta, value, damping = (part.clone() for part in start)
    active, history = value > goal, [value.clone()]
    for _ in range(iterations):
        members = active.nonzero()[:, 0]
        if not len(members):
            break
        matrix, slope = normal(theta[members], members)
        scale = block_scale(matrix, blocks)
        for _ in range(_TRIES):
            ridge = torch.where(blocks % 2 == 1, _HEAD_DAMPING, damping[members, None]) * scale
            factor, failed = torch.linalg.cholesky_ex(matrix + ridge.diag_embed())
            step = torch.cholesky_solve(-slope[..., None], factor)[..., 0]
            trial, cost = settle(theta[members] + step.nan_to_num(0, 0, 0), members)
            drop = value[members] - cost
            better = (drop > 0) & (failed == 0)
            # Nielsen's rule: damp less the closer the drop is to the one predicted.
            ratio = drop / (step * (ridge * step - slope)).sum(1)
            change = torch.where(better, (1 - (2 * ratio - 1) ** 3).clamp_min(0.2), 8.0)
            damping[members] = (damping[members] * change).clamp(_LEAST_DAMPING, _MOST_DAMPING)
            theta[members[better]] = trial[better]
            value[members[better]] = cost[better]
            if better.all():
                break
            members, matrix, slope, scale = (a[~better] for a in (members, matrix, slope, scale))
        history.append(value.clone())
        active &= value > goal
        if len(history) > patience:
            active &= value < (1 - gain) * history[-1 - patience]
        tick()
    return Descent(theta, value, damping)


def ridged_factor(gram: Tensor, ridge: Tensor | float) -> Tensor:
    """The Cholesky factor of a Gram matrix [n,n], after adding the ridge and more for rounding."""
    gram.diagonal().add_(ridge + 1e-15 * gram.trace() + 1e-280)
    return torch.linalg.cholesky_ex(gram)[0]


def row_products(rows: Tensor) -> Tensor:
    """rows @ rows.T, from little more than one triangle. torch has no such routine."""
    if len(rows) <= 128:
        return rows @ rows.T
    top, bottom = rows.chunk(2)
    corner = bottom @ top.T
    upper, lower = [row_products(top), corner.T], [corner, row_products(bottom)]
    return torch.cat([torch.cat(upper, 1), torch.cat(lower, 1)])
