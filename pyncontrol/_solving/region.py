"""Tells whether a trajectory stays where the control field was trained."""

from typing import NamedTuple

from torch import Tensor


class Region(NamedTuple):
    """An ellipsoid in (s, coefficients)."""

    centre: Tensor
    spread: Tensor

    @classmethod
    def around(cls, states: Tensor) -> "Region":
        """Half as wide again as the farthest of the states [M,n]."""
        centre, spread = states.mean(0), states.std(0)
        spread = spread + 0.02 * spread.max() + 1e-3 * centre.abs().max() + 1e-150
        return cls(
            centre, 1.5 * max(1, float(((states - centre) / spread).norm(dim=1).max())) * spread
        )

    def excludes(self, states: Tensor) -> Tensor:
        return ((states - self.centre) / self.spread).norm(dim=-1) > 1
