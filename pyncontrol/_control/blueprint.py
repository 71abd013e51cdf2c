"""Builds a problem's model of terms from its structure, with the chart and the field to train."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._domains.space import GaussianMeasure, Space
from .._models.terms import Layout, Terms, activated
from .._numerics.quadrature import Quadrature
from .._problem.dynamics import Dynamics
from .._problem.problem import Start
from .._problem.reach import needs_holding
from .._problem.steady import TURNOVERS
from .._problem.structure import structure_of
from .gated import Sizes
from .path_loss import Plan
from .site_chart import SiteChart, SiteField, Widths
from .term_sizes import sizes_for


class _Scales(NamedTuple):
    """Where parameters start and how far they move, for inputs and features of the size 1."""

    sharpness: float = 0.6  # of a neuron, times the distance to the next
    across: float = 0.2  # its first weights for other sites' axes
    weights: float = 0.8
    first_outputs: float = 0.1
    outputs: float = 0.5
    drift: float = 0.03  # the square of a neuron's mean less its level, over its variance
    top: float = 0.5
    channel_weights: tuple[float, float] = 0.2, 2.0  # for a sum or a product, and for other joins
    linear: float = 0.15
    quadratic: float = 0.3
    sources: float = 0.3  # of their integral over time, since the rest of F may damp them
    frequencies: tuple[float, float] = 0.5, 5.0  # the least and the largest of the waves'
    flat: float = 0.02  # what a place counts for where g is flat, beside its mean slope


_SCALES = _Scales()
_KAPPA = 3.0  # the grading of the rollout's steps, which are shortest where a kink is still sharp
_PATHS = 64
_TOP_INPUTS = 128  # if there are more coefficients, the top reads none that a site owns
_TOP_STATE = 16  # and a multiple of it
_GOLDEN_ANGLE = 2.4  # between the phases of two waves
_ROUNDING = 1e-6
_BINS, _RANGE, _TAIL = 32, 4.5, 0.02  # by which neurons are placed on an axis
_ROWS, _POINTS, _MOVE = 32, 256, 0.2  # of a sample of g; and the step of its differences


def _lasting(dynamics: Dynamics) -> float:
    """Returns the share of the horizon that still counts at its end."""
    return 1 / TURNOVERS if dynamics.steady else 1.0


def _variations(dynamics: Dynamics, x: Tensor, g: Tensor, mu: Tensor) -> Tensor:
    """Returns about the variation [K] of each field, or where it has none, a size that serves."""
    zeros = dict.fromkeys(dynamics.needs, torch.zeros_like(x[..., 0]))
    times = torch.linspace(0, dynamics.horizon, len(mu), dtype=x.dtype, device="cpu")
    added = (
        _SCALES.sources
        * _lasting(dynamics)
        * dynamics.horizon
        * dynamics.right_side(zeros, x, times, mu)
    )
    both = torch.stack([g, added]).nan_to_num(0, 0, 0)
    sizes, levels = both.std(3).mean(1).amax(0), both.abs().mean((1, 3)).amax(0)
    sizes = sizes.where(sizes > _ROUNDING * levels, levels)
    return sizes.where(sizes > 0, float(sizes.max()) or 1.0)


def _frame(space: Space, x: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the centre and the unit for points spread like x. They are the space's, shifted and
    stretched alike for all axes but those that stand out, so that like sites stay alike."""
    centre, scale = x.new_tensor([space.centre, space.scale])
    spreads, means = torch.std_mean((x - centre) / scale, (0, 1))
    spreads = spreads.median() * 2 ** (spreads / spreads.median()).log2().round()
    means = means.median() + spreads * ((means - means.median()) / spreads).round()
    return centre + scale * means, scale * spreads


def _places(y: Tensor, slopes: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Returns places on a site's axis for so many neurons, and their spacing. They are densest
    where g has its slopes. For a maximum of many terms, that is far out in one tail."""
    weights = slopes.square().nan_to_num(0, 0, 0).flatten().numpy()
    weights = weights / (weights.mean() or 1) + _SCALES.flat
    counts, edges = np.histogram(y.flatten().numpy(), _BINS, (-_RANGE, _RANGE), weights=weights)
    shares = np.r_[0, np.cumsum(np.sqrt(counts / counts.sum() + _BINS**-4))]
    ends = np.interp(np.linspace(_TAIL, 1 - _TAIL, 2 * count + 1), shares / shares[-1], edges)
    return torch.from_numpy(ends[1::2]), torch.from_numpy(np.diff(ends[::2]))


def _slopes(
    x: Tensor, axes: Tensor, g: Callable[[Tensor], Tensor], rng: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Picks one of the axes [n,d] for each of the points x [B,N,d]. Returns those, and how much g
    changes along them."""
    picked = axes[torch.randint(len(axes), x.shape[:2], generator=rng, device="cpu")]
    return picked, (g(x + _MOVE * picked) - g(x)).norm(dim=1)


class Blueprint:
    """The model for the dynamics and the fields' initial values, and where its parameters start.
    `members` has the coefficients and μ of some of them. All its work is on the CPU."""

    def __init__(
        self,
        dynamics: Dynamics,
        sources: Sequence[object],
        start: Start,
        members: Sequence[Tensor],
        rng: torch.Generator,
    ) -> None:
        self._structure = structure = structure_of(dynamics, sources)
        self._rng, space, measure = rng, dynamics.model.domain, dynamics.measure
        assert isinstance(space, Space) and isinstance(measure, GaussianMeasure)
        c, mu = (own.cpu()[torch.arange(_ROWS, device="cpu") % len(own)] for own in members)
        variates = Quadrature(self._normal(_ROWS, _POINTS, space.dim), mu.new_ones(_POINTS))
        x, self._g = start(
            measure.place(variates, 1 - _lasting(dynamics), variates.weights).x, c, mu
        )
        self._variations = variations = _variations(dynamics, x, self._g, mu)
        self._sizes = sizes = sizes_for(structure, space.dim)
        (centre, unit), partners = _frame(space, x), structure.partners(sizes.reach)
        rows = torch.nn.functional.normalize(torch.from_numpy(structure.rows) * unit)
        axes = torch.cat([torch.eye(space.dim, dtype=x.dtype, device="cpu"), rows])[structure.axes]
        moves, slopes = _slopes(
            x, unit * axes, lambda y: start(y, c, mu)[1] / variations[:, None], rng
        )
        y = ((x - centre) * moves / unit**2).sum(2)
        self._weights = self._first_weights(y, slopes, partners.shape[1])
        hidden = activated(
            y.view(-1, 1) * self._weights[:, 0] + self._weights[:, -1], sizes.squares, sizes.waves
        )
        self._spreads, levels = torch.std_mean(hidden, 0)
        inputs = np.array([*structure.axes, space.dim + len(rows)])[partners]
        lists = centre.tolist(), unit.tolist(), inputs.tolist(), rows.tolist(), levels.tolist()
        counts = sizes.squares, sizes.waves, sizes.channels, sizes.products
        self.model = Terms(space, Layout(*lists, *counts, sizes.dense))
        self.dynamics = dynamics.changed(model=self.model)
        grows = dynamics.steers and needs_holding(dynamics)
        self.plan = Plan(
            1 if dynamics.steady else sizes.steps,
            sizes.batch,
            _PATHS,
            float(variations.max()),
            grows,
        )
        self.learning_rate = sizes.learning_rate

    def __str__(self) -> str:
        layout, rows = self.model.layout, len(self._structure.rows)
        named = sorted(self._structure.joins - {"function"})
        joins = " and ".join(
            f"a {name}" for name in named or ["function" if self._structure.joins else "sum"]
        )
        along = f", {rows} of them along the rows of a matrix" * bool(rows)
        return (
            f"built a model of {len(layout.inputs)} site(s){along}, each with {layout.neurons} "
            f"neurons that read {len(layout.inputs[0])} site(s), joined by {joins} in "
            f"{layout.channels} channels{', and a full quadratic form' * layout.dense}"
        )

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._rng, dtype=torch.float64, device="cpu")

    def _first_weights(self, y: Tensor, slopes: Tensor, reach: int) -> Tensor:
        """Returns a site's neurons. The squares are those of its axis, and of its differences from
        its neighbours."""
        squares, waves = self._sizes.squares, self._sizes.waves
        places, spacing = _places(y, slopes, self._sizes.bends)
        across = _SCALES.across * min(1, (self._sizes.reach / reach) ** 0.5)
        weights = across * self._normal(1 + squares + waves + len(places), reach + 1)
        plain, waving, bent = weights.tensor_split([1 + squares, 1 + squares + waves])
        plain.zero_()[:, 0] = 0.5
        plain[2:, 1:].fill_diagonal_(-0.5)
        waving[:, 0] = torch.linspace(*_SCALES.frequencies, waves, device="cpu")
        waving[:, -1] = _GOLDEN_ANGLE * torch.arange(waves, device="cpu")
        bent[:, 0] = _SCALES.sharpness / spacing
        bent[:, -1] = -bent[:, 0] * places
        return weights

    def _site(self) -> Tensor:
        """Returns where a site's parameters start, and how far they should move, as [2,M]."""
        sites, channels = len(self._structure.axes), self.model.layout.channels
        # A neuron's sum over the sites has this variance, if its level stays near its mean.
        variances = 1 + sites * self._spreads.square() * (1 + sites * _SCALES.drift)
        sizes = variances.rsqrt()[:, None].expand(-1, channels)
        starts = self._weights, _SCALES.first_outputs * sizes * self._normal(*sizes.shape)
        moves = torch.full_like(self._weights, _SCALES.weights), _SCALES.outputs * sizes
        return torch.stack([torch.cat([part.flatten() for part in own]) for own in (starts, moves)])

    def _top(self, values: Tensor, size: Tensor) -> Tensor:
        """Returns the same for the rest of θ, for a field with those values and that variation."""
        layout, dim, count = self.model.layout, self.model.box.dim, self.model.layout.channels
        found = values.new_zeros(
            2, self.model.num_parameters - len(layout.inputs) * self.model.site_size
        )
        offsets, weights, linear, quadratic = found.tensor_split(
            [count, 2 * count, (2 + dim) * count], 1
        )
        # A weight cannot pass through 0 without losing what its channel has learned, so both signs
        # are there from the start.
        signs = 2 * (torch.arange(count, device="cpu") % 2) - 1
        joins = self._structure.joins
        weights[0] = size * signs * count**-0.5 * _SCALES.channel_weights[bool(joins - {"product"})]
        if "product" in joins:  # one channel can be all of it, and several would only share it out
            weights[0, 1] = values.abs().median() * values.mean().sign()
        weights[0, 0], weights[1, 1:] = size, size * _SCALES.top * count**-0.5
        offsets[0, 0] = (values.mean() - weights[0, 1 : 1 + layout.products].sum()) / size
        offsets[1] = _SCALES.top
        offsets[1, 0] *= (1 + values.mean(1).var(correction=0) / size**2).sqrt()
        linear[1], quadratic[1] = _SCALES.linear * dim**-0.5, _SCALES.quadratic / dim
        return found

    def _reads(self, labels: list[str]) -> tuple[list[list[int]], list[int]]:
        """Returns the places among the labels that each site's context reads, and the top's."""
        places, none = {label: n for n, label in enumerate(labels)}, len(labels)
        own = [[places.get(label or "", none) for label in row] for row in self._structure.owned]
        common = sorted(set(range(none)).difference(*own))
        own.append([none] * len(own[0]))
        heard = self._structure.partners(self._sizes.heard)
        rows = [[n for site in sites for n in own[site]] + common for sites in heard]
        return rows, list(range(none)) if none <= _TOP_INPUTS else common

    def chart_and_field(
        self, width: int, depth: int, device: torch.device
    ) -> tuple[SiteChart, SiteField]:
        """The width and the depth are those of the top's networks. The sites' have a layer less,
        and half the width if the sites are alike."""
        dynamics, layout, sites = self.dynamics, self.model.layout, len(self._structure.axes)
        reads, top_reads = self._reads(dynamics.family.labels + dynamics.mu_labels)
        inputs = np.array(layout.inputs)
        kinds = np.c_[
            inputs < self.model.box.dim + len(layout.rows), inputs[:, 0] < self.model.box.dim
        ]
        traits = torch.from_numpy(kinds[:, kinds.min(0) < kinds.max(0)] - 1.0)
        local = torch.stack([self._site() for _ in self._variations], 1)
        top = torch.stack([*map(self._top, self._g.unbind(1), self._variations)], 1)
        tensors = {
            "traits": traits,
            "start": local[0],
            "scale": local[1],
            "top_start": top[0],
            "top_scale": top[1],
        }
        for name, own in (("reads", reads), ("top_reads", top_reads)):
            tensors[name] = torch.tensor(own, dtype=torch.long, device="cpu")
        sizes = self._sizes
        count, own_width = (
            sizes.embedding + len(reads[0]) + traits.shape[1],
            -(-width // (1 + sizes.alike)),
        )
        # The dense forms may depend on every input in a way of its own.
        top_state = _TOP_STATE * (1 + round(len(top_reads) * layout.dense / _TOP_STATE))
        encoders = (
            Sizes(count, sizes.state, own_width, max(depth - 1, 1)),
            Sizes(len(top_reads), top_state, width, depth),
        )
        widths = Widths(sites, encoders)
        field = SiteField(widths, dynamics.periods, _KAPPA, self._rng)
        return SiteChart(dynamics, tensors, widths, self._rng).to(device), field.to(device)
