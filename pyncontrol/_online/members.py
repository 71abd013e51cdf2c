"""An encoder's solve for members of its family, which need no fit.

Their values say all, so nothing else is found until it is asked for. On the CPU the rollout, the
checks, the read-out and its first derivatives are native. The rest takes a `Batch`.
"""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._equations.ranges import by_label
from .._equations.value_table import Rows, ValueTable
from .._problem.request import Request, read_request
from .._runtime import differentiable_entry_point, entry_point, no_gradients
from ..kernels._native import simd_level
from .batch import DOUBTFUL, Batch, warn_of
from .native_gradient import NativeValues, Reading
from .native_solver import NativeSolver, Rollouts, is_native
from .reduced import REMEDIES, ReducedModel
from .triage import Triage, formula_for


class MemberSolver:
    """What all such solves of one operator share, at the present SIMD level."""

    @entry_point
    def __init__(self, reduced: ReducedModel) -> None:
        self.reduced = reduced
        self.table = ValueTable(reduced.dynamics.family, reduced.dynamics.parameters)
        self.native = (
            NativeSolver(reduced, self.table.labels, simd_level()) if is_native(reduced) else None
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return MemberSolver, (self.reduced,)

    @functools.cached_property
    @entry_point
    def triage(self) -> Triage | None:
        if self.native and self.native.takes_float32 and (found := formula_for(self.reduced)):
            return Triage(self.reduced, found, self.native, self.table.labels)
        return None

    def members(self, request: Request) -> "Members | None":
        """If those are what it asks for."""
        single = request.by_coefficients and request.batch is None
        if not (found := request.is_member and self.table.gather(request.stated, single)):
            return None
        return Members(self, found[0], found[1] if request.differentiable else None)

    def request(self, values: np.ndarray) -> Request:
        return read_request(self.reduced.problem, None, None, *self.table.named(values))


class Members:
    """`tracked` is the matrix of their values, if a gradient is wanted in any."""

    known_flags: dict[int, str] | None = None

    def __init__(self, solver: MemberSolver, rows: Rows, tracked: Tensor | None = None) -> None:
        self._solver, self._rows, self._tracked = solver, rows, tracked
        self.count, self.single = len(rows.values), rows.single
        self.dynamics, self.differentiable = solver.reduced.dynamics, tracked is not None
        self.native = solver.native and Rollouts(solver.native, rows.values, rows.single)

    def __reduce__(self) -> tuple[Any, ...]:
        return Members, (self._solver, self._rows), {"known_flags": self.known_flags}

    def _request(self) -> Request:
        found = self._solver.request(self._rows.values)
        return found._replace(batch=None if self.single else self.count)

    @entry_point
    def _unchecked(self, tracked: Tensor | None) -> Batch:
        request = self._request()
        if tracked is not None:
            with torch.enable_grad():
                stated = by_label(self._solver.table.labels, tracked)
            request = request._replace(stated=stated, differentiable=True)
        return self._solver.reduced.solve_unchecked(request)

    @functools.cached_property
    def unchecked(self) -> Batch:
        """It has derivatives of every order, but no estimates."""
        return self._unchecked(self._tracked)

    @functools.cached_property
    @entry_point
    def checked(self) -> Batch:
        return self._solver.reduced.checked(self._request())

    def native_values(self, x: Tensor, t: float, field: int) -> Tensor:
        """[B,N], or [N] for a single member, at contiguous points on the CPU."""
        assert self.native
        if not (torch.is_grad_enabled() and (self.differentiable or x.requires_grad)):
            return self.native.values(x, t, field)

        @differentiable_entry_point
        def traced(values: Tensor, x: Tensor) -> Tensor:
            batch = self._unchecked(values) if self.differentiable else self.unchecked
            return batch.differentiable_values(x, t, field, None)[0 if self.single else slice(None)]

        values = torch.from_numpy(self._rows.values) if self._tracked is None else self._tracked
        return NativeValues.apply(values, x, Reading(self.native, t, field, traced))

    @property
    def flagged(self) -> dict[int, str]:
        if self.known_flags is None:
            self.known_flags = self._flags()
        return self.known_flags

    def _flags(self) -> dict[int, str]:
        solver, (values, _, inside) = self._solver, self._rows
        if not (self.native and solver.triage):
            return self.checked.flagged
        sorted_out = solver.triage.sort(self.native.knots(torch.float32))
        if sorted_out is None and inside:
            return {}
        unsure, doubtful = sorted_out or np.zeros((2, self.count), bool)
        flags = dict.fromkeys(doubtful.nonzero()[0].tolist(), DOUBTFUL)
        return flags | self._flags_among(unsure | ~solver.table.inside(values).all(1))

    def _flags_among(self, chosen: np.ndarray) -> dict[int, str]:
        if not chosen.any():
            return {}
        chosen[chosen.argmin()] = True  # another one too: a batch with no finite g is an error
        if chosen.all():
            return self.checked.flagged
        with no_gradients():
            found = self._solver.reduced.checked(self._solver.request(self._rows.values[chosen]))
        numbers = chosen.nonzero()[0].tolist()
        return {numbers[n]: reason for n, reason in found.flagged.items()}

    def warn(self, check: bool) -> None:
        """Of all flags; or unless `check`, only of values outside their ranges."""
        if check and self.flagged:
            warn_of(self.flagged, REMEDIES)
        elif not self._rows.inside:
            self.unchecked.warn({})

    def excludes(self, x: Tensor, t: float) -> Tensor:
        return self.dynamics.measure.excludes(x, t / self.dynamics.horizon)
