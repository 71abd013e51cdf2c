"""What a PDE given as a Python function receives."""

from collections.abc import Callable

import torch
from torch import Tensor

from .. import _checks, _forms
from .._forms import Form


class Jet:
    """One field at a set of points, for a batch of θ. Only what the function reads is computed."""

    def __init__(
        self, read: Callable[[Form], Tensor], x: Tensor, time: Callable[[], Tensor]
    ) -> None:
        self._read, self._time = read, time
        self.x = x
        """The points, [N,d] or [B,N,d]."""

    @property
    def t(self) -> Tensor:
        """Gives the time, as [B,1]."""
        return self._time()

    @property
    def value(self) -> Tensor:
        """Gives the value of u, as [B,N]."""
        return self._read(_forms.VALUE)

    @property
    def gradient(self) -> Tensor:
        """Gives ∇u, as [B,N,d]."""
        return torch.stack([self.derivative(k) for k in range(self.x.shape[-1])], 1).mT

    @property
    def laplacian(self) -> Tensor:
        """Gives Δu, as [B,N]."""
        return self._read(_forms.laplacian(self.x.shape[-1]))

    def derivative(self, *axes: int) -> Tensor:
        """Returns a partial derivative of u, as [B,N]. Axes count from 0, so derivative(0, 1) is
        u_x1x2."""
        last = self.x.shape[-1] - 1
        return self._read(_forms.derivative(*(_checks.integer("axis", k, 0, last) for k in axes)))
