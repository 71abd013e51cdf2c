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
from .._backend import transformed
from .._devices import on_host
from .._numerics.integrators import Velocity
from .._problem.dynamics import Dynamics
from .._problem.initial.collocation import FEW_POINTS
from .._problem.initial.request import Request
from .._problem.problem import check_times
from .._runtime import no_gradients, warn
from .curves import Answer, answer, over_points_and_members
from .estimate.bands import BandEstimate
from .estimate.base import Effort, Estimate, judged_times
from .estimate.density import DensityEstimate
from .estimate.error_paths import ErrorPaths, has_paths
from .estimate.euler_term import euler_term
from .estimate.growth import growth_of
from .estimate.initial import InitialReader
from .estimate.measured import Measurement
from .estimate.modes import ModeEstimate
from .estimate.settling import still_to_come
from .trajectory import ChartTrajectory, Trajectory

AnyEstimate = Estimate | DensityEstimate
POOR_FIT = 0.05  # the relative error at t = 0 above which a member is flagged
DOUBTFUL = "the error estimate is large"
# A measured error above which a member is flagged so; and the same, relative to the largest
# variation that the solution has had.
_WRONG = 0.05, 0.2
# Where no paths measure it, the estimate above which it is flagged. An indicator can be too low,
# and gets a margin.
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
_NUMBERS = 1 << 22  # of θ that are held together, where each point has its own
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


def within_obstacle(
    dynamics: Dynamics, u: Tensor, x: Tensor, t: float, mu: Tensor, lapse: Tensor | None = None
) -> Tensor:
    """Returns the user's field, on the right side of any obstacle that holds at that time."""
    if not ((obstacle := dynamics.stated_obstacle) and obstacle.holds(t)):
        return u
    now = mu.new_full((len(mu),), t)
    return obstacle.clipped(u, x.to(mu), now if lapse is None else now + lapse.to(mu), mu)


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
    g: InitialReader | None = None
    # At most what a measured error is over the estimate from the residual's norm, which screens it.
    distrust: float = 1.0
    kept_probe: Tensor | None = None  # see `keep_estimates`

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
        names = (
            "dynamics",
            "parts",
            "mu",
            "single",
            "flagged",
            "faults",
            "g",
            "distrust",
            "kept_probe",
        )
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
        own = _whole(part.dynamics or self.dynamics, own, points, t, mu, field)
        return within_obstacle(self.dynamics, own, points, t, mu).to(x)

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
            rows[-1] = within_obstacle(dynamics, rows[-1], *at[:3], lapse)
        return torch.cat(rows)[self.order].to(x)

    def answers(self, field: int, traced: bool) -> list[tuple[Answer, Tensor, Tensor]]:
        """Returns each part's answer, with its members' knots and μ. If `traced`, those have any
        gradient that is wanted."""
        trajectories, mu = [part.trajectory for part in self.parts], self.mu
        if traced and self.retrace:
            trajectories, mu = self.retrace(self.parts)
        found = []
        for part, trajectory in zip(self.parts, trajectories, strict=True):
            curve, knots = trajectory.curve(field)
            own = answer(part.dynamics or self.dynamics, curve, field, trajectory.times[-1])
            found.append((own, knots, mu[part.members]))
        return found

    @property
    def order(self) -> Tensor:
        """Gives each member's place among those of the parts."""
        return torch.cat([part.members for part in self.parts]).argsort()

    def at_own_times(self, x: Tensor, t: Tensor, field: int) -> Tensor:
        """Returns the values [B,N] at points that each have one of the user's times [N]."""
        rows, dynamics = [], self.parts[0].dynamics or self.dynamics
        for own, knots, mu in self.answers(field, torch.is_grad_enabled()):
            size = max(1, _NUMBERS // dynamics.model.num_parameters // len(mu))
            each = over_points_and_members(own)
            runs = zip(x.to(mu).split(size), t.to(mu).split(size), strict=True)
            rows.append(torch.cat([each(*run, knots, mu) for run in runs], 1))
        return torch.cat(rows)[self.order].to(x)

    def excludes(self, x: Tensor, t: float) -> Tensor:
        """Returns which of the points [N,d] lie far from those on which some member was
        computed."""
        measures = {(part.dynamics or self.dynamics).measure for part in self.parts}
        far = (measure.excludes(x, t / self.dynamics.horizon) for measure in measures)
        return functools.reduce(torch.logical_or, far)

    @property
    def is_bounded(self) -> bool:
        return growth_of(self.dynamics).certain and not (self.faults or self._measured.any())

    @property
    def _has_paths(self) -> bool:
        """Tells whether paths can measure the errors, which they cannot under torch.func."""
        return has_paths(self.dynamics) and not transformed()

    def _probe(self) -> Tensor:
        """Returns some values of F."""
        dynamics, mu = self.dynamics, self.mu[:1]
        x = dynamics.measure.points(FEW_POINTS, 0, mu.device).x
        values = {need: (n + x[None].sum(2)).cos() + 2 for n, need in enumerate(dynamics.needs)}
        return dynamics.stated_right_side(
            values, x, mu.new_full((1,), dynamics.horizon / 3), mu
        ).nan_to_num()

    def keep_estimates(self) -> None:
        """Finds those from the norms now, for an F that is a function and may change later."""
        self._from_norms([0.0])
        self.kept_probe = self._probe()

    @property
    def has_changed(self) -> bool:
        """Tells whether F is no longer the function that was solved for."""
        return self.kept_probe is not None and not self._probe().equal(self.kept_probe)

    @functools.cached_property
    def _measured(self) -> np.ndarray:
        """Gives the members [B] whose estimate is measured: all that paths can serve, unless a true
        bound shows that they need no flag."""
        found = np.full(self.count, self._has_paths)
        if found.any() and growth_of(self.dynamics).certain:
            return ~(self._from_norms(self.times) < _WRONG[0])
        return found

    def paths(self, chosen: np.ndarray) -> Iterator[ErrorPaths]:
        """Yields the paths of the chosen members [B], in groups."""
        g = self.g if chosen.any() and self.g and self.g.is_known else None
        for own, mu in self._groups(chosen, _GROUP):
            assert own.fit_error is not None
            errors = torch.from_numpy(own.fit_error.reshape(len(mu), -1).max(1)).to(mu)
            yield ErrorPaths(
                own.dynamics or self.dynamics, own.trajectory, mu, own.members, g, errors
            )

    def _groups(self, chosen: np.ndarray, size: int) -> Iterator[tuple[Part, Tensor]]:
        """Yields the chosen members [B] in parts of at most that size, each with its μ."""
        for part in self.parts:
            rows = np.flatnonzero(chosen[on_host(part.members)])
            for group in (rows[n : n + size] for n in range(0, len(rows), size)):
                every = len(group) == len(part.members)
                own = part if every else part.only(torch.from_numpy(group).to(self.mu.device))
                yield own, self.mu if len(group) == self.count else self.mu[own.members]

    def _estimates_of(
        self, chosen: np.ndarray, effort: Effort
    ) -> Iterator[tuple[np.ndarray, AnyEstimate]]:
        kind: Callable[..., AnyEstimate] = (
            BandEstimate if self.dynamics.measure.moves else ModeEstimate
        )
        kind = DensityEstimate if self.dynamics.model.is_density else kind
        for own, mu in self._groups(chosen, _COARSE_GROUP if effort is Effort.COARSE else _GROUP):
            assert own.fit_error is not None
            found = kind(own.dynamics or self.dynamics, effort, own.trajectory, own.fit_error, mu)
            yield on_host(own.members), found

    @functools.cached_property
    def _estimates(self) -> list[tuple[np.ndarray, AnyEstimate]]:
        return list(self._estimates_of(np.ones(len(self.mu), bool), Effort.REPORTED))

    def _from_norms(self, times: Sequence[float]) -> np.ndarray:
        """Returns each member's largest estimate [B] at those times, from its residual's norm."""
        result = np.empty(len(self.mu))
        for members, estimate in self._estimates:
            result[members] = estimate.errors(times).relative.max(0) + self.dynamics.assembly.blur
        return result

    def estimate(self, times: Sequence[float], gradient: bool = False) -> Tensor:
        """Returns each member's largest estimate [B] at those times. Only paths give the
        gradient's."""
        chosen = np.ones(self.count, bool) if gradient else self._measured & (not self.has_changed)
        result = np.zeros(self.count) if chosen.all() else self._from_norms(times)
        chosen[self.faulty] = False
        for paths in self.paths(chosen):
            each = [Measurement(paths, t).errors(gradient).relative for t in times]
            result[on_host(paths.members)] = on_host(torch.stack(each).amax(0))
        result += self.still_to_come
        result[self.faulty] = math.inf
        return torch.from_numpy(result).to(self.mu)

    @functools.cached_property
    def still_to_come(self) -> np.ndarray:
        """Gives by how much [B] a steady state would still change, relative to its size."""
        found = np.zeros(self.count)
        for part, mu in self._groups(np.full(self.count, self.dynamics.steady), _COARSE_GROUP):
            own = still_to_come(part.dynamics or self.dynamics, part.trajectory, mu)
            found[on_host(part.members)] = on_host(own)
        return found

    @property
    def times(self) -> list[float]:
        """Gives those at which a tolerance must hold."""
        horizon = self.dynamics.horizon
        return [horizon] if self.dynamics.steady else check_times(horizon)

    @property
    def faulty(self) -> list[int]:
        return sorted(set().union(*self.faults.values()))

    def theta(self, t: float, lapse: Tensor | None = None) -> Tensor:
        """Returns θ [B,K,m], with a graph if one is wanted; for trajectories that have a θ at every
        time."""
        traced = self.retrace and torch.is_grad_enabled() and self.retrace(self.parts)[0]
        rows = [each.theta(t, lapse) for each in traced or [part.trajectory for part in self.parts]]
        return torch.cat(rows)[self.order]

    def worst_estimate(self) -> Tensor:
        return self.estimate(self.times)

    @property
    def _later_times(self) -> Sequence[float]:
        return judged_times(self.dynamics)[-1 if self.dynamics.steady else 1 :]

    @property
    def limit(self) -> float:
        if self._has_paths:
            return _WRONG[0]
        return _DOUBTFUL_BOUND if self.is_bounded else _DOUBTFUL_INDICATOR

    def screened(
        self, chosen: np.ndarray, effort: Effort, limits: tuple[float, float], first: int
    ) -> np.ndarray:
        """Returns the chosen members' largest estimates [B] from the norms, over the limits for the
        error and for that of the variation. It takes the judged times from the index `first` on."""
        found = np.zeros(self.count)
        for members, estimate in self._estimates_of(chosen, effort):
            relative, of_variation = estimate.errors(judged_times(self.dynamics))
            shares = np.fmax(relative / limits[0], of_variation / limits[1])
            if self.at_rest is not None:
                shares[0, self.at_rest[members]] = 0
            found[members] = shares[-1 if self.dynamics.steady else first :].max(0)
        return found

    def measured(
        self,
        chosen: np.ndarray,
        times: Sequence[float],
        limits: tuple[float, float],
        exact: bool = False,
    ) -> np.ndarray:
        """Returns the same for their measured errors at those times. Unless `exact`, it takes only
        the paths that tell which are over 1."""
        found = np.zeros(self.count)
        for t in times:
            for paths in self.paths(chosen & ((found <= 1) | exact)):
                relative, of_variation = Measurement(paths, t).errors(
                    limits=None if exact else limits
                )
                shares, members = (
                    (relative / limits[0]).fmax(of_variation / limits[1]),
                    on_host(paths.members),
                )
                found[members] = np.fmax(found[members], on_host(shares))
        return found

    def exceeds(self, tolerance: float) -> Tensor:
        """Returns whether each member's estimate [B] is over the tolerance at any time."""
        if not self._has_paths:
            return self.worst_estimate() > tolerance
        times, faulty = self.times, np.isin(range(self.count), self.faulty)
        chosen = ~(max(self.distrust, 1) * self._from_norms(times) <= tolerance) & ~faulty
        over = self.measured(chosen, times, (tolerance, math.inf)) > 1
        return torch.from_numpy(over | faulty).to(self.mu.device)

    def estimate_over_limit(self, threshold: float = 1.0) -> np.ndarray:
        """Returns each member's worst estimate [B], over the limit for flagging it; 0 if it has a
        flag. Below the threshold it is a coarse one."""
        served, flagged = self._has_paths, list(self.flagged)
        limits = _WRONG if served else (self.limit, _DOUBTFUL_VARIATION)
        every = np.full(self.count, len(flagged) < self.count)  # whole parts are the quickest
        # A misfit at t = 0 counts as far as it lasts, where that can be measured.
        found = self.screened(every, Effort.COARSE, limits, served)
        found *= self.distrust if served else 1
        found[flagged] = 0
        if (chosen := found > threshold).any():
            times = self._later_times[::-1]
            closer = (
                self.measured(chosen, times, limits)
                if served
                else self.screened(chosen, Effort.FINE, limits, 0)
            )
            found[chosen] = closer[chosen]
        return found

    def flag_poor(self, reason: str, poor: np.ndarray, members: Tensor | None = None) -> None:
        """Flags the members whose fit is poor, unless paths show that its error does not last."""
        if poor.any() and self._has_paths:
            rows = np.arange(self.count) if members is None else on_host(members)
            chosen = np.isin(range(self.count), rows[poor])
            chosen &= ~(self.distrust * self.screened(chosen, Effort.COARSE, _WRONG, 1) <= 1)
            poor = self.measured(chosen, self._later_times, _WRONG)[rows] > 1
        self.flag({reason: poor}, members)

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
