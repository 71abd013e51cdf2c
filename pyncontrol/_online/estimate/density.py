"""The error estimate of a density, in the plain L2 norm over all of R^d.

A drift squeezes an error as it does the solution, so the bound on its absolute size grows without
end while its relative size does not. The indicator is therefore ε₀/‖g‖ + ∫ ‖r‖/‖u‖ dt, on points
that follow the solution.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._control.density_fit import density_points
from ..._devices import on_host, sent
from ..._models.mixture import GaussianMixture
from ..._numerics.quadrature import spread_evenly
from ..._problem.dynamics import Dynamics
from ..._problem.features.timeline import timeline_of
from ..._problem.initial.clouds import cloud, normal_points
from ..._runtime import derive_seed
from ..trajectory import ChartTrajectory, Trajectory
from .base import Effort, Errors

_INTERVALS, _COARSE_INTERVALS, _COARSE_POINTS = 48, 12, 256
_MARGIN = 1.05  # for the quadrature in time


class DensityEstimate:
    """For the members of one trajectory."""

    def __init__(
        self,
        dynamics: Dynamics,
        effort: Effort,
        trajectory: Trajectory,
        fit_error: np.ndarray,
        mu: Tensor,
    ) -> None:
        model, times, coarse = dynamics.model, trajectory.times, effort is Effort.COARSE
        assert isinstance(model, GaussianMixture) and isinstance(trajectory, ChartTrajectory)
        count = _COARSE_POINTS if coarse else density_points(model) // 2
        z = normal_points(model.box.dim, count, derive_seed(0, "estimate"), mu.device)

        def norms(t: float) -> tuple[Tensor, Tensor]:
            """Returns the norms of u and of the residual."""
            s, slope = trajectory.rollout.at(t)
            theta, v = trajectory.chart.theta(s), trajectory.chart.tangent(s, slope)
            points = cloud(model.gaussians(theta[:, 0]), z)
            values, (moved,) = dynamics.backend.moving(theta, v, points.x, dynamics.needs)
            at = points.x, mu.new_full((len(mu),), t), mu
            forcing = dynamics.right_side(values, *at, dynamics.means_at(theta, *at))
            size = points.mean_square(dynamics.field_values(values)[:, 0]).sqrt()
            return size, points.rms_upper_limit(moved - forcing[:, 0])

        # As dense as the trajectory's own steps are.
        places = np.linspace(0, len(times) - 1, 1 + (_COARSE_INTERVALS if coarse else _INTERVALS))
        edges = np.interp(places, range(len(times)), times).tolist()
        self._edges = timeline_of(dynamics).refined(edges)
        self._sums = [sent(fit_error, mu) / norms(0.0)[0]]
        for n, (start, end) in enumerate(itertools.pairwise(self._edges)):
            # The nodes fall at every place within a step.
            size, residual = norms(start + (end - start) * spread_evenly(n + 1))
            self._sums.append(self._sums[-1] + (end - start) * residual / size)

    def errors(self, times: Sequence[float]) -> Errors:
        """A density has no offset, so its variation is its norm."""
        relative = on_host(torch.stack([self._at(t) for t in times]))
        return Errors(relative, relative)

    def _at(self, t: float) -> Tensor:
        place = float(np.interp(t, self._edges, range(len(self._edges)))) if t else 0.0
        ends = self._sums[math.floor(place)], self._sums[math.ceil(place)]
        found = _MARGIN * torch.lerp(*ends, place % 1) + (math.inf if t > self._edges[-1] else 0)
        return found.nan_to_num(math.inf, math.inf)
