"""The trajectories of a batch of initial values, with their estimates and flags."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _checks, _forms
from .._numerics.integrators import Velocity
from .._problem.dynamics import Dynamics
from .._problem.problem import check_times
from .._runtime import warn
from .estimate import Estimate, residual_norm
from .euler_term import euler_term
from .trajectory import ChartTrajectory, Trajectory

POOR_FIT = 0.05  # the relative error at t = 0 above which a member is flagged
_GROUP = 128  # members estimated together
_CHUNK = 1 << 14  # points evaluated together


class Part(NamedTuple):
    """Some of a batch's members, and the trajectory that holds them."""

    members: Tensor
    trajectory: Trajectory
    fit_error: Tensor  # absolute
    velocity: Velocity | None = None  # None if they were marched

    def only(self, chosen: Tensor) -> "Part":
        trajectory = self.trajectory.members(chosen)
        return Part(self.members[chosen], trajectory, self.fit_error[chosen], self.velocity)


@dataclass(eq=False)
class Batch:
    dynamics: Dynamics
    parts: list[Part]
    mu: Tensor
    single: bool  # whether the user gave no batch axis
    flagged: dict[int, str]

    def values(self, x: Tensor, t: float, field: int) -> Tensor:
        """[B,N], in x's dtype and on its device."""
        points, need, boundary = x.to(self.mu), (field, _forms.VALUE), self.dynamics.boundary
        result = x.new_empty(len(self.mu), len(x))
        for start in range(0, len(points), _CHUNK):
            chunk = points[start : start + _CHUNK]
            for members, trajectory, *_ in self.parts:
                values = trajectory.on(chunk, [need])[0](t)[need]
                if boundary:
                    now = chunk.new_full((len(members),), t)
                    values = values + boundary.value(chunk, now, self.mu[members])[:, field]
                result[members.to(result.device), start : start + _CHUNK] = values.to(result)
        return result

    @property
    def is_bounded(self) -> bool:
        return residual_norm(self.dynamics, self.mu.device).growth.certain

    @functools.cached_property
    def _estimates(self) -> list[tuple[Tensor, Estimate]]:
        norm, found = residual_norm(self.dynamics, self.mu.device), []
        for part in self.parts:
            for rows in torch.arange(len(part.members), device=self.mu.device).split(_GROUP):
                members, trajectory, fit_error, _ = part.only(rows)
                found.append((members, Estimate(norm, trajectory, fit_error, self.mu[members])))
        return found

    def estimate(self, t: float) -> Tensor:
        result = self.mu.new_empty(len(self.mu))
        for members, estimate in self._estimates:
            result[members] = estimate.relative(t)
        return result

    def worst_estimate(self) -> Tensor:
        return torch.stack([self.estimate(t) for t in check_times(self.dynamics.horizon)]).amax(0)

    def euler_term(self, t: float, step: float | None) -> Tensor:
        domain = self.dynamics.model.domain
        volume = math.prod(b - a for a, b in zip(domain.lower, domain.upper, strict=True))
        result = self.mu.new_full((len(self.mu),), math.nan)
        for members, trajectory, _, velocity in self.parts:
            if velocity and isinstance(trajectory, ChartTrajectory):
                h, mu = step or trajectory.times[1], self.mu[members]
                result[members] = euler_term(velocity, trajectory.rollout, mu, volume, t, h)
        return result

    def flag(self, conditions: dict[str, Tensor], members: Tensor | None = None) -> None:
        """Adds each reason to those of the `members`, by default all, whose condition holds."""
        for reason, holds in conditions.items():
            rows = holds.nonzero()[:, 0]
            for n in (rows if members is None else members[rows.to(members.device)]).tolist():
                self.flagged[n] = "; ".join(filter(None, [self.flagged.get(n), reason]))

    def warn(self, remedies: dict[str, str]) -> None:
        for reason, remedy in remedies.items():
            if members := sorted(n for n, found in self.flagged.items() if reason in found):
                warn(f"{_checks.listing(members)}: {reason}. {remedy}")
