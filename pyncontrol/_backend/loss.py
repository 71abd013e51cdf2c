"""The mean of a residual's square, with its gradients in θ and v from the same pass."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._equations.residual import Inputs
from . import native
from .native import Spec

Unfused = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def through(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Any],
    wanted: Sequence[bool],
    weights: Sequence[Tensor | None],
) -> list[Tensor | None]:
    """Runs a backward pass by autograd, through a function that finds a fused pass's results
    again."""
    deep = torch.is_grad_enabled()
    with torch.enable_grad():
        apart: list[Any] = [
            part if part is None else part.view_as(part) for part in inputs
        ]  # even if they are one
        pairs = zip(function(*apart), weights, strict=True)
        results, given = zip(*(pair for pair in pairs if pair[1] is not None), strict=True)
    asked = [part for part, want in zip(apart, wanted, strict=True) if want]
    gradients = iter(torch.autograd.grad(results, asked, given, create_graph=deep))
    return [next(gradients) if want else None for want in wanted]


class FusedLoss(torch.autograd.Function):
    """Gives the loss [B] and the slope [B,m]. The pass has the loss's gradients, so a gradient of
    the slope needs `unfused`, which finds both results again from θ and v by separate kernels."""

    @staticmethod
    def forward(
        ctx: Any,
        theta: Tensor,
        v: Tensor | None,
        inputs: Inputs,
        weights: Tensor | None,
        spec: Spec,
        unfused: Unfused | None,
    ) -> tuple[Tensor, Tensor]:
        loss, in_theta, slope = native.loss(spec, theta, v, inputs, weights)
        ctx.unfused = unfused
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(theta, v, in_theta, slope)
        return loss, slope

    @staticmethod
    def backward(ctx: Any, of_loss: Tensor | None, of_slope: Tensor | None) -> Any:
        (theta, v, in_theta, slope), wanted = ctx.saved_tensors, ctx.needs_input_grad[:2]
        found: list[Tensor | None] = [None, None]
        if of_slope is None and not (torch.is_grad_enabled() and ctx.unfused):
            if of_loss is not None:
                factor = (of_loss + of_loss).view(-1, *[1] * (slope.ndim - 1))
                found = [factor * in_theta, factor * slope if wanted[1] else None]
            return *found, *[None] * 4
        return *through(ctx.unfused, (theta, v), wanted, (of_loss, of_slope)), *[None] * 4
