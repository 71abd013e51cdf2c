"""The error estimate, from the fit error ε₀ and the residual r = ∂u/∂t - F[u] along a path.

The paper's argument gives E' ≤ cE + ‖r‖ for the error's norm E, so E is at most
e^{ct}ε₀ + ∫₀ᵗ e^{c(t-s)} ‖r(s)‖ ds. As r belongs to the interpolated solution itself, this covers
the model, the control field and the time steps together.

That treats r as the slowest mode, but a fit's residual is mostly fine detail, which diffusion damps
faster. If mode k decays δ_k faster than the first and r has the part r_k in it, then for any μ > 0
(E²)' ≤ 2(c + μ)E² + Σ r_k² / 2(δ_k + μ). Each interval takes the least of these bounds.
"""

import bisect
import functools
import math

import torch
from torch import Tensor

from .._fitting.head import cautious_norm
from .._points import enough_points, sobol
from .._posing.problem import Problem
from .._runtime import derive_seed
from .growth import Growth
from .modes import lowest_modes
from .paths import Path

_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
_MOST_INTERVALS = 64
_MARGIN = 1.05  # for the quadrature in time, and in the norm that the error is divided by


class Gauge:
    """What all estimates of one problem share. Its points are used in no fit."""

    def __init__(self, problem: Problem, device: torch.device) -> None:
        self.dynamics, self.growth, model = problem._dynamics, Growth(problem), problem.model
        count = enough_points(model)
        self.points = x, weights = sobol(model, count, derive_seed(0, "estimate")).to(device)
        self.modes, self.gaps = x.new_zeros(0, count), x.new_zeros(1)
        if self.growth.diffusion > 0:
            modes, eigenvalues = lowest_modes(model, x, count // (8 if model.box.dim > 3 else 16))
            self.modes = modes * (weights / count)
            self.gaps = self.growth.diffusion * (eigenvalues - eigenvalues[0])

    def spectrum(self, defect: Tensor) -> Tensor:
        """The square of a residual [B,K,N] by mode, and last all the rest. The quadrature's noise
        only moves weight to the slower modes, which errs on the safe side."""
        total = (
            cautious_norm(self.points, defect.flatten(0, 1))
            .view(len(defect), -1)
            .square()
            .sum(1, True)
        )
        slow = (defect[:, 0] @ self.modes.T).square().cumsum(1).minimum(total)
        return torch.cat([0 * total, slow, total], 1).diff(dim=1)


gauge = functools.lru_cache(maxsize=4)(Gauge)


def _integral(rate: Tensor, length: float) -> Tensor:
    """Of e^{rate·s} from 0 to the length."""
    return torch.where(rate == 0, length, (rate * length).expm1() / rate)


class Estimate:
    """For the members of one path."""

    def __init__(self, gauge: Gauge, path: Path, fit_error: Tensor, coefficients: Tensor) -> None:
        self._gauge, self._coefficients = gauge, coefficients
        dynamics, x = gauge.dynamics, gauge.points.x
        self._read, rate = path.on(x, dynamics.needs)
        times, count = path.times, len(path.times) - 1
        starts = list(range(count))
        if count > _MOST_INTERVALS:  # sampled, most densely where stiff modes are still alive
            starts = sorted({count * n * n // _MOST_INTERVALS**2 for n in range(_MOST_INTERVALS)})
        self._edges = [*(times[n] for n in starts), times[-1]]
        low, high = self._whole(0.0).flatten(1).aminmax(dim=1)
        self._spectra = []
        for n in starts:
            spectra = []
            for share in _GAUSS:
                t = times[n] + share * (times[n + 1] - times[n])
                values, now = self._read(t), torch.full_like(fit_error, t)
                spectra.append(
                    gauge.spectrum(rate(t) - dynamics.forcing(values, x, now, coefficients))
                )
            self._spectra.append((spectra[0] + spectra[1]) / 2)
            u = dynamics.lifted(dynamics.plain(values), x, now, coefficients).flatten(1)
            low, high = torch.fmin(low, u.amin(1)), torch.fmax(high, u.amax(1))
        self._rate, self._bounds = gauge.growth.rate(low, high), [fit_error]
        for n in range(len(starts)):
            self._bounds.append(self._advance(n, self._edges[n + 1]))

    def _whole(self, t: float) -> Tensor:
        dynamics, known = self._gauge.dynamics, self._coefficients
        plain, now = dynamics.plain(self._read(t)), known.new_full((len(known),), t)
        return dynamics.lifted(plain, self._gauge.points.x, now, known)

    def _advance(self, n: int, t: float) -> Tensor:
        """The bound at a time in interval n."""
        length, start, c, spectrum = (
            t - self._edges[n],
            self._bounds[n],
            self._rate,
            self._spectra[n],
        )
        bound = (c * length).exp() * start + _integral(c, length) * spectrum.sum(1).sqrt()
        if spectrum.shape[1] == 1:
            return bound
        mu = 2.0 ** torch.arange(-12, 3).to(c) / length
        rates, sources = 2 * (c[:, None] + mu), spectrum @ (0.5 / (self._gauge.gaps[:, None] + mu))
        squares = (rates * length).exp() * start[:, None] ** 2 + _integral(rates, length) * sources
        return bound.minimum(squares.amin(1).sqrt())

    def relative(self, t: float) -> Tensor:
        """[B]; infinite for a member that broke down."""
        n = min(bisect.bisect_left(self._edges, t), len(self._spectra)) - 1
        bound = _MARGIN * (self._advance(n, t) if n >= 0 else self._bounds[0])
        norm = self._gauge.points.mean_square(self._whole(t)).sum(1).sqrt()
        # The true solution's norm is at least ours less the bound, unless that leaves nothing.
        relative = bound / torch.maximum(norm - bound, 0.01 * norm).clamp_min(1e-300)
        return relative.nan_to_num(math.inf, math.inf)
