"""What the library needs from a reduced model."""

import abc
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._domains.base import Domain, Measure, ends

BOUNDARIES = ("dirichlet", "periodic", "none", "neumann")  # in the order of csrc/model/shape.hpp


class Model(abc.ABC):
    """A function u_θ(x) on a domain, with a flat θ. It is linear in the entries `head` of θ, and
    the others are its trunk."""

    box: Domain  # under its public name
    boundary: str
    num_parameters: int
    head: slice
    smooth: bool  # whether it has second derivatives

    @abc.abstractmethod
    def evaluate(self, theta: Tensor, x: Tensor) -> Tensor:
        """u [N] from θ [m] and x [N,d], in plain torch operations."""

    @abc.abstractmethod
    def features(self, theta: Tensor, x: Tensor) -> Tensor:
        """The functions [w,N] that the head combines."""

    @abc.abstractmethod
    def starts(self, generator: torch.Generator) -> Iterator[Tensor]:
        """Values of θ [m], in float64, to start a fit from; the smoothest first."""

    @abc.abstractmethod
    def describe(self) -> dict[str, Any]:
        """What a file stores about the model."""

    @property
    def domain(self) -> Domain:
        return self.box

    @property
    def measure(self) -> Measure:
        return self.domain.measure(self.boundary == "dirichlet")

    @property
    def head_size(self) -> int:
        return self.head.stop - self.head.start

    def with_heads(self, theta: Tensor, heads: Tensor) -> Tensor:
        """Copies [..., m] of θ [m], one for each of the heads [..., w]."""
        result = theta.expand(*heads.shape[:-1], -1).clone()
        result[..., self.head] = heads
        return result

    def trunk_indices(self, device: torch.device) -> Tensor:
        every = torch.arange(self.num_parameters, device=device)
        return torch.cat([every[: self.head.start], every[self.head.stop :]])

    def embed(self, x: Tensor, shift: Tensor | float = 0.0) -> Tensor:
        """The network's input ξ."""
        lower, upper = ends(self.domain, x)
        y = (x - lower) / (upper - lower)
        if self.boundary == "periodic":
            angle = 2 * math.pi * (y - shift)
            return torch.cat([angle.cos(), angle.sin()], -1)
        return (math.pi * y).cos() if self.boundary == "neumann" else 2 * y - 1

    def enveloped(self, values: Tensor, x: Tensor) -> Tensor:
        """Makes values [..., N] vanish on a Dirichlet boundary."""
        return values * self.domain.envelope(x) if self.boundary == "dirichlet" else values


def check_model(model: Any) -> None:
    hint = "a pc.ResNet, or a torch.nn.Module wrapped as pc.ModuleModel(module, box)"
    _checks.instance("model", model, Model, hint)
