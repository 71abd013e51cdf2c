"""The kernels' work in torch autograd, torch.compile and JAX, written as their own users would.

Each peer maps a kind of work to candidate functions of (theta, v, x), all batched over theta. The
benchmark keeps the fastest candidate. The peers share no code with pyncontrol.
"""

import functools
import importlib.util
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch.func import grad, jvp, vjp, vmap

import pyncontrol as pc

Candidates = dict[str, Callable[..., tuple[Any, ...]]]


class Equation(NamedTuple):
    text: str
    second_order: bool
    rhs: Callable[[Any, Any, Any], Any]  # of u, its gradient and its Laplacian


HEAT = Equation("lap(u)", True, lambda u, gradient, laplacian: laplacian)
TRANSPORT = Equation("-sum(grad(u))", False, lambda u, gradient, laplacian: -gradient.sum(-1))
ALLEN_CAHN = Equation(
    "1e-4*lap(u) + 1.5*(u - u^3)",
    True,
    lambda u, gradient, laplacian: 1e-4 * laplacian + 1.5 * (u - u**3),
)


def layers(model: pc.ResNet, theta: Any) -> tuple[list[tuple[Any, Any]], Any, Any]:
    """The (matrix, bias) pairs, the head and the shifts."""
    width, start, found = model.width, 0, []
    columns = model.box.dim * (2 if model.boundary == "periodic" else 1)
    for _ in range(model.depth):
        middle = start + width * columns
        found.append((theta[start:middle].reshape(width, columns), theta[middle : middle + width]))
        start, columns = middle + width, width
    return found, theta[start : start + width], theta[start + width :]


def network(xp: Any, model: pc.ResNet, theta: Any, x: Any) -> Any:
    """u on the unit box, at one point or many, with `xp` as torch or jax.numpy."""
    weights, head, shift = layers(model, theta)
    if model.boundary == "periodic":
        angle = 2 * math.pi * (x - shift)
        z = xp.concatenate([xp.cos(angle), xp.sin(angle)], -1)
    else:
        z = 2 * x - 1
    for n, (matrix, bias) in enumerate(weights):
        pre = z @ matrix.T + bias
        step = xp.tanh(pre) if model.activation == "tanh" else pre * (pre > 0)
        z = z + step if n else step
    if model.boundary == "dirichlet":
        return (z @ head) * xp.exp(xp.log(4 * x * (1 - x)).sum(-1))  # faster than prod, inside
    return z @ head


def _torch_jet(model: pc.ResNet, second: bool, theta: Any, x: Any) -> tuple[Any, Any, Any]:
    """Forward over reverse, with torch.func."""

    def gradient_and_value(points: Any) -> tuple[Any, Any]:
        value, pull = vjp(lambda at: network(torch, model, theta, at), points)
        return pull(torch.ones_like(value))[0], value

    gradient, value = gradient_and_value(x)
    if not second:
        return value, gradient, None

    def curvature(axis: Any) -> Any:
        return jvp(lambda at: gradient_and_value(at)[0], (x,), (axis.expand_as(x),))[1] @ axis

    return value, gradient, vmap(curvature)(torch.eye(x.shape[1]).to(x)).sum(0)


def _loop_jet(model: pc.ResNet, second: bool, theta: Any, x: Any) -> tuple[Any, Any, Any]:
    """The classic double-backward loop."""
    x = x.clone().requires_grad_()
    value = network(torch, model, theta, x)
    (gradient,) = torch.autograd.grad(value.sum(), x, create_graph=second)
    laplacian = None
    if second:
        laplacian = sum(
            torch.autograd.grad(gradient[:, k].sum(), x, retain_graph=True)[0][:, k]
            for k in range(x.shape[1])
        )
    return value.detach(), gradient.detach(), laplacian


def forward_jet(model: pc.ResNet, second: bool, theta: Any, x: Any) -> tuple[Any, Any, Any]:
    """The forward Laplacian, for tanh models with a zero boundary."""
    if not second:
        return _torch_jet(model, second, theta, x)
    ((matrix, bias), *rest), head, _ = layers(model, theta)
    z = torch.tanh((2 * x - 1) @ matrix.T + bias)
    tangent = (1 - z * z) * 2 * matrix.T[:, None]  # [d,N,w]
    curve = -8 * z * (1 - z * z) * matrix.square().sum(1)
    for matrix, bias in rest:
        step, pre = torch.tanh(z @ matrix.T + bias), tangent @ matrix.T
        slope = 1 - step * step
        curve = curve + slope * (curve @ matrix.T - 2 * step * pre.square().sum(0))
        z, tangent = z + step, tangent + slope * pre
    output, first, bump = z @ head, (tangent @ head).T, x * (1 - x)
    alpha, rate = (4 * bump).log().sum(1).exp(), (1 - 2 * x) / bump
    laplacian = curve @ head + 2 * (rate * first - output[:, None] / bump).sum(1)
    return alpha * output, alpha[:, None] * (first + rate * output[:, None]), alpha * laplacian


def _torch_work(
    work: str, model: pc.ResNet, equation: Equation, jet: Callable[..., Any]
) -> Callable[..., tuple[Any, ...]]:
    u = functools.partial(network, torch, model)

    def one(theta: Any, v: Any, x: Any) -> tuple[Any, ...]:
        value, gradient, laplacian = jet(model, equation.second_order, theta, x)
        target = equation.rhs(value, gradient, laplacian)
        if work == "residual":
            _, pull = vjp(lambda p: u(p, x), theta)
            r = vjp(pull, torch.zeros_like(target))[1]((v,))[0] - target  # faster than jvp
            return r.square().mean(), pull(r / len(x))[0]
        rows = vmap(grad(u), (None, 0))(theta, x)
        if work == "jet+jacobian":
            return value, gradient, rows, *([laplacian] if equation.second_order else [])
        return rows.T @ rows / len(x), target @ rows / len(x), target.square().mean()

    return one


def looped(one: Callable[..., tuple[Any, ...]]) -> Callable[..., tuple[Any, ...]]:
    """Leaves the results as lists: a user would not pay to stack them."""

    def many(theta: Any, v: Any, x: Any) -> tuple[Any, ...]:
        return tuple(zip(*(one(a, b, x) for a, b in zip(theta, v, strict=True)), strict=True))

    return many


def autograd(work: str, model: pc.ResNet, equation: Equation) -> Candidates:
    functional = _torch_work(work, model, equation, _torch_jet)
    return {
        "torch.func, vmap": vmap(functional, (0, 0, None)),
        "torch.func, loop": looped(functional),
        "double backward": looped(_torch_work(work, model, equation, _loop_jet)),
    }


def lazily(function: Callable[..., Any]) -> Callable[..., Any]:
    """Traced to plain operations and compiled, at the first call."""
    from torch.fx.experimental.proxy_tensor import make_fx

    cache: list[Callable[..., Any]] = []

    def call(*inputs: Any) -> Any:
        if not cache:
            torch.compiler.reset()
            cache.append(torch.compile(make_fx(function)(*inputs), dynamic=False))
        return cache[0](*inputs)

    return call


def compiled(work: str, model: pc.ResNet, equation: Equation) -> Candidates:
    """Nested torch.func takes many minutes to compile, so this carries the derivatives forward by
    hand."""
    return {"forward Laplacian": looped(lazily(_torch_work(work, model, equation, forward_jet)))}


def jax_arrays(tensors: Sequence[torch.Tensor], device: str) -> list[Any]:
    import jax

    jax.config.update("jax_enable_x64", tensors[0].dtype == torch.float64)
    jax.config.update("jax_default_matmul_precision", "highest")
    place = jax.devices("cpu" if device == "cpu" else "gpu")[0]
    return [jax.device_put(part.cpu().numpy(), place) for part in tensors]


def jax_folx(work: str, model: pc.ResNet, equation: Equation) -> Candidates:
    """Without folx, the Laplacian is the trace of JAX's own Hessian."""
    import jax
    import jax.numpy as jnp

    u = functools.partial(network, jnp, model)

    def one(theta: Any, v: Any, x: Any) -> tuple[Any, ...]:
        if equation.second_order and importlib.util.find_spec("folx"):
            import folx

            jet = jax.vmap(folx.forward_laplacian(lambda point: u(theta, point)))(x)
            value, gradient, laplacian = jet.x, jet.jacobian.dense_array, jet.laplacian
        else:
            value, gradient = jax.vmap(jax.value_and_grad(u, 1), (None, 0))(theta, x)
            hessian = jax.vmap(jax.hessian(u, 1), (None, 0))
            laplacian = hessian(theta, x).trace(axis1=1, axis2=2) if equation.second_order else None
        target = equation.rhs(value, gradient, laplacian)
        if work == "residual":
            _, push = jax.linearize(lambda p: u(p, x), theta)
            r = push(v) - target
            return jnp.mean(r**2), jax.linear_transpose(push, theta)(r / len(x))[0]
        rows = jax.vmap(jax.grad(u), (None, 0))(theta, x)
        if work == "jet+jacobian":
            return value, gradient, rows, *([laplacian] if equation.second_order else [])
        return rows.T @ rows / len(x), target @ rows / len(x), jnp.mean(target**2)

    batched, each = jax.jit(jax.vmap(one, (0, 0, None))), looped(jax.jit(one))
    return {
        "vmap": lambda *inputs: jax.block_until_ready(batched(*inputs)),
        "loop": lambda *inputs: jax.block_until_ready(each(*inputs)),
    }


PEERS = {"torch autograd": autograd, "torch.compile": compiled, "JAX + folx": jax_folx}
