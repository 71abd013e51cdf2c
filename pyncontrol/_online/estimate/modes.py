"""The error estimate on a bounded domain.

The plain bound treats r as the slowest mode, but a fit's residual is mostly fine detail, which
diffusion damps faster. If mode k decays δ_k faster than the first and r has the part r_k in it,
then for any σ > 0, (E²)' ≤ 2(c + σ)E² + Σ r_k² / 2(δ_k + σ). Each interval takes the least of these
bounds. Where c is not known, the estimate is the lesser of those for c = 0 and for `local_growth`.
"""

import bisect
import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._devices import on_host
from ..._equations.residual import Inputs
from ..trajectory import Trajectory, scalars_at
from .base import Estimate, integral
from .local_growth import local_growth
from .seeds import amplification, sizes_and_reactions

_SHIFTS = 2.0 ** np.arange(-12, 3)  # that are tried for σ, times an interval's length
_LINEARISED = 256  # points at which F's factors are found


def _in_float64(values: Tensor) -> np.ndarray:
    return on_host(values).astype(float, copy=False)


class ModeEstimate(Estimate):
    def _measure(self, trajectory: Trajectory, nodes: Sequence[float], mu: Tensor) -> None:
        points, dynamics, growth = self.points, self.dynamics, self.points.growth
        shape, x = (len(nodes), len(mu)), points.asked.x
        levels = [u.flatten(1).aminmax(dim=1) for u in self._fields([0.0] * growth.reads_levels)]
        spectra, local, seeds = [], [], []
        groups = [(group, x) for group in self._groups(nodes)]
        found = trajectory.sampled(groups, dynamics.needs, True)
        for (group, _), (values, rates, _) in zip(groups, found, strict=True):
            scalars = scalars_at(group, mu, x)
            at = scalars[:, 0], scalars[:, 1:]
            inputs = trajectory.completed(dynamics.residual, group, Inputs(x, scalars))
            spectra.append(points.spectrum(dynamics.residual.evaluate(values, rates, inputs)))
            if dynamics.rows:  # a misfit on the boundary drives the slowest mode
                wall = dynamics.rows.points(1, x.device).to(x)
                outer = next(
                    trajectory.sampled([(group, wall[0].flatten(0, 1))], dynamics.needs, False)
                )
                misses = dynamics.assembly.row_rate * dynamics.rows.misses(outer[0], wall, *at)
                spectra[-1][:, 0, 0] += misses.square().mean(1)
            if levels:
                u = dynamics.lifted(dynamics.field_values(values), x, *at)
                levels.append(u.flatten(1).aminmax(dim=1))
            follows = points.local and None not in local
            if follows or points.has_seeds:
                few = {need: value[:, :_LINEARISED] for need, value in values.items()}
                few = dynamics.with_data(few, x[:_LINEARISED], *at)
                rows = dynamics.factors(few, x[:_LINEARISED], *at)
            if follows:
                local.append(local_growth(dynamics, rows))
            if points.has_seeds:
                seeds.append(sizes_and_reactions(dynamics.field_values(few), rows))

        sides = (torch.cat(side).view(-1, len(mu)).to(mu) for side in zip(*levels, strict=True))
        low, high = sides if levels else mu.new_zeros(2, 1, len(mu))
        low, high = low.nan_to_num(torch.inf).amin(0), high.nan_to_num(-torch.inf).amax(0)
        diffusion = growth.diffusion(mu)[None, :, None].expand(len(nodes), -1, -1)
        ways = [(growth.rates(low, high, mu, nodes), diffusion)]
        if local and None not in local:
            own, diffusion = map(torch.cat, zip(*filter(None, local), strict=True))
            ways.append((own.view(shape), diffusion.unflatten(0, shape)))
        shares = points.shares
        if seeds:
            sizes, reactions = _in_float64(torch.cat(seeds, 1).unflatten(1, shape))
            shares = shares * amplification(nodes, sizes, reactions) ** 2
        squares = _in_float64(torch.cat(spectra).unflatten(0, shape)) * shares[..., None]
        self._spectra = (squares[::2] + squares[1::2]) / 2
        # For each way to find them: each interval's growth rate [B], and diffusion [B,K].
        self._ways = [(_in_float64(c[::2] + c[1::2]) / 2, _in_float64(d[1::2])) for c, d in ways]
        self._at_edges = [self.fit_error]
        for n, end in enumerate(self.edges[1:]):
            self._at_edges.append(self._least(n, end))

    def _least(self, n: int, t: float) -> np.ndarray:
        """Returns the least bound [B] at a time in interval n."""
        bounds = (self._advance(n, t, c[n], diffusion[n]) for c, diffusion in self._ways)
        return functools.reduce(np.fmin, bounds)

    def _advance(self, n: int, t: float, c: np.ndarray, diffusion: np.ndarray) -> np.ndarray:
        length, start, spectrum = t - self.edges[n], self._at_edges[n], self._spectra[n]
        bound = np.exp(c * length) * start + integral(c, length) * np.sqrt(spectrum.sum((1, 2)))
        if not diffusion.any() or len(self.points.gaps) == 1:
            return bound
        shift = _SHIFTS / length
        rates, gaps = 2 * (c[:, None] + shift), diffusion[..., None] * self.points.gaps
        sources = (spectrum[:, :, None] @ (0.5 / (gaps[..., None] + shift))).sum((1, 2))
        squares = np.exp(rates * length) * start[:, None] ** 2 + integral(rates, length) * sources
        return np.minimum(bound, np.sqrt(squares.min(1)))

    def _bounds(self, times: Sequence[float]) -> np.ndarray:
        last = len(self.edges) - 1
        places = ((min(bisect.bisect_left(self.edges, t), last) - 1, t) for t in times)
        return np.array([self._least(n, t) if n >= 0 else self.fit_error for n, t in places])
