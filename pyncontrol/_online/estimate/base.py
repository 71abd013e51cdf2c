"""The error estimate, from the fit error ε₀ and the residual r = ∂u/∂t - F[u] along a trajectory.

The paper's argument gives E' ≤ cE + ‖r‖ for the error's norm E, so E is at most
e^{ct}ε₀ + ∫₀ᵗ e^{c(t-s)} ‖r(s)‖ ds. As r belongs to the interpolated solution itself, this covers
the model, the control field and the time steps together.
"""

import abc
import bisect
import enum
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._devices import on_host
from ..._forms import VALUE
from ..._numerics.least_squares import TINY
from ..._problem.dynamics import Dynamics
from ..._problem.features.timeline import timeline_of
from ..._problem.units import OUTGROWN
from ..trajectory import Trajectory, scalars_at
from .points import estimate_points

_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
_MOST_INTERVALS = 64
_MARGIN = 1.05  # for the quadrature in time, and in the norm that the error is divided by
LEAST_NORM = 0.01  # of the true solution, as a share of ours
LEAST_VARIATION = 1e-4  # of the norm; a solution that varies less counts as a constant
_BLOCK = 1 << 17  # values that are found together, unless one time has more


class Effort(enum.Enum):
    COARSE = "on few points, to pick the members that need more"
    FINE = "on all the points, in the precision that was trained"
    REPORTED = "on all the points, in float64"


class Errors(NamedTuple):
    """Estimates [S,B] at S times. They are infinite for a member that broke down."""

    relative: np.ndarray  # to the solution's norm
    of_variation: np.ndarray  # to its largest distance, at those times, from its mean at the first


def integral(rate: np.ndarray, length: float | np.ndarray) -> np.ndarray:
    """Returns the integral of e^{rate·s} from 0 to the length."""
    return np.where(rate == 0, length, np.expm1(rate * length) / rate)


def judged_times(dynamics: Dynamics) -> tuple[float, ...]:
    """Returns the times at which a large estimate earns a flag."""
    return 0.0, dynamics.horizon / 2, dynamics.horizon


@functools.lru_cache(maxsize=16)
def intervals(dynamics: Dynamics, times: tuple[float, ...]) -> tuple[list[float], list[float]]:
    """Returns their edges, and two nodes in each at which to measure, within one step's length."""
    times = tuple(dict.fromkeys(times))
    edges, count = list(times), len(times) - 1
    if count > _MOST_INTERVALS:  # sampled, most densely where stiff modes are still alive
        picks = {count * n * n // _MOST_INTERVALS**2 for n in range(_MOST_INTERVALS + 1)}
        edges = [times[n] for n in sorted(picks)]
    edges, nodes = timeline_of(dynamics).refined(edges), []
    for start, end in itertools.pairwise(edges):
        n = bisect.bisect_right(times, start)
        nodes += [start + share * min(end - start, times[n] - times[n - 1]) for share in _GAUSS]
    return edges, nodes


class Estimate(abc.ABC):
    """The estimate for the members of one trajectory. The device finds the residuals, and what
    follows is a few numbers for each interval, on the host."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        dynamics: Dynamics,
        effort: Effort,
        trajectory: Trajectory,
        fit_error: np.ndarray,
        mu: Tensor,
    ) -> None:
        coarse = effort is Effort.COARSE
        dtype = mu.dtype if effort is Effort.REPORTED else trajectory.precision
        self.points = estimate_points(dynamics, mu.device, coarse, dtype)
        self.dynamics, self._trajectory, self._mu = dynamics, trajectory, mu
        self.fit_error, self._survey = fit_error, trajectory.survey if coarse else None
        self.edges, nodes = intervals(dynamics, tuple(trajectory.times))
        if nodes:  # else it broke down at once
            self._measure(trajectory, nodes, mu)

    @abc.abstractmethod
    def _measure(self, trajectory: Trajectory, nodes: Sequence[float], mu: Tensor) -> None:
        """Measures the residual at the nodes."""

    @abc.abstractmethod
    def _bounds(self, times: Sequence[float]) -> np.ndarray:
        """Returns the bound [S,B] on the error's norm."""

    def _groups(self, times: Sequence[float]) -> list[Sequence[float]]:
        size = max(1, _BLOCK // (len(self._mu) * len(self.points.asked.x)))
        return [times[n : n + size] for n in range(0, len(times), size)]

    def _fields(self, times: Sequence[float]) -> Iterator[Tensor]:
        """Yields the solution [S·B,K,N] for each group of the times, where errors are measured."""
        dynamics, x, groups = self.dynamics, self.points.asked.x, self._groups(times)
        needs = [(k, VALUE) for k in range(dynamics.fields)]
        found = self._trajectory.sampled([(group, x) for group in groups], needs, False)
        for group, (values, _, _) in zip(groups, found, strict=True):
            u = dynamics.field_values(values)
            if dynamics.boundary:
                scalars = scalars_at(group, self._mu, x)
                u = dynamics.lifted(u, x, scalars[:, 0], scalars[:, 1:])
            yield u

    def _sizes(self, times: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """Returns the squares [S,B] of the solution's norm and of its variation. A field that far
        outgrows its unit counts for less, or it would hide the others' errors."""
        points, units = self.points, self.dynamics.assembly.units and self.dynamics.fields > 1
        if self._survey and times == judged_times(self.dynamics):
            moments = self._survey.sizes
        else:
            fields = self._fields([*times, 0.0] if units else times)
            moments = on_host(
                torch.cat([points.asked.mean_and_variance(u) for u in fields], 1).double()
            )
        means, variances = moments.reshape(2, -1, len(self._mu), len(points.shares))
        mass = points.mass
        by_field = variances + mass * means * means
        squares = by_field @ points.shares
        variations = (variances + mass * (means - means[0]) ** 2) @ points.shares
        if units:
            in_user_units = by_field[:-1] @ points.user_shares
            most = OUTGROWN**2 * np.maximum(squares[-1], in_user_units)
            squares, variations = np.minimum(squares[:-1], most), variations[:-1]
        return squares, variations

    @np.errstate(all="ignore")
    def errors(self, times: Sequence[float]) -> Errors:
        bound, (squares, variations) = _MARGIN * self._bounds(times), self._sizes(times)
        size = np.sqrt(squares)
        # The true solution's norm is at least ours less the bound, unless that leaves nothing.
        relative = bound / np.maximum(size - bound, LEAST_NORM * size + TINY)
        relative[np.isnan(relative + 0 * size)] = math.inf
        variation = np.sqrt(np.maximum(variations, LEAST_VARIATION**2 * squares).max(0))
        return Errors(relative, bound / (variation + TINY))
