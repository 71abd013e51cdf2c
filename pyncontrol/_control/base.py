"""What the solvers need from a chart, and from a field."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._forms import Form
from .._models.base import Model
from .._numerics.integrators import Rollout, Velocity, roll_out
from .._problem.initial.collocation import Collocation, Guess, InitialValues
from .._problem.initial.request import Request
from .._storage.container import Packed


class Fitted(NamedTuple):
    s: Tensor  # [B,size]
    # [B,1]: absolute, on points that the fit did not see. If those move, each band's follows.
    error: Tensor
    norm: Tensor  # [B]: of g
    coefficients: Tensor | None = None  # [B,C]: the family's, if s follows from them


class Coordinates(abc.ABC):
    """Give the model's parameters θ [B,K,m] from a state s [B,size]."""

    model: Model
    fields: int
    precision = torch.float64  # in which it is trained

    @abc.abstractmethod
    def theta(self, s: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def tangent(self, s: Tensor, v: Tensor) -> Tensor:
        """Returns the velocity of θ, for that of s."""

    def basis_at(self, x: Tensor, forms: list[Form]) -> dict[Form, Tensor] | None:
        """If u is linear in s, returns the forms [size/K,N] of the functions that s combines."""
        return None


class Chart(Coordinates):
    """θ = anchor + P·s, with a way to find the state of an initial value."""

    size: int
    anchor: Tensor
    kind: str  # the value of `train`'s option `chart` that gives it
    guess: Guess | None = None
    has_encoder = False  # whether a network gives the state from the family's coefficients

    @abc.abstractmethod
    def push(self, s: Tensor) -> Tensor:
        """Returns P·s."""

    def theta(self, s: Tensor) -> Tensor:
        return self.anchor.to(s) + self.push(s)

    def tangent(self, s: Tensor, v: Tensor) -> Tensor:
        return self.push(v)

    @property
    def anchored(self) -> bool:
        """Tells whether all members share the anchor's trunk, so that a fit is linear."""
        return False

    def freeze(self) -> None:
        """Training has ended, so it may keep what follows from its weights."""

    @abc.abstractmethod
    def fit(self, initial: InitialValues, collocation: Collocation) -> Fitted:
        """Returns the states at t = 0 with their errors."""

    @abc.abstractmethod
    def encoder_on(self, collocation: Collocation) -> Callable[[Tensor, Tensor], Tensor]:
        """Returns the states at t = 0 as a plain function of a family's coefficients and of μ."""

    def encodes(self, request: Request) -> bool:
        """Returns whether the states follow from the request's coefficients alone."""
        return False

    @abc.abstractmethod
    def takes(self, request: Request) -> bool:
        """Returns whether it needs no fit, so that a few points do to check it."""

    @abc.abstractmethod
    def retrace(
        self, request: Request, collocation: Collocation, mu: Tensor, fitted: Fitted | None
    ) -> Tensor:
        """Returns the first states again, as a differentiable function of μ and of what the request
        states. There is no fit if it `encodes` the request."""

    @abc.abstractmethod
    def pack(self) -> Packed: ...


class ControlField(torch.nn.Module, abc.ABC):
    """The control field V. Its parameters are what training moves."""

    knows_its_steps = False  # whether its training covered the error of the rollout's own steps

    @abc.abstractmethod
    def forward(self, s: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        """Returns s' from s [B,size], t [B] and μ [B,C]."""

    def freeze(self) -> None:
        """Ends training, so that what follows from the weights may be kept."""

    def is_one_product(self, steps: int) -> bool:
        """Returns whether a rollout of so many steps needs no evaluation of the field."""
        return False

    def velocity(self) -> Velocity:
        """Returns the control field in its cheapest form for the present weights."""
        return self

    def roll_out(
        self, s: Tensor, mu: Tensor, horizon: float, steps: int, integrator: str
    ) -> Rollout:
        return roll_out(self.velocity(), s, mu, horizon, steps, integrator)

    @abc.abstractmethod
    def pack(self) -> Packed: ...
