"""The field on an encoder's chart: one gated network."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._backend import flow
from .._numerics.grading import Grading
from .._numerics.integrators import Rollout, roll_out
from .._problem.dynamics import Dynamics
from .._storage.container import Packed
from .base import ControlField
from .gated import GatedNetwork, Sizes, padded
from .scaling import Scaling


class GatedField(ControlField):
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

    def freeze(self) -> None:
        self.network.freeze()

    def context(self, mu: Tensor) -> Tensor:
        """Returns what the network reads beside the state and the time."""
        return padded(self.scaling(mu))

    def _per_place(self, s: Tensor, place: Tensor, context: Tensor) -> Tensor:
        return self.network.on_padded(torch.cat([s, 2 * place[:, None] - 1, context], 1))

    def forward(self, s: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        place = self.grading.inverse(t / self.horizon)
        change = self._per_place(s, place, self.context(mu))
        return change / (self.horizon * self.grading.slope(place))[:, None]

    def knots(self, s: Tensor, context: Tensor, steps: int) -> Tensor:
        """Returns the state and the network's output [B,steps+1,2,size] along an RK4 rollout."""
        return flow(self.network.weights(s.dtype), s, context, steps)[0]

    def roll_out(
        self, s: Tensor, mu: Tensor, horizon: float, steps: int, integrator: str
    ) -> Rollout:
        context = self.context(mu).to(s.dtype)
        if integrator != "rk4":
            rollout = roll_out(self._per_place, s, context, 1.0, steps, integrator)
        else:
            knots, errors = flow(self.network.weights(s.dtype), s, context, steps)
            states, changes = knots.permute(2, 1, 0, 3).unbind()
            rollout = Rollout.equal_steps(1.0, states, changes, errors)
        return rollout.graded(self.grading, horizon)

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
