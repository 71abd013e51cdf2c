"""Initial values as checked numbers at points."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import _checks
from ..._devices import on_host
from ..._domains.base import ROUNDING, Measure, ends, points_inside
from ..._domains.box import Box
from ..._domains.space import Space
from ..._equations.ranges import common_count, stack
from ..._models.base import Model
from ..._numerics.gaussians import Gaussians
from ..._numerics.quadrature import Quadrature
from ..._runtime import derive_seed, warn
from ..dynamics import Dynamics
from ..members import Members, ModelFunction
from ..problem import Problem, dynamics_of
from ..samples import Samples
from .clouds import cloud, normal_points
from .densities import Densities, around, locate
from .request import Request, Source, call_anyhow, draw_request

FEW_POINTS = 64  # enough to tell functions apart
_POINTS_PER_FEATURE = 8  # so that a fit cannot hide its error between the points
_LEAST_POINTS = (1024, 2048, 4096)  # in one dimension, in two, and in more
_DENSITY_POINTS = 256  # for the norm of a density
_ON_BOUNDARY = 1e-7  # a sample this near a side, as a share of the box, lies on it
_CROSSING = 2e-3  # of g's norm: how far it may pass an obstacle, as rounded data does
_WIDEST_GAP = 1 / 3  # of the box between samples, or of the points that matter beyond them

Guess = Callable[[Tensor, Tensor], Gaussians]  # where densities lie, by their coefficients and μ
Trace = tuple[Tensor, Tensor]  # points on the boundary, and the values [B,N] there


def power_of_two(least: int) -> int:
    """Sobol points are balanced in such numbers."""
    return 1 << (least - 1).bit_length()


def enough_points(model: Model) -> int:
    least = _LEAST_POINTS[min(model.domain.dim, len(_LEAST_POINTS)) - 1]
    return power_of_two(max(_POINTS_PER_FEATURE * model.head_size, least))


class FieldValues(NamedTuple):
    """One field of B initial values, less the boundary data. There may be no separate check."""

    points: Quadrature
    values: Tensor  # [B,N]
    check_points: Quadrature | None
    check_values: Tensor | None

    def members(self, chosen: Tensor) -> "FieldValues":
        check = None if self.check_values is None else self.check_values[chosen]
        return self._replace(values=self.values[chosen], check_values=check)

    def repeated(self, count: int) -> "FieldValues":
        """Repeats the values for a batch of that size, which one initial value may stand for."""
        if self.values.shape[0] == count:
            return self
        return self.members(self.values.new_zeros(count, dtype=torch.long))


class InitialValues(NamedTuple):
    fields: list[FieldValues]
    single: bool  # whether the user gave no batch axis
    norm: Tensor  # [B], of g itself
    mu: Tensor  # [B,C]
    theta: Tensor | None  # [B,K,m], if g is the model's own
    coefficients: Tensor | None  # [B,C], if g is the family's own
    densities: Densities | None = None  # if the model is a mixture, whose points follow them

    def members(self, chosen: Tensor) -> "InitialValues":
        fields = [data.members(chosen) for data in self.fields]
        theta, own = (a if a is None else a[chosen] for a in (self.theta, self.coefficients))
        densities = self.densities and self.densities.members(chosen)
        return InitialValues(
            fields, False, self.norm[chosen], self.mu[chosen], theta, own, densities
        )


class Collocation:
    """The points at which a problem's initial values are evaluated: to fit them, to check the fit,
    and on the boundary, if they must tell the coefficients of its data."""

    def __init__(
        self,
        problem: Problem,
        seed: int,
        device: torch.device,
        count: int = 0,
        dynamics: Dynamics | None = None,
        checked: bool = True,
    ) -> None:
        """`dynamics` replaces the problem's own. Unless `checked`, there is one set of points:
        the one that training fits nothing to."""
        self.problem, self.dynamics = problem, dynamics or dynamics_of(problem)
        self.model, self.seed, self.device = self.dynamics.model, seed, device
        count = count or enough_points(self.model)
        points = functools.partial(self.dynamics.measure.points, count, device=device)
        unseen = points(derive_seed(seed, "check"))
        self.points = points(derive_seed(seed, "fit")) if checked else unseen
        self.check_points = unseen if checked else unseen.part(0, 0)
        self._boundary = _boundary_points(self.dynamics, self.points.x)
        parts = self.points.x, self.check_points.x, self._boundary
        self._all, self._sizes = torch.cat(parts), [len(part) for part in parts]

    def resized(self, count: int, seed: int | None = None, checked: bool = True) -> "Collocation":
        seed = self.seed if seed is None else seed
        return Collocation(self.problem, seed, self.device, count, self.dynamics, checked)

    def on(self, measure: Measure) -> "Collocation":
        return self.with_dynamics(self.dynamics.changed(measure=measure))

    def in_units(self, units: tuple[float, ...]) -> "Collocation":
        if units == self.dynamics.units:
            return self
        return self.with_dynamics(self.dynamics.changed(units=units))

    def about(self, offsets: tuple[float, ...]) -> "Collocation":
        if offsets == self.dynamics.offsets:
            return self
        return self.with_dynamics(self.dynamics.changed(offsets=offsets))

    def with_dynamics(self, dynamics: Dynamics) -> "Collocation":
        return Collocation(self.problem, self.seed, self.device, len(self.points.x), dynamics)

    def draw(self, count: int, generator: torch.Generator) -> InitialValues:
        """Returns members of the problem's family."""
        initial = self.evaluate(draw_request(self.problem, count, generator))
        if len(initial.norm) != count:
            raise ValueError(
                f"initials({count}, generator) must return a g of {count} initial values, with "
                f"shape [{count}, N], but it has {len(initial.norm)}"
            )
        _checks.finite("the norm of the family's members", initial.norm)
        return initial

    def evaluate(
        self, request: Request, guess: Guess | None = None, mu: Tensor | None = None
    ) -> InitialValues:
        """`guess` spares the search for densities that are members of the family, and `mu` that for
        the coefficients of the boundary data."""
        units, sources = self.dynamics.units, request.sources
        parts = [self._field(*pair) for pair in zip(sources, units, strict=True)]
        batches = {len(data.values) for data, _, single in parts if not single}
        if len(batches) > 1:
            raise ValueError(f"the fields hold different numbers of initial values: {batches}")
        given = None if request.by_coefficients else max(batches, default=None)
        batch = common_count({"g": given, "the parameters and coefficients": request.batch})
        count = batch or 1
        if (rows := len(request.stated.matrix)) not in (1, count):
            raise ValueError(f"{request.stated.labels[0]} has {rows} values, but g has {count}")
        fields = [data.repeated(count) for data, _, _ in parts]
        norm = functools.reduce(
            torch.hypot, [d.points.mean_square(d.values).sqrt() for d in fields]
        )
        if not (request.is_piece or np.isfinite(on_host(norm)).any()):
            data = next(d for d in fields if not d.points.mean_square(d.values).isfinite().any())
            point = data.points.x[data.values[0].nan_to_num(torch.inf).abs().argmax()].tolist()
            raise ValueError(
                f"{'theta' if request.is_theta else 'g'} gives NaN or inf at x = {point}"
            )

        if mu is None:
            mu = self._mu(request, [trace for _, trace, _ in parts], count).to(self.device)
        stated = dynamics_of(self.problem)
        own_theta = request.is_theta and self.dynamics.assembly.model is stated.assembly.model
        own_theta = own_theta and not any(self.dynamics.offsets)
        if (self.dynamics.boundary or stated.boundary) and not own_theta:

            def less(k: int, x: Tensor, values: Tensor) -> Tensor:
                zero, now = x.new_zeros(count, len(fields), len(x)), x.new_zeros(count)
                data = self.dynamics.lifted(zero, x, now, mu)[:, k]
                if request.is_theta:
                    data = data - stated.lifted(zero, x, now, mu)[:, k] / units[k]
                _checks.finite("boundary_data", data)
                return values - data

            for k, (points, values, check, check_values) in enumerate(fields):
                if check is not None and check_values is not None:
                    check_values = less(k, check.x, check_values)
                fields[k] = FieldValues(points, less(k, points.x, values), check, check_values)
        self._check_obstacle(fields[0], mu, norm)
        theta = None
        if own_theta:
            thetas = [s.theta for s in sources if isinstance(s, ModelFunction)]
            theta = torch.stack([part.to(norm).expand(count, -1) for part in thetas], 1)
            theta[..., stated.model.head] /= theta.new_tensor(units)[:, None]
        own = (
            request.stated.select(self.dynamics.family.labels, count).to(mu)
            if request.is_member
            else None
        )
        initial = InitialValues(fields, batch is None, norm, mu, theta, own)
        return self._located(initial, sources[0], guess)

    def _check_obstacle(self, data: FieldValues, mu: Tensor, norm: Tensor) -> None:
        obstacle, x, g = self.dynamics.obstacle, data.points.x, data.values.detach()
        if not (obstacle and obstacle.holds(0.0)):
            return
        gaps = (obstacle.clipped(g, x, 0 * norm, mu) - g).detach().nan_to_num(0)
        if (crossed := data.points.mean_square(gaps).sqrt() > _CROSSING * norm).any():
            n = int(crossed.nonzero()[0])
            k = int(gaps[n].abs().argmax())
            raise ValueError(
                f"the obstacle is {'above' if gaps[n, k] > 0 else 'below'} g at the start, by "
                f"{self.dynamics.units[0] * abs(gaps[n, k]):.3g} at x = "
                f"{[round(value, 4) for value in x[k].tolist()]}; g must meet the obstacle itself"
            )

    def _located(
        self, initial: InitialValues, source: Source, guess: Guess | None
    ) -> InitialValues:
        if not self.model.is_density:
            return initial
        space, place = self.model.domain, (self.seed, self.device)
        assert isinstance(space, Space)
        if guess and initial.coefficients is not None:
            frame = guess(initial.coefficients, initial.mu)
            g = around(source, frame, self.dynamics.start)
        else:
            g = locate(source, len(initial.mu), space, self.dynamics.start, *place)
        points, values = g.at(cloud(g.modes, normal_points(space.dim, _DENSITY_POINTS, *place)))
        return initial._replace(norm=points.mean_square(values).sqrt(), densities=g)

    def _field(self, source: Source, unit: float) -> tuple[FieldValues, Trace, bool]:
        """Returns one field's values, and last of all whether the source has no batch axis."""
        if isinstance(source, Samples):
            x = points_inside(self.model.domain, "the samples' x", source.x).to(self._all)
            values = torch.atleast_2d(source.values).to(x) / unit
            lower, upper = ends(self.model.domain, x)
            y = (x - lower) / (upper - lower)
            if isinstance(self.model.domain, Box):
                _warn_of_gaps(y)
            elif not self.model.is_density:
                _warn_of_reach(x, self.points.x)
            outer = (torch.minimum(y, 1 - y) <= _ON_BOUNDARY).any(1) | bool(self.model.mappings)
            data = FieldValues(Quadrature(x, torch.ones_like(x[:, 0])), values, None, None)
            return data, (x[outer], values[:, outer]), source.values.ndim == 1
        values = (
            _checks.tensor("g(x)", source(self._all, self.dynamics.start))
            if isinstance(source, Members)
            else call_anyhow(source, self._all)
        )
        rows = values.unsqueeze(0) if values.ndim == 1 else values
        rows = rows if unit == 1 else rows / unit
        fit, check, trace = rows.split_with_sizes(self._sizes, 1)
        data = FieldValues(
            self.points, fit, *((self.check_points, check) if self._sizes[1] else (None, None))
        )
        return data, (self._boundary, trace), values.ndim == 1

    def _mu(self, request: Request, traces: list[Trace], count: int) -> Tensor:
        labels, data = self.dynamics.mu_labels, self.dynamics.boundary
        if missing := set(labels).difference(
            request.stated.labels, data.coefficients if data else ()
        ):
            raise ValueError(
                f"the obstacle or a condition needs {min(missing)}; state it in coefficients="
            )
        if not data:
            return request.stated.select(labels, count)
        traces = [(x, values.expand(count, -1)) for x, values in traces]
        if any(isinstance(source, ModelFunction) for source in request.given or ()):
            traces = [(x[:0], values[:, :0]) for x, values in traces]  # θ says nothing about them
        for k, (x, values) in enumerate(traces if self.model.mappings else ()):
            fixed = self.model.of_field(k).enveloped(torch.ones_like(x[:, 0]), x) <= ROUNDING
            traces[k] = x[fixed], values[:, fixed]
        stated = request.stated.columns
        return stack(labels, stated | data.infer(stated, traces, count), count)


def _boundary_points(dynamics: Dynamics, inside: Tensor) -> Tensor:
    """Returns points on the boundary, which on a box are pairs on opposite sides."""
    domain = dynamics.model.domain
    wanted = dynamics.boundary and dynamics.boundary.coefficients
    x = inside[: max(FEW_POINTS, domain.dim) if wanted else 0]
    if not isinstance(domain, Box):
        return domain.sides(x)[0].x if len(x) else x
    across = torch.eye(domain.dim, device=x.device).bool()[torch.arange(len(x)) % domain.dim]
    return torch.cat([torch.where(across, end, x) for end in ends(domain, x)])


def _warn_of_gaps(y: Tensor) -> None:
    """No estimate can see what samples, here in the unit box, leave out."""
    gaps = torch.cat([0 * y[:1], y.sort(0)[0], 0 * y[:1] + 1]).diff(dim=0).amax(0)
    if gaps.max() > _WIDEST_GAP:
        warn(
            f"the samples leave a gap of {gaps.max():.0%} of the box along x{gaps.argmax() + 1}, "
            "where g is a guess that the error estimate cannot check. Add samples, or check the box"
        )


def _warn_of_reach(x: Tensor, needed: Tensor) -> None:
    """Warns of too short a reach on any other domain, where the points `needed` stand for those
    that matter."""
    beyond = ((needed < x.amin(0)) | (needed > x.amax(0))).double().mean(0)
    if beyond.max() > _WIDEST_GAP:
        warn(
            f"{beyond.max():.0%} of the points that matter lie beyond the samples along "
            f"x{beyond.argmax() + 1}, where g is a guess that the error estimate cannot check"
        )
