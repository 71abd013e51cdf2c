"""One whole job, by whichever pyncontrol Python imports: python bench/jobs.py NAME

It prints the seconds and the relative error as JSON. It uses only names that every release has, so
that bench/releases.py can run it on an earlier one.
"""

import json
import math
import statistics
import sys
from functools import partial
from typing import Any

import torch
from common import race, timed
from kernels import CASES, WORKS, ours

import pyncontrol as pc

LINE = torch.linspace(0, 1, 1001, dtype=torch.float64)[:, None]


def gap(found: torch.Tensor, truth: torch.Tensor, weights: Any = 1.0) -> float:
    squares = ((found - truth).square() * weights).sum(-1) / (truth.square() * weights).sum(-1)
    return float(squares.sqrt().mean())


def kdv() -> dict[str, Any]:
    problem = pc.Problem(
        pc.PDE("-6*u*u_x - u_xxx"), pc.ResNet(pc.Box(-10, 10), boundary="periodic"), 1.0
    )
    solution, seconds = timed(lambda: pc.march(problem, "2/cosh(x + 2)^2", progress=False))
    x = 20 * LINE - 10
    return {
        "Marching a KdV soliton": (seconds, gap(solution(x, 1.0), 2 / (x[:, 0] - 2).cosh() ** 2))
    }


def burgers() -> dict[str, Any]:
    """The exact answer is by Cole–Hopf."""
    nu, x = 0.01 / math.pi, 2 * LINE - 1
    problem = pc.Problem(pc.PDE(f"-u*u_x + {nu}*u_xx"), pc.ResNet(pc.Box(-1, 1)), 1.0)
    solution, seconds = timed(lambda: pc.march(problem, "-sin(pi*x)", progress=False))
    shift = torch.linspace(-1.5, 1.5, 3001, dtype=x.dtype)
    shares = (-(math.pi * (x - shift)).cos() / (2 * math.pi * nu) - shift**2 / (4 * nu)).softmax(1)
    truth = -((math.pi * (x - shift)).sin() * shares).sum(1)
    return {"Marching viscous Burgers": (seconds, gap(solution(x, 1.0), truth))}


def heat() -> dict[str, Any]:
    problem, rng = pc.problems.heat(), torch.Generator().manual_seed(1)
    operator, training = timed(lambda: pc.train(problem, progress=False))
    y = torch.quasirandom.SobolEngine(10, True, 7).draw(8192, dtype=torch.float64)
    x, weights = (1 - 2 * y).acos() / math.pi, 1 / (y * (1 - y)).sqrt().prod(1)

    def error(g: Any) -> float:
        found, rates = operator.solve(g)(x, 0.01), x.new_tensor([10, 13, 13, 16])
        g.weights = g.weights * (-0.01 * math.pi**2 * rates).exp()
        return gap(found, g(x), weights)

    def g(x: torch.Tensor) -> torch.Tensor:
        """A member of the family, written here so that both releases evaluate the same code."""
        first, second = (math.pi * x[:, :2]).cos().T
        return (math.pi * x).sin().prod(1) * (0.8 - first + 0.6 * second + 1.4 * first * second)

    mean = error(problem.initials(100, rng))
    first = timed(lambda: operator.solve(g).error_estimate(0.01))[1]
    solves = [timed(lambda: operator.solve(g)) for _ in range(1000)]
    solve = min(seconds for _, seconds in solves)
    later = min(timed(lambda s=s: s.error_estimate(0.01))[1] for s, _ in solves[:10])
    return {
        "Training `problems.heat()`": (training, mean),
        "One heat solve from a function": (solve, mean),
        "Its error estimate, the first time": (first - solve, mean),
        "Its error estimate, later": (later, mean),
    }


def kernels() -> dict[str, Any]:
    """Per θ. The time of each case goes to the standard error."""
    found = {}
    for work in WORKS:
        runs = {n: partial(ours(work, c), *c.inputs("cpu")) for n, c in CASES.items()}
        times = race(runs, 1, 0.05)
        print(work, times, file=sys.stderr)
        mean = statistics.geometric_mean(times[n] / c.batch for n, c in CASES.items())
        found[f"`{work}`, geometric mean over the kernels' cases"] = mean, None
    return found


JOBS = {job.__name__: job for job in (kdv, burgers, heat, kernels)}

if __name__ == "__main__":
    print(json.dumps(JOBS[sys.argv[1]]()))
