"""Units in which the fields of a system have like sizes, and offsets that leave their variations.

Fits, steps, losses and estimates all take one norm over the fields. In a user's own units, such as
pascals beside metres per second, that norm may not see a field at all. So the solvers work on each
field over its unit. The largest field has the unit 1, and so has any that comes near it.

Nor does that norm see a small variation on a large constant, such as 1 K on 300 K. So that constant
joins the boundary data, and the model stands for the rest.
"""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from .. import _forms
from .._devices import sent
from .._equations.pde import components_of
from .._forms import Values
from .dynamics import Dynamics
from .initial.collocation import Collocation, FieldValues, InitialValues

OUTGROWN = 8.0  # a field that passes its unit by this factor hides the others
_ALIKE = 4.0  # a field within this factor of the largest keeps the unit 1
_LEAST_UNIT = 2.0**-120  # so that a field that outgrows it does not overflow
_EXTREME = 2.0**24  # a size of g, or its inverse
_TIMES, _POINTS = 256, 512  # at which F is probed; enough for a pulse or a narrow source
_SMALL_VARIATION = 0.05  # of a field's mean, below which that mean is an offset
_MOST_GROWTH = 50.0  # as an exponent


def units_for(collocation: Collocation, sizes: np.ndarray) -> tuple[float, ...]:
    """Returns powers of 2, from the fields' sizes [K]. The two parts of a complex field share
    one."""
    pde = collocation.problem.pde
    parts = len(components_of(pde)) // len(pde.fields)
    shares = sizes.reshape(-1, parts).max(1).repeat(parts) / (sizes.max() or 1)
    return tuple(
        max(2.0 ** round(math.log2(share)), _LEAST_UNIT) if 0 < share < 1 / _ALIKE else 1.0
        for share in shares.tolist()
    )


def expected_units(collocation: Collocation, initial: InitialValues) -> tuple[float, ...]:
    """Returns the units that follow from g and F alone, for a collocation in the user's units. A
    model without a head cannot be scaled."""
    dynamics = collocation.dynamics
    if dynamics.fields == 1 or not dynamics.model.head_size:
        return dynamics.units
    with np.errstate(all="ignore"):
        sizes = _expected_sizes(dynamics, initial)
    return units_for(collocation, sizes) if np.isfinite(sizes).all() else dynamics.units


def expected_offsets(dynamics: Dynamics, initial: InitialValues) -> tuple[float, ...]:
    """Returns the mean of each field that stays close to it, and 0 for the others.

    A condition on a field's value leaves no constant free; its data then carries any offset.
    """
    x, mu, model = initial.fields[0].points.x[:_POINTS], initial.mu, dynamics.model
    if initial.theta is not None or initial.densities:
        return dynamics.offsets
    means, spreads = torch.stack([_mean_and_spread(data) for data in initial.fields]).T
    free = [model.of_field(k).allows_constants for k in range(dynamics.fields)]
    if not (flat := (spreads < _SMALL_VARIATION * means.abs()) & sent(free, means).bool()).any():
        return dynamics.offsets
    rows = torch.arange(_TIMES, device=x.device)
    values = dict.fromkeys(dynamics.needs, x.new_zeros(_TIMES, len(x)))
    values |= {(k, _forms.VALUE): values[0, _forms.VALUE] + c for k, c in enumerate(means)}
    t = dynamics.horizon * (rows.to(x) + 0.5) / _TIMES
    drive = dynamics.right_side(values, x, t, mu[rows % len(mu)]).square().mean(2).sqrt().mean(0)
    flat &= spreads + dynamics.horizon * drive < _SMALL_VARIATION * means.abs()
    return tuple((means * sent(dynamics.units, means)).where(flat, 0).tolist())


def _mean_and_spread(data: FieldValues) -> Tensor:
    return torch.stack(torch.std_mean(data.values, correction=0)[::-1])


def common_unit(dynamics: Dynamics, initial: InitialValues) -> float:
    """Returns a factor for all the units, if float32 could not hold the squares that training
    takes."""
    size = float(initial.norm.mean())
    extreme = 0 < size < 1 / _EXTREME or _EXTREME < size < math.inf
    return 2.0 ** round(math.log2(size)) if extreme and dynamics.model.head_size else 1.0


def _size(values: Tensor) -> float:
    """Returns the mean over the rows of their norms."""
    return float(values.nan_to_num(0, 0, 0).square().mean(-1).sqrt().mean())


def _gain(dynamics: Dynamics, form: _forms.Form) -> float:
    """Returns about what that derivative does to the size of a wave as long as the domain."""
    domain = dynamics.model.domain
    waves = [2 * math.pi / (b - a) for a, b in zip(domain.lower, domain.upper, strict=True)]
    return math.hypot(*(weight * math.prod(waves[k] for k in axes) for axes, weight in form))


def _linearised(
    dynamics: Dynamics, initial: InitialValues
) -> tuple[list[Values], np.ndarray, np.ndarray]:
    """Returns each equation's factors at g; and the sizes [K] of the fields and of their
    sources."""
    count, fields = len(initial.norm), range(dynamics.fields)
    rows = torch.arange(_TIMES if dynamics.uses_time else count, device=initial.mu.device)
    # Samples have their own points, which need not be the same for all fields.
    picks = [torch.linspace(0, len(d.points.x) - 1, _POINTS).long() for d in initial.fields]
    x, mu = initial.fields[0].points.x[picks[0]], initial.mu[rows % count]
    t = dynamics.horizon * (rows.to(x) + 0.5) / len(rows)
    zeros = dict.fromkeys(dynamics.needs, x.new_zeros(len(t), _POINTS))
    own = {(k, _forms.VALUE): initial.fields[k].values[:, picks[k]][rows % count] for k in fields}
    values = dynamics.with_data(zeros | own, x, t, mu)
    sources = dynamics.right_side(zeros, x, t, mu).unbind(1)
    starts = [max(_size(initial.fields[k].values), _size(values[k, _forms.VALUE])) for k in fields]
    return dynamics.factors(values, x, t, mu), np.array(starts), np.array([*map(_size, sources)])


def seed_growth(dynamics: Dynamics, initial: InitialValues) -> float:
    """Returns the largest rate at which a small field's own reaction can bring it up to the others'
    size by the horizon. Its early errors grow with it, though the norm hardly sees them."""
    if dynamics.fields == 1:
        return 0.0
    rows, starts, _ = _linearised(dynamics, initial)
    with np.errstate(all="ignore"):
        room = np.log(starts.max() / starts) / dynamics.horizon
    return float(np.fmin(_growth(rows), room).max())


def _expected_sizes(dynamics: Dynamics, initial: InitialValues) -> np.ndarray:
    """Returns the larger [K] of each field's own start, and what its sources and the other fields
    drive. F is linearised at g, with no cancellation between its terms."""
    horizon, (rows, starts, sources) = dynamics.horizon, _linearised(dynamics, initial)
    (gains, passing), growth = _couplings(dynamics, rows), _growth(rows)
    # A field gathers what drives it until its own terms damp that or carry it past, or a loop of
    # fields turns over.
    damping = np.where(growth > 0, 0, gains.diagonal())
    np.fill_diagonal(gains, 0)
    loops = np.linalg.eigvals(np.nan_to_num(gains - np.diag(damping))).real.max().clip(0)
    shares = np.c_[gains, sources] / (1 / horizon + damping[:, None] + loops + passing)
    sizes = starts * np.exp((growth * horizon).clip(max=_MOST_GROWTH))
    for _ in rows:
        sizes = np.maximum(sizes, shares @ np.r_[sizes, 1])
    return sizes


def _growth(rows: list[Values]) -> np.ndarray:
    """Returns, from each equation's factors, the rate [K] at which its own reaction may make it
    grow."""
    return np.array([max(float(row[k, _forms.VALUE].max()), 0) for k, row in enumerate(rows)])


def _couplings(dynamics: Dynamics, rows: list[Values]) -> tuple[np.ndarray, np.ndarray]:
    """Returns two rates from each equation's factors: [K,K] at which each field drives it, without
    its own transport; and [K,K+1] at which that carries it past each field, and past a source."""

    def rate(factors: Iterable[tuple[_forms.Form, Tensor]]) -> float:
        return math.hypot(*(_size(factor) * _gain(dynamics, form) for form, factor in factors))

    moves = [
        {form: factor for (n, form), factor in row.items() if n == k and _forms.order(form) % 2}
        for k, row in enumerate(rows)
    ]
    gains = [
        [
            rate(
                (f, part)
                for (n, f), part in row.items()
                if n == j and (j != k or f not in moves[k])
            )
            for j in range(len(rows))
        ]
        for k, row in enumerate(rows)
    ]
    zero = torch.zeros(())
    passing = [
        [rate((f, a.get(f, zero) - b.get(f, zero)) for f in a | b) for b in [*moves, {}]]
        for a in moves
    ]
    return np.array(gains), np.array(passing)
