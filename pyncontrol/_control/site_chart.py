"""The chart and the field of a model of terms. All its sites share one encoder and one field, and
the channels and the dense forms have a pair of their own.

The state has a row for each site and then one for the top. A row has what the field moves, and then
its context, which stays as it is: the scaled coefficients and parameters that concern it.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._backend import flow
from .._models.base import Widening
from .._models.terms import Terms
from .._numerics.grading import Grading
from .._numerics.integrators import Rollout, roll_out
from .._problem.dynamics import Dynamics
from .._problem.initial.collocation import Collocation
from .._problem.problem import family_start
from .._storage.container import Packed
from .base import ControlField
from .encoding import Encoding, FirstValues, grown
from .gated import GatedNetwork, Sizes
from .scaling import Scaling

Pair = tuple[Tensor, Tensor]  # for the sites [B,n,...], and for the top [B,1,...]
_EMBEDDING_SCALE = 0.3


class Widths(NamedTuple):
    """The sizes of the sites' networks, and then of the top's. Each has an input for every column
    of its context but the last, which is 1."""

    sites: int
    encoders: tuple[Sizes, Sizes]

    @property
    def rows(self) -> list[int]:
        return [sizes.outputs + sizes.inputs + 1 for sizes in self.encoders]

    def split(self, s: Tensor) -> tuple[Pair, Pair]:
        """Returns what moves in the states [...,size], and their contexts."""
        (local, top), (a, b) = self.rows, (sizes.outputs for sizes in self.encoders)
        sites, rest = s[..., :-top].unflatten(-1, (self.sites, local)), s[..., None, -top:]
        return (sites[..., :a], rest[..., :b]), (sites[..., a:], rest[..., b:])

    @staticmethod
    def joined(moving: Pair, contexts: Pair) -> Tensor:
        rows = (
            torch.cat([own, context.expand(*own.shape[:-1], -1)], -1).flatten(-2)
            for own, context in zip(moving, contexts, strict=True)
        )
        return torch.cat([*rows], -1)

    def describe(self) -> dict[str, Any]:
        return {"sites": self.sites, "encoders": [sizes._asdict() for sizes in self.encoders]}

    @classmethod
    def rebuild(cls, content: Mapping[str, Any]) -> "Widths":
        local, top = (Sizes(**sizes) for sizes in content["encoders"])
        return cls(content["sites"], (local, top))


class SiteChart(Encoding):
    """Each row's part of θ is start + scale·(s, 1)·P, with one P for all the sites.

    `reads` [n,C] and `top_reads` [C'] have the columns of the coefficients, of μ and of a last 0
    that the contexts hold. A site's also holds its fixed `traits`, and an embedding that is
    learned.
    """

    model: Terms
    _BUFFERS = "reads", "top_reads", "traits", "start", "scale", "top_start", "top_scale"
    reads: Tensor
    top_reads: Tensor
    traits: Tensor
    start: Tensor  # [K,M]
    scale: Tensor
    top_start: Tensor
    top_scale: Tensor

    def __init__(
        self,
        dynamics: Dynamics,
        tensors: Mapping[str, Tensor],
        widths: Widths,
        rng: torch.Generator,
    ) -> None:
        super().__init__(dynamics)
        for name in self._BUFFERS:
            self.register_buffer(name, tensors[name].contiguous())
        self.widths, self.size = widths, widths.sites * widths.rows[0] + widths.rows[1]
        self.scaling = Scaling([*dynamics.family.ends.values(), *dynamics.mu_ranges, (0, 0)])
        self._encoders = [GatedNetwork(sizes, rng) for sizes in widths.encoders]
        self.sites, self.top = self._encoders
        self.bases = torch.nn.ParameterList()
        for sizes, start in zip(widths.encoders, (self.start, self.top_start), strict=True):
            shape = sizes.outputs, start.numel()
            basis = torch.randn(shape, generator=rng, dtype=torch.float32, device="cpu")
            self.bases.append(pad(basis / sizes.outputs**0.5, (0, 0, 0, 1)))
        learned = widths.encoders[0].inputs - self.reads.shape[1] - self.traits.shape[1]
        self.embedding = torch.nn.Parameter(basis.new_zeros(widths.sites, learned))

    def freeze(self) -> None:
        self.requires_grad_(False)
        for encoder in self._encoders:
            encoder.freeze()

    def given(self, coefficients: Tensor, mu: Tensor) -> Pair:
        """Returns the contexts, without what is learned."""
        values = self.scaling(pad(torch.cat([coefficients, mu], 1), (0, 1)))
        traits = self.traits.to(values).expand(len(values), -1, -1)
        top = pad(values[:, None, self.top_reads], (0, 1), value=1)
        return pad(torch.cat([values[:, self.reads], traits], 2), (0, 1), value=1), top

    def first(self, given: Pair) -> tuple[Pair, Pair]:
        """Returns what moves in the first states, and their contexts."""
        embedding = (_EMBEDDING_SCALE * self.embedding.to(given[0])).expand(len(given[0]), -1, -1)
        contexts = torch.cat([embedding, given[0]], 2), given[1]
        local, top = (
            encoder.on_padded(own.flatten(0, 1)).unflatten(0, own.shape[:2])
            for encoder, own in zip(self._encoders, contexts, strict=True)
        )
        return (local, top), contexts

    def encode(self, coefficients: Tensor, mu: Tensor) -> Tensor:
        return self.widths.joined(*self.first(self.given(coefficients, mu)))

    def decoders(self, dtype: torch.dtype) -> Pair:
        """Returns the matrices that take a row's (s, 1) to its part of θ."""
        pairs = (self.start, self.scale), (self.top_start, self.top_scale)
        local, top = (
            torch.addcmul(
                pad(start.view(1, -1), (0, 0, len(basis) - 1, 0)).to(dtype),
                basis.to(dtype),
                scale.view(-1).to(dtype),
            )
            for basis, (start, scale) in zip(self.bases, pairs, strict=True)
        )
        return local, top

    def decode(self, rows: Pair, decoders: Pair) -> Tensor:
        """Returns θ [B,K,m] from rows that end with 1, or its rate from rows that end with 0."""
        parts = (
            (own @ matrix).unflatten(2, (self.fields, -1)).transpose(1, 2).flatten(2)
            for own, matrix in zip(rows, decoders, strict=True)
        )
        return torch.cat([*parts], 2)

    def _decoded(self, s: Tensor, last: float) -> Tensor:
        local, top = (pad(own, (0, 1), value=last) for own in self.widths.split(s)[0])
        return self.decode((local, top), self.decoders(s.dtype))

    def theta(self, s: Tensor) -> Tensor:
        return self._decoded(s, 1)

    def push(self, s: Tensor) -> Tensor:
        return self._decoded(s, 0)

    def widened(self, dynamics: Dynamics, widening: Widening, rng: torch.Generator) -> "SiteChart":
        model = widening.model
        assert isinstance(model, Terms)
        (tensors, content), sites = self.pack(), self.widths.sites
        parts = (
            ("", slice(model.site_size), 0),
            ("top_", slice(sites * model.site_size, None), sites * self.model.site_size),
        )
        for n, (prefix, own, first) in enumerate(parts):
            names = f"{prefix}start", f"{prefix}scale", f"bases.{n}"
            start, scale, basis = (tensors[name] for name in names)
            part = Widening(
                model, widening.source[own] - first, widening.silent[own], widening.copied[own]
            )
            tensors |= zip(names, grown(start, scale, basis, part, rng), strict=True)
        return self.unpack(tensors, content, dynamics)

    def _first_values(self, collocation: Collocation) -> FirstValues:
        """Here a search compares the family itself with g, since the model knows it only where the
        paths end."""
        start = family_start(collocation.problem, self._dynamics)
        return lambda c, mu, points: [start(x, c, mu)[1][:, k] for k, x in enumerate(points)]

    def pack(self) -> Packed:
        return self.state_dict(), self.widths.describe()

    @classmethod
    def unpack(
        cls, tensors: Mapping[str, Tensor], content: Mapping[str, Any], dynamics: Dynamics
    ) -> "SiteChart":
        chart = cls(dynamics, tensors, Widths.rebuild(content), torch.Generator())
        chart.to(tensors["start"].device).load_state_dict(tensors)
        return chart


class SiteField(ControlField):
    """Each row moves by itself, as under a `GatedField` that reads its context.

    Exercise dates cut the horizon into periods, each with a rollout of its own. The field then also
    reads where its period lies, and a further pair of networks moves the first state to that
    period's start.
    """

    knows_its_steps = True

    def __init__(
        self, widths: Widths, edges: Sequence[float], kappa: float, rng: torch.Generator
    ) -> None:
        super().__init__()
        self.widths, self.edges, self.grading = widths, list(edges), Grading(kappa)
        self.periods = len(edges) - 1
        self.register_buffer(
            "_edges", torch.tensor(edges, dtype=torch.float64, device="cpu"), False
        )
        self._networks = [
            GatedNetwork(sizes._replace(inputs=sizes.outputs + more + sizes.inputs), rng)
            for more in ((2, 1) if self.periods > 1 else (1,))
            for sizes in widths.encoders
        ]
        self.sites, self.top = self._networks[:2]
        self.restarts = torch.nn.ModuleList(self._networks[2:])

    def freeze(self) -> None:
        for network in self._networks:
            network.freeze()

    def span(self, period: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the starts and the lengths of those periods."""
        edges = self.get_buffer("_edges").to(like)
        return edges[period], edges[period + 1] - edges[period]

    def locate(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the period of each time, and its place in that period's rollout."""
        period = torch.searchsorted(self.get_buffer("_edges")[1:-1].to(t), t.contiguous())
        start, length = self.span(period, t)
        return period, self.grading.inverse((t - start).relu() / length)

    def _read(self, contexts: Pair, period: Tensor) -> Pair:
        """Returns what the networks read in those periods [B], beside the state and the time."""
        if self.periods == 1:
            return contexts
        where = (2 * (self.span(period, contexts[0])[0] / self.edges[-2]).sqrt() - 1)[:, None, None]
        local, top = (torch.cat([where.expand(*c.shape[:2], 1), c], 2) for c in contexts)
        return local, top

    def _started(self, moving: Pair, read: Pair, period: Tensor) -> Pair:
        """Returns the states with which those periods start, from the first ones."""
        if self.periods == 1:
            return moving
        local, top = (
            own
            + (period > 0)[:, None, None]
            * network.on_padded(torch.cat([own, c], 2).flatten(0, 1)).view_as(own)
            for network, own, c in zip(self._networks[2:], moving, read, strict=True)
        )
        return local, top

    def _per_place(self, s: Tensor, place: Tensor, period: Tensor) -> Tensor:
        moving, contexts = self.widths.split(s)
        rates = []
        for network, own, read in zip(
            self._networks, moving, self._read(contexts, period), strict=False
        ):
            time = (2 * place[:, None, None] - 1).expand(*own.shape[:2], 1)
            inputs = torch.cat([own, time, read], 2).flatten(0, 1)
            rates.append(network.on_padded(inputs).view_as(own))
        return self.widths.joined((rates[0], rates[1]), (0 * contexts[0], 0 * contexts[1]))

    def forward(self, s: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        period, place = self.locate(t)
        length = self.span(period, t)[1] * self.grading.slope(place)
        return self._per_place(s, place, period) / length[:, None]

    def knots(
        self, moving: Pair, contexts: Pair, steps: int, period: Tensor
    ) -> tuple[Pair, Tensor]:
        """Returns the rows and the networks' outputs [B,n,steps+1,2,size] along an RK4 rollout
        through those periods [B], and its error estimates [B]."""
        read = self._read(contexts, period)
        each = zip(self._networks, self._started(moving, read, period), read, strict=False)
        local, top = (
            flow(network.weights(own.dtype), own.flatten(0, 1), context.flatten(0, 1), steps)
            for network, own, context in each
        )
        shape = moving[0].shape[:2]
        errors = local[1].view(shape).mean(1) + top[1]
        return (local[0].unflatten(0, shape), top[0][:, None]), errors

    def _period(self, s: Tensor, n: int, steps: int, integrator: str) -> Rollout:
        """Returns the rollout through one period, in its places."""
        (moving, (local, top)), join = self.widths.split(s), self.widths.joined
        period = torch.full((len(s),), n, device=s.device)
        if integrator != "rk4":
            first = self._started(moving, self._read((local, top), period), period)
            return roll_out(
                self._per_place, join(first, (local, top)), period, 1.0, steps, integrator
            )
        knots, errors = self.knots(moving, (local, top), steps, period)
        (a, b), (c, d) = (part.permute(3, 2, 0, 1, 4).unbind() for part in knots)
        states, changes = join((a, c), (local, top)), join((b, d), (0 * local, 0 * top))
        return Rollout.equal_steps(1.0, states, changes, errors)

    def roll_out(
        self, s: Tensor, mu: Tensor, horizon: float, steps: int, integrator: str
    ) -> Rollout:
        parts = [
            self._period(s, n, steps, integrator).graded(self.grading, end - start)
            for n, (start, end) in enumerate(itertools.pairwise(self.edges))
        ]
        return Rollout.joined(parts, self.edges)

    def pack(self) -> Packed:
        return self.state_dict(), {"grading": self.grading.kappa}

    @classmethod
    def unpack(
        cls, tensors: Mapping[str, Tensor], content: Mapping[str, Any], dynamics: Dynamics
    ) -> "SiteField":
        field = cls(
            Widths.rebuild(content), dynamics.periods, content["grading"], torch.Generator()
        )
        field.load_state_dict(tensors)
        return field.to(tensors["top.exit"].device)
