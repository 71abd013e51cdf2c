"""A gated network's RK4 rollout and its adjoint, each in one call. csrc/cpu/flow_call.hpp has the
layout. Step by step in torch, the rollout is a thousand small operations, which take far longer
than its arithmetic on a CPU."""

from collections.abc import Sequence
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
    return context.is_cpu and readable(context) and not tracked(context) and context.shape[0] > 0


def _checked_sizes(steps: int, weights: Weights, context: Tensor, start: Tensor) -> tuple[int, ...]:
    (depth, inputs, width), outputs = weights.entry.shape, weights.exit.shape[1]
    batch, given = context.shape[0], inputs - (outputs + 1 if steps else 0)
    shapes = [weights.entry.shape, (depth - 1, width + 1, width), (width + inputs, outputs)]
    shapes += [(batch, outputs), (batch, given)]
    for tensor, shape in zip((*weights, start, context), shapes, strict=True):
        fits = tensor.shape == shape and tensor.dtype == context.dtype
        if not (fits and tensor.is_cpu and tensor.is_contiguous()):
            raise ValueError(f"the rollout got {tensor.dtype} {list(tensor.shape)} for {shape}")
    return batch, inputs, outputs, width, depth, steps


def unfinished(weights: Weights, steps: int) -> tuple[Sequence[int], Sequence[int]]:
    """The sizes and addresses of a rollout to which native code will give its members."""
    size, inputs = weights.exit.shape[1], weights.entry.shape[1]
    context = weights.exit.new_empty(0, inputs - (size + 1 if steps else 0))
    sizes = _checked_sizes(steps, weights, context, _start(weights, None, context))
    return _flat(False, sizes, *weights, *[None] * 9)


def _flat(backward: bool, sizes: tuple[int, ...], *arrays: Any) -> tuple[Sequence[int], list[int]]:
    float64 = {torch.float32: 0, torch.float64: 1}[arrays[0].dtype]
    return (float64, int(backward), *sizes), [0 if t is None else t.data_ptr() for t in arrays]


def _run(backward: bool, sizes: tuple[int, ...], *arrays: Any) -> None:
    _native.module().run_flow(
        *_flat(backward, sizes, *arrays), _native.simd_level(), kernel_threads()
    )


class Flow(NamedTuple):
    """One rollout. `seen` and `gains` are kept only for the way back."""

    sizes: tuple[int, ...]
    weights: Weights
    context: Tensor
    start: Tensor
    seen: Any
    gains: Any

    def _adjoint(self, of_knots: Tensor, shares: Tensor | None) -> tuple[Tensor, Tensor]:
        """The gradient in the start, and the deltas."""
        (batch, _, size, *_, steps), weights, context, start, seen, gains = self
        if of_knots.numel() != batch * (steps + 1) * 2 * size or of_knots.dtype != start.dtype:
            raise ValueError(f"the rollout's adjoint got {of_knots.dtype} {list(of_knots.shape)}")
        deltas = start.new_empty(gains.shape[0], gains.shape[1] + size)
        pulled = torch.zeros_like(start)
        arrays = of_knots.contiguous(), None, seen, gains, deltas, pulled, shares
        _run(True, self.sizes, *weights, start, context, *arrays)
        return pulled, deltas

    def pull_back(self, of_knots: Tensor, in_weights: bool = True) -> tuple[Tensor, list[Tensor]]:
        """The gradient in the start; and if asked, those in the weights."""
        sizes, groups = (
            [part.numel() for part in self.weights],
            -(-self.sizes[0] // _native.module().flow_group),
        )
        shares = self.start.new_empty(groups, sum(sizes)) if in_weights else None
        pulled, _ = self._adjoint(of_knots, shares)
        sums = () if shares is None else shares.sum(0).split_with_sizes(sizes)
        return pulled, [
            flat.view(part.shape) for flat, part in zip(sums, self.weights, strict=False)
        ]

    def pull_to_inputs(self, of_knots: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients in the start and in the context."""
        (batch, _, size, width, depth, steps), (entry, _, last) = self.sizes, self.weights
        (pulled, deltas), given = self._adjoint(of_knots, None), self.context.shape[1]
        each = deltas[:, : depth * width] @ entry[:, -given:].mT.flatten(0, 1)
        each.addmm_(deltas[:, -size:], last[-given:].T)
        group, count = _native.module().flow_group, 4 * steps + 1  # the rows' order
        whole, rest = each.tensor_split([batch // group * group * count])
        parts = (
            whole.view(batch // group, count, group, given).sum(1).flatten(0, 1),
            rest.view(count, batch % group, given).sum(0),
        )
        return pulled, torch.cat(parts)


def _start(weights: Weights, start: Tensor | None, context: Tensor) -> Tensor:
    if start is None:
        return context.new_empty(context.shape[0], weights.exit.shape[1])  # it is never read
    return start.contiguous()


def follow(
    weights: Weights, start: Tensor | None, context: Tensor, steps: int, keep: bool
) -> tuple[Tensor, Tensor, Flow]:
    """`flow`, outside autograd."""
    start, context = _start(weights, start, context), context.contiguous()
    batch, inputs, size, width, depth, _ = sizes = _checked_sizes(steps, weights, context, start)
    knots, error = start.new_empty(batch, steps + 1, 2, size), start.new_empty(batch)
    rows, columns = (4 * steps + 1) * batch, (depth * width + inputs, (2 * depth - 1) * width)
    kept = [start.new_empty(rows, n) if keep else None for n in columns]
    _run(False, sizes, *weights, start, context, knots, error, *kept, None, None, None)
    return knots, error, Flow(sizes, weights, context, start, *kept)


class _Tracked(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, steps: int, context: Tensor, start: Tensor | None, *parts: Tensor) -> Any:
        knots, error, kept = follow(Weights(*parts), start, context, steps, True)
        ctx.sizes = kept.sizes
        ctx.save_for_backward(*parts, *kept[2:])
        ctx.mark_non_differentiable(error)
        return knots, error

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, of_knots: Tensor, _: Any) -> Any:
        saved, wanted = ctx.saved_tensors, ctx.needs_input_grad
        pulled, sums = Flow(ctx.sizes, Weights(*saved[:3]), *saved[3:]).pull_back(
            of_knots, any(wanted[3:])
        )
        return None, None, pulled if wanted[2] else None, *(sums if sums else (None, None, None))


def flow(
    weights: Weights, start: Tensor | None, context: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """The state and the network's output [B,steps+1,2,n] at equal times from 0 to 1, and the steps'
    summed error estimates [B]. With no steps there is no state, and the context is the whole
    input."""
    if tracked(start, *weights):
        return _Tracked.apply(steps, context, start, *weights)
    return follow(weights, start, context, steps, False)[:2]
