"""The paper's reduced model, which the native kernels implement."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._domains.base import ends
from .._domains.box import Box
from .base import BOUNDARIES, Model

ACTIVATIONS = ("tanh", "relu")  # in the order of csrc/model/shape.hpp
MOST_DIM, MOST_WIDTH, MOST_DEPTH = 128, 512, 16
_HIDDEN_GAIN, _HIDDEN_BIAS = 0.7, 0.3  # hidden layers start mildly nonlinear
_OFF_AXIS = 0.01  # the weight of an aligned neuron's other axes, so that they can grow
_MANY_NEURONS = 96  # with more, even very smooth ones span a rich space


@dataclass(frozen=True, init=False)
class ResNet(Model):
    """z₀ = σ(W₀ξ + b₀), z_l = z_{l-1} + σ(W_l z_{l-1} + b_l), and the output w·z_{depth-1}.

    θ is flat: W₀ (row-major), b₀, W₁, b₁, …, w, and then the shifts s if periodic. `boundary` is
    "dirichlet" (u = 0), "periodic", "neumann" (zero normal derivative) or "none", and holds
    exactly. A width or depth that is left out is chosen from the dimension.
    """

    box: Box
    width: int
    depth: int
    activation: str
    boundary: str
    num_parameters: int = field(repr=False)

    def __init__(
        self,
        box: Box,
        width: int | None = None,
        depth: int | None = None,
        activation: str = "tanh",
        boundary: str = "dirichlet",
    ) -> None:
        _checks.instance("box", box, Box, "a pc.Box")
        dim = _checks.integer("the dimension of a ResNet's box", box.dim, 1, MOST_DIM)
        usual = {1: (48, 1), 2: (256, 1)}.get(dim, (384, 1) if dim <= 6 else (16, 2))
        width = _checks.integer("width", usual[0] if width is None else width, 1, MOST_WIDTH)
        depth = _checks.integer("depth", usual[1] if depth is None else depth, 1, MOST_DEPTH)
        periodic = _checks.choice("boundary", boundary, BOUNDARIES) == "periodic"
        inputs = 2 * dim if periodic else dim
        head = width * (inputs + 1) + (depth - 1) * width * (width + 1)
        vars(self).update(
            box=box,
            width=width,
            depth=depth,
            activation=_checks.choice("activation", activation, ACTIVATIONS),
            boundary=boundary,
            num_parameters=head + width + (dim if periodic else 0),
            _inputs=inputs,
            head=slice(head, head + width),
            smooth=activation == "tanh",
        )

    def __repr__(self) -> str:
        return (
            f"ResNet(dim={self.domain.dim}, width={self.width}, depth={self.depth}, "
            f"activation={self.activation!r}, boundary={self.boundary!r})"
        )

    def layers(self, theta: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        start, columns = 0, vars(self)["_inputs"]
        for _ in range(self.depth):
            middle = start + self.width * columns
            yield theta[start:middle].view(self.width, columns), theta[middle : middle + self.width]
            start, columns = middle + self.width, self.width

    def _hidden(self, theta: Tensor, x: Tensor) -> Tensor:
        activate = torch.tanh if self.activation == "tanh" else torch.relu
        z = self.embed(x, theta[self.head.stop :])
        for layer, (matrix, bias) in enumerate(self.layers(theta)):
            step = activate(z @ matrix.T + bias)
            z = z + step if layer else step
        return z

    def evaluate(self, theta: Tensor, x: Tensor) -> Tensor:
        return self.enveloped(self._hidden(theta, x) @ theta[self.head], x)

    def features(self, theta: Tensor, x: Tensor) -> Tensor:
        return self.enveloped(self._hidden(theta, x).T, x)

    def starts(self, generator: torch.Generator) -> Iterator[Tensor]:
        dim = self.domain.dim
        # About width^(1/dim) kinks cross each axis, so sharper neurons would leave gaps.
        sharpest = max(1.5, 0.5 * self.width ** (1 / dim))
        sharpness = 0.5 if dim <= 2 else 0.125 if self.width > _MANY_NEURONS else 0.25
        while sharpness <= sharpest:
            yield self._start(sharpness, False, generator)
            if dim > 2:
                yield self._start(sharpness, True, generator)
            sharpness *= 2**0.5

    def _start(self, sharpness: float, aligned: bool, generator: torch.Generator) -> Tensor:
        """First-layer neurons bend at points spread over the box; if `aligned`, along its axes."""
        theta = torch.zeros(self.num_parameters, dtype=torch.float64)
        (matrix, bias), *hidden = self.layers(theta)
        dim = self.domain.dim
        matrix.normal_(generator=generator)
        if aligned:
            axes = torch.arange(matrix.shape[1]) % dim
            matrix *= _OFF_AXIS + (axes == torch.arange(self.width)[:, None] % dim)
        matrix *= sharpness / matrix.norm(dim=1, keepdim=True)
        seed = int(torch.randint(1 << 62, (), generator=generator))
        y = torch.quasirandom.SobolEngine(dim, True, seed).draw(self.width, dtype=torch.float64)
        lower, upper = ends(self.domain, theta)
        bias -= (matrix * self.embed(lower + y.float() * (upper - lower))).sum(1)
        for matrix, bias in hidden:
            matrix.normal_(0, _HIDDEN_GAIN / self.width**0.5, generator=generator)
            bias.normal_(0, _HIDDEN_BIAS, generator=generator)
        return theta

    def describe(self) -> dict[str, Any]:
        names = ("width", "depth", "activation", "boundary")
        return {"kind": "resnet", **{name: getattr(self, name) for name in names}}
