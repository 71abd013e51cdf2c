"""The conditions that a model cannot meet exactly, as further rows of the residual.

Each row is a condition's gap at points of its side, divided by its gain on the domain's longest
wave. So it is about the error in u that it stands for.
"""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ... import _forms
from ..._domains.base import Domain
from ..._equations.ranges import by_label
from ..._expressions import graph
from ..._expressions.graph import Node
from ..._expressions.program import Program
from ..._forms import Need, Values
from .probes import Probes
from .sides import Place

_POINTS, _LEAST_POINTS = (1, 256, 1024), 32  # in all, by the dimension; and on each side


class Row(NamedTuple):
    place: Place | None  # None for a whole boundary
    gap: Node  # in the user's units
    field: int


def gain(root: Node, domain: Domain, probes: Probes) -> float:
    """Returns about how much an expression changes with a wave of the size 1 in the fields."""
    wave, sizes = math.pi / min(b - a for a, b in zip(domain.lower, domain.upper, strict=True)), {}
    for need in graph.leaves([root], "field"):
        slope = graph.partial(root, "field", need)
        size = float(probes.evaluate(slope, probes.of([slope])).abs().nanmedian())
        size *= math.hypot(*(weight for _, weight in need[1])) * wave ** _forms.order(need[1])
        size /= domain.dim**0.5 if graph.leaves([slope], "normal") else 1
        sizes[need] = size
    return math.hypot(*sizes.values())


def rates_of(rows: Sequence[Row], twins: Mapping[int, int], backwards: bool) -> Iterator[Row]:
    """Yields the time derivative of each row whose fields all have theirs among the fields."""
    rates, sign = {own: twin for twin, own in twins.items()}, -1.0 if backwards else 1.0
    for row in rows:
        needs = graph.leaves([row.gap], "field")
        if all(k in rates for k, _ in needs):
            slopes = (graph.partial(row.gap, "field", need) for need in needs)
            terms = map(
                graph.multiply, slopes, (graph.leaf("field", (rates[k], f)) for k, f in needs)
            )
            gap = graph.combine(
                [(sign, graph.partial(row.gap, "t")), *((1.0, term) for term in terms)]
            )
            yield Row(row.place, gap, rates[row.field])


def normalised(row: Row, domain: Domain, probes: Probes) -> Row:
    size = gain(row.gap, domain, probes)
    return row._replace(gap=graph.combine([(1 / size, row.gap)])) if 0 < size < math.inf else row


class Rows:
    """The rows of u_θ, for fields in those units and less the boundary `data`. `labels` name the
    columns of μ."""

    def __init__(
        self,
        rows: Sequence[Row],
        domain: Domain,
        units: Sequence[float],
        data: Sequence[Node] | None,
        labels: Sequence[str],
    ) -> None:
        def stated(node: Node) -> Node | None:
            if not graph.is_leaf(node, "field"):
                return None
            k, form = node.data[1]
            known = graph.form_of(data[k], form) if data else graph.ZERO
            return graph.combine([(units[k], node), (units[k], known)])

        gaps = graph.substitute([row.gap for row in rows], stated)
        pairs = zip(rows, gaps, strict=True)
        self._programs = [Program([graph.combine([(1 / units[r.field], gap)])]) for r, gap in pairs]
        self._rows, self._domain, self._labels = rows, domain, list(labels)
        self.needs: tuple[Need, ...] = tuple(
            graph.leaves([own.roots[0] for own in self._programs], "field")
        )

    @functools.lru_cache(maxsize=8)  # noqa: B019
    def points(self, seed: int, device: torch.device) -> Tensor:
        """Returns the points and then their outward normals, as [2,R,n,d] for the R rows."""
        domain, count = self._domain, _POINTS[min(self._domain.dim, len(_POINTS)) - 1]
        count = max(count // len(self._rows), _LEAST_POINTS if domain.dim > 1 else 1)
        count = 2 * count if domain.dim == 1 and not self._rows[0].place else count
        sides = {s.place: s for s in domain.sides(domain.measure(None).points(count, seed).x)}
        return torch.stack([torch.stack(sides[row.place][1:3]) for row in self._rows], 1).to(device)

    def misses(self, values: Values, points: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        """Returns the rows [B,R·n], from the needs [B,R·n] at such points, for the times t [B]."""
        given, found = by_label(self._labels, mu.to(points)), []
        for n, (program, x, normals) in enumerate(zip(self._programs, *points, strict=True)):
            own = {need: values[need][:, n * len(x) : (n + 1) * len(x)] for need in self.needs}
            leaves = {"field": own, "coefficient": given, "normal": dict(enumerate(normals.T))}
            found.append(program(x, t.to(x)[:, None], **leaves)[0].expand(len(t), len(x)))  # type: ignore[arg-type]
        return torch.cat(found, 1)

    def factors(self, values: Values, points: Tensor, t: Tensor, mu: Tensor) -> Values:
        """Returns the rows' derivatives in those values, point by point."""
        with torch.enable_grad():
            leaves = {need: values[need].detach().clone().requires_grad_() for need in self.needs}
            total = self.misses(leaves, points, t, mu).sum()
            slopes = torch.autograd.grad(total, [*leaves.values()], materialize_grads=True)
        return {need: slope.nan_to_num(0, 0, 0) for need, slope in zip(leaves, slopes, strict=True)}
