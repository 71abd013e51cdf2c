"""All of R^d."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import torch
from scipy import special
from torch import Tensor

from .. import _checks
from .._devices import CPU
from .._expressions import graph
from .._numerics.grading import Grading
from .._numerics.quadrature import Quadrature, spread_evenly
from .base import Domain, Measure, Side, per_axis, sobol

FRAME = 3.0  # scales from the centre, to which models scale their input and plots reach
# A point's lag is the time over which it has spread. A third of the points take all the time that
# is left, since the final time matters most, and the others cover the earlier times.
_LAG_STRETCH = 1.5
_BANDS = 4  # of the lags below 1
_RARE = 1e-9  # the chance that a point drawn from a measure counts as far from it


@dataclass(frozen=True, init=False)
class Space(Domain):
    """All of R^d, with no boundary. Answers are wanted, and errors are measured, for x drawn from
    N(centre, scale²). Each of the two is a number, or one per axis."""

    centre: tuple[float, ...]
    scale: tuple[float, ...]

    def __init__(self, dim: int, centre: Any = 0.0, scale: Any = 1.0) -> None:
        middle, spread = per_axis(_checks.integer("dim", dim, 1), centre=centre, scale=scale)
        _checks.finite("centre", middle)
        lower, upper = middle - FRAME * spread, middle + FRAME * spread
        if not ((lower < upper) & (upper - lower).isfinite()).all():
            raise ValueError(f"scale must be positive and finite, but is {scale}")
        given = {"centre": middle, "scale": spread, "lower": lower, "upper": upper}
        vars(self).update({name: tuple(value.tolist()) for name, value in given.items()})

    def __repr__(self) -> str:
        return f"Space({self.dim}, centre={_short(self.centre)}, scale={_short(self.scale)})"

    bounded = False

    def contains(self, x: Tensor) -> Tensor:
        return torch.ones_like(x[..., 0], dtype=torch.bool)

    def require_inside(self, name: str, x: Tensor) -> None:
        pass

    def factor(self) -> graph.Node:
        return graph.ONE

    def sides(self, inside: Tensor) -> list[Side]:
        return []

    def from_unit(self, y: Tensor) -> Tensor:
        z = 2**0.5 * (2 * y.clamp(_RARE, 1 - _RARE) - 1).erfinv()  # as ndtri, but vectorised
        return y.new_tensor(self.centre) + y.new_tensor(self.scale) * z

    def measure(self, envelope: str | None) -> "GaussianMeasure":
        centre, scale = torch.tensor([self.centre, self.scale], dtype=torch.float64, device="cpu")
        return GaussianMeasure(scale, centre[None], torch.ones_like(centre)[None])

    def describe(self) -> dict[str, Any]:
        return {"space": {"dim": self.dim, "centre": self.centre, "scale": self.scale}}


def _short(values: tuple[float, ...]) -> str:
    shown = [f"{value:g}" for value in values]
    return shown[0] if len(set(shown)) == 1 else f"[{', '.join(shown)}]"


def _lags(count: int, device: torch.device) -> Tensor:
    order = torch.arange(count, dtype=torch.float64, device=device)
    return (_LAG_STRETCH * spread_evenly(order)).clamp_max(1)


@functools.lru_cache(maxsize=16)
def _bands(count: int, device: torch.device, dtype: torch.dtype, whole: bool) -> Tensor:
    """The last band is that of the lag 1."""
    numbers = (_BANDS * _lags(count, CPU)).floor()
    marks = numbers == torch.arange(_BANDS + 1, device=CPU)[:, None]
    return torch.cat([marks.any(0, True), marks] if whole else [marks]).to(device, dtype)


class GaussianMeasure(Measure):
    """The points that influence those asked about: mean + scale·(spread·z) @ axes, for normal z.

    Row n of `means` and `spreads` [L,d] is the Gaussian that they fill after n/(L - 1) of the
    horizon, and row 0 the one asked about. `axes` [d,d] is a rotation, or None for no rotation.
    `kappa` grades the lags, so that the narrow Gaussians get their share of the points.
    """

    def __init__(
        self,
        scale: Tensor,
        means: Tensor,
        spreads: Tensor,
        axes: Tensor | None = None,
        kappa: Tensor | float = 0.0,
    ) -> None:
        self.grading = Grading(float(kappa))
        self._reach = float(special.chdtri(len(scale), _RARE)) ** 0.5
        self.scale, self.means, self.spreads, self.axes = scale, means, spreads, axes
        self.moves, self._copies = len(means) > 1, dict[tuple[Any, ...], list[Any]]()

    def __reduce__(self) -> tuple[Any, ...]:
        return GaussianMeasure, (
            self.scale,
            self.means,
            self.spreads,
            self.axes,
            self.grading.kappa,
        )

    def _like(self, x: Tensor) -> list[Any]:
        key = x.device, x.dtype
        if key not in self._copies:
            parts = self.scale, self.means, self.spreads, self.axes
            self._copies[key] = [part if part is None else part.to(x) for part in parts]
        return self._copies[key]

    def variates(self, count: int, seed: int, device: torch.device = CPU) -> Quadrature:
        y = sobol(self.means.shape[1], count, seed, device)
        return Quadrature(torch.special.ndtri(y), torch.ones_like(y[:, 0]))

    def place(
        self, variates: Quadrature, share: Tensor | float, lags: Tensor | None = None
    ) -> Quadrature:
        z = variates.x
        last = len(self.means) - 1
        scale, means, spreads, axes = self._like(variates.x)
        lags = self.grading(_lags(z.shape[-2], z.device) if lags is None else lags).to(z)
        position = lags * (1 - (share[..., None] if isinstance(share, Tensor) else share)) * last
        # Linear interpolation, as a product with the rows' hat functions.
        hats = (1 - (position[..., None] - torch.arange(last + 1, device=z.device)).abs()).relu_()
        spread = (hats @ spreads.square()).sqrt_() * z
        return variates._replace(
            x=torch.addcmul(hats @ means, spread if axes is None else spread @ axes, scale)
        )

    def bands(self, x: Tensor, whole: bool = False) -> Tensor:
        return _bands(x.shape[-2], x.device, x.dtype, whole)

    def band(self, share: float, later: float) -> int:
        lag = self.grading.inverse((later - share) / (1 - share)) if later < 1 else 1
        return min(int(_BANDS * lag), _BANDS)

    def excludes(self, x: Tensor, share: float) -> Tensor:
        (scale, means, spreads, axes), far = self._like(x), None
        for n in range(1 + math.ceil((1 - share) * (len(means) - 1))):
            z = (x - means[n]) / scale
            z = (z if axes is None else z @ axes.T) / spreads[n]
            beyond = torch.linalg.vector_norm(z, dim=1) > self._reach
            if not (far := beyond if far is None else far & beyond).any():
                break
        assert far is not None
        return far

    def bounds(self, spreads: float) -> tuple[Tensor, Tensor]:
        """Returns the corners [d] of a box that reaches so many spreads beyond every row's mean."""
        widest = self.spreads.amax(0) if self.axes is None else self.spreads.max()
        margin = spreads * widest * self.scale
        return self.means.amin(0) - margin, self.means.amax(0) + margin

    def divergence(self, other: "GaussianMeasure") -> float:
        """Returns the largest, over the rows, of the Kullback–Leibler divergence from that
        measure's."""
        mine, theirs = (
            m.spreads.diag_embed() if m.axes is None else m.spreads[..., None] * m.axes
            for m in (self, other)
        )
        offsets = (self.means - other.means)[:, None] / self.scale
        squares = torch.linalg.solve(theirs, torch.cat([mine, offsets], 1), left=False).square()
        logs = 2 * (self.spreads / other.spreads).log().sum(1)
        return float((squares.sum((1, 2)) - len(self.scale) - logs).max() / 2)

    def __str__(self) -> str:
        centre, scale = (_short(tuple(row.tolist())) for row in (self.means[0], self.scale))
        return f"x ~ N({centre}, {scale}²)"

    def pack(self) -> dict[str, Tensor]:
        parts = {"scale": self.scale, "means": self.means, "spreads": self.spreads}
        if self.grading.kappa:
            parts["kappa"] = self.scale.new_tensor(self.grading.kappa)
        return parts if self.axes is None else parts | {"axes": self.axes}


class WholeSpace(GaussianMeasure):
    """For a density, whose own points follow it. These only probe F and tell functions apart."""

    def __init__(self, space: Space) -> None:
        asked = space.measure(None)
        super().__init__(asked.scale, asked.means, asked.spreads)
        self._space = space

    def __reduce__(self) -> tuple[Any, ...]:
        return WholeSpace, (self._space,)

    def __str__(self) -> str:
        return f"all of R^{self._space.dim}"

    def excludes(self, x: Tensor, share: float) -> Tensor:
        return Measure.excludes(self, x, share)

    def pack(self) -> dict[str, Tensor]:
        return {}
