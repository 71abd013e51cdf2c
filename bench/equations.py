"""Obstacles, jumps, mean fields and steady states: python bench/equations.py [PART ...]

The parts are cases, bermudan and module. A run of some rows keeps the others.
"""

import argparse
import math
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
from common import figure, hardware, publish, published_rows, race, remembered, table, timed
from equation_cases import CASES

import pyncontrol as pc
from pyncontrol._cli import main as command

# Becker, Cheridito and Jentzen, Deep optimal stopping (2019): 95 % intervals.
INTERVALS = {2: (13.880, 13.910), 5: (26.138, 26.174), 10: (38.300, 38.367)}
INTERVALS |= {20: (51.549, 51.803), 50: (69.560, 69.945)}
ALLOWED, DATES = 3e-3, 9


def cases(only: list[str]) -> None:
    rows = {row[0]: row for row in published_rows("accuracy.md", "equations")}
    for name in (name for name in CASES if not only or any(word in name for word in only)):
        work, error = CASES[name]()
        solution, taken = timed(work)
        problem = solution.problem
        estimate = float(solution.error_estimate(0 if problem.terminal else problem.horizon).mean())
        shown = "over 100" if estimate > 1 else figure(100 * estimate, 2)
        rows[name] = [
            name,
            figure(100 * error(solution), 2),
            shown,
            "yes" if solution.flagged else "no",
            figure(taken, 2),
        ]
        header = ["Problem", "Error, %", "Estimate, %", "Flagged", "Seconds"]
        publish("accuracy.md", "equations", table(header, [rows[n] for n in CASES if n in rows]))


def longstaff_schwartz(dim: int, paths: int) -> tuple[float, float]:
    """Returns the price and its standard error. It regresses on cubics of the two dearest assets,
    and on the next three."""
    rng, h = np.random.default_rng(0), 3 / DATES
    logs = (-0.07 * h + 0.2 * h**0.5 * rng.standard_normal((DATES, paths, dim), np.float32)).cumsum(
        0
    )
    best = np.exp(np.sort(logs, 2)[..., :-6:-1].astype(float))
    cash = (best[-1, :, 0] - 1).clip(0)
    for now in best[-2::-1]:
        cash *= math.exp(-0.05 * h)
        own = now[money := np.flatnonzero(now[:, 0] > 1)]
        terms = [own[:, 0] ** i * own[:, 1] ** j for i in range(4) for j in range(4 - i)]
        basis = np.column_stack([*terms, own[:, 2:], own[:, 2:] * own[:, :1]])
        held = basis @ np.linalg.lstsq(basis.T @ basis, basis.T @ cash[money], None)[0]
        cash[money] = np.where(own[:, 0] - 1 > held, own[:, 0] - 1, cash[money])
    cash *= 100 * math.exp(-0.05 * h)
    return cash.mean(), cash.std() / paths**0.5


def max_call(dim: int) -> pc.Problem:
    text, payoff = (
        "u_t + s^2/2*lap(u) - (0.05 + s^2/2)*sum(grad(u)) - 0.05*u = 0",
        "max(max(100*exp(x)) - k, 0)",
    )
    pde, family = pc.PDE(text, parameters={"s": (0.15, 0.25)}), pc.Family(payoff, k=(90, 110))
    dates = [3 * n / DATES for n in range(1, DATES + 1)]
    return pc.Problem(
        pde,
        pc.Space(dim, scale=0.1),
        3.0,
        family,
        terminal=True,
        obstacle=payoff,
        exercise_times=dates,
    )


def _bermudan(dim: int, seed: int) -> dict[str, float]:
    operator, taken = timed(lambda: pc.train(max_call(dim), seed=seed, progress=False))
    x, given = torch.zeros(1, dim), {"coefficients": {"k": 100}, "parameters": {"s": 0.2}}
    solution = operator.solve(**given)
    # Enough paths for two standard errors to lie within the error that is allowed.
    price, error = longstaff_schwartz(dim, 10_000)
    paths = math.ceil(10_000 * (2 * error / (ALLOWED * price)) ** 2)
    (price, _), peer = timed(lambda: longstaff_schwartz(dim, paths))
    ours = race({"solve": lambda: operator.solve(**given)(x, 0)}, 1)["solve"]
    found = {"price": solution(x, 0), "refined": solution.refine(x, 0, progress=False).value}
    found |= {"training": taken, "solve": ours, "peer": peer, "theirs": price}
    return {name: float(value) for name, value in found.items()}


def bermudan(dims: list[int], seeds: list[int]) -> None:
    for seed, dim in ((seed, dim) for seed in seeds for dim in dims):
        results = remembered("bermudan", {f"{dim} {seed}": _bermudan(dim, seed)})
        rows = {row[0]: row for row in published_rows("accuracy.md", "bermudan")}
        runs = [run for key, run in sorted(results.items()) if key.startswith(f"{dim} ")]
        (low, high), first = INTERVALS[dim], runs[0]
        prices = (", ".join(f"{run[key]:.3f}" for run in runs) for key in ("price", "refined"))
        beyond = max(max(low - run["price"], run["price"] - high, 0) / low for run in runs)
        times = (
            figure(first["training"], 2),
            figure(1e3 * first["solve"], 2),
            f"{first['theirs']:.2f}",
        )
        pays = first["training"] / (first["peer"] - first["solve"])
        rows[str(dim)] = [
            dim,
            f"{low:.3f}–{high:.3f}",
            *prices,
            figure(100 * beyond, 2),
            *times,
            figure(1e3 * first["peer"], 2),
            figure(pays, 2),
        ]
        header = [
            "Assets",
            "Published",
            "Operator",
            "Refined",
            "Outside by, %",
            "Training, s",
            "Solve, ms",
        ]
        header += ["Longstaff–Schwartz", "Its ms", "Prices that pay for training"]
        publish("accuracy.md", "bermudan", table(header, [rows[k] for k in sorted(rows, key=int)]))


def module() -> None:
    """The time of one feedback of a 20-D control problem, and of 1,000."""
    import onnxruntime

    pde = pc.PDE("0.5*lap(u) - c*dot(grad(u), grad(u))", parameters={"c": (0.5, 1.5)})
    problem = pc.Problem(pde, pc.Space(20), 1.0, pc.Family("a*dot(x, x)", a=(0.5, 1)))
    operator, rows = pc.train(problem, steps=100, progress=False), []
    solution = operator.solve(coefficients={"a": 0.7}, parameters={"c": 1})
    whole, solved, values = (
        operator.to_module(gradient=True),
        solution.to_module(gradient=True),
        torch.tensor([0.7, 1]),
    )
    with tempfile.TemporaryDirectory() as folder:
        operator.save(source := Path(folder, "op"))
        command(["export", str(source), "--out", f"{source}.onnx", "--gradient"])
        options = onnxruntime.SessionOptions()
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        session = onnxruntime.InferenceSession(f"{source}.onnx", options)
    for count in (1, 1000):
        x, t = torch.randn(count, 20), torch.rand(count)
        y, inputs = (
            x.clone().requires_grad_(),
            {"x": x.numpy(), "t": t.numpy(), "values": values.numpy()},
        )
        works = {
            "`solution(x, t)` and autograd": lambda y=y, t=t: torch.autograd.grad(
                solution(y, t).sum(), y
            ),
            "The solution's module": lambda x=x, t=t: solved(x, t),
            "The operator's module, with its rollout": lambda x=x, t=t: whole(x, t, values),
            "That in ONNX Runtime": lambda inputs=inputs: session.run(None, inputs),
        }
        rows.append([f"{count:,}", *(figure(1e3 * taken, 2) for taken in race(works, 3).values())])
    publish("benchmarks.md", "module", f"{hardware()}.\n\n{table(['Points', *works], rows)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["cases", "bermudan", "module"])
    parser.add_argument("--only", nargs="+", default=[], help="cases whose name has one of these")
    parser.add_argument("--dims", nargs="+", type=int, default=list(INTERVALS), choices=INTERVALS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pc.AccuracyWarning)
    if "cases" in arguments.parts:
        cases(arguments.only)
    if "bermudan" in arguments.parts:
        bermudan(arguments.dims, arguments.seeds)
    if "module" in arguments.parts:
        module()


if __name__ == "__main__":
    main()
