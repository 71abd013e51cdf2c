"""Batches of Gaussian bumps, in the form exp(a - |R(x - mean)|²/2) with a lower triangle R."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._devices import running_sums

LOG_ROOT = math.log(2 * math.pi) / 2


def component_size(dim: int) -> int:
    """Returns how many numbers a, the mean and R are together."""
    return (dim + 1) * (dim + 2) // 2


def _lower_entries(dim: int, device: torch.device) -> Tensor:
    rows, columns = torch.tril_indices(dim, dim, device=device)
    return rows * dim + columns


def diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1)


def whitener(covariance: Tensor) -> Tensor:
    """Returns the R of covariances [...,d,d]; NaN for one that is not positive definite."""
    factor, status = torch.linalg.cholesky_ex(covariance)
    unit = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    root = torch.linalg.solve_triangular(factor, unit, upper=False)
    return root.masked_fill((status != 0)[..., None, None], torch.nan)


class Gaussians(NamedTuple):
    """The same three parts also hold a velocity, or coordinates with another meaning."""

    height: Tensor  # [...]: a
    mean: Tensor  # [...,d]
    root: Tensor  # [...,d,d]: R

    @classmethod
    def from_flat(cls, flat: Tensor) -> "Gaussians":
        dim = math.isqrt(2 * flat.shape[-1]) - 1
        height, mean, lower = flat.split([1, dim, dim * (dim + 1) // 2], -1)
        root = flat.new_zeros(*flat.shape[:-1], dim * dim)
        root = root.index_copy(-1, _lower_entries(dim, flat.device), lower)
        return cls(height[..., 0], mean, root.unflatten(-1, (dim, dim)))

    def flat(self) -> Tensor:
        lower = self.root.flatten(-2).index_select(-1, _lower_entries(self.dim, self.root.device))
        return torch.cat([self.height[..., None], self.mean, lower], -1)

    @classmethod
    def with_masses(cls, log_mass: Tensor, mean: Tensor, root: Tensor) -> "Gaussians":
        return cls(log_mass - cls(torch.zeros_like(log_mass), mean, root).log_mass, mean, root)

    def take(self, chosen: Any) -> "Gaussians":
        """Selects Gaussians by an index on the batch's axes."""
        return Gaussians(*(part[chosen] for part in self))

    @property
    def dim(self) -> int:
        return self.mean.shape[-1]

    @property
    def log_mass(self) -> Tensor:
        return self.height + self.dim * LOG_ROOT - diagonal(self.root).abs().log().sum(-1)

    def log_mass_rate(self, velocity: "Gaussians") -> Tensor:
        return velocity.height - (diagonal(velocity.root) / diagonal(self.root)).sum(-1)

    @property
    def covariance(self) -> Tensor:
        unit = torch.eye(self.dim, dtype=self.root.dtype, device=self.root.device)
        factor = torch.linalg.solve_triangular(self.root, unit, upper=False)
        return factor @ factor.mT

    def standardised(self, x: Tensor) -> Tensor:
        """Returns z = R(x - mean), for points [...,N,d]."""
        return (x - self.mean[..., None, :]) @ self.root.mT

    def place(self, z: Tensor) -> Tensor:
        """Returns the points x that have the standardised coordinates z."""
        offsets = torch.linalg.solve_triangular(self.root.mT, z, upper=True, left=False)
        return self.mean[..., None, :] + offsets

    def logs(self, x: Tensor) -> Tensor:
        """Returns the logarithm [...,N] of each bump at the points."""
        return self.height[..., None] - self.standardised(x).square().sum(-1) / 2

    def moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the logarithm of the mass, the mean and the covariance of the sum over the last
        axis."""
        shares = self.log_mass.softmax(-1)[..., None]
        mean = (shares * self.mean).sum(-2)
        offsets = self.mean - mean[..., None, :]
        spread = (shares[..., None] * self.covariance).sum(-3) + (shares * offsets).mT @ offsets
        return self.log_mass.logsumexp(-1), mean, spread

    def marginal(self, axes: int) -> "Gaussians":
        """Returns the marginal over the first so many axes, whose block of R is all that they
        need."""
        return self.with_masses(self.log_mass, self.mean[..., :axes], self.root[..., :axes, :axes])

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Draws points [B,count,d] from the sums of bumps [B,K]."""
        shape, like = (len(self.mean), count), {"dtype": self.mean.dtype, "device": "cpu"}
        levels = torch.rand(shape, generator=generator, **like).to(self.mean)  # type: ignore[call-overload]
        z = torch.randn(*shape, self.dim, generator=generator, **like).to(self.mean)  # type: ignore[call-overload]
        ends, x = running_sums(self.log_mass.softmax(1), 1), torch.empty_like(z)
        picks = (levels[..., None] > ends[:, None, :-1]).sum(2, True)
        for k in range(ends.shape[1]):
            x = torch.where(picks == k, self.take((slice(None), k)).place(z), x)
        return x
