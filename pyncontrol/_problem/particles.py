"""Feynman–Kac paths of the linearised equation, on all of space.

An error at (y, t - τ) reaches (x, t) along the paths of dy = b dτ + √(2A) dW from x, where
b = ∂F/∂∇u and A = ∂F/∂∇²u.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _forms
from .._devices import sent
from .._forms import Values
from .dynamics import Dynamics

Reader = Callable[[int, Tensor, Tensor], Values]  # what F reads in step n, at x [B,N,d] and t [B]
Diffusion = list[tuple[Tensor, Tensor]]  # A's terms: a symmetric matrix [d,d] and its factor [B,N]
_STRONGEST = 2.0  # the most that the strongest member's diffusion counts for, over the mean


class Step(NamedTuple):
    t: Tensor  # [B]
    length: Tensor  # [B,N], or one number
    noise: Tensor  # [N,d] or [B,N,d]


def linearised_motion(
    dynamics: Dynamics, values: Values, x: Tensor, t: Tensor, mu: Tensor
) -> tuple[Tensor, Diffusion]:
    """Returns b [B,N,d] and A. Each member follows one of a system's equations."""
    rows, each = torch.arange(len(x), device=x.device), dynamics.factors(values, x, t, mu)
    drift, terms = torch.zeros_like(x.movedim(-1, 0), memory_format=torch.contiguous_format), []
    for need in values:
        form, factor = need[1], each[0][need]
        if len(each) > 1:
            factor = torch.stack([own[need] for own in each])[rows % len(each), rows]
        if _forms.order(form) == 1:
            drift[form[0][0][0]] += factor
        elif _forms.order(form) == 2:
            matrix = np.zeros((len(drift), len(drift)))
            for axes, weight in form:
                matrix[axes] += weight
            terms.append((sent((matrix + matrix.T) / 2, x), factor))
    return drift.movedim(0, -1), terms


def _pooled(factor: Tensor) -> Tensor:
    """Returns one factor for all the members, raised towards the strongest one's."""
    sizes = factor.abs().mean(1)
    strongest = (sizes.max() / sizes.mean()).nan_to_num(1).clamp_max(_STRONGEST)
    return (factor.mean() * strongest).expand_as(factor)


def _diffused(terms: Diffusion, step: Step) -> Tensor:
    """Returns √(2A) dW, for an A that has its mean shape everywhere and its own size at each
    point."""
    matrices, factors = (torch.stack(parts, -1) for parts in zip(*terms, strict=True))
    mean, traces = matrices @ factors.mean((0, 1)), factors @ matrices.diagonal().sum(1)
    rates, axes = torch.linalg.eigh(mean)
    sizes = (2 * step.length * traces / mean.trace()).nan_to_num(0, 0, 0).abs().sqrt()
    return sizes[..., None] * (step.noise * rates.abs().sqrt() @ axes.T)


def follow(
    dynamics: Dynamics,
    read: Reader,
    x: Tensor,
    mu: Tensor,
    steps: Iterable[Step],
    bounds: tuple[Tensor, Tensor],
    pooled: bool = False,
) -> Iterator[Tensor]:
    """Yields the points x [B,N,d] after each Euler–Maruyama step, held within the bounds [d].

    What `read` leaves out counts as 0. If `pooled`, all the members share one diffusion.
    """
    zeros = dict.fromkeys(dynamics.needs, torch.zeros_like(x[..., 0]))
    for n, step in enumerate(steps):
        values = zeros if dynamics.is_linear else zeros | read(n, x, step.t)
        drift, terms = linearised_motion(dynamics, values, x, step.t, mu)
        x = torch.addcmul(x, drift, step.length[..., None])
        if terms:
            x += _diffused([(m, _pooled(f)) for m, f in terms] if pooled else terms, step)
        yield x.clamp_(*bounds)
