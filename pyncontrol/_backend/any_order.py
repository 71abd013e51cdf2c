"""A back end whose results have derivatives of every order, for the values that users read."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._forms import VALUE, Form
from .._models.base import Model
from . import operators
from .base import Backend
from .loss import through
from .mapped import backend_of


class _Value(torch.autograd.Function):
    """The kernels give the value and its first derivatives, and autograd all higher ones."""

    @staticmethod
    def forward(ctx: Any, theta: Tensor, x: Tensor, model: Model) -> Tensor:
        ctx.model = model
        ctx.save_for_backward(theta, x)
        return backend_of(model).derivatives(theta, x, [VALUE])[0]

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        backend = backend_of(ctx.model, operators.is_last_pass(weights))

        def value(theta: Tensor, x: Tensor) -> list[Tensor]:
            return backend.derivatives(theta, x, [VALUE])

        return *through(value, ctx.saved_tensors, ctx.needs_input_grad[:2], [weights]), None


class AnyOrderBackend(Backend):
    def __init__(self, model: Model) -> None:
        super().__init__(model, native=False)

    def _derivatives(
        self, theta: Tensor, x: Tensor, forms: Sequence[Form], v: Tensor | None
    ) -> tuple[list[Tensor], Tensor | None]:
        if v is None and list(forms) == [VALUE] and operators.backward_only(theta, x):
            return [_Value.apply(theta, x, self.model)], None
        return super()._derivatives(theta, x, forms, v)
