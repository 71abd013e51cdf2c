"""The residual R, whose norm the solvers minimise and the error estimate measures."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._expressions import graph
from .._expressions.graph import Node
from .._expressions.means import Mean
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


Read = Callable[[Tensor, Sequence[Need]], Values]  # the needs [B,N] of B members, at any points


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
    # If it reads the fields at other points: gives those means, from a reader and any θ.
    means: Callable[[Read, Inputs, Tensor | None], Tensor] | None = None

    def completed(
        self, inputs: Inputs, count: int, read: Read, theta: Tensor | None = None
    ) -> Inputs:
        """Returns the inputs of so many members with its means, which get no gradient. So a loss's
        gradient is linear in their noise, and has no bias from it."""
        if self.means is None or inputs.given is not None:
            return inputs
        with torch.no_grad():
            return inputs._replace(given=self.means(read, inputs.for_rows(count), theta))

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

        return self if set(factors) == {1} else replace(self, evaluate=evaluate, rows=rows)


def by_mean(means: Sequence[Mean], found: Tensor | None, like: Tensor) -> dict[Any, Tensor]:
    """Returns the rows of `found` [B,J,N] by their means. A probe of F has none, and gets 0."""
    if found is None or not means:
        return {mean: like.new_zeros(()) for mean in means}
    return dict(zip(means, found.unbind(1), strict=True))


@functools.lru_cache(maxsize=64)
def evolution_residual(
    equations: Equations, labels: tuple[str, ...], means: tuple[Mean, ...] = ()
) -> Residual:
    """Returns the residual u_t - F, for an F that reads the scalars with those labels, and those
    means as the given values."""

    def evaluate(values: Values, rates: Tensor | None, inputs: Inputs) -> Tensor:
        assert rates is not None and inputs.scalars is not None
        t, given = inputs.scalars[:, :1], by_label(list(labels), inputs.scalars[:, 1:])
        given |= by_mean(means, inputs.given, t)
        pairs = zip(rates.unbind(1), equations.evaluate(values, inputs.x, t, given), strict=True)
        return torch.stack([rate - part for rate, part in pairs], 1)

    def rows() -> list[Node] | None:
        if equations.roots is None:
            return None
        roots = graph.substitute(equations.roots, as_given) if means else equations.roots
        return [graph.subtract(graph.leaf("rate", k), f) for k, f in enumerate(roots)]

    def as_given(node: Node) -> Node | None:
        is_mean = graph.is_leaf(node, "mean")
        return graph.leaf("given", means.index(node.data[1])) if is_mean else None

    return Residual(equations.needs, labels, evaluate, rows)


@functools.cache
def misfit(fields: int) -> Residual:
    """Returns the residual u - g, for given values of g."""
    needs = tuple((k, VALUE) for k in range(fields))

    def evaluate(values: Values, rates: Tensor | None, inputs: Inputs) -> Tensor:
        return torch.stack([values[need] for need in needs], 1).sub(inputs.given)  # type: ignore[arg-type]

    rows = [graph.subtract(graph.leaf("field", n), graph.leaf("given", n[0])) for n in needs]
    return Residual(needs, (), evaluate, lambda: rows)
