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
import math

import torch
from torch import Tensor

from .._domains.box import Box
from .._domains.modes import lowest_modes
from .._forms import VALUE, Values
from .._numerics.least_squares import TINY
from .._numerics.quadrature import Quadrature
from .._problem.collocation import enough_points
from .._problem.dynamics import Dynamics
from .._runtime import derive_seed
from .growth import Growth
from .local_growth import local_growth
from .trajectory import Trajectory

_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
_MOST_INTERVALS, _COARSE_POINTS = 64, 128
_ROWS = 32  # of residuals, that meet the modes together
_NUDGE = 1e-6  # relative to the solution, in a difference of F
_MARGIN = 1.05  # for the quadrature in time, and in the norm that the error is divided by
_POINTS_PER_MODE = 8  # and twice that up to three dimensions, where modes get fine sooner
_SHIFTS = (-12, 3)  # the powers of 2 that are tried for σ, times an interval's length
_LEAST_NORM = 0.01  # of the true solution, as a share of ours


class ResidualNorm:
    """What all estimates of one problem share. Its points are used in no fit. A `coarse` one has
    few, and serves to pick the members that need a better estimate."""

    def __init__(self, dynamics: Dynamics, device: torch.device, coarse: bool) -> None:
        self.dynamics, self.growth, model = dynamics, Growth(dynamics), dynamics.model
        count = _COARSE_POINTS if coarse else enough_points(model)
        self._variates = dynamics.measure.variates(count, derive_seed(0, "estimate"), device)
        self.points = x, weights = self.at(dynamics.horizon)  # on which errors are measured
        self.modes, self.gaps = x.new_zeros(0, count), x.new_zeros(1)
        self.local = bool(model.rates) and not self.growth.certain and not dynamics.assembly.planes
        if (self.growth.diffuses or self.local) and isinstance(model.domain, Box) and model.rates:
            wanted = count // (_POINTS_PER_MODE * (1 if model.domain.dim > 3 else 2))
            modes, eigenvalues = lowest_modes(model.domain, model.rates, x, wanted)
            self.modes, self.gaps = modes * (weights / count), eigenvalues - eigenvalues[0]

    def at(self, t: float) -> Quadrature:
        """The points whose residual at that time can reach `points`. The weights are the same."""
        return self.dynamics.measure.place(self._variates, t / self.dynamics.horizon)

    def spectrum(self, defect: Tensor) -> Tensor:
        """The square of a residual [B,K,N] by field and mode, and last all the rest. The
        quadrature's noise only moves weight to the slower modes, which errs on the safe side. If
        the points move, it is by band instead."""
        if bands := self.dynamics.measure.band_norms(self.points, defect.flatten(0, 1)):
            return torch.stack(bands, 1).square().unflatten(0, defect.shape[:2])
        norms = self.points.cautious_norm(defect.flatten(0, 1))
        total = norms.view(len(defect), -1, 1).square()
        slow = (defect @ self.modes.T).square().cumsum(2).minimum(total)
        return torch.cat([0 * total, slow, total], 2).diff(dim=2)


residual_norm = functools.lru_cache(maxsize=8)(ResidualNorm)


def _integral(rate: Tensor, length: float) -> Tensor:
    """Of e^{rate·s} from 0 to the length."""
    return torch.where(rate == 0, length, (rate * length).expm1() / rate)


def _reaction(
    dynamics: Dynamics,
    values: Values,
    forcing: Tensor,
    defect: Tensor,
    x: Tensor,
    t: Tensor,
    mu: Tensor,
) -> Tensor:
    """The rate [B] at which F's terms in u magnify an error of the residual's shape, or 0."""
    lengths = defect.flatten(1).norm(dim=1).clamp_min(TINY)
    step = _NUDGE * dynamics.plain(values).flatten(1).norm(dim=1).clamp_min(_NUDGE * lengths)
    unit = defect / lengths[:, None, None]
    nudged = {
        (k, VALUE): values[k, VALUE] + step[:, None] * unit[:, k] for k in range(dynamics.fields)
    }
    change = dynamics.forcing(values | nudged, x, t, mu) - forcing
    return ((change * unit).sum((1, 2)) / step).nan_to_num(0).clamp_min(0)


class Estimate:
    """For the members of one trajectory."""

    def __init__(
        self,
        dynamics: Dynamics,
        coarse: bool,
        trajectory: Trajectory,
        fit_error: Tensor,
        mu: Tensor,
    ) -> None:
        self._norm = norm = residual_norm(dynamics, mu.device, coarse)
        self._mu = mu
        fixed = trajectory.on(norm.points.x, dynamics.needs)
        self._read = trajectory.on(norm.points.x, [(k, VALUE) for k in range(dynamics.fields)])[0]
        times, count = trajectory.times, len(trajectory.times) - 1
        starts = list(range(count))
        if count > _MOST_INTERVALS:  # sampled, most densely where stiff modes are still alive
            starts = sorted({count * n * n // _MOST_INTERVALS**2 for n in range(_MOST_INTERVALS)})
        self._edges = [*(times[n] for n in starts), times[-1]]
        low, high = self._whole(0.0).flatten(1).aminmax(dim=1)
        self._spectra: list[Tensor] = []
        defects, reactions, local = [], [], []
        for n in starts:
            for share in _GAUSS:
                t = times[n] + share * (times[n + 1] - times[n])
                now = mu.new_full((len(mu),), t)
                x = norm.at(t).x if dynamics.measure.moves else norm.points.x
                read, rate = trajectory.on(x, dynamics.needs) if dynamics.measure.moves else fixed
                forcing = dynamics.forcing(values := read(t), x, now, mu)
                defects.append(defect := rate(t) - forcing)
            if len(defects) * len(mu) >= _ROWS or n == starts[-1]:
                pairs = norm.spectrum(torch.cat(defects)).unflatten(0, (-1, 2, len(mu)))
                self._spectra, defects = [*self._spectra, *pairs.mean(1)], []
            u = dynamics.lifted(dynamics.plain(values), x, now, mu).flatten(1)
            low, high = torch.fmin(low, u.amin(1)), torch.fmax(high, u.amax(1))
            if not dynamics.model.domain.bounded and dynamics.growth_rate is None:
                reactions.append(_reaction(dynamics, values, forcing, defect, x, now, mu))
            if norm.local and None not in local:
                local.append(local_growth(dynamics, values, x, now, mu))
        rates = reactions or [norm.growth.rate(low, high, mu)] * len(starts)
        self._chains = [[(rate, norm.growth.diffusion(mu)[:, None]) for rate in rates]]
        if local and None not in local:
            self._chains.append([growth for growth in local if growth])
        self._bounds = [fit_error]
        for n in range(0 if dynamics.measure.moves else len(starts)):
            self._bounds.append(self._least(n, self._edges[n + 1]))

    def _whole(self, t: float) -> Tensor:
        dynamics, mu = self._norm.dynamics, self._mu
        plain, now = dynamics.plain(self._read(t)), mu.new_full((len(mu),), t)
        return dynamics.lifted(plain, self._norm.points.x, now, mu)

    def _least(self, n: int, t: float) -> Tensor:
        """The bound at a time in interval n."""
        return functools.reduce(torch.fmin, (self._advance(n, t, *own[n]) for own in self._chains))

    def _advance(self, n: int, t: float, c: Tensor, diffusion: Tensor) -> Tensor:
        length, start, spectrum = t - self._edges[n], self._bounds[n], self._spectra[n].flatten(1)
        bound = (c * length).exp() * start + _integral(c, length) * spectrum.sum(1).sqrt()
        if not diffusion.any() or not len(self._norm.modes):
            return bound
        gaps = (diffusion[..., None] * self._norm.gaps).expand(-1, self._spectra[n].shape[1], -1)
        shift = 2.0 ** torch.arange(*_SHIFTS).to(c) / length
        rates = 2 * (c[:, None] + shift)
        sources = (spectrum[:, None] @ (0.5 / (gaps.flatten(1)[..., None] + shift)))[:, 0]
        squares = (rates * length).exp() * start[:, None] ** 2 + _integral(rates, length) * sources
        return bound.minimum(squares.amin(1).sqrt())

    def _along_bands(self, last: int, t: float) -> Tensor:
        """The bound at a time in the interval `last`, from the points that reach it."""
        measure, horizon = self._norm.dynamics.measure, self._norm.dynamics.horizon
        bound = self._bounds[0]
        bound = bound if bound.ndim == 1 else bound[:, measure.band(0.0, t / horizon)]
        for n in range(last + 1):
            (c, _), length = self._chains[0][n], min(t, self._edges[n + 1]) - self._edges[n]
            band = measure.band((self._edges[n] + length / 2) / horizon, t / horizon)
            residual = self._spectra[n][..., band].sum(1).sqrt()
            bound = (c * length).exp() * bound + _integral(c, length) * residual
        return bound

    def relative(self, t: float) -> Tensor:
        """[B]; infinite for a member that broke down."""
        n = min(bisect.bisect_left(self._edges, t), len(self._spectra)) - 1
        if self._norm.dynamics.measure.moves:
            bound = _MARGIN * self._along_bands(n, t)
        else:
            bound = _MARGIN * (self._least(n, t) if n >= 0 else self._bounds[0])
        size = self._norm.points.mean_square(self._whole(t)).sum(1).sqrt()
        # The true solution's norm is at least ours less the bound, unless that leaves nothing.
        relative = bound / torch.maximum(size - bound, _LEAST_NORM * size).clamp_min(TINY)
        return relative.nan_to_num(math.inf, math.inf)
