"""Random values for every leaf of an expression, to test it numerically."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._expressions import graph
from ..._expressions.graph import Node
from ..._expressions.program import Program
from ..._models.base import Model
from ..._runtime import generator

Leaf = tuple[str, Any]
_COUNT = 2048


class Probes:
    """x is in the domain, t within the horizon, each coefficient in its range, and fields
    normal."""

    def __init__(
        self, model: Model, horizon: float, ends: Mapping[str, tuple[float, float]]
    ) -> None:
        self._ends = {("coefficient", label): pair for label, pair in ends.items()}
        self._ends["t", None] = 0, horizon  # type: ignore[index]
        self._x = model.domain.measure(None).points(_COUNT, 0).x

    def value(self, leaf: Leaf) -> Tensor:
        if leaf[0] == "x":
            return self._x[:, leaf[1]]
        values, rng = torch.empty_like(self._x[:, 0]), generator(0, repr(leaf))
        if leaf in self._ends:
            return values.uniform_(*self._ends[leaf], generator=rng)
        return values.normal_(generator=rng)

    def of(self, roots: Sequence[Node]) -> dict[Leaf, Tensor]:
        """Returns values [N] for each leaf of the roots."""
        return {n.data: self.value(n.data) for n in graph.nodes(roots) if n.op == "leaf"}

    def evaluate(self, root: Node, values: Mapping[Leaf, Tensor]) -> Tensor:
        """Evaluates the root for values that broadcast against one another."""
        like = self._x.new_zeros(torch.broadcast_shapes((1,), *(v.shape for v in values.values())))
        given: dict[str, dict[Any, Tensor]] = {}
        for (kind, data), value in values.items():
            given.setdefault(kind, {})[data] = value
        axes = given.pop("x", {})
        columns = [axes.get(k, like.new_zeros(())) for k in range(self._x.shape[1])]
        x, t = torch.stack(torch.broadcast_tensors(*columns), -1), given.pop("t", {}).get(None)
        return Program([root])(x, t, **given)[0].expand_as(like)

    def largest(self, root: Node) -> float:
        """Returns the largest size, which is infinite if it is NaN anywhere."""
        if root.op == "number":
            return abs(root.data)
        return float(
            self.evaluate(root, self.of([root])).abs().nan_to_num(math.inf, math.inf).max()
        )
