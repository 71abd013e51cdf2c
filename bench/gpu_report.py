"""The measurements of gpu_report.sh: python bench/gpu_report.py STAGE [--device cpu] [--json FILE]

Each result is written as soon as it is known, and one that fails stops no other.
"""

import argparse
import functools
import importlib.util
import json
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import peers
import torch
from common import hardware, race, seconds, timed
from kernels import CASES, WORKS, check, ours, peak_work

import pyncontrol as pc
from pyncontrol._cli import doctor, references

Parts = Iterator[tuple[str, Callable[[], Any]]]


def sanitizer(device: str) -> Parts:
    """Small cases of every kernel."""
    for model in doctor.models():
        for dtype in (torch.float32, torch.float64):
            work = functools.partial(doctor.results, model, "auto", device, dtype)
            yield f"{model}, {dtype}", lambda work=work: len(work())
    terms = references.CASES["lattice"].problem(4)
    yield "terms", lambda: pc.train(terms, steps=2, device=device, progress=False).history[-1]


def _raced(work: str, device: str) -> dict[str, Any]:
    """Returns milliseconds for each θ. A GPU gets enough of them to fill it."""
    case = CASES["heat"] if device == "cpu" else CASES["heat"]._replace(batch=64)
    inputs, mine = case.inputs(device), ours(work, case)
    expected, found = mine(*inputs), {}
    contenders = {"pyncontrol": lambda: mine(*inputs)}
    contenders["peak"], flops = peak_work(case, device)
    for peer, candidates in peers.PEERS.items():
        if "JAX" in peer and not importlib.util.find_spec("jax"):
            continue
        try:
            given = peers.jax_arrays(inputs, device) if "JAX" in peer else inputs
            for label, function in candidates(work, case.model(), case.equation).items():
                check(f"{peer}, {label}", function(*given), expected)
                contenders[f"{peer}, {label}"] = functools.partial(function, *given)
        except Exception as error:  # a peer may run out of memory, or lack this device
            found[peer] = repr(error)[:200]
    times = race(contenders, 2)
    found["share of the peak"] = (
        case.flops(work) * case.batch / times["pyncontrol"] / (flops / times.pop("peak"))
    )
    return found | {who: 1e3 * taken / case.batch for who, taken in times.items()}


def kernels(device: str) -> Parts:
    for work in WORKS:
        yield work, functools.partial(_raced, work, device)


def samples(device: str) -> Parts:
    heat, count = pc.problems.heat(), 256 if device == "cpu" else 20_000

    def computed() -> float:
        theta, _, x = CASES["heat"]._replace(batch=128).inputs(device)
        work = functools.partial(pc.kernels.gram, heat.model, heat.pde, theta, x)
        work()
        calls = count // len(theta)
        return calls * len(theta) / sum(seconds(work) for _ in range(calls))

    def written() -> float:
        with tempfile.TemporaryDirectory() as folder:
            options = {"count": count, "sampler": "cube", "device": device, "progress": False}
            return count / seconds(lambda: pc.sample(heat, folder, **options))

    yield "heat samples a second, with G and not written", computed
    yield "heat samples a second, without G and written", written


def jobs(device: str) -> Parts:
    def job(name: str, *dim: int) -> dict[str, float]:
        case = references.CASES[name]
        problem = case.problem(*dim)
        operator, taken = timed(
            lambda: pc.train(problem, seconds=180, device=device, progress=False)
        )
        g, mu = references.unseen(problem, 20, 0), references.unseen_parameters(problem, 20, 0)
        points, t = references.judging_points(problem), problem.horizon
        truth, found = case.exact(g, mu)(points.x, t), operator.solve(g, parameters=mu)(points.x, t)
        errors = (points.mean_square(found - truth) / points.mean_square(truth)).sqrt()
        return {
            "seconds": taken,
            "steps": operator.history[-1]["step"],
            "error": float(errors.mean()),
        }

    yield "heat", functools.partial(job, "heat")
    yield "fronts", functools.partial(job, "fronts")
    yield "lattice, 100-D", functools.partial(job, "lattice", 100)


def main() -> int:
    stages = {stage.__name__: stage for stage in (sanitizer, kernels, samples, jobs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stage", choices=stages)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--json", type=Path)
    arguments = parser.parse_args()
    results, failed = {"hardware": hardware(arguments.device)}, False
    for name, work in stages[arguments.stage](arguments.device):
        try:
            results[name] = work()
        except (Exception, SystemExit):
            results[name], failed = {"failed": traceback.format_exc()}, True
        print(name, results[name], flush=True)
        if arguments.json:
            arguments.json.write_text(json.dumps(results, indent=1) + "\n")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
