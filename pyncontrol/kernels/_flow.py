"""A gated network's RK4 rollout and its adjoint, each in one call. csrc/cpu/flow_call.hpp has the
layout. Step by step in torch, the rollout is a thousand small operations, which take far longer
than its arithmetic on a CPU."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._runtime import kernel_threads
from . import _native
from ._operators import readable, tracked


class Weights(NamedTuple):
    entry: Tensor  # [D,inputs,w]
    hidden: Tensor  # [D-1,w+1,w]
    exit: Tensor  # [w+inputs,n]


def is_fused(context: Tensor) -> bool:
    """Whether `flow` serves this context. It has first derivatives, in the weights and the
    start."""
    return context.is_cpu and readable(context) and not tracked(context) and len(context) > 0


def _run(
    backward: bool, steps: int, weights: Weights, context: Tensor, *rest: Tensor | None
) -> None:
    (depth, inputs, width), outputs, (start, *others) = (
        weights.entry.shape,
        weights.exit.shape[1],
        rest,
    )
    given = inputs - (outputs + 1 if steps else 0)
    shapes = [weights.entry.shape, (depth - 1, width + 1, width), (width + inputs, outputs)]
    shapes += [(len(context), outputs), (len(context), given)]
    for tensor, shape in zip((*weights, start, context), shapes, strict=True):
        assert tensor is not None
        fits = tensor.shape == shape and tensor.dtype == context.dtype
        if not (fits and tensor.is_cpu and tensor.is_contiguous()):
            raise ValueError(f"the rollout got {tensor.dtype} {list(tensor.shape)} for {shape}")
    float64 = {torch.float32: 0, torch.float64: 1}[context.dtype]
    sizes = float64, int(backward), len(context), inputs, outputs, width, depth, steps
    addresses = [0 if t is None else t.data_ptr() for t in (*weights, start, context, *others)]
    _native.module().run_flow(sizes, addresses, _native.simd_level(), kernel_threads())


class _Flow(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, steps: int, keep: bool, context: Tensor, start: Tensor, *parts: Tensor
    ) -> Any:
        weights, batch, size = Weights(*parts), *start.shape
        (depth, inputs, width), rows = weights.entry.shape, (4 * steps + 1) * batch
        knots, error = start.new_empty(batch, steps + 1, 2, size), start.new_empty(batch)
        seen = start.new_empty(rows, depth * width + inputs) if keep else None
        gains = start.new_empty(rows, (2 * depth - 1) * width) if keep else None
        _run(False, steps, weights, context, start, knots, error, seen, gains, None, None)
        ctx.steps = steps
        ctx.save_for_backward(context, start, seen, gains, *weights)
        ctx.mark_non_differentiable(error)
        return knots, error

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, of_knots: Tensor, _: Any) -> Any:
        context, start, seen, gains, *parts = ctx.saved_tensors
        weights, (depth, _, width), size = Weights(*parts), parts[0].shape, start.shape[1]
        deltas, pulled = start.new_empty(len(gains), gains.shape[1] + size), torch.zeros_like(start)
        arrays = start, of_knots.contiguous(), None, seen, gains, deltas, pulled
        _run(True, ctx.steps, weights, context, *arrays)
        layers = deltas[:, :-size].unflatten(1, (-1, width)).transpose(0, 1)
        etas = seen[:, : (depth - 1) * width].unflatten(1, (depth - 1, width)).permute(1, 2, 0)
        entry = seen[:, depth * width :].T.expand(depth, -1, -1).bmm(layers[:depth])
        hidden = torch.cat([etas.bmm(layers[depth:]), layers[depth:].sum(1, keepdim=True)], 1)
        out = seen[:, (depth - 1) * width :].T @ deltas[:, -size:]
        return None, None, None, pulled, entry, hidden, out


def flow(
    weights: Weights, start: Tensor | None, context: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """The state and the network's output [B,steps+1,2,n] at equal times from 0 to 1, and the steps'
    summed error estimates [B]. With no steps there is no state, and the context is the whole
    input."""
    start = context.new_zeros(len(context), weights.exit.shape[1]) if start is None else start
    keep = tracked(start, *weights)
    return _Flow.apply(steps, keep, context.contiguous(), start.contiguous(), *weights)
