"""The model of terms: sums, products and maxima of small networks, each of a few coordinates."""

import json
from collections import abc
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._devices import constant
from .._domains.kinds import rebuild_domain
from .._domains.space import Space
from .base import KernelShape, Model, Widening

_LARGEST_EXPONENT = 15  # as in csrc/model/terms.hpp
_MOST_OUTPUTS = 1024  # of a site, up to which a model is widened
_MOST_REACH, _MOST_PARAMETERS = 64, 1 << 27  # that the kernels can index


class Layout(NamedTuple):
    """The axes are the coordinates less the centre and over the unit, and then the `rows` times
    those. The number of axes stands for none."""

    centre: Sequence[float]
    unit: Sequence[float]
    inputs: Sequence[Sequence[int]]  # the axes that each site reads, with its own first
    rows: Sequence[Sequence[float]] = ()
    # What is taken off each of a site's neurons, so that sums of many sites have no large constant.
    # One neuron is linear, then come the squares and the waves, which are sines, and the rest are
    # tanh.
    levels: Sequence[float] = (0, 0)
    squares: int = 0
    waves: int = 0
    channels: int = 2  # one is linear, then come the products, which are exp, and the rest are tanh
    products: int = 0
    dense: bool = False  # whether it has a full quadratic form, and each channel a linear one

    @property
    def neurons(self) -> int:
        return len(self.levels)


@dataclass(frozen=True, init=False)
class Terms(Model):
    """u = Σ w_k ρ_k(z_k), where the channel z_k sums the k-th outputs of the sites' networks.

    csrc/model/terms.hpp has the order of θ. A problem holds one with no layout of its own, and
    training gives it the layout that the problem's terms call for.
    """

    box: Space
    num_parameters: int = field(repr=False)
    text: str = field(repr=False)  # the JSON that `rebuild_terms` reads
    layout: Layout = field(repr=False, compare=False)
    has_sites = True

    def __init__(self, space: Space, layout: Layout | None = None) -> None:
        own = layout or Layout(space.centre, space.scale, [[k] for k in range(space.dim)])
        dim, sites, reach = space.dim, len(own.inputs), len(own.inputs[0])
        vars(self).update(box=space, layout=own, boundary="none", envelope=None, smooth=True)
        m = sites * self.site_size + 2 * own.channels + own.dense * dim * (own.channels + dim)
        _check(own, dim, m)
        sizes = (
            sites,
            len(own.rows),
            reach,
            own.squares,
            own.waves,
            own.channels,
            own.products,
            int(own.dense),
        )
        vars(self).update(
            num_parameters=m,
            head=slice(m, m),
            text=json.dumps(space.describe() | {"model": self.describe() | self.pack()}),
            kernel_shape=KernelShape(dim, own.neurons, 1, "terms", "tanh", sizes),
        )

    def __hash__(self) -> int:
        return hash(self.text)

    def __repr__(self) -> str:
        return repr(self.box)

    @property
    def site_size(self) -> int:
        layout = self.layout
        return layout.neurons * (len(layout.inputs[0]) + 1 + layout.channels)

    def axes(self, x: Tensor) -> Tensor:
        """Returns the axes [...,A+1] at the points, of which the last is 0."""
        y = (x - constant(self.layout.centre, x)) / constant(self.layout.unit, x)
        rows = constant(self.layout.rows, x).reshape(-1, self.box.dim)
        return pad(torch.cat([y, y @ rows.T], -1), (0, 1))

    def evaluate(self, theta: Tensor, x: Tensor) -> Tensor:
        layout, dim, axes = self.layout, self.box.dim, self.axes(x)
        (sites, reach), count = (len(layout.inputs), len(layout.inputs[0])), layout.channels
        local, top = (
            theta[: sites * self.site_size].view(sites, -1),
            theta[sites * self.site_size :],
        )
        weights, outputs = (
            part.unflatten(1, (layout.neurons, -1))
            for part in local.tensor_split([layout.neurons * (reach + 1)], 1)
        )
        inputs = pad(axes[:, torch.tensor(layout.inputs, device=x.device)], (0, 1), value=1)
        p = torch.einsum("nja,jfa->njf", inputs, weights)
        hidden = activated(p, layout.squares, layout.waves) - constant(layout.levels, x)
        z = hidden.flatten(1) @ outputs.flatten(0, 1) + top[:count]
        if layout.dense:
            y, forms = axes[:, :dim], top[2 * count :]
            quadratic = (y @ forms[dim * count :].view(dim, dim) * y).sum(1, True)
            z = z + y @ forms[: dim * count].view(dim, count) + pad(quadratic, (0, count - 1))
        first, products, rest = z.tensor_split([1, 1 + layout.products], 1)
        channels = first, products.clamp_max(_LARGEST_EXPONENT).exp(), rest.tanh()
        return torch.cat(channels, 1) @ top[count : 2 * count]

    def features(self, theta: Tensor, x: Tensor) -> Tensor:
        return x.new_zeros(0, len(x))

    def starts(self, generator: torch.Generator) -> Iterator[Tensor]:
        """Yields none, since only its own chart moves it."""
        return iter(())

    def widened(self) -> Widening | None:
        """It copies every other wave and tanh neuron, and every channel but the first."""
        layout, reach, dim = self.layout, len(self.layout.inputs[0]), self.box.dim
        neurons = sorted([*range(layout.neurons), *range(1 + layout.squares, layout.neurons, 2)])
        channels = [0, *(k for k in range(1, layout.channels) for _ in range(2))]
        if len(neurons) * len(channels) > _MOST_OUTPUTS:
            return None
        wider = layout._replace(
            levels=[layout.levels[f] for f in neurons],
            channels=len(channels),
            products=2 * layout.products,
            waves=layout.waves + (layout.waves + 1) // 2,
        )
        new_neurons = np.diff(neurons, prepend=-1)[:, None] == 0
        new_channels = np.diff(channels, prepend=-1) == 0
        places, count = np.arange(self.num_parameters), layout.channels
        local, top = np.split(places, [len(layout.inputs) * self.site_size])
        weights, outputs = np.split(
            local.reshape(-1, self.site_size), [layout.neurons * (reach + 1)], 1
        )
        weights, outputs = (
            part.reshape(len(part), layout.neurons, -1)[:, neurons] for part in (weights, outputs)
        )
        by_channel, quadratic = np.split(top, [len(top) - layout.dense * dim * dim])
        by_channel = by_channel.reshape(-1, count)[:, channels]
        of_top = (
            np.broadcast_to(new_channels, by_channel.shape)
            * (1 + (np.arange(len(by_channel)) == 1))[:, None]
        )

        def flat(*parts: np.ndarray) -> Tensor:
            sites = np.concatenate(
                [
                    np.broadcast_to(a, b.shape).reshape(len(b), -1)
                    for a, b in zip(parts, (weights, outputs[..., channels]), strict=False)
                ],
                1,
            )
            return torch.from_numpy(np.concatenate([part.ravel() for part in (sites, *parts[2:])]))

        source = flat(weights, outputs[..., channels], by_channel, quadratic)
        marks = flat(new_neurons, np.where(new_neurons, 2, new_channels), of_top, 0 * quadratic)
        return Widening(Terms(self.box, wider), source, marks == 2, marks == 1)

    def describe(self) -> dict[str, Any]:
        return {"kind": "terms"}

    def pack(self) -> dict[str, Any]:
        return {"layout": self.layout._asdict()}

    def unpack(self, content: dict[str, Any]) -> "Terms":
        return Terms(self.box, Layout(**content["layout"]))


def activated(p: Tensor, squares: int, waves: int) -> Tensor:
    """Returns a site's neurons from their arguments [...,W]."""
    linear, squared, waving, rest = p.tensor_split([1, 1 + squares, 1 + squares + waves], -1)
    return torch.cat([linear, squared * squared, waving.sin(), rest.tanh()], -1)


def _check(layout: Layout, dim: int, size: int) -> None:
    """A layout may come from a file, and native code trusts it."""
    axes, reach = dim + len(layout.rows), len(layout.inputs[0])
    counts = layout.neurons, layout.squares, layout.waves, layout.channels, layout.products
    sound = (
        all(isinstance(n, int) for row in (counts, *layout.inputs) for n in row)
        and isinstance(layout.dense, bool)
        and all(len(row) == dim for row in (layout.centre, layout.unit, *layout.rows))
        and all(len(row) == reach and min(row) >= 0 and max(row) <= axes for row in layout.inputs)
        and min(counts) >= 0
        and layout.squares + layout.waves < layout.neurons
        and layout.products < layout.channels
    )
    if not (sound and reach <= _MOST_REACH and size <= _MOST_PARAMETERS):
        raise ValueError(f"the layout of the model of terms does not suit {dim} dimension(s)")


def rebuild_terms(description: abc.Mapping[str, Any]) -> Terms:
    space, layout = rebuild_domain(description), description["model"].get("layout")
    assert isinstance(space, Space)
    return Terms(space, layout and Layout(**layout))
