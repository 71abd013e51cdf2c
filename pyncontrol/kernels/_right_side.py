"""F within a call of `gram` or `residual`."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._backend.native import Spec
from .._equations.pde import PDE, bind, check_plain, check_result, parameters_of
from .._equations.ranges import Columns, columns
from .._equations.residual import Inputs, evolution_residual
from .._forms import Values
from ._arguments import Arguments
from ._compiled import Targets

EVERY = slice(None)
Work = Callable[[slice, slice], Sequence[Tensor]]  # on some members and some points


class _RightSide:
    """A call's F, with its times and parameters."""

    def __init__(self, call: Arguments, pde: PDE, t: Any, parameters: Any) -> None:
        self.call, self.equations, batch = call, bind(pde, call.backend.model), len(call.theta)
        check_plain(pde, self.equations)
        if not call.x.shape[-2]:
            raise ValueError("x has no points to take a mean over")
        if t is None and self.equations.uses_time:
            raise ValueError("this PDE depends on time, so the kernel needs t=")
        self.t = None if t is None else _checks.tensor("t", t)
        if self.t is not None and self.t.shape not in ((), (batch,)):
            found = list(self.t.shape)
            raise ValueError(f"t must be a number or one per theta, but has shape {found}")
        self.parameters = {}
        if parameters is not None or parameters_of(pde):
            given, count = parameters_of(pde).read(parameters)
            if count not in (None, 1, batch):
                raise ValueError(f"the parameters have {count} values, but theta has {batch}")
            self.parameters = columns(given)
        self.needs, self.inputs = self.equations.needs, [self.t, *self.parameters.values()]
        self.formula = call.backend.formula(self.equations, call.theta)

    def _inputs_of(self, members: slice, x: Tensor) -> tuple[Tensor, Columns]:
        batch = len(self.call.theta)
        t = (x.new_zeros(()) if self.t is None else self.t.to(x)).expand(batch)[members, None]
        return t, {name: p.to(x).expand(batch, 1)[members] for name, p in self.parameters.items()}

    def for_loss(self) -> tuple[Spec, Inputs] | None:
        """Returns the loss kernel's call for Jv - F, if it can take F."""
        call, residual = self.call, evolution_residual(self.equations, tuple(self.parameters))
        if not (spec := call.backend.fused(residual, call.theta)):
            return None
        if not (self.equations.uses_time or self.parameters):
            return spec, Inputs(call.x)
        t, given = self._inputs_of(EVERY, call.x)
        return spec, Inputs(call.x, torch.cat([t, *given.values()], 1))

    def __call__(self, values: Values, x: Tensor, members: slice) -> list[Tensor]:
        """Returns F [B,N] for each field."""
        t, given = self._inputs_of(members, x)
        parts = self.equations.evaluate(values, x, t, given)
        return [part.expand(len(t), x.shape[-2]) for part in parts]

    def summed(self, work: Work) -> list[Tensor]:
        """Returns the means of work(members, points), in blocks whose temporaries stay small."""
        call, count = self.call, self.call.x.shape[-2]
        rows, runs = call.backend.blocks(call.theta, count, len(self.needs) + 2)
        if len(rows) <= 1 and len(runs) == 1:
            return list(work(EVERY, EVERY))
        totals: list[Tensor] = []
        for members, points in itertools.product(rows, runs):
            parts = work(members, points)
            totals = totals or [p.new_zeros(len(call.theta), *p.shape[1:]) for p in parts]
            for total, part in zip(totals, parts, strict=True):
                total[members] += part * ((points.stop - points.start) / count)
        return totals


class _GivenValues:
    """The same, from F's values at all of a call's points."""

    needs, formula = (), None

    def __init__(self, call: Arguments, targets: Targets) -> None:
        shape = call.theta.shape[0], call.x.shape[-2]
        self.inputs = [check_result(part, call.x, shape).expand(shape) for part in targets]

    def for_loss(self) -> None:
        return None

    def __call__(self, values: Values, x: Tensor, members: slice) -> list[Tensor]:
        return [part.to(x) for part in self.inputs]

    def summed(self, work: Work) -> list[Tensor]:
        return list(work(EVERY, EVERY))


RightSide = _RightSide | _GivenValues


def right_side(call: Arguments, pde: PDE | Targets, t: Any, parameters: Any) -> RightSide:
    if isinstance(pde, Targets):
        return _GivenValues(call, pde)
    return _RightSide(call, pde, t, parameters)
