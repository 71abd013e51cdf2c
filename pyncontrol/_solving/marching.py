"""Solving with no training."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._fitting.whole import LARGE, drift, fit_whole
from .._points import Quadrature, enough_points
from .._posing.initial import Initial, Reader
from .._posing.problem import Problem, check_problem
from .._runtime import entry_point, progress_bar
from .backward import BackwardMarch, magnification
from .chart import Chart
from .explicit import least_squares_velocity, march_adaptively
from .growth import Growth
from .integrators import INTEGRATORS, roll_out
from .paths import ChartPath, Path
from .solution import POOR_FIT, Part, Solution, flags

_POOR, _BROKE = "the model fits it poorly", "marching broke down"
_LOST, _MOST_MISSED = "the model cannot follow the solution", 0.3
SHORT = "the estimate exceeds tol even after marching"
REMEDIES = {
    SHORT: "The model is the limit; use a wider one, or a larger tol.",
    _POOR: f"Its error is over {POOR_FIT:.0%} from the start; use a wider model.",
    _LOST: "Check error_estimate, and use a wider model.",
    _BROKE: "The solution turned NaN, blew up or grew too stiff, and is NaN from there on; check "
    "g and the PDE, or shorten the horizon.",
}


class Method(NamedTuple):
    name: str = "robust"
    tolerance: float = 1e-3
    steps: int = 200
    growth: float = 0.0


def marching_points(problem: Problem) -> int:
    """Several points per parameter, so that a step cannot hide its error between them."""
    model = problem.model
    wanted = max(2048, 5 * model.num_parameters if model.num_parameters <= LARGE else 0)
    return max(enough_points(model), 1 << (wanted - 1).bit_length())


def march_one(
    problem: Problem, theta: Tensor, coefficients: Tensor, points: Quadrature, method: Method
) -> Path:
    """From θ [1,K,m]."""
    dynamics, horizon = problem._dynamics, problem.horizon
    if method.name == "robust" and problem.model._smooth:
        return BackwardMarch(
            dynamics, theta, coefficients, points, horizon, method.tolerance, method.growth
        ).run()
    chart = Chart.identity(problem.model, dynamics.fields, torch.zeros_like(theta[0, 0]))
    start = chart.coordinates(theta)
    if method.name == "robust":
        rollout = march_adaptively(
            dynamics, chart, start, coefficients, points, horizon, method.tolerance
        )
    else:
        velocity = least_squares_velocity(dynamics, chart, points)
        rollout = roll_out(velocity, start, coefficients, horizon, method.steps, method.name)
    return ChartPath(dynamics, chart, rollout)


def march_members(
    reader: Reader, initial: Initial, indices: Tensor, method: Method, seed: int, progress: bool
) -> tuple[list[Part], dict[int, str]]:
    """Marches each member on its own, so that none holds another back. `indices` names them."""
    problem, count = reader.problem, len(indices)
    theta, error = initial.theta, torch.zeros_like(initial.norm)
    parts, broke = [], []
    low, high = initial.fields[0].values.aminmax(dim=1)
    growths = Growth(problem).rate(low, high).nan_to_num(0, 0, 0).tolist()
    with progress_bar("marching", count, progress) as bar:
        if theta is None:
            shape = (count, len(initial.fields), problem.model.num_parameters)
            theta, usable = error.new_full(shape, torch.nan), initial.norm.isfinite()
            fields = initial.members(usable).fields
            factors = error.new_tensor([magnification(c, problem.horizon) for c in growths])
            goal = (0.2 * method.tolerance * initial.norm / factors)[usable] ** 2
            theta[usable], error[usable] = fit_whole(
                problem.model,
                fields,
                goal,
                seed,
                lambda at: drift(problem, reader.points, at, initial.coefficients[usable]),
            )
        for n in range(count):
            one = slice(n, n + 1)
            path = march_one(
                problem,
                theta[one],
                initial.coefficients[one],
                reader.points,
                method._replace(growth=growths[n]),
            )
            parts.append(Part(indices[one], path, error[one]))
            last = path.on(reader.points.x[:8], problem._dynamics.needs)[0](problem.horizon)
            broke.append(not all(value.isfinite().all() for value in last.values()))
            bar.update()
    found = flags(
        {
            _POOR: error > POOR_FIT * initial.norm,
            _LOST: torch.tensor([part.path.missed > _MOST_MISSED for part in parts]),
            _BROKE: torch.tensor(broke),
        }
    )
    return parts, {int(indices[n]): reason for n, reason in found.items()}


@entry_point
def march(
    problem: Problem,
    g: Any = None,
    *,
    theta: Any = None,
    coefficients: Any = None,
    method: str = "robust",
    tol: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    device: Any = "cpu",
    progress: bool = True,
) -> Solution:
    """Solves one or many initial values with no training, by a least-squares fit at each step.

    g, `theta` and `coefficients` are as for `Operator.solve`. The "robust" method chooses its own
    steps, aiming at the relative error `tol` (1e-3) as far as the model allows. "rk4" and "euler"
    take `steps` (200) equal steps along the plain solution of Gv = p.
    """
    check_problem(problem)
    robust = _checks.choice("method", method, ("robust", *INTEGRATORS)) == "robust"
    if (steps if robust else tol) is not None:
        raise ValueError("method='robust' takes tol=, and 'rk4' and 'euler' take steps=")
    chosen = Method(method)
    if tol is not None:
        chosen = chosen._replace(tolerance=_checks.positive("tol", tol))
    if steps is not None:
        chosen = chosen._replace(steps=_checks.integer("steps", steps, 1))
    seed = _checks.integer("seed", seed, 0)
    reader = Reader(problem, seed, _checks.device(device), marching_points(problem))
    initial = reader.read(g, theta, coefficients)
    indices = torch.arange(len(initial.norm), device=reader.device)
    parts, flagged = march_members(reader, initial, indices, chosen, seed, progress)
    solution = Solution(problem, parts, initial.coefficients, initial.single, flagged)
    solution._warn(REMEDIES)
    return solution
