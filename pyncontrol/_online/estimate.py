"""The error estimate, from the fit error ε₀ and the residual r = ∂u/∂t - F[u] along a trajectory.

The paper's argument gives E' ≤ cE + ‖r‖ for the error's norm E, so E is at most
e^{ct}ε₀ + ∫₀ᵗ e^{c(t-s)} ‖r(s)‖ ds. As r belongs to the interpolated solution itself, this covers
the model, the control field and the time steps together.

That treats r as the slowest mode, but a fit's residual is mostly fine detail, which diffusion damps
faster. If mode k decays δ_k faster than the first and r has the part r_k in it, then for any σ > 0
(E²)' ≤ 2(c + σ)E² + Σ r_k² / 2(δ_k + σ). Each interval takes the least of these bounds.

On all of space, r is measured on the points that can reach those asked about at the time in
question, and c is estimated along the trajectory. On a bounded domain where c is not known, the
estimate is the lesser of those for c = 0 and for the `local_growth`.
"""

import bisect
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._devices import on_host
from .._forms import VALUE
from .._numerics.least_squares import TINY
from .._numerics.pieces import Pieces
from .._problem.dynamics import Dynamics
from .._problem.timeline import timeline_of
from .kernel_residuals import residuals_of
from .residuals import residual_norm
from .trajectory import Trajectory

_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
_MOST_INTERVALS = 64
_MARGIN = 1.05  # for the quadrature in time, and in the norm that the error is divided by
_SHIFTS = 2.0 ** np.arange(-12, 3)  # that are tried for σ, times an interval's length
_LEAST_VARIATION = 1e-4  # of the norm; a solution that varies less counts as a constant
_LEAST_NORM = 0.01  # of the true solution, as a share of ours


def _integral(rate: np.ndarray, length: float | np.ndarray) -> np.ndarray:
    """Of e^{rate·s} from 0 to the length."""
    return np.where(rate == 0, length, np.expm1(rate * length) / rate)


def intervals(times: list[float], pieces: Pieces) -> tuple[list[float], list[float]]:
    """Their edges, and two times in each at which to measure, within one step's length."""
    edges, count = times, len(times) - 1
    if count > _MOST_INTERVALS:  # sampled, most densely where stiff modes are still alive
        picks = {count * n * n // _MOST_INTERVALS**2 for n in range(_MOST_INTERVALS + 1)}
        edges = [times[n] for n in sorted(picks)]
    edges, nodes = pieces.refined(edges), []
    for start, end in itertools.pairwise(edges):
        n = bisect.bisect_right(times, start)
        nodes += [start + share * min(end - start, times[n] - times[n - 1]) for share in _GAUSS]
    return edges, nodes


def spans_to(dynamics: Dynamics, edges: list[float], t: float) -> list[tuple[float, int]]:
    """For points that move: a length and a band for the start, and for each interval before t. That
    band has the points that reach the time t from there."""
    measure, horizon = dynamics.measure, dynamics.horizon
    parts = [(0.0, 0.0), *((a, min(t, b) - a) for a, b in itertools.pairwise(edges) if a < t)]
    return [(length, measure.band((a + length / 2) / horizon, t / horizon)) for a, length in parts]


def bound_share(estimate: float) -> float:
    """The bound, over our solution's norm, that gives this estimate if it is below 1."""
    return estimate / (1 + estimate) / _MARGIN


class Estimate:
    """For the members of one trajectory. The device finds the residuals. What follows is a few
    numbers for each interval, on the host."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        dynamics: Dynamics,
        coarse: bool,
        trajectory: Trajectory,
        fit_error: Tensor,
        mu: Tensor,
    ) -> None:
        norm = residual_norm(
            dynamics, mu.device, coarse, trajectory.precision if coarse else mu.dtype
        )
        self._dynamics, self._gaps, self._residuals = (
            dynamics,
            norm.gaps,
            residuals_of(norm, trajectory, mu),
        )
        self._points, self._trajectory, self._mu = norm.points, trajectory, mu
        self._shares = norm.shares
        self._edges, nodes = intervals(trajectory.times, timeline_of(dynamics))
        self._bounds = [on_host(fit_error)]
        if not nodes:  # it broke down at once
            return
        spectra, rates = self._residuals.measure(nodes)
        self._spectra = (spectra[::2] + spectra[1::2]) / 2
        self._chains = [((c[::2] + c[1::2]) / 2, diffusion[1::2]) for c, diffusion in rates]
        for n in range(0 if dynamics.measure.moves else len(self._edges) - 1):
            self._bounds.append(self._least(n, self._edges[n + 1]))

    def _least(self, n: int, t: float) -> np.ndarray:
        """The bound at a time in interval n."""
        bounds = (self._advance(n, t, c[n], diffusion[n]) for c, diffusion in self._chains)
        return functools.reduce(np.fmin, bounds)

    def _advance(self, n: int, t: float, c: np.ndarray, diffusion: np.ndarray) -> np.ndarray:
        length, start, spectrum = t - self._edges[n], self._bounds[n], self._spectra[n]
        bound = np.exp(c * length) * start + _integral(c, length) * np.sqrt(spectrum.sum((1, 2)))
        if not diffusion.any() or len(self._gaps) == 1:
            return bound
        shift = _SHIFTS / length
        rates, gaps = 2 * (c[:, None] + shift), diffusion[..., None] * self._gaps
        sources = (spectrum[:, :, None] @ (0.5 / (gaps[..., None] + shift))).sum((1, 2))
        squares = np.exp(rates * length) * start[:, None] ** 2 + _integral(rates, length) * sources
        return np.minimum(bound, np.sqrt(squares.min(1)))

    def _along_bands(self, t: float) -> np.ndarray:
        """The bound from the points that reach that time."""
        (_, band), *spans = spans_to(self._dynamics, self._edges, t)
        bound = self._bounds[0] if self._bounds[0].ndim == 1 else self._bounds[0][:, band]
        if not spans:
            return bound
        c, lengths = self._chains[0][0][: len(spans)], np.array(spans)[:, :1]
        bands = [band for _, band in spans]
        residuals = np.sqrt(self._spectra[np.arange(len(spans)), ..., bands].sum(2))
        for factor, term in zip(
            np.exp(c * lengths), _integral(c, lengths) * residuals, strict=True
        ):
            bound = factor * bound + term
        return bound

    def _bound(self, t: float) -> np.ndarray:
        if self._dynamics.measure.moves:
            return self._along_bands(t)
        n = min(bisect.bisect_left(self._edges, t), len(self._edges) - 1) - 1
        return self._least(n, t) if n >= 0 else self._bounds[0]

    @np.errstate(all="ignore")
    def relative(self, times: Sequence[float]) -> np.ndarray:
        """[S,B]; infinite for a member that broke down."""
        bound = _MARGIN * np.array([self._bound(t) for t in times])
        size = self._residuals.sizes(times)
        # The true solution's norm is at least ours less the bound, unless that leaves nothing.
        relative = bound / np.maximum(size - bound, _LEAST_NORM * size).clip(TINY)
        return np.where(np.isnan(relative) | np.isinf(size), math.inf, relative)

    @np.errstate(all="ignore")
    def over_variation(self, times: Sequence[float]) -> np.ndarray:
        """Returns the largest bound [B] at those times, over the solution's largest distance from
        its first mean."""
        dynamics, points, mu = self._dynamics, self._points.to(self._mu.dtype), self._mu
        read = self._trajectory.on(points.x, [(k, VALUE) for k in range(dynamics.fields)])[0]
        u = torch.stack(
            [
                dynamics.lifted(dynamics.plain(read(t)), points.x, mu.new_full((len(mu),), t), mu)
                for t in times
            ]
        )
        squares = points.mean_square(u - points.mean(u[0]))
        squares = on_host(squares.maximum(_LEAST_VARIATION**2 * points.mean_square(u)))
        bound = np.array([self._bound(t) for t in times]).max(0)
        return bound / np.sqrt(squares @ self._shares).max(0)
