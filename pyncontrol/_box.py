"""The domain."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from . import _checks


@dataclass(frozen=True, init=False)
class Box:
    """A product of intervals: `Box(0, 1, dim=10)`, or `Box([0, -1], [2, 1])` per axis."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]

    def __init__(self, lower: Any, upper: Any, dim: int | None = None) -> None:
        ends = [_checks.tensor("lower", lower).double(), _checks.tensor("upper", upper).double()]
        sizes = {len(end) for end in ends if end.ndim}
        if dim is not None:
            sizes.add(_checks.integer("dim", dim, 1, 1 << 14))
        if len(sizes) > 1 or 0 in sizes or any(end.ndim > 1 for end in ends):
            raise ValueError(
                f"lower has shape {list(ends[0].shape)}, upper {list(ends[1].shape)} and dim is "
                f"{dim}; give numbers, or one number per axis"
            )
        low, high = (end.expand(max(sizes, default=1)) for end in ends)
        bad = ~((low < high) & (high - low).isfinite())
        if bad.any():
            k = int(bad.nonzero()[0])
            raise ValueError(
                f"a box needs finite ends with lower < upper, but x{k + 1} runs from "
                f"{low[k]} to {high[k]}"
            )
        object.__setattr__(self, "lower", tuple(low.tolist()))
        object.__setattr__(self, "upper", tuple(high.tolist()))

    @property
    def dim(self) -> int:
        return len(self.lower)


def ends(box: Box, like: Tensor) -> tuple[Tensor, Tensor]:
    return like.new_tensor(box.lower), like.new_tensor(box.upper)


def points_inside(box: Box, name: str, points: Any) -> Tensor:
    """Checks a user's points and returns them as [N,d], in float32 or float64."""
    x = _checks.tensor(name, points).detach()
    if x.dtype != torch.float32:
        x = x.double()
    if x.ndim == 1 and box.dim == 1:
        x = x[:, None]
    if x.ndim != 2 or x.shape[1] != box.dim:
        raise ValueError(f"{name} must have shape [N, {box.dim}], but has {list(x.shape)}")
    _checks.finite(name, x)
    lower, upper = ends(box, x)
    slack = 1e-6 * (upper - lower) + 2e-7 * torch.maximum(lower.abs(), upper.abs())
    outside = (x < lower - slack) | (x > upper + slack)
    if outside.any():
        n, k = outside.nonzero()[0].tolist()
        raise ValueError(
            f"{name} has {int(outside.any(1).sum())} points outside the box: point {n} has "
            f"x{k + 1} = {x[n, k]:.6g}, but the box spans [{box.lower[k]:g}, {box.upper[k]:g}]"
        )
    return x


def slice_points(box: Box, side: int) -> Tensor:
    """A grid in x1, and x2 if there is one, through the centre of the other axes."""
    lower, upper = ends(box, torch.zeros((), dtype=torch.float64))
    axes = [
        torch.linspace(a, b, side, dtype=torch.float64)
        for a, b in zip(lower[:2], upper[:2], strict=True)
    ]
    grid = torch.cartesian_prod(*axes).reshape(-1, len(axes))
    return torch.cat([grid, ((lower + upper) / 2)[2:].expand(len(grid), -1)], 1)
