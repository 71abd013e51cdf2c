"""The part of `doctor --benchmark` that times the kernels, and tries a short training."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import torch

from .. import kernels
from .._devices import timed
from .._domains.box import Box
from .._domains.space import Space
from .._equations.pde import PDE
from .._models.kinds import Native
from .._models.mixture import GaussianMixture
from .._models.resnet import ResNet
from .._offline.train import train
from .._online.marching.march import march
from .._problem.problem import Problem
from .._runtime import AccuracyWarning, generator
from . import references

SIZES = 16, 4096, 600  # values of θ, points, and steps of training
_REPEATS, _RIGHT = 3, 0.25  # the second is a share of the error of returning g
_MODELS: dict[str, Callable[[], Native]] = {
    "heat, 12 × 5": lambda: ResNet(Box(0, 1, 10), 12, 5),
    "plane, 256 × 1": lambda: ResNet(Box(0, 1, 2)),
    "space, 16 × 1": lambda: ResNet(Space(10)),
    "mixture": lambda: GaussianMixture(Space(8)),
}


def _works(model: Native, device: str) -> dict[str, Callable[[], Any]]:
    (batch, count, _), rng, pde = SIZES, generator(0, "doctor"), PDE("lap(u)")
    theta, v = (torch.randn(2, batch, model.num_parameters, generator=rng) / 4).to(device)
    x = torch.rand(count, model.box.dim, generator=rng).to(device)
    tracked = theta.clone().requires_grad_()
    works: dict[str, Callable[[], Any]] = {
        "jet": lambda: kernels.jet(model, theta, x),
        "jacobian": lambda: kernels.jacobian(model, theta, x),
        "residual": lambda: kernels.residual(model, pde, theta, v, x),
        "its gradient": lambda: kernels.residual(model, pde, tracked, v, x)[0].sum().backward(),
        "gram": lambda: kernels.gram(model, pde, theta, x),
    }
    if isinstance(model, ResNet):
        works["u_x1x1x1"] = functools.partial(kernels.residual, model, PDE("u_x1x1x1"), theta, v, x)
    return works


def _solvers(device: str) -> bool:
    """Times the solvers on fronts in the plane, each against the reference solution and against
    returning g."""
    case, passed = references.CASES["fronts"], True
    problem: Problem = case.problem(2)
    g, mu = references.unseen(problem, 1, 0), references.unseen_parameters(problem, 1, 0)
    exact = case.exact(g, mu)
    options: dict[str, Any] = {"device": device, "progress": False}
    still = float(references.relative_errors(problem, lambda x, t: g(x), exact)[1][-1])
    solvers: dict[str, Callable[[], Any]] = {
        "training": lambda: train(problem, chart="encoder", steps=SIZES[2], **options).solve(
            g, parameters=mu
        ),
        "marching": lambda: march(problem, g, parameters=mu, **options),
    }
    for name, solver in solvers.items():
        solution, seconds = timed(solver, device)
        error = float(references.relative_errors(problem, solution, exact)[1][-1])
        right = error < _RIGHT * still
        print(
            f"  {name}: {seconds:.1f} s, error {error:.2%} (returning g: "
            f"{still:.0%}){'' if right else ' FAILED'}"
        )
        passed &= right
    return passed


def benchmark(device: str) -> bool:
    print(f"{device}, in ms for {SIZES[0]} θ on {SIZES[1]} points in float32:")
    try:
        for name, make in _MODELS.items():
            works = _works(make(), device).items()
            best = {
                label: min(timed(work, device)[1] for _ in range(_REPEATS)) for label, work in works
            }
            print(
                f"  {name}: " + ", ".join(f"{label} {1e3 * t:.3g}" for label, t in best.items()),
                flush=True,
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            return _solvers(device)
    except (RuntimeError, ValueError, TypeError, MemoryError) as error:
        print(f"  FAILED: {type(error).__name__}: {error}")
        return False
