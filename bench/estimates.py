"""The error estimate beside the true error: python bench/estimates.py [--only WORD ...]

The rows of the model of terms are from the last run of bench/terms.py.
"""

import argparse
import ast
import functools
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import held_out
import numpy as np
import torch
from common import ROOT, figure, publish, remembered, table

import pyncontrol as pc
from pyncontrol._cli import references
from pyncontrol._cli.references import Case, Exact

sys.path.append(str(ROOT / "tests"))
import boundary_cases

MEMBERS, MARCHED, CLOSE = 20, 3, 0.01


def barrier() -> pc.Problem:
    """States a call that is knocked out at the prices 0.8 and 1.4, in the log price."""
    pde = pc.PDE("0.02*u_xx + 0.03*u_x - 0.05*u")
    family = pc.Family("max(exp(x) - k, 0)", k=(0.9, 1.1))
    return pc.Problem(pde, pc.Box(math.log(0.8), math.log(1.4)), 0.5, family)


def barrier_exact(g: Any, parameters: Any = None) -> Exact:
    low, length = math.log(0.8), math.log(1.4 / 0.8)
    y = low + length * (torch.arange(20_000).double() + 0.5) / 20_000
    waves = torch.arange(1, 40).double()[:, None] * math.pi / length
    modes = (g(y[:, None]) * (0.75 * y).exp()) @ (waves * (y - low)).sin().T * 2 / len(y)

    def exact(x: torch.Tensor, t: float) -> torch.Tensor:
        decays = (-t * (0.02 * (waves**2 + 0.75**2) + 0.05)).exp()
        return modes @ (decays * (waves * (x.T - low)).sin()) * (-0.75 * x.T).exp()

    return exact


def cone(dim: int) -> Case:
    family = pc.Family("norm(x) - r", r=(0, 0.5))
    problem = pc.Problem(pc.PDE("-norm(grad(u))"), pc.ResNet(pc.Space(dim)), 0.5, family)
    return Case(
        lambda: problem,
        lambda g, _: lambda x, t: (x.norm(dim=1) - t).relu() - g.coefficients["r"][:, None],
    )


def textbook(name: str) -> Case:
    case = boundary_cases.case(name)

    def exact(g: Any, parameters: Any) -> Exact:
        pairs = list(zip(g.coefficients["a"].tolist(), g.coefficients["b"].tolist(), strict=True))
        return lambda x, t: torch.stack([case.exact(x, t, a=a, b=b) for a, b in pairs])

    return Case(lambda: case.problem, exact)


def measure(case: Case, effort: float | None) -> dict[str, Any]:
    """With no effort, it marches."""
    problem, count = case.problem(), MEMBERS if effort else MARCHED
    g, mu = references.unseen(problem, count, 0), references.unseen_parameters(problem, count, 0)
    if effort:
        solution = pc.train(problem, effort=effort, progress=False).solve(g, parameters=mu)
    else:
        solution = pc.march(problem, g, parameters=mu, progress=False)
    points, t = references.judging_points(problem), problem.horizon
    truth = case.exact(g, mu)(points.x, t)
    squares = points.mean_square(solution(points.x, t) - truth)
    errors = (squares / points.mean_square(truth)).sqrt()
    close = squares < CLOSE**2 * points.mean_and_variance(truth)[1]
    return {
        "error": 100 * float(errors.mean()),
        "kind": solution.estimate_kind,
        "ratios": (solution.error_estimate(t) / errors).tolist(),
        "needless": sum(bool(close[n]) for n in solution.flagged),
    }


def runs() -> Iterator[tuple[str, Callable[[], dict[str, Any]]]]:
    walls = "Robin end", "varying flux", "quenched bar", "10-D ball", "annulus"
    cases = references.CASES | held_out.CASES | {name: textbook(name) for name in walls}
    cases |= {"barrier": Case(barrier, barrier_exact), "cone, 2-D": cone(2), "cone, 10-D": cone(10)}
    efforts: dict[str, tuple[float | None, ...]] = {"fronts": (1 / 16, 1 / 4, 1)}
    efforts |= dict.fromkeys(("basket", "hjb"), (1 / 4, 1))
    efforts |= dict.fromkeys((*held_out.CASES, "control", "reaction"), (1 / 4,))
    efforts |= {"heat": (1,)} | dict.fromkeys((*walls, "barrier"), (None, 1))
    efforts |= dict.fromkeys(("cone, 2-D", "cone, 10-D"), (None,))
    for name, each in efforts.items():
        for effort in each:
            title = f"{name}: " + (f"effort {effort:g}" if effort else "marching")
            yield title, functools.partial(measure, cases[name], effort)


def cells(ratios: list[float]) -> list[str]:
    covered = np.mean(np.array(ratios) > 0.8)
    return [figure(float(np.median(ratios)), 3), figure(min(ratios), 2), f"{100 * covered:.0f}"]


def report() -> None:
    results = remembered("estimates", {})
    for key, run in remembered("terms", {}).items():
        if "ratios" in run:
            own = {"kind": "indicator", "needless": run["flagged"]}
            results[f"{ast.literal_eval(key)[0]}: terms"] = run | own
    rows = [
        [name, figure(run["error"], 2), run["kind"], *cells(run["ratios"]), run["needless"]]
        for name, run in results.items()
    ]
    for kind in ("indicator", "bound"):
        own = [run for run in results.values() if run["kind"] == kind]
        ratios = [ratio for run in own for ratio in run["ratios"]]
        rows.append(["**All**", "", kind, *cells(ratios), sum(run["needless"] for run in own)])
    header = ["Problem and method", "Error, %", "Kind", "Median", "Least", "Over 0.8, %"]
    publish("accuracy.md", "estimates", table([*header, "Needless flags"], rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", pc.AccuracyWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", default=[""], help="rows whose name has one of these")
    words = parser.parse_args().only
    for title, work in runs():
        if any(word in title for word in words):
            remembered("estimates", {title: work()})
    report()
