"""What the solvers need from a chart, and from a field."""

import abc

import torch
from torch import Tensor

from .._forms import Form
from .._models.base import Model
from .._numerics.integrators import Velocity
from .._problem.collocation import Collocation, InitialValues
from .._storage.container import Packed


class Chart(abc.ABC):
    """θ = anchor + P·s: the model's parameters [B,K,m] from a state s [B,size]."""

    model: Model
    fields: int
    size: int
    anchor: Tensor
    kind: str  # the value of `train`'s option `chart` that gives it

    @abc.abstractmethod
    def push(self, s: Tensor) -> Tensor:
        """P·s."""

    def theta(self, s: Tensor) -> Tensor:
        return self.anchor.to(s) + self.push(s)

    @abc.abstractmethod
    def fit(self, initial: InitialValues, collocation: Collocation) -> tuple[Tensor, Tensor]:
        """s, and the fit's absolute error [B] on points that it did not see."""

    @property
    def holds_any_theta(self) -> bool:
        """Whether an initial value that is given as θ needs no fit."""
        return False

    def basis_at(self, x: Tensor, forms: list[Form]) -> dict[Form, Tensor] | None:
        """If u is linear in s: the forms [size/K,N] of the functions that s combines."""
        return None

    @abc.abstractmethod
    def pack(self) -> Packed: ...


class Field(torch.nn.Module, abc.ABC):
    """The control field V. Its parameters are what training moves."""

    @abc.abstractmethod
    def forward(self, s: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        """s' from s [B,size], t [B] and μ [B,C]."""

    def velocity(self) -> Velocity:
        """The same function, in its cheapest form for the present weights."""
        return self

    @abc.abstractmethod
    def pack(self) -> Packed: ...
