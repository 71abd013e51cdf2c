"""Obstacles, jumps, mean fields, steady states and inexact conditions, each with its reference.

A case returns its solver's work, and a function that gives the solution's error.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import integrate, linalg, optimize, special, stats

import pyncontrol as pc

Case = tuple[Callable[[], Any], Callable[[Any], float]]
QUIET, INF = {"progress": False}, math.inf


def gap(found: torch.Tensor, truth: Any) -> float:
    truth = torch.as_tensor(truth, dtype=torch.float64)
    return float((found.detach() - truth).norm() / truth.norm())


def marched(problem: pc.Problem, g: Any, x: Any, t: float, truth: Any) -> Case:
    return lambda: pc.march(problem, g, **QUIET), lambda solution: gap(solution(x, t), truth)


def normal(*shape: int) -> np.ndarray:
    return np.random.default_rng(1).normal(size=shape)


def heston() -> Case:
    """Ikonen and Toivanen's values. The error is the largest difference, over the strike."""
    diffusion = "abs(x2)*(0.5*u_x1x1 + 0.09*u_x1x2 + 0.405*u_x2x2)"
    pde = pc.PDE(f"u_t + {diffusion} + (0.1 - x2/2)*u_x1 + 5*(0.16 - x2)*u_x2 - 0.1*u = 0")
    g, space = "max(10 - 10*exp(x1), 0)", pc.Space(2, [0, 0.0625], [0.15, 0.015])
    problem = pc.Problem(pde, space, 0.25, terminal=True, obstacle=g)
    x, truth = (
        [[math.log(s / 10), 0.0625] for s in range(8, 13)],
        [2, 1.10763, 0.520038, 0.213681, 0.082046],
    )
    return lambda: pc.march(
        problem, g, **QUIET
    ), lambda s: float((s(x, 0) - torch.tensor(truth)).abs().max()) / 10


def geometric_put() -> Case:
    covariance, g, steps = 0.04 * (0.7 * np.eye(10) + 0.3), "max(100 - 100*exp(sum(x)/10), 0)", 4000
    pde = pc.PDE(
        "u_t + sum(C*hess(u))/2 + 0.03*sum(grad(u)) - 0.05*u = 0", constants={"C": covariance}
    )
    move = (covariance.sum() / steps) ** 0.5 / 10
    up, values = 0.5 + 0.015 / steps / move, np.zeros(steps + 2)
    for n in reversed(range(steps + 1)):
        held = math.exp(-0.05 / steps) * (up * values[1:] + (1 - up) * values[:-1])
        values = np.maximum(held, 100 - 100 * np.exp(move * np.arange(-n, n + 1, 2)))
    problem = pc.Problem(pde, pc.Space(10, scale=0.1), 1.0, terminal=True, obstacle=g)
    return marched(problem, g, np.zeros((1, 10)), 0, values)


def tube() -> Case:
    x, angles = normal(400, 2), np.linspace(0, 2 * np.pi, 721)
    cos, sin, least = np.cos(angles), np.sin(angles), np.linalg.norm(x, axis=1)
    for t in np.linspace(0, 1, 101)[1:]:
        support = t * np.abs(np.outer(cos, (np.arange(200) + 0.5) * t / 200) + sin[:, None]).mean(1)
        reach = np.outer(x[:, 0] + t * x[:, 1], cos) + np.outer(x[:, 1], sin) - support
        least = np.minimum(least, reach.max(1).clip(0))
    pde = pc.PDE("min(u_t + x2*u_x1 - abs(u_x2), norm(x) - 0.5 - u) = 0")
    return marched(
        pc.Problem(pde, pc.Space(2), 1.0, terminal=True), "norm(x) - 0.5", x, 0, least - 0.5
    )


def _merton(g: str, truth: float, **options: Any) -> Case:
    drift = 0.05 - 0.01125 - 0.1 * math.expm1(-0.9 + 0.45**2 / 2)
    jumps = "0.1*(expect(u(x - 0.9 + 0.45*randn(1))) - u)"
    pde = pc.PDE(f"u_t + 0.01125*u_xx + {drift}*u_x - 0.05*u + {jumps} = 0")
    problem = pc.Problem(pde, pc.Space(1, scale=0.1), 0.25, terminal=True, **options)
    return marched(problem, g, [0.0], 0, [truth])


def merton_call() -> Case:
    return _merton("max(100*exp(x) - 100, 0)", 4.39125)


def merton_put() -> Case:
    return _merton(g := "max(100 - 100*exp(x), 0)", 3.2412, obstacle=g)


def jump_basket() -> Case:
    """All assets jump together at the rate λ, and each one alone at 0.2. The reference is
    Sobol's."""
    alone = "0.2*randn(1)*(abs(10*rand(1) - 0.5 - n) < 0.5)"
    jumps = f"lam*(expect(u(x - 0.1 + 0.1*randn(1))) - u) + 2*(expect(u(x + {alone})) - u)"
    pde = pc.PDE(
        f"0.02*lap(u) + 0.1*lam*sum(grad(u)) + {jumps}",
        constants={"n": np.arange(10)},
        parameters={"lam": (0.2, 1.5)},
    )
    problem = pc.Problem(
        pde, pc.Space(10, scale=0.2), 1.0, pc.Family("max(sum(exp(x))/10 - k, 0)", k=(0.9, 1.1))
    )
    y, x = stats.qmc.Sobol(22, seed=0).random(1 << 18), 0.2 * normal(64, 10)
    z, own, members = (
        special.ndtri(y[:, :11]),
        stats.poisson.ppf(y[:, 11:21], 0.2),
        [(0.3, 1.05), (0.8, 0.95), (1.4, 1.0)],
    )
    truths = []
    for lam, strike in members:
        common = stats.poisson.ppf(y[:, 21:], lam)
        moves = (
            0.1 * (lam - common)
            + 0.1 * common**0.5 * z[:, 10:]
            + 0.2 * (1 + own) ** 0.5 * z[:, :10]
        )
        truths.append((np.exp(x) @ np.exp(moves).T / 10 - strike).clip(0).mean(1))
    lam, strike = np.array(members).T

    def work() -> pc.Solution:
        return pc.train(problem, **QUIET).solve(coefficients={"k": strike}, parameters={"lam": lam})

    return work, lambda solution: float(np.mean([*map(gap, solution(x, 1), truths)]))


def particles() -> Case:
    pde = pc.PDE("div((x - 0.6*integral(x*u))*u) + 0.2*lap(u)")
    g = "(0.7*exp(-dot(x - 1, x - 1)/0.6) + 0.3*exp(-dot(x + 0.5, x + 0.5)/0.6))/(0.6*pi)^4"
    variance, shift = 0.2 + 0.1 * math.exp(-2), 0.55 * (math.exp(-0.4) - math.exp(-1))
    bumps = [(0.7, shift + 1 / math.e), (0.3, shift - 0.5 / math.e)]
    x = shift + 0.2 + 0.5 * normal(4096, 8)
    truth = sum(w * stats.multivariate_normal(np.full(8, m), variance).pdf(x) for w, m in bumps)
    roots = torch.tensor(stats.multivariate_normal(np.full(8, shift + 0.2), 0.25).pdf(x) ** -0.5)
    problem = pc.Problem(pde, pc.GaussianMixture(pc.Space(8)), 1.0)
    return lambda: pc.march(problem, g, **QUIET), lambda s: gap(
        roots * s(x, 1), roots * torch.tensor(truth)
    )


def _wells(noise: float) -> Case:
    grid = np.linspace(-3, 3, 601)
    faces, first = (
        (grid[1:] + grid[:-1]) / 2,
        np.exp(-((grid - 0.1) ** 2) / 0.4) / (0.4 * np.pi) ** 0.5,
    )

    def rate(t: float, u: np.ndarray) -> np.ndarray:
        flux = (faces**3 - 0.01 * grid @ u) * (u[1:] + u[:-1]) / 2 + noise * np.diff(u) / 0.01
        return np.pad(np.diff(flux) / 0.01, 1)

    truth = integrate.solve_ivp(rate, (0, 8), first, "BDF", rtol=1e-7, atol=1e-9).y[:, -1]
    problem = pc.Problem(pc.PDE(f"div((x^3 - integral(x*u))*u) + {noise}*u_xx"), pc.Box(-3, 3), 8.0)
    return marched(problem, "exp(-(x - 0.1)^2/0.4)/sqrt(0.4*pi)", grid, 8, truth)


def fisher() -> Case:
    x, model = np.linspace(0, 1, 101), pc.ResNet(pc.Box(0, 1), boundary="neumann")
    truth = (0.2 + 0.1 * math.exp(-0.2 * np.pi**2) * np.cos(np.pi * x)) / (0.2 + 0.8 * math.exp(-2))
    problem = pc.Problem(pc.PDE("0.1*u_xx + u*(1 - integral(u))"), model, 2.0)
    return marched(problem, "0.2 + 0.1*cos(pi*x)", x, 2, truth)


def regulator() -> Case:
    """The error is that of the feedback."""
    (a, b, q), unit = normal(3, 20, 20) / 20**0.5, np.eye(20)
    a, b, q = 0.7 * a, unit + 0.3 * b, q @ q.T + unit / 2
    text = "0.1*lap(u) + dot(dot(A, x), grad(u)) + dot(x, dot(Q, x)) - 0.5*u"
    pde = pc.PDE(
        text + " - dot(grad(u), dot(S, grad(u)))/4 = 0", constants={"A": a, "Q": q, "S": b @ b.T}
    )
    x, cost = torch.tensor(normal(500, 20)), linalg.solve_continuous_are(a - unit / 4, b, q, unit)
    return (
        lambda: pc.march(pc.Problem(pde, pc.Space(20), INF), 0, **QUIET),
        lambda s: gap(s.to_module(gradient=True)(x, INF)[1], 2 * x.numpy() @ cost),
    )


def exit_time() -> Case:
    """Along a radius, from the centre."""
    r = np.linspace(0, 1, 101)
    problem = pc.Problem(pc.PDE("lap(u) + 1 = 0"), pc.Ball(50), INF)
    return marched(problem, 0, np.outer(r, np.full(50, 50**-0.5)), INF, (1 - r**2) / 100)


def committor() -> Case:
    pde = pc.PDE("lap(u)/2 - 4*x1*(x1^2 - 1)*u_x1 - 0.6*dot(x[1:], grad(u)[1:]) = 0")
    model, x = pc.ResNet(pc.Box(-1, 1, 10), boundary="neumann"), np.tanh(normal(200, 10))
    sums = [
        integrate.quad(lambda y: math.exp(2 * (y * y - 1) ** 2), -1, end)[0]
        for end in (*x[:, 0], 1)
    ]
    problem = pc.Problem(pde, model, INF, conditions={"x1=-1": "u = 0", "x1=1": "u = 1"})
    return marched(problem, "(x1 + 1)/2", x, INF, np.array(sums[:-1]) / sums[-1])


def manufactured() -> Case:
    own, x = "(1 + 0.075*sum(sin(x - roll(x, 1)/2)))", normal(1000, 20)
    problem = pc.Problem(
        pc.PDE(f"lap(u) + u - u^3 = lap({own}) + {own} - {own}^3"), pc.Space(20), INF
    )
    return marched(problem, 1, x, INF, 1 + 0.075 * np.sin(x - np.roll(x, 1, 1) / 2).sum(1))


def plate() -> Case:
    cooled = "u_n + 10*u = 0"
    conditions = {"x2=0": "u = 100", "x1=0": "u_n = 0", "x1=0.6": cooled, "x2=1": cooled}
    problem = pc.Problem(pc.PDE("lap(u)"), pc.Box([0, 0], [0.6, 1]), 0.1, conditions=conditions)
    return marched(problem, 0, [[0.5925, 0.1975]], 0.1, [24.38])


def radiation() -> Case:
    conditions = {"x=0": "u_x = 0", "x=1": "-u_x = u^4 - 0.3^4"}
    problem = pc.Problem(pc.PDE("u_xx"), pc.Box(0, 1), 0.5, conditions=conditions)
    return marched(problem, 1, [0, 1], 0.5, [0.8622, 0.72])


def cantilever() -> Case:
    k, x = 1.87510407, np.linspace(0, 1, 101)
    mode = np.cosh(k * x) - np.cos(k * x) - 0.734095514 * (np.sinh(k * x) - np.sin(k * x))
    g = f"cosh({k}*x) - cos({k}*x) - 0.734095514*(sinh({k}*x) - sin({k}*x))"
    conditions = {"x=0": "u = 0; u_x = 0", "x=1": "u_xx = 0; u_xxx = 0"}
    problem = pc.Problem(pc.PDE("u_tt = -u_xxxx"), pc.Box(0, 1), 1.0, conditions=conditions)
    return marched(problem, {"u": g, "u_t": 0}, x, 1, mode * math.cos(k * k))


def _cooling(dim: int) -> Case:
    """Along a radius, from the centre."""

    def mode(k: float, r: Any, more: int = 0) -> Any:
        return special.hyp0f1(dim / 2 + more, -((k * r) ** 2) / 4)

    k = optimize.brentq(lambda k: 3 * mode(k, 1) - k * k / dim * mode(k, 1, 1), 1, 1.4 + dim / 2)
    problem = pc.Problem(
        pc.PDE("lap(u)"), pc.Ball(dim), k**-2, conditions={"boundary": "u_n + 3*u = 0"}
    )
    r = np.linspace(0, 1, 101)
    x = np.outer(r, np.full(dim, dim**-0.5))
    return marched(problem, lambda y: mode(k, y.norm(dim=1).numpy()), x, k**-2, mode(k, r) / math.e)


def wave() -> Case:
    x, k = 10 * np.random.default_rng(1).random((2000, 2)) - 5, (np.arange(2000) + 0.5) / 100
    truth = special.j0(np.outer(np.linalg.norm(x, axis=1), k)) @ (
        k / 400 * np.exp(-k * k / 8) * np.cos(2 * k)
    )
    problem = pc.Problem(pc.PDE("u_tt = lap(u)"), pc.Box(-5, 5, 2), 2.0)
    return marched(problem, {"u": "exp(-dot(x, x)/0.5)", "u_t": 0}, x, 2, truth)


def l_shape() -> Case:
    """Against explicit differences on 200 × 200 cells."""
    axis, u = np.linspace(-1, 1, 201), np.zeros((201, 201))
    inside = np.pad(np.minimum.outer(axis, axis)[1:-1, 1:-1] < -1e-9, 1)
    for _ in range(10_000):
        around = sum(np.roll(u, step, k) for step in (-1, 1) for k in (0, 1))
        u = (u + 0.2 * (around - 4 * u) + 2e-5) * inside
    region = pc.Region(pc.Box(-1, 1, 2), "(x1 < 0) or (x2 < 0)")
    x = np.stack(np.meshgrid(axis, axis, indexing="ij"), 2)[inside]
    return marched(pc.Problem(pc.PDE("lap(u) + 1"), region, 0.2), 0, x, 0.2, u[inside])


CASES: dict[str, Callable[[], Case]] = {
    "American put under Heston": heston,
    "American put on a geometric mean, 10-D": geometric_put,
    "Reachable tube of a double integrator": tube,
    "Merton's call": merton_call,
    "Merton's American put": merton_put,
    "Basket with jumps, 10-D, by an operator": jump_basket,
    "Particles drawn to their mean, 8-D": particles,
    "Coupled double wells, ordered": lambda: _wells(0.2),
    "Coupled double wells, disordered": lambda: _wells(0.8),
    "Fisher's equation with competition": fisher,
    "Discounted regulator, 20-D": regulator,
    "Exit time from a ball, 50-D": exit_time,
    "Committor, 10-D": committor,
    "Steady Allen–Cahn, 20-D": manufactured,
    "Plate with a hot side and Newton cooling": plate,
    "Radiating rod": radiation,
    "Cantilever": cantilever,
    "Newton cooling of a disc": lambda: _cooling(2),
    "Newton cooling of a ball, 10-D": lambda: _cooling(10),
    "Wave from a pulse, 2-D": wave,
    "Heating an L-shaped region": l_shape,
}
