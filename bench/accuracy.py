"""The accuracy tables in docs/accuracy.md: python bench/accuracy.py [--tables NAME ...]

Every row trains from nothing and is judged on initial values that training never saw. A row of the
table is rewritten once all its seeds have run.
"""

import argparse
import dataclasses
import functools
import math
import warnings
from typing import Any, NamedTuple

import held_out
import numpy as np
import sine_heat
import torch
from common import figure, hardware, publish, published_rows, remembered, slopes, table, timed

import pyncontrol as pc
from pyncontrol._cli import references
from pyncontrol._offline.head.galerkin import Galerkin

SEEDS = (0, 1, 2)
CASES = references.CASES | held_out.CASES
CASES["sine modes"] = references.Case(sine_heat.problem, sine_heat.exact)


class Row(NamedTuple):
    case: str
    method: str
    options: dict[str, Any] | None = None  # of pc.train
    seeds: tuple[int, ...] = (0,)
    dim: int | None = None
    shape: tuple[int, int] | None = None  # a model in place of the problem's own
    count: int = 100

    def problem(self) -> pc.Problem:
        problem = CASES[self.case].problem(*([self.dim] if self.dim else []))
        model = pc.ResNet(problem.model.domain, *self.shape) if self.shape else problem.model
        return dataclasses.replace(problem, model=model)

    @property
    def name(self) -> str:
        return f"{self.case}, {self.problem().model.domain.dim}-D: {self.method}"


def paper(name: str, **options: Any) -> dict[str, Any]:
    """The preset, with a network and a number of trajectories that fit the default's time."""
    return {"preset": f"paper-{name}", "width": 256, "depth": 4, "stop": "budget", **options}


NETWORK, GALERKIN, MARCH = "gated network alone", "direct Galerkin", "marching"
NONLINEAR = ("fronts", "basket", "hjb")
TABLES = {
    "nonlinear": [
        row
        for case in NONLINEAR
        for row in (
            Row(case, "default", seeds=SEEDS),
            Row(case, "linear head", {"chart": "head"}, shape=(256, 1)),
        )
    ],
    "held-out": [Row(case, "default") for case in held_out.CASES],
    "effort": [Row("fronts", f"effort {e:g}", {"effort": e}) for e in (1 / 16, 1 / 4, 2)],
    "hundred": [Row(case, "default") for case in ("control", "reaction", "sine modes")],
    "paper": [
        Row("transport", "default", seeds=SEEDS),
        Row("heat", "default", seeds=SEEDS),
        Row("allen-cahn", "default", seeds=SEEDS),
        Row("allen-cahn", "head, then the trunk too", {"chart": "full", "steps": 300}),
    ],
    "variants": [
        Row("transport", NETWORK, {"warm_start": False}),
        Row("transport", "paper's recipe", paper("transport", steps=1500)),
        Row("heat", GALERKIN),
        Row("heat", "V on all of θ", {"chart": "full"}, SEEDS),
        Row("heat", NETWORK, {"warm_start": False}),
        Row("heat", "paper's recipe", paper("heat", steps=600, trajectories=8)),
        *(Row("heat", "default", dim=dim) for dim in (20, 50, 100)),
        Row("allen-cahn", GALERKIN),
        Row("allen-cahn", MARCH, seeds=SEEDS),
        Row("allen-cahn", "V on all of θ", {"chart": "full"}, shape=(10, 3)),
        Row(
            "allen-cahn",
            "paper's recipe",
            paper("allen-cahn", steps=1000, trajectories=16),
            shape=(10, 3),
        ),
        Row("allen-cahn", "default", dim=10),
    ],
}
PUBLISHED = {  # a member, its value at x = 0 and the horizon, and Deep BSDE's error there in %
    "control": ({"coefficients": {"a": 1.0}, "parameters": {"lam": 1.0}}, 4.590162, "0.17"),
    "reaction": ({"coefficients": {"a": 0.4}}, 0.0527814, "0.30"),
}
COLUMNS = {  # each figure's heading, its factor, and whether all seeds are shown
    "final": ("Error at T, %", 100, True),
    "variation": ("Of variation, %", 100, True),
    "gradient": ("Of the gradient, %", 100, True),
    "error": ("At the worst time, %", 100, True),
    "still": ("Returning g, %", 100, False),
    "training": ("Training, s", 1, True),
    "solve": ("Solve, ms", 1e3, False),
}


@functools.cache
def trained(case: str, dim: int | None, seed: int) -> tuple[pc.Operator, float]:
    return timed(lambda: pc.train(Row(case, "", dim=dim).problem(), seed=seed, progress=False))


@functools.cache
def test_set(case: str, dim: int | None, count: int) -> tuple[Any, Any, Any]:
    """g, the PDE's parameters, and the reference solution if there is one."""
    problem = Row(case, "", dim=dim).problem()
    g, mu = references.unseen(problem, count, 0), references.unseen_parameters(problem, count, 0)
    if case == "allen-cahn" and dim:
        return g, mu, None
    exact, x = CASES[case].exact(g, mu), references.judging_points(problem).x
    judged = functools.cache(lambda t: exact(x, t))
    return g, mu, lambda at, t: judged(t) if at.shape == x.shape and at.equal(x) else exact(at, t)


def with_galerkin(operator: pc.Operator) -> pc.Operator:
    """A copy that computes the best velocity on its chart at each step, in place of V."""
    rebuild, arguments = operator.__reduce__()
    copy, chart = rebuild(*arguments), operator._reduced.chart
    points = operator._reduced.collocation.points
    galerkin = Galerkin.on(operator._reduced.dynamics, points, chart.anchor, chart.basis)
    copy._reduced.field.velocity = lambda: galerkin
    return copy


def sharper_errors(points: Any, solution: Any, exact: Any, t: float) -> dict[str, float]:
    """Returns the mean errors of the variation and of the gradient, and that of the best
    constant."""
    truth = exact(points.x, t)
    variance = points.mean_and_variance(truth)[1]
    ours, theirs = (slopes(lambda x, u=u: u(x, t), points.x) for u in (solution, exact))
    squares = {
        "variation": points.mean_square(solution(points.x, t) - truth) / variance,
        "gradient": points.mean_square(ours - theirs) / points.mean_square(theirs),
        "constant": variance / points.mean_square(truth),
    }
    return {name: float(square.sqrt().mean()) for name, square in squares.items()}


def measure(row: Row, seed: int) -> dict[str, Any]:
    problem, (g, mu, exact), found = row.problem(), test_set(row.case, row.dim, row.count), {}
    if row.method == MARCH:
        solution, solving = timed(lambda: pc.march(problem, g, seed=seed, progress=False))
        chart, model = "none", problem.model
    else:
        if row.options:
            operator, found["training"] = timed(
                lambda: pc.train(problem, seed=seed, progress=False, **row.options)
            )
        else:
            operator, found["training"] = trained(row.case, row.dim, seed)
        operator = with_galerkin(operator) if row.method == GALERKIN else operator
        chart = f"{operator.chart}, {operator._reduced.chart.size}"
        model = operator._reduced.dynamics.model
        solution, solving = timed(lambda: operator.solve(g, parameters=mu))
        if row.case in PUBLISHED:
            origin = torch.zeros(1, model.domain.dim, dtype=torch.float64)
            member = operator.solve(**PUBLISHED[row.case][0])
            found["origin"] = float(member(origin, problem.horizon))
    times, errors = references.relative_errors(problem, solution, exact)
    if errors is not None:
        means, points = errors.nan_to_num(math.inf).mean(1), references.judging_points(problem)
        last = exact(points.x, times[-1])
        still = (points.mean_square(g(points.x) - last) / points.mean_square(last)).sqrt()
        wrong = set((errors.amax(0) > 0.2).nonzero()[:, 0].tolist())
        found |= {"error": float(means.max()), "final": float(means[-1])}
        if not problem.model.domain.bounded:
            found |= sharper_errors(points, solution, exact, problem.horizon)
        found |= {"still": float(still.mean()), "unflagged": len(wrong - set(solution.flagged))}
    return found | {
        "flagged": len(solution.flagged),
        "model": f"{model.width} × {model.depth}",
        "chart": chart,
        "solve": solving / row.count,
    }


def convergence() -> list[list[str]]:
    """The Allen–Cahn reference, against itself on a finer grid and with shorter steps."""
    problem, rows = pc.problems.allen_cahn(), []
    g, x = references.unseen(problem, 4, 0), references.judging_points(problem).x
    answers = {
        size: references.allen_cahn_exact(g, None, *size)(x, 0.6)
        for size in ((50, 1000), (100, 2000), (200, 4000), (300, 6000))
    }
    finest = answers.pop((300, 6000))
    for (cells, steps), answer in answers.items():
        gap = ((answer - finest).norm(dim=1) / finest.norm(dim=1)).mean()
        rows.append([f"{cells} × {cells}", str(steps), f"{figure(100 * float(gap), 2)} %"])
    return rows


def report_table(name: str, results: dict[str, Any]) -> None:
    rows, before = [], published_rows("accuracy.md", name)
    on_space = any(not row.problem().model.domain.bounded for row in TABLES[name])
    columns = {k: c for k, c in COLUMNS.items() if on_space or k not in ("variation", "gradient")}
    header = ["Problem and method", "Model", "Chart, size", *(c[0] for c in columns.values())]
    if not any(row.name in results for row in TABLES[name]):
        return
    for row in TABLES[name]:
        if len(results.get(row.name, ())) < len(row.seeds):
            rows += [
                cells for cells in before if cells[0] == row.name and len(cells) == len(header)
            ]
            continue
        runs = [run for _, run in sorted(results[row.name].items())]
        rows.append([row.name, runs[0]["model"], runs[0]["chart"]])
        for key, (_, factor, every) in columns.items():
            shown = [figure(factor * run[key], 2) for run in runs if key in run]
            rows[-1].append(", ".join(shown if every else shown[:1]) or "–")
    publish("accuracy.md", name, f"{results['hardware']}.\n\n{table(header, rows)}")


def report(results: dict[str, Any]) -> None:
    for name in TABLES:
        report_table(name, results)
    rows = [
        [case, value, f"{run['origin']:.7g}", figure(100 * abs(run["origin"] / value - 1), 2), gap]
        for case, (_, value, gap) in PUBLISHED.items()
        for run in results.get(Row(case, "default").name, {}).values()
    ]
    if len(rows) == len(PUBLISHED):
        header = ["Problem", "u(0, T)", "Computed", "Error, %", "Deep BSDE's error, %"]
        publish("accuracy.md", "published", table(header, rows))
    header = ["Grid", "Steps", "Difference from 300 × 300 with 6000 steps"]
    if "reference" in results:
        publish("accuracy.md", "reference", table(header, results["reference"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", default=[""], help="rows whose name has one of these")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS, help="run only these")
    arguments = parser.parse_args()
    words = arguments.only
    warnings.simplefilter("ignore", pc.AccuracyWarning)
    np.seterr(all="ignore")
    for row in (row for name in arguments.tables for row in TABLES[name]):
        for seed in row.seeds if any(word in row.name for word in words) else ():
            if seed not in arguments.seeds:
                continue
            runs = remembered("accuracy", {}).get(row.name, {}) | {str(seed): measure(row, seed)}
            print(row.name, seed, runs[str(seed)], flush=True)
            remembered("accuracy", {row.name: runs, "hardware": hardware()})
    if "variants" in arguments.tables and any(word in "reference" for word in words):
        remembered("accuracy", {"reference": convergence()})
    report(remembered("accuracy", {}))


if __name__ == "__main__":
    main()
