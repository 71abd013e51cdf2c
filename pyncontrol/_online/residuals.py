"""The residual r = ∂u/∂t - F[u] along a trajectory, and the rates at which errors grow there."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._devices import on_host, sent
from .._domains.box import Box
from .._domains.modes import lowest_modes
from .._forms import VALUE, Values
from .._numerics.quadrature import Quadrature
from .._problem.collocation import enough_points
from .._problem.dynamics import Dynamics
from .._problem.units import OUTGROWN
from .._runtime import derive_seed
from .growth import growth_of
from .local_growth import local_growth
from .seeds import amplification, sizes_and_reactions
from .trajectory import Trajectory

_COARSE_POINTS = 128
_LINEARISED = 256  # points at which F's factors are found
_POINTS_PER_MODE = 8  # and twice that up to three dimensions, where modes get fine sooner
_BLOCK = 1 << 17  # values that are found together, unless one time has more
_NUDGE = 0.4  # a difference of F takes this power of the rounding error, relative to the solution
# At each time: the rate of growth [S,B], and each field's diffusion [S,B,K].
Rates = tuple[np.ndarray, np.ndarray]


class ResidualNorm:
    """What all estimates of one problem share. Its points are used in no fit. A `coarse` one has
    few, and serves to pick the members that need a better estimate."""

    def __init__(
        self, dynamics: Dynamics, device: torch.device, coarse: bool, dtype: torch.dtype
    ) -> None:
        self.dynamics, self.growth, model = dynamics, growth_of(dynamics), dynamics.model
        count = _COARSE_POINTS if coarse else enough_points(model)
        variates = dynamics.measure.variates(count, derive_seed(0, "estimate"), device)
        x, weights = dynamics.measure.place(variates, 1.0)
        self._variates, self.points = variates, Quadrature(x, weights).to(dtype)
        self._kept: dict[tuple[float, ...], Tensor] | None = {} if coarse else None
        modes, gaps = x.new_zeros(0, count), x.new_zeros(1)
        # What each field's square counts for. A stated growth rate holds only in the user's units.
        self.plain = np.square(np.array(dynamics.units) / max(dynamics.units))
        self.shares = np.ones_like(self.plain) if dynamics.growth_rate is None else self.plain
        self.has_seeds = dynamics.fields > 1 and model.domain.bounded and not self.growth.certain
        self.local = bool(model.rates) and not self.growth.certain and not dynamics.assembly.planes
        if (self.growth.diffuses or self.local) and isinstance(model.domain, Box) and model.rates:
            wanted = count // (_POINTS_PER_MODE * (1 if model.domain.dim > 3 else 2))
            modes, eigenvalues = lowest_modes(model.domain, model.rates, x, wanted)
            gaps = eigenvalues - eigenvalues[0]
        self.modes, self.gaps = modes.mul_(weights / count).to(dtype), on_host(gaps)

    def at(self, times: Sequence[float]) -> Tensor:
        """The points whose residual at those times can reach `points`: [N,d], or if they move
        [S,N,d]. The weights are the same."""
        measure, x, key = self.dynamics.measure, self.points.x, tuple(times)
        if not measure.moves:
            return x
        if (found := (self._kept or {}).get(key)) is None:
            shares = sent(times, self._variates.x) / self.dynamics.horizon
            found = measure.place(self._variates, shares).x.to(x)
        if self._kept is not None:  # an operator's members all have the same times
            self._kept = dict([*self._kept.items(), (key, found)][-16:])
        return found

    def spectrum(self, defect: Tensor) -> Tensor:
        """The square of a residual [B,K,N] by field and mode, and last all the rest. The
        quadrature's noise only moves weight to the slower modes, which errs on the safe side. If
        the points move, it is by band instead."""
        rows, measure = defect.flatten(0, 1), self.dynamics.measure
        if measure.moves:
            return (
                self.points.cautious_norms(rows, measure.bands(self.points.x))
                .square()
                .unflatten(0, defect.shape[:2])
            )
        total = self.points.cautious_norm(rows).view(len(defect), -1, 1).square()
        slow = (defect @ self.modes.T).square().cumsum(2).minimum(total)
        return torch.cat([0 * total, slow, total], 2).diff(dim=2)


residual_norm = functools.lru_cache(maxsize=8)(ResidualNorm)


class _Block(NamedTuple):
    """Rows for some times, each with every member."""

    values: Values
    x: Tensor  # [N,d], or one set for each row
    t: Tensor
    mu: Tensor

    @classmethod
    def at(cls, times: Sequence[float], values: Values, x: Tensor, mu: Tensor) -> "_Block":
        t = sent(times, x)[:, None].expand(-1, len(mu)).flatten()
        return cls(values, x, t, mu.to(x).repeat(len(times), 1))


def _linearised(dynamics: Dynamics, block: _Block) -> tuple[Tensor, list[Values]]:
    """On a bounded domain, at its first points: the solution [B,K,N], and each equation's
    factors."""
    at = block.x[:_LINEARISED], block.t, block.mu
    values = dynamics.with_data({n: v[:, :_LINEARISED] for n, v in block.values.items()}, *at)
    return dynamics.plain(values), dynamics.factors(values, *at)


def _reaction(dynamics: Dynamics, block: _Block, forcing: Tensor, defect: Tensor) -> Tensor:
    """The rate [B] at which F's terms in u magnify an error of the residual's shape, or 0."""
    values, numbers = block.values, torch.finfo(defect.dtype)
    nudge, lengths = numbers.eps**_NUDGE, defect.flatten(1).norm(dim=1).clamp_min(numbers.tiny)
    step = nudge * dynamics.plain(values).flatten(1).norm(dim=1).clamp_min(nudge * lengths)
    unit = defect / lengths[:, None, None]
    nudged = {
        (k, VALUE): torch.addcmul(values[k, VALUE], step[:, None], unit[:, k])
        for k in range(dynamics.fields)
    }
    change = dynamics.forcing(values | nudged, *block[1:]) - forcing
    return ((change * unit).sum((1, 2)) / step).nan_to_num(0).clamp_min(0)


def _in_float64(values: Tensor) -> np.ndarray:
    return on_host(values).astype(float, copy=False)


class Residuals:
    """For the members of one trajectory, at some times."""

    def __init__(self, norm: ResidualNorm, trajectory: Trajectory, mu: Tensor) -> None:
        self._norm, self._trajectory, self._mu = norm, trajectory, mu
        self._size = max(1, _BLOCK // (len(mu) * len(norm.points.x)))

    def _groups(self, times: Sequence[float]) -> list[Sequence[float]]:
        return [times[n : n + self._size] for n in range(0, len(times), self._size)]

    def _wholes(self, times: Sequence[float]) -> Iterator[Tensor]:
        """The solution [rows,K,N] on the points where errors are measured."""
        dynamics, x, groups = self._norm.dynamics, self._norm.points.x, self._groups(times)
        needs = [(k, VALUE) for k in range(dynamics.fields)]
        found = self._trajectory.sampled([(group, x) for group in groups], needs, False)
        for group, (values, _, _) in zip(groups, found, strict=True):
            plain = dynamics.plain(values)
            yield (
                dynamics.lifted(plain, *_Block.at(group, values, x, self._mu)[1:])
                if dynamics.boundary
                else plain
            )

    def sizes(self, times: Sequence[float]) -> np.ndarray:
        """The solution's norms [S,B]. A field that far outgrows its unit counts for less, or it
        would hide the others' errors."""
        units = self._norm.dynamics.assembly.units
        wholes = self._wholes([*times, 0.0] if units else times)
        squares = torch.cat([self._norm.points.mean_square(u) for u in wholes])
        by_field = _in_float64(squares).reshape(-1, len(self._mu), squares.shape[1])
        found = by_field @ self._norm.shares
        if units:
            plain = by_field[:-1] @ self._norm.plain
            found = np.minimum(found[:-1], OUTGROWN**2 * np.maximum(found[-1], plain))
        return np.sqrt(found)

    def measure(self, times: Sequence[float]) -> tuple[np.ndarray, list[Rates]]:
        """The spectra [S,B,K,modes or bands]; and the rates by each way that there is to find
        them."""
        norm, dynamics, mu, groups = self._norm, self._norm.dynamics, self._mu, self._groups(times)
        reacts = not dynamics.model.domain.bounded and dynamics.growth_rate is None
        ends = [u.flatten(1).aminmax(dim=1) for u in self._wholes([0.0] * norm.growth.reads_levels)]
        spectra, reactions, local, seeds = [], [], [], []
        found = self._trajectory.sampled(((g, norm.at(g)) for g in groups), dynamics.needs, True)
        for group, (values, rate, x) in zip(groups, found, strict=True):
            assert rate is not None
            block = _Block.at(group, values, x, mu)
            forcing = dynamics.forcing(*block)
            spectra.append(norm.spectrum(defect := rate - forcing))
            if reacts:
                reactions.append(_reaction(dynamics, block, forcing, defect))
            if ends:
                ends.append(
                    dynamics.lifted(dynamics.plain(values), *block[1:]).flatten(1).aminmax(dim=1)
                )
            follows = norm.local and None not in local
            if follows or norm.has_seeds:
                fields, rows = _linearised(dynamics, block)
            if follows:
                local.append(local_growth(dynamics, rows))
            if norm.has_seeds:
                seeds.append(sizes_and_reactions(fields, rows))
        shape = len(times), len(mu)
        if reacts:
            growth = torch.cat(reactions).view(shape)
        else:
            levels = (torch.cat(side).view(-1, len(mu)).to(mu) for side in zip(*ends, strict=True))
            low, high = levels if ends else mu.new_zeros(2, 1, len(mu))
            low, high = low.nan_to_num(torch.inf).amin(0), high.nan_to_num(-torch.inf).amax(0)
            growth = norm.growth.rates(low, high, mu, times)
        rates = [(growth, norm.growth.diffusion(mu)[None, :, None].expand(len(times), -1, -1))]
        if local and None not in local:
            own, diffusion = map(torch.cat, zip(*filter(None, local), strict=True))
            rates.append((own.view(shape), diffusion.unflatten(0, shape)))
        hosted = [(_in_float64(growth), _in_float64(diffusion)) for growth, diffusion in rates]
        shares = norm.shares
        if seeds:
            sizes, own = _in_float64(torch.cat(seeds, 1).unflatten(1, shape))
            shares = shares * amplification(times, sizes, own) ** 2
        return _in_float64(torch.cat(spectra).unflatten(0, shape)) * shares[..., None], hosted
