"""When F changes quickly by itself, as under a pulse of a source, a coefficient or boundary data.

A step sees F only at a few times, so its error control would pass a pulse that lies between them.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from ..._devices import CPU, on_host
from ..._numerics.pieces import SMOOTH, Pieces
from ..._runtime import generator
from ..dynamics import Dynamics

_TIMES, _POINTS = 2048, 256
_MEMBERS = 16  # that stand for a family, and share the points
_SUMS = 8  # random ones over the points, which keep the norm of any change
_BLOCK = 1 << 19  # values that are found together


def _samples(dynamics: Dynamics, x: Tensor, mu: Tensor, rng: torch.Generator) -> Tensor:
    """Returns samples [times, 2K, sums] for one μ [C]: of F at u = 0, which has the sources alone,
    and at a random jet, which also has the coefficients."""
    cells = torch.arange(_TIMES, dtype=x.dtype, device=CPU)
    times, size = dynamics.horizon * (cells + 0.5) / _TIMES, len(dynamics.needs)
    jets = torch.rand(size, len(x), generator=rng, dtype=x.dtype, device=CPU)
    signs = torch.randn(len(x), _SUMS, generator=rng, dtype=x.dtype, device=CPU)

    def at(jet: Tensor, t: Tensor) -> Tensor:
        values = dict(zip(dynamics.needs, jet[:, None].expand(-1, len(t), -1), strict=True))
        return dynamics.right_side(values, x, t, mu.expand(len(t), -1)).nan_to_num(0, 0, 0) @ signs

    groups = times.split(max(1, _BLOCK // (size * len(x))))
    return torch.cat([torch.cat([at(jet, t) for t in groups]) for jet in (0 * jets, jets)], 1)


@np.errstate(all="ignore")
def _pieces(dynamics: Dynamics, mu: Tensor) -> Pieces:
    if not dynamics.uses_time:
        return SMOOTH
    parts, rng = dynamics.measure.points(_POINTS, 0).x.chunk(len(mu)), generator(0, "timeline")
    found = [_samples(dynamics, x, own, rng) for x, own in zip(parts, mu, strict=True)]
    return Pieces.of(on_host(torch.stack(found).sum(0)), dynamics.horizon)


@functools.lru_cache(maxsize=8)
def timeline_of(dynamics: Dynamics) -> Pieces:
    """Returns the timeline of the problem as a whole."""
    count = _MEMBERS if dynamics.mu_size else 1
    return _pieces(dynamics, dynamics.random_mu(count, generator(0, "timeline", "members")))


def member_timeline(dynamics: Dynamics, mu: Tensor) -> Pieces:
    """Returns the timeline for one μ [1,C], whose pulses may come at times of its own."""
    varies = dynamics.mu_size and dynamics.uses_time
    return _pieces(dynamics, mu.cpu()) if varies else timeline_of(dynamics)
