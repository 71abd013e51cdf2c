"""The velocity that a problem asks of the model, whatever its fields and boundary data."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .. import _forms
from .._backend import Target, backend_of
from .._domains.base import Measure
from .._equations.pde import Equations
from .._equations.ranges import Columns, Ranges, by_label
from .._equations.residual import Residual, by_mean, evolution_residual
from .._expressions import graph
from .._expressions.means import means_in
from .._expressions.program import Program
from .._forms import Values
from .._models.base import Model
from .conditions.assembly import Assembly
from .conditions.rows import Rows
from .means import Means
from .obstacle import Obstacle

_MOST_WALKED = 20_000  # nodes


@dataclass(eq=False)
class Dynamics:
    """What the solvers know of a problem. θ is [B,K,m] for K fields, and t is [B]. μ [B,C] is what
    else F depends on: the coefficients of the boundary data and of an obstacle, and then the PDE's
    parameters."""

    model: Model
    assembly: Assembly  # whose model may be wider
    fields: int
    family: Ranges
    parameters: Ranges
    steady: bool  # whether the horizon stands for an infinite one
    terminal: bool  # whether its t is the time that is left, in the user's own
    growth_rate: float | None
    find_measure: Callable[["Dynamics"], Measure]
    restore: Callable[..., "Dynamics"]  # makes it again, after pickling

    def __post_init__(self) -> None:
        self.equations, self.boundary = self.assembly.equations, self.assembly.boundary
        self.horizon, bounds, rows = self.assembly.horizon, self.assembly.bounds, self.assembly.rows
        self.units = self.assembly.units or (1.0,) * self.fields  # see units.py
        self.offsets = self.assembly.offsets or (0.0,) * self.fields
        self.start = self.horizon if self.terminal else 0.0  # the user's time at which g holds
        self.backend, self.needs, data = backend_of(self.model), self.equations.needs, self.boundary
        self.uses_time = self.equations.uses_time or bool(data and data.uses_time)
        used = [
            *(data.coefficients if data else ()),
            *graph.leaves([*(b.level for b in bounds), *(row.gap for row in rows)], "coefficient"),
        ]
        self.mu_labels = [n for n in dict.fromkeys(used) if n not in self.parameters.ends]
        self.mu_labels += self.parameters.labels
        ends = self.family.ends | self.parameters.ends
        self.mu_ranges, self.mu_size = [ends[name] for name in self.mu_labels], len(self.mu_labels)
        self.first_parameter = self.mu_size - len(self.parameters.labels)  # its column of μ
        roots = self.equations.roots or ()
        self.means = Means(self, roots) if means_in(roots) else None
        self._means = self.means.all if self.means else ()
        self.uses_time |= any(graph.leaves(mean.roots, "t") for mean in self._means)
        # That of the user's field, and that of u_θ.
        self.stated_obstacle: Obstacle | None = None
        self.obstacle: Obstacle | None = None
        if bounds:
            stated = Obstacle(bounds, self.assembly.dates, self.horizon, self.mu_labels)
            self.obstacle = stated.less(self.units[0], data.roots[0] if data else graph.ZERO)
            self.stated_obstacle = stated
        self.rows: Rows | None = None
        if rows:
            self.rows = Rows(
                rows, self.model.domain, self.units, data.roots if data else None, self.mu_labels
            )
            self.needs = tuple(dict.fromkeys(self.needs + self.rows.needs))
        self.is_plain = not (bounds or self.means or rows)  # whether it is only u_t = F of the jet
        # The times between which the solution is continuous.
        self.periods = sorted({0.0, *(self.assembly.dates or ()), self.horizon})

    @functools.cached_property
    def measure(self) -> Measure:
        return self.find_measure(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.restore, (self.model, self.measure, self.units, self.offsets, self.horizon)

    def changed(self, **changes: Any) -> "Dynamics":
        """Returns the same problem with another `model`, `measure`, `units`, `offsets` or
        `horizon`."""
        names = "model", "measure", "units", "offsets", "horizon"
        own = {name: getattr(self, name) for name in names}
        return self.restore(**own | changes)

    def random_mu(self, count: int, generator: torch.Generator) -> Tensor:
        shape = count, self.mu_size
        shares = torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
        low, high = shares.new_tensor(self.mu_ranges).reshape(-1, 2).T
        return low + (high - low) * shares

    def parameters_in(self, mu: Tensor) -> Columns:
        return by_label(self.parameters.labels, mu[:, self.first_parameter :])

    def values(self, theta: Tensor, x: Tensor) -> Values:
        """Returns what F reads of u_θ."""
        return self.backend.values(theta, x, self.needs)

    def with_data(self, values: Values, x: Tensor, t: Tensor, mu: Tensor) -> Values:
        """Returns what F reads of φ + u_θ."""
        if not self.boundary:
            return values
        extra = self.boundary.forms(x, t, mu, tuple(values))
        return {need: value + extra[need] for need, value in values.items()}

    def means_at(self, theta: Tensor, x: Tensor, t: Tensor, mu: Tensor) -> Tensor | None:
        """Returns the means [B,J,N] that F reads of u_θ, if it reads any."""
        read = functools.partial(self.backend.values, theta)
        return self.means(read, x, t, mu, theta) if self.means else None

    def stated_right_side(
        self, values: Values, x: Tensor, t: Tensor, mu: Tensor, means: Tensor | None = None
    ) -> Tensor:
        """Returns F [B,K,N]. Here and below, means that are left out count as 0."""
        given = self.parameters_in(mu.to(x)) | by_mean(self._means, means, x)
        parts = self.equations.evaluate(values, x, t.to(x)[:, None], given)
        return by_field([part.expand_as(values[0, _forms.VALUE]) for part in parts])

    def factors(
        self, values: Values, x: Tensor, t: Tensor, mu: Tensor, means: Tensor | None = None
    ) -> list[Values]:
        """Returns, for each equation, F's derivatives in those values, point by point; 0 where not
        finite."""
        like = values[0, _forms.VALUE]
        if self._partials:
            given = self.parameters_in(mu.to(x)) | by_mean(self._means, means, x)
            found = self._partials(x, t.to(x)[:, None], value=values, coefficient=given, mean=given)
            size = len(self.needs)
            rows = [
                dict(zip(self.needs, found[n : n + size], strict=True))
                for n in range(0, len(found), size)
            ]
            return [{n: row[n].nan_to_num(0, 0, 0).expand_as(like) for n in values} for row in rows]
        with torch.enable_grad():
            inputs = {
                need: value.detach().clone().requires_grad_() for need, value in values.items()
            }
            totals = (
                self.stated_right_side(inputs, x, t, mu, means).sum((0, 2))
                + 0 * inputs[0, _forms.VALUE].sum()
            )
            slopes = [
                torch.autograd.grad(total, [*inputs.values()], None, True, materialize_grads=True)
                for total in totals
            ]
        return [
            {n: s.nan_to_num(0, 0, 0) for n, s in zip(values, row, strict=True)} for row in slopes
        ]

    @functools.cached_property
    def _partials(self) -> Program | None:
        """Each takes a walk over all of F, so with very many needs autograd is the quicker."""
        roots = self.equations.roots
        if roots is None or len(self.needs) * len(graph.nodes(roots)) > _MOST_WALKED:
            return None
        held = graph.substitute(  # as fields, two derivatives would merge into a form of their own
            roots, lambda n: graph.leaf("value", n.data[1]) if graph.is_leaf(n, "field") else None
        )
        return Program([graph.partial(root, "value", n) for root in held for n in self.needs])

    @functools.cached_property
    def is_linear(self) -> bool:
        """Returns whether F is known to be linear."""
        return bool(
            self.is_plain and self._partials and not graph.leaves(self._partials.roots, "value")
        )

    @functools.cached_property
    def steers(self) -> bool:
        """Returns whether the drift or the diffusion of F's linearisation may depend on u."""
        return not (self.equations.roots and graph.is_semilinear(self.equations.roots))

    @functools.cached_property
    def _lifted(self) -> Equations:
        return self.boundary.lift(self.equations) if self.boundary else self.equations

    @functools.cached_property
    def evolution(self) -> Residual:
        """Gives the residual of u_θ under u_t = F alone. Its scalars are t and μ."""
        found = evolution_residual(self._lifted, tuple(self.mu_labels), self._means)
        return replace(found, means=self.means.of_inputs) if self.means else found

    @functools.cached_property
    def residual(self) -> Residual:
        """Gives the whole problem's residual."""
        return self.obstacle.imposed(self.evolution) if self.obstacle else self.evolution

    def right_side(
        self, values: Values, x: Tensor, t: Tensor, mu: Tensor, means: Tensor | None = None
    ) -> Tensor:
        """Returns F[φ + u_θ] - φ_t, as [B,K,N], from the values of u_θ."""
        given = by_label(self.mu_labels, mu.to(x)) | by_mean(self._means, means, x)
        parts = self._lifted.evaluate(values, x, t.to(x)[:, None], given)
        return by_field([part.expand_as(values[0, _forms.VALUE]) for part in parts])

    def at(self, theta: Tensor, x: Tensor, t: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        """Returns u_θ and the forcing, each [B,K,N]."""
        values, means = self.values(theta, x), self.means_at(theta, x, t, mu)
        return self.field_values(values), self.right_side(values, x, t, mu, means)

    def target(self, theta: Tensor, x: Tensor, t: Tensor, mu: Tensor) -> Target:
        """Returns the forcing, as the kernels take it for the B·K fields."""
        formula = self.backend.formula(self._lifted, theta)
        return formula or self.at(theta, x, t, mu)[1].flatten(0, 1)

    def field_values(self, values: Values) -> Tensor:
        """Returns the fields themselves, [B,K,N]."""
        return by_field([values[k, _forms.VALUE] for k in range(self.fields)])

    def lifted(self, u: Tensor, x: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        """Returns φ + u_θ."""
        return u + self.boundary.value(x, t, mu) if self.boundary else u

    def less_data(self, g: Tensor, x: Tensor, mu: Tensor) -> Tensor:
        """Returns what u_θ stands for at t = 0, from g [B,K,N]."""
        return g - self.boundary.value(x, g.new_zeros(len(g)), mu) if self.boundary else g


def by_field(parts: list[Tensor]) -> Tensor:
    return parts[0][:, None] if len(parts) == 1 else torch.stack(parts, 1)


def refuse_constraints(dynamics: Dynamics, what: str) -> None:
    if dynamics.obstacle or dynamics.rows:
        kept = "an obstacle" if dynamics.obstacle else "a condition that the model does not meet"
        raise ValueError(f"{what} follows u_t = F alone, and cannot keep to {kept}")
