"""The points on which a problem's errors are estimated, and what all its estimates share."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._devices import on_host, running_sums, sent
from ..._domains.box import Box
from ..._domains.modes import lowest_modes
from ..._numerics.quadrature import Quadrature
from ..._problem.dynamics import Dynamics
from ..._problem.initial.collocation import enough_points
from ..._runtime import derive_seed
from .growth import growth_of

_COARSE_POINTS = 128
_POINTS_PER_MODE = 8  # and twice that up to three dimensions, where modes get fine sooner
_KEPT = 16  # sets of coarse points; an operator's members all have the same times


class EstimatePoints:
    """No fit uses these points. `coarse` ones are few, and serve to pick the members that need a
    better estimate."""

    def __init__(
        self, dynamics: Dynamics, device: torch.device, coarse: bool, dtype: torch.dtype
    ) -> None:
        self.dynamics, self.growth, model = dynamics, growth_of(dynamics), dynamics.model
        count = _COARSE_POINTS if coarse else enough_points(model)
        self._variates = dynamics.measure.variates(count, derive_seed(0, "estimate"), device)
        x, weights = dynamics.measure.place(self._variates, 1.0)
        self.asked = Quadrature(x, weights).to(dtype)
        self.mass = float(weights.mean())
        self._at = functools.lru_cache(_KEPT * coarse)(self._placed)
        # What each field's square counts for. A stated growth rate holds only in the user's units.
        self.user_shares = np.square(np.array(dynamics.units) / max(dynamics.units))
        self.shares = self.user_shares ** (dynamics.growth_rate is not None)
        self.residual = dynamics.residual.scaled(np.sqrt(self.shares).tolist())
        if dynamics.measure.moves:
            self.band_sizes = on_host(dynamics.measure.bands(x).sum(1))
        self.has_seeds = dynamics.fields > 1 and model.domain.bounded and not self.growth.certain
        self.local = bool(model.rates) and not self.growth.certain and not dynamics.assembly.planes
        modes, gaps = x.new_zeros(0, count), x.new_zeros(1)
        if (self.growth.diffuses or self.local) and isinstance(model.domain, Box) and model.rates:
            wanted = count // (_POINTS_PER_MODE * (1 if model.domain.dim > 3 else 2))
            modes, eigenvalues = lowest_modes(model.domain, model.rates, x, wanted)
            gaps = eigenvalues - eigenvalues[0]
        self._modes, self.gaps = modes.mul_(weights / count).to(dtype), on_host(gaps)

    def _placed(self, times: tuple[float, ...]) -> Tensor:
        shares = sent(times, self._variates.x) / self.dynamics.horizon
        return self.dynamics.measure.place(self._variates, shares).x.to(self.asked.x)

    def at(self, times: Sequence[float]) -> Tensor:
        """Returns the points [S,N,d] whose residual at those times can reach the `asked` ones."""
        return self._at(tuple(times))

    def spectrum(self, residual: Tensor) -> Tensor:
        """Returns the square of a residual [B,K,N] by field and mode, and last all the rest. The
        quadrature's noise only moves weight to the slower modes, which errs on the safe side."""
        total = self.asked.rms_upper_limit(residual.flatten(0, 1)).square()
        total = total.view(len(residual), -1, 1)
        slow = running_sums((residual @ self._modes.T).square(), 2).minimum(total)
        return torch.cat([0 * total, slow, total], 2).diff(dim=2)


estimate_points = functools.lru_cache(maxsize=8)(EstimatePoints)
