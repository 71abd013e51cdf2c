"""SOAP: Adam in the eigenbasis of Shampoo's preconditioner (Vyas and others, 2024).

Its state is plain tensors and a count, so that a checkpoint holds it and a resumed run repeats bit
for bit. A stack of matrices of one shape takes each operation once.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .optimiser import Optimiser

MOMENTUM, MEMORY = 0.95, 0.99
_NEW_STATISTICS, _FIRST_BASIS, _NEW_BASIS = 4, 8, 40  # steps; more often gains nothing
_OLD_SHARE = MEMORY**_NEW_STATISTICS
_LONGEST = 512  # a longer side keeps its own axes, since its eigenbasis would cost the most
EPSILON = 1e-12
_KEPT = 1e-6  # of the old basis in an iteration, for directions that no gradient has touched


def _turn(matrix: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    matrix = matrix if left is None else left @ matrix
    return matrix if right is None else matrix @ right


class Matrices(NamedTuple):
    """One parameter. `mean` and `square` are kept in the eigenbasis, whose sides may be None."""

    weights: Tensor
    gradient: Tensor
    mean: Tensor
    square: Tensor
    left: Tensor | None
    right: Tensor | None


def clip_norm(gradients: Sequence[Tensor], most: float) -> None:
    """Scales them in place, so that together their norm is at most that."""
    factor = (most / (torch.stack([g.norm() for g in gradients]).norm() + 1e-6)).clamp_max(1)
    for gradient in gradients:
        gradient.mul_(factor)


def plain_step(stacks: Sequence[Matrices], clip: float, rate: float) -> None:
    clip_norm([stack.gradient for stack in stacks], clip)
    for weights, gradient, mean, square, left, right in stacks:
        turned = _turn(gradient, left if left is None else left.mT, right)
        mean.lerp_(turned, 1 - MOMENTUM)
        square.lerp_(turned.square(), 1 - MEMORY)
        direction = _turn(
            mean / square.sqrt().add_(EPSILON), left, right if right is None else right.mT
        )
        weights.add_(direction.view_as(weights), alpha=-rate)


class SOAP(Optimiser):
    """For parameters [rows, columns] or [count, rows, columns]; a vector counts as one row. `move`
    does what `plain_step` does."""

    def __init__(
        self,
        parameters: Iterable[Tensor],
        clip: float = math.inf,
        move: Callable[[Sequence[Matrices], float, float], None] = plain_step,
    ) -> None:
        super().__init__(parameters)
        self._clip, self._move = clip, move

    @torch.no_grad()
    def step(self, rate: float) -> None:
        stacks, states = [], []
        for weights, state in zip(self.weights, self.states, strict=True):
            if (gradient := weights.grad) is not None and gradient.numel():
                gradient = (gradient if gradient.ndim > 1 else gradient[None]).contiguous()
                states.append(state or _begin(gradient, state))
                sides = state.get("left_basis"), state.get("right_basis")
                stacks.append(Matrices(weights, gradient, state["mean"], state["square"], *sides))
                state["step"] = int(state["step"]) + 1  # a checkpoint gives a tensor
        step = states[0]["step"]
        self._move(stacks, self._clip, rate * (1 - MEMORY**step) ** 0.5 / (1 - MOMENTUM**step))
        for stack, state in zip(stacks, states, strict=True) if step % _NEW_STATISTICS == 0 else ():
            for side, rows in (("left", stack.gradient), ("right", stack.gradient.mT)):
                if side in state:
                    add = state[side].addmm_ if rows.ndim == 2 else state[side].baddbmm_
                    add(rows, rows.mT, beta=_OLD_SHARE, alpha=1 - _OLD_SHARE)
            if step % _NEW_BASIS == 0 or step == _FIRST_BASIS:
                _new_basis(state)


def _begin(gradient: Tensor, state: dict[str, Any]) -> dict[str, Any]:
    state["step"] = 0
    state["mean"], state["square"] = torch.zeros_like(gradient), torch.zeros_like(gradient)
    for side, size in zip(("left", "right"), gradient.shape[-2:], strict=True):
        if 1 < size <= _LONGEST and min(gradient.shape[-2:]) > 1:
            state[side] = gradient.new_zeros(*gradient.shape[:-2], size, size)
            state[side + "_basis"] = (
                torch.eye(size, dtype=gradient.dtype, device=gradient.device)
                .expand_as(state[side])
                .contiguous()
            )
    return state


def _new_basis(state: dict[str, Any]) -> None:
    """Takes one step of orthogonal iteration. The squares move as variances of independent
    entries."""
    changes: dict[str, Tensor | None] = {"left": None, "right": None}
    for side in changes:
        if side in state:
            old = state[side + "_basis"]
            scale = state[side].diagonal(dim1=-2, dim2=-1).amax(-1)[..., None, None]
            image = (state[side] / scale).nan_to_num(0, 0, 0) @ old + _KEPT * old
            order = (old * image).sum(-2, keepdim=True).argsort(descending=True)
            new = state[side + "_basis"] = torch.linalg.qr(
                image.gather(-1, order.expand_as(image))
            )[0].contiguous()
            changes[side] = new.mT @ old if side == "left" else old.mT @ new
    state["mean"] = _turn(state["mean"], *changes.values())
    state["square"] = _turn(
        state["square"], *(c if c is None else c.square() for c in changes.values())
    )
