"""A density's marginals in its first two axes, for plots."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._devices import CPU
from ..._domains.base import slice_points
from ..._domains.box import Box
from ..._numerics.gaussians import LOG_ROOT, Gaussians, diagonal, whitener
from ..._problem.initial.clouds import normal_points
from ..._problem.initial.request import call_anyhow

_REACH = 3.5  # standard deviations from the mean, that a plot shows
_POINTS = 16  # over the other axes


def _integrated(exact: Any, index: int, whole: Gaussians, x: Tensor) -> Tensor:
    """Returns the marginal of any density, with the other axes drawn from the Gaussian `whole`,
    given the first."""
    axes, total, rest = x.shape[1], torch.zeros_like(x[:, 0]), whole.dim - x.shape[1]
    first = whole.marginal(axes).standardised(x)
    others = normal_points(rest, _POINTS, 0, CPU) if rest else x.new_zeros(1, 0)
    for z in others:
        values = call_anyhow(exact, whole.place(torch.cat([first, z.expand(len(x), -1)], 1)))
        volume = z.square().sum() / 2 + rest * LOG_ROOT - diagonal(whole.root)[axes:].log().sum()
        total += (values if values.ndim == 1 else values[index]) * volume.exp()
    return total / len(others)


def marginals(
    bumps: Mapping[float, Gaussians], index: int, exact: Any, sizes: tuple[int, int]
) -> tuple[Tensor, dict[str, np.ndarray]]:
    """Returns a grid that holds one member at all those times, with `sizes` points along a line and
    along a side of a square; and the "computed" and any "exact" values there."""
    own = Gaussians(*(torch.stack(p)[:, index].cpu() for p in zip(*bumps.values(), strict=True)))
    log_mass, mean, covariance = own.moments()
    axes, reach = min(own.dim, 2), _REACH * diagonal(covariance).sqrt()
    low, high = (mean - reach).nan_to_num(torch.inf), (mean + reach).nan_to_num(-torch.inf)
    x = slice_points(Box(low.amin(0)[:axes], high.amax(0)[:axes]), sizes[axes - 1])
    rows = {"computed": own.marginal(axes).logs(x).exp().sum(1).numpy()}
    if exact:
        whole = Gaussians.with_masses(log_mass, mean, whitener(covariance))
        each = ((functools.partial(_at, exact, t), whole.take(n)) for n, t in enumerate(bumps))
        rows["exact"] = np.stack([_integrated(f, index, one, x).numpy() for f, one in each])
    return x, rows


def _at(exact: Any, t: float, x: Any) -> Any:
    return exact(x, t)
