"""SOAP: Adam in the eigenbasis of Shampoo's preconditioner (Vyas and others, 2024).

Its state is plain tensors and a count, so that a checkpoint holds it and a resumed run repeats bit
for bit. A stack of matrices of one shape takes each operation once.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

MOMENTUM, MEMORY = 0.95, 0.99
_NEW_STATISTICS, _FIRST_BASIS, _NEW_BASIS = 4, 8, 40  # steps; more often gains nothing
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


class SOAP(torch.optim.Optimizer):
    """For parameters [..., rows, columns]; a vector counts as one row. `move` does what
    `plain_step` does."""

    def __init__(
        self,
        parameters: Iterable[Tensor],
        clip: float = math.inf,
        move: Callable[[Sequence[Matrices], float, float], None] = plain_step,
    ) -> None:
        super().__init__(parameters, {"lr": 0.0})
        self._clip, self._move = clip, move

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        (group,), stacks, states = self.param_groups, [], []
        for weights in group["params"]:
            if weights.grad is not None and weights.numel():
                gradient = (weights.grad if weights.ndim > 1 else weights.grad[None]).contiguous()
                states.append(state := self.state[weights] or _begin(gradient, self.state[weights]))
                sides = state.get("left_basis"), state.get("right_basis")
                stacks.append(Matrices(weights, gradient, state["mean"], state["square"], *sides))
                state["step"] = int(state["step"]) + 1  # a checkpoint gives a tensor
        step = states[0]["step"]
        self._move(
            stacks, self._clip, group["lr"] * (1 - MEMORY**step) ** 0.5 / (1 - MOMENTUM**step)
        )
        for stack, state in zip(stacks, states, strict=True) if step % _NEW_STATISTICS == 0 else ():
            for side, rows in (("left", stack.gradient), ("right", stack.gradient.mT)):
                if side in state:
                    state[side].lerp_(rows @ rows.mT, 1 - MEMORY**_NEW_STATISTICS)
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
    """One step of orthogonal iteration. The squares move as variances of independent entries."""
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
