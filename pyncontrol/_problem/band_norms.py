"""Norms on each band of points that move, from one pass of the CPU's kernel."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._devices import on_host
from .._numerics.quadrature import cautious
from ..kernels._formula import Formula
from ..kernels._operators import plain
from .dynamics import Dynamics


class BandSums(NamedTuple):
    """Of r = Jv - F, for B members."""

    squares: np.ndarray  # [B,bands]
    fourths: np.ndarray  # [B,bands]
    reactions: np.ndarray  # [B]: of r²·∂F/∂u, over all the points
    counts: np.ndarray  # [bands]: of the points

    def by_band(self) -> np.ndarray:
        """Cautious norms [B,bands]."""
        return cautious(self.squares, self.fourths, self.counts)

    def whole(self) -> np.ndarray:
        """The same [B] on all the points."""
        return cautious(self.squares.sum(1), self.fourths.sum(1), self.counts.sum())


def in_kernel(dynamics: Dynamics, like: Tensor) -> bool:
    """Whether `band_sums` serves this problem on that tensor's device."""
    served = dynamics.measure.moves and dynamics.fields == 1
    return served and dynamics.backend.fuses(like) and plain(like)


def band_sums(
    dynamics: Dynamics,
    formula: Formula,
    theta: Tensor,
    v: Tensor | None,
    x: Tensor,
    given: Tensor | None,
) -> BandSums:
    """The other arguments are those of `Backend.squares`. The points have equal weights."""
    marks = dynamics.measure.bands(x)
    sums = on_host(dynamics.backend.squares(formula, theta, v, x, given, marks)).astype(float)
    size = len(marks)
    return BandSums(sums[:, :size], sums[:, size:-1], sums[:, -1], on_host(marks).sum(1, float))
