"""What a boundary does to the paths that carry an error. The model meets its conditions exactly, so
the error meets them with no data: paths stop at a given value, turn back at a flux, and wrap around
a period."""

import functools
import math

import torch
from torch import Tensor

from ..._backend import Stepped
from ..._devices import sent
from ..._domains.base import Domain, ends
from ..._domains.box import Box
from ..._expressions import graph
from ..._expressions.program import Program
from ..._models.base import Model


def has_known_walls(model: Model) -> bool:
    if not model.domain.bounded:
        return True
    return bool(model.rates) and (isinstance(model.domain, Box) or model.boundary == "dirichlet")


def _survival(before: Tensor, after: Tensor, variance: Tensor) -> Tensor:
    """Returns the chance that a Brownian bridge between those distances never touches the wall."""
    return -(-2 * before.relu() * after.relu() / variance).nan_to_num(0).expm1()


def _in_box(model: Model, x: Tensor, found: Stepped) -> tuple[Tensor, Tensor]:
    (lower, upper), listed = ends(model.domain, x), model.rates or ()
    assert found.variances is not None
    side, weights = upper - lower, torch.ones_like(x)
    start, end = (x - lower) / side, (found.x - lower) / side
    rates = sent([own or (0.0, 0.0) for own in listed], x).T
    for n, (before, after) in enumerate([(start, end), (1 - start, 1 - end)]):
        own = {rate[n] for rate in listed if rate}
        if math.inf in own:
            weights *= _survival(before, after, found.variances / side**2).where(
                rates[n].isinf(), 1
            )
        if own - {0, math.inf}:  # Robin's condition discounts a path by its time on the wall
            weights *= (2 * rates[n].nan_to_num(posinf=0) * after.clamp_max(0)).exp()
    folded = 1 - (end.remainder(2) - 1).abs()
    if None in listed:
        folded = end.remainder(1).where(sent([own is None for own in listed], x) > 0, folded)
    return torch.addcmul(lower, folded, side), weights.prod(2)


@functools.lru_cache(maxsize=8)
def _level(domain: Domain) -> Program:
    factor = domain.factor()
    return Program([factor, *(graph.along(factor, k) for k in range(domain.dim))])


def _in_region(domain: Domain, x: Tensor, found: Stepped) -> tuple[Tensor, Tensor]:
    """The factor α stands for the distance, in units of its own slope."""
    assert found.variances is not None
    before, after = (
        torch.stack([part.expand(x.shape[:2]) for part in _level(domain)(y)], 2)
        for y in (x, found.x)
    )
    slopes = (before[..., 1:] + after[..., 1:]) / 2
    weights = _survival(before[..., 0], after[..., 0], (slopes.square() * found.variances).sum(2))
    weights = weights.nan_to_num(0).where(domain.contains(found.x), 0)
    return found.x.where(weights[..., None] > 0, x), weights


def confined(model: Model, x: Tensor, found: Stepped) -> tuple[Tensor, Tensor]:
    """Returns where a step from the points x [B,N,d] ends within a bounded domain, and what each
    path's weight [B,N] is multiplied by."""
    if isinstance(model.domain, Box):
        return _in_box(model, x, found)
    return _in_region(model.domain, x, found)
