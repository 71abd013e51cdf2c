"""From samples to an operator: python bench/pipeline.py [PART ...] [--only NAME]

The parts are targets, counts and changes. Each error is the mean over 100 unseen members at the
horizon, and each time is that of sampling and training together.
"""

import argparse
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from common import figure, hardware, publish, published_rows, table, timed
from scipy import special

import pyncontrol as pc
from pyncontrol._cli import references

PAGE = "paper.md"


def burgers() -> pc.Problem:
    pde = pc.PDE("nu*u_xx - u*u_x", parameters={"nu": (0.03, 0.1)})
    family = pc.Family("a*sin(pi*x) + b*sin(2*pi*x)", a=(0.5, 1.0), b=(-0.3, 0.3))
    return pc.Problem(pde, pc.Box(0, 1), 0.5, family)


def burgers_exact(g: Any, parameters: dict[str, torch.Tensor]) -> Callable[..., torch.Tensor]:
    """By Cole and Hopf's transform, with the cosine series of the transformed g."""
    a, b, nu = (own.numpy()[:, None] for own in (*g.coefficients.values(), parameters["nu"]))
    y, k = (np.arange(512) + 0.5) / 512, np.pi * np.arange(96)
    primitive = -a * np.cos(np.pi * y) / np.pi - b * np.cos(2 * np.pi * y) / (2 * np.pi)
    terms = special.softmax(-primitive / (2 * nu), 1) @ np.cos(y[:, None] * k) * (1 + (k > 0))

    def exact(x: torch.Tensor, t: float) -> torch.Tensor:
        now, angles = terms * np.exp(-nu * k**2 * t), k[:, None] * x.numpy().T
        return torch.from_numpy(2 * nu * (now * k) @ np.sin(angles) / (now @ np.cos(angles)))

    return exact


CASES = references.PAPER | {"burgers": references.Case(burgers, burgers_exact)}
BALLS, FAMILY = {"sampler": "balls"}, {"sampler": "family"}
COLD = {"warm_start": False, "steps": 3000}
CHANGES = {  # the options of `sample` and of `train`
    "Balls of radius 3, and ℓ₁": (BALLS, {}),
    "The residual's loss for ℓ₁": (BALLS, {"loss": "residual"}),
    "Samples along the family": (FAMILY, COLD),
    "A least-squares start": (FAMILY, {}),
    "That start alone": (FAMILY, {"steps": 0}),
}


def run(name: str, seed: int, count: int, sampling: dict, training: dict) -> tuple[float, float]:
    """Returns the error in per cent, and the seconds."""
    problem = CASES[name].problem()

    def work() -> pc.Operator:
        with tempfile.TemporaryDirectory() as folder:
            options = {"seed": seed, "progress": False}
            samples = pc.sample(problem, folder, count=count, **options, **sampling)
            return pc.train(problem, samples=samples, **options, **training)

    operator, taken = timed(work)
    g, parameters = (
        references.unseen(problem, 100, 0),
        references.unseen_parameters(problem, 100, 0),
    )
    solution, points = operator.solve(g, parameters=parameters), references.judging_points(problem)
    truth = CASES[name].exact(g, parameters)(points.x, problem.horizon)
    errors = points.mean_square(solution(points.x, problem.horizon) - truth) / points.mean_square(
        truth
    )
    print(name, seed, count, sampling, training, float(errors.sqrt().mean()), taken, flush=True)
    return 100 * float(errors.sqrt().mean()), taken


def spread(values: list[float]) -> str:
    return "–".join(dict.fromkeys(figure(value, 2) for value in (min(values), max(values))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["targets", "counts", "changes"])
    parser.add_argument("--only", default="", help="problems or changes whose name has this")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pc.AccuracyWarning)
    print(hardware())
    if "targets" in arguments.parts:
        rows = {row[0]: row for row in published_rows(PAGE, "targets")}
        for name in (name for name in CASES if arguments.only in name):
            runs = [run(name, seed, 20_000, FAMILY, {}) for seed in range(arguments.seeds)]
            errors, times = map(list, zip(*runs, strict=True))
            rows[name] = [name, str(len(runs)), f"{spread(errors)} %", f"{spread(times)} s"]
        publish(PAGE, "targets", table(["Problem", "Seeds", "Error", "Time"], rows.values()))
    if "counts" in arguments.parts:
        counts = 64, 256, 1024, 4096
        errors = [f"{figure(run('heat', 0, n, FAMILY, {})[0], 2)} %" for n in counts]
        header = ["Samples", *(f"{count:,}" for count in counts)]
        publish(PAGE, "counts", table(header, [["Error on heat", *errors]]))
    if "changes" in arguments.parts:
        rows = {row[0]: row for row in published_rows(PAGE, "changes")}
        for label, options in CHANGES.items():
            if arguments.only in label:
                flags = " ".join(f"--set {k}={str(v).lower()}" for k, v in options[1].items())
                error = f"{figure(run('heat', 0, 20_000, *options)[0], 2)} %"
                rows[label] = [
                    label,
                    error,
                    f"`--sampler {options[0]['sampler']}`",
                    flags and f"`{flags}`",
                ]
        publish(PAGE, "changes", table(["Change", "Error", "`sample`", "`train`"], rows.values()))


if __name__ == "__main__":
    main()
