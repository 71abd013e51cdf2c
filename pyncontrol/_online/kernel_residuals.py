"""An encoder's residuals on all of space, where the CPU's kernel can take F whole.

Every solve by an encoder checks each member, so this is most of its time.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from .._control.encoder_chart import EncoderChart
from .._devices import CPU, sent
from .._numerics.grading import Grading
from .._numerics.integrators import Rollout
from .._problem.band_norms import BandSums, band_sums, in_kernel
from ..kernels._formula import ITSELF, Formula
from .residuals import Rates, ResidualNorm, Residuals
from .trajectory import ChartTrajectory, Trajectory

_MOST_KNOTS = 64  # of a rollout, all of which a time's state is blended from
_BLOCK = 1 << 20  # values of a part of F that are found together, unless one time has more


def residuals_of(
    norm: ResidualNorm, trajectory: Trajectory, mu: Tensor
) -> "Residuals | KernelResiduals":
    """The quicker of the two, which give the same figures."""
    if (
        isinstance(trajectory, ChartTrajectory)
        and isinstance(trajectory.chart, EncoderChart)
        and len(trajectory.times) <= _MOST_KNOTS
        and in_kernel(norm.dynamics, mu)
        and (formula := norm.dynamics.loss_formula(mu))
    ):
        return KernelResiduals(norm, trajectory, mu, formula)
    return Residuals(norm, trajectory, mu)


@functools.lru_cache(maxsize=64)
def _blend(
    knots: tuple[float, ...], grading: Grading, times: tuple[float, ...], dtype: torch.dtype
) -> Tensor:
    """[2,S,2T]: the weights of a rollout's states and velocities, in s and ds/dt at S times."""
    units = torch.eye(2 * len(knots), dtype=torch.float64, device=CPU)[:, None]
    states, velocities = units.chunk(2)
    found = Rollout(list(knots), states, velocities, units[0, :, 0], grading).at_each(times)
    return found[:, :, 0].to(dtype).contiguous()


class KernelResiduals:
    """Has the methods of `Residuals`."""

    def __init__(
        self, norm: ResidualNorm, trajectory: ChartTrajectory, mu: Tensor, formula: Formula
    ) -> None:
        self._norm, self._chart, self._formula = norm, trajectory.chart, formula
        rollout, x = trajectory.rollout, norm.points.x
        self._steps, self._mu = (tuple(rollout.times), rollout.grading), mu.to(x.dtype)
        self._knots = torch.cat([rollout.states, rollout.velocities]).to(x.dtype).flatten(1)
        self._shape = mu.shape[0], rollout.states.shape[2]

    def _states(self, times: Sequence[float], orders: int) -> Sequence[Tensor]:
        """s [S·B,n], and with two orders ds/dt too."""
        blend = _blend(*self._steps, tuple(times), self._knots.dtype)[:orders].flatten(0, 1)
        return blend.mm(self._knots).view(orders, -1, self._shape[1]).unbind()

    def sizes(self, times: Sequence[float]) -> np.ndarray:
        theta, x = self._chart.theta(*self._states(times, 1))[:, 0], self._norm.points.x
        sums = band_sums(self._norm.dynamics, ITSELF, theta, None, x, None)
        return np.sqrt(sums.squares.sum(1) / x.shape[0]).reshape(len(times), -1)

    def _sums(self, times: Sequence[float]) -> Iterator[BandSums]:
        norm, chart, formula, count = self._norm, self._chart, self._formula, self._shape[0]
        size = max(1, _BLOCK // (count * norm.points.x.shape[0]))
        for group in (times[n : n + size] for n in range(0, len(times), size)):
            (s, slope), x, given = self._states(group, 2), norm.at(group), None
            if formula.given:
                parameters, t = norm.dynamics.parameters_in(self._mu), sent(group, x)
                parts = formula.given(x[:, None], t[:, None, None], coefficient=parameters)
                shape = len(group), count, x.shape[1]
                given = torch.stack([part.expand(shape) for part in parts], 2).flatten(0, 1)
            theta, v = chart.theta(s)[:, 0], chart.tangent(s, slope)[:, 0]
            yield band_sums(norm.dynamics, formula, theta, v, x, given)

    def measure(self, times: Sequence[float]) -> tuple[np.ndarray, list[Rates]]:
        sums, shape = list(self._sums(times)), (len(times), self._shape[0])
        spectra = np.concatenate([part.by_band() for part in sums]) ** 2
        if (rate := self._norm.dynamics.growth_rate) is None:
            shares = np.concatenate([part.reactions / part.squares.sum(1) for part in sums])
            growth = np.fmax(shares, 0).reshape(shape)
        else:
            growth = np.full(shape, rate)
        return spectra.reshape(*shape, 1, -1), [(growth, np.zeros((*shape, 1)))]
