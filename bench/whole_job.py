"""What a new initial value costs, by the operator, marching and a PINN: python bench/whole_job.py

Needs the `bench` extra. As in the paper, the PINN has the size of the reduced model, with t as one
more input, and 10,000 points.
"""

import argparse
import functools
import math
import os
import time
from typing import Any

import torch
from common import figure, hardware, publish, race, remembered, seconds, table

import pyncontrol as pc
from pyncontrol._cli import references
from pyncontrol._problem.initial.request import read_request

os.environ["DDE_BACKEND"] = "pytorch"
import deepxde as dde


def pinn(name: str, problem: pc.Problem, g: Any, iterations: int) -> references.Exact:
    """DeepXDE with Adam and then L-BFGS. The boundary and the initial value hold exactly."""
    dde.config.set_random_seed(0)
    model, dim, horizon = problem.model, problem.model.domain.dim, problem.horizon

    def start(x: torch.Tensor) -> torch.Tensor:  # differentiable in x
        return g(x)[0] if name == "heat" else model.evaluate(g.theta[0].to(x), x)

    def equation(xt: Any, u: Any) -> Any:
        (slopes,) = torch.autograd.grad(u.sum(), xt, create_graph=True)
        if name == "transport":
            return slopes.sum(1, keepdim=True)
        laplacian = sum(dde.grad.hessian(u, xt, i=k, j=k) for k in range(dim))
        return horizon * 2 ** (dim / 2) * (slopes[:, -1:] - laplacian)

    cube = dde.geometry.Hypercube([0] * dim, [1] * dim)
    domain = dde.geometry.GeometryXTime(cube, dde.geometry.TimeDomain(0, horizon))
    inputs = dim * (2 if name == "transport" else 1) + 1
    net = dde.nn.FNN([inputs, *[model.width] * model.depth, 1], "tanh", "Glorot normal")
    net.apply_feature_transform(
        lambda xt: torch.cat([model.embed(xt[:, :-1]), xt[:, -1:] / horizon], 1)
    )
    net.apply_output_transform(
        lambda xt, y: (
            start(xt[:, :-1]) + xt[:, -1] / horizon * model.enveloped(y[:, 0], xt[:, :-1])
        )[:, None]
    )
    solver = dde.Model(dde.data.TimePDE(domain, equation, [], num_domain=10_000), net)
    solver.compile("adam", lr=3e-3, verbose=0)
    solver.train(iterations=iterations, verbose=0)
    dde.optimizers.set_LBFGS_options(maxiter=iterations // 2)
    # On torch, DeepXDE looks at maxiter only between rounds, whose length it fixes on import.
    dde.optimizers.LBFGS_options.update(iter_per_step=iterations // 2, fun_per_step=iterations)
    solver.compile("L-BFGS", verbose=0)
    solver.train(verbose=0)
    return lambda x, t: (
        net(torch.cat([x, torch.full_like(x[:, :1], t)], 1).float()).detach().double().T
    )


def per_initial_value(operator: pc.Operator, count: int) -> dict[str, float]:
    """Milliseconds each. The fit includes evaluating g."""
    g, horizon = references.unseen(operator.problem, count, 0), operator.problem.horizon
    reduced = operator._reduced

    def fit() -> tuple[torch.Tensor, torch.Tensor]:
        initial = reduced.collocation.evaluate(read_request(operator.problem, g))
        return reduced.chart.fit(initial, reduced.collocation)[0], initial.mu

    start, mu = fit()
    times = race(
        {
            "fit": fit,
            "rollout": lambda: reduced.field.roll_out(start, mu, horizon, reduced.steps, "rk4"),
            "solve": lambda: operator.solve(g),
        }
    )
    times["estimate"] = seconds(functools.partial(operator.solve(g).error_estimate, horizon))
    return {part: 1e3 * value / count for part, value in times.items()}


def measure(name: str, iterations: int) -> dict[str, Any]:
    problem, begin = references.CASES[name].problem(), time.perf_counter()
    operator = pc.train(problem, progress=False)
    found: dict[str, Any] = {"training": time.perf_counter() - begin}
    found["alone"], found["batch"] = (per_initial_value(operator, count) for count in (1, 1000))
    g = references.unseen(problem, 1, 0)
    methods = {
        "operator": functools.partial(operator.solve, g),
        "marching": functools.partial(pc.march, problem, g, progress=False),
        "PINN": functools.partial(pinn, name, problem, g, iterations),
    }
    for method, solve in methods.items():
        solutions: list[Any] = []
        taken = seconds(lambda solve=solve, solutions=solutions: solutions.append(solve()))
        errors = references.relative_errors(problem, solutions[0], references.CASES[name].exact(g))[
            1
        ]
        found[method] = {"seconds": taken, "error": float(errors.max())}
    found["operator"]["seconds"] = found["alone"]["solve"] / 1e3
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=500, help="of the PINN's Adam")
    iterations, costs, methods = parser.parse_args().iterations, [], []
    for name in ("heat", "transport"):
        found = measure(name, iterations)
        remembered("whole-job", {name: found, "hardware": hardware()})
        for label, key in (("alone", "alone"), ("in a batch of 1,000", "batch")):
            costs.append([f"{name}, {label}", *(figure(v, 2) for v in found[key].values())])
        ours = found["operator"]["seconds"]
        for method in ("operator", "marching", "PINN"):
            taken, error = found[method].values()
            rest = (
                [f"{figure(taken / ours)} ×", math.ceil(found["training"] / (taken - ours))]
                if method == "marching"  # the PINN is far less accurate
                else ["", ""]
            )
            methods.append([f"{name}, {method}", figure(taken), figure(100 * error, 2), *rest])
    first = table(["Milliseconds per initial value", "Fit", "Rollout", "Solve", "Estimate"], costs)
    header = [
        "One initial value",
        "Seconds",
        "Error, %",
        "Over the operator's",
        "Solves that pay for training",
    ]
    publish("benchmarks.md", "whole-job", f"{first}\n\n{table(header, methods)}")


if __name__ == "__main__":
    main()
