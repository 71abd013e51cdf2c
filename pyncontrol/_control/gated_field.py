"""The field on an encoder's chart: one gated network."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._numerics.grading import Grading
from .._numerics.integrators import Rollout, roll_out
from .._problem.dynamics import Dynamics
from .._storage.container import Packed
from ..kernels._flow import flow, is_fused
from ..kernels._operators import tracked
from .base import Field
from .gated import GatedNetwork, Sizes
from .scaling import Scaling


class GatedField(Field):
    """V(s, t, μ), in the dtype of s. It reads t even if F does not, since what the model misses,
    and on all of space where that matters, depend on the time.

    The network's own time is a place from 0 to 1, which a grading turns into the share of the
    horizon. So steps can be short at the start.
    """

    knows_its_steps = True

    def __init__(
        self, dynamics: Dynamics, sizes: Sizes, generator: torch.Generator, kappa: float = 0.0
    ) -> None:
        super().__init__()
        self.network, self.horizon = GatedNetwork(sizes, generator), dynamics.horizon
        self.scaling, self.grading = Scaling(dynamics.mu_ranges), Grading(kappa)

    def _per_place(self, s: Tensor, place: Tensor, mu: Tensor) -> Tensor:
        return self.network(torch.cat([s, 2 * place[:, None] - 1, self.scaling(mu)], 1))

    def forward(self, s: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        place = self.grading.inverse(t / self.horizon)
        return self._per_place(s, place, mu) / (self.horizon * self.grading.slope(place))[:, None]

    def _fused(self, s: Tensor, mu: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        return flow(self.network.weights(s.dtype), s, pad(self.scaling(mu), (0, 1), value=1), steps)

    def knots(self, s: Tensor, mu: Tensor, steps: int) -> Tensor:
        """The state and the network's output [B,steps+1,2,size] along an RK4 rollout, with first
        derivatives in s and the weights."""
        if is_fused(mu):
            return self._fused(s, mu, steps)[0]
        return torch.stack(roll_out(self._per_place, s, mu, 1.0, steps)[1:3], 2).transpose(0, 1)

    def roll_out(
        self, s: Tensor, mu: Tensor, horizon: float, steps: int, integrator: str
    ) -> Rollout:
        if integrator != "rk4" or tracked(s) or not is_fused(mu):
            return roll_out(self._per_place, s, mu, 1.0, steps, integrator).graded(
                self.grading, horizon
            )
        knots, errors = self._fused(s, mu, steps)
        states, changes = knots.permute(2, 1, 0, 3)
        return Rollout.equal_steps(1.0, states, changes, errors).graded(self.grading, horizon)

    def pack(self) -> Packed:
        content = {"network": self.network.sizes._asdict(), "grading": self.grading.kappa}
        return self.state_dict(), content

    @classmethod
    def unpack(
        cls, tensors: Mapping[str, Tensor], content: Mapping[str, Any], dynamics: Dynamics
    ) -> "GatedField":
        sizes, kappa = Sizes(**content["network"]), content.get("grading", 0.0)
        field = cls(dynamics, sizes, torch.Generator(), kappa)
        field.load_state_dict(tensors)
        return field.to(tensors["network.exit"].device)
