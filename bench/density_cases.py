"""Fokker–Planck problems with independent solutions, and the plain L2 error against them."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from common import slopes
from scipy import integrate, interpolate, sparse
from torch import Tensor
from torch.distributions import MultivariateNormal

import pyncontrol as pc

_POINTS = 16384
_LINE = np.linspace(-4.5, 4.5, 901)


class Truth(NamedTuple):
    density: Callable[[Tensor], Tensor]
    mean: Tensor
    covariance: Tensor


class Case(NamedTuple):
    problem: pc.Problem
    member: dict[str, Any]  # the coefficients and parameters that marching takes
    exact: Callable[[Mapping[str, Tensor], float], Truth]  # of one member's, and t


def bump(centre: str, variance: float, dim: int) -> str:
    height = (2 * math.pi * variance) ** (-dim / 2)
    return f"{height}*exp(-dot(x - {centre}, x - {centre})/{2 * variance})"


def linear(
    matrix: np.ndarray,
    shift: Callable[[float], Any],
    nu: float,
    start: Any,
    variance: float,
    t: float,
) -> Truth:
    """For the drift matrix·x + shift(t), by the ODEs of the mean and the covariance."""

    def rate(time: float, state: np.ndarray) -> np.ndarray:
        mean, spread = state[: len(matrix)], matrix @ state[len(matrix) :].reshape(matrix.shape)
        return np.r_[matrix @ mean + shift(time), (spread + spread.T + 2 * nu * unit).ravel()]

    unit = np.eye(len(matrix))
    first = np.r_[start, variance * unit.ravel()]
    last = integrate.solve_ivp(rate, (0, t), first, rtol=1e-10, atol=1e-12).y[:, -1] if t else first
    mean, covariance = (torch.from_numpy(part) for part in np.split(last, [len(matrix)]))
    law = MultivariateNormal(mean, covariance.view(matrix.shape))
    return Truth(lambda x: law.log_prob(x).exp(), mean, law.covariance_matrix)


def particles(dim: int = 8) -> Case:
    """In a moving trap, with mutual attraction, as in Bruna, Peherstorfer and Vanden-Eijnden."""
    pde = pc.PDE(f"div((x - 1.25*(sin(pi*t) + 1.5) + 0.25*(x - sum(x)/{dim}))*u) + 0.01*lap(u)")
    centre, matrix = np.linspace(0.9, 3, dim), 0.25 / dim - 1.25 * np.eye(dim)
    family = pc.Family(bump(f"{centre.tolist()} - c", 0.1, dim), c=(-0.5, 0.5, dim))

    def exact(given: Mapping[str, Tensor], t: float) -> Truth:
        def trap(time: float) -> float:
            return 1.25 * (math.sin(math.pi * time) + 1.5)

        return linear(matrix, trap, 0.01, centre + given["c"].numpy(), 0.1, t)

    problem = pc.Problem(pde, pc.GaussianMixture(pc.Space(dim)), 8.0, family)
    return Case(problem, {"c": np.zeros(dim)}, exact)


def shear(dim: int = 6) -> Case:
    """A drift that turns the first plane at a rate that varies, and shears the others."""
    turn, rest = np.zeros((dim, dim)), 1.5 * np.eye(dim, k=1) - 0.5 * np.eye(dim)
    turn[0, 1], turn[1, 0], rest[0, 1] = 1, -1, 0
    text, ranges = "nu*lap(u) - div((w*dot(J, x) + dot(A, x))*u)", {"nu": (0.02, 0.1), "w": (1, 3)}
    pde = pc.PDE(text, constants={"J": turn, "A": rest}, parameters=ranges)
    family = pc.Family(bump("c", 0.1, dim), c=(-1, 1, dim))

    def exact(given: Mapping[str, Tensor], t: float) -> Truth:
        matrix = float(given["w"]) * turn + rest
        return linear(matrix, lambda _: 0, float(given["nu"]), given["c"].numpy(), 0.1, t)

    problem = pc.Problem(pde, pc.GaussianMixture(pc.Space(dim)), 2.0, family)
    return Case(problem, {"c": np.linspace(-1, 1, dim), "nu": 0.05, "w": 2.0}, exact)


def _along_the_well(start: float, nu: float, t: float) -> np.ndarray:
    """By finite volumes on `_LINE`."""
    h, faces = _LINE[1] - _LINE[0], (_LINE[1:] + _LINE[:-1]) / 2
    right, left = (nu / h**2 + sign * (faces - faces**3) / (2 * h) for sign in (1, -1))
    matrix = np.diag(right, -1) + np.diag(left, 1) - np.diag(np.r_[right, 0] + np.r_[0, left])
    first = np.exp(-((_LINE - start) ** 2) / 0.32) / (0.32 * math.pi) ** 0.5
    if not t:
        return first
    matrix = sparse.csc_array(matrix)
    options = {"method": "BDF", "jac": matrix, "rtol": 1e-7, "atol": 1e-10}
    return integrate.solve_ivp(lambda _, u: matrix @ u, (0, t), first, **options).y[:, -1]


def double_well(dim: int = 8, angle: float = 0.0) -> Case:
    """Along one direction, which is turned from the first axis towards the second by the angle."""
    axes = np.eye(dim)
    axes[:2, :2] = [[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]]
    text = "div((x + n*(dot(n, x)^3 - 2*dot(n, x)))*u) + nu*lap(u)"
    pde = pc.PDE(text, constants={"n": axes[0]}, parameters={"nu": (0.2, 0.4)})
    family = pc.Family(bump("c", 0.16, dim), c=(-1, 1, dim))

    def exact(given: Mapping[str, Tensor], t: float) -> Truth:
        start, nu, turn = axes @ given["c"].numpy(), float(given["nu"]), torch.from_numpy(axes)
        rest = linear(-np.eye(dim - 1), lambda _: 0, nu, start[1:], 0.16, t)
        line = _along_the_well(start[0], nu, t)
        spline, mean = interpolate.CubicSpline(_LINE, line), np.average(_LINE, weights=line)
        variance = torch.tensor([[np.average((_LINE - mean) ** 2, weights=line)]])

        def density(x: Tensor) -> Tensor:
            y = x @ turn.T
            return torch.from_numpy(spline(y[:, 0].clamp(-4.5, 4.5))) * rest.density(y[:, 1:])

        centre = torch.cat([rest.mean.new_tensor([mean]), rest.mean]) @ turn
        return Truth(density, centre, turn.T @ torch.block_diag(variance, rest.covariance) @ turn)

    problem = pc.Problem(pde, pc.GaussianMixture(pc.Space(dim)), 1.0, family)
    return Case(problem, {"c": np.linspace(0.3, -0.8, dim), "nu": 0.3}, exact)


CASES: dict[str, Callable[..., Case]] = {
    "particles": particles,
    "double well": double_well,
    "rotation and shear": shear,
}


def _points(truth: Truth) -> tuple[Tensor, Tensor]:
    """With the weights of an integral over all of R^d."""
    law = MultivariateNormal(truth.mean, truth.covariance)
    y = torch.quasirandom.SobolEngine(len(truth.mean), True, 7).draw(_POINTS, dtype=torch.float64)
    x = truth.mean + torch.special.ndtri(y.clamp(1e-9, 1 - 1e-9)) @ law.scale_tril.T
    return x, (-law.log_prob(x)).exp() / _POINTS


def error(found: Callable[[Tensor], Tensor], truth: Truth) -> float:
    """Relative, for a density that lies near the truth."""
    x, weights = _points(truth)
    values = truth.density(x)
    return float(((found(x) - values).square() @ weights / (values.square() @ weights)).sqrt())


def gradient_error(found: Callable[[Tensor], Tensor], truth: Truth) -> float:
    x, weights = _points(truth)
    ours, theirs = slopes(found, x), slopes(truth.density, x)
    return float(((ours - theirs).square() @ weights / (theirs.square() @ weights)).sqrt())


def distance(other: Truth, truth: Truth) -> float:
    """The same for one that may lie anywhere."""
    (x, weights), (y, own) = _points(truth), _points(other)
    values = truth.density(x)
    rest = other.density(y).square() @ own - 2 * (values * other.density(x)) @ weights
    return float((1 + rest / (values.square() @ weights)).sqrt())


def split(given: Mapping[str, Any]) -> dict[str, Any]:
    """As the arguments of `solve` and `march`."""
    rest = {name: value for name, value in given.items() if name != "c"}
    return {"coefficients": {"c": given["c"]}, "parameters": rest}
