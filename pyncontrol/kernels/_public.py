"""The public kernels: checks, then one pass with F inside it, or else F on the jet and a second."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks, _forms
from .._equations.pde import PDE, Equations, bind
from .._models.base import Model
from .._runtime import fork_safe
from . import _native
from ._arguments import Arguments, fields_of
from ._backend import new_gram


class JetValues(NamedTuple):
    value: Tensor  # [B,N]
    gradient: Tensor  # [B,N,d]
    laplacian: Tensor  # [B,N]


@fork_safe
def jet(model: Model, theta: Any, x: Any, *, backend: str = "auto") -> JetValues:
    """u, ∇u and Δu at the points. For a ReLU model they are the values between its kinks."""
    call = Arguments(model, theta, x, backend)
    laplacian = _forms.laplacian(model.domain.dim)
    if resnet := call.backend.resnet:
        value, gradient, sums = _native.jet(resnet, call.theta, call.x, True, (laplacian,))
        return JetValues(*call.finish(value, gradient.mT, sums[:, 0]))
    forms = [_forms.VALUE, laplacian, *map(_forms.derivative, range(model.domain.dim))]
    value, second, *firsts = call.backend.derivatives(call.theta, call.x, forms)
    return JetValues(*call.finish(value, torch.stack(firsts, -1), second))


@fork_safe
def jacobian(model: Model, theta: Any, x: Any, *, backend: str = "auto") -> Tensor:
    """J = ∇_θu, of shape [B,N,m]. It need not be contiguous."""
    call = Arguments(model, theta, x, backend)
    return call.finish(call.backend.jacobian(call.theta, call.x))[0]


class _Block(NamedTuple):
    """One field's share of a block of the work."""

    members: slice
    entries: slice  # the field's part of θ
    theta: Tensor
    x: Tensor
    target: Tensor
    weights: Tensor | None
    share: float  # of all the points


def _equations_and_times(call: Arguments, pde: PDE, t: Any) -> tuple[Equations, Tensor | None]:
    equations = bind(pde, call.backend.model)
    if not call.x.shape[-2]:
        raise ValueError("x has no points to take a mean over")
    if t is None and equations.uses_time:
        raise ValueError("this PDE depends on time, so the kernel needs t=")
    times = None if t is None else _checks.tensor("t", t)
    if times is not None and times.shape not in ((), (len(call.theta),)):
        raise ValueError(f"t must be a number or one per theta, but has shape {list(times.shape)}")
    return equations, times


def _blocks(
    call: Arguments, equations: Equations, t: Tensor | None, dtype: torch.dtype
) -> Iterator[_Block]:
    """For an F that is evaluated outside the kernels."""
    m, count = call.backend.model.num_parameters, call.x.shape[-2]
    times = call.theta.new_zeros(()) if t is None else t
    times = times.to(call.theta.device, dtype).expand(len(call.theta))[:, None]
    for members, points in call.backend.blocks(call.theta, count, len(equations.needs) + 2):
        theta, x, weights = (a if a is None else a.to(dtype) for a in call.block(members, points))
        assert theta is not None and x is not None
        share = x.shape[-2] / count
        values = call.backend.values(theta.unflatten(1, (-1, m)), x, equations.needs)
        for k, target in enumerate(equations.evaluate(values, x, times[members])):
            call.depends_on("F", target)
            entries, target = slice(k * m, (k + 1) * m), target.expand(len(theta), x.shape[-2])
            yield _Block(members, entries, theta[:, entries], x, target, weights, share)


@fork_safe
def gram(
    model: Model,
    pde: PDE,
    theta: Any,
    x: Any,
    *,
    weights: Any = None,
    t: Any = None,
    accumulate: torch.dtype | None = None,
    backend: str = "auto",
) -> tuple[Tensor, Tensor, Tensor]:
    """G = JᵀWJ/N [B,m,m], p = JᵀWF/N [B,m] and q = FᵀWF/N [B], with W the weights [N].

    `accumulate=torch.float64` computes and returns them in float64 from float32 inputs. `t` is
    the time, if F depends on it. For K fields, θ holds K·m entries and G is block-diagonal.
    """
    call = Arguments(model, theta, x, backend, fields_of(pde), weights=weights)
    if accumulate not in (None, call.theta.dtype, torch.float64):
        raise ValueError(f"accumulate must be None or torch.float64, but is {accumulate!r}")
    equations, times = _equations_and_times(call, pde, t)
    if formula := call.backend.formula(equations, call.theta):
        dtype = accumulate or call.theta.dtype
        weights = None if call.weights is None else call.weights.to(dtype)
        parts = call.backend.gram(call.theta.to(dtype), call.x.to(dtype), formula, weights)
        matrix, p, q = call.finish(*parts)
        return matrix, p, q
    like = call.theta.new_zeros(call.theta.shape, dtype=accumulate)
    matrix, p, q = new_gram(like), like, like.new_zeros(len(like))
    in_place = call.backend.resnet is not None and call.fields == 1
    cleared = False
    for block in _blocks(call, equations, times, like.dtype):
        direct = in_place and block.share == 1
        if not direct and not cleared:
            matrix.zero_()
            cleared = True
        out = matrix[block.members] if direct else None
        parts = call.backend.gram(block.theta, block.x, block.target, block.weights, out)
        if not direct:
            matrix[block.members, block.entries, block.entries].add_(parts[0], alpha=block.share)
        p[block.members, block.entries].add_(parts[1], alpha=block.share)
        q[block.members].add_(parts[2], alpha=block.share)
    matrix, p, q = call.finish(matrix, p, q)
    return matrix, p, q


@fork_safe
def residual(
    model: Model,
    pde: PDE,
    theta: Any,
    v: Any,
    x: Any,
    *,
    weights: Any = None,
    t: Any = None,
    backend: str = "auto",
) -> tuple[Tensor, Tensor]:
    """The mean of W(Jv - F)² [B] and the slope Gv - p [B,m], without forming J or G.

    Both are differentiable in v.
    """
    _checks.tensor("v", v)
    call = Arguments(model, theta, x, backend, fields_of(pde), v=v, weights=weights)
    equations, times = _equations_and_times(call, pde, t)
    if formula := call.backend.formula(equations, call.theta):
        parts = call.backend.residual(call.theta, call.v, call.x, formula, call.weights)
        loss, slope = call.finish(*parts)
        return loss, slope
    loss, slope = call.v.new_zeros(len(call.v)), call.v.new_zeros(call.v.shape)
    for block in _blocks(call, equations, times, loss.dtype):
        velocity = call.v[block.members, block.entries]
        parts = call.backend.residual(block.theta, velocity, block.x, block.target, block.weights)
        if block.share == 1 and velocity.shape == slope.shape:
            loss, slope = parts
        else:
            loss[block.members] += block.share * parts[0]
            slope[block.members, block.entries] += block.share * parts[1]
    loss, slope = call.finish(loss, slope)
    return loss, slope
