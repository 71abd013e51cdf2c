"""Fokker–Planck problems, by marching and by an operator: python bench/densities.py [WORD ...]"""

import statistics
import sys
import warnings
from typing import Any

import density_cases as cases
import torch
from common import figure, hardware, publish, remembered, table, timed

import pyncontrol as pc
from pyncontrol._cli.references import unseen, unseen_parameters

MEMBERS = 100


def errors(case: cases.Case, solution: pc.Solution, given: dict[str, Any]) -> list[float]:
    """Returns those of one member's solution, of its gradient and of returning its g, at T."""
    horizon = case.problem.horizon
    first, last = (case.exact(given, t) for t in (0.0, horizon))
    own = (
        error(lambda x: solution(x, horizon), last) for error in (cases.error, cases.gradient_error)
    )
    return [*own, cases.distance(first, last)]


def cells(
    case: cases.Case, solution: pc.Solution, errors: list[float], seconds: float
) -> list[str]:
    estimate = float(solution.error_estimate(case.problem.horizon).median())
    return [figure(value, 2) for value in (*(100 * e for e in errors), 100 * estimate, seconds)]


def measure(name: str) -> list[str]:
    case = cases.CASES[name]()
    problem, member = case.problem, {n: torch.as_tensor(v) for n, v in case.member.items()}
    marched, seconds = timed(lambda: pc.march(problem, **cases.split(member), progress=False))
    row = cells(case, marched, errors(case, marched, member)[:2], seconds)
    operator, seconds = timed(lambda: pc.train(problem, progress=False))
    given = unseen(problem, MEMBERS, 0).coefficients | unseen_parameters(problem, MEMBERS, 0)
    members = [{n: value[k] for n, value in given.items()} for k in range(MEMBERS)]
    found = [errors(case, operator.solve(**cases.split(one)), one) for one in members]
    *error, still = map(statistics.mean, zip(*found, strict=True))
    row += cells(case, operator.solve(**cases.split(given)), error, seconds)
    return [f"{name}, {problem.model.box.dim}-D", *row, figure(100 * still, 2)]


warnings.simplefilter("ignore", pc.AccuracyWarning)
for name in (n for n in cases.CASES if any(word in n for word in sys.argv[1:] or [""])):
    print(remembered("densities", {name: measure(name)})[name], flush=True)
found, rest = remembered("densities", {}), ["Of the gradient, %", "Estimate, %", "Seconds"]
header = ["Problem", "Marching: error, %", *rest, "Operator: error, %", *rest, "Returning g, %"]
rows = [found[name] for name in cases.CASES if name in found]
publish("accuracy.md", "densities", f"{hardware()}.\n\n{table(header, rows)}")
