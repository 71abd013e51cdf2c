"""What the examples share. Run one with --quick for a cheaper form, as the tests do, and with
--picture FILE for its picture."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import integrate, interpolate

import pyncontrol as pc

QUICK = "--quick" in sys.argv
PICTURE = sys.argv[sys.argv.index("--picture") + 1] if "--picture" in sys.argv else None
Exact = Callable[[torch.Tensor, float], torch.Tensor]


def quick() -> dict[str, Any]:
    """Options of pc.train; without --quick there are none."""
    return {"effort": 0.1, "progress": False} if QUICK else {}


def check(solution: pc.Solution, exact: Exact, limit: float) -> None:
    """Prints the mean relative L2 error at the worst of 11 times, and fails if it is too large."""
    box, horizon = solution.problem.model.box, solution.problem.horizon
    lower, upper = torch.tensor([box.lower, box.upper], dtype=torch.float64)
    x = lower + (upper - lower) * torch.quasirandom.SobolEngine(box.dim, True, 7).draw(4096)
    errors = []
    for t in np.linspace(0, horizon, 11).tolist():
        truth = exact(x, t)
        errors.append(((solution(x, t) - truth).norm(dim=-1) / truth.norm(dim=-1)).mean())
    conclude(solution, torch.stack(errors).max(), limit)


def conclude(solution: pc.Solution, worst: torch.Tensor, limit: float, figure: Any = None) -> None:
    """The picture is the figure, or else the solution's own plot."""
    if PICTURE:
        (figure or solution.plot()).savefig(PICTURE, dpi=60)
    estimate = solution.error_estimate(solution.problem.horizon).mean()
    print(f"error {100 * worst:.2g} %; {solution.estimate_kind} {100 * estimate:.2g} %")
    if not worst <= limit:
        sys.exit(f"the error is over {limit:.1%}")


def on_a_grid(
    rate: Callable[[float, np.ndarray], np.ndarray], grid: np.ndarray, start: np.ndarray, end: float
) -> Exact:
    """An independent answer in 1-D, from SciPy's ODE solver on values [B, len(grid)]."""
    result = integrate.solve_ivp(
        lambda t, y: rate(t, y.reshape(start.shape)).ravel(),
        (0, end),
        start.ravel(),
        rtol=1e-7,
        atol=1e-9,
        t_eval=np.linspace(0, end, 51),
    )
    in_time = interpolate.CubicSpline(result.t, result.y.reshape(*start.shape, -1), axis=-1)
    return lambda x, t: torch.from_numpy(
        interpolate.CubicSpline(grid, in_time(t), 1)(x[:, 0].numpy())
    )
