"""The trajectories of a batch of initial values, with their estimates and flags."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _checks, _forms
from .._devices import on_host
from .._numerics.integrators import Velocity
from .._problem.dynamics import Dynamics
from .._problem.initial.request import Request
from .._problem.problem import check_times
from .._runtime import no_gradients, warn
from .estimate.bands import BandEstimate
from .estimate.base import Effort, Estimate, judged_times
from .estimate.density import DensityEstimate
from .estimate.euler_term import euler_term
from .estimate.growth import growth_of
from .estimate.modes import ModeEstimate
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


class Part(NamedTuple):
    """Some of a batch's members, and the trajectory that holds them."""

    members: Tensor
    trajectory: Trajectory
    fit_error: np.ndarray | None  # absolute: [B] or [B,bands]; None until the batch is checked
    velocity: Velocity | None = None  # None if they were marched
    dynamics: Dynamics | None = None  # in place of the batch's, with its own measure and units

    def only(self, chosen: Tensor) -> "Part":
        trajectory = self.trajectory.members(chosen)
        error = None if self.fit_error is None else self.fit_error[on_host(chosen)]
        return Part(self.members[chosen], trajectory, error, *self[3:])


def _whole(
    dynamics: Dynamics, own: Tensor, x: Tensor, t: float, mu: Tensor, field: int, rate: bool = False
) -> Tensor:
    """Returns u_θ, or its `rate`, with the boundary data and in the user's units."""
    if data := dynamics.boundary:
        read = data.rate if rate else data.value
        own = own + read(x.to(mu), mu.new_full((len(mu),), t), mu)[:, field]
    return own if dynamics.units[field] == 1 else dynamics.units[field] * own.double()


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
    # The checks that are still to be made. They find the fit's errors and the flags.
    pending: Sequence[Callable[["Batch"], None]] = ()

    def checked(self) -> "Batch":
        """Returns the batch itself, once any pending checks have been made."""
        if self.pending:
            done = object.__new__(Batch)
            vars(done).update(vars(self), parts=[*self.parts], flagged={**self.flagged})
            with no_gradients():  # on a copy, so that an interrupted check can be made again
                for check in self.pending:
                    check(done)
            vars(self).update(vars(done), pending=())
        return self

    def __getstate__(self) -> dict[str, Any]:
        self.checked()
        names = "dynamics", "parts", "mu", "single", "flagged", "faults"
        return {name: getattr(self, name) for name in names}

    @property
    def count(self) -> int:
        return self.mu.shape[0]

    def values(self, x: Tensor, t: float, field: int) -> Tensor:
        """Returns the values [B,N], in x's dtype and on its device."""
        if len(self.parts) == 1 and x.shape[0] <= _CHUNK:  # whose members are in their order
            return self._values(self.parts[0], self.mu, x, t, field)
        result = x.new_empty(len(self.mu), len(x))
        for start, part in itertools.product(range(0, len(x), _CHUNK), self.parts):
            values = self._values(part, self.mu[part.members], x[start : start + _CHUNK], t, field)
            result[part.members.to(result.device), start : start + _CHUNK] = values
        return result

    def _values(self, part: Part, mu: Tensor, x: Tensor, t: float, field: int) -> Tensor:
        own = part.trajectory.values(points := x.to(mu.device), t, field)
        return _whole(part.dynamics or self.dynamics, own, points, t, mu, field).to(x)

    def differentiable_values(
        self, x: Tensor, t: float, field: int, lapse: Tensor | None
    ) -> Tensor:
        """Returns the values [B,N] with a graph. `lapse` is 0, and carries a gradient in t if one
        is wanted."""
        trajectories, mu = (
            self.retrace(self.parts)
            if self.retrace
            else ([p.trajectory for p in self.parts], self.mu)
        )
        rows = []
        for part, trajectory in zip(self.parts, trajectories, strict=True):
            at = x.to(mu), t, mu[part.members], field
            read, rate = trajectory.on(at[0], [need := (field, _forms.VALUE)], False)
            rows.append(_whole(dynamics := part.dynamics or self.dynamics, read(t)[need], *at))
            if lapse is not None:
                rows[-1] = rows[-1] + lapse.to(mu) * _whole(dynamics, rate(t)[:, field], *at, True)
        return torch.cat(rows)[torch.cat([part.members for part in self.parts]).argsort()].to(x)

    def excludes(self, x: Tensor, t: float) -> Tensor:
        """Returns which of the points [N,d] lie far from those on which some member was
        computed."""
        measures = {(part.dynamics or self.dynamics).measure for part in self.parts}
        far = (measure.excludes(x, t / self.dynamics.horizon) for measure in measures)
        return functools.reduce(torch.logical_or, far)

    @property
    def is_bounded(self) -> bool:
        return growth_of(self.dynamics).certain and not self.faults

    def _estimates_of(
        self, chosen: np.ndarray, effort: Effort
    ) -> Iterator[tuple[np.ndarray, AnyEstimate]]:
        kind: Callable[..., AnyEstimate] = (
            BandEstimate if self.dynamics.measure.moves else ModeEstimate
        )
        kind = DensityEstimate if self.dynamics.model.is_density else kind
        size = _COARSE_GROUP if effort is Effort.COARSE else _GROUP
        for part in self.parts:
            members = on_host(part.members)
            rows = np.flatnonzero(chosen[members])
            for group in (rows[n : n + size] for n in range(0, len(rows), size)):
                every = len(group) == len(members)
                own = part if every else part.only(torch.from_numpy(group).to(self.mu.device))
                mu = self.mu if len(group) == self.count else self.mu[own.members]
                dynamics = own.dynamics or self.dynamics
                assert own.fit_error is not None
                yield members[group], kind(dynamics, effort, own.trajectory, own.fit_error, mu)

    @functools.cached_property
    def _estimates(self) -> list[tuple[np.ndarray, AnyEstimate]]:
        return list(self._estimates_of(np.ones(len(self.mu), bool), Effort.REPORTED))

    def estimate(self, times: Sequence[float]) -> Tensor:
        """Returns each member's largest estimate [B] at those times."""
        result = np.empty(len(self.mu))
        for members, estimate in self._estimates:
            result[members] = estimate.errors(times).relative.max(0) + self.dynamics.assembly.blur
        result[self.faulty] = math.inf
        return torch.from_numpy(result).to(self.mu)

    @property
    def faulty(self) -> list[int]:
        return sorted(set().union(*self.faults.values()))

    def theta(self, t: float, lapse: Tensor | None = None) -> Tensor:
        """Returns θ [B,K,m], with a graph if one is wanted; for trajectories that have a θ at every
        time."""
        traced = self.retrace and torch.is_grad_enabled() and self.retrace(self.parts)[0]
        rows = [each.theta(t, lapse) for each in traced or [part.trajectory for part in self.parts]]
        return torch.cat(rows)[torch.cat([part.members for part in self.parts]).argsort()]

    def worst_estimate(self) -> Tensor:
        return self.estimate(check_times(self.dynamics.horizon))

    @property
    def limit(self) -> float:
        return _DOUBTFUL_BOUND if self.is_bounded else _DOUBTFUL_INDICATOR

    def estimate_over_limit(self, threshold: float = 1.0) -> np.ndarray:
        """Returns each member's worst estimate [B], over the limit for flagging it; 0 if it has a
        flag. Below the threshold it is a coarse one."""
        found, flagged = np.zeros(self.count), list(self.flagged)
        chosen = np.full(self.count, len(flagged) < self.count)  # whole parts are the quickest
        for effort in (Effort.COARSE, Effort.FINE):
            for members, estimate in self._estimates_of(chosen, effort):
                relative, of_variation = estimate.errors(judged_times(self.dynamics))
                shares = np.fmax(relative / self.limit, of_variation / _DOUBTFUL_VARIATION)
                if self.at_rest is not None:
                    shares[0, self.at_rest[members]] = 0
                found[members] = shares.max(0)
            found[flagged] = 0
            if not (chosen := found > threshold).any():
                break
        return found

    def flag_doubtful(self) -> None:
        self.flag({DOUBTFUL: self.estimate_over_limit() > 1})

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
        """Adds each reason to those of the `members`, by default all, whose condition holds. A
        value outside its range stays the last reason."""
        for reason, holds in conditions.items():
            rows = (on_host(holds) if isinstance(holds, Tensor) else holds).nonzero()[0]
            for n in (
                rows if members is None or not len(rows) else on_host(members)[rows]
            ).tolist():
                reasons = [*filter(None, self.flagged.get(n, "").split("; ")), reason]
                self.flagged[n] = "; ".join(sorted(reasons, key=_RANGE_REMEDIES.__contains__))

    def add_fault(self, reason: str, holds: Tensor, members: Tensor | None = None) -> None:
        """Flags members for a reason that makes their estimate infinite."""
        if holds.any():
            self.flag({reason: holds}, members)
            self.faults[reason] = {n for n, found in self.flagged.items() if reason in found}

    def flag_ranges(self, request: Request, coefficients: bool) -> None:
        """Flags parameters outside their ranges, and if asked coefficients too."""
        checked = (self.dynamics.parameters, self.dynamics.family)[: 1 + coefficients]
        for ranges in filter(None, checked):
            outside = ranges.outside(request.stated, self.count)
            self.flag({_OUT_OF_RANGE.format(ranges.role): outside})

    def warn(self, remedies: dict[str, str]) -> None:
        """Warns once for each of those reasons, for each fault, and for values outside a range."""
        every = (
            _RANGE_REMEDIES | dict.fromkeys(self.faults, _FAULTY) | remedies if self.flagged else {}
        )
        for reason, remedy in every.items():
            if members := sorted(n for n, found in self.flagged.items() if reason in found):
                warn(f"{_checks.listing(members)}: {reason}. {remedy}")
