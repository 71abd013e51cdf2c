"""The trained solution operator."""

import os
from typing import Any

import torch

from .. import _checks
from .._posing.initial import Initial, Reader
from .._posing.problem import Problem
from .._runtime import entry_point
from . import marching
from .chart import Chart
from .field import ControlField
from .fitter import Fitter
from .integrators import INTEGRATORS, ROUGH, Velocity, roll_out
from .paths import ChartPath
from .region import Region
from .solution import POOR_FIT, Part, Solution, flags

_POOR, _OUTSIDE = "the fit is poor", "the trajectory leaves the trained region"
_BROKE, _STIFF = "the rollout turned NaN", "the rollout is too stiff for its steps"
_MARCH = "Pass tol= to solve these again by marching, or train on a family that covers them."
_REMEDIES = {
    _POOR: f"Its error is over {POOR_FIT:.0%} from the start. {_MARCH}",
    _OUTSIDE: _MARCH,
    _BROKE: f"Check that g is finite. {_MARCH}",
    _STIFF: "Pass more steps=, or tol= to solve these again by marching.",
}
_REFINEMENTS = (1, 4, 16)
_GROUP = 1024  # members rolled out together


class Operator:
    """Maps initial values to solutions. It comes from `train` or `load`."""

    def __init__(
        self,
        problem: Problem,
        chart: Chart,
        field: ControlField,
        region: Region,
        steps: int,
        integrator: str,
        seed: int,
    ) -> None:
        self.problem = problem
        self.history: list[dict[str, float]] = []
        """The "step", "loss" and "validation" loss after each round of training."""
        self._chart, self._field, self._region = chart, field, region
        self._steps, self._integrator, self._seed = steps, integrator, seed
        self._fitter = Fitter(Reader(problem, seed, chart.anchor.device), chart, seed)
        self._fingerprint: list[float] = []  # of F, kept from a file that cannot hold F itself
        self._copies: dict[torch.device, Operator] = {}

    def __repr__(self) -> str:
        chart = f"{'full' if self._chart.full else 'head'} chart of {self._chart.size}"
        return f"Operator({self.problem.pde}, {self.problem.model}, {chart})"

    def __reduce__(self) -> tuple[Any, ...]:
        from .._files.operators import pack, unpack

        return unpack, (*pack(self), self.problem, self._chart.anchor.device)

    def _on(self, device: torch.device) -> "Operator":
        if device == self._chart.anchor.device:
            return self
        if device not in self._copies:
            rebuild, arguments = self.__reduce__()
            self._copies[device] = rebuild(*arguments[:-1], device)
        return self._copies[device]

    def _velocity(self) -> Velocity:
        return self._field.fitted if self._field.network_is_zero() else self._field

    @entry_point
    def solve(
        self,
        g: Any = None,
        *,
        theta: Any = None,
        coefficients: Any = None,
        tol: float | None = None,
        steps: int | None = None,
        integrator: str | None = None,
        device: Any = None,
        progress: bool = True,
    ) -> Solution:
        """Fits each initial value and rolls it out along the control field.

        g is a function from x [N,d] to [N] or [B,N], an expression, `Samples` or a data file; for a
        system, a dict of those by field. Or give the parameters `theta`, [m] or [B,m].
        `coefficients` states those of the boundary data that g's own values do not determine.

        With `tol`, initial values whose error estimate exceeds it are solved again by marching;
        `Solution.marched` lists them. `steps` and `integrator` ("rk4" or "euler") replace the ones
        chosen in training, and `device` the operator's own.
        """
        steps = None if steps is None else _checks.integer("steps", steps, 1)
        integrator = _checks.choice("integrator", integrator or self._integrator, INTEGRATORS)
        tol = None if tol is None else _checks.positive("tol", tol)
        operator = self if device is None else self._on(_checks.device(device))
        initial = operator._fitter.read(g, theta, coefficients)
        solution = operator._roll_out(initial, steps, integrator)
        if tol is not None:
            solution = operator._mend(solution, (g, theta, coefficients), tol, progress)
        solution._warn(_REMEDIES | marching.REMEDIES)
        return solution

    def _roll_out(self, initial: Initial, steps: int | None, integrator: str) -> Solution:
        start, error = self._fitter.fit(initial)
        velocity, known, parts = self._velocity(), initial.coefficients, []
        roughness, outside = torch.zeros_like(error), torch.zeros_like(error, dtype=torch.bool)
        # Unless the user set the steps, members that they do not resolve go again with more.
        counts = (
            [steps]
            if steps
            else [self._steps * f for f in (_REFINEMENTS if integrator == "rk4" else [1])]
        )
        left = torch.arange(len(start), device=start.device)
        for count in counts:
            again = []
            for members in left.split(_GROUP):
                mine = known[members]
                rollout = roll_out(
                    velocity, start[members], mine, self.problem.horizon, count, integrator
                )
                states = torch.cat([rollout.states, mine.expand(count + 1, -1, -1)], 2)
                outside[members] = self._region.excludes(states).any(0)
                roughness[members] = rollout.roughness
                path = ChartPath(self.problem._dynamics, self._chart, rollout)
                retry = ~(rollout.roughness < 2 * ROUGH) & start[members].isfinite().all(1)
                if count != counts[-1] and retry.any():
                    again.append(members[retry])
                    members, path = members[~retry], path.members(~retry)
                if len(members):
                    parts.append(Part(members, path, error[members], velocity))
            if not again:
                break
            left = torch.cat(again)
        broke = ~roughness.isfinite()
        flagged = flags(
            {
                _POOR: error > POOR_FIT * initial.norm + 1e-150,
                _OUTSIDE: outside & ~broke,
                _STIFF: (roughness > (10 * ROUGH if integrator == "rk4" else 1)) & ~broke,
                _BROKE: broke,
            }
        )
        return Solution(self.problem, parts, known, initial.single, flagged)

    def _mend(
        self, solution: Solution, given: tuple[Any, ...], tol: float, progress: bool
    ) -> Solution:
        """Marches the members whose estimate exceeds tol."""
        problem, device = self.problem, self._chart.anchor.device
        redo = solution._worst_estimate() > tol
        if not redo.any():
            return solution
        reader = Reader(problem, self._seed, device, marching.marching_points(problem))
        indices, method = redo.nonzero()[:, 0], marching.Method(tolerance=min(1e-3, tol / 4))
        parts, flagged = marching.march_members(
            reader, reader.read(*given).members(indices), indices, method, self._seed, progress
        )
        for members, path, error, field in solution._parts:
            if (kept := ~redo[members]).any():
                parts.append(Part(members[kept], path.members(kept), error[kept], field))
        flagged |= {n: reason for n, reason in solution.flagged.items() if not redo[n]}
        mended = Solution(problem, parts, solution._coefficients, solution._single, flagged)
        for n in (mended._worst_estimate() > tol).nonzero()[:, 0].tolist():
            mended.flagged[n] = "; ".join(filter(None, [flagged.get(n), marching.SHORT]))
        return mended

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a safetensors file, atomically. `load` opens it on any device."""
        from .._files.operators import save

        save(self, path)
