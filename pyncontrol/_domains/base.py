"""What the library needs from a domain, and from a measure on it."""

import abc
import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._devices import CPU, on_cpu_by_default, sent
from .._expressions import graph
from .._expressions.program import Program
from .._numerics.grading import Grading
from .._numerics.quadrature import Quadrature

_MOST_DIM = 1 << 14  # Sobol points have little more
_FLOAT32_STEP = 2**-25  # keeps a point of the unit cube off its faces, in float32 too
ROUNDING = 1e-6  # how far outside a domain it may have put a point, as a share of its size


class Side(NamedTuple):
    """Points [N,d] on a part of the boundary, with their outward normals."""

    name: str
    x: Tensor
    normals: Tensor
    place: tuple[int, bool] | None  # on a box: its axis, and whether it is the upper side


class Measure(abc.ABC):
    """Weighted points, for means over a domain. They may depend on the share of the horizon that
    has passed. At the share 1 they are those on which errors are measured."""

    moves = False
    grading = Grading()  # that suits how fast the points spread

    @abc.abstractmethod
    def variates(self, count: int, seed: int, device: torch.device = CPU) -> Quadrature:
        """Returns the random part of the points, in float64. Sample sets regenerate their points
        from a seed through this, so a change to it needs a new version of their format."""

    def place(
        self, variates: Quadrature, share: Tensor | float, lags: Tensor | None = None
    ) -> Quadrature:
        """Returns the points for variates [N,d] at one share, or for [B,N,d] at shares [B]. If they
        move, each has a lag from 0 to 1: at 0 it serves the answers of that time, and at 1 those of
        the horizon."""
        return variates

    def points(self, count: int, seed: int, device: torch.device = CPU) -> Quadrature:
        """Returns the measure's points at the start."""
        return self.place(self.variates(count, seed, device), 0.0)

    def with_core(self) -> "Measure":
        """Returns a measure that also gives the domain's centre some weight. In many dimensions no
        random point lies near it."""
        return self

    def bands(self, x: Tensor, whole: bool = False) -> Tensor:
        """Returns marks [bands,N] for each band of lags, among points x [..., N, d] that move. If
        asked, a first row marks the `whole` of them."""
        raise NotImplementedError

    def band(self, share: float, later: float) -> int:
        """Returns the band, at one share, that serves the answers at a later one."""
        return 0

    def excludes(self, x: Tensor, share: float) -> Tensor:
        """Returns which of the points [N,d] of the domain lie far from any that it would give."""
        return torch.zeros_like(x[:, 0], dtype=torch.bool)

    def pack(self) -> dict[str, Tensor]:
        """Returns what a file stores of the measure, beyond its domain."""
        return {}


class Domain(abc.ABC):
    """A set of points. Models scale their input, and plots draw, from `lower` to `upper`."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    bounded = True

    @property
    def dim(self) -> int:
        return len(self.lower)

    @property
    def volume(self) -> float:
        return math.prod(b - a for a, b in zip(self.lower, self.upper, strict=True))

    @abc.abstractmethod
    def contains(self, x: Tensor) -> Tensor:
        """Returns which of the points [..., d] lie in it, or on its boundary up to rounding."""

    def require_inside(self, name: str, x: Tensor) -> None:
        """Raises a ValueError that names the first of the points x [N,d] that is outside."""
        if (outside := ~self.contains(x)).any():
            n = int(outside.nonzero()[0])
            raise ValueError(
                f"{name} has {int(outside.sum())} points outside {self}: point {n} is "
                f"{[round(value, 6) for value in x[n].tolist()]}"
            )

    @abc.abstractmethod
    def factor(self) -> graph.Node:
        """Returns the usual α, which is positive inside and vanishes on the boundary."""

    def envelope(self, x: Tensor, kind: str) -> Tensor:
        """Returns the factor α [N] of the given kind."""
        return _factor_program(self)(x)[0].expand(x.shape[:-1])

    @abc.abstractmethod
    def sides(self, inside: Tensor) -> list[Side]:
        """Returns the sides, each with one point for each of those given."""

    def from_unit(self, y: Tensor) -> Tensor:
        """Rises along each axis, and takes the unit cube over all of the domain."""
        lower, upper = ends(self, y)
        return lower + y * (upper - lower)

    @abc.abstractmethod
    def measure(self, envelope: str | None) -> Measure:
        """Returns the measure for functions with that kind of factor α, or with none."""

    @abc.abstractmethod
    def describe(self) -> dict[str, Any]:
        """Returns the domain's entry in a stored problem, as {kind: the arguments that make it}."""


@functools.lru_cache(maxsize=32)
def _factor_program(domain: Domain) -> Program:
    return Program([domain.factor()])


def per_axis(dim: int | None, **given: Any) -> list[Tensor]:
    """Returns numbers, or lists of one per axis, as tensors [dim]."""
    arrays = {name: _checks.tensor(name, value).detach().double() for name, value in given.items()}
    sizes = {len(array) for array in arrays.values() if array.ndim}
    if dim is not None:
        sizes.add(_checks.integer("dim", dim, 1, _MOST_DIM))
    if len(sizes) > 1 or 0 in sizes or any(array.ndim > 1 for array in arrays.values()):
        shapes = ", ".join(f"{name} has shape {list(a.shape)}" for name, a in arrays.items())
        raise ValueError(f"{shapes} and dim is {dim}; give numbers, or one number per axis")
    return [array.expand(max(sizes, default=1)) for array in arrays.values()]


def ends(domain: Domain, like: Tensor) -> tuple[Tensor, Tensor]:
    lower, upper = sent((domain.lower, domain.upper), like)
    return lower, upper


@on_cpu_by_default
def sobol(dim: int, count: int, seed: int, device: torch.device = CPU) -> Tensor:
    """Returns torch's scrambled Sobol points, in float64 and in the open unit cube. Only the
    scrambling is done on the CPU: in Gray's code, each run of 2^k points mirrors those before it,
    but for one direction number."""
    engine = torch.quasirandom.SobolEngine(dim, scramble=True, seed=seed)
    numbers = (
        torch.cat([engine.shift[None], engine.sobolstate.T]).int().to(device, non_blocking=True)
    )
    points = numbers[:1].repeat(count, 1)
    for bit in range((count - 1).bit_length() if count else 0):
        size = min(half := 1 << bit, count - half)
        points[half : half + size] = points[half - size : half].flip(0) ^ numbers[1 + bit]
    # Through float32, as the engine's own first point goes.
    return (points.float().double() / 2**engine.MAXBIT).clamp_(_FLOAT32_STEP, 1 - _FLOAT32_STEP)


def as_points(domain: Domain, name: str, points: Any) -> Tensor:
    """Returns a user's points as [N,d], in float32 or float64."""
    x = _checks.tensor(name, points)
    if x.dtype != torch.float32:
        x = x.double()
    if x.ndim == 1 and domain.dim == 1:
        x = x[:, None]
    if x.ndim != 2 or x.shape[1] != domain.dim:
        raise ValueError(f"{name} must have shape [N, {domain.dim}], but has {list(x.shape)}")
    return x


def points_inside(domain: Domain, name: str, points: Any) -> Tensor:
    """Returns a user's points, checked to lie in the domain."""
    x = as_points(domain, name, points)
    _checks.finite(name, x.detach())
    domain.require_inside(name, x.detach())
    return x


def slice_points(domain: Domain, side: int) -> Tensor:
    """Returns a grid in x1, and x2 if there is one, through the centre of the other axes. It may
    reach outside the domain."""
    lower, upper = ends(domain, torch.zeros((), dtype=torch.float64))
    axes = [
        torch.linspace(a, b, side, dtype=torch.float64)
        for a, b in zip(lower[:2], upper[:2], strict=True)
    ]
    grid = torch.cartesian_prod(*axes).reshape(-1, len(axes))
    return torch.cat([grid, ((lower + upper) / 2)[2:].expand(len(grid), -1)], 1)
