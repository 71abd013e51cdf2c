"""Training to a tolerance of 0.1 %: python bench/tolerance.py [NAME ...] [--seconds S]"""

import argparse
import math
import warnings
from typing import Any

import torch
from common import figure, publish, remembered, table, timed

import pyncontrol as pc
from pyncontrol._cli import references

TOLERANCE, MEMBERS, POINTS, DRAWS = 1e-3, 50, 512, 1 << 16


def arithmetic(dim: int = 10) -> pc.Problem:
    """States a call on the mean of some assets, in log prices."""
    pde = references.CASES["basket"].problem(dim).pde
    family = pc.Family(f"max(sum(exp(x))/{dim} - k, 0)", k=(0.8, 1.2))
    return pc.Problem(pde, pc.Space(dim, scale=0.4), 1.0, family)


def arithmetic_exact(g: Any, parameters: Any) -> references.Exact:
    """Takes Sobol draws of the call less its forward, whose mean is known."""

    def member(x: torch.Tensor, t: float, k: torch.Tensor, sigma: torch.Tensor) -> torch.Tensor:
        y = torch.quasirandom.SobolEngine(x.shape[1], True, 0).draw(DRAWS, dtype=x.dtype)
        factors = ((0.05 - sigma**2 / 2) * t + sigma * t**0.5 * torch.special.ndtri(y)).exp()
        puts = [(k - own @ factors.T).relu().mean(1) for own in (x.exp() / x.shape[1]).split(8)]
        return math.exp(-0.05 * t) * (torch.cat(puts) - k) + x.exp().mean(1)

    pairs = list(zip(g.coefficients["k"], parameters["sigma"], strict=True))
    return lambda x, t: torch.stack([member(x, t, *pair) for pair in pairs])


CASES = {name: references.CASES[name] for name in ("fronts", "basket", "hjb", "allen-cahn")}
CASES["arithmetic basket"] = references.Case(arithmetic, arithmetic_exact)


def measure(name: str, seconds: float) -> list[Any]:
    problem = CASES[name].problem()
    with warnings.catch_warnings(record=True) as caught:
        operator, training = timed(lambda: pc.train(problem, tol=TOLERANCE, seconds=seconds))
    g, mu = (
        references.unseen(problem, MEMBERS, 0),
        references.unseen_parameters(problem, MEMBERS, 0),
    )
    points, t = problem.model.measure.points(POINTS, 1), problem.horizon
    truth, found = CASES[name].exact(g, mu)(points.x, t), operator.solve(g, parameters=mu)
    errors = (points.mean_square(found(points.x, t) - truth) / points.mean_square(truth)).sqrt()
    missed = any("and not tol" in str(warning.message) for warning in caught)
    sizes = operator.history[-1]["step"], operator._reduced.dynamics.model.num_parameters
    cells = figure(100 * float(errors.mean()), 2), "yes" if missed else "no"
    return [*cells, *(f"{n:,}" for n in sizes), torch.get_num_threads(), seconds, round(training)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--seconds", type=int, default=600)
    arguments = parser.parse_args()
    for name in arguments.names:
        results = remembered("tolerance", {name: measure(name, arguments.seconds)})
    header = ["Problem", "True error, %", "Warned", "Steps", "Parameters", "Threads", "Allowed, s"]
    rows = [[name, *results[name]] for name in CASES if name in results]
    publish("accuracy.md", "tolerance", table([*header, "Training, s"], rows))
