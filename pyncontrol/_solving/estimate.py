"""The error estimate, from the fit error ε₀ and the residual r = ‖∂u/∂t - F[u]‖ along a path.

The error is at most e^{ct}ε₀ + ∫₀ᵗ e^{c(t-s)} r(s) ds. As r belongs to the interpolated solution
itself, this covers the model, the control field and the time steps together.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._fitting.head import cautious_norm
from .._points import Quadrature
from .._posing.dynamics import Dynamics
from .growth import Growth
from .integrators import Velocity
from .paths import ChartPath, Path

_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
_MOST_INTERVALS = 64
_MARGIN = 1.05  # for the quadrature in time, and in the norm that the error is divided by


class Estimate:
    """For the members of one path. `points` were used in no fit."""

    def __init__(
        self,
        dynamics: Dynamics,
        growth: Growth,
        path: Path,
        points: Quadrature,
        fit_error: Tensor,
        coefficients: Tensor,
    ) -> None:
        self._dynamics, self._path, self._points = dynamics, path, points
        self._fit_error, self._coefficients = fit_error, coefficients
        read, rate = path.on(points.x, dynamics.needs)
        times, count = path.times, len(path.times) - 1
        # A long path is sampled, most densely at the start, where stiff modes die out.
        starts = sorted({int(count * share**2) for share in np.arange(0, 1, 1 / _MOST_INTERVALS)})
        starts = list(range(count)) if count <= _MOST_INTERVALS else starts
        self._edges = fit_error.new_tensor([*(times[n] for n in starts), times[-1]])
        low, high = self._whole(read, 0.0).flatten(1).aminmax(dim=1)
        residuals = []
        for n in starts:
            for share in _GAUSS:
                t = times[n] + share * (times[n + 1] - times[n])
                values, now = read(t), torch.full_like(fit_error, t)
                defect = rate(t) - dynamics.forcing(values, points.x, now, coefficients)
                residuals.append(cautious_norm(points, defect.flatten(0, 1)).view(len(now), -1))
            u = dynamics.lifted(dynamics.plain(values), points.x, now, coefficients).flatten(1)
            low, high = torch.fmin(low, u.amin(1)), torch.fmax(high, u.amax(1))
        self._residuals = fit_error.new_zeros(len(fit_error), 0)
        if residuals:
            pairs = torch.stack(residuals, 1).norm(dim=2).unflatten(1, (-1, 2))
            self._residuals = pairs.mean(2)
        self._rate = growth.rate(low, high)[:, None]
        self._read = read

    def _whole(self, read: Callable[[float], dict], t: float) -> Tensor:
        now, plain = torch.full_like(self._fit_error, t), self._dynamics.plain(read(t))
        return self._dynamics.lifted(plain, self._points.x, now, self._coefficients)

    def relative(self, t: float) -> Tensor:
        """[B]; infinite for a member that broke down."""
        edges, c = self._edges.clamp_max(t), self._rate
        lengths = edges.diff()
        growth = torch.where(c == 0, lengths, (c * lengths).expm1() / c) * (c * (t - edges[1:])).exp()
        added = torch.where(lengths > 0, growth * self._residuals, 0).sum(1)
        bound = _MARGIN * ((c[:, 0] * t).exp() * self._fit_error + added)
        norm = self._points.mean_square(self._whole(self._read, t)).sum(1).sqrt()
        # The true solution's norm is at least ours less the bound, unless that leaves nothing.
        relative = bound / torch.maximum(norm - bound, 0.01 * norm).clamp_min(1e-300)
        return relative.nan_to_num(math.inf, math.inf)


def euler_term(
    velocity: Velocity, path: ChartPath, coefficients: Tensor, volume: float, t: float, step: float
) -> Tensor:
    """The paper's L·M·|Ω|·h/2·(e^{Lt} - 1), with V's largest norm M and Lipschitz constant L
    measured along each member's path; L by power iteration."""
    times, states, slopes, _ = path.rollout
    rng, lipschitz = torch.Generator().manual_seed(0), torch.zeros_like(states[0, :, 0])
    for n in range(0, len(times), max(1, len(times) // 8)):
        s, now = states[n].clone().requires_grad_(), torch.full_like(lipschitz, times[n])
        probe = torch.zeros_like(s, requires_grad=True)
        with torch.enable_grad():
            slope = velocity(s, now, coefficients) + 0 * s
            (pulled,) = torch.autograd.grad(slope, s, probe, create_graph=True)
        direction = torch.randn(s.shape[1], generator=rng, dtype=s.dtype).to(s).expand_as(s)
        for _ in range(20):
            unit = torch.nn.functional.normalize(direction, dim=1)
            (image,) = torch.autograd.grad(pulled, probe, unit, retain_graph=True)
            (direction,) = torch.autograd.grad(slope, s, image, retain_graph=True)
        lipschitz = torch.maximum(lipschitz, image.norm(dim=1))
    return lipschitz * slopes.norm(dim=2).amax(0) * volume * step / 2 * (lipschitz * t).expm1()
