"""What the library needs from a reduced model."""

import abc
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._box import Box, ends

BOUNDARIES = ("dirichlet", "periodic", "none", "neumann")  # in the order of csrc/model/shape.hpp


class Model(abc.ABC):
    """A function u_θ(x) on a box, with a flat θ. It is linear in the entries `_head` of θ."""

    box: Box
    boundary: str
    num_parameters: int
    _head: slice
    _smooth: bool  # whether it has second derivatives

    @abc.abstractmethod
    def _evaluate(self, theta: Tensor, x: Tensor) -> Tensor:
        """u [N] from θ [m] and x [N,d], in plain torch operations."""

    @abc.abstractmethod
    def _features(self, theta: Tensor, x: Tensor) -> Tensor:
        """The functions [w,N] that the head combines."""

    @abc.abstractmethod
    def _starts(self, generator: torch.Generator) -> Iterator[Tensor]:
        """Values of θ [m], in float64, to start a fit from; the smoothest first."""

    @abc.abstractmethod
    def _describe(self) -> dict[str, Any]:
        """What a file stores about the model."""

    @property
    def _head_size(self) -> int:
        return self._head.stop - self._head.start

    def _with_heads(self, theta: Tensor, heads: Tensor) -> Tensor:
        """Copies [..., m] of θ [m], one for each of the heads [..., w]."""
        result = theta.expand(*heads.shape[:-1], -1).clone()
        result[..., self._head] = heads
        return result

    def _trunk_indices(self, device: torch.device) -> Tensor:
        every = torch.arange(self.num_parameters, device=device)
        return torch.cat([every[: self._head.start], every[self._head.stop :]])

    def _input(self, x: Tensor, shift: Tensor | float = 0.0) -> Tensor:
        """The network's input ξ."""
        lower, upper = ends(self.box, x)
        y = (x - lower) / (upper - lower)
        if self.boundary == "periodic":
            angle = 2 * math.pi * (y - shift)
            return torch.cat([angle.cos(), angle.sin()], -1)
        return (math.pi * y).cos() if self.boundary == "neumann" else 2 * y - 1

    def _times_alpha(self, values: Tensor, x: Tensor) -> Tensor:
        """Makes values [..., N] vanish on a Dirichlet boundary."""
        if self.boundary != "dirichlet":
            return values
        lower, upper = ends(self.box, x)
        factors = 4 * (x - lower) * (upper - x) / (upper - lower) ** 2
        # By halves: the derivatives of torch.prod divide by the factors, which may be 0.
        while (count := factors.shape[-1]) > 1:
            half = count // 2
            paired = factors[..., :half] * factors[..., half : 2 * half]
            factors = torch.cat([paired, factors[..., 2 * half :]], -1)
        return values * factors[..., 0]


def check_model(model: Any) -> None:
    hint = "a pc.ResNet, or a torch.nn.Module wrapped as pc.ModuleModel(module, box)"
    _checks.instance("model", model, Model, hint)
