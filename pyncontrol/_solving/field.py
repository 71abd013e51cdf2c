"""The control field V: the paper's gated network, added to a part that least squares can fit."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import gelu, linear

from .local import LocalNetwork

_GAIN = 16.0


class Layout(NamedTuple):
    size: int  # of s
    fields: int
    leading: int  # how many of each field's first coordinates the affine map couples
    coefficients: int  # of the boundary data
    time_terms: int  # Chebyshev polynomials of t in the affine map; above 1, V depends on t
    width: int
    depth: int
    horizon: float


def chebyshev(scaled: Tensor, terms: int) -> Tensor:
    """[B,terms] at points [B] of [-1,1]."""
    degrees = torch.arange(terms, device=scaled.device)
    return (scaled.clamp(-1, 1).acos()[:, None] * degrees).cos()


class ControlField(torch.nn.Module):
    """V(s, t, c) = drift + Σ_k T_k(t) A_k (s, c, 1) + the local network + the gated network.

    Adam trains the last. For the scaled input ξ it has η₀ = tanh(U₀ξ + b₀), then
    η_l = η_{l-1} + GeLU(Ū_l ξ + b̄_l)·tanh(U_l η_{l-1} + b_l), and a linear output that starts at 0.
    It runs in float32 and the affine map in float64, so stiff linear terms keep their accuracy.
    """

    matrix: Tensor
    drift: Tensor
    centre: Tensor
    spread: Tensor
    output_scale: Tensor

    def __init__(
        self, layout: Layout, generator: torch.Generator, local: LocalNetwork | None
    ) -> None:
        super().__init__()
        self.layout, self.local = layout, local
        size, width, depth = layout.size, layout.width, layout.depth
        inputs = size + layout.coefficients + (layout.time_terms > 1)
        coupled = layout.fields * layout.leading

        def weights(*shape: int, scale: float) -> torch.nn.Parameter:
            values = torch.randn(shape, generator=generator, dtype=torch.float32)
            return torch.nn.Parameter(scale * values)

        self.entry = weights(depth * width, inputs, scale=inputs**-0.5)  # U₀, then each Ū
        self.entry_bias = weights(depth * width, scale=0.3)
        self.hidden = weights(depth - 1, width, width, scale=width**-0.5)
        self.hidden_bias = weights(depth - 1, width, scale=0.3)
        self.exit = weights(size, width, scale=0.0)
        self.exit_bias = weights(size, scale=0.0)
        for name, shape, value in (
            ("matrix", (coupled + layout.coefficients + 1, layout.time_terms, coupled), 0.0),
            ("drift", (size,), 0.0),
            ("centre", (inputs,), 0.0),
            ("spread", (inputs,), 1.0),
            ("output_scale", (), 1.0),
        ):
            self.register_buffer(name, torch.full(shape, value, dtype=torch.float64))

    def inputs(self, s: Tensor, t: Tensor, coefficients: Tensor) -> Tensor:
        time = [t[:, None]] if self.layout.time_terms > 1 else []
        return torch.cat([s, coefficients, *time], 1)

    def fitted(self, s: Tensor, t: Tensor, coefficients: Tensor) -> Tensor:
        """All but the gated network."""
        layout = self.layout
        if not layout.leading:
            return self.drift.expand_as(s)
        parts = s.view(len(s), layout.fields, -1)
        known = torch.cat([parts[..., : layout.leading].flatten(1), coefficients], 1)
        matrix = self.matrix.flatten(1)
        result = torch.addmm(matrix[-1], known, matrix[:-1])
        if layout.time_terms > 1:
            weights = chebyshev(2 * t / layout.horizon - 1, layout.time_terms)
            result = (weights[:, None] @ result.view(len(s), layout.time_terms, -1))[:, 0]
        if self.local:
            result = result + self.local(parts[..., : layout.leading], t, coefficients).flatten(1)
        if rest := parts.shape[-1] - layout.leading:
            result = result.view(len(s), layout.fields, -1)
            result = torch.nn.functional.pad(result, (0, rest)).flatten(1)
        return result + self.drift

    def network(self, s: Tensor, t: Tensor, coefficients: Tensor) -> Tensor:
        scaled = ((self.inputs(s, t, coefficients) - self.centre) / self.spread).float()
        first, *gates = linear(scaled, self.entry, self.entry_bias).chunk(self.layout.depth, 1)
        state = first.tanh()
        for gate, matrix, bias in zip(gates, self.hidden, self.hidden_bias, strict=True):
            state = torch.addcmul(state, gelu(gate), linear(state, matrix, bias).tanh())
        # Scaled so that under Adam, the bias and the weights move the output alike at any width.
        output = linear(state * (_GAIN / self.layout.width), self.exit, _GAIN * self.exit_bias)
        return output.double() * self.output_scale

    def forward(self, s: Tensor, t: Tensor, coefficients: Tensor) -> Tensor:
        """s [B,n], t [B] and coefficients [B,C], in float64."""
        return self.fitted(s, t, coefficients) + self.network(s, t, coefficients)

    def network_is_zero(self) -> bool:
        return not (self.exit.any() or self.exit_bias.any())
