"""The residual's gradient, higher derivatives and mixtures, against their peers:
python bench/derivatives.py [WORD ...]

Needs the `bench` extra. Each peer is the fastest of its candidates, which share no code with
pyncontrol. The words pick the cases whose names have one of them.
"""

import functools
import itertools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import folx
import jax
import jax.numpy as jnp
import kernels
import numpy as np
import peers
import torch
from common import figure, hardware, publish, race, remembered, table
from jax.experimental import jet
from kernels import check, peak_work

import pyncontrol as pc

Function = Callable[..., Any]
MATRIX = np.eye(10) + 0.3 * np.cos(np.outer(np.arange(1, 11), np.arange(1, 11))) / 10


def on_space(xp: Any, model: Any, theta: Any, x: Any) -> Any:
    """u, its gradient and its Laplacian, derived by hand. x is one point or many."""
    width, dim = model.width, model.box.dim
    rows, xi = theta[: -2 * width].reshape(width, -1), x / 3
    matrix, radial, head = rows[:, :-1], rows[:, -1] / dim, theta[-width:]
    inner, square = xi @ matrix.T, (xi * xi).sum(-1)[..., None]
    z = xp.tanh(inner + radial * square + theta[-2 * width : -width])
    slope = (1 - z * z) * head
    lengths = (matrix * matrix).sum(1) + 4 * radial * (inner + radial * square)
    gradient = (slope @ matrix + 2 * (slope @ radial)[..., None] * xi) / 3
    return z @ head, gradient, (slope * (2 * dim * radial - 2 * z * lengths)).sum(-1) / 9


def mixture(xp: Any, model: Any, theta: Any, x: Any) -> Any:
    """The same of a mixture."""
    dim, parts = model.box.dim, theta.reshape(model.components, -1)
    places = np.zeros((dim, dim), int)
    places[np.tril_indices(dim)] = np.arange(dim * (dim + 1) // 2)
    mask = xp.asarray(np.tri(dim, dtype=np.float32))
    roots = parts[:, 1 + dim :][:, xp.asarray(places)] * mask
    y = xp.einsum("kij,...kj->...ki", roots, x[..., None, :] - parts[:, 1 : 1 + dim])
    bumps, pull = xp.exp(parts[:, 0] - (y * y).sum(-1) / 2), xp.einsum("kij,...ki->...kj", roots, y)
    curves = (pull * pull).sum(-1) - (roots * roots).sum((1, 2))
    return bumps.sum(-1), -(bumps[..., None] * pull).sum(-2), (bumps * curves).sum(-1)


def by_hand(xp: Any, model: Any, theta: Any, x: Any) -> Any:
    if isinstance(model, pc.GaussianMixture):
        return mixture(xp, model, theta, x)
    if isinstance(model.box, pc.Space):
        return on_space(xp, model, theta, x)
    return peers.forward_jet(model, True, theta, x)


def value(xp: Any, model: Any, theta: Any, x: Any) -> Any:
    if isinstance(model.box, pc.Space):
        return by_hand(xp, model, theta, x)[0]
    return peers.network(xp, model, theta, x)


def nested(u: Function, x: Any, direction: Any, order: int) -> Any:
    if not order:
        return u(x)
    return jax.jvp(lambda at: nested(u, at, direction, order - 1), (x,), (direction,))[1]


def taylor(u: Function, x: Any, direction: Any, order: int) -> Any:
    return jet.jet(u, (x,), ([direction, *[0 * x] * (order - 1)],))[1][-1]


def along_first(order: int) -> dict[str, Function]:
    return {
        way.__name__: lambda u, x, way=way: way(u, x, jnp.eye(len(x))[0], order)
        for way in (nested, taylor)
    }


def in_the_plane(way: Function) -> Function:
    """Three directions at equal angles give the bi-Laplacian."""
    angles = np.pi * np.arange(3) / 3
    directions = np.stack([np.cos(angles), np.sin(angles)], 1).astype(np.float32)
    return lambda u, x: 8 / 9 * jax.vmap(lambda a: way(u, x, a, 4))(directions).sum()


def turned(u: Function, x: Any) -> Any:
    root = np.linalg.cholesky(MATRIX).astype(np.float32)
    return folx.forward_laplacian(lambda y: u(x + root @ y))(0 * x).laplacian


class Case(NamedTuple):
    model: Any
    text: str
    ways: dict[str, Function] | None = None  # to F at a point; without them, gradients are timed
    rhs: Function = peers.HEAT.rhs
    batch: int = 8
    points: int = 4096
    operations: int = 0  # multiplications for each point, if they have been counted


HEAT, LINE = pc.ResNet(pc.Box(0, 1, 10), 12, 5), pc.ResNet(pc.Box(0, 1))
# Counts are of multiplications, multiply-adds and divisions; docs/benchmarks.md explains them.
TANH, WEIGHTS, HIDDEN, NEURONS = 8, 768, 576, 60  # all but the first are the heat model's
FRONTS = Case(
    pc.ResNet(pc.Space(10)),
    "lap(u) + u - u^3",
    rhs=lambda u, g, lap: lap + u - u**3,
    operations=16 * (40 + TANH + 39) + 40,
)
PAIRS = itertools.product(range(10), repeat=2)
CASES = {
    "gradients: 10-D space, 8 × 1": FRONTS._replace(
        model=pc.ResNet(pc.Space(10), 8), operations=8 * (40 + TANH + 39) + 40
    ),
    "gradients: 10-D space, 16 × 1": FRONTS,
    "gradients: the same, 256 θ on 32 points": FRONTS._replace(batch=256, points=32),
    "gradients: heat, 12 × 5": Case(
        HEAT,
        "lap(u)",
        operations=10 * (3 * HIDDEN + 8 * NEURONS)
        + 7 * WEIGHTS
        + 2 * HIDDEN
        + (TANH + 17) * NEURONS,
    ),
    "gradients: 8-D mixture of 8": Case(
        pc.GaussianMixture(pc.Space(8)),
        "lap(u) - sum(grad(u))",
        rhs=lambda u, g, lap: lap - g.sum(-1),
    ),
    "`u_xxx`: 1-D, 48 × 1": Case(LINE, "u_xxx", along_first(3), operations=48 * (TANH + 14)),
    "`u_xxxx`: 1-D, 48 × 1": Case(LINE, "u_xxxx", along_first(4), operations=48 * (TANH + 15)),
    "`u_x1x1x1x1`: heat, 12 × 5": Case(
        HEAT,
        "u_x1x1x1x1",
        along_first(4),
        operations=4 * (WEIGHTS + HIDDEN) + (TANH + 26) * NEURONS,
    ),
    "`lap(lap(u))`: 2-D, 256 × 1": Case(
        pc.ResNet(pc.Box(0, 1, 2)),
        "lap(lap(u))",
        {way.__name__: in_the_plane(way) for way in (nested, taylor)},
        batch=2,
    ),
    "full matrix: heat, 12 × 5": Case(
        HEAT,
        " + ".join(f"{MATRIX[i, j]}*u_x{i + 1}x{j + 1}" for i, j in PAIRS),
        {"folx": turned},
    ),
}


def in_jax(case: Case) -> dict[str, Function]:
    def from_folx(u: Function, x: Any) -> Any:
        found = folx.forward_laplacian(u)(x)
        return case.rhs(found.x, found.jacobian.dense_array, found.laplacian)

    def loss(way: Function, theta: Any, v: Any, x: Any) -> Any:
        u = functools.partial(value, jnp, case.model)
        target = jax.vmap(lambda point: way(functools.partial(u, theta), point))(x)
        return jnp.mean((jax.jvp(lambda p: u(p, x), (theta,), (v,))[1] - target) ** 2)

    def results(way: Function, *inputs: Any) -> Any:
        if case.ways:
            square, slope = jax.value_and_grad(loss, 2)(way, *inputs)
            return square, slope / 2
        square, gradients = jax.value_and_grad(loss, (1, 2))(way, *inputs)
        return square, *gradients

    found = {}
    for label, way in (case.ways or {"folx": from_folx}).items():
        one = functools.partial(results, way)
        found[f"{label}, vmap"] = jax.jit(jax.vmap(one, (0, 0, None)))
        if case.batch <= 16:
            found[f"{label}, loop"] = peers.looped(jax.jit(one))
    return {n: lambda *a, f=f: jax.block_until_ready(f(*a)) for n, f in found.items()}


def in_torch(case: Case) -> dict[str, Function]:
    def loss(theta: Any, v: Any, x: Any) -> Any:
        u, pull = torch.func.vjp(lambda p: value(torch, case.model, p, x), theta)
        (rate,) = torch.func.vjp(pull, torch.zeros_like(u))[1]((v,))  # jvp does not compile
        return (rate - case.rhs(*by_hand(torch, case.model, theta, x))).square().mean()

    def one(*inputs: Any) -> Any:
        gradients, square = torch.func.grad_and_value(loss, (0, 1))(*inputs)
        return square, *gradients

    if case.batch > 16:
        return {"vmap": peers.lazily(torch.func.vmap(one, (0, 0, None)))}
    return {"loop": peers.looped(peers.lazily(one))}


def measure(case: Case) -> dict[str, float]:
    model, pde, rng = case.model, pc.PDE(case.text), torch.Generator().manual_seed(0)
    theta, v = torch.randn(2, case.batch, model.num_parameters, generator=rng) / 4
    inputs = [theta, v, 0.01 + 0.98 * torch.rand(case.points, model.box.dim, generator=rng)]
    tracked = [part.clone().requires_grad_() for part in (theta, v)]

    def ours() -> Any:
        if case.ways:
            return pc.kernels.residual(model, pde, *inputs)
        squares = pc.kernels.residual(model, pde, *tracked, inputs[2])[0]
        return squares.detach(), *torch.autograd.grad(squares.sum(), tracked)

    contenders = {"pyncontrol": ours}
    others = {"JAX": (in_jax(case), [jnp.asarray(part.numpy()) for part in inputs])}
    if not case.ways:
        others["torch.compile"] = in_torch(case), inputs
    for peer, (candidates, given) in others.items():
        runs = {label: functools.partial(f, *given) for label, f in candidates.items()}
        for label, run in runs.items():
            check(f"{peer}, {label}", run(), ours())
        trial = race(runs, 1)
        contenders[peer] = runs[min(trial, key=trial.__getitem__)]
    contenders["peak"], flops = peak_work(kernels.Case(), "cpu")
    times = race(contenders, 25, 0.08)
    times["peak"] *= 2 * case.operations * case.points * case.batch / flops
    return {who: 1e3 * time / case.batch for who, time in times.items()}


for name, case in CASES.items():
    if any(word in name for word in sys.argv[1:] or [""]):
        print(name, remembered("derivatives", {name: measure(case)})[name], flush=True)
rows, results, names = [], remembered("derivatives", {}), ("pyncontrol", "JAX", "torch.compile")
for name, ms in ((name, results[name]) for name in CASES if name in results):
    fastest = min(ms[peer] for peer in names[1:] if peer in ms)
    times = [figure(ms[who]) if who in ms else "–" for who in names]
    ratios = [f"**{fastest / ms['pyncontrol']:.1f} ×**", f"{ms['JAX'] / ms['pyncontrol']:.1f} ×"]
    rows.append([name, *times, *ratios, f"{fastest / ms['peak']:.1f} ×" if ms["peak"] else "–"])
header = ["Case", *names, "Ratio", "Automatic", "At peak"]
publish("benchmarks.md", "derivatives", f"{hardware()}.\n\n{table(header, rows)}")
