"""Reference solutions of the built-in problems, and errors against them."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import fft, interpolate
from torch import Tensor

from .. import problems
from .._equations.pde import parameters_of
from .._numerics.quadrature import Quadrature
from .._problem.initial.request import draw_members
from .._problem.problem import Problem
from .._runtime import derive_seed, generator
from . import nonlinear_cases, term_cases
from .nonlinear_cases import Exact

TIMES = 11  # from 0 to the horizon
JUDGING_POINTS = 8192
_DEAR_POINTS = 512  # for problems of many terms, whose references take an integral at each point


def heat_exact(g: Any, parameters: Any = None) -> Exact:
    def exact(x: Tensor, t: float) -> Tensor:
        later = copy.copy(g)
        later.weights = (
            g.weights
            * (-(math.pi**2) * t * (x.shape[1] + g.weights.new_tensor([0, 3, 3, 6]))).exp()
        )
        return later(x)

    return exact


def transport_exact(g: Any, parameters: Any = None) -> Exact:
    return lambda x, t: g((x - t) % 1)


def allen_cahn_grid(g: Any, cells: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Runs the paper's implicit-explicit scheme: five-point diffusion implicit, the reaction
    explicit.

    Returns the axis [n] and the values [TIMES,B,n,n] at equal times up to 0.6, for n = cells + 1.
    """
    axis, dt = np.linspace(-1, 1, cells + 1), 0.6 / steps
    inner = torch.from_numpy(axis[1:-1])
    u = (
        torch.atleast_2d(g(torch.cartesian_prod(inner, inner)))
        .numpy()
        .reshape(-1, cells - 1, cells - 1)
    )
    rates = (cells * np.sin(np.pi * np.arange(1, cells) / (2 * cells))) ** 2
    damping = 1 / (1 + dt * 1e-4 * (rates[:, None] + rates))
    frames = [u]
    for step in range(1, steps + 1):
        modes = fft.dstn(u + 1.5 * dt * (u - u * u * u), 1, axes=(1, 2), workers=-1)
        u = fft.idstn(modes * damping, 1, axes=(1, 2), workers=-1)
        if step % (steps // (TIMES - 1)) == 0:
            frames.append(u)
    return axis, np.pad(np.stack(frames), ((0, 0), (0, 0), (1, 1), (1, 1)))


def allen_cahn_exact(g: Any, parameters: Any = None, cells: int = 100, steps: int = 2000) -> Exact:
    """Returns the solution of the paper's scheme, interpolated by cubic splines in x and t."""
    axis, frames = allen_cahn_grid(g, cells, steps)
    in_time = interpolate.make_interp_spline(np.linspace(0, 0.6, TIMES), frames)

    def exact(x: Tensor, t: float) -> Tensor:
        splines = (interpolate.RectBivariateSpline(axis, axis, frame) for frame in in_time(t))
        return torch.from_numpy(np.stack([spline.ev(*x.cpu().numpy().T) for spline in splines])).to(
            x
        )

    return exact


class Case(NamedTuple):
    problem: Callable[..., Problem]
    exact: Callable[..., Exact]  # of g and the parameters


PAPER = {
    "heat": Case(problems.heat, heat_exact),
    "transport": Case(problems.transport, transport_exact),
    "allen-cahn": Case(problems.allen_cahn, allen_cahn_exact),
}
CASES = PAPER | {
    "fronts": Case(nonlinear_cases.fronts, nonlinear_cases.fronts_exact),
    "basket": Case(nonlinear_cases.basket, nonlinear_cases.basket_exact),
    "hjb": Case(nonlinear_cases.hjb, nonlinear_cases.hjb_exact),
    "control": Case(nonlinear_cases.control, nonlinear_cases.control_exact),
    "reaction": Case(nonlinear_cases.reaction, nonlinear_cases.reaction_exact),
    "best-of": Case(term_cases.best_of, term_cases.best_of_exact),
    "lattice": Case(term_cases.lattice, term_cases.lattice_exact),
}


def unseen(problem: Problem, count: int, seed: int) -> Any:
    """Returns members of the family, from a stream that training never draws on."""
    return draw_members(problem, count, generator(seed, "unseen"))


def unseen_parameters(problem: Problem, count: int, seed: int) -> dict[str, Tensor]:
    return parameters_of(problem.pde).draw(count, generator(seed, "unseen parameters"))


def judging_points(problem: Problem) -> Quadrature:
    count = _DEAR_POINTS if problem.model.has_sites else JUDGING_POINTS
    return problem.model.measure.points(count, derive_seed(0, "judging"))


def relative_errors(
    problem: Problem, solution: Exact, exact: Exact | None
) -> tuple[list[float], Any]:
    """Returns the times, and the relative L2 errors [TIMES,B] there if the exact solution is
    known."""
    points, errors = judging_points(problem), []
    times = np.linspace(0, problem.horizon, TIMES).tolist()
    if exact is None:
        return times, None
    for t in times:
        truth = exact(points.x, t)
        errors.append(
            (points.mean_square(solution(points.x, t) - truth) / points.mean_square(truth)).sqrt()
        )
    return times, torch.stack(errors)
