"""What the charts with an encoder share: the fit of an initial value, and its error."""

import abc
import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._models.base import Widening
from .._numerics.levenberg import COLD, Differences, Iterate, minimise
from .._problem.dynamics import Dynamics
from .._problem.initial.collocation import Collocation, FieldValues, InitialValues
from .._problem.initial.request import Request
from .._runtime import generator
from .base import Chart, Fitted
from .scaling import Scaling

# From coefficients, μ and each field's points, to each field's values [B,N] at t = 0.
FirstValues = Callable[[Tensor, Tensor, Sequence[Tensor]], list[Tensor]]
_CANDIDATES, _STARTS = 1024, 3  # random members, and the nearest of them that a fit starts from
_FIT_POINTS, ITERATIONS, PATIENCE = 1024, 40, 3
OVERHANG = 1.05  # a fitted coefficient may pass the end of its range by this factor
_APART = 0.2  # of a parameter's scale
_FIT_VALUES = 1 << 23  # in flight


class Encoding(Chart, torch.nn.Module):
    """A chart whose first state a network gives from the family's coefficients. Any other g gets
    the coefficients of the nearest member."""

    kind, precision, has_encoder = "encoder", torch.float32, True

    def __init__(self, dynamics: Dynamics) -> None:
        torch.nn.Module.__init__(self)
        self._dynamics, self.model, self.fields = dynamics, dynamics.model, dynamics.fields

    @abc.abstractmethod
    def encode(self, coefficients: Tensor, mu: Tensor) -> Tensor:
        """Returns the states at t = 0."""

    @abc.abstractmethod
    def widened(self, dynamics: Dynamics, widening: Widening, rng: torch.Generator) -> "Encoding":
        """Returns the chart that gives the same functions on the dynamics' wider model."""

    def encoder_on(self, collocation: Collocation) -> Callable[[Tensor, Tensor], Tensor]:
        return self.encode

    def takes(self, request: Request) -> bool:
        return request.is_member

    def encodes(self, request: Request) -> bool:
        return request.is_member

    def fit(self, initial: InitialValues, collocation: Collocation) -> Fitted:
        c, unknowns = initial.coefficients, 0
        if c is None:
            usable, unknowns = initial.norm.isfinite(), len(self._dynamics.family.labels)
            c = initial.mu.new_full((len(usable), unknowns), torch.nan)
            per_member = _FIT_POINTS * self.fields * _STARTS * (2 * unknowns + 1)
            for members in usable.nonzero()[:, 0].split(max(1, _FIT_VALUES // per_member)):
                c[members] = self._search(initial.members(members), collocation)
        s = self.encode(c, initial.mu)
        pairs = zip(self.theta(s).unbind(1), initial.fields, strict=True)
        errors = [self._error(k, *pair, unknowns) for k, pair in enumerate(pairs)]
        return Fitted(s, functools.reduce(torch.hypot, errors), initial.norm, c)

    def _error(self, k: int, theta: Tensor, data: FieldValues, unknowns: int) -> Tensor:
        """Returns the error [B,1] over all the points, followed by that on each band, if they have
        any."""
        points, values, measure = data.points, data.values, self._dynamics.measure
        if data.check_points is not None and data.check_values is not None:
            points, values, unknowns = data.check_points, data.check_values, 0
        misses = self._dynamics.backend.of_field(k).value(theta, points.x) - values
        groups = measure.bands(points.x, True) if measure.moves and not unknowns else None
        limits = points.rms_upper_limit(misses, groups).view(len(misses), -1)
        # Generalised cross-validation: the fit has used up that many of the samples.
        return (
            limits / max(0.0, 1 - unknowns / (self.fields * len(points.x))) if unknowns else limits
        )

    def _first_values(self, collocation: Collocation) -> FirstValues:
        """Returns what a search compares with g: here the encoded members."""

        def values(coefficients: Tensor, mu: Tensor, points: Sequence[Tensor]) -> list[Tensor]:
            thetas, backend = self.theta(self.encode(coefficients, mu)), self._dynamics.backend
            return [backend.of_field(k).value(thetas[:, k], x) for k, x in enumerate(points)]

        return values

    def _search(self, initial: InitialValues, collocation: Collocation) -> Tensor:
        """Returns the coefficients whose members come closest to these initial values."""
        family, count, fields = self._dynamics.family, len(initial.norm), []
        for data in initial.fields:
            kept = len(data.points.x) if data.check_points is None else _FIT_POINTS
            points = data.points.part(0, kept)
            fields.append((points.x, points.roots, data.values[:, :kept]))
        targets = torch.cat([root * values for _, root, values in fields], 1)
        scaling = Scaling(list(family.ends.values())).to(targets.device)

        first_values = self._first_values(collocation)

        def values(unit: Tensor, mu: Tensor) -> Tensor:
            found = first_values(scaling.inverse(unit), mu, [x for x, _, _ in fields])
            return torch.cat(
                [own * root for own, (_, root, _) in zip(found, fields, strict=True)], 1
            )

        pool = candidates(len(family.labels), collocation.seed).to(targets)
        distances = torch.cdist(targets, values(pool, initial.mu.mean(0).expand(_CANDIDATES, -1)))
        starts = pool[distances.nan_to_num(torch.inf).topk(_STARTS, largest=False).indices]

        def misses(unit: Tensor, runs: Tensor) -> Tensor:
            return values(unit, initial.mu[runs // _STARTS]) - targets[runs // _STARTS]

        problem = Differences(misses, torch.zeros(pool.shape[1], dtype=torch.long), OVERHANG)
        first = Iterate.at(problem, starts.flatten(0, 1), COLD)
        found = minimise(problem, first, ITERATIONS, 0.0, patience=PATIENCE)
        best = found.cost.view(count, -1).argmin(1) + _STARTS * torch.arange(count).to(
            targets.device
        )
        return scaling.inverse(found.unknowns[best])

    def retrace(
        self, request: Request, collocation: Collocation, mu: Tensor, fitted: Fitted | None
    ) -> Tensor:
        c = fitted and fitted.coefficients
        if request.is_member:
            c = request.stated.select(self._dynamics.family.labels, len(mu)).to(mu)
        assert c is not None
        return self.encode(c, mu)


def grown(
    start: Tensor, scale: Tensor, basis: Tensor, widening: Widening, rng: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns a chart's start and scale [K,m], and its basis [n,K·m], for a wider model. The copies
    start a little apart from their originals."""
    source, silent, copied = (part.to(start.device) for part in widening[1:])
    noise = torch.randn(len(start), len(source), generator=rng, dtype=start.dtype, device="cpu")
    start = start[:, source] * ~silent + _APART * scale[:, source] * copied * noise.to(start)
    basis = basis.detach().unflatten(1, (len(start), -1))[..., source] * ~silent
    return start, scale[:, source], basis.flatten(1)


def candidates(size: int, seed: int) -> Tensor:
    """Returns scaled coefficients of random members."""
    rng = generator(seed, "candidates")
    return 2 * torch.rand(_CANDIDATES, size, generator=rng, dtype=torch.float64, device="cpu") - 1
