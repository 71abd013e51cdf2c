"""SOAP: Adam in the eigenbasis of Shampoo's preconditioner (Vyas and others, 2024).

Its state is plain tensors, so that a checkpoint holds it and a resumed run repeats bit for bit. A
stack of matrices of one shape takes each operation once.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.95, 0.99
_NEW_STATISTICS, _FIRST_BASIS, _NEW_BASIS = 4, 8, 40  # steps; more often gains nothing
_LONGEST = 512  # a longer side keeps its own axes, since its eigenbasis would cost the most
_EPSILON = 1e-12
_KEPT = 1e-6  # of the old basis in an iteration, for directions that no gradient has touched


def _turn(matrix: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    matrix = matrix if left is None else left @ matrix
    return matrix if right is None else matrix @ right


class SOAP(torch.optim.Optimizer):
    """For parameters [..., rows, columns]; a vector counts as one row."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        super().__init__(parameters, {"lr": 0.0})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for parameter in group["params"]:
            if parameter.grad is not None and parameter.numel():
                gradient, state = torch.atleast_2d(parameter.grad), self.state[parameter]
                direction, factor = _direction(gradient, state or _begin(gradient, state))
                parameter.add_(direction.view_as(parameter), alpha=-group["lr"] * factor)


def _begin(gradient: Tensor, state: dict[str, Any]) -> dict[str, Any]:
    state["step"] = torch.zeros((), dtype=torch.float64, device="cpu")
    state["mean"], state["square"] = torch.zeros_like(gradient), torch.zeros_like(gradient)
    for side, size in zip(("left", "right"), gradient.shape[-2:], strict=True):
        if 1 < size <= _LONGEST and min(gradient.shape[-2:]) > 1:
            state[side] = gradient.new_zeros(*gradient.shape[:-2], size, size)
            state[side + "_basis"] = torch.eye(size).to(gradient).expand_as(state[side]).clone()
    return state


def _direction(gradient: Tensor, state: dict[str, Any]) -> tuple[Tensor, float]:
    """And the factor that corrects its bias. `mean` and `square` are kept in the eigenbasis."""
    step = int(state["step"].add_(1))
    left, right = state.get("left_basis"), state.get("right_basis")
    back = right if right is None else right.mT
    turned = _turn(gradient, left if left is None else left.mT, right)
    state["mean"].lerp_(turned, 1 - _MOMENTUM)
    state["square"].lerp_(turned.square(), 1 - _MEMORY)
    direction = _turn(state["mean"] / state["square"].sqrt().add_(_EPSILON), left, back)
    if step % _NEW_STATISTICS == 0:
        for side, rows in (("left", gradient), ("right", gradient.mT)):
            if side in state:
                state[side].lerp_(rows @ rows.mT, 1 - _MEMORY**_NEW_STATISTICS)
    if step % _NEW_BASIS == 0 or step == _FIRST_BASIS:
        _new_basis(state)
    return direction, (1 - _MEMORY**step) ** 0.5 / (1 - _MOMENTUM**step)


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
