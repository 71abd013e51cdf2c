"""One step along the Feynman–Kac paths of a linearised equation, on tensors. csrc/cpu/step.hpp has
the fused one."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import _forms
from .._equations.residual import Inputs, Residual
from .._forms import Values

_ROUNDING = {torch.float32: 1e-5, torch.float64: 1e-13}  # of a pivot that should be 0


class Stepped(NamedTuple):
    residual: Tensor  # [B,N], where the step began
    reaction: Tensor  # [B,N]: ∂F/∂u there
    x: Tensor  # [B,N,d], where it ended
    variances: Tensor | None = None  # [B,N,d]: of its noise; on a bounded domain, always there


def _spread(entries: dict[tuple[int, ...], Tensor], diagonal: Tensor, noise: Tensor) -> Tensor:
    """Returns the Cholesky factor of a matrix times the noise [d,B,N]. The matrix has those entries
    above its diagonal and on it. What is not positive in it counts as 0."""
    if all(i == j for i, j in entries):
        return diagonal.relu().sqrt() * noise
    rest, total = noise.new_zeros(len(noise), *noise.shape), torch.zeros_like(noise)
    for (i, j), entry in entries.items():
        rest[i, j] = rest[j, i] = entry
    for k, least in enumerate(_ROUNDING[noise.dtype] * diagonal.relu()):
        column = (rest[0] * rest[0, 0].rsqrt()).where(rest[0, 0] > least, 0)
        total[k:] += column * noise[k]
        rest = rest[1:, 1:] - column[1:, None] * column[1:]
    return total


def step_on_tensors(
    residual: Residual,
    values: Values,
    rates: Tensor | None,
    inputs: Inputs,
    length: Tensor,
    noise: Tensor,
) -> Stepped:
    fields, members = 1 + max(k for k, _ in values), torch.arange(len(length), device=noise.device)
    rates = length.new_zeros(len(length), fields, length.shape[1]) if rates is None else rates
    with torch.enable_grad():
        leaves = {need: value.detach().clone().requires_grad_() for need, value in values.items()}
        own = residual.evaluate(leaves, rates, inputs)[members, members % fields]
        total = 0 * leaves[0, _forms.VALUE].sum() - own.sum()
        factors = torch.autograd.grad(total, [*leaves.values()], materialize_grads=True)
    noise, reaction = noise.transpose(0, 1), torch.zeros_like(length)
    drift, doubled = torch.zeros_like(noise), dict[tuple[int, ...], Tensor]()
    for (_, form), factor in zip(values, factors, strict=True):
        for axes, weight in form:
            if not axes:
                reaction = reaction + factor
            elif len(axes) == 1:
                drift[axes[0]] += weight * factor
            elif len(axes) == 2:
                doubled[axes] = doubled.get(axes, 0) + (1 + (axes[0] == axes[1])) * weight * factor
    diagonal = torch.stack([doubled.get((k, k), 0 * reaction) for k in range(len(noise))])
    moves = length * drift + length.sqrt() * _spread(doubled, diagonal, noise)
    return Stepped(
        own.detach(),
        reaction,
        inputs.x + moves.movedim(0, -1),
        (length * diagonal.relu()).movedim(0, -1),
    )
