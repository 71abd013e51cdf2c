"""The paper's three problems."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from . import _checks
from ._devices import on_cpu_by_default
from ._domains.box import Box
from ._equations.pde import PDE
from ._models.resnet import ResNet
from ._problem.members import ModelFunction
from ._problem.problem import Problem

__all__ = ["allen_cahn", "heat", "transport"]


def transport(dim: int = 10) -> Problem:
    """States u_t = -1·∇u on the periodic unit box to t = 1, from u_θ with θ uniform in [-1,1]^m."""
    model = ResNet(Box(0.0, 1.0, dim), width=12, depth=4, activation="relu", boundary="periodic")
    return Problem(PDE("-sum(grad(u))"), model, 1.0, functools.partial(_uniform_theta, model))


def heat(dim: int = 10) -> Problem:
    """States u_t = Δu on the unit box to t = 0.01, from four sine modes with weights in [-1,1].

    The modes are Π sin πxᵢ, and that with the frequency doubled along x₁, x₂ or both. In one
    dimension there are only the first two. Above ten dimensions the paper's 12 × 5 model could
    not see every axis, so it is dim + 12 wide and 2 deep.
    """
    box = Box(0.0, 1.0, dim)
    model = ResNet(box, width=12, depth=5) if box.dim <= 10 else ResNet(box, box.dim + 12, 2)
    return Problem(PDE("lap(u)"), model, 0.01, _SineModes)


def allen_cahn(dim: int = 2) -> Problem:
    """States u_t = 10⁻⁴Δu + 1.5(u - u³) on [-1,1]^dim to t = 0.6, with a zero boundary.

    An initial value is Π(1 - xᵢ²) times a sum of 1 to 36 terms c·Tᵢ(x₁)·Tⱼ(x₂), with c in [-1,1]
    and Chebyshev polynomials of degree up to 6.
    """
    model = ResNet(Box(-1.0, 1.0, _checks.integer("dim", dim, 2)), width=512, depth=1)
    return Problem(PDE("1e-4*lap(u) + 1.5*(u - u^3)"), model, 0.6, _Chebyshev)


def _uniform(generator: torch.Generator | None, *shape: int) -> Tensor:
    return 2 * torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu") - 1


def _uniform_theta(model: ResNet, count: int, generator: torch.Generator | None = None) -> Any:
    return ModelFunction(model, _uniform(generator, count, model.num_parameters))


class _SineModes:
    def __init__(self, count: int, generator: torch.Generator | None = None) -> None:
        self.weights = _uniform(generator, count, 4)

    def __call__(self, x: Any) -> Tensor:
        angle = math.pi * _checks.tensor("x", x)
        modes = angle.sin().prod(1)[None]
        for cosine in angle[:, :2].T.contiguous().cos():  # sin 2a = sin a · 2 cos a
            modes = torch.cat([modes, modes * 2 * cosine])
        return self.weights[:, : len(modes)].to(modes) @ modes


class _Chebyshev:
    @on_cpu_by_default
    def __init__(self, count: int, generator: torch.Generator | None = None) -> None:
        terms = torch.randint(1, 37, (count, 1), generator=generator)
        degrees = torch.randint(49, (count, 36), generator=generator)
        weights = _uniform(generator, count, 36) * (torch.arange(36) < terms)
        self.weights = weights.new_zeros(count, 49).scatter_add(1, degrees, weights)

    def __call__(self, x: Any) -> Tensor:
        points = _checks.tensor("x", x)
        angles = points[:, :2].clamp(-1, 1).acos().T
        first, second = (torch.arange(7).to(points)[:, None, None] * angles).cos().unbind(1)
        products = (first[:, None] * second).flatten(0, 1) * (1 - points.square()).prod(1)
        return self.weights.to(points) @ products
