"""The answer, for one initial value or a batch."""

import functools
import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks, _forms
from .._box import points_inside
from .._files.results import write_results
from .._posing.problem import Problem
from .._runtime import entry_point, warn
from .estimate import Estimate, gauge
from .euler_term import euler_term
from .integrators import Velocity
from .paths import ChartPath, Path

POOR_FIT = 0.05
_GROUP = 128  # members estimated together
_CHUNK = 1 << 14  # points evaluated together


class Part(NamedTuple):
    """Some of a solution's members, and the path that holds them."""

    members: Tensor
    path: Path
    fit_error: Tensor  # absolute
    field: Velocity | None = None  # None if they were marched


class Solution:
    """u(x, t), from `Operator.solve` or `march`."""

    def __init__(
        self,
        problem: Problem,
        parts: list[Part],
        coefficients: Tensor,
        single: bool,
        flagged: dict[int, str],
    ) -> None:
        self._parts, self._coefficients, self._single = parts, coefficients, single
        self.problem = problem
        self.flagged = dict(sorted(flagged.items()))
        """Why each doubtful initial value is so, by its index."""
        self.marched = tuple(sorted(int(p.members[0]) for p in parts if p.field is None))
        """The indices of the initial values that were solved by marching."""

    def __repr__(self) -> str:
        return f"Solution({len(self._coefficients)} initial value(s), {len(self.flagged)} flagged)"

    def _shaped(self, values: Tensor) -> Tensor:
        return values[0] if self._single else values

    @entry_point
    def __call__(self, x: Any, t: Any, *, field: str | None = None) -> Tensor:
        """The values [N] or [B,N] at points x [N,d] in the box and one time t, in x's dtype and on
        its device. For a system, `field` names the field; by default it is the first."""
        names, dynamics = self.problem.pde.fields, self.problem._dynamics
        k = 0 if field is None else names.index(_checks.choice("field", field, names))
        given, time = points_inside(self.problem.model.box, "x", x), self.problem._time(t)
        points, need = given.to(self._coefficients), (k, _forms.VALUE)
        result = given.new_empty(len(self._coefficients), len(given))
        for start in range(0, len(points), _CHUNK):
            chunk = points[start : start + _CHUNK]
            for members, path, *_ in self._parts:
                values = path.on(chunk, [need])[0](time)[need]
                if dynamics.boundary:
                    now = chunk.new_full((len(members),), time)
                    values = (
                        values
                        + dynamics.boundary.value(chunk, now, self._coefficients[members])[:, k]
                    )
                result[members.to(result.device), start : start + _CHUNK] = values.to(result)
        return self._shaped(result)

    @property
    def estimate_kind(self) -> str:
        """Is "bound" if the growth rate is known; else "indicator", with that rate taken as 0."""
        return (
            "bound" if gauge(self.problem, self._coefficients.device).growth.known else "indicator"
        )

    @functools.cached_property
    def _estimates(self) -> list[tuple[Tensor, Estimate]]:
        known, found = self._coefficients, []
        for members, path, fit_error, _ in self._parts:
            for rows in torch.arange(len(members), device=known.device).split(_GROUP):
                group = path.members(rows), fit_error[rows], known[members[rows]]
                found.append((members[rows], Estimate(gauge(self.problem, known.device), *group)))
        return found

    def _estimate(self, t: float) -> Tensor:
        result = self._coefficients.new_empty(len(self._coefficients))
        for members, estimate in self._estimates:
            result[members] = estimate.relative(t)
        return result

    def _worst_estimate(self) -> Tensor:
        return torch.stack([self._estimate(t) for t in self.problem._times(None)]).amax(0)

    @entry_point
    def error_estimate(self, t: Any) -> Tensor:
        """The relative L2 error at time t for each initial value, with no reference solution.

        See `estimate_kind`. It covers all fields together, and is computed on first use. Above 1
        it says only that the answer cannot be trusted.
        """
        return self._shaped(self._estimate(self.problem._time(t)))

    @entry_point
    def euler_term(self, t: Any, step: float | None = None) -> Tensor:
        """The paper's bound on the absolute error that Euler steps of this size would add.

        `step` is by default the rollout's own. It is NaN for a marched initial value, which has no
        control field. `error_estimate` already covers the steps that were taken.
        """
        time, box = self.problem._time(t), self.problem.model.box
        volume = math.prod(b - a for a, b in zip(box.lower, box.upper, strict=True))
        result = self._coefficients.new_full((len(self._coefficients),), math.nan)
        for members, path, _, field in self._parts:
            if field and isinstance(path, ChartPath):
                h = path.times[1] if step is None else _checks.positive("step", step)
                known = self._coefficients[members]
                result[members] = euler_term(field, path, known, volume, time, h)
        return self._shaped(result)

    def save(
        self, path: str | os.PathLike[str], x: Any, times: Sequence[float] | None = None
    ) -> None:
        """Writes every field's values at the points and times to a .npz or .csv file."""
        write_results(self, path, x, self.problem._times(times))

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        times: Sequence[float] | None = None,
        index: int = 0,
        field: str | None = None,
        exact: Any = None,
    ) -> Any:
        """Draws initial value `index`: lines in 1-D, and above that slices in (x1, x2) through the
        box's centre. `exact(x, t)` adds that solution and the error. Returns the matplotlib
        figure, after saving it to `path` if there is one."""
        from .._plots import plot_solution

        return plot_solution(self, path, self.problem._times(times), index, field, exact)

    def _warn(self, remedies: dict[str, str]) -> None:
        for reason, remedy in remedies.items():
            if members := [n for n, found in self.flagged.items() if reason in found]:
                warn(f"{_checks.listing(members)}: {reason}. {remedy}")


def flags(conditions: dict[str, Tensor]) -> dict[int, str]:
    """For each member, the reasons whose condition [B] holds."""
    found: dict[int, list[str]] = {}
    for reason, holds in conditions.items():
        for member in holds.nonzero()[:, 0].tolist():
            found.setdefault(member, []).append(reason)
    return {member: "; ".join(reasons) for member, reasons in found.items()}
