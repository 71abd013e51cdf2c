"""What the library needs from a reduced model."""

import abc
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._domains.base import Domain, Measure, ends
from .._domains.box import Box
from .._domains.modes import RATES, Rates
from .._numerics.gaussians import Gaussians
from .mapping import Mapping

BOUNDARIES = ("dirichlet", "periodic", "none", "neumann")


class KernelShape(NamedTuple):
    """A model as csrc/model/shape.hpp knows it."""

    dim: int
    width: int
    depth: int
    kind: str
    activation: str
    sites: tuple[int, ...] = (0,) * 8


class Widening(NamedTuple):
    """A model with copies of some of another's units. Each of its parameters [m] has a `source`
    among the other's. With the `silent` ones at 0, the two are the same function."""

    model: "Model"
    source: Tensor
    silent: Tensor  # the outputs of the copies, as far as they reach the original units or u
    copied: Tensor  # the inputs of the copies, which may be anything


class Model(abc.ABC):
    """A function u_θ(x) on a domain, with a flat θ. It is linear in the entries `head` of θ, and
    the others are its trunk."""

    box: Domain  # under its public name
    boundary: str
    envelope: str | None  # the kind of the factor α, under a Dirichlet boundary
    num_parameters: int
    head: slice
    smooth: bool  # whether it has second derivatives
    # If it has the form E·N(Ξ): one for all fields, or one for each. Under a problem's own
    # conditions, `boundary` is then "mixed".
    mappings: tuple[Mapping, ...] = ()
    kernel_shape: KernelShape  # if the native kernels serve it
    variant = ""  # tells those conditions apart
    is_native = True  # whether the kernels serve it, so that no Python code of the user's runs
    is_density = False  # whether it is a sum of Gaussians, whose points follow the solution
    has_sites = False  # whether it is made of a problem's terms, so that θ is no user's to know

    @abc.abstractmethod
    def evaluate(self, theta: Tensor, x: Tensor) -> Tensor:
        """Returns u [N] from θ [m] and x [N,d], in plain torch operations."""

    @abc.abstractmethod
    def features(self, theta: Tensor, x: Tensor) -> Tensor:
        """Returns the functions [w,N] that the head combines."""

    @abc.abstractmethod
    def starts(self, generator: torch.Generator) -> Iterator[Tensor]:
        """Returns values of θ [m], in float64, to start a fit from; the smoothest first."""

    def with_constant(self, theta: Tensor) -> Tensor:
        """Returns the start θ [m], changed so that one of its features is constant, if that can be
        done."""
        return theta

    def reopened(self, theta: Tensor) -> Tensor | None:
        """Returns θ [m], changed to see the directions of x that a fit has made it ignore, if
        any."""
        return None

    def typical(self, x: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Returns a θ [m] with a zero head to train all parameters from, for points spread like x;
        and how far each must move [m] to change a function of size 1 by about as much."""
        first = next(self.starts(generator))
        return self.with_heads(first, first.new_zeros(self.head_size)), torch.ones_like(first)

    @abc.abstractmethod
    def describe(self) -> dict[str, Any]:
        """Returns what a file stores about the model."""

    @property
    def domain(self) -> Domain:
        return self.box

    @property
    def measure(self) -> Measure:
        return self.domain.measure(self.envelope)

    @property
    def head_size(self) -> int:
        return self.head.stop - self.head.start

    @property
    def shared(self) -> bool:
        """Gives whether all fields are the same function of their θ."""
        return len(self.mappings) <= 1

    @property
    def rates(self) -> Sequence[Rates] | None:
        """Gives the model's conditions along each axis, if diffusion lets no energy in through any
        side. On a domain that is no box, they are those of the box around it."""
        if self.variant:
            return self.mappings[0].rates
        return [RATES[self.boundary]] * self.domain.dim if self.boundary in RATES else None

    @property
    def allows_constants(self) -> bool:
        """Tells whether adding a constant to the model keeps its boundary conditions."""
        if self.variant:
            rates = self.mappings[0].rates
            return rates is not None and not any(rate for own in rates for rate in own or ())
        return self.boundary != "dirichlet"

    @property
    def is_trusted(self) -> bool:
        """Tells whether it may meet boundary conditions that the library does not know of."""
        return not self.is_native and self.boundary == "none"

    def neurons(self, theta: Tensor) -> Tensor | None:
        """Returns a row of weights and bias for each feature of θ [m], if each is one neuron."""
        return None

    def with_neurons(self, theta: Tensor, neurons: Tensor) -> Tensor:
        """Returns θ [m] with those neurons in place of its own."""
        raise NotImplementedError

    def gaussians(self, theta: Tensor) -> Gaussians:
        """Returns the components [...,K] of θ [...,m], if the model is a density."""
        raise NotImplementedError

    def of_field(self, k: int) -> "Model":
        return self

    def narrowed(self, width: int | None = None) -> "Model":
        """Returns the model that an encoder moves: this model, or a part of it of that width."""
        return self

    def widened(self) -> Widening | None:
        """Returns a model of more neurons, if there is one."""
        return None

    def pack(self) -> dict[str, Any]:
        """Returns what an operator's file stores of a model that training has chosen."""
        return {"width": self.head_size}

    def unpack(self, content: dict[str, Any]) -> "Model":
        """Returns the model that an encoder moves, from the problem's own and what `pack` gave."""
        return self.narrowed(content["width"])

    def with_heads(self, theta: Tensor, heads: Tensor) -> Tensor:
        """Returns copies [..., m] of θ [m], one for each of the heads [..., w]."""
        result = theta.expand(*heads.shape[:-1], -1).clone()
        result[..., self.head] = heads
        return result

    def scale_groups(self) -> Tensor:
        """Returns numbers [m] that are equal for parameters that share a scale. The head's number
        is odd."""
        groups = torch.zeros(self.num_parameters, dtype=torch.long)
        groups[self.head] = 1
        return groups

    def trunk_indices(self, device: torch.device) -> Tensor:
        every = torch.arange(self.num_parameters, device=device)
        return torch.cat([every[: self.head.start], every[self.head.stop :]])

    def embed(self, x: Tensor, shift: Tensor | float = 0.0) -> Tensor:
        """Returns the network's input ξ."""
        lower, upper = ends(self.domain, x)
        y = (x - lower) / (upper - lower)
        if self.boundary == "periodic":
            angle = 2 * math.pi * (y - shift)
            return torch.cat([angle.cos(), angle.sin()], -1)
        if self.boundary == "neumann":
            return (math.pi * y).cos()
        xi = 2 * y - 1
        return xi if self.domain.bounded else torch.cat([xi, xi.square().mean(-1, True)], -1)

    def enveloped(self, values: Tensor, x: Tensor) -> Tensor:
        """Makes values [..., N] vanish on a Dirichlet boundary."""
        if self.mappings:
            return values * self.mappings[0].envelope(x)
        return values * self.domain.envelope(x, self.envelope) if self.envelope else values


def check_boundary_kind(domain: Any, boundary: str | None) -> str:
    _checks.instance("box", domain, Domain, "a domain, such as pc.Box or pc.Space")
    if boundary is None:
        return "dirichlet" if domain.bounded else "none"
    if _checks.choice("boundary", boundary, BOUNDARIES) != "none" and not domain.bounded:
        raise ValueError(f"{domain} has no boundary, so leave out boundary={boundary!r}")
    if boundary in ("periodic", "neumann") and not isinstance(domain, Box):
        raise ValueError(f"boundary={boundary!r} needs a pc.Box; {domain} takes boundary values")
    return boundary


def check_model(model: Any) -> None:
    hint = "a pc.ResNet, a pc.GaussianMixture, or a torch.nn.Module as pc.ModuleModel(module, box)"
    _checks.instance("model", model, Model, hint)


def refuse_sites(model: Model, what: str) -> None:
    """Refuses work that needs a θ of the user's, on a model that training has yet to build."""
    if model.has_sites:
        raise ValueError(
            f"{what} needs a model with a fixed θ; give the Problem pc.ResNet(space) in place of "
            "the Space"
        )
