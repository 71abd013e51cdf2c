"""The field on an encoder's chart: one gated network."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._numerics.integrators import Rollout
from .._problem.dynamics import Dynamics
from .._storage.container import Packed
from ..kernels._flow import flow, is_fused
from ..kernels._operators import tracked
from .base import Field
from .gated import GatedNetwork, Sizes
from .scaling import Scaling


class GatedField(Field):
    """V(s, t, μ), in the dtype of s. It reads t even if F does not, since what the model misses,
    and on all of space where that matters, depend on the time."""

    knows_its_steps = True

    def __init__(self, dynamics: Dynamics, sizes: Sizes, generator: torch.Generator) -> None:
        super().__init__()
        self.network, self.horizon = GatedNetwork(sizes, generator), dynamics.horizon
        self.scaling = Scaling(dynamics.mu_ranges)

    def forward(self, s: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        time = t[:, None] * (2 / self.horizon) - 1
        return self.network(torch.cat([s, time, self.scaling(mu)], 1)) / self.horizon

    def _fused(self, s: Tensor, mu: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        return flow(self.network.weights(s.dtype), s, pad(self.scaling(mu), (0, 1), value=1), steps)

    def knots(self, s: Tensor, mu: Tensor, steps: int) -> Tensor:
        """The state and its change per horizon [B,steps+1,2,size] along an RK4 rollout, with first
        derivatives in s and the weights."""
        if is_fused(mu):
            return self._fused(s, mu, steps)[0]
        _, states, slopes, _ = super().roll_out(s, mu, self.horizon, steps, "rk4")
        return torch.stack([states, slopes * self.horizon], 2).transpose(0, 1)

    def roll_out(
        self, s: Tensor, mu: Tensor, horizon: float, steps: int, integrator: str
    ) -> Rollout:
        if integrator != "rk4" or tracked(s) or not is_fused(mu):
            return super().roll_out(s, mu, horizon, steps, integrator)
        knots, errors = self._fused(s, mu, steps)
        states, changes = knots.permute(2, 1, 0, 3)
        return Rollout.equal_steps(horizon, states, changes / horizon, errors)

    def pack(self) -> Packed:
        return self.state_dict(), {"network": self.network.sizes._asdict()}

    @classmethod
    def unpack(
        cls, tensors: Mapping[str, Tensor], content: Mapping[str, Any], dynamics: Dynamics
    ) -> "GatedField":
        field = cls(dynamics, Sizes(**content["network"]), torch.Generator())
        field.load_state_dict(tensors)
        return field.to(tensors["network.exit"].device)
