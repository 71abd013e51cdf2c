"""The chart on which every parameter moves, with an encoder from a family's coefficients."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._models.base import Widening
from .._problem.dynamics import Dynamics
from .._storage.container import Packed
from .encoding import Encoding, grown
from .gated import GatedNetwork, Sizes, padded
from .scaling import Scaling


class EncoderChart(Encoding):
    """θ = start + scale·(offset + P·s), and s(0) = E(c) for the family's coefficients c.

    `scale` [K,m] makes the parameters matter alike. The offset and P are learned, with E and the
    field. E also reads the PDE's parameters if the boundary data does.
    """

    start: Tensor
    scale: Tensor

    def __init__(
        self, dynamics: Dynamics, start: Tensor, scale: Tensor, sizes: Sizes, rng: torch.Generator
    ) -> None:
        super().__init__(dynamics)
        self.size, self.encoder = sizes.outputs, GatedNetwork(sizes, rng)
        self.scaling = Scaling(encoder_ranges(dynamics))
        self._frozen: dict[torch.dtype, tuple[Tensor, Tensor]] = {}
        self.register_buffer("start", start)
        self.register_buffer("scale", scale)
        shape = self.size, start.numel()
        basis = torch.randn(shape, generator=rng, dtype=torch.float32, device="cpu")
        self.basis = torch.nn.Parameter(basis / self.size**0.5)
        self.offset = torch.nn.Parameter(basis.new_zeros(start.numel()))

    @property
    def anchor(self) -> Tensor:  # type: ignore[override]
        return torch.addcmul(self.start, self.scale, self.offset.view_as(self.scale).double())

    def affine(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Returns the flat anchor, and the matrix of `push`."""
        if dtype in self._frozen:
            return self._frozen[dtype]
        return self.anchor.flatten().to(dtype), self.basis.to(dtype) * self.scale.flatten().to(
            dtype
        )

    def freeze(self) -> None:
        self.requires_grad_(False).encoder.freeze()
        self._frozen = {dtype: self.affine(dtype) for dtype in (torch.float32, torch.float64)}

    def theta(self, s: Tensor) -> Tensor:
        anchor, matrix = self.affine(s.dtype)
        return torch.addmm(anchor, s, matrix).unflatten(1, (self.fields, -1))

    def push(self, s: Tensor) -> Tensor:
        return s.mm(self.affine(s.dtype)[1]).unflatten(1, (self.fields, -1))

    def blended(self, knots: Tensor, *blends: Tensor) -> list[Tensor]:
        """Returns `theta` of each of the blends [B,S,R] of the knots [B,R,n], as [B·S,K,m]; but
        `push` of the last."""
        start, scale = (part.flatten().to(knots) for part in (self.start, self.scale))
        anchor, moves = start.addcmul(self.offset, scale), knots @ (self.basis * scale)
        found = [*(anchor.baddbmm(blend, moves) for blend in blends[:-1]), blends[-1].bmm(moves)]
        return [rows.view(-1, *self.scale.shape) for rows in found]

    def encode(self, coefficients: Tensor, mu: Tensor) -> Tensor:
        return self.inner_start(coefficients, mu)

    def inner_start(self, coefficients: Tensor, mu: Tensor) -> Tensor:
        """Returns the part of the state which the field's network moves."""
        return self.encoder.on_padded(self.context(coefficients, mu))

    def context(self, coefficients: Tensor, mu: Tensor) -> Tensor:
        """Returns what the encoder reads."""
        extra = self.encoder.sizes.inputs - coefficients.shape[1]
        return padded(
            self.scaling(torch.cat([coefficients, mu[:, -extra:]], 1) if extra else coefficients)
        )

    def widened(
        self, dynamics: Dynamics, widening: Widening, rng: torch.Generator
    ) -> "EncoderChart":
        rows = torch.cat([self.basis, self.offset[None]])
        start, scale, rows = grown(self.start, self.scale, rows, widening, rng)
        tensors, content = self.pack()
        tensors |= {"start": start, "scale": scale, "basis": rows[:-1], "offset": rows[-1]}
        return self.unpack(tensors, content, dynamics)

    def pack(self) -> Packed:
        return self.state_dict(), {"encoder": self.encoder.sizes._asdict()}

    @classmethod
    def unpack(
        cls, tensors: Mapping[str, Tensor], content: Mapping[str, Any], dynamics: Dynamics
    ) -> "EncoderChart":
        start, scale, sizes = tensors["start"], tensors["scale"], Sizes(**content["encoder"])
        chart = cls(dynamics, start, scale, sizes, torch.Generator()).to(start.device)
        chart.load_state_dict(tensors)
        return chart


def encoder_ranges(dynamics: Dynamics) -> list[tuple[float, float]]:
    """Returns the ranges of the encoder's inputs."""
    shifted = dynamics.boundary is not None and dynamics.boundary.uses_parameters
    return [*dynamics.family.ends.values(), *(dynamics.parameters.ends.values() if shifted else ())]
