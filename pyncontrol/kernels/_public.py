"""The public kernels: checks, then one pass with F inside it, or else F on the jet and a second."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _checks, _forms
from .._backend import native, operators
from .._backend.loss import FusedLoss
from .._backend.memory import check_memory
from .._backend.native import Spec
from .._equations.pde import PDE
from .._equations.residual import Inputs
from .._models.base import Model
from .._runtime import isolated
from . import _compiled, _repeats
from ._arguments import Arguments, fields_of
from ._compiled import traced
from ._right_side import EVERY, RightSide, right_side


class JetValues(NamedTuple):
    value: Tensor  # [B,N]
    gradient: Tensor  # [B,N,d]
    laplacian: Tensor  # [B,N]


@isolated
def jet(model: Model, theta: Any, x: Any, *, backend: str = "auto") -> JetValues:
    """Returns u, ∇u and Δu at the points, differentiable in θ and x. For a ReLU model they are the
    values between its kinks."""
    if _compiled.is_compiling(model):
        return JetValues(*traced("jet", model, (("backend", backend),), {"theta": theta, "x": x}))
    call = Arguments(model, theta, x, backend)
    laplacian = _forms.laplacian(model.domain.dim)
    if served := call.backend.native(call.theta):
        spec = Spec(served, (laplacian,), (), True)
        value, gradient, sums, _ = operators.jet(spec, call.theta, call.x, None)
        return JetValues(*call.finish(value, gradient.mT, sums[:, 0]))
    forms = [_forms.VALUE, laplacian, *map(_forms.derivative, range(model.domain.dim))]
    value, second, *firsts = call.backend.derivatives(call.theta, call.x, forms)
    return JetValues(*call.finish(value, torch.stack(firsts, -1), second))


@isolated
def jacobian(model: Model, theta: Any, x: Any, *, backend: str = "auto") -> Tensor:
    """Returns J = ∇_θu, of shape [B,N,m]. It need not be contiguous."""
    if _compiled.is_compiling(model):
        return traced("jacobian", model, (("backend", backend),), {"theta": theta, "x": x})[0]
    call = Arguments(model, theta, x, backend)
    return call.finish(call.backend.jacobian(call.theta, call.x))[0]


def _join(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), 1)


@isolated
def gram(
    model: Model,
    pde: PDE,
    theta: Any,
    x: Any,
    *,
    weights: Any = None,
    t: Any = None,
    parameters: Any = None,
    accumulate: torch.dtype | None = None,
    backend: str = "auto",
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns G = JᵀWJ/N [B,m,m], p = JᵀWF/N [B,m] and q = FᵀWF/N [B], with W the weights [N].

    `accumulate=torch.float64` computes and returns them in float64 from float32 inputs. `t` is
    the time, if F depends on it, and `parameters` has the values of the PDE's parameters, for all θ
    or for each. For K fields, θ holds K·m entries and G is block-diagonal.
    """
    if _compiled.is_compiling(model) and accumulate in (None, torch.float64):
        options = ("backend", backend), ("float64", accumulate is not None)
        given = {"theta": theta, "x": x, "weights": weights, "t": t}
        matrix, p, q = traced("gram", model, options, given, pde, parameters)
        return matrix, p, q
    call = Arguments(model, theta, x, backend, fields_of(pde), weights=weights)
    if accumulate not in (None, call.theta.dtype, torch.float64):
        raise ValueError(f"accumulate must be None or torch.float64, but is {accumulate!r}")
    right, dtype = right_side(call, pde, t, parameters), accumulate or call.theta.dtype
    m, size = model.num_parameters, call.theta.shape[1]
    check_memory("G", call.theta.new_empty(0, dtype=dtype), len(call.theta), size, size)

    def work(members: slice, points: slice) -> Sequence[Tensor]:
        theta, x, weights = call.block(members, points, dtype)
        if right.formula:
            return call.backend.gram(theta, x, right.formula, weights)
        theta = theta.unflatten(1, (call.fields, m))
        targets = right(call.backend.values(theta, x, right.needs), x, members)
        parts = [call.backend.gram(theta[:, k], x, f, weights) for k, f in enumerate(targets)]
        if call.fields == 1:
            return parts[0]
        blocks, p, q = zip(*parts, strict=True)
        rows = [pad(block, (k * m, size - (k + 1) * m)) for k, block in enumerate(blocks)]
        return _join(rows), _join(p), sum(q[1:], q[0])

    matrix, p, q = call.finish(*(work(EVERY, EVERY) if right.formula else right.summed(work)))
    return matrix, p, q


@isolated
def residual(
    model: Model,
    pde: PDE,
    theta: Any,
    v: Any,
    x: Any,
    *,
    weights: Any = None,
    t: Any = None,
    parameters: Any = None,
    backend: str = "auto",
) -> tuple[Tensor, Tensor]:
    """Returns the mean of W(Jv - F)² [B] and the slope Gv - p [B,m], without forming J or G.

    Both are differentiable in θ, v, x, the weights, t and the PDE's parameters.
    """
    if _compiled.is_compiling(model):
        given = {"theta": theta, "v": v, "x": x, "weights": weights, "t": t}
        loss, slope = traced("residual", model, (("backend", backend),), given, pde, parameters)
        return loss, slope
    usual = weights is None and t is None and parameters is None and backend == "auto"
    key = _repeats.signature(model, pde, theta, v, x) if usual else None
    if key and (spec := _repeats.recall(key)):
        if key[0]:
            unfused = functools.partial(_unfused, model, pde, x)
            loss, slope = FusedLoss.apply(theta, v, Inputs(x), None, spec, unfused)
        else:
            loss, slope = native.residual(spec, theta, x, v, None, None)
        return loss, slope
    _checks.tensor("v", v)
    call = Arguments(model, theta, x, backend, fields_of(pde), v=v, weights=weights)
    right, kernels = right_side(call, pde, t, parameters), call.backend
    inputs = call.theta, call.x, call.weights, *right.inputs
    in_all = operators.tracked(*inputs)
    if right.formula and not in_all:
        parts = kernels.residual(call.theta, call.v, call.x, right.formula, call.weights)
        if key and not (key[0] or call.single):
            _repeats.remember(key, kernels.spec(right.formula), model, pde)
        loss, slope = call.finish(*parts)
        return loss, slope

    if in_all and (found := _for_one_pass(call, right)):
        spec, read = found
        if key and not call.single and read.scalars is None:
            _repeats.remember(key, spec, model, pde)
        each = None if call.weights is None else call.weights.expand(len(call.theta), -1)
        unfused = functools.partial(_by_parts_at, call, right)
        fused = FusedLoss.apply(call.theta, call.v, read, each, spec, unfused)
        loss, slope = call.finish(*fused)
        return loss, slope
    loss, slope = call.finish(*_residual_by_parts(call, right, in_all))
    return loss, slope


def _for_one_pass(call: Arguments, right: RightSide) -> tuple[Spec, Inputs] | None:
    """If gradients are wanted in θ and v alone, one pass can find them with the results. Returns
    that call, or None."""
    if not operators.backward_only(call.theta, call.v, call.x):
        return None
    return None if operators.tracked(call.x, call.weights, *right.inputs) else right.for_loss()


def _by_parts_at(call: Arguments, right: RightSide, theta: Tensor, v: Tensor) -> Any:
    again = copy.copy(call)
    again.theta, again.v = theta, v
    return _residual_by_parts(again, right, True)


def _unfused(model: Model, pde: PDE, x: Tensor, theta: Tensor, v: Tensor) -> Any:
    """Returns the unfused result for a repeated call, which has not read its arguments."""
    call = Arguments(model, theta, x, "auto", v=v)
    return _residual_by_parts(call, right_side(call, pde, None, None), True)


def _residual_by_parts(call: Arguments, right: RightSide, in_all: bool) -> list[Tensor]:
    """Unless `in_all`, only a gradient in v is wanted."""
    kernels = call.backend

    def work(members: slice, points: slice) -> Sequence[Tensor]:
        theta, x, weights = call.block(members, points, call.theta.dtype)
        theta, v = (a.unflatten(1, (call.fields, -1)) for a in (theta, call.v[members]))
        values, moved = kernels.moving(theta, v if in_all else None, x, right.needs)
        targets = right(values, x, members)
        if not in_all and operators.tracked(*targets):  # F is a function that holds such a tensor
            moved = kernels.moving(theta, v, x, ())[1]
        parts = [
            kernels.residual(theta[:, k], v[:, k], x, target, weights)
            if rate is None
            else kernels.summed(theta[:, k], x, rate - target, weights)
            for k, (rate, target) in enumerate(zip(moved, targets, strict=True))
        ]
        losses, slopes = zip(*parts, strict=True)
        return sum(losses[1:], losses[0]), _join(slopes)

    return right.summed(work)


def _form(model: Model, theta: Tensor, x: Tensor, form: _forms.Form, backend: str) -> Tensor:
    call = Arguments(model, theta, x, backend)
    return call.backend.derivatives(call.theta, call.x, [form])[0].clone()


_compiled.kernels.update(jet=jet, jacobian=jacobian, gram=gram, residual=residual, form=_form)
