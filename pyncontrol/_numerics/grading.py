"""Spreads shares of an interval geometrically, for what changes fastest at its start."""

import math
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

Share = TypeVar("Share", float, Tensor)


def _module(share: float | Tensor) -> Any:
    return Tensor if isinstance(share, Tensor) else math


class Grading(NamedTuple):
    """Equal steps in r become steps in (e^{κr} - 1)/(e^κ - 1), which also runs from 0 to 1. The
    last is about e^κ times the first."""

    kappa: float = 0.0

    def __call__(self, r: Share) -> Share:
        return _module(r).expm1(self.kappa * r) / math.expm1(self.kappa) if self.kappa else r

    def times(self, steps: int, horizon: float) -> list[float]:
        """Returns the ends of so many steps."""
        return [*(horizon * self(n / steps) for n in range(steps)), horizon]

    def slope(self, r: Share) -> Share:
        growth = _module(r).exp(self.kappa * r)
        return growth * (self.kappa / math.expm1(self.kappa) if self.kappa else 1)

    def inverse(self, share: Share) -> Share:
        if not self.kappa:
            return share
        return _module(share).log1p(share * math.expm1(self.kappa)) / self.kappa
