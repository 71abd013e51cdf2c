"""Tells whether a trajectory stays where the control field was trained."""

from typing import NamedTuple

import torch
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

    def farthest(self, states: Tensor, mu: Tensor) -> Tensor:
        """For states [T,B,n]: how far out each member [B] gets, where 1 is on the surface."""
        if mu.shape[1]:
            states = torch.cat([states, mu.expand(states.shape[0], -1, -1)], 2)
        return torch.linalg.vector_norm((states - self.centre) / self.spread, dim=2).amax(0)
