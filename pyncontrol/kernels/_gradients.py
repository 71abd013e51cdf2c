"""How the native kernels meet autograd: `residual` has a gradient in v, and all else is refused."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._models.resnet import ResNet
from . import _native


def _lacking(name: str) -> RuntimeError:
    return RuntimeError(
        f"the native kernels have no gradient in {name}; only residual has one, in v. "
        f"Detach {name}, or use backend='torch'"
    )


class _Refusal(torch.autograd.Function):
    """A zero that depends on a tensor, and raises if a gradient passes through it."""

    @staticmethod
    def forward(ctx: Any, name: str, source: Tensor) -> Tensor:
        ctx.source_name = name
        return source.new_zeros(())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        raise _lacking(ctx.source_name)


def refuse(results: Sequence[Tensor], sources: Mapping[str, Tensor | None]) -> list[Tensor]:
    """Ties the results to each source that wants a gradient, so that asking for it fails."""
    tied = list(results)
    for name, source in sources.items():
        if source is None:
            continue
        if forward_ad.unpack_dual(source).tangent is not None:
            raise _lacking(name)
        if source.requires_grad and torch.is_grad_enabled():
            zero = _Refusal.apply(name, source)
            tied = [result + zero for result in tied]
    return tied


class Residual(torch.autograd.Function):
    """The loss has the gradient 2·slope in v, and the slope has the Jacobian G."""

    @staticmethod
    def forward(
        ctx: Any,
        model: ResNet,
        theta: Tensor,
        v: Tensor,
        x: Tensor,
        target: _native.Target,
        weights: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        loss, slope = _native.residual(model, theta, v, x, target, weights)
        ctx.model = model
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(theta, x, weights, slope)
        return loss, slope

    @staticmethod
    def backward(ctx: Any, of_loss: Tensor | None, of_slope: Tensor | None) -> Any:
        theta, x, weights, slope = ctx.saved_tensors
        total = torch.zeros_like(slope) if of_loss is None else 2 * of_loss[:, None] * slope
        if of_slope is not None:
            zero = slope.new_zeros(len(slope), x.shape[-2])
            total = total + Residual.apply(ctx.model, theta, of_slope, x, zero, weights)[1]
        total = refuse([total], {"theta": theta, "x": x, "weights": weights})[0]
        return None, None, total, None, None, None
