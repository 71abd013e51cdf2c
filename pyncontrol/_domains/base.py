"""What the library needs from a domain, and from a measure on it."""

import abc
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._numerics.quadrature import Quadrature

_FLOAT32_STEP = 2**-25  # keeps a point of the unit cube off its faces, in float32 too


class Measure(abc.ABC):
    """Weighted points, for means over a domain."""

    @abc.abstractmethod
    def points(self, count: int, seed: int) -> Quadrature:
        """In float64, on the CPU. Sample sets regenerate their points from a seed through this, so
        a change to it needs a new version of their format."""


class Domain(abc.ABC):
    """A set of points. Models scale their input, and plots draw, from `lower` to `upper`."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]

    @property
    def dim(self) -> int:
        return len(self.lower)

    @abc.abstractmethod
    def require_inside(self, name: str, x: Tensor) -> None:
        """Raises a ValueError that names the first of the points x [N,d] that is outside."""

    @abc.abstractmethod
    def envelope(self, x: Tensor) -> Tensor:
        """The factor α [N] that is positive inside and vanishes on the boundary."""

    @abc.abstractmethod
    def measure(self, vanishing: bool) -> Measure:
        """`vanishing` says that the functions to be measured have the factor α."""

    @abc.abstractmethod
    def describe(self) -> dict[str, Any]:
        """Its entry in a stored problem, as {kind: the arguments that make it}."""


def ends(domain: Domain, like: Tensor) -> tuple[Tensor, Tensor]:
    return like.new_tensor(domain.lower), like.new_tensor(domain.upper)


def sobol(dim: int, count: int, seed: int) -> Tensor:
    """Scrambled Sobol points in the open unit cube, in float64."""
    engine = torch.quasirandom.SobolEngine(dim, scramble=True, seed=seed)
    # Through float32, which the engine uses for its first point if that is the default dtype.
    y = engine.draw(count, dtype=torch.float64).float().double()
    return y.clamp(_FLOAT32_STEP, 1 - _FLOAT32_STEP)


def points_inside(domain: Domain, name: str, points: Any) -> Tensor:
    """Checks a user's points and returns them as [N,d], in float32 or float64."""
    x = _checks.tensor(name, points).detach()
    if x.dtype != torch.float32:
        x = x.double()
    if x.ndim == 1 and domain.dim == 1:
        x = x[:, None]
    if x.ndim != 2 or x.shape[1] != domain.dim:
        raise ValueError(f"{name} must have shape [N, {domain.dim}], but has {list(x.shape)}")
    _checks.finite(name, x)
    domain.require_inside(name, x)
    return x


def slice_points(domain: Domain, side: int) -> Tensor:
    """A grid in x1, and x2 if there is one, through the centre of the other axes."""
    lower, upper = ends(domain, torch.zeros((), dtype=torch.float64))
    axes = [
        torch.linspace(a, b, side, dtype=torch.float64)
        for a, b in zip(lower[:2], upper[:2], strict=True)
    ]
    grid = torch.cartesian_prod(*axes).reshape(-1, len(axes))
    return torch.cat([grid, ((lower + upper) / 2)[2:].expand(len(grid), -1)], 1)
