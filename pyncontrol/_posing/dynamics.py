"""The velocity that a problem asks of the model, whatever its fields and boundary data."""

import torch
from torch import Tensor

from .. import _forms
from .._equations.pde import Equations
from .._forms import Values
from .._models.base import Model
from ..kernels._backend import Backend
from ..kernels._native import Target
from .boundary import BoundaryData


class Dynamics:
    """θ is [B,K,m] for K fields, t is [B], and the boundary data's coefficients are [B,C]."""

    def __init__(
        self, model: Model, fields: int, equations: Equations, boundary: BoundaryData | None
    ) -> None:
        self.model, self.fields, self.equations, self.boundary = model, fields, equations, boundary
        self.backend, self.needs = Backend(model), equations.needs
        self.uses_time = equations.uses_time or bool(boundary and boundary.uses_time)
        self.coefficients = len(boundary.labels) if boundary else 0

    def forcing(self, values: Values, x: Tensor, t: Tensor, coefficients: Tensor) -> Tensor:
        """F[φ + u_θ] - φ_t, as [B,K,N], from the values of u_θ."""
        shape = values[0, _forms.VALUE].shape
        if self.boundary:
            extra = self.boundary.forms(x, t, coefficients, self.needs)
            values = {need: value + extra[need] for need, value in values.items()}
        parts = self.equations.evaluate(values, x, t.to(x)[:, None])
        if self.boundary:
            rates = self.boundary.rates(x, t, coefficients)
            parts = [part - rate for part, rate in zip(parts, rates, strict=True)]
        return by_field([part.expand(shape) for part in parts])

    def at(
        self, theta: Tensor, x: Tensor, t: Tensor, coefficients: Tensor
    ) -> tuple[Tensor, Tensor]:
        """u_θ and the forcing, each [B,K,N]."""
        values = self.backend.values(theta, x, self.needs)
        return self.plain(values), self.forcing(values, x, t, coefficients)

    def target(self, theta: Tensor, x: Tensor, t: Tensor, coefficients: Tensor) -> Target:
        """The forcing, as the kernels take it for the B·K fields."""
        formula = None if self.boundary else self.backend.formula(self.equations, theta)
        return formula or self.at(theta, x, t, coefficients)[1].flatten(0, 1)

    def plain(self, values: Values) -> Tensor:
        """The fields themselves, [B,K,N]."""
        return by_field([values[k, _forms.VALUE] for k in range(self.fields)])

    def lifted(self, u: Tensor, x: Tensor, t: Tensor, coefficients: Tensor) -> Tensor:
        """φ + u_θ."""
        return u + self.boundary.value(x, t, coefficients) if self.boundary else u


def by_field(parts: list[Tensor]) -> Tensor:
    return parts[0][:, None] if len(parts) == 1 else torch.stack(parts, 1)
