"""The paper's reduced model, which the native kernels implement."""

import copy
import json
from collections import abc
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._domains.base import Domain, ends
from .._domains.box import Box
from .._domains.kinds import rebuild_domain
from .._domains.space import FRAME
from .base import KernelShape, Model, Widening, check_boundary_kind
from .mapping import Mapping, domain_mapping

ACTIVATIONS = ("tanh", "relu")  # in the order of csrc/model/shape.hpp
ENVELOPES = ("quadratic", "sine")  # α's factors: 4y(1 - y), or sin πy
_MOVING_WIDTH = 16  # when every parameter moves
_MANY_AXES = 64  # beyond it, a trunk of that width would be too dear to march
_FIRST_SPREAD, _FIRST_BIAS = 0.1, 0.7  # in a typical θ, whose neurons start nearly flat
_RADII = 0.02, 0.9  # the quantiles of the squared radius between which its neurons lie
_LEAST_RADIUS = 0.25 / FRAME**2  # in few dimensions, a neuron further in would be far too sharp
_RADIAL_SIZE = 0.5  # by which that input moves a neuron, where the neuron lies
MOST_DIM, MOST_WIDTH, MOST_DEPTH = 128, 512, 16
_HIDDEN_GAIN, _HIDDEN_BIAS = 0.7, 0.3  # hidden layers start mildly nonlinear
_OFF_AXIS = 0.01  # the weight of an aligned neuron's other axes, so that they can grow
_COLLAPSED = 0.1  # of the first layer's median singular value
_MANY_NEURONS = 96  # with more, even very smooth ones span a rich space


@dataclass(frozen=True, init=False)
class ResNet(Model):
    """z₀ = σ(W₀ξ + b₀), z_l = z_{l-1} + σ(W_l z_{l-1} + b_l), and the output w·z_{depth-1}.

    θ is flat: W₀ (row-major), b₀, W₁, b₁, …, w, and then the shifts s if periodic. `boundary` is
    "dirichlet" (u = 0), "periodic", "neumann" (zero normal derivative) or "none", and holds
    exactly. A width or depth that is left out is chosen from the domain. On a `Space` there is no
    boundary, and the mean square of the inputs is one more. `envelope="sine"` makes the factor that
    vanishes on a box's boundary Π sin πyᵢ, in place of Π 4yᵢ(1 - yᵢ).
    """

    box: Domain
    width: int
    depth: int
    activation: str
    boundary: str
    envelope: str | None
    num_parameters: int = field(repr=False)
    text: str = field(repr=False)  # the JSON that `rebuild_resnet` reads
    variant: str = field(repr=False)
    core: "ResNet" = field(repr=False, compare=False)  # N, if it has mappings

    def __init__(
        self,
        box: Domain,
        width: int | None = None,
        depth: int | None = None,
        activation: str = "tanh",
        boundary: str | None = None,
        *,
        envelope: str | None = None,
    ) -> None:
        boundary = check_boundary_kind(box, boundary)
        if boundary == "dirichlet":
            envelope = _checks.choice("envelope", envelope or ENVELOPES[0], ENVELOPES)
        elif envelope is not None:
            raise ValueError(f"an envelope is for boundary='dirichlet', not for {boundary!r}")
        _checks.integer("the dimension of a ResNet's domain", box.dim, 1, MOST_DIM)
        usual = _usual_size(box, envelope)
        width = _checks.integer("width", usual[0] if width is None else width, 1, MOST_WIDTH)
        depth = _checks.integer("depth", usual[1] if depth is None else depth, 1, MOST_DEPTH)
        if envelope == "sine" and not isinstance(box, Box):
            raise ValueError(f"envelope='sine' needs a pc.Box, and not {box}")
        vars(self).update(
            box=box,
            width=width,
            depth=depth,
            activation=_checks.choice("activation", activation, ACTIVATIONS),
            boundary=boundary,
            envelope=envelope,
            smooth=activation == "tanh",
            variant="",
        )
        mapping = domain_mapping(box, envelope)
        self._lay_out((mapping,) if mapping else ())
        vars(self)["text"] = json.dumps(box.describe() | {"model": self.describe()})

    def _lay_out(self, mappings: tuple[Mapping, ...]) -> None:
        width, periodic = self.width, self.boundary == "periodic"
        frame = mappings[0].frame if mappings else self.box
        inputs = 2 * frame.dim if periodic else frame.dim + (not frame.bounded)
        kind = self.envelope or (self.boundary if frame.bounded else "space")
        head = width * (inputs + 1) + (self.depth - 1) * width * (width + 1)
        vars(self).update(
            mappings=mappings,
            core=ResNet(frame, width, self.depth, self.activation, "none") if mappings else None,
            num_parameters=head + width + (frame.dim if periodic else 0),
            _inputs=inputs,
            kernel_shape=KernelShape(frame.dim, width, self.depth, kind, self.activation),
            head=slice(head, head + width),
        )

    def mapped(self, mappings: Sequence[Mapping], variant: str) -> "ResNet":
        """Returns this network under other conditions. `variant` tells it from others."""
        other = copy.copy(self)
        vars(other).update(boundary="mixed", envelope=None, variant=variant)
        other._lay_out(tuple(mappings))
        return other

    def of_field(self, k: int) -> "ResNet":
        return self if self.shared else self.mapped([self.mappings[k]], f"{self.variant} {k}")

    def embed(self, x: Tensor, shift: Tensor | float = 0.0) -> Tensor:
        return self.core.embed(self.mappings[0].at(x)) if self.mappings else super().embed(x, shift)

    def __hash__(self) -> int:
        return hash(self.text)

    def __repr__(self) -> str:
        domain = f"dim={self.box.dim}" if isinstance(self.box, Box) else self.box
        options = (f"{name}={value!r}" for name, value in self.describe().items() if name != "kind")
        return f"ResNet({domain}, {', '.join(options)})"

    def layers(self, theta: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        start, columns = 0, vars(self)["_inputs"]
        for _ in range(self.depth):
            middle = start + self.width * columns
            yield theta[start:middle].view(self.width, columns), theta[middle : middle + self.width]
            start, columns = middle + self.width, self.width

    def neurons(self, theta: Tensor) -> Tensor | None:
        return torch.column_stack(next(self.layers(theta))) if self.depth == 1 else None

    def with_neurons(self, theta: Tensor, neurons: Tensor) -> Tensor:
        return torch.cat([neurons[:, :-1].flatten(), neurons[:, -1], theta[self.head.start :]])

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
        """Returns a start whose first-layer neurons bend at points spread over the box; if
        `aligned`, along its axes."""
        theta = torch.zeros(self.num_parameters, dtype=torch.float64)
        (matrix, bias), *hidden = self.layers(theta)
        dim = self.domain.dim
        matrix.normal_(generator=generator)
        if aligned:
            axes, own = torch.arange(matrix.shape[1]) % dim, torch.arange(self.width) % dim
            if self.mappings:
                axes = torch.tensor(self.mappings[0].axes)
            if dim in axes:  # every other neuron follows the radius
                own = (torch.arange(self.width) // 2 % dim).index_fill(
                    0, torch.arange(0, self.width, 2), dim
                )
            matrix *= _OFF_AXIS + (axes == own[:, None])
        matrix *= sharpness / matrix.norm(dim=1, keepdim=True)
        seed = int(torch.randint(1 << 62, (), generator=generator))
        y = torch.quasirandom.SobolEngine(dim, True, seed).draw(self.width, dtype=torch.float64)
        lower, upper = ends(self.domain, theta)
        x = lower + y.float() * (upper - lower)
        if self.domain.bounded and not isinstance(self.domain, Box):
            x = self.measure.points(self.width, seed).x
        bias -= (matrix * self.embed(x)).sum(1)
        self._start_hidden(hidden, generator)
        return theta

    def _start_hidden(
        self, layers: list[tuple[Tensor, Tensor]], generator: torch.Generator
    ) -> None:
        for matrix, bias in layers:
            matrix.normal_(0, _HIDDEN_GAIN / self.width**0.5, generator=generator)
            bias.normal_(0, _HIDDEN_BIAS, generator=generator)

    def with_constant(self, theta: Tensor) -> Tensor:
        """The output has no bias, and one layer's neurons add up to a constant only with large
        heads that cancel. So its last neuron drops its inputs. A deeper model needs them all."""
        theta = theta.clone()
        if self.depth == 1 < self.width:
            matrix, bias = next(self.layers(theta))
            matrix[-1], bias[-1] = 0, 1
        return theta

    def reopened(self, theta: Tensor) -> Tensor | None:
        """Where a function is even along a direction, a first layer that ignores it is at a
        stationary point of the fit. So singular values that have collapsed get the median's."""
        theta = theta.clone()
        matrix, _ = next(self.layers(theta))
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        usual = values.median()
        collapsed = values < _COLLAPSED * usual
        matrix += left * (usual * collapsed) @ right
        return theta if collapsed.any() else None

    def typical(self, x: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        theta, scale = torch.zeros(2, self.num_parameters, dtype=torch.float64, device="cpu")
        scale += 1
        inputs = self.embed(x.cpu())
        (matrix, bias), *hidden = self.layers(theta)
        (sizes, _), *others = self.layers(scale)
        # Each input is measured by its own size, and together they move a neuron by about 1.
        sizes /= inputs.square().mean(0).sqrt() * inputs.shape[1] ** 0.5
        centres = inputs.mean(0).repeat(self.width, 1)
        if (
            not self.domain.bounded
        ):  # the squared radius may span decades, so neurons share those out
            levels = (torch.arange(self.width).to(inputs) + 0.5) / self.width
            low, high = (
                inputs[:, -1].quantile(inputs.new_tensor(_RADII)).clamp_min(_LEAST_RADIUS).log()
            )
            centres[:, -1] = torch.lerp(low, high, levels).exp()
            sizes[:, -1] = _RADIAL_SIZE / centres[:, -1]
        matrix.normal_(0, _FIRST_SPREAD, generator=generator).mul_(sizes)
        bias.normal_(0, _FIRST_BIAS, generator=generator).sub_((matrix * centres).sum(1))
        self._start_hidden(hidden, generator)
        for sizes, _ in others:
            sizes /= self.width**0.5
        return theta, scale

    def narrowed(self, width: int | None = None) -> "ResNet":
        """A default model on a box is wide for the sake of its head. When every parameter moves, a
        few of its neurons do better in far less time."""
        if width is None and (self.width, self.depth) == _usual_size(self.box, self.envelope):
            width = min(self.width, _MOVING_WIDTH)
        kind = self.depth, self.activation, "none" if self.variant else self.boundary
        model = ResNet(self.box, width or self.width, *kind, envelope=self.envelope)
        return model.mapped(self.mappings, self.variant) if self.variant else model

    def widened(self) -> Widening | None:
        if 2 * self.width > MOST_WIDTH:
            return None
        model, places = (
            self.narrowed(2 * self.width),
            torch.arange(self.num_parameters, device="cpu"),
        )
        source, marks = places.new_zeros(2, model.num_parameters)  # 1 for copied, and 2 for silent
        layers = zip(self.layers(places), model.layers(source), model.layers(marks), strict=True)
        for depth, ((matrix, bias), wider, (of_matrix, of_bias)) in enumerate(layers):
            wider[0].copy_(matrix.repeat(2, 1 + bool(depth)))
            wider[1].copy_(bias.repeat(2))
            of_matrix[self.width :], of_bias[self.width :] = 1, 1
            if depth:
                of_matrix[:, self.width :] = 2
        source[model.head.start :] = torch.cat([places[self.head], places[self.head.start :]])
        marks[model.head][self.width :] = 2
        return Widening(model, source, marks == 2, marks == 1)

    def describe(self) -> dict[str, Any]:
        names = ["width", "depth", "activation", "boundary"]
        names += ["envelope"] * (self.envelope not in (None, ENVELOPES[0]))
        return {"kind": "resnet", **{name: getattr(self, name) for name in names}}


def _usual_size(domain: Domain, envelope: str | None) -> tuple[int, int]:
    """Returns the default width and depth. On a box the head alone must often span the family, so
    models are wide while that can work. On all of space every parameter moves, and a small model
    then does best."""
    if not domain.bounded:
        return _MOVING_WIDTH // (1 + (domain.dim > _MANY_AXES)), 1
    many = (32, 1) if envelope == "sine" else (16, 2)  # the first has a simpler function to hold
    return {1: (48, 1), 2: (256, 1)}.get(domain.dim, (384, 1) if domain.dim <= 6 else many)


def rebuild_resnet(description: abc.Mapping[str, Any]) -> ResNet:
    """Rebuilds a ResNet from a mapping with its domain's description, and its own under "model"."""
    options = {name: value for name, value in description["model"].items() if name != "kind"}
    return ResNet(rebuild_domain(description), **options)
