"""What each command does."""

import json
import os
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

from .. import _checks
from .._domains.base import slice_points
from .._equations.pde import constants_of
from .._offline import train as training
from .._offline.sampling import job
from .._offline.sampling.layout import files_of
from .._online.marching.march import march
from .._online.operator import load
from .._online.output.results import check_result_path
from .._online.solution import Solution
from .._problem.description import describe
from .._problem.family import ranges_of
from .._problem.initial.data_files import read_points
from .._problem.members import Expression, Members
from .._problem.problem import Problem, check_times
from .._storage.container import check_apart, check_writable, remove_leftovers
from .._storage.data import names_a_file
from .problem_file import ProblemFile, read_problem
from .references import CASES, JUDGING_POINTS, PAPER, Exact, unseen, unseen_parameters

_LINE, _SIDE = 201, 51  # default points on a line, and along each side of a slice


def _problem(name: str, dim: int | None = None) -> ProblemFile:
    if (key := name.lower().replace("_", "-")) in CASES:
        return ProblemFile(CASES[key].problem(*([] if dim is None else [dim])), {}, None)
    if not Path(name).is_file():
        hint = "" if Path(name).suffix else f" {_checks.suggestion(name, CASES)}"
        raise FileNotFoundError(f"there is no file or built-in problem {name}.{hint}")
    if dim is not None:
        raise ValueError(f"--dim is for built-in problems; {name} states its own")
    return read_problem(Path(name))


def _pairs(flag: str, texts: list[str]) -> dict[str, Any]:
    found = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not equals:
            raise ValueError(f"{flag} takes NAME=VALUE, not {text!r}")
        try:
            found[name] = json.loads(value.lower())
        except ValueError:
            found[name] = value
    return found


def _common(arguments: Namespace) -> dict[str, Any]:
    return {"device": arguments.device, "progress": not arguments.quiet}


def _count(arguments: Namespace) -> int:
    return _checks.count("--count", arguments.count, JUDGING_POINTS)


def _leader() -> bool:
    return os.environ.get("RANK", "0") == "0"


def demo(arguments: Namespace) -> None:
    from .demo import run_demo

    count, out = _count(arguments), arguments.out or Path()
    if not out.suffix or not arguments.problem:
        out.mkdir(parents=True, exist_ok=True)
    options = _pairs("--set", arguments.set) | _common(arguments)
    for name in [arguments.problem] if arguments.problem else PAPER:
        run_demo(
            name,
            out / f"{name}.png" if out.is_dir() else out,
            count,
            arguments.seed or 0,
            **options,
        )


def train(arguments: Namespace) -> None:
    problem, options, _, inputs = _problem(arguments.problem, arguments.dim)
    out = arguments.out or Path(Path(arguments.problem).stem + ".safetensors")
    check_writable(out)
    names = "seed", "preset", "steps", "samples", "tol", "seconds"
    flags = {name: getattr(arguments, name) for name in names}
    flags["start"] = arguments.start and load(arguments.start, problem=problem)
    options = (
        options | _pairs("--set", arguments.set) | {k: v for k, v in flags.items() if v is not None}
    )
    checkpoint = arguments.checkpoint or out.with_name(out.name + ".checkpoint")
    log = arguments.loss_log or out.with_name(out.stem + "-loss.csv")
    sets = [file for folder in arguments.samples or () for file in files_of(folder)]
    check_apart({"--out": out, "--checkpoint": checkpoint, "--loss-log": log}, [*inputs, *sets])
    check_apart({"--checkpoint": checkpoint, "--loss-log": log}, [*filter(None, [arguments.start])])
    start = time.perf_counter()
    operator = training.train(
        problem, checkpoint=checkpoint, loss_log=log, **options, **_common(arguments)
    )
    if _leader():
        remove_leftovers(out)
        operator.save(out)
        if not arguments.checkpoint:
            checkpoint.unlink()
        print(
            f"trained in {time.perf_counter() - start:.1f} s on the {operator.chart} chart; "
            f"operator: {out}; losses: {log}"
        )


def _print_refined(solution: Solution, x: Any, t: float, arguments: Namespace) -> None:
    options = {
        "tol": arguments.refine,
        "seed": arguments.seed or 0,
        "progress": not arguments.quiet,
    }
    found = solution.refine(x, t, **options)
    for n, rows in enumerate(zip(*map(torch.atleast_2d, (found.value, found.error)), strict=True)):
        for k, (value, error) in enumerate(zip(*rows, strict=True)):
            print(f"  initial value {n}, point {k}: {value:.8g} ± {error:.2g}")


def solve(arguments: Namespace) -> None:
    if arguments.out:
        check_result_path(arguments.out)
    source, operator = Path(arguments.source), None
    if source.suffix.lower() == ".toml" or not (source.suffix or source.is_file()):
        problem, _, _, inputs = _problem(arguments.source, arguments.dim)
    else:
        operator = load(source, device=arguments.device)
        problem, inputs = operator.problem, (source,)
    g = {}
    for text in arguments.initial:
        name, equals, rest = (part.strip() for part in text.partition("="))
        name, value = (
            (name, rest) if equals and name.isidentifier() else (problem.pde.fields[0], text)
        )
        if name in g:
            raise ValueError(f"--initial gives {name} twice; a batch goes in one file")
        g[name] = value
    data = [Path(value) for value in g.values() if names_a_file(value)]
    outputs = {"--out": arguments.out, "--plot": arguments.plot}
    check_apart(outputs, [*inputs, *data, *filter(None, [arguments.points])])
    box, times = problem.model.domain, check_times(problem.horizon, arguments.times)
    x = (
        read_points(arguments.points, box.dim)
        if arguments.points
        else (grid := slice_points(box, _LINE if box.dim == 1 else _SIDE))[box.contains(grid)]
    )
    options = {"coefficients": _pairs("--coefficient", arguments.coefficient), "tol": arguments.tol}
    options |= {"parameters": _pairs("--parameter", arguments.parameter)} | _common(arguments)
    if not (g or arguments.coefficient or ranges_of(problem.initials).has_one_member):
        raise ValueError("give --initial, or each of the family's coefficients by --coefficient")
    if operator and arguments.seconds is not None:
        raise ValueError("--seconds is for marching a problem, and not for an operator")
    if arguments.refine is not None and not arguments.points:
        raise ValueError("--refine needs the --points at which to print the values")
    solution = (
        operator.solve(g or None, **options)
        if operator
        else march(
            problem, g or None, seconds=arguments.seconds, seed=arguments.seed or 0, **options
        )
    )
    if arguments.out:
        solution.save(arguments.out, x, times)
    if arguments.plot:
        solution.plot(arguments.plot, times=times)
    for t in times:
        size = torch.atleast_2d(solution(x, t)).abs().square().mean().sqrt()
        worst = 100 * solution.error_estimate(t).max()
        print(f"t = {t:<10.6g} rms {size:<12.5g} error {solution.estimate_kind} {worst:.2g} %")
        if arguments.refine is not None:
            _print_refined(solution, x, t, arguments)
    if not box.bounded:
        print(f"the estimates are over {solution.estimate_region}")
    if operator and solution.marched:
        print(f"solved again by marching: {_checks.listing(solution.marched)}")


def _built_in(problem: Problem) -> str | None:
    """Returns the name of the built-in problem that this is, whatever its family."""
    for name, case in CASES.items():
        if problem.model.domain.dim > 1 and describe(
            case.problem(problem.model.domain.dim)
        ) == describe(problem):
            return name
    return None


def evaluate(arguments: Namespace) -> None:
    from .demo import report

    operator = load(arguments.operator, device=arguments.device)
    problem, text, name = operator.problem, arguments.exact, _built_in(operator.problem)
    if stated := arguments.problem or name:
        found = _problem(stated, None if Path(stated).is_file() else problem.model.domain.dim)
        operator = load(arguments.operator, problem=found.problem, device=arguments.device)
        problem, text = found.problem, text or found.exact
    if problem.initials is None:
        raise ValueError(
            f"{arguments.operator} does not hold its family; name the problem's file too"
        )
    count, seed = _count(arguments), arguments.seed or 0
    g, parameters = unseen(problem, count, seed), unseen_parameters(problem, count, seed)
    first = next(iter(g.values())) if isinstance(g, dict) else g
    exact: Exact | None = None
    if text:
        own = first.values if isinstance(first, Members) else {}
        exact = Expression(text, constants_of(problem.pde), own | parameters)
    elif (
        name
        and not Path(stated or name).is_file()
        and (name != "allen-cahn" or problem.model.domain.dim == 2)
    ):
        exact = CASES[name].exact(g, parameters)
    report(operator.solve(g, parameters=parameters, progress=not arguments.quiet), exact)


def sample(arguments: Namespace) -> None:
    names = (
        "count",
        "points",
        "sampler",
        "centres",
        "radius",
        "gram",
        "velocity",
        "trajectory_steps",
    )
    options = {name: getattr(arguments, name) for name in names} | _common(arguments)
    problem = _problem(arguments.problem, arguments.dim).problem
    samples = job.sample(problem, arguments.out, seed=arguments.seed or 0, **options)
    if _leader():
        print(f"{arguments.out} is complete, with {len(samples)} samples")
