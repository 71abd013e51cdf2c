"""Problems on all of space whose families no linear basis holds, with their reference solutions."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from scipy import fft, interpolate, linalg
from torch import Tensor

from .._domains.space import Space
from .._equations.pde import PDE
from .._models.resnet import ResNet
from .._problem.family import Family
from .._problem.problem import Problem

Exact = Callable[[Tensor, float], Tensor]
_RATE, _VISCOSITY = 0.05, 0.2  # the basket's interest, and the HJB equation's
_HALF_LINE, _CELLS, _STEPS = 24.0, 2048, 200  # of a solve along a front's normal
_SERIES_TERMS = 60
_LOG_RANGE, _LOG_NODES = (-60.0, 6.0), 265  # of an integral over a logarithm
_NODES, _SQUARE = 96, 30.0  # of a radial solve, and the |x|² in the middle of them


def fronts(dim: int = 10) -> Problem:
    pde = PDE("nu*lap(u) + u - u^3", parameters={"nu": (0.01, 0.05)})
    family = Family("a*tanh(dot(n, x) + b)", n=(-2, 2, dim), b=(-1, 1), a=(0.3, 1))
    return Problem(pde, ResNet(Space(dim, scale=0.6)), 1.0, family)


def basket(dim: int = 10) -> Problem:
    text = f"sigma^2/2*lap(u) + ({_RATE} - sigma^2/2)*sum(grad(u)) - {_RATE}*u"
    pde, weights = PDE(text, parameters={"sigma": (0.15, 0.45)}), (0.1 / dim, 1.9 / dim, dim)
    family = Family("max(exp(dot(w, x)) - k, 0)", w=weights, k=(0.8, 1.2))
    return Problem(pde, ResNet(Space(dim, scale=0.4)), 1.0, family)


def hjb(dim: int = 8) -> Problem:
    pde = PDE(f"{_VISCOSITY}*lap(u) - dot(grad(u), grad(u))/2")
    family = Family("-2*a*exp(-dot(x - b, x - b)/s)", b=(-1, 1, dim), a=(0.5, 1.5), s=(6, 12))
    return Problem(pde, ResNet(Space(dim, scale=0.7)), 1.0, family)


def control(dim: int = 100) -> Problem:
    """States linear-quadratic-Gaussian control, as in Han, Jentzen and E (2018), for a range of
    costs."""
    pde = PDE("lap(u) - lam*dot(grad(u), grad(u))", parameters={"lam": (0.5, 2)})
    family = Family("log((a + dot(x, x))/2)", a=(0.5, 1.5))
    return Problem(pde, ResNet(Space(dim, scale=0.1)), 1.0, family)


def reaction(dim: int = 100) -> Problem:
    """States Han, Jentzen and E's Allen–Cahn problem, for a range of widths."""
    family = Family("1/(2 + a*dot(x, x))", a=(0.2, 0.6))
    return Problem(PDE("lap(u) + u - u^3"), ResNet(Space(dim, scale=0.1)), 0.3, family)


def cubic_step(u: np.ndarray, h: float) -> np.ndarray:
    """Returns the exact solution of u' = u - u³."""
    return u * math.exp(h) / np.sqrt(1 + u * u * math.expm1(2 * h))


def along_a_line(
    start: Callable[[np.ndarray], np.ndarray],
    diffusion: np.ndarray,
    react: Callable[[np.ndarray, float], np.ndarray],
    z: Tensor,
    t: float,
) -> Tensor:
    """Returns U [B,N] at z [B,N], where U_t = diffusion [B,1] times U_zz, plus a reaction whose
    exact step is `react`. By Strang splitting, with cosine modes on a line long enough to stand for
    all."""
    line = _HALF_LINE * ((2 * np.arange(_CELLS) + 1) / _CELLS - 1)
    u, h = start(line), t / _STEPS
    damping = np.exp(-h * diffusion * (math.pi * np.arange(_CELLS) / (2 * _HALF_LINE)) ** 2)
    for _ in range(_STEPS):
        u = react(fft.idct(fft.dct(react(u, h / 2)) * damping), h / 2)
    points = z.cpu().numpy().clip(line[0], line[-1])
    rows = [interpolate.CubicSpline(line, row)(at) for row, at in zip(u, points, strict=True)]
    return torch.from_numpy(np.stack(rows)).to(z)


def fronts_exact(g: Any, parameters: Mapping[str, Tensor]) -> Exact:
    n, b, a = (g.coefficients[name] for name in "nba")
    diffusion = (parameters["nu"] * n.square().sum(1))[:, None].numpy()

    def start(z: np.ndarray) -> np.ndarray:
        return a[:, None].numpy() * np.tanh(z)

    return lambda x, t: along_a_line(
        start, diffusion, cubic_step, n.to(x) @ x.T + b[:, None].to(x), t
    )


def basket_exact(g: Any, parameters: Mapping[str, Tensor]) -> Exact:
    """Evaluates Black and Scholes's formula: the basket's logarithm w·x is itself a Brownian
    motion."""
    w, k, sigma = g.coefficients["w"], g.coefficients["k"][:, None], parameters["sigma"][:, None]

    def exact(x: Tensor, t: float) -> Tensor:
        if not t:
            return g(x)
        mean = w @ x.T + (_RATE - sigma**2 / 2) * w.sum(1, True) * t
        spread = sigma * w.norm(dim=1, keepdim=True) * t**0.5
        low, normal = (mean - k.log()) / spread, torch.special.ndtr
        forward = (mean + spread**2 / 2).exp()
        return math.exp(-_RATE * t) * (forward * normal(low + spread) - k * normal(low))

    return exact


def hjb_exact(g: Any, parameters: Mapping[str, Tensor]) -> Exact:
    """By Cole–Hopf, exp(-u/2ν) solves the heat equation. It starts as a series of Gaussians."""
    b, a, s = g.coefficients["b"], g.coefficients["a"][:, None], g.coefficients["s"][:, None]

    def exact(x: Tensor, t: float) -> Tensor:
        squares, total = torch.cdist(b, x).square(), torch.zeros(())
        for n in range(1, _SERIES_TERMS):
            wider = 1 + 4 * _VISCOSITY * t * n / s
            size = n * (a / _VISCOSITY).log() - math.lgamma(n + 1) - x.shape[1] / 2 * wider.log()
            total = total + (size - n * squares / (s * wider)).exp()
        return -2 * _VISCOSITY * total.log1p()

    return exact


def control_exact(g: Any, parameters: Mapping[str, Tensor]) -> Exact:
    """By Cole–Hopf, exp(-λu) solves the heat equation. It starts as an integral of Gaussians, since
    Γ(λ) z^-λ = ∫ s^λ exp(-sz) d log s."""
    a, lam = g.coefficients["a"][:, None], parameters["lam"][:, None]
    logs = torch.linspace(*_LOG_RANGE, _LOG_NODES, dtype=torch.float64)

    def exact(x: Tensor, t: float) -> Tensor:
        s, wider = logs.exp(), 1 + 4 * t * logs.exp()
        heat = (-(s / wider)[:, None] * x.square().sum(1)).exp() * wider[:, None] ** (
            -x.shape[1] / 2
        )
        total = (lam * logs - s * a).exp() @ heat * (logs[1] - logs[0])
        return (lam.lgamma() - total.log()) / lam - math.log(2)

    return exact


def reaction_exact(g: Any, parameters: Mapping[str, Tensor]) -> Exact:
    """Solves the radial problem by Chebyshev collocation in w = 1/(1 + |x|²/_SQUARE), and Strang
    splitting."""
    a, w = g.coefficients["a"][:, None].numpy(), (1 + np.cos(np.linspace(0, math.pi, _NODES))) / 2
    basis = interpolate.BarycentricInterpolator(w, np.eye(_NODES))
    first = basis.derivative(w)
    slope = -(w**2 / _SQUARE)[:, None] * first  # in |x|²
    curvature = (
        4
        * (1 - w)[:, None]
        / _SQUARE
        * ((w**3)[:, None] * (first @ first) + 2 * (w**2)[:, None] * first)
    )

    def exact(x: Tensor, t: float) -> Tensor:
        u, h = w / (2 * w + a * _SQUARE * (1 - w)), t / _STEPS
        step = linalg.expm(h * (curvature + 2 * x.shape[1] * slope)).T
        for _ in range(_STEPS):
            u = cubic_step(cubic_step(u, h / 2) @ step, h / 2)
        return torch.from_numpy(u @ basis((1 / (1 + x.square().sum(1) / _SQUARE)).numpy()).T)

    return exact
