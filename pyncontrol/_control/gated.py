"""The paper's gated network, with a linear path beside it."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._backend import Weights, flow

_BIAS = 0.3  # the spread of the first biases


class Sizes(NamedTuple):
    inputs: int
    outputs: int
    width: int
    depth: int


def padded(inputs: Tensor) -> Tensor:
    """Returns the inputs with a last column of 1, for the biases."""
    return pad(inputs, (0, 1), value=1)


class GatedNetwork(torch.nn.Module):
    """η₀ = tanh(U₀ξ + b₀), η_l = η_{l-1} + SiLU(Ū_l ξ + b̄_l)·tanh(U_l η_{l-1} + b_l), and an output
    that is linear in η and ξ, and starts at 0. It runs in its input's dtype. Each matrix has its
    bias as a last row."""

    def __init__(self, sizes: Sizes, generator: torch.Generator) -> None:
        super().__init__()
        self.sizes, (inputs, outputs, width, depth) = sizes, sizes

        def layers(count: int, rows: int) -> torch.nn.Parameter:
            shape = count, rows + 1, width
            values = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
            values[:, :-1] *= max(rows, 1) ** -0.5
            values[:, -1] *= _BIAS
            return torch.nn.Parameter(values)

        self.entry, self.hidden = layers(depth, inputs), layers(depth - 1, width)
        self.exit = torch.nn.Parameter(self.entry.new_zeros(width + inputs + 1, outputs))
        self._frozen: dict[torch.dtype, Weights] = {}

    def freeze(self) -> None:
        """Converts the weights to each precision once. They must not change afterwards."""
        self.requires_grad_(False)
        self._frozen = {dtype: self.weights(dtype) for dtype in (torch.float32, torch.float64)}

    def weights(self, dtype: torch.dtype) -> Weights:
        if dtype in self._frozen:
            return self._frozen[dtype]
        return Weights(self.entry.to(dtype), self.hidden.to(dtype), self.exit.to(dtype))

    def forward(self, inputs: Tensor) -> Tensor:
        return self.on_padded(padded(inputs))

    def on_padded(self, xi: Tensor) -> Tensor:
        return flow(self.weights(xi.dtype), None, xi, 0)[0].view(xi.shape[0], 2, -1)[:, 1]
