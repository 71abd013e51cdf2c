"""Solutions as plain torch modules."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ... import _checks
from ..._domains.base import Domain
from ..._equations.pde import components_of
from ..._problem.problem import Problem
from ..batch import Batch
from ..curves import over_points_and_members
from .tracing import traced


class SolutionModule(torch.nn.Module):
    """u(x, t) for x [N,d] and t [N]. It works in the precision of its buffers, and answers in x's.
    Outside the horizon it gives NaN."""

    _like: Tensor

    def __init__(self, graph: torch.nn.Module, dim: int) -> None:
        super().__init__()
        self.at_points, self.dim = graph, dim
        self.names: tuple[str, ...] = ()
        self.ranges: tuple[tuple[float, float], ...] = ()
        self.register_buffer("_like", torch.zeros((), dtype=torch.float64))

    def _evaluate(self, x: Tensor, t: Tensor, values: Tensor | None) -> list[Tensor]:
        return self.at_points(x, t)

    def forward(self, x: Tensor, t: Tensor | float, values: Tensor | None = None) -> Any:
        if x.ndim != 2 or x.shape[1] != self.dim:
            raise ValueError(f"x must have shape [N, {self.dim}], but has {list(x.shape)}")
        shape = (0,) if values is None else values.shape
        if len(shape) not in (1, 2) or shape[-1] != len(self.names):
            raise ValueError(f"values must be [K] or [N,K], in the order of the names {self.names}")
        like = self._like
        t = t.to(like) if isinstance(t, Tensor) else like + t
        if t.ndim > 1:
            raise ValueError(f"t must have shape [N], but has {list(t.shape)}")
        given = None if values is None else values.to(like)
        found = self._evaluate(x.to(like), t.expand(x.shape[0]), given)
        results = tuple(own.to(x.dtype) if x.is_floating_point() else own for own in found)
        return results if len(results) > 1 else results[0]


def component(problem: Problem, field: str | None) -> int:
    """Returns the number of a real field, or of a part of a complex one."""
    names = components_of(problem.pde)
    if field is None and problem.pde.fields[0] not in names:
        raise ValueError(f"a module's values are real, so name a part, as field={names[0]!r}")
    return 0 if field is None else names.index(_checks.choice("field", field, names))


def with_gradient(value: Callable[..., Tensor], gradient: bool) -> Callable[..., Sequence[Tensor]]:
    """Returns a function that gives the value, and if asked its gradient in the first argument."""
    both = torch.func.grad_and_value(value)
    return lambda *inputs: both(*inputs)[::-1] if gradient else [value(*inputs)]


def example_point(domain: Domain, like: Tensor) -> tuple[Tensor, Tensor]:
    return domain.measure(None).points(1, 0, like.device).x[0], like.new_zeros(())


def solution_module(batch: Batch, field: int, gradient: bool) -> SolutionModule:
    answers, order, domain = batch.answers(field, False), batch.order, batch.dynamics.model.domain

    def results(x: Tensor, t: Tensor) -> list[Tensor]:
        parts = [
            over_points_and_members(with_gradient(own, gradient))(x, t, *rest)
            for own, *rest in answers
        ]
        columns = map(torch.cat, zip(*parts, strict=True))
        return [own[0] if batch.single else own.index_select(0, order) for own in columns]

    graph = traced(results, example_point(domain, batch.mu), (True, True))
    precise = any(part.trajectory.precision == torch.float64 for part in batch.parts)
    return SolutionModule(graph, domain.dim).to(
        batch.mu.device, torch.float64 if precise else torch.float32
    )
