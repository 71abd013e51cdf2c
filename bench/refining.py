"""`refine` beside plain Monte Carlo, at an error of 0.01 %: python bench/refining.py [NAME ...]

Each contender doubles its paths until its true error is that small, and that last run is timed.
"""

import functools
import math
import sys
import warnings
from collections.abc import Callable
from typing import Any

import torch
from common import figure, hardware, publish, remembered, table, timed
from torch import Tensor

import pyncontrol as pc
from pyncontrol._cli import references

GOAL, POINTS, SEEDS, BLOCK, MOST_SECONDS = 1e-4, 8, 3, 1 << 13, 6


def best_of(c: dict[str, Tensor], x: Tensor, z: Tensor) -> Tensor:
    factors = (0.05 - c["sigma"] ** 2 / 2 + c["sigma"] * z).exp().T.contiguous()
    return math.exp(-0.05) * ((x.exp()[..., None] * factors).amax(1) - c["k"]).relu()


def hjb(c: dict[str, Tensor], x: Tensor, z: Tensor) -> Tensor:
    """Returns exp(-g/2ν), whose mean is exp(-u/2ν) by Cole–Hopf."""
    squares = torch.cdist(c["b"] - x, 0.4**0.5 * z).square()
    return (5 * c["a"] * (-squares / c["s"]).exp()).exp()


# What is averaged, in one exact step from the points, and the answer from its mean.
FORMULAS: dict[str, Any] = {
    "best-of": (best_of, lambda mean: mean),
    "hjb": (hjb, lambda mean: -0.4 * mean.log()),
}


def monte_carlo(name: str, member: Any, x: Tensor, sobol: bool, paths: int, seed: int) -> Tensor:
    """All the points share the draws."""
    (payoff, answer), total = FORMULAS[name], torch.zeros(len(x), dtype=torch.float64)
    engine = torch.quasirandom.SobolEngine(x.shape[1], True, seed)
    rng, size = torch.Generator().manual_seed(seed), min(paths, BLOCK)
    for _ in range(paths // size):
        if sobol:
            z = torch.special.ndtri(engine.draw(size).clamp(1e-7, 1 - 1e-7))
        else:
            z = torch.cat([half := torch.randn(size // 2, x.shape[1], generator=rng), -half])
        total += payoff(member, x.float(), z).sum(1)
    return answer(total / paths)


def until_close(values: Callable[[int, int], Tensor], truth: Tensor) -> dict[str, float]:
    """Returns the paths, the error over some seeds and the seconds of the last try."""
    paths = 32
    while True:
        runs = [timed(functools.partial(values, paths, seed)) for seed in range(SEEDS)]
        misses = torch.stack([found - truth for found, _ in runs])
        error = float((misses.square().mean() / truth.square().mean()).sqrt())
        seconds = min(taken for _, taken in runs)
        if error < GOAL or 2 * seconds > MOST_SECONDS:
            return {"paths": paths, "error": 100 * error, "seconds": seconds}
        paths *= 2


def measure(name: str) -> dict[str, Any]:
    problem = references.CASES[name].problem()
    g, mu = references.unseen(problem, 1, 0), references.unseen_parameters(problem, 1, 0)
    x, t = references.judging_points(problem).x[:POINTS], problem.horizon
    truth = references.CASES[name].exact(g, mu)(x, t)[0]
    solution = pc.train(problem, progress=False).solve(g, parameters=mu)

    def refined(paths: int, seed: int) -> Tensor:
        return solution.refine(x, t, paths=paths, seed=seed, progress=False).value[0]

    found = {"`refine`": until_close(refined, truth)}
    member = {key: value[0].float() for key, value in (g.coefficients | mu).items()}
    for title, sobol in (("antithetic", False), ("Sobol", True)) if name in FORMULAS else ():
        found[title] = until_close(functools.partial(monte_carlo, name, member, x, sobol), truth)
    return {"before": 100 * float((solution(x, t) - truth).norm() / truth.norm()), "runs": found}


if __name__ == "__main__":
    warnings.simplefilter("ignore", pc.AccuracyWarning)
    for name in sys.argv[1:] or ("best-of", "hjb", "fronts"):
        results = remembered("refining", {name: measure(name)})
    rows = [
        [
            name,
            figure(own["before"], 2),
            title,
            f"{run['paths']:,}",
            *(figure(run[key], 2) for key in ("error", "seconds")),
            figure(run["seconds"] / own["runs"]["`refine`"]["seconds"], 2),
        ]
        for name, own in results.items()
        for title, run in own["runs"].items()
    ]
    header = ["Problem", "The operator's error, %", "Method", "Paths", "Error, %", "Seconds"]
    text = table([*header, "Over `refine`'s"], rows)
    publish("benchmarks.md", "refining", f"{hardware()}.\n\n{text}")
