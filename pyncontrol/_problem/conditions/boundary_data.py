"""Non-zero boundary data. The solution is φ + u_θ, where u_θ meets the conditions with zero
data."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ... import _checks
from ..._equations.pde import PDE, Equations, from_roots, is_complex, names_of, parameters_of
from ..._equations.ranges import Columns, Ranges, by_label, leaves, stack
from ..._expressions import complex_parts, graph
from ..._expressions.build import build
from ..._expressions.program import Program
from ..._expressions.syntax import Syntax
from ..._forms import Need, Values
from ..._numerics.levenberg import WARM, Differences, Iterate, minimise

_GUESS, _ITERATIONS = 0.5, 40  # where the fit of a coefficient starts, and its length
_DETERMINED = 1e-15  # the least eigenvalue of that fit's normal matrix, relative to the largest


def read_data(given: Any, pde: PDE, dim: int, family: Ranges) -> list[graph.Node]:
    """Returns φ for each component, from `Problem`'s boundary_data."""
    texts = dict(given) if isinstance(given, Mapping) else {pde.fields[0]: given}
    names, real = names_of(pde) | leaves(family.shapes), not is_complex(pde)
    roots = dict.fromkeys(pde.fields, graph.ZERO)
    for field, text in texts.items():
        _checks.choice("a field in boundary_data", field, pde.fields)
        if not isinstance(text, str):
            text = repr(_checks.real("boundary_data, unless it is an expression,", text))
        roots[field] = build(Syntax(text, (), names), dim, (), names, real=real)
        if field + "_t" in roots and field + "_t" not in texts:
            roots[field + "_t"] = graph.partial(roots[field], "t")
    return [*roots.values()] if real else complex_parts.parts([*roots.values()])


class BoundaryData:
    """φ for each field, as expressions in x, t, the PDE's parameters and a family's coefficients.
    μ [B,C] has the `coefficients` that it uses first, and all the parameters last."""

    def __init__(self, data: Sequence[graph.Node], pde: PDE) -> None:
        self.roots = data
        used, parameters = graph.leaves(data, "coefficient"), parameters_of(pde).labels
        self.coefficients: list[str] = [label for label in used if label not in parameters]
        self.uses_parameters = len(used) > len(self.coefficients)
        self._labels = self.coefficients + parameters
        self.uses_time = bool(graph.leaves(data, "t"))
        self._values = Program(data)
        self._rates = Program([graph.partial(root, "t") for root in data])
        self._forms: dict[tuple[Need, ...], Program] = {}

    def _run(self, program: Program, x: Tensor, t: Tensor, mu: Tensor) -> list[Tensor]:
        count, others = len(self.coefficients), mu.shape[1] - len(self._labels)
        own = torch.cat([mu[:, :count], mu[:, count + others :]], 1) if others else mu
        return program(x, t.to(x)[:, None], coefficient=by_label(self._labels, own.to(x)))

    def _stacked(self, program: Program, x: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        return torch.stack([p.expand(len(t), x.shape[-2]) for p in self._run(program, x, t, mu)], 1)

    def value(self, x: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        """Returns φ [B,K,N], at the times t [B]."""
        return self._stacked(self._values, x, t, mu)

    def rate(self, x: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        """Returns φ_t [B,K,N], at the times t [B]."""
        return self._stacked(self._rates, x, t, mu)

    def forms(self, x: Tensor, t: Tensor, mu: Tensor, needs: tuple[Need, ...]) -> Values:
        if needs not in self._forms:
            roots = self._values.roots
            self._forms[needs] = Program([graph.form_of(roots[k], form) for k, form in needs])
        return dict(zip(needs, self._run(self._forms[needs], x, t, mu), strict=True))

    def lift(self, equations: Equations) -> Equations:
        """Returns the equations of u_θ, whose right side is F[φ + u_θ] - φ_t."""
        if equations.roots:
            data = self._values.roots

            def whole(node: graph.Node) -> graph.Node | None:
                if not graph.is_leaf(node, "field"):
                    return None
                return graph.add(node, graph.form_of(data[node.data[1][0]], node.data[1][1]))

            pairs = zip(graph.substitute(equations.roots, whole), self._rates.roots, strict=True)
            return from_roots([graph.subtract(*pair) for pair in pairs])

        def evaluate(values: Values, x: Tensor, t: Tensor, given: Columns) -> list[Tensor]:
            mu = torch.cat([t[:, :0], *(given[label] for label in self._labels)], 1)
            extra = self.forms(x, t[:, 0], mu, tuple(values))
            parts = equations.evaluate({n: values[n] + extra[n] for n in values}, x, t, given)
            return [
                f - r for f, r in zip(parts, self._run(self._rates, x, t[:, 0], mu), strict=True)
            ]

        return dataclasses.replace(equations, evaluate=evaluate)

    def infer(
        self, stated: Columns, traces: Sequence[tuple[Tensor, Tensor]], count: int
    ) -> Columns:
        """Returns the columns of μ that match the initial values on the boundary. What is not
        stated follows from each field's points and values on the boundary."""
        guess = torch.full((1, 1), _GUESS, dtype=torch.float64, device="cpu")
        mu = stack(self._labels, dict.fromkeys(self._labels, guess) | stated, count)
        free = [n for n, label in enumerate(self._labels) if label not in stated]
        if not free:
            return by_label(self._labels, mu)

        def misses(unknowns: Tensor, members: Tensor) -> Tensor:
            trial, zero = mu[members], unknowns.new_zeros(len(members))
            trial[:, free] = unknowns
            gaps = [
                self.value(x.cpu(), zero, trial)[:, k] - values.cpu()[members].nan_to_num()
                for k, (x, values) in enumerate(traces)
            ]
            return torch.cat(gaps, 1)

        fit = Differences(misses, 2 * torch.arange(len(free), device="cpu"))
        start = Iterate.at(fit, mu[:, free], WARM)
        mu[:, free] = minimise(fit, start, _ITERATIONS, 0.0, patience=2).unknowns
        matrix = fit.linearise(mu[:, free], torch.arange(count, device="cpu"))[0]
        if torch.linalg.matrix_rank(matrix.nan_to_num(), rtol=_DETERMINED).min() < len(free):
            names = ", ".join(self._labels[n] for n in free)
            raise ValueError(
                f"g's values on the boundary do not determine the boundary data's {names}; "
                "state them, as in coefficients={'a': 0.5}"
            )
        return by_label(self._labels, mu)
