"""Finds the means that F reads, by quasi-Monte Carlo: the values of `expect` and `integral`.

In the linearised equation a mean is a jump. If F has the slope c in the mean, and its integrand the
slope h in u(y), then an error at y reaches x at the rate c·h. So a path jumps from x to a drawn y
at the rate |c·h|, and its weight takes the sign.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._devices import running_sums
from .._domains.base import Domain, sobol
from .._equations.ranges import by_label
from .._equations.residual import Inputs, Read, by_mean
from .._expressions import graph
from .._expressions.means import Mean, Reading, means_in
from .._expressions.program import Program
from .._forms import VALUE, Need, Values, order
from .._models.base import Model
from .._numerics.quadrature import Quadrature
from .._runtime import derive_seed
from .initial.clouds import cloud, mixture_kernels, normal_points

FEW_DRAWS, MANY_DRAWS = 16, 128  # at each point: where noise averages out, and where it does not
_POINTS_PER_DRAW = 32  # of an integral, which all points share
_TABLE, _TABLE_NUMBERS = 1 << 16, 1 << 23  # variates of each draw; and of all, at most
_BLOCK = 1 << 23  # coordinates that are read together
# A check reads so many jumps of each member. It takes a mixture to be this small at that multiple
# of its space's points, and refuses an integral of which one point has this share.
_PROBED, _TINY, _FAR, _MOST_SHARE = 512, 1e-100, 1e3, 0.02
_SCATTER = 1_000_003


class Fields(Protocol):
    """What means need of the dynamics."""

    model: Model
    horizon: float
    terminal: bool
    units: tuple[float, ...]
    mu_labels: list[str]

    def with_data(self, values: Values, x: Tensor, t: Tensor, mu: Tensor) -> Values: ...


class Jump(NamedTuple):
    taken: Tensor  # [B,N]: which paths jump within a step
    x: Tensor  # [B,N,d]: by how much
    rate: Tensor  # [B,N]: what the means add to the reaction
    sign: Tensor  # [B,N]: of a jump's weight


class _Integrand:
    """One mean, compiled. Its graph is in the user's units and time."""

    def __init__(self, mean: Mean) -> None:
        root, self.mean = mean.integrand, mean
        self.readings: list[Reading] = graph.leaves([root], "at")
        self.needs: list[Need] = graph.leaves([root], "field")
        self.draws = graph.leaves(mean.roots, "draw")
        self.points = [Program(reading.point) for reading in self.readings]
        self.value, self._tables = Program([root]), dict[Any, Tensor]()

    @functools.cached_property
    def slopes(self) -> Program:
        """Gives the integrand's slope in u, and then in each reading."""
        leaves = [("field", (0, VALUE)), *(("at", reading) for reading in self.readings)]
        return Program([graph.partial(self.mean.integrand, *leaf) for leaf in leaves])

    def variates(self, rows: Tensor, count: int, like: Tensor) -> dict[Any, Tensor]:
        """Returns each draw as [B,N,count]. Every run of the table is spread evenly by itself."""
        if not self.draws:
            return {}
        if (key := (like.device, like.dtype)) not in self._tables:
            size = min(_TABLE, 1 << int(math.log2(_TABLE_NUMBERS / len(self.draws))))
            y = sobol(len(self.draws), size, derive_seed(0, "draws", self.draws[0].serial))
            normal = torch.tensor([draw.normal for draw in self.draws], device="cpu")
            self._tables[key] = torch.special.ndtri(y).where(normal, y).T.contiguous().to(like)
        table = self._tables[key].unflatten(1, (-1, count))
        return dict(zip(self.draws, table[:, rows % table.shape[1]], strict=True))


@functools.lru_cache(maxsize=8)
def _domain_points(domain: Domain, envelope: str | None, like: tuple[Any, Any]) -> Quadrature:
    x, weights = domain.measure(envelope).points(_TABLE, derive_seed(0, "integral"), like[0])
    return Quadrature(x, domain.volume * weights).to(like[1])


def scattered(shares: Tensor) -> Tensor:
    """Returns rows of the tables that are as good as random, for random numbers from 0 to 1."""
    return (shares.double() * _SCATTER).long()


class Means:
    """The means of those equations, whose graphs are in the fields' units. θ and the reader give
    u_θ. `rows` [B,N] or [1,N] pick the variates: points with the same row share them."""

    def __init__(self, fields: Fields, roots: Sequence[graph.Node]) -> None:
        self._fields, self._roots, self.all = fields, roots, tuple(means_in(roots))
        self._integrands = [_Integrand(mean) for mean in self.all]
        self.jumps = any(own.readings for own in self._integrands)

    @property
    def has_paths(self) -> bool:
        """Tells whether every integrand reads only values, and no other mean."""
        return not any(
            any(order(form) for _, form in own.needs) or graph.leaves(own.mean.roots, "mean")
            for own in self._integrands
        )

    def _read(self, read: Read, x: Tensor, needs: Sequence[Need], t: Tensor, mu: Tensor) -> Values:
        """Returns the user's fields [B,N,M] at the points [B,N,M,d]."""
        if not needs:
            return {}
        y, units = x.expand(len(t), *x.shape[1:]).flatten(1, 2), self._fields.units
        found = self._fields.with_data(read(y, needs), y, t, mu)
        return {n: (units[n[0]] * own).view(len(t), *x.shape[1:3]) for n, own in found.items()}

    def _leaves(self, t: Tensor, mu: Tensor) -> dict[str, Any]:
        now = self._fields.horizon - t if self._fields.terminal else t
        columns = by_label(self._fields.mu_labels, mu)
        return {"t": now[:, None, None], "coefficient": {k: c[:, None] for k, c in columns.items()}}

    def _drawn(
        self, own: _Integrand, x: Tensor, leaves: dict[str, Any], rows: Tensor, count: int
    ) -> list[Tensor]:
        """Returns the points [B,N,count,d] of each reading, and adds the draws to the leaves."""
        leaves["draw"] = own.variates(rows, count, x)
        shape = len(leaves["t"]), x.shape[1], count
        return [torch.stack([a.expand(shape) for a in at(x, **leaves)], 3) for at in own.points]

    def _at(
        self,
        own: _Integrand,
        read: Read,
        x: Tensor,
        t: Tensor,
        mu: Tensor,
        rows: Tensor,
        count: int,
    ) -> tuple[dict[str, Any], list[Tensor]]:
        """Returns what an integrand reads at the points [B,N,1,d], and where its readings lie."""
        leaves = self._leaves(t, mu)
        points = self._drawn(own, x, leaves, rows, count if own.draws else 1)
        leaves["field"], leaves["at"] = self._read(read, x, own.needs, t, mu), {}
        for reading, y in zip(own.readings, points, strict=True):
            need = reading.index, VALUE
            leaves["at"][reading] = self._read(read, y, [need], t, mu)[need]
        return leaves, points

    def _quadrature(
        self, read: Read, like: Tensor, row: Tensor, count: int, theta: Tensor | None
    ) -> tuple[Read, Quadrature]:
        """Returns a reader, with points [B,N,d] whose weighted mean is an integral."""
        model = self._fields.model
        if not model.is_density:
            x, weights = _domain_points(model.domain, model.envelope, (like.device, like.dtype))
            places = (row * count + torch.arange(count, device=like.device)) % len(x)
            return read, Quadrature(x[places][None], weights[places][None])
        assert theta is not None
        dim, size = model.domain.dim, mixture_kernels(model.domain.dim, 1).model.num_parameters
        kernels = mixture_kernels(dim, components := theta.shape[2] // size)
        z = _antithetic(dim, 2 * components * -(-count // (2 * components)), like.device).to(like)
        points = cloud(kernels.model.gaussians(theta[:, 0]), z, 1.0)
        return functools.partial(kernels.values, theta), points

    def __call__(
        self,
        read: Read,
        x: Tensor,
        t: Tensor,
        mu: Tensor,
        theta: Tensor | None = None,
        rows: Tensor | None = None,
        count: int = MANY_DRAWS,
    ) -> Tensor:
        """Returns the means [B,J,N] at the points x, each from so many draws. By default a point
        has the same ones at all times."""
        x, t, mu = (x if x.ndim == 3 else x[None])[:, :, None], t.to(x), mu.to(x)
        rows = torch.arange(x.shape[1], device=x.device)[None] if rows is None else rows
        found, points = dict[Mean, Tensor](), None
        for own in self._integrands:
            if own.mean.is_integral:
                if points is None:
                    size = count * _POINTS_PER_DRAW
                    whole, points = self._quadrature(read, x, rows[0, 0], size, theta)
                    y = points.x[:, None]
                    needs = [n for o in self._integrands if o.mean.is_integral for n in o.needs]
                    values = self._read(whole, y, list(dict.fromkeys(needs)), t, mu)
                terms = own.value(y, field=values, mean=found, **self._leaves(t, mu))[0]
                found[own.mean] = (terms * points.weights[:, None]).mean(2, True)
                continue
            parts, size = [], max(1, _BLOCK // (len(t) * count * x.shape[3]))
            for y_part, some in zip(x.split(size, 1), rows.split(size, 1), strict=True):
                leaves = self._at(own, read, y_part, t, mu, some, count)[0]
                terms = own.value(y_part, mean=found, **leaves)[0]
                shape = torch.broadcast_shapes(terms.shape, (len(t), y_part.shape[1], 1))
                parts.append(terms.expand(shape).mean(2, True))
            found[own.mean] = torch.cat(parts, 1)
        return torch.stack([own[..., 0].expand(len(t), x.shape[1]) for own in found.values()], 1)

    def of_inputs(self, read: Read, inputs: Inputs, theta: Tensor | None) -> Tensor:
        """Is a `Residual.means`, with few draws that differ from time to time."""
        (x, scalars, _), count = inputs, inputs.x.shape[-2]
        assert scalars is not None
        first = scattered(scalars[:, :1] / self._fields.horizon)
        rows = first + torch.arange(count, device=x.device)
        return self(read, x, scalars[:, 0], scalars[:, 1:], theta, rows, FEW_DRAWS)

    @functools.cached_property
    def _factors(self) -> Program:
        """Gives the slopes of the first equation in the means."""
        return Program([graph.partial(self._roots[0], "mean", mean) for mean in self.all])

    def jump(
        self, read: Read, inputs: Inputs, length: Tensor, rows: Tensor, chance: Tensor
    ) -> Jump:
        """Returns the jumps within steps of those lengths [B,N] from the points [B,N,d], for
        uniform variates `chance` [B,N]. Any means in the inputs are those at the points."""
        (x, scalars, means), unit = inputs, self._fields.units[0]
        assert scalars is not None
        t, mu, needs = scalars[:, 0], scalars[:, 1:], graph.leaves(self._factors.roots, "field")
        values = self._fields.with_data(read(x, needs), x, t, mu) if needs else {}
        given = by_label(self._fields.mu_labels, mu) | by_mean(self.all, means, x)
        factors = self._factors(x, t[:, None], field=values, coefficient=given, mean=given)
        local, rates, ends = torch.zeros_like(length), [0 * length], [x]
        for own, factor in zip(self._integrands, factors, strict=True):
            y, weights = x[:, :, None], torch.ones_like(length)
            if own.mean.is_integral:
                model = self._fields.model
                table = _domain_points(model.domain, model.envelope, (x.device, x.dtype))
                y, weights = table.x[rows % _TABLE][:, :, None], table.weights[rows % _TABLE]
            leaves, points = self._at(own, read, y, t, mu, rows, 1)
            slopes = own.slopes(y, mean=by_mean(self.all, None, x), **leaves)
            first, *rest = (
                unit * factor * weights * s.expand(*x.shape[:2], 1)[..., 0] for s in slopes
            )
            if own.mean.is_integral:
                rest, points = [first], [y]
            else:
                local = local + first
            rates, ends = rates + rest, ends + [end[:, :, 0].expand_as(x) for end in points]
        every = torch.stack(rates).nan_to_num(0, 0, 0)
        sums = running_sums(every.abs(), 0)
        share = chance / -(-sums[-1] * length).expm1()  # under 1 for the paths that jump
        which = (sums <= share * sums[-1]).sum(0, True).clamp_max(len(ends) - 1)
        end = torch.stack(ends).take_along_dim(which[..., None], 0)[0]
        return Jump(share < 1, end - x, sums[-1] + local, every.take_along_dim(which, 0)[0].sign())

    def check(self, mu: Tensor) -> None:
        """Refuses a jump that leaves the domain, and an integral that diverges, for those μ."""
        model, domain = self._fields.model, self._fields.model.domain
        x = domain.measure(None).points(_TABLE, 0).x.unflatten(0, (len(mu), -1))[:, :, None]
        t = self._fields.horizon * torch.linspace(0, 1, len(mu), device="cpu").to(mu)
        rows = torch.arange(_TABLE, device="cpu").view(len(mu), -1)
        for own in self._integrands:
            if own.mean.is_integral:
                self._check_integral(own, x, self._leaves(t, mu))
            for y in self._drawn(own, x[:, :_PROBED], self._leaves(t, mu), rows[:, :_PROBED], 1):
                if not y.isfinite().all():
                    raise ValueError("the PDE reads a field at a point that is not finite")
                inside = torch.ones_like(y, dtype=torch.bool)
                if domain.bounded:
                    periodic = y.new_tensor([own is None for own in model.rates or ()] or [False])
                    inside = domain.contains(y.where(periodic == 0, x[:, :_PROBED]))
                if not inside.all():
                    raise ValueError(
                        f"a jump leaves the domain: the PDE reads a field outside {domain}. Keep "
                        "the point inside with clip, or use a periodic boundary or a pc.Space"
                    )

    def _check_integral(self, own: _Integrand, x: Tensor, leaves: dict[str, Any]) -> None:
        model = self._fields.model
        if not (model.domain.bounded or model.is_density):
            raise ValueError(
                "an integral over all of space diverges for a network, which does not decay. Use a "
                "pc.GaussianMixture as the model, or a bounded domain"
            )
        # Far out a mixture is 0, so the integrand must be too. On a bounded domain the fields are
        # as large as the conditions allow, and no single point may count.
        x = _FAR * x if model.is_density else x
        size = x.new_tensor(_TINY) if model.is_density else model.enveloped(1 + 0 * x[..., 0], x)
        values = {
            need: size if model.is_density or not order(need[1]) else 1 + 0 * size
            for need in own.needs
        }
        means = dict.fromkeys(self.all, x.new_ones(()))
        terms = own.value(x, field=values, mean=means, **leaves)[0].expand(x.shape[:3]).abs()
        terms = terms.nan_to_num(0, math.inf)
        limit = _TINY**0.25 if model.is_density else _MOST_SHARE * terms.sum()
        if not terms.max() <= limit or terms.max() == math.inf:
            cause = "does not vanish far out" if model.is_density else "has a pole"
            raise ValueError(f"an integral of the PDE diverges: its integrand {cause}")


@functools.lru_cache(maxsize=8)
def _antithetic(dim: int, count: int, device: torch.device) -> Tensor:
    """Returns normal variates in opposite pairs, which give a Gaussian's mean exactly."""
    z = normal_points(dim, count // 2, derive_seed(0, "integral"), device)
    return torch.stack([z, -z], 1).flatten(0, 1)
