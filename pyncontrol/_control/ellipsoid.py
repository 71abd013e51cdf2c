"""Tells whether a trajectory stays where the control field was trained."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._devices import on_host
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
        """Returns the ellipsoid around states [M,n]."""
        centre, spread = states.mean(0), states.std(0)
        spread = spread + _OF_SPREAD * spread.max() + _OF_CENTRE * centre.abs().max() + NOTHING
        farthest = ((states - centre) / spread).norm(dim=1).max()
        return cls(centre, _MARGIN * farthest.clamp_min(1) * spread)

    def farthest(self, states: np.ndarray, mu: np.ndarray) -> np.ndarray:
        """Returns how far out each member's states [T,B,n] get, where 1 is on the surface."""
        (centre, spread), n = map(on_host, self), states.shape[2]
        moving, fixed = (states - centre[:n]) / spread[:n], (mu - centre[n:]) / spread[n:]
        return np.sqrt(np.einsum("tbn,tbn->tb", moving, moving).max(0) + (fixed * fixed).sum(1))
