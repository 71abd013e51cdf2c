"""The trajectories of a batch of initial values, with their estimates and flags."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _checks, _forms
from .._devices import on_host
from .._models.mixture import GaussianMixture
from .._numerics.integrators import Velocity
from .._problem.dynamics import Dynamics
from .._problem.problem import check_times
from .._problem.request import Request
from .._runtime import warn
from .density_estimate import DensityEstimate
from .estimate import Estimate
from .euler_term import euler_term
from .growth import growth_of
from .trajectory import ChartTrajectory, Trajectory

AnyEstimate = Estimate | DensityEstimate
POOR_FIT = 0.05  # the relative error at t = 0 above which a member is flagged
DOUBTFUL = "the error estimate is large"
# The estimate above which a member is flagged so. An indicator can be too low, and gets a margin.
_DOUBTFUL_BOUND, _DOUBTFUL_INDICATOR = 0.2, 0.12
_DOUBTFUL_VARIATION = 0.4  # the same, relative to the largest variation that the solution has
_OUT_OF_RANGE = "a {} is outside its range"
_RANGE_REMEDIES = {
    _OUT_OF_RANGE.format(role): "Check its value, or state a wider range."
    for role in ("parameter", "coefficient")
}
_FAULTY = "The answer may be wrong, so its estimate is infinite; docs/equations.md says what to do."
_COARSE_GROUP = 1024
_GROUP = 128  # members estimated together
_CHUNK = 1 << 14  # points evaluated together


def doubt_limit(bounded: bool) -> float:
    """The estimate above which a member is doubtful."""
    return _DOUBTFUL_BOUND if bounded else _DOUBTFUL_INDICATOR


def doubt_times(horizon: float) -> tuple[float, ...]:
    """At which that is judged."""
    return 0.0, horizon / 2, horizon


class Part(NamedTuple):
    """Some of a batch's members, and the trajectory that holds them."""

    members: Tensor
    trajectory: Trajectory
    fit_error: Tensor  # absolute: [B], or [B,bands] for a measure that moves
    velocity: Velocity | None = None  # None if they were marched
    dynamics: Dynamics | None = None  # in place of the batch's, with its own measure and units

    def only(self, chosen: Tensor) -> "Part":
        trajectory = self.trajectory.members(chosen)
        return Part(self.members[chosen], trajectory, self.fit_error[chosen], *self[3:])


@dataclasses.dataclass(eq=False)
class Batch:
    dynamics: Dynamics
    parts: list[Part]
    mu: Tensor
    single: bool  # whether the user gave no batch axis
    flagged: dict[int, str]
    # If a gradient is wanted: makes the parts' trajectories and μ again, differentiably.
    retrace: Callable[[list[Part]], tuple[list[Trajectory], Tensor]] | None = None

    # The members for which no estimate holds, by the reason.
    faults: dict[str, set[int]] = dataclasses.field(default_factory=dict)
    at_rest: np.ndarray | None = None  # [B]: whose g is 0, so that t = 0 has no relative error

    def __getstate__(self) -> dict[str, Any]:
        names = "dynamics", "parts", "mu", "single", "flagged", "faults"
        return {name: getattr(self, name) for name in names}

    @property
    def count(self) -> int:
        return len(self.mu)

    def values(self, x: Tensor, t: float, field: int) -> Tensor:
        """[B,N], in x's dtype and on its device."""
        if len(self.parts) == 1 and 0 < x.shape[0] <= _CHUNK:  # whose members are in their order
            value, _ = self._values(self.parts[0], self.mu, x.to(self.mu), t, field, True)
            return value().to(x)
        result = x.new_empty(len(self.mu), len(x))
        for start in range(0, len(x), _CHUNK):
            chunk = x[start : start + _CHUNK].to(self.mu)
            for part in self.parts:
                values = self._values(part, self.mu[part.members], chunk, t, field, True)[0]()
                result[part.members.to(result.device), start : start + _CHUNK] = values.to(result)
        return result

    def differentiable_values(
        self, x: Tensor, t: float, field: int, lapse: Tensor | None
    ) -> Tensor:
        """The same, with a graph. `lapse` is 0, and carries a gradient in t if one is wanted."""
        trajectories, mu = (
            self.retrace(self.parts)
            if self.retrace
            else ([p.trajectory for p in self.parts], self.mu)
        )
        rows = []
        for part, trajectory in zip(self.parts, trajectories, strict=True):
            own = part._replace(trajectory=trajectory)
            value, rate = self._values(own, mu[part.members], x.to(mu), t, field, False)
            rows.append(value() if lapse is None else value() + lapse.to(mu) * rate())
        return torch.cat(rows)[torch.cat([part.members for part in self.parts]).argsort()].to(x)

    def _values(
        self, part: Part, mu: Tensor, x: Tensor, t: float, field: int, native: bool
    ) -> tuple[Callable[[], Tensor], Callable[[], Tensor]]:
        """Functions that give u and ∂u/∂t, with the boundary data and in the user's units."""
        dynamics, need = part.dynamics or self.dynamics, (field, _forms.VALUE)
        data, unit = dynamics.boundary, dynamics.units[field]
        read, rate = part.trajectory.on(x, [need], native)

        def whole(own: Tensor, is_rate: bool) -> Tensor:
            if data:
                now = x.new_full((len(mu),), t)
                own = own + (data.rate if is_rate else data.value)(x, now, mu)[:, field]
            return own if unit == 1 else unit * own

        return lambda: whole(read(t)[need], False), lambda: whole(rate(t)[:, field], True)

    def excludes(self, x: Tensor, t: float) -> Tensor:
        """Which of the points [N,d] lie far from those on which some member was computed."""
        measures = {(part.dynamics or self.dynamics).measure for part in self.parts}
        far = (measure.excludes(x, t / self.dynamics.horizon) for measure in measures)
        return functools.reduce(torch.logical_or, far)

    @property
    def is_bounded(self) -> bool:
        return growth_of(self.dynamics).certain and not self.faults

    def _estimates_of(
        self, chosen: np.ndarray, coarse: bool
    ) -> Iterator[tuple[np.ndarray, AnyEstimate]]:
        kind = DensityEstimate if isinstance(self.dynamics.model, GaussianMixture) else Estimate
        size = _COARSE_GROUP if coarse else _GROUP
        for part in self.parts:
            members = on_host(part.members)
            rows = np.flatnonzero(chosen[members])
            for group in (rows[n : n + size] for n in range(0, len(rows), size)):
                own = (
                    part
                    if len(group) == len(members)
                    else part.only(torch.from_numpy(group).to(self.mu.device))
                )
                yield (
                    members[group],
                    kind(
                        own.dynamics or self.dynamics,
                        coarse,
                        own.trajectory,
                        own.fit_error,
                        self.mu[own.members],
                    ),
                )

    @functools.cached_property
    def _estimates(self) -> list[tuple[np.ndarray, AnyEstimate]]:
        return list(self._estimates_of(np.ones(len(self.mu), bool), False))

    def estimate(self, times: Sequence[float]) -> Tensor:
        """Each member's largest [B] at those times."""
        result = np.empty(len(self.mu))
        for members, estimate in self._estimates:
            result[members] = estimate.relative(times).max(0) + self.dynamics.assembly.blur
        result[self.faulty] = math.inf
        return torch.from_numpy(result).to(self.mu)

    @property
    def faulty(self) -> list[int]:
        return sorted(set().union(*self.faults.values()))

    def theta(self, t: float, lapse: Tensor | None = None) -> Tensor:
        """[B,K,m], with a graph if one is wanted; for trajectories that have a θ at every time."""
        traced = self.retrace and torch.is_grad_enabled() and self.retrace(self.parts)[0]
        rows = [each.theta(t, lapse) for each in traced or [part.trajectory for part in self.parts]]
        return torch.cat(rows)[torch.cat([part.members for part in self.parts]).argsort()]

    def worst_estimate(self) -> Tensor:
        return self.estimate(check_times(self.dynamics.horizon))

    @property
    def limit(self) -> float:
        return doubt_limit(self.is_bounded)

    def doubt(self, threshold: float = 1.0) -> np.ndarray:
        """Each member's worst estimate [B], over the limit for flagging it; 0 if it has a flag.
        Below the threshold it is a coarse one."""
        found, horizon = np.full(len(self.mu), math.inf), self.dynamics.horizon
        found[list(self.flagged)] = 0
        for coarse in (True, False):
            for members, estimate in self._estimates_of(
                found > (0 if coarse else threshold), coarse
            ):
                relative = estimate.relative(doubt_times(horizon))
                if self.at_rest is not None:
                    relative[0, self.at_rest[members]] = 0
                of_variation = estimate.over_variation(doubt_times(horizon)) / _DOUBTFUL_VARIATION
                found[members] = np.fmax(relative.max(0) / self.limit, of_variation)
        return found

    def flag_doubtful(self) -> None:
        self.flag({DOUBTFUL: self.doubt() > 1})

    def euler_term(self, t: float, step: float | None) -> Tensor:
        domain = self.dynamics.model.domain
        sides = zip(domain.lower, domain.upper, strict=True)
        volume = math.prod(b - a for a, b in sides) if domain.bounded else 1.0  # of its measure
        result = self.mu.new_full((len(self.mu),), math.nan)
        for members, trajectory, _, velocity, _ in self.parts:
            if velocity and isinstance(trajectory, ChartTrajectory):
                h, mu = step or trajectory.times[1], self.mu[members]
                result[members] = euler_term(velocity, trajectory.rollout, mu, volume, t, h)
        return result * max(self.dynamics.units)

    def flag(
        self, conditions: Mapping[str, Tensor | np.ndarray], members: Tensor | None = None
    ) -> None:
        """Adds each reason to those of the `members`, by default all, whose condition holds."""
        for reason, holds in conditions.items():
            rows = (on_host(holds) if isinstance(holds, Tensor) else holds).nonzero()[0]
            if not len(rows):
                continue
            for n in (rows if members is None else on_host(members)[rows]).tolist():
                self.flagged[n] = "; ".join(filter(None, [self.flagged.get(n), reason]))

    def add_fault(self, reason: str, holds: Tensor, members: Tensor | None = None) -> None:
        """Likewise, for a reason that makes their estimate infinite."""
        if holds.any():
            self.flag({reason: holds}, members)
            self.faults[reason] = {n for n, found in self.flagged.items() if reason in found}

    def flag_ranges(self, request: Request, coefficients: bool) -> None:
        """Flags parameters outside their ranges, and if asked coefficients too."""
        checked = (self.dynamics.parameters, self.dynamics.family)[: 1 + coefficients]
        for ranges in filter(None, checked):
            self.flag(
                {_OUT_OF_RANGE.format(ranges.role): ranges.outside(request.stated, len(self.mu))}
            )

    def warn(self, remedies: dict[str, str]) -> None:
        warn_of(self.flagged, dict.fromkeys(self.faults, _FAULTY) | remedies)


def warn_of(flagged: dict[int, str], remedies: dict[str, str]) -> None:
    """Once for each of those reasons, and for values outside their ranges."""
    for reason, remedy in (_RANGE_REMEDIES | remedies).items() if flagged else ():
        if members := sorted(n for n, found in flagged.items() if reason in found):
            warn(f"{_checks.listing(members)}: {reason}. {remedy}")
