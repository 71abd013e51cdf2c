"""Trains a built-in problem from nothing, and judges it on unseen initial values."""

import time
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from .._offline.train import train
from .._online.output.plots import draw_errors, draw_solution, save_figure
from .._online.solution import Solution
from .._storage.container import check_writable
from .references import CASES, Exact, judging_points, relative_errors, unseen, unseen_parameters


def report(solution: Solution, exact: Exact | None) -> tuple[list[float], Any, Any]:
    """Prints the errors over time. Returns the times, the errors if known, and their estimates."""
    times, errors = relative_errors(solution.problem, solution, exact)
    estimates = torch.stack([solution.error_estimate(t).cpu() for t in times])
    heads = ["mean error", "largest"] * (errors is not None) + [f"median {solution.estimate_kind}"]
    print(f"{'t':>10}" + "".join(f"{head:>18}" for head in heads))
    for n, t in enumerate(times):
        row = [] if errors is None else [errors[n].mean(), errors[n].max()]
        print(f"{t:10.4g}" + "".join(f"{100 * v:16.3g} %" for v in [*row, estimates[n].median()]))
    if not solution.problem.model.domain.bounded:
        print(f"errors and estimates are over {solution.estimate_region}")
    if errors is not None:
        print(f"mean relative L2 error at the worst time: {100 * errors.mean(1).max():.3g} %")
    return times, errors, estimates


def run_demo(name: str, figure_path: Path, count: int, seed: int, **training: Any) -> None:
    check_writable(figure_path)
    problem = CASES[name].problem()
    size = f", {problem.model.num_parameters} parameters" * (not problem.model.has_sites)
    print(f"{name}: {problem.pde} with {problem.model}{size}")
    start = time.perf_counter()
    operator = train(problem, seed=seed, **training)
    print(
        f"training: {time.perf_counter() - start:.1f} s on {torch.get_num_threads()} thread(s), "
        f"on the {operator.chart} chart"
    )
    g, parameters = unseen(problem, count, seed), unseen_parameters(problem, count, seed)
    start = time.perf_counter()
    solution = operator.solve(g, parameters=parameters)
    print(f"solving {count} unseen initial values: {time.perf_counter() - start:.3f} s", flush=True)
    exact = CASES[name].exact(g, parameters)
    times, errors, estimates = report(solution, exact)
    x, horizon = judging_points(problem), problem.horizon
    still = (x.mean_square(g(x.x) - (last := exact(x.x, horizon))) / x.mean_square(last)).sqrt()
    print(
        f"at the final time: {100 * errors[-1].mean():.3g} %; returning g: "
        f"{100 * still.mean():.3g} %"
    )

    figure = Figure((12, 9.4), layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=(2.4, 1))
    slices, curve = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    where = ", through the centre of the other axes" if problem.model.domain.dim > 2 else ""
    slices.suptitle(f"{name}, {problem.model.domain.dim}-D: the first unseen initial value{where}")
    draw_solution(slices, solution, [times[n] for n in (0, 2, 5, 8, 10)], 0, None, exact)
    draw_errors(curve.subplots(), times, errors, estimates, solution.estimate_kind)
    save_figure(figure, figure_path)
    print(f"figure: {figure_path}")
