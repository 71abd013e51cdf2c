"""What sampled points cannot see in F, in the boundary data and in g. A residual misses it too, so
no error estimate holds for it."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from ... import _forms
from ..._domains.box import Box
from ..._equations.ranges import by_label, columns
from ..._expressions import graph
from ..._expressions.graph import Node
from ..._expressions.program import Program
from ..._models.base import Model
from ..._numerics.quadrature import Quadrature
from ..._runtime import generator
from ..conditions.interfaces import plane_of
from ..conditions.probes import Probes
from ..dynamics import Dynamics
from ..initial.collocation import enough_points
from ..initial.request import Request
from ..members import Expression, program_of
from .peaks import may_hide, missed_share
from .timeline import timeline_of

_MISSED = 0.01  # of a function's norm, that the points may miss
_MEMBERS, _GROUP = 8, 64  # values of μ that are tried; initial values that are searched together
_BISECTIONS = 40
_FAR, _CLOSE = 1e-3, 1e-5  # distances from a jump, along a segment
_MARK = graph.leaf("delta")
_PEAK = "has a pole, a narrow peak or a thin layer that the sampled points miss"


def _reads_fields(root: Node) -> bool:
    return any(graph.leaves([root], kind) for kind in ("field", "mean"))


def _coefficients(roots: Sequence[Node]) -> Iterator[Node]:
    """Yields the largest parts that are free of the fields; a divisor as its inverse."""
    free: dict[Node, bool] = {}
    for node in graph.nodes(roots):
        free[node] = not (node.op == "leaf" and _reads_fields(node)) and all(
            free[a] for a in node.args
        )
        for n, part in enumerate(node.args if not free[node] else ()):
            if free[part]:
                yield graph.divide(graph.ONE, part) if (node.op, n) == ("/", 1) else part
    yield from (root for root in roots if free[root])


def _crossing(root: Node, delta: Node, probes: Probes) -> bool | None:
    """Returns whether the delta's factor in the root stays too large towards the jump to cancel it,
    as that of (x·|x|)'' does. None if no two probes lie on different sides."""
    level = delta.args[0]
    (marked,) = graph.substitute([root], lambda n: _MARK if n is delta else None)
    factor = graph.partial(marked, *_MARK.data)
    values = probes.of([level, factor])
    above = probes.evaluate(level, values) > 0
    if not (crossed := above != above.roll(1)).any():
        return None
    pairs = {leaf: (v[crossed], v.roll(1)[crossed]) for leaf, v in values.items()}

    def at(node: Node, share: Tensor) -> Tensor:
        return probes.evaluate(
            node, {leaf: torch.lerp(*ends, share) for leaf, ends in pairs.items()}
        )

    share = torch.zeros_like(above[crossed], dtype=torch.float64)
    for n in range(1, _BISECTIONS):
        share = torch.where(
            (at(level, share + 2.0**-n) > 0) == above[crossed], share + 2.0**-n, share
        )
    far, close = (
        torch.fmax(at(factor, share - d).abs(), at(factor, share + d).abs()).nan_to_num(0).mean()
        for d in (_FAR, _CLOSE)
    )
    return bool(close > far * (_CLOSE / _FAR) ** (delta.data + 0.5))


def _smooth_member(model: Model) -> Callable[[Node], Node | None] | None:
    """Returns what replaces each field by a smooth function that meets a box's conditions."""
    box = model.domain
    if not (
        isinstance(box, Box) and model.shared and (model.mappings or model.boundary == "neumann")
    ):
        return None
    inputs = [graph.apply("cos", graph.combine([(math.pi, box.share(k))])) for k in range(box.dim)]
    own = graph.apply("exp", graph.add(*(model.mappings[0].inputs if model.mappings else inputs)))
    u = graph.multiply(model.mappings[0].factor, own) if model.mappings else own
    return lambda n: graph.form_of(u, n.data[1][1]) if graph.is_leaf(n, "field") else None


@functools.lru_cache(maxsize=8)
def fault_of(dynamics: Dynamics) -> str | None:
    """Returns the first such fault of the problem itself."""
    model, domain, horizon = dynamics.model, dynamics.model.domain, dynamics.horizon
    parts = {"a coefficient or source of F": list(dynamics.equations.distributions or ())}
    if dynamics.boundary:
        data = dynamics.boundary.roots
        parts["the boundary data"] = [graph.form_of(data[k], form) for k, form in dynamics.needs]
    if model.envelope and not isinstance(domain, Box):
        forms = [form for _, form in dynamics.needs if _forms.order(form)]
        parts["the region's expression"] = [graph.form_of(domain.factor(), form) for form in forms]
    if not any(may_hide(root) for roots in parts.values() for root in roots):
        return None
    points = dynamics.measure.points(enough_points(model), 0)
    given = by_label(dynamics.mu_labels, dynamics.random_mu(_MEMBERS, generator(0, "faults")))
    probes = Probes(model, horizon, dynamics.family.ends | dynamics.parameters.ends)

    def missed(root: Node) -> float:
        own = {label: given[label] for label in graph.leaves([root], "coefficient")}
        if not may_hide(root):
            return 0
        visited = timeline_of(dynamics).centres()
        return float(missed_share(root, domain, points, horizon, own, visited).max())

    for name, roots in parts.items():
        for root in roots:
            for delta in (node for node in graph.nodes([root]) if node.op == "delta"):
                found = isinstance(domain, Box) and plane_of(delta.args[0], domain)
                if found and found[0] in dynamics.assembly.planes:
                    continue
                crossing, side = _crossing(root, delta, probes), graph.apply("step", delta.args[0])
                if crossing or (crossing is None and not _reads_fields(side) and missed(side)):
                    return f"{name} has a jump or a kink under a derivative, which no point sees"
        checked = _coefficients(Program(roots).roots) if "region" not in name else ()
        peaks = [part for part in checked if missed(part) > _MISSED]
        if (
            peaks
            and not dynamics.means
            and all(part.op == "/" for part in peaks)
            and (smooth := _smooth_member(model))
        ):
            # A pole is harmless if the conditions cancel it, as they do that of u_x/x at a wall.
            peaks = [own for own in graph.substitute(roots, smooth) if missed(own) > _MISSED]
        if peaks:
            return f"{name} {_PEAK}"
    return None


def faults_of_g(
    dynamics: Dynamics, request: Request, points: Quadrature, count: int
) -> dict[str, Tensor]:
    """Returns which of the members [count] have one. Only an expression can be searched."""
    found, domain = [], dynamics.model.domain
    for source in (s for s in request.sources if isinstance(s, Expression)):
        root = program_of(source, domain.dim).roots[0]
        if may_hide(root):
            root = graph.with_leaf(root, "t", None, graph.number(dynamics.start))
            given = {label: c.detach().cpu() for label, c in columns(source.values).items()}
            size, shares = max(map(len, given.values()), default=1), []
            for first in range(0, size, _GROUP):
                some = {
                    label: c.expand(size, 1)[first : first + _GROUP] for label, c in given.items()
                }
                shares.append(missed_share(root, domain, points.to(torch.device("cpu")), 0.0, some))
            found.append((torch.cat(shares) > _MISSED).expand(count))
    return {f"g {_PEAK}": torch.stack(found).any(0)} if found else {}
