"""The first derivative of a solution in t. It has no second one.

A solution is interpolated between its steps so that u and ∂u/∂t are accurate, and higher
derivatives in t are not. So a result is u + lapse·∂u/∂t, where the lapse is a zero whose derivative
in t is 1, and whose second derivative is refused.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .._runtime import warn

_NO_SECOND = "a solution has a first derivative in t, but no second one"
_REMEDY = "For u_tt, take differences of u_t, or evaluate the PDE"


class _OfTime(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)


class _One(_OfTime):
    @staticmethod
    def forward(t: Tensor) -> Tensor:
        return torch.ones_like(t)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        # A plain backward() reaches every leaf, and its caller may want only the others.
        if not torch.autograd._is_checkpoint_valid():
            raise RuntimeError(f"{_NO_SECOND}. {_REMEDY}")
        warn(f"{_NO_SECOND}, so t.grad is NaN. Name the wanted tensors in backward(inputs=...)")
        return gradient * math.nan

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        raise RuntimeError(f"{_NO_SECOND}. {_REMEDY}")


class _Lapse(_OfTime):
    @staticmethod
    def forward(t: Tensor) -> Tensor:
        return torch.zeros_like(t)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient * _One.apply(*ctx.saved_tensors)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        return tangent * _One.apply(*ctx.saved_tensors)


def lapse_of(t: Tensor) -> Tensor:
    return _Lapse.apply(t).squeeze()
