"""The error estimate on all of space.

The residual at each time is measured on the points that can reach those asked about at the time in
question. They form bands, by the time that they have had to spread. The growth rate c is the one at
which F's terms in u magnify an error of the residual's shape.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._devices import on_host
from ..._numerics.quadrature import rms_upper_limit
from ..._problem.dynamics import Dynamics
from ..trajectory import Trajectory
from .base import Estimate, integral

_BLOCK = 1 << 21  # pairs of a member and a point that are found together, unless one time has more


@functools.lru_cache(maxsize=64)
def _spans(
    dynamics: Dynamics, edges: tuple[float, ...], times: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Returns, for each time, a length and a band for the start and then for each interval. The
    length is the part before that time, and the band has the points that reach it from there."""
    measure, horizon = dynamics.measure, dynamics.horizon
    lengths, bands = np.zeros((2, len(times), len(edges)))
    for row, t in enumerate(times):
        for n, (start, end) in enumerate([(0.0, 0.0), *itertools.pairwise(edges)]):
            if start < t or not n:
                lengths[row, n] = length = min(t, end) - start
                bands[row, n] = measure.band((start + length / 2) / horizon, t / horizon)
    return lengths[..., None], bands.astype(int)


class BandEstimate(Estimate):
    def _moments(self, trajectory: Trajectory, nodes: Sequence[float], mu: Tensor) -> np.ndarray:
        points, marks = self.points, self.dynamics.measure.bands(self.points.asked.x)
        size = max(1, _BLOCK // (len(mu) * marks.shape[1]))
        groups = (nodes[n : n + size] for n in range(0, len(nodes), size))
        parts = [trajectory.moments(points.residual, g, points.at(g), mu, marks) for g in groups]
        return on_host(torch.cat(parts).double())

    def _measure(self, trajectory: Trajectory, nodes: Sequence[float], mu: Tensor) -> None:
        points = self.points
        dynamics = self.dynamics
        count = mu.shape[0]
        bands = len(self.points.band_sizes)
        sums = self._survey.residuals if self._survey else self._moments(trajectory, nodes, mu)
        sums = sums.reshape(-1, 2, count, 2 * bands + 1).transpose(0, 3, 1, 2)
        squares, fourths, reactions = sums[:, :bands], sums[:, bands:-1], sums[:, -1]
        limits = rms_upper_limit(squares, fourths, points.band_sizes[:, None, None])
        # Row 0 stands for the start. Then come the intervals, each from its two nodes.
        self._residuals = np.zeros((len(sums) + 1, bands, count))
        self._residuals[0] = self.fit_error.T
        self._residuals[1:] = np.sqrt((limits * limits).sum(2) / 2)
        self._rates = np.full((len(sums) + 1, count), dynamics.growth_rate or 0.0)
        if dynamics.growth_rate is None:
            self._rates[1:] = np.fmax(reactions / squares.sum(1), 0).sum(1) / 2

    def _bounds(self, times: Sequence[float]) -> np.ndarray:
        lengths, bands = _spans(self.dynamics, tuple(self.edges), tuple(times))
        if len(self.edges) == 1:
            return np.tile(self.fit_error, (len(times), 1))  # a march, whose fit has no bands
        weights = integral(self._rates, lengths)
        weights[:, 0] = 1
        exponents = (self._rates * lengths).cumsum(1)
        weights *= np.exp(exponents[:, -1:] - exponents)
        terms = weights * self._residuals[np.arange(bands.shape[1]), bands]
        return terms.sum(1, where=weights != 0)
