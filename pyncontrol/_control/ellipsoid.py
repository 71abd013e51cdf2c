"""Tells whether a trajectory stays where the control field was trained."""

from typing import NamedTuple

from torch import Tensor

from .fitting import NOTHING

_MARGIN = 1.5  # beyond the farthest state seen
# The least spread of a coordinate, relative to the largest spread and to the largest mean.
_OF_SPREAD, _OF_CENTRE = 0.02, 1e-3


class Ellipsoid(NamedTuple):
    """In (s, μ)."""

    centre: Tensor
    spread: Tensor

    @classmethod
    def around(cls, states: Tensor) -> "Ellipsoid":
        """For states [M,n]."""
        centre, spread = states.mean(0), states.std(0)
        spread = spread + _OF_SPREAD * spread.max() + _OF_CENTRE * centre.abs().max() + NOTHING
        farthest = ((states - centre) / spread).norm(dim=1).max()
        return cls(centre, _MARGIN * farthest.clamp_min(1) * spread)

    def excludes(self, states: Tensor) -> Tensor:
        return ((states - self.centre) / self.spread).norm(dim=-1) > 1
