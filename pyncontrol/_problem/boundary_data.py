"""Non-zero Dirichlet data φ. The solution is φ + u_θ, where u_θ vanishes on the boundary."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._equations import graph
from .._equations.build import build
from .._equations.pde import PDE, constants_of
from .._equations.syntax import Syntax
from .._forms import Need, Values
from .._numerics.levenberg import WARM, Iterate, minimise
from .family import coefficient_leaves, columns, ranges_of

_GUESS, _ITERATIONS = 0.5, 40  # where the fit of a coefficient starts, and its length
_STEP = 1e-5  # of that fit's central differences
_DETERMINED = 1e-15  # the least eigenvalue of its normal matrix, relative to the largest


class BoundaryData:
    """φ for each field, from expressions in x, t, the PDE's constants and a family's coefficients.

    They come as μ [B,C], with a column for each of `labels`.
    """

    def __init__(self, given: Any, pde: PDE, dim: int, family: Any) -> None:
        texts = dict(given) if isinstance(given, Mapping) else {pde.fields[0]: given}
        self.ranges = ranges = ranges_of(family)
        self.sizes = {name: size for name, (_, _, size) in ranges.items()}
        names = {**constants_of(pde), **coefficient_leaves(self.sizes)}
        roots = dict.fromkeys(pde.fields, graph.ZERO)
        for field, text in texts.items():
            _checks.choice("a field in boundary_data", field, pde.fields)
            if not isinstance(text, str):
                text = repr(_checks.real("boundary_data, unless it is an expression,", text))
            roots[field] = build(Syntax(text, (), names), dim, (), names)
            if field + "_t" in roots and field + "_t" not in texts:
                roots[field + "_t"] = graph.partial(roots[field], "t")
        data = list(roots.values())
        self.labels: list[str] = graph.leaves(data, "coefficient")
        self.uses_time = bool(graph.leaves(data, "t"))
        self._values = graph.Program(data)
        self._rates = graph.Program([graph.partial(root, "t") for root in data])
        self._forms: dict[tuple[Need, ...], graph.Program] = {}

    def _run(self, program: graph.Program, x: Tensor, t: Tensor, mu: Tensor) -> list[Tensor]:
        given = {label: mu[:, n, None].to(x) for n, label in enumerate(self.labels)}
        return program(x, t.to(x)[:, None], coefficient=given)

    def _stacked(self, program: graph.Program, x: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        return torch.stack([p.expand(len(t), x.shape[-2]) for p in self._run(program, x, t, mu)], 1)

    def value(self, x: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        """φ [B,K,N], at the times t [B]."""
        return self._stacked(self._values, x, t, mu)

    def rate(self, x: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        """φ_t, likewise."""
        return self._stacked(self._rates, x, t, mu)

    def forms(self, x: Tensor, t: Tensor, mu: Tensor, needs: tuple[Need, ...]) -> Values:
        if needs not in self._forms:
            roots = self._values.roots
            self._forms[needs] = graph.Program([graph.form_of(roots[k], form) for k, form in needs])
        return dict(zip(needs, self._run(self._forms[needs], x, t, mu), strict=True))

    def stated(self, given: Mapping[str, Any]) -> dict[str, Tensor]:
        """A user's coefficients as columns [B,1] or [1,1] by label."""
        _checks.instance("coefficients", given, Mapping, "a dict of numbers")
        arrays = {}
        for name, value in given.items():
            size = self.sizes[_checks.choice("a coefficient's name", name, self.sizes)]
            array = _checks.tensor(name, value).detach().double().cpu()
            _checks.finite(name, array)
            shape = () if size is None else (size,)
            if shape not in (array.shape, array.shape[1:]):
                raise ValueError(
                    f"the coefficient {name} must have shape {list(shape)}, or that for each "
                    f"initial value, but has {list(array.shape)}"
                )
            arrays[name] = array.reshape(-1, *shape)
        return columns(arrays)

    def infer(
        self, stated: Mapping[str, Tensor], traces: Sequence[tuple[Tensor, Tensor]], count: int
    ) -> Tensor:
        """μ [B,C]. What is not stated follows from each field's points and values on the
        boundary."""
        mu = torch.full((count, len(self.labels)), _GUESS, dtype=torch.float64)
        free = [n for n, label in enumerate(self.labels) if label not in stated]
        for n, label in enumerate(self.labels):
            if label in stated:
                if len(stated[label]) not in (1, count):
                    raise ValueError(f"{label} has {len(stated[label])} values, but g has {count}")
                mu[:, n] = stated[label][:, 0]
        if free:
            fit = _TraceFit(self, mu, free, traces)
            start = Iterate.at(fit, mu[:, free], WARM)
            mu[:, free] = minimise(fit, start, _ITERATIONS, 0.0, patience=2).unknowns
            matrix = fit.linearise(mu[:, free], torch.arange(count))[0]
            if torch.linalg.matrix_rank(matrix.nan_to_num(), rtol=_DETERMINED).min() < len(free):
                names = ", ".join(self.labels[n] for n in free)
                raise ValueError(
                    f"g's values on the boundary do not determine the boundary data's {names}; "
                    "state them, as in coefficients={'a': 0.5}"
                )
        return mu


@dataclass
class _TraceFit:
    """The least-squares problem for the columns `free` of μ."""

    data: BoundaryData
    mu: Tensor
    free: list[int]
    traces: Sequence[tuple[Tensor, Tensor]]

    def __post_init__(self) -> None:
        self.blocks = 2 * torch.arange(len(self.free))

    def _misses(self, unknowns: Tensor, members: Tensor) -> Tensor:
        mu, zero = self.mu[members], unknowns.new_zeros(len(members))
        mu[:, self.free] = unknowns
        gaps = [
            self.data.value(x.cpu(), zero, mu)[:, k] - values.cpu()[members].nan_to_num()
            for k, (x, values) in enumerate(self.traces)
        ]
        return torch.cat(gaps, 1)

    def evaluate(self, unknowns: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        return unknowns, self._misses(unknowns, members).square().sum(1)

    def linearise(self, unknowns: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        steps = _STEP * torch.eye(len(self.free)).to(unknowns)
        ends = [[self._misses(unknowns + sign * e, members) for e in steps] for sign in (1, -1)]
        rows = (torch.stack(ends[0], 1) - torch.stack(ends[1], 1)) / (2 * _STEP)
        return rows @ rows.mT, (rows @ self._misses(unknowns, members)[..., None])[..., 0]
