"""The model of terms: python bench/terms.py [tuned] [others] [prices] [cost] [peak] [--only
NAME]"""

import argparse
import dataclasses
import functools
import json
import subprocess
import sys
import time
import warnings
from typing import Any
from unittest import mock

import term_problems as cases
import torch
from common import figure, hardware, peak_megabytes, publish, race, remembered, slopes, table, timed

import pyncontrol as pc
from pyncontrol._backend import native
from pyncontrol._cli import references, term_cases
from pyncontrol._equations.residual import Inputs
from pyncontrol._offline.loop import Loop

MEMBERS, ESTIMATED, TIMED_STEPS = 100, 20, 60
EVERY = cases.TUNED | cases.OTHERS
COLUMNS = {
    "error": "Error at T, %",
    "variation": "Of variation, %",
    "gradient": "Of the gradient, %",
    "flagged": "Flagged",
}


@functools.cache
def truth(name: str) -> tuple[Any, ...]:
    """Returns unseen members, the points, and there the solution and its slopes at the horizon."""
    problem = EVERY[name].problem()
    g, mu = (
        references.unseen(problem, MEMBERS, 0),
        references.unseen_parameters(problem, MEMBERS, 0),
    )
    x, exact = references.judging_points(problem).x, EVERY[name].exact(g, mu)
    return g, mu, x, exact(x, problem.horizon), slopes(lambda y: exact(y, problem.horizon), x)


def measure(name: str, seed: int, on_resnet: bool) -> dict[str, Any]:
    problem, (g, mu, x, u, gradient) = EVERY[name].problem(), truth(name)
    if on_resnet:
        problem = dataclasses.replace(problem, model=pc.ResNet(problem.model.domain))
    operator, training = timed(lambda: pc.train(problem, seed=seed, progress=False))
    solution, t = operator.solve(g, parameters=mu), problem.horizon
    misses = (solution(x, t) - u).norm(dim=1)
    errors = {
        "error": misses / u.norm(dim=1),
        "variation": misses / (u - u.mean(1, True)).norm(dim=1),
        "gradient": (slopes(lambda y: solution(y, t), x) - gradient).norm(dim=1)
        / gradient.norm(dim=1),
    }
    found = {key: 100 * float(each.mean()) for key, each in errors.items()}
    if not (on_resnet or seed):
        few = operator.solve(
            g.copy(slice(ESTIMATED)), parameters={n: v[:ESTIMATED] for n, v in mu.items()}
        )
        found["ratios"] = (few.error_estimate(t) / errors["error"][:ESTIMATED]).tolist()
    return found | {"training": training, "flagged": len(solution.flagged)}


def accuracy(
    title: str, names: list[str], seeds: tuple[int, ...], only: list[str], resume: bool
) -> None:
    runs = [(name, seed, False) for name in names for seed in seeds]
    for run in runs + [(name, 0, True) for name in names if name in cases.TUNED]:
        if (not only or run[0] in only) and not (resume and str(run) in remembered("terms", {})):
            print(run, remembered("terms", {str(run): measure(*run)})[str(run)], flush=True)
    results, rows, is_timed = remembered("terms", {}), [], len(seeds) > 1
    columns = COLUMNS | {"training": "Training, s"} if is_timed else COLUMNS
    for name, on_resnet in ((name, on) for name in names for on in (False, True)):
        if own := [results[key] for s in seeds if (key := str((name, s, on_resnet))) in results]:
            cells = (", ".join(figure(run[key], 2) for run in own) for key in columns)
            rows.append([name, "`ResNet(space)`" if on_resnet else "terms", *cells])
    text = table(["Problem", "Model", *columns.values()], rows)
    publish("accuracy.md", title, f"{hardware()}.\n\n{text}" if is_timed else text)


def prices() -> None:
    rows, x = [], torch.full((1, 100), 100.0, dtype=torch.float64)
    for name, problem, member, published in (
        ("two rates", cases.two_rates(), {"coefficients": {"k": 120, "h": 150}}, "21.299"),
        ("default risk", cases.default_risk(), {"parameters": {"m": 0.02, "q": 0.2}}, "57.30"),
    ):
        solution = pc.train(problem, progress=False).solve(**member)
        value = float(solution(x, problem.horizon))
        refined = solution.refine(x, problem.horizon, paths=1 << 16, progress=False)
        gap = figure(100 * abs(value / float(published) - 1), 2)
        cells = f"{value:.3f}", gap, f"{float(refined.value):.3f} ± {float(refined.error):.3f}"
        rows.append([name, published, *cells])
    header = ["Problem", "Published", "Computed", "Difference, %", "Refined"]
    expansion = f"The expansion for two rates gives {cases.two_rates_expanded():.2f}."
    publish("accuracy.md", "prices", f"{table(header, rows)}\n\n{expansion}")


def step_cost(dim: int) -> list[float]:
    """Returns the milliseconds of a step, and the peak megabytes of a process of its own."""
    found, taken = [], Loop._round

    def measured(loop: Loop, *arguments: Any) -> None:
        start = time.perf_counter()
        taken(loop, *arguments)
        found.extend([1e3 * (time.perf_counter() - start) / TIMED_STEPS, peak_megabytes()])
        raise KeyboardInterrupt

    try:
        with mock.patch.object(Loop, "_round", measured):
            pc.train(term_cases.lattice(dim), steps=TIMED_STEPS, progress=False)
    except KeyboardInterrupt:
        pass
    return found


def cost() -> None:
    rows = []
    for dim in (125, 250, 500, 1000):
        found = json.loads(subprocess.check_output([sys.executable, __file__, "--dim", str(dim)]))
        rows.append([dim, *map(figure, found)])
    header = ["Dimension", "A step, ms", "Peak memory, MB"]
    publish("benchmarks.md", "sites", f"{hardware()}.\n\n{table(header, rows)}")


def peak() -> None:
    rows, burn = [], functools.partial(native.module().burn, native.simd_level(), False, 2_000_000)
    for name in ("best-of", "product", "lattice", "lattice in 100-D"):
        dynamics = pc.train(EVERY[name].problem(), steps=0, progress=False)._reduced.dynamics
        model, count, points = dynamics.model, 32, 256
        theta, v = 0.05 * torch.randn(2, count, 1, model.num_parameters)
        x, weights = torch.randn(count, points, model.domain.dim), torch.ones(count, points)
        inputs, layout = Inputs(x, torch.rand(count, 1 + dynamics.mu_size)), model.layout
        loss = functools.partial(
            dynamics.backend.loss, dynamics.residual, theta, v, inputs, weights
        )
        times = race({"loss": loss, "peak": lambda: burn(torch.get_num_threads())}, 10, 0.05)
        reach = len(layout.inputs[0])
        each = layout.neurons * ((10 + 3 * reach) * layout.channels + 4 * (reach + 1))
        rate = 2 * each * len(layout.inputs) * count * points / times["loss"]
        share = rate * times["peak"] / burn(torch.get_num_threads())
        rows.append(
            [
                name,
                reach,
                layout.channels,
                figure(1e6 * times["loss"] / count / points, 2),
                f"{share:.0%}",
            ]
        )
    header = ["Model of", "Inputs of a site", "Channels", "Per point, µs", "Share of the peak"]
    publish("benchmarks.md", "terms-peak", table(header, rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", pc.AccuracyWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["tuned", "others", "prices", "cost", "peak"])
    parser.add_argument("--only", nargs="+", default=[], choices=EVERY)
    parser.add_argument("--dim", type=int, help="print the cost of a step in that dimension")
    parser.add_argument("--resume", action="store_true", help="keep the runs that were finished")
    arguments = parser.parse_args()
    chosen = arguments.only, arguments.resume
    works = {
        "tuned": lambda: accuracy("terms", list(cases.TUNED), (0, 1, 2), *chosen),
        "others": lambda: accuracy("other-terms", list(cases.OTHERS), (0,), *chosen),
    } | {"prices": prices, "cost": cost, "peak": peak}
    if arguments.dim:
        print(step_cost(arguments.dim))
    for part in () if arguments.dim else arguments.parts:
        works[part]()
