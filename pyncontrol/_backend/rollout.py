"""A gated network's RK4 rollout and its adjoint, each in one call. csrc/cpu/flow_call.hpp has the
layout. Step by step in torch, the rollout is a thousand small operations, which take far longer
than its arithmetic on a CPU."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import silu

from .._numerics.integrators import visit
from .._runtime import kernel_threads
from . import library
from .loss import through
from .operators import backward_only, is_last_pass, tracked


class Weights(NamedTuple):
    entry: Tensor  # [D,inputs,w]
    hidden: Tensor  # [D-1,w+1,w]
    exit: Tensor  # [w+inputs,n]


def _network(weights: Weights, xi: Tensor) -> Tensor:
    first, *gates = xi @ weights.entry
    eta = first.tanh()
    for gate, matrix in zip(gates, weights.hidden, strict=True):
        eta = torch.addcmul(eta, silu(gate), torch.addmm(matrix[-1], eta, matrix[:-1]).tanh())
    return torch.cat([eta, xi], 1) @ weights.exit


def _on_tensors(
    steps: int, context: Tensor, start: Tensor | None, *parts: Tensor
) -> tuple[Tensor, Tensor]:
    """Does what the kernel does, on any device and with derivatives of every order."""
    if start is None:
        output = _network(Weights(*parts), context)
        return torch.stack([torch.zeros_like(output), output], 1)[:, None], output.new_zeros(
            len(output)
        )

    def velocity(s: Tensor, place: Tensor, context: Tensor) -> Tensor:
        return _network(Weights(*parts), torch.cat([s, 2 * place[:, None] - 1, context], 1))

    states, outputs, errors = visit(velocity, start, context, 1.0, steps, "rk4")
    return torch.stack([states, outputs], 2).transpose(0, 1), errors.detach().norm(dim=2).sum(0)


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


def _flat(backward: bool, sizes: tuple[int, ...], *arrays: Any) -> tuple[Sequence[int], list[int]]:
    float64 = {torch.float32: 0, torch.float64: 1}[arrays[0].dtype]
    return (float64, int(backward), *sizes), [0 if t is None else t.data_ptr() for t in arrays]


def unfinished(weights: Weights, steps: int) -> tuple[Sequence[int], Sequence[int]]:
    """Returns the sizes and addresses of a rollout to which native code will give its members."""
    size, inputs = weights.exit.shape[1], weights.entry.shape[1]
    context, start = (
        weights.exit.new_empty(0, n) for n in (inputs - (size + 1) * (steps > 0), size)
    )
    return _flat(False, _checked_sizes(steps, weights, context, start), *weights, *[None] * 9)


def _run(backward: bool, sizes: tuple[int, ...], *arrays: Any) -> None:
    call = _flat(backward, sizes, *arrays)
    library.module().run_flow(*call, library.simd_level(), kernel_threads())


def _forward(
    steps: int, context: Tensor, start: Tensor | None, weights: Weights, keep: bool
) -> tuple[Tensor, Tensor, tuple[int, ...], list[Any]]:
    """Returns the knots, the error estimates, the sizes, and the arrays that the adjoint reads."""
    context = context.contiguous()
    size = weights.exit.shape[1]
    start = context.new_empty(len(context), size) if start is None else start.contiguous()
    batch, inputs, _, width, depth, _ = sizes = _checked_sizes(steps, weights, context, start)
    knots, error = start.new_empty(batch, steps + 1, 2, size), start.new_empty(batch)
    rows, columns = (4 * steps + 1) * batch, (depth * width + inputs, (2 * depth - 1) * width)
    kept = [start.new_empty(rows, n) if keep else None for n in columns]
    _run(False, sizes, *weights, start, context, knots, error, *kept, None, None, None)
    return knots, error, sizes, [start, context, *kept]


def _in_context(sizes: tuple[int, ...], weights: Weights, deltas: Tensor, given: int) -> Tensor:
    """Returns the gradient in the context, from the adjoints of every evaluation."""
    batch, _, size, width, depth, steps = sizes
    each = deltas[:, : depth * width] @ weights.entry[:, -given:].mT.flatten(0, 1)
    each.addmm_(deltas[:, -size:], weights.exit[-given:].T)
    group, count = library.module().flow_group, 4 * steps + 1  # the rows' order
    whole, rest = each.tensor_split([batch // group * group * count])
    parts = (
        whole.view(batch // group, count, group, given).sum(1).flatten(0, 1),
        rest.view(count, batch % group, given).sum(0),
    )
    return torch.cat(parts)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, steps: int, context: Tensor, start: Tensor | None, *parts: Tensor) -> Any:
        knots, error, ctx.sizes, ctx.kept = _forward(steps, context, start, Weights(*parts), True)
        ctx.save_for_backward(context, start, *parts)
        ctx.mark_non_differentiable(error)
        return knots, error

    @staticmethod
    def backward(ctx: Any, of_knots: Tensor, _: Any) -> Any:
        inputs, wanted = ctx.saved_tensors, ctx.needs_input_grad[1:]
        batch, _, size, *_, steps = ctx.sizes
        if not is_last_pass(of_knots):
            again = functools.partial(_on_tensors, steps)
            return None, *through(again, inputs, wanted, [of_knots, None])
        weights, (start, context, seen, gains) = Weights(*inputs[2:]), ctx.kept
        lengths = [part.numel() for part in weights]
        groups = -(-batch // library.module().flow_group)
        shares = start.new_empty(groups, sum(lengths)) if any(wanted[2:]) else None
        deltas = start.new_empty(len(gains), gains.shape[1] + size)
        in_start = torch.zeros_like(start)
        arrays = of_knots.contiguous(), None, seen, gains, deltas, in_start, shares
        _run(True, ctx.sizes, *weights, start, context, *arrays)
        in_weights: Sequence[Tensor | None] = [None] * len(weights)
        if shares is not None:
            sums = shares.sum(0).split_with_sizes(lengths)
            in_weights = [flat.view(part.shape) for flat, part in zip(sums, weights, strict=True)]
        in_context = (
            _in_context(ctx.sizes, weights, deltas, context.shape[1]) if wanted[0] else None
        )
        return None, in_context, in_start if wanted[1] else None, *in_weights


def flow(
    weights: Weights, start: Tensor | None, context: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Returns the state and the network's output [B,steps+1,2,n] at equal times from 0 to 1, and
    the steps' summed error estimates [B]. With no start there are no steps, and the context is the
    network's whole input."""
    if not (context.is_cpu and len(context) and backward_only(context, start)):
        return _on_tensors(steps, context, start, *weights)
    if tracked(context, start, *weights):
        return _Fused.apply(steps, context, start, *weights)
    return _forward(steps, context, start, weights, False)[:2]
