"""Problems whose solutions depend on all their coordinates, with their reference solutions."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._domains.space import Space
from .._equations.pde import PDE
from .._problem.family import Family
from .._problem.problem import Problem
from .nonlinear_cases import Exact

_RATE, _VISCOSITY = 0.05, 0.25  # the option's interest, and the lattice's
_LOG_REACH, _NODES = 3.0, 96  # of the integral over the best price, from the strike on
_GRID = (-4.2, 4.2, 85)  # on which a site of the lattice is integrated out
_BLOCK = 1 << 21  # numbers that are found together


def best_of(dim: int = 10) -> Problem:
    """States a call on the best of some assets, each with its own volatility, in log prices."""
    text = f"div(sigma^2/2*grad(u)) + dot({_RATE} - sigma^2/2, grad(u)) - {_RATE}*u"
    pde = PDE(text, parameters={"sigma": (0.15, 0.35, dim)})
    return Problem(pde, Space(dim, scale=0.2), 1.0, Family("max(max(exp(x)) - k, 0)", k=(0.9, 1.2)))


def lattice(dim: int = 20) -> Problem:
    """States the Hamilton–Jacobi–Bellman equation from a chain of tilted double wells."""
    text = "k*sum((x[1:] - x[:-1])^2) + a*sum((x^2 - 1)^2) + dot(b, x)"
    family = Family(text, k=(0.1, 0.5), a=(0.1, 0.4), b=(-0.5, 0.5, dim))
    pde = PDE(f"{_VISCOSITY}*lap(u) - dot(grad(u), grad(u))/2")
    return Problem(pde, Space(dim, scale=0.7), 0.5, family)


def best_of_exact(g: Any, parameters: Mapping[str, Tensor]) -> Exact:
    """The price is the discounted integral, over the levels above the strike, of the chance that
    some asset ends above the level."""
    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(_NODES))

    def member(x: Tensor, t: float, k: Tensor, sigma: Tensor) -> Tensor:
        levels = k.log() + _LOG_REACH * (nodes + 1) / 2
        ends = x + (_RATE - sigma**2 / 2) * t
        below = torch.special.ndtr((levels[:, None, None] - ends) / (sigma * t**0.5)).prod(2)
        return math.exp(-_RATE * t) * _LOG_REACH / 2 * (weights * levels.exp()) @ (1 - below)

    def exact(x: Tensor, t: float) -> Tensor:
        pairs = zip(g.coefficients["k"], parameters["sigma"], strict=True)
        return torch.stack([member(x, t, *pair) for pair in pairs]) if t else g(x)

    return exact


def chain_value(x: Tensor, t: float, wells: Tensor, bonds: Tensor, viscosity: float) -> Tensor:
    """Returns u [B,N] for u_t = νΔu - |∇u|²/2, from a chain's energies on the grid: of each site
    [B,d,G], and of neighbours [B,G,G]. By Cole–Hopf, exp(-u/2ν) solves the heat equation, and the
    sites can be integrated out one after another."""
    y, found = chain_grid(), []
    wells, bonds = (-wells / (2 * viscosity)).exp(), (-bonds / (2 * viscosity)).exp()
    for points in x.split(max(1, _BLOCK // (len(wells) * len(y)))):
        message, logs = y.new_ones(len(wells), len(points), len(y)), y.new_zeros(())
        for site, own in enumerate(points.T):
            heat = (-(own[:, None] - y).square() / (4 * viscosity * t)).exp()
            message = (message @ bonds if site else message) * heat * wells[:, site, None]
            total = message.sum(2, True)
            message, logs = message / total, logs + total[..., 0].log()
        found.append(logs)
    cell = float(y[1] - y[0]) / (4 * math.pi * viscosity * t) ** 0.5
    return -2 * viscosity * (torch.cat(found, 1) + x.shape[1] * math.log(cell))


def chain_grid() -> Tensor:
    return torch.linspace(*_GRID, dtype=torch.float64)


def lattice_exact(g: Any, parameters: Any = None) -> Exact:
    y, (k, a, b) = chain_grid(), (g.coefficients[name] for name in "kab")
    wells = a[:, None, None] * (y * y - 1) ** 2 + b[..., None] * y
    bonds = k[:, None, None] * (y[:, None] - y) ** 2
    return lambda x, t: chain_value(x, t, wells, bonds, _VISCOSITY) if t else g(x)
