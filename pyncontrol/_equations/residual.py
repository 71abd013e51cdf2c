"""The residual R, whose norm the solvers minimise and the error estimate measures."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._expressions import graph
from .._expressions.graph import Node
from .._forms import VALUE, Need, Values
from .pde import Equations
from .ranges import by_label

_NUDGE = 0.4  # a difference takes this power of the rounding error, relative to the fields


class Inputs(NamedTuple):
    """What a residual reads besides the fields, for B members."""

    x: Tensor  # [N,d] or [B,N,d]; for moments also [S,N,d], each set for B/S members in a row
    scalars: Tensor | None = None  # [B,1+C]: the time, and then the residual's `labels`
    given: Tensor | None = None  # [B,K,N]: values at the points

    def for_rows(self, count: int) -> "Inputs":
        """Returns the inputs with one set of points for all of so many members, or one for each."""
        x = self.x
        if x.ndim == 3 and len(x) != count:
            x = x[0] if len(x) == 1 else x.repeat_interleave(count // len(x), 0)
        return self._replace(x=x)


@dataclass(frozen=True, eq=False)
class Residual:
    """It has one row for each field, and reads the fields, their time derivatives and `Inputs`.

    `evaluate` gives the rows [B,K,N] from the values of the `needs`, the time derivatives [B,K,N]
    and the inputs. `rows` gives the same as graphs, or None if they are known only as a Python
    function. Besides those of an expression, their leaves are ("rate", k) and ("given", k).
    """

    needs: tuple[Need, ...]
    labels: Sequence[str]
    evaluate: Callable[[Values, Tensor | None, Inputs], Tensor]
    rows: Callable[[], Sequence[Node] | None]

    def moments(
        self, values: Values, rates: Tensor | None, inputs: Inputs, marks: Tensor
    ) -> Tensor:
        """Returns sums [B,2G+1] over the points: of |R|² on each group that `marks` [G,N] has, then
        of |R|⁴ on each, and last of -R·(∂R/∂u)R, by which the terms in u magnify an error."""
        rows = self.evaluate(values, rates, inputs)
        squares, reaction = rows.square().sum(1), torch.zeros_like(rows[:, 0, 0])
        if rates is not None:  # by a difference along R, as a user's F need have no derivative
            fields = torch.stack([values[k, VALUE] for k in range(rows.shape[1])], 1)
            numbers, sizes = torch.finfo(rows.dtype), squares.sum(1).sqrt()
            nudge = numbers.eps**_NUDGE
            steps = nudge * (fields.norm(dim=(1, 2)) / sizes.clamp_min(numbers.tiny)).clamp_min(
                nudge
            )
            moved = fields + steps[:, None, None] * rows
            nudged = {(k, VALUE): part for k, part in enumerate(moved.unbind(1))}
            change = rows - self.evaluate(values | nudged, rates, inputs)
            reaction = (change * rows).sum((1, 2)) / steps
        return torch.column_stack([squares @ marks.T, squares.square() @ marks.T, reaction])

    def scaled(self, factors: Sequence[float]) -> "Residual":
        """Returns the residual with each row multiplied by its factor."""

        def evaluate(values: Values, rates: Tensor | None, inputs: Inputs) -> Tensor:
            rows = self.evaluate(values, rates, inputs).unbind(1)
            return torch.stack([c * row for c, row in zip(factors, rows, strict=True)], 1)

        def rows() -> list[Node] | None:
            own = self.rows()
            return (
                None
                if own is None
                else [graph.combine([p]) for p in zip(factors, own, strict=True)]
            )

        return self if set(factors) == {1} else Residual(self.needs, self.labels, evaluate, rows)


@functools.lru_cache(maxsize=64)
def evolution_residual(equations: Equations, labels: tuple[str, ...]) -> Residual:
    """Returns the residual u_t - F, for an F that reads the scalars with those labels."""

    def evaluate(values: Values, rates: Tensor | None, inputs: Inputs) -> Tensor:
        assert rates is not None and inputs.scalars is not None
        t, given = inputs.scalars[:, :1], by_label(list(labels), inputs.scalars[:, 1:])
        pairs = zip(rates.unbind(1), equations.evaluate(values, inputs.x, t, given), strict=True)
        return torch.stack([rate - part for rate, part in pairs], 1)

    def rows() -> list[Node] | None:
        if equations.roots is None:
            return None
        return [graph.subtract(graph.leaf("rate", k), f) for k, f in enumerate(equations.roots)]

    return Residual(equations.needs, labels, evaluate, rows)


@functools.cache
def misfit(fields: int) -> Residual:
    """Returns the residual u - g, for given values of g."""
    needs = tuple((k, VALUE) for k in range(fields))

    def evaluate(values: Values, rates: Tensor | None, inputs: Inputs) -> Tensor:
        return torch.stack([values[need] for need in needs], 1).sub(inputs.given)  # type: ignore[arg-type]

    rows = [graph.subtract(graph.leaf("field", n), graph.leaf("given", n[0])) for n in needs]
    return Residual(needs, (), evaluate, lambda: rows)
