"""Problems that depend on all their coordinates, with their reference solutions."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy import integrate, linalg
from torch import Tensor

import pyncontrol as pc
from pyncontrol._cli import references, term_cases
from pyncontrol._cli.nonlinear_cases import Exact
from pyncontrol._cli.references import Case

HERMITE = [torch.from_numpy(part) for part in np.polynomial.hermite_e.hermegauss(40)]
HERMITE[1] = HERMITE[1] / HERMITE[1].sum()
LEGENDRE = [torch.from_numpy(part) for part in np.polynomial.legendre.leggauss(96)]


def random_matrix(rows: int, columns: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).normal(size=(rows, columns)) / columns**0.5


def ring(*bands: float) -> np.ndarray:
    """Returns the 20 × 20 matrix with those entries on, above and below its diagonal."""
    return sum(w * np.roll(np.eye(20), k, 1) for w, k in zip(bands, (0, 1, -1), strict=True))


def product() -> pc.Problem:
    pde = pc.PDE("nu*lap(u) + 0.5*sum(grad(u))", parameters={"nu": (0.05, 0.2)})
    family = pc.Family("prod(1 + a*cos(2*x + b))", a=(0.5 / 30**0.5, 1.5 / 30**0.5), b=(-1, 1, 30))
    return pc.Problem(pde, pc.Space(30), 1.0, family)


def product_exact(g: Any, parameters: Mapping[str, Tensor]) -> Exact:
    a, b, nu = g.coefficients["a"], g.coefficients["b"][:, None], parameters["nu"]
    return lambda x, t: (1 + (a * (-4 * nu * t).exp())[:, None, None] * (2 * x + t + b).cos()).prod(
        2
    )


def riccati(drift: np.ndarray, gain: np.ndarray, cost: np.ndarray, first: Any, t: float) -> Any:
    """Returns P, q and c of u = x·Px + q·x + c, for u_t = 0.1Δu + Ax·∇u + x·Qx - ∇u·G∇u/4."""
    dim = len(drift)

    def parts(y: np.ndarray) -> tuple[np.ndarray, ...]:
        return y[: dim * dim].reshape(dim, dim), y[dim * dim : -1], y[-1]

    def rates(_: float, y: np.ndarray) -> np.ndarray:
        p, q, _ = parts(y)
        own = drift.T @ p + p @ drift + cost - p @ gain @ p
        return np.r_[own.ravel(), (drift.T - p @ gain) @ q, 0.2 * p.trace() - q @ gain @ q / 4]

    start = np.r_[first[0].ravel(), first[1], first[2]]
    found = integrate.solve_ivp(rates, (0, t), start, "DOP853", rtol=1e-10, atol=1e-12)
    return [torch.as_tensor(part) for part in parts(found.y[:, -1])]


def quadratics(each: Any) -> Exact:
    """`each(t)` has the parts of every member."""
    known = functools.cache(each)
    return lambda x, t: torch.stack([(x @ p * x).sum(1) + x @ q + c for p, q, c in known(t)])


RING = {"A": ring(-0.2, 1.0, -0.5), "Q": ring(1.0, -0.4, -0.4)}
DENSE = {"A": random_matrix(10, 10, 0), "B": random_matrix(10, 5, 1)}
DENSE["Q"] = random_matrix(10, 10, 2) @ random_matrix(10, 10, 2).T
REGULATOR = "0.1*lap(u) + dot(dot(A, x), grad(u)) + dot(x, dot(Q, x)) - sum({}^2)/(4*r)"


def regulator() -> pc.Problem:
    pde = pc.PDE(REGULATOR.format("grad(u)"), constants=RING, parameters={"r": (0.5, 2)})
    return pc.Problem(
        pde, pc.Space(20, scale=0.7), 1.0, pc.Family("dot(x - b, x - b)", b=(-1, 1, 20))
    )


def regulator_exact(g: Any, parameters: Mapping[str, Tensor]) -> Exact:
    members, unit = (
        [*zip(g.coefficients["b"].numpy(), parameters["r"].numpy(), strict=True)],
        np.eye(20),
    )
    return quadratics(
        lambda t: [
            riccati(RING["A"], unit / r, RING["Q"], (unit, -2 * b, b @ b), t) for b, r in members
        ]
    )


def dense_regulator() -> pc.Problem:
    pde = pc.PDE(REGULATOR.format("dot(grad(u), B)"), constants=DENSE, parameters={"r": (0.5, 2)})
    return pc.Problem(pde, pc.Space(10), 5.0, pc.Family("a*dot(x, x)", a=(0.5, 1.5)))


def dense_regulator_exact(g: Any, parameters: Mapping[str, Tensor]) -> Exact:
    members = [*zip(g.coefficients["a"].numpy(), parameters["r"].numpy(), strict=True)]
    gain, unit = DENSE["B"] @ DENSE["B"].T, np.eye(10)
    return quadratics(
        lambda t: [
            riccati(DENSE["A"], gain / r, DENSE["Q"], (a * unit, np.zeros(10), 0), t)
            for a, r in members
        ]
    )


def spread() -> pc.Problem:
    """States the gap between the best and the worst of 12 rates, each with its own volatility."""
    pde = pc.PDE("div(s^2/2*grad(u))", parameters={"s": (0.3, 0.7, 12)})
    return pc.Problem(pde, pc.Space(12, scale=0.5), 1.0, pc.Family("max(x) - a*min(x)", a=(0.5, 1)))


def spread_exact(g: Any, parameters: Mapping[str, Tensor]) -> Exact:
    def largest(x: Tensor, s: Tensor) -> Tensor:
        below = torch.special.ndtr((6 * LEGENDRE[0][:, None, None] - x) / s).prod(2)
        return 6 - 6 * LEGENDRE[1] @ below

    members = [*zip(g.coefficients["a"], parameters["s"], strict=True)]
    return lambda x, t: torch.stack(
        [largest(x, s * t**0.5) + a * largest(-x, s * t**0.5) for a, s in members]
    )


def rotors() -> pc.Problem:
    """States the Hamilton–Jacobi–Bellman equation from 24 rotors in a chain, held by springs."""
    text = "k*sum(1 - cos(1.5*(x[1:] - x[:-1]))) + a*dot(x - b, x - b)"
    family = pc.Family(text, k=(0.2, 0.6), a=(0.2, 0.5), b=(-0.7, 0.7, 24))
    return pc.Problem(
        pc.PDE("0.3*lap(u) - dot(grad(u), grad(u))/2"), pc.Space(24, scale=0.6), 0.5, family
    )


def rotors_exact(g: Any, parameters: Any = None) -> Exact:
    y, (k, a, b) = term_cases.chain_grid(), (g.coefficients[name] for name in "kab")
    bonds = k[:, None, None] * (1 - (1.5 * (y[:, None] - y)).cos())
    return lambda x, t: term_cases.chain_value(
        x, t, a[:, None, None] * (y - b[..., None]) ** 2, bonds, 0.3
    )


MIXING = random_matrix(14, 14, 3) - 0.6 * np.eye(14)
ROTATION = np.linalg.qr(random_matrix(16, 16, 4))[0]


def mixing() -> pc.Problem:
    """States a mean cost in 14 dimensions, under a dense linear drift."""
    pde = pc.PDE(
        "nu*lap(u) + dot(dot(A, x), grad(u))",
        constants={"A": MIXING},
        parameters={"nu": (0.1, 0.3)},
    )
    return pc.Problem(pde, pc.Space(14), 1.0, pc.Family("sum(sqrt(a + x^2))", a=(0.5, 1.5)))


def mixing_exact(g: Any, parameters: Mapping[str, Tensor]) -> Exact:
    def exact(x: Tensor, t: float) -> Tensor:
        flow = linalg.expm(t * MIXING)
        spreads = linalg.solve_continuous_lyapunov(MIXING, 2 * (flow @ flow.T - np.eye(14)))
        means, noise = (
            x @ torch.from_numpy(flow).T,
            torch.from_numpy(spreads.diagonal() ** 0.5)[:, None] * HERMITE[0],
        )
        members = zip(g.coefficients["a"], parameters["nu"], strict=True)
        return torch.stack(
            [
                ((a + (means[..., None] + nu**0.5 * noise) ** 2).sqrt() @ HERMITE[1]).sum(1)
                for a, nu in members
            ]
        )

    return exact


def turned() -> pc.Problem:
    """States heat from a product of 16 steps, along axes that are not the coordinates."""
    family = pc.Family(
        "prod(1 + a*tanh(2*dot(R, x) - b))",
        constants={"R": ROTATION},
        a=(0.15, 0.35),
        b=(-1, 1, 16),
    )
    return pc.Problem(
        pc.PDE("nu*lap(u)", parameters={"nu": (0.05, 0.2)}), pc.Space(16), 1.0, family
    )


def turned_exact(g: Any, parameters: Mapping[str, Tensor]) -> Exact:
    def member(y: Tensor, t: float, a: Tensor, b: Tensor, nu: Tensor) -> Tensor:
        steps = ((2 * y - b)[..., None] + 2 * (2 * nu * t).sqrt() * HERMITE[0]).tanh()
        return (1 + a * steps @ HERMITE[1]).prod(1)

    members = [*zip(g.coefficients["a"], g.coefficients["b"], parameters["nu"], strict=True)]
    return lambda x, t: torch.stack(
        [member(x @ torch.from_numpy(ROTATION).T, t, *own) for own in members]
    )


TUNED = {
    "best-of": references.CASES["best-of"],
    "product": Case(product, product_exact),
    "lattice": references.CASES["lattice"],
    "lattice in 100-D": Case(lambda: term_cases.lattice(100), term_cases.lattice_exact),
    "regulator": Case(regulator, regulator_exact),
}
OTHERS = {
    "dense regulator": Case(dense_regulator, dense_regulator_exact),
    "spread": Case(spread, spread_exact),
    "rotors": Case(rotors, rotors_exact),
    "mixing": Case(mixing, mixing_exact),
    "turned": Case(turned, turned_exact),
}
PRICES, GAINS = pc.Space(100, 100, 5), "(dot(x, grad(u)) - u)"


def two_rates() -> pc.Problem:
    pde = pc.PDE(f"0.02*sum(x^2*diag(hess(u))) + 0.04*{GAINS} + 0.02*max({GAINS}, 0)")
    family = pc.Family("max(max(x) - k, 0) - 2*max(max(x) - h, 0)", k=(115, 125), h=(145, 155))
    return pc.Problem(pde, PRICES, 0.5, family)


def default_risk() -> pc.Problem:
    rate = "interp(u, [50, 70], [q, 0.02])/3 + 0.02"
    text = f"m*dot(x, grad(u)) + 0.02*sum(x^2*diag(hess(u))) - ({rate})*u"
    pde = pc.PDE(text, parameters={"m": (0.01, 0.03), "q": (0.15, 0.25)})
    return pc.Problem(pde, PRICES, 1.0, pc.Family("min(x)"))


def two_rates_expanded(draws: int = 4000) -> float:
    """Returns that price at the strikes 120 and 150 with no network. F is that of the one rate 0.05
    plus 0.01·|x·∇u - u|, and this is the first order in that term."""
    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(24))

    def linear(x: Tensor, t: float) -> tuple[Tensor, Tensor]:
        """Returns u and x·∇u under the one rate."""
        value = gains = x.new_zeros(())
        for low, high, slope in ((120, 150, 1), (150, 190, -1), (190, 330, -1)):
            levels, factor = (
                low + (high - low) * (nodes + 1) / 2,
                slope * (high - low) / 2 * weights,
            )
            z = ((levels[:, None, None] / x).log() - 0.03 * t) / (0.2 * t**0.5)
            logs = torch.special.log_ndtr(z)
            below = logs.sum(2).exp()
            densities = (-z * z / 2 - logs).exp().sum(2) / (0.2 * (2 * math.pi * t) ** 0.5)
            value, gains = value + factor @ (1 - below), gains + factor @ (below * densities)
        return math.exp(-0.05 * t) * value, math.exp(-0.05 * t) * gains

    start, rng = torch.full((1, 100), 100.0, dtype=torch.float64), torch.Generator().manual_seed(0)
    total = linear(start, 0.5)[0]
    for node, weight in zip(*np.polynomial.legendre.leggauss(6), strict=True):
        s, noise = (node + 1) / 4, torch.randn(draws, 100, generator=rng, dtype=start.dtype)
        value, gains = linear(start * (0.03 * s + 0.2 * s**0.5 * noise).exp(), 0.5 - s)
        total = total + weight / 4 * math.exp(-0.05 * s) * 0.01 * (gains - value).abs().mean()
    return float(total)
