"""The trained solution operator."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from .. import _checks
from .._numerics.integrators import INTEGRATORS, MOST_STEPS
from .._problem.description import check_same, describe, fingerprint, rebuild
from .._problem.initial.collocation import Collocation
from .._problem.initial.request import Request, read_request
from .._problem.problem import Problem, check_problem, dynamics_of
from .._runtime import differentiable_entry_point, entry_point, no_gradients
from .._storage import container
from .batch import Batch
from .faults.coverage import ELSEWHERE
from .marching import march as marching
from .output.modules import component
from .output.operator_module import operator_module
from .reduced import REMEDIES, ReducedModel
from .solution import Solution

_MARCHING_SHARE = 0.25  # of `tol`, for the steps: the estimate is usually well above the error


class Operator:
    """Maps initial values to solutions. It comes from `train` or `load`."""

    def __init__(self, reduced: ReducedModel) -> None:
        self.problem = reduced.problem
        self.history = reduced.history
        """The "step", "loss" and "validation" loss after each round of training."""
        self.chart = reduced.chart.kind
        """What the field moves: "head", "full" or "encoder", as in `train`'s option."""
        self._reduced = reduced.frozen()
        self._copies = {reduced.collocation.device: reduced}

    def __repr__(self) -> str:
        chart = f"{self.chart} chart of {self._reduced.chart.size}"
        return f"Operator({self.problem.pde}, {self.problem.model}, {chart})"

    @entry_point
    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (*self._reduced.pack(), self.problem, self._reduced.collocation.device)

    def _on(self, device: torch.device) -> ReducedModel:
        if device not in self._copies:
            self._copies[device] = ReducedModel.unpack(
                *self._reduced.pack(), self.problem, device
            ).frozen()
        return self._copies[device]

    @differentiable_entry_point
    def solve(
        self,
        g: Any = None,
        *,
        theta: Any = None,
        coefficients: Any = None,
        parameters: Any = None,
        tol: float | None = None,
        steps: int | None = None,
        integrator: str | None = None,
        device: Any = None,
        progress: bool = True,
        check: bool = True,
    ) -> Solution:
        """Fits each initial value and rolls it out along the control field.

        g is a function from x [N,d] to [N] or [B,N], an expression, `Samples` or a data file; for a
        system, a dict of those by field. Or give the parameters `theta`, [m] or [B,m].
        Or give only `coefficients`, a dict with all those of the problem's `Family`. Beside a g, it
        states those of the boundary data that g's own values do not determine. `parameters` has the
        values of the PDE's parameters. The solution is differentiable in both.

        With `tol`, initial values whose error estimate exceeds it are solved again by marching;
        `Solution.marched` lists them. `steps` and `integrator` ("rk4" or "euler") replace the ones
        chosen in training, and `device` the operator's own.

        Most of an encoder's solve for members of its family goes into the checks that flag them.
        With `check=False` those wait until the solution's `flagged` is read, and only values
        outside their ranges get a warning. Any other solve is always checked, and so is a
        density's, and one with `tol`, `steps` or `integrator`.
        """
        _checks.instance("check", check, bool, "True or False")
        reduced = self._reduced if device is None else self._on(_checks.device(device))
        usual = tol is None and steps is None and integrator is None
        steps = None if steps is None else _checks.integer("steps", steps, 1, MOST_STEPS)
        tol = None if tol is None else _checks.positive("tol", tol)
        integrator = _checks.choice("integrator", integrator or reduced.integrator, INTEGRATORS)
        request = read_request(self.problem, g, theta, coefficients, parameters)
        with no_gradients():
            batch = reduced.solve(request, steps, integrator)
            if check or not (usual and reduced.chart.encodes(request)) or reduced.chart.guess:
                batch.checked()
            if tol is not None:
                batch = _march_doubtful(reduced, request, batch, tol, progress)
        batch.warn(REMEDIES | marching.REMEDIES)
        return Solution(self.problem, batch)

    @entry_point
    def to_module(self, *, gradient: bool = False, field: str | None = None) -> torch.nn.Module:
        """Returns the operator of a `Family` as a plain torch module, which `torch.export`,
        `torch.compile`, `torch.vmap` and the export to ONNX all take.

        `module(x, t, values)` gives u [N] at the points x [N,d] and the times t [N], and with
        `gradient` also ∇u [N,d]. `values` is [K] or [N,K], in the order of `module.names`, whose
        `module.ranges` are those of training. It makes none of a solve's checks. For a system,
        `field` names the field.
        """
        _checks.instance("gradient", gradient, bool, "True or False")
        reduced = ReducedModel.unpack(*self._reduced.pack(), self.problem, torch.device("cpu"))
        return operator_module(reduced.frozen(), component(self.problem, field), gradient)

    @entry_point
    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a safetensors file, atomically. `load` opens it on any device."""
        container.write(Path(path), "operator", *self._reduced.pack())


def _march_doubtful(
    reduced: ReducedModel, request: Request, batch: Batch, tol: float, progress: bool
) -> Batch:
    """Returns the batch with those members marched whose estimate exceeds tol."""
    redo = batch.exceeds(tol)
    shared = {reason: found for reason, found in batch.faults.items() if reason != ELSEWHERE}
    redo[list(set().union(*shared.values()))] = False  # marching would have those faults too
    if not redo.any():
        return batch
    parts = [part.only(kept) for part in batch.parts if (kept := ~redo[part.members]).any()]
    flagged = {n: reason for n, reason in batch.flagged.items() if not redo[n]}
    problem, count = reduced.problem, marching.marching_points(batch.dynamics.assembly.model)
    dynamics = dynamics_of(problem, batch.dynamics.assembly.model, batch.dynamics.measure)
    faults = {r: left for r, found in batch.faults.items() if (left := found & flagged.keys())}
    mended = Batch(batch.dynamics, parts, batch.mu, batch.single, flagged, batch.retrace, faults)
    mended.g = batch.g
    collocation = Collocation(problem, reduced.collocation.seed, batch.mu.device, count, dynamics)
    members, method = redo.nonzero()[:, 0], marching.Method()
    method = method._replace(tolerance=min(method.tolerance, _MARCHING_SHARE * tol))
    initial = collocation.evaluate(request).members(members)
    marching.march_into(mended, members, collocation, request, initial, method, progress)
    mended.flag({marching.SHORT: mended.exceeds(tol)})
    mended.flag_doubtful()
    return mended


@entry_point
def _unpack(*arguments: Any) -> Operator:
    return Operator(ReducedModel.unpack(*arguments))


@entry_point
def load(
    path: str | os.PathLike[str], *, problem: Problem | None = None, device: Any = "cpu"
) -> Operator:
    """Opens a file from `Operator.save`. No code is read from it.

    So give the `problem` again if its model is a module; and also if its PDE is a Python function
    and you want error estimates or marching.
    """
    target = _checks.device(device)
    tensors, content, _ = container.read(Path(path), "operator")
    if problem is None:
        problem = rebuild(content["problem"], path)
    else:
        check_problem(problem)
        _check_trained_on(content, problem, path)
    return _unpack(tensors, content, problem, target)


def _check_trained_on(content: Mapping[str, Any], problem: Problem, source: object) -> None:
    bound_to_family = dynamics_of(problem).first_parameter or content.get("chart") == "encoder"
    free = {"growth_rate": None} | ({} if bound_to_family else {"family": None})
    advice = "pass the problem that it was trained on"
    check_same(content["problem"] | free, describe(problem) | free, source, advice)
    stored, ours = content["fingerprint"], fingerprint(problem, family=False)
    check_same({"fingerprint": stored}, {"fingerprint": ours}, source, advice)


def packed_for(start: Any, problem: Problem) -> container.Packed:
    """Returns what a file would hold of an operator, which must be one of that problem."""
    _checks.instance("start", start, Operator, "an Operator, from pc.train or pc.load")
    tensors, content = start._reduced.pack()
    _check_trained_on(content, problem, "the operator to start from")
    return tensors, content
