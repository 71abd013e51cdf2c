"""The chart: the coordinates s in which the control field works, with θ = anchor + P·s."""

import torch
from torch import Tensor

from .._models.base import Model


class Chart:
    """Each of the K fields has r coordinates for its head, which is `basis` [w,r] times them. If
    `trunk_scale` is not 0, one for each parameter of the trunk follows. s is [B, K·n]."""

    def __init__(
        self,
        model: Model,
        fields: int,
        anchor: Tensor,
        basis: Tensor,
        trunk_scale: float = 0.0,
        leading: int | None = None,
    ) -> None:
        self.model, self.fields, self.anchor, self.basis = model, fields, anchor, basis.contiguous()
        self.trunk_scale = trunk_scale
        self._trunk = model._trunk_indices(anchor.device)
        self.rank = basis.shape[1]
        self.leading = self.rank if leading is None else leading  # those that a fit may use
        self.size = fields * (self.rank + (len(self._trunk) if trunk_scale else 0))

    @classmethod
    def identity(cls, model: Model, fields: int, anchor: Tensor) -> "Chart":
        return cls(model, fields, anchor, torch.eye(model._head_size).to(anchor), 1.0)

    @property
    def full(self) -> bool:
        return self.trunk_scale != 0

    @property
    def anchored(self) -> bool:
        """Whether initial values share the anchor's trunk."""
        return not self.full or bool(self.anchor.any())

    def push(self, s: Tensor) -> Tensor:
        """P·s, as [B,K,m]."""
        parts = s.unflatten(1, (self.fields, -1))
        theta = s.new_zeros(len(s), self.fields, self.model.num_parameters)
        theta[..., self.model._head] = parts[..., : self.rank] @ self.basis.T.to(s)
        if self.full:
            theta[..., self._trunk] = self.trunk_scale * parts[..., self.rank :]
        return theta

    def theta(self, s: Tensor) -> Tensor:
        return self.anchor.to(s) + self.push(s)

    def coordinates(self, theta: Tensor) -> Tensor:
        """The inverse of `theta`, on a full chart."""
        moved = theta - self.anchor
        head = moved[..., self.model._head] @ torch.linalg.inv(self.basis).T
        return torch.cat([head, moved[..., self._trunk] / self.trunk_scale], -1).flatten(1)

    def from_heads(self, heads: Tensor) -> Tensor:
        """s from each field's first coordinates [B,K,r'], with the others 0."""
        rest = self.size // self.fields - heads.shape[-1]
        return torch.nn.functional.pad(heads, (0, rest)).flatten(1)
