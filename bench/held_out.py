"""Three families that no default was tuned on, with their reference solutions."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

import pyncontrol as pc
from pyncontrol._cli.nonlinear_cases import Exact, along_a_line
from pyncontrol._cli.references import Case


def invasion() -> pc.Problem:
    """Fisher–KPP fronts, which travel by themselves and are also carried along the first axis."""
    pde = pc.PDE("nu*lap(u) - c*u_x1 + 3*u*(1 - u)", parameters={"nu": (0.01, 0.04), "c": (-1, 1)})
    family = pc.Family("1/(1 + exp(dot(n, x) + b))", n=(-4, 4, 6), b=(-1, 1))
    return pc.Problem(pde, pc.ResNet(pc.Space(6, scale=0.6)), 1.0, family)


def invasion_exact(g: Any, parameters: Mapping[str, Tensor]) -> Exact:
    n, b, c = g.coefficients["n"], g.coefficients["b"][:, None], parameters["c"][:, None]
    diffusion = (parameters["nu"] * n.square().sum(1))[:, None].numpy()

    def start(z: np.ndarray) -> np.ndarray:
        return np.tile(special.expit(-z), (len(n), 1))

    def logistic(u: np.ndarray, h: float) -> np.ndarray:
        return u * math.exp(3 * h) / (1 + u * math.expm1(3 * h))

    return lambda x, t: along_a_line(start, diffusion, logistic, n @ x.T + b - c * n[:, :1] * t, t)


def spread() -> pc.Problem:
    """A call spread on a long-short portfolio of 20 assets, in Bachelier's model."""
    pde = pc.PDE("sigma^2/2*lap(u) - 0.03*u", parameters={"sigma": (0.2, 0.5)})
    family = pc.Family(
        "min(max(dot(w, x) - k, 0), c)", w=(-0.3, 0.3, 20), k=(-0.4, 0), c=(0.3, 0.6)
    )
    return pc.Problem(pde, pc.ResNet(pc.Space(20, scale=0.5)), 1.0, family)


def spread_exact(g: Any, parameters: Mapping[str, Tensor]) -> Exact:
    w, k, c = g.coefficients["w"], g.coefficients["k"][:, None], g.coefficients["c"][:, None]

    def exact(x: Tensor, t: float) -> Tensor:
        size = (parameters["sigma"] * w.norm(dim=1))[:, None] * t**0.5

        def call(strike: Tensor) -> Tensor:
            z = (w @ x.T - strike) / size
            return size * (z * torch.special.ndtr(z) + (-z * z / 2).exp() / (2 * math.pi) ** 0.5)

        return math.exp(-0.03 * t) * (call(k) - call(k + c)) if t else g(x)

    return exact


def vortex() -> pc.Problem:
    """A bump that diffuses while it is turned about the origin, in two planes."""
    text = "nu*lap(u) + w*(x2*u_x1 - x1*u_x2) + (x4*u_x3 - x3*u_x4)"
    pde = pc.PDE(text, parameters={"nu": (0.02, 0.1), "w": (1, 2)})
    family = pc.Family("exp(-dot(x - b, x - b)/s)", b=(-0.8, 0.8, 4), s=(1, 2))
    return pc.Problem(pde, pc.ResNet(pc.Space(4, scale=0.7)), 1.0, family)


def vortex_exact(g: Any, parameters: Mapping[str, Tensor]) -> Exact:
    b, s, w = g.coefficients["b"], g.coefficients["s"][:, None], parameters["w"]

    def exact(x: Tensor, t: float) -> Tensor:
        angles = t * torch.stack([w, torch.ones_like(w)], 1)
        turned = torch.view_as_complex(b.reshape(-1, 2, 2).clone()) * (1j * angles).exp()
        wider = s + 4 * parameters["nu"][:, None] * t
        squares = torch.cdist(torch.view_as_real(turned).flatten(1), x).square()
        return (s / wider) ** 2 * (-squares / wider).exp()

    return exact


CASES = {
    "invasion": Case(invasion, invasion_exact),
    "spread": Case(spread, spread_exact),
    "vortex": Case(vortex, vortex_exact),
}
