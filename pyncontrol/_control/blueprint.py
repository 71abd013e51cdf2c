"""Builds a problem's model of terms from its structure, with the chart and the field to train."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._domains.space import GaussianMeasure, Space
from .._models.terms import Layout, Terms
from .._numerics.quadrature import Quadrature
from .._problem.dynamics import Dynamics
from .._problem.problem import Start
from .._problem.reach import needs_holding
from .._problem.structure import structure_of
from .gated import Sizes
from .path_loss import Plan
from .site_chart import SiteChart, SiteField, Widths


class _Policy(NamedTuple):
    """The sizes of the model, and those of its networks."""

    neurons: int = 16
    quadratic_neurons: int = 6  # if no term is more than quadratic
    channels: int = 8  # unless a sum of local terms is all that there is
    few_channels: int = 2
    reach: int = 5  # of a site's neurons
    heard: int = 7  # the sites whose coefficients one reads
    dense_axes: int = 32  # up to so many, a model is dense whatever its terms
    most_dense_axes: int = 128
    top_inputs: int = 128  # if there are more coefficients, the top reads none that a site owns
    state: int = 16
    embedding: int = 4
    kappa: float = 3.0  # of the rollout's steps, which are shortest where a kink is still sharp
    # The rollout's cost grows with the sites, and so does what a member teaches.
    few_sites: int = 32
    steps: tuple[int, int] = 6, 4  # for up to so many sites, and for more
    batch: tuple[int, int] = 8, 4
    paths: int = 64


class _Scales(NamedTuple):
    """Where parameters start and how far they move, for inputs and features of the size 1."""

    sharpness: float = 0.6  # of a neuron, times the distance to the next
    across: float = 0.2  # its first weights for other sites' axes
    weights: float = 0.8
    first_outputs: float = 0.1
    outputs: float = 0.5
    drift: float = 0.03  # the square of a neuron's mean less its level, over its variance
    top: float = 0.5
    channel_weights: tuple[float, float] = 0.2, 2.0  # for a sum of terms, and for any other join
    linear: float = 0.15
    quadratic: float = 0.3
    sources: float = 0.3  # of their integral over time, since the rest of F may damp them
    flat: float = 0.02  # what a place counts for where g is flat, beside its mean slope


_POLICY, _SCALES = _Policy(), _Scales()
_ROUNDING = 1e-6
_BINS, _RANGE, _TAIL = 32, 4.5, 0.02  # by which neurons are placed on an axis


_ROWS, _POINTS, _MOVE = 32, 256, 0.2  # of a sample of g; and the step of its differences


def _sizes(dynamics: Dynamics, x: Tensor, g: Tensor, mu: Tensor) -> Tensor:
    """Returns about the variation [K] of each field, or where it has none, a size that serves."""
    zeros = dict.fromkeys(dynamics.needs, torch.zeros_like(x[..., 0]))
    times = torch.linspace(0, dynamics.horizon, len(mu), dtype=x.dtype, device="cpu")
    added = _SCALES.sources * dynamics.horizon * dynamics.right_side(zeros, x, times, mu)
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
        x, self._g = start(measure.place(variates, 0.0, variates.weights).x, c, mu)
        self._sizes = _sizes(dynamics, x, self._g, mu)
        (centre, unit), partners = _frame(space, x), structure.partners(_POLICY.reach)
        rows = torch.nn.functional.normalize(torch.from_numpy(structure.rows) * unit)
        # Each point moves along the axis of one site, to show g's slope there.
        picks = torch.randint(len(structure.axes), x.shape[:2], generator=rng, device="cpu")
        axes = torch.cat([torch.eye(space.dim, dtype=x.dtype, device="cpu"), rows])[structure.axes][
            picks
        ]
        y = ((x - centre) / unit * axes).sum(2)
        slopes = (
            (start(x + _MOVE * unit * axes, c, mu)[1] - self._g)
            .div(self._sizes[:, None])
            .norm(dim=1)
        )
        squares = 1 + len(structure.steps) // 2
        neurons = _POLICY.neurons if structure.curved else _POLICY.quadratic_neurons
        self._weights = self._first_weights(
            y, slopes, squares, max(neurons - 2, 1), partners.shape[1]
        )
        p = y.view(-1, 1) * self._weights[:, 0] + self._weights[:, -1]
        hidden = torch.cat(
            [p[:, :1], p[:, 1 : 1 + squares].square(), p[:, 1 + squares :].tanh()], 1
        )
        self._spreads, levels = torch.std_mean(hidden, 0)
        mixed = structure.joins or (structure.curved and (structure.dense or len(rows)))
        channels = _POLICY.channels if mixed else _POLICY.few_channels
        most = _POLICY.most_dense_axes if structure.dense else _POLICY.dense_axes
        inputs = np.array([*structure.axes, space.dim + len(rows)])[partners]
        lists = centre.tolist(), unit.tolist(), inputs.tolist(), rows.tolist(), levels.tolist()
        products = channels // 2 * bool(structure.joins)
        self.model = Terms(space, Layout(*lists, squares, channels, products, space.dim <= most))
        self.dynamics, many = dynamics.changed(model=self.model), len(inputs) > _POLICY.few_sites
        grows = dynamics.steers and needs_holding(dynamics)
        self.plan = Plan(
            _POLICY.steps[many], _POLICY.batch[many], _POLICY.paths, float(self._sizes.max()), grows
        )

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

    def _first_weights(
        self, y: Tensor, slopes: Tensor, squares: int, count: int, reach: int
    ) -> Tensor:
        """Returns a site's neurons, of which `count` are tanh. The squares are those of its axis,
        and of its differences from its neighbours."""
        places, spacing = _places(y, slopes, count)
        bent = _SCALES.across * self._normal(count, reach + 1)
        bent[:, 0] = _SCALES.sharpness / spacing
        bent[:, -1] = -bent[:, 0] * places
        plain = bent.new_zeros(1 + squares, reach + 1)
        plain[:, 0] = 0.5
        plain[2:, 1:].fill_diagonal_(-0.5)
        return torch.cat([plain, bent])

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
        weights[0] = size * signs * count**-0.5 * _SCALES.channel_weights[bool(layout.products)]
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
        heard = self._structure.partners(_POLICY.heard)
        rows = [[n for site in sites for n in own[site]] + common for sites in heard]
        return rows, list(range(none)) if none <= _POLICY.top_inputs else common

    def chart_and_field(
        self, width: int, depth: int, device: torch.device
    ) -> tuple[SiteChart, SiteField]:
        """The width and the depth are those of the top's networks. The sites' have half the width,
        and a layer less."""
        dynamics, layout, sites = self.dynamics, self.model.layout, len(self._structure.axes)
        reads, top_reads = self._reads(dynamics.family.labels + dynamics.mu_labels)
        inputs = np.array(layout.inputs)
        kinds = np.c_[
            inputs < self.model.box.dim + len(layout.rows), inputs[:, 0] < self.model.box.dim
        ]
        traits = torch.from_numpy(kinds[:, kinds.min(0) < kinds.max(0)] - 1.0)
        local = torch.stack([self._site() for _ in self._sizes], 1)
        top = torch.stack([*map(self._top, self._g.unbind(1), self._sizes)], 1)
        tensors = {
            "traits": traits,
            "start": local[0],
            "scale": local[1],
            "top_start": top[0],
            "top_scale": top[1],
        }
        for name, own in (("reads", reads), ("top_reads", top_reads)):
            tensors[name] = torch.tensor(own, dtype=torch.long, device="cpu")
        count, state = _POLICY.embedding + len(reads[0]) + traits.shape[1], _POLICY.state
        # The dense forms may depend on every input in a way of its own.
        top_state = state * (1 + (state // 2 + len(top_reads) * layout.dense) // state)
        encoders = (
            Sizes(count, state, -(-width // 2), max(depth - 1, 1)),
            Sizes(len(top_reads), top_state, width, depth),
        )
        widths = Widths(sites, encoders)
        field = SiteField(widths, dynamics.horizon, _POLICY.kappa, self._rng)
        return SiteChart(dynamics, tensors, widths, self._rng).to(device), field.to(device)
