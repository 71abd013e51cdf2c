"""Non-zero Dirichlet data φ. The solution is φ + u_θ, where u_θ vanishes on the boundary."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._equations import graph
from .._equations.build import build
from .._equations.pde import PDE
from .._equations.syntax import Syntax
from .._forms import Need, Values
from .family import Family, coefficient_leaves, columns


class BoundaryData:
    """φ for each field, from expressions in x, t, the PDE's constants and a family's coefficients.

    Coefficients come as [B,C], with a column for each of `labels`.
    """

    def __init__(self, given: Any, pde: PDE, dim: int, family: Any) -> None:
        texts = dict(given) if isinstance(given, Mapping) else {pde.fields[0]: given}
        ranges = family._ranges if isinstance(family, Family) else {}
        self.sizes = {name: size for name, (_, _, size) in ranges.items()}
        names = {**pde._constants, **coefficient_leaves(self.sizes)}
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

    def _run(self, program: graph.Program, x: Tensor, t: Tensor, known: Tensor) -> list[Tensor]:
        given = {label: known[:, n, None].to(x) for n, label in enumerate(self.labels)}
        return program(x, t.to(x)[:, None], coefficient=given)

    def value(self, x: Tensor, t: Tensor, coefficients: Tensor) -> Tensor:
        """φ [B,K,N], at the times t [B]."""
        parts = self._run(self._values, x, t, coefficients)
        return torch.stack([part.expand(len(t), len(x)) for part in parts], 1)

    def rates(self, x: Tensor, t: Tensor, coefficients: Tensor) -> list[Tensor]:
        """Each field's φ_t."""
        return self._run(self._rates, x, t, coefficients)

    def forms(self, x: Tensor, t: Tensor, coefficients: Tensor, needs: tuple[Need, ...]) -> Values:
        if needs not in self._forms:
            roots = self._values.roots
            self._forms[needs] = graph.Program([graph.form_of(roots[k], form) for k, form in needs])
        return dict(zip(needs, self._run(self._forms[needs], x, t, coefficients), strict=True))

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
        self, known: Mapping[str, Tensor], walls: Sequence[tuple[Tensor, Tensor]], count: int
    ) -> Tensor:
        """All coefficients [B,C]: those not known follow from g's (points, values) on the walls."""
        result = torch.full((count, len(self.labels)), 0.5, dtype=torch.float64)
        free = [n for n, label in enumerate(self.labels) if label not in known]
        for n, label in enumerate(self.labels):
            if label in known:
                if len(known[label]) not in (1, count):
                    raise ValueError(f"{label} has {len(known[label])} values, but g has {count}")
                result[:, n] = known[label][:, 0]
        zero = result.new_zeros(count)

        def misfit(trial: Tensor) -> Tensor:
            gaps = [
                self.value(x.cpu(), zero, trial)[:, k] - values.cpu().nan_to_num()
                for k, (x, values) in enumerate(walls)
            ]
            return torch.cat(gaps, 1)

        for _ in range(20 if free else 0):  # Gauss-Newton
            steps = 1e-5 * torch.eye(len(self.labels), dtype=result.dtype)[free]
            slopes = (
                torch.stack([misfit(result + e) - misfit(result - e) for e in steps], -1) / 2e-5
            )
            if not slopes.numel() or torch.linalg.matrix_rank(slopes, rtol=1e-8).min() < len(free):
                names = ", ".join(self.labels[n] for n in free)
                raise ValueError(
                    f"g's values on the boundary do not determine the boundary data's {names}; "
                    "state them, as in coefficients={'a': 0.5}"
                )
            step = torch.linalg.lstsq(slopes, misfit(result)[..., None]).solution[..., 0]
            result[:, free] -= step
            if step.abs().max() <= 1e-10 * result.abs().max():
                break
        return result
