"""Marching a Gaussian mixture: Neural Galerkin, on points that follow the solution.

Each component first moves as its moment closure does. Least squares then adds what that leaves of
F, with a ridge, since components that overlap make G nearly singular.
"""

import torch
from torch import Tensor

from ..._control.base import Coordinates
from ..._control.closure import closure_velocity, keeps_mass
from ..._control.density_fit import density_points
from ..._models.mixture import GaussianMixture
from ..._numerics.gaussians import Gaussians, diagonal
from ..._numerics.least_squares import NormalEquations
from ..._numerics.levenberg import block_scale
from ..._numerics.quadrature import Quadrature
from ..._problem.dynamics import Dynamics
from ..._problem.initial.clouds import cloud, normal_points
from ..._runtime import derive_seed

_RIDGE = 1e-5  # relative to G's diagonal
_EXACT = 1e-8  # a residual that adds less relative error over the horizon needs no correction


class DensityMotion(Coordinates):
    """For one member. The state is θ and then the logarithm of the mass, to which θ is scaled. So
    a mass that F keeps stays exact, between the steps too."""

    model: GaussianMixture
    fields = 1

    def __init__(self, dynamics: Dynamics, device: torch.device) -> None:
        assert isinstance(dynamics.model, GaussianMixture)
        self.model, self._dynamics = dynamics.model, dynamics
        count, seed = density_points(self.model), derive_seed(0, "marching")
        self._z = normal_points(self.model.box.dim, count, seed, device)
        self._groups = self.model.scale_groups()

    @property
    def chart(self) -> Coordinates:
        return self

    def coordinates(self, theta: Tensor) -> Tensor:
        log_mass = self.model.gaussians(theta[:, 0]).log_mass.logsumexp(1, True)
        return torch.cat([theta[:, 0], log_mass], 1)

    def _shifted(self, flat: Tensor, shift: Tensor) -> Tensor:
        bumps = self.model.gaussians(flat)
        return bumps._replace(height=bumps.height + shift).flat().view(len(flat), 1, -1)

    def theta(self, s: Tensor) -> Tensor:
        return self._shifted(s[:, :-1], s[:, -1:] - self.coordinates(s[:, None, :-1])[:, -1:])

    def tangent(self, s: Tensor, v: Tensor) -> Tensor:
        own = (self._mass_slope(self.model.gaussians(s[:, :-1])) * v[:, :-1]).sum(1, True)
        return self._shifted(v[:, :-1], v[:, -1:] - own)

    def points(self, theta: Tensor) -> Quadrature:
        x, weights = cloud(self.model.gaussians(theta[:, 0]), self._z)
        return Quadrature(x[0], weights[0])

    def _mass_slope(self, bumps: Gaussians) -> Tensor:
        """Returns the gradient in θ of the logarithm of the mass."""
        shares = bumps.log_mass.softmax(1)
        root = (-shares[..., None] / diagonal(bumps.root)).diag_embed()
        return Gaussians(shares, torch.zeros_like(bumps.mean), root).flat().flatten(1)

    def velocity(self, s: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        dynamics, theta, count = self._dynamics, self.theta(s), self.model.components
        bumps, points = self.model.gaussians(theta[:, 0]), self.points(theta)
        each = t.expand(count), mu.expand(count, -1), theta.expand(count, -1, -1)
        own = closure_velocity(dynamics, bumps.take(0), *each)
        v, slope = own.flat().view(1, -1).nan_to_num(0, 0, 0), self._mass_slope(bumps)
        values, (moved,) = dynamics.backend.moving(theta, v[:, None], points.x, dynamics.needs)
        means = dynamics.means_at(theta, points.x, t, mu)
        left = dynamics.right_side(values, points.x, t, mu, means)[:, 0] - moved
        size = points.mean_square(dynamics.field_values(values)[:, 0])
        if not points.mean_square(left) <= (_EXACT / dynamics.horizon) ** 2 * size:
            gram, p, _ = dynamics.backend.gram(theta[:, 0], points.x, left, points.weights)
            system = NormalEquations(gram, _RIDGE * block_scale(gram, self._groups))
            change, normal = system.solve(torch.stack([p, slope], 2)).unbind(2)
            v = v + change
            if keeps_mass(dynamics):
                v = v - normal * (slope * v).sum() / (slope * normal).sum()
        return torch.cat([v, (slope * v).sum(1, True) * (not keeps_mass(dynamics))], 1)
