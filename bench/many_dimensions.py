"""Cost against the dimension, and a problem without structure: python bench/many_dimensions.py
[cost] [maximum]"""

import json
import subprocess
import sys
import warnings

import torch
from common import figure, hardware, peak_megabytes, publish, table, timed

import pyncontrol as pc
from pyncontrol._cli.nonlinear_cases import control

STEPS, EFFORT = 200, 0.25
PUBLISHED = {10: 0.89060, 100: 1.04510}  # u(0, 0.3)


def cost(dim: int) -> list[float]:
    """Run in a process of its own, as a peak never comes down."""
    options = {"chart": "encoder", "rollout_steps": 6, "progress": False}
    pc.train(control(2), steps=1, **options)
    before = peak_megabytes()
    operator, training = timed(lambda: pc.train(control(dim), steps=STEPS, **options))
    given = {"coefficients": {"a": 1.0}, "parameters": {"lam": 1.0}}
    solving = min(timed(lambda: operator.solve(**given).error_estimate(1.0))[1] for _ in range(5))
    return [training, 1e3 * solving, peak_megabytes() - before]


def costs() -> None:
    rows = []
    for dim in (16, 32, 64, 128):
        found = json.loads(subprocess.check_output([sys.executable, __file__, str(dim)]))
        rows.append([dim, *map(figure, found)])
    header = [
        "Dimension",
        f"Set-up and {STEPS} steps, s",
        "A solve and its estimate, ms",
        "Peak memory, MB",
    ]
    publish("benchmarks.md", "dimension", f"{hardware()}.\n\n{table(header, rows)}")


def maximum() -> None:
    rows, family = [], pc.Family("a*atan(max(x))", a=(0.8, 1.2))
    for dim, truth in PUBLISHED.items():
        model = pc.ResNet(pc.Space(dim, scale=0.1))
        problem = pc.Problem(pc.PDE("lap(u) + u - u^3"), model, 0.3, family)
        operator = pc.train(problem, effort=EFFORT, progress=False)
        solution = operator.solve(coefficients={"a": 1.0})
        value = float(solution(torch.zeros(1, dim), 0.3))
        rows.append([dim, f"{truth:.5f}", f"{value:.5f}", figure(100 * abs(value / truth - 1), 2)])
    header = ["Dimension", "Reference", "Computed", "Error, %"]
    publish("accuracy.md", "maximum", table(header, rows))


warnings.simplefilter("ignore", pc.AccuracyWarning)
for word in sys.argv[1:] or ("cost", "maximum"):
    if word.isdigit():
        print(cost(int(word)))
    else:
        {"cost": costs, "maximum": maximum}[word]()
